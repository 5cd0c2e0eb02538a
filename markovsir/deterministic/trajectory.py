"""A solution of the ODE at one time or several."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats
from markovsir.errors import InvalidModel
from markovsir.results import plots
from markovsir.results.display import Displayed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


class Trajectory(Displayed):
    """The number of people in each compartment at given times. `Deterministic.solve` gives it.

    Each compartment is an attribute, as in `.I`, and an item, as in `["I"]`. For one time it is a float. For
    a sequence of times it is an array with one entry per time, in the order given.

    Attributes
    ----------
    times : float or numpy.ndarray
        The time or times that were asked for.
    method : str
        How the equations were solved.
    model : Model
        The model that was asked.

    Examples
    --------
    >>> import markovsir as ms
    >>> solution = ms.SIR(1000, beta=2).deterministic().solve([0, 5, 10])
    >>> solution.I.round(1)
    array([ 1. , 91.6, 53.8])
    >>> solution["S"].round(1)
    array([999. , 792.8, 246.5])
    """

    def __init__(
        self,
        model: object,
        name: str,
        method: str,
        times: Floats,
        counts: Mapping[str, Floats],
        incidence: Floats | str,
        compartments: tuple[str, ...],
    ) -> None:
        """Text in place of the `incidence` says why there is none."""
        super().__init__(model, name)
        #: How the equations were solved.
        self.method = method
        #: The time or times that were asked for.
        self.times = self._shaped(times, times)
        self._counts = {name: self._shaped(row, times) for name, row in counts.items()}
        self._incidence = incidence if isinstance(incidence, str) else self._shaped(incidence, times)
        self._compartments = compartments

    def __getitem__(self, compartment: str) -> Any:
        return self._counts[checks.choice("compartment", compartment, self._counts)]

    def __getattr__(self, compartment: str) -> Any:
        if compartment not in vars(self).get("_counts", ()):
            raise AttributeError(f"a trajectory has no attribute or compartment {compartment!r}")
        return self._counts[compartment]

    def incidence(self) -> Any:
        """The epidemic curve: the number of new cases per unit of time.

        Returns
        -------
        float or numpy.ndarray
            The rate at each of `times`. Cases that a trigger adds at once are not in it.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(1000, beta=2).deterministic().solve([0, 5, 10]).incidence().round(1)
        array([  2. , 145.3,  26.5])
        """
        if isinstance(self._incidence, str):
            raise InvalidModel(self._incidence)
        return self._incidence

    def to_frame(self) -> "DataFrame":
        """The solution as a table.

        Returns
        -------
        pandas.DataFrame
            One row per time, with the columns time, one for each compartment, and incidence if the model has cases.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(1000, beta=2).deterministic().solve([0, 5]).to_frame().round(1)
           time      S     I      R  incidence
        0   0.0  999.0   1.0    0.0        2.0
        1   5.0  792.8  91.6  115.6      145.3
        """
        import pandas as pd

        columns = {
            "time": self.times,
            **{name: self[name] for name in self._compartments},
            **({} if isinstance(self._incidence, str) else {"incidence": self._incidence}),
        }
        return pd.DataFrame({name: np.atleast_1d(column) for name, column in columns.items()})

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Plot the compartments as dashed lines, in the colours that `transient(times).plot()` gives their
        means.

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
        >>> ax = ms.SIR(1000, beta=2).deterministic().solve(range(20)).plot()
        """
        ax = plots.axes(self, ax, "time", (ax and ax.get_ylabel()) or "people")
        frame = self.to_frame().sort_values("time")
        line = {"linestyle": "--"} if len(frame) > 1 else {"marker": "o"}
        for colour, name in enumerate(
            name for name in self._compartments if frame[name].any() or name in ("S", "I")
        ):
            defaults = line | {"color": f"C{colour}", "label": f"{name}, {self._name}"}
            ax.plot(frame["time"], frame[name], **plots.styled(style, **defaults))
        return plots.with_legend(ax, "time")

    def _facts(self) -> dict[str, str]:
        if np.ndim(self.times):
            facts = {"times": f"{self.times.size}, from {self.times.min():g} to {self.times.max():g}"}
        else:
            facts = {"time": f"{self.times:g}"} | {name: f"{self[name]:.10g}" for name in self._compartments}
        return facts | {"method": self.method}

    @staticmethod
    def _shaped(values: Floats, times: Floats) -> Any:
        return values if times.ndim else values.item()
