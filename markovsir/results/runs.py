"""Simulated runs."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir.arrays import Floats, Ints, Numbers
from markovsir.errors import InvalidModel
from markovsir.results import plots, summaries
from markovsir.results.display import Displayed
from markovsir.runtime.thread_safety import cached_property

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_MOST_PATHS_DRAWN = 50


class Runs(Displayed):
    """Simulated outbreaks. `model.simulate(runs)` gives them, and `len` counts them.

    Attributes
    ----------
    final_size : numpy.ndarray of int, shape (runs,)
        The number of cases, including those at the start. A person who is infected twice counts twice.
    duration : numpy.ndarray of float, shape (runs,)
        The time at which the epidemic was over. It is inf if the run never ends, and NaN if it was cut off at
        the last of `times`. The final size and the peak are then those up to the cut.
    peak : numpy.ndarray of int, shape (runs,)
        The largest number of people in I at once.
    paths : pandas.DataFrame
        The compartments over time, if `simulate` was given `times` or `events=True`.
    model : Model
        The model that was simulated.

    Examples
    --------
    >>> import markovsir as ms
    >>> runs = ms.SIR(20, beta=2).simulate(100, rng=1)
    >>> len(runs), runs.final_size.shape
    (100, (100,))
    >>> bool((runs.peak <= runs.final_size).all())
    True
    """

    def __init__(
        self,
        model: object,
        final_size: Ints,
        duration: Floats,
        peak: Ints,
        paths: Mapping[str, Numbers] | None,
        infected: tuple[str, ...] = ("I",),
    ) -> None:
        super().__init__(model, "simulation")
        #: The number ever infected, initial infectives included.
        self.final_size = final_size
        #: The time at which the epidemic ended, inf if it never does, or NaN if the run was cut off before.
        self.duration = duration
        #: The most people infected at once.
        self.peak = peak
        self._paths, self._infected = paths, infected

    def __len__(self) -> int:
        return self.final_size.size

    @cached_property
    def paths(self) -> "DataFrame":
        """A DataFrame with the columns run, time and one for each compartment.

        Each run has a row for each of the `times` given to `simulate`. With `events=True` it has a row for
        the start and one after each event or step. Without either, this raises `InvalidModel`.
        """
        import pandas as pd

        if self._paths is None:
            raise InvalidModel("No paths were recorded. Call simulate with times=[...] or events=True.")
        return pd.DataFrame(dict(self._paths), copy=False)

    def to_frame(self) -> "DataFrame":
        """The outcome of each run as a table.

        Returns
        -------
        pandas.DataFrame
            One row per run, with the columns run, final_size, duration and peak.

        Examples
        --------
        >>> import markovsir as ms
        >>> table = ms.SIR(20, beta=2).simulate(100, rng=1).to_frame()
        >>> len(table), list(table.columns)
        (100, ['run', 'final_size', 'duration', 'peak'])
        """
        import pandas as pd

        columns = {"final_size": self.final_size, "duration": self.duration, "peak": self.peak}
        return pd.DataFrame({"run": np.arange(len(self))} | columns)

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Plot the number infected over time in the first 50 runs.

        If no paths were recorded, plot the share of the runs that had each final size.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        **style
            Keywords for Matplotlib, such as `color` or `label`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes. `ax.figure.savefig(path)` saves the plot.

        Examples
        --------
        >>> import markovsir as ms
        >>> ax = ms.SIR(20, beta=2).simulate(5, rng=1, events=True).plot()
        """
        if self._paths is None:
            shares = np.bincount(self.final_size) / len(self)
            ax = plots.masses(self, np.arange(shares.size), shares, 1, ax, style)
            ax.set(xlabel="final size", ylabel=f"share of {len(self):,} simulated runs")
            return ax
        first = self.paths[self.paths["run"] < _MOST_PATHS_DRAWN].sort_values("time", kind="stable")
        runs = [
            (run["time"].to_numpy(), run[list(self._infected)].to_numpy().sum(axis=1))
            for _, run in first.groupby("run")
        ]
        return plots.paths(self, runs, ax, style)

    def _notebook_facts(self) -> dict[str, str]:
        outcomes = {"final size": self.final_size, "duration": self.duration, "peak": self.peak}
        return self._facts() | {
            f"{name} quantiles": summaries.quantiles_text(
                np.quantile(values, summaries.LEVELS, method="inverted_cdf")
            )
            for name, values in outcomes.items()
        }

    def _facts(self) -> dict[str, str]:
        means = {"final size": self.final_size, "duration": self.duration, "peak": self.peak}
        return {"runs": str(len(self))} | {
            f"mean {name}": f"{values.mean():.4g}" for name, values in means.items()
        }
