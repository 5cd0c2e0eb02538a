"""The base class for approximations to the distribution of a count over time."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir.arrays import Floats, Numbers
from markovsir.results import plots
from markovsir.results.display import Displayed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The ends of the central 90%, which `transient(times).plot()` shades.
BAND = (0.05, 0.95)


class CountProcess(Displayed):
    """Its methods give one answer for a single time, and one answer per time, in the order given, for a sequence."""

    def __init__(self, model: object, name: str, times: Floats) -> None:
        super().__init__(model, name)
        self._times = times
        self._distinct, order = np.unique(times, return_inverse=True)
        self._order = order.ravel()

    @abstractmethod
    def _bands(self) -> Mapping[str, Floats]:
        """For each compartment, an array of shape (3, distinct times): the mean, and the two quantiles in `BAND`."""

    @abstractmethod
    def _plot_law(self, ax: "Axes | None", style: dict[str, Any]) -> "Axes":
        """Draw the distribution, when there is only one time."""

    @property
    def times(self) -> Any:
        """The time or times that were asked for."""
        return self._times.copy() if self._times.ndim else self._times.item()

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the approximation, on the same scale as `model.transient(times).plot()`.

        For several times, the mean is a dash-dotted line and the central 90% lies between two dotted lines.
        For a single time, the plot shows the distribution.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        **style
            Matplotlib properties, such as `color` and `label`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import markovsir as ms
        >>> ax = ms.approximations.binomial(ms.SI(10), [0, 1, 2, 3, 4]).plot()
        >>> ax.get_xlabel()
        'time'
        """
        if self._distinct.size == 1:
            return plots.with_legend(self._plot_law(ax, style), f"people at t = {self._distinct[0]:g}")
        # The exact course shows medians, so on its axes the label must say what each kind of line is.
        earlier = plots.checked(ax).get_ylabel().partition("\n")[0] if ax else ""
        label = f"{earlier}\napproximation:" if "median" in earlier else "people:"
        ax = plots.axes(self, ax, "time", f"{label} mean and central 90%")
        for name, (mean, *ends) in self._bands().items():
            defaults = {"color": f"C{'SI'.index(name)}", "linestyle": "-.", "label": f"{name}, {self._name}"}
            (line,) = ax.plot(self._distinct, mean, **plots.styled(style, **defaults))
            ax.plot(self._distinct, np.transpose(ends), color=line.get_color(), linestyle=":", linewidth=1)
        return plots.with_legend(ax, "time")

    def _per_time(self, values: Numbers) -> Any:
        """Rearrange values with one row per distinct time to match the times that the user gave."""
        if self._times.ndim:
            return values[self._order]
        return values[0] if values.ndim > 1 else values.item()

    def _facts(self) -> dict[str, str]:
        if self._times.ndim:
            return {"times": f"{self._times.size}, from {self._distinct[0]:g} to {self._distinct[-1]:g}"}
        return {"time": f"{self.times:g}"}
