"""A solution of the ODE at one time or several."""

from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir.arrays import Floats
from markovsir.results import plots
from markovsir.results.display import Displayed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


class Trajectory(Displayed):
    """Numbers of people, as floats for one time, or as arrays with one entry per time in the order given."""

    def __init__(
        self, model: object, name: str, method: str, times: Floats, states: Floats, incidence: Floats
    ) -> None:
        super().__init__(model, name)
        #: How the equations were solved.
        self.method = method
        #: The time or times that were asked for.
        self.times = self._shaped(times, times)
        self.S, self.I, self.R = (self._shaped(row, times) for row in states)
        self._incidence = self._shaped(incidence, times)

    def incidence(self) -> Any:
        """The epidemic curve: the number of new cases per unit of time."""
        return self._incidence

    def to_frame(self) -> "DataFrame":
        """The columns time, S, I, R and incidence."""
        import pandas as pd

        columns = {"time": self.times, "S": self.S, "I": self.I, "R": self.R, "incidence": self._incidence}
        return pd.DataFrame({name: np.atleast_1d(column) for name, column in columns.items()})

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Dashed lines, in the colours that `transient(times).plot()` gives the exact means."""
        ax = plots.axes(self, ax, "time", (ax and ax.get_ylabel()) or "people")
        frame = self.to_frame().sort_values("time")
        line = {"linestyle": "--"} if len(frame) > 1 else {"marker": "o"}
        for colour, name in enumerate("SIR" if frame["R"].any() else "SI"):
            defaults = line | {"color": f"C{colour}", "label": f"{name}, {self.name}"}
            ax.plot(frame["time"], frame[name], **plots.styled(style, **defaults))
        return plots.with_legend(ax, "time")

    def _facts(self) -> dict[str, str]:
        if np.ndim(self.times):
            facts = {"times": f"{self.times.size}, from {self.times.min():g} to {self.times.max():g}"}
        else:
            facts = {"time": f"{self.times:g}"} | {name: f"{getattr(self, name):.10g}" for name in "SIR"}
        return facts | {"method": self.method}

    @staticmethod
    def _shaped(values: Floats, times: Floats) -> Any:
        return values if times.ndim else values.item()
