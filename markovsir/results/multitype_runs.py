"""Simulated households, with their cases by type."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from markovsir.arrays import Floats, Ints, Numbers
from markovsir.results.runs import Runs

if TYPE_CHECKING:
    from pandas import DataFrame


class MultitypeRuns(Runs):
    """The `Runs` of a `Multitype`, whose table also has the cases of each type.

    Examples
    --------
    >>> import markovsir as ms
    >>> len(ms.Multitype({"child": 2}, {"adult": 1}, beta=2).simulate(100, rng=1))
    100
    """

    def __init__(
        self,
        model: object,
        final_size: Ints,
        duration: Floats,
        peak: Ints,
        paths: Mapping[str, Numbers] | None,
        households: Mapping[str, Ints | int],
    ) -> None:
        super().__init__(model, final_size, duration, peak, paths)
        self._households = households

    def to_frame(self) -> "DataFrame":
        """The outcome of each run as a table, which `fit` takes as `households`.

        Returns
        -------
        pandas.DataFrame
            One row per run, with the columns run, final_size, duration and peak. Each type, such as "child",
            adds `susceptible_child` and `infected_child` at the start, and the further `cases_child`.

        Examples
        --------
        >>> import markovsir as ms
        >>> table = ms.Multitype({"child": 2}, {"child": 1}, beta=2).simulate(100, rng=1).to_frame()
        >>> list(table.columns[4:])
        ['susceptible_child', 'infected_child', 'cases_child']
        """
        return super().to_frame().assign(**self._households)
