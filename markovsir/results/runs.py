"""Simulated runs."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir.arrays import Floats, Ints, Numbers
from markovsir.errors import InvalidModel
from markovsir.results import plots
from markovsir.results.display import Displayed
from markovsir.runtime.thread_safety import cached_property

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_MOST_PATHS_DRAWN = 50


class Runs(Displayed):
    """What `simulate` gives. Each array has one entry per run."""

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
        """Columns run, time and each compartment: at the `times` asked for, or at the start and after each event."""
        import pandas as pd

        if self._paths is None:
            raise InvalidModel("No paths were recorded. Call simulate with times=[...] or events=True.")
        return pd.DataFrame(dict(self._paths), copy=False)

    def to_frame(self) -> "DataFrame":
        """One row per run: run, final_size, duration and peak."""
        import pandas as pd

        columns = {"final_size": self.final_size, "duration": self.duration, "peak": self.peak}
        return pd.DataFrame({"run": np.arange(len(self))} | columns)

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """The infected in the first 50 runs or, where no paths were recorded, the share of each final size."""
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

    def _facts(self) -> dict[str, str]:
        means = {"final size": self.final_size, "duration": self.duration, "peak": self.peak}
        return {"runs": str(len(self))} | {
            f"mean {name}": f"{values.mean():.4g}" for name, values in means.items()
        }
