"""A solution of the ODE at one time or several."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats
from markovsir.results import plots
from markovsir.results.display import Displayed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


class Trajectory(Displayed):
    """Numbers of people, as floats for one time, or as arrays with one entry per time in the order given.

    Each compartment is an attribute, as in `.I`, and an item, as in `["I"]`.
    """

    def __init__(
        self,
        model: object,
        name: str,
        method: str,
        times: Floats,
        counts: Mapping[str, Floats],
        incidence: Floats,
        compartments: tuple[str, ...],
    ) -> None:
        super().__init__(model, name)
        #: How the equations were solved.
        self.method = method
        #: The time or times that were asked for.
        self.times = self._shaped(times, times)
        self._counts = {name: self._shaped(row, times) for name, row in counts.items()}
        self._incidence, self._compartments = self._shaped(incidence, times), compartments

    def __getitem__(self, compartment: str) -> Any:
        return self._counts[checks.choice("compartment", compartment, self._counts)]

    def __getattr__(self, compartment: str) -> Any:
        if compartment not in vars(self).get("_counts", ()):
            raise AttributeError(f"a trajectory has no attribute or compartment {compartment!r}")
        return self._counts[compartment]

    def incidence(self) -> Any:
        """The epidemic curve: the number of new cases per unit of time."""
        return self._incidence

    def to_frame(self) -> "DataFrame":
        """The columns time, each compartment and incidence."""
        import pandas as pd

        columns = {
            "time": self.times,
            **{name: self[name] for name in self._compartments},
            "incidence": self._incidence,
        }
        return pd.DataFrame({name: np.atleast_1d(column) for name, column in columns.items()})

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Dashed lines, in the colours that `transient(times).plot()` gives the exact means."""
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
