"""Sample paths of Tuckwell and Williams's diffusion. They share no numerical method with its law."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from markovsir import checks
from markovsir.approximations.count_process import BAND, CountProcess
from markovsir.approximations.diffusion_distribution import scaled_times
from markovsir.arrays import Floats
from markovsir.jobs.budget import Budget, Limits
from markovsir.jobs.costs import Cost
from markovsir.jobs.public_calls import public
from markovsir.jobs.running import Job
from markovsir.models.tuckwell_williams import TuckwellWilliams
from markovsir.results import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

#: In units of 1/r, the time in which a small outbreak grows by the factor e.
_STEP = 0.02
_SECONDS_PER_STEP, _SECONDS_PER_DRAW = 5e-5, 1.5e-7
_MOST_PATHS_DRAWN = 20


@public
def diffusion_paths(
    model: TuckwellWilliams, times: Any, runs: int, *, rng: Any = None, **limits: Unpack[Limits]
) -> "DiffusionPaths":
    """Random paths of the diffusion approximation to the number infected, seen at these times."""
    asked = checks.times(times)
    clock = scaled_times("diffusion_paths", model, np.unique(asked))
    runs, generator = checks.count("runs", runs, least=1), checks.random_generator("rng", rng)
    n = model.population
    steps = min(clock[-1], 2 * math.log(n) + 10) / _STEP + clock.size
    cost = Cost(steps, steps * (_SECONDS_PER_STEP + runs * _SECONDS_PER_DRAW), 16 * runs * (clock.size + 6))
    with Job(Budget.of(limits, kind=Limits), "The diffusion's paths", cost, "fewer runs or times") as job:
        infected, now = np.full(runs, float(model.infected)), 0.0
        paths = np.empty((clock.size, runs))
        for row, time in enumerate(clock):
            while now < time and (moving := (infected > 0) & (infected < n)).any():
                later = time if time < now + 1.5 * _STEP else now + _STEP
                infected[moving], now = _step(infected[moving], n, later - now, generator), later
                job.advance(1)
            paths[row] = infected
    return DiffusionPaths(model, asked, paths)


def _step(infected: Floats, population: int, span: float, generator: np.random.Generator) -> Floats:
    """The smaller of Y and n - Y moves as Feller's branching diffusion, with the logistic's growth.

    That has an exact step, a Poisson sum of exponentials. Unlike a normal step it cannot pass the end, and
    it lands on the end with the right chance.
    """
    is_early = infected <= population / 2
    few = np.where(is_early, infected, population - infected)
    free_growth = np.expm1(np.where(is_early, span, -span))
    growth = free_growth * (1 - few / population) / (1 + free_growth * few / population)
    # NumPy draws no Poisson count beyond 1e19. The floor adds noise of at most 1e-9 of the value.
    scale = np.maximum(np.abs(growth) / 2, few * 1e-18)
    few = scale * generator.gamma(generator.poisson(few * (1 + growth) / scale))
    return np.asarray(np.where(is_early, few, population - few))


class DiffusionPaths(CountProcess):
    def __init__(self, model: TuckwellWilliams, times: Floats, paths: Floats) -> None:
        super().__init__(model, "sampled diffusion approximation", times)
        self._paths = paths

    @property
    def infected(self) -> Floats:
        """One row per run and one column per time, or for a single time, one entry per run."""
        return np.transpose(self._per_time(self._paths))

    def to_frame(self) -> "DataFrame":
        """The columns run, time and I."""
        import pandas as pd

        runs, times = np.meshgrid(np.arange(self._paths.shape[1]), self._times, indexing="ij")
        return pd.DataFrame({"run": runs.ravel(), "time": times.ravel(), "I": self.infected.ravel()})

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """The first 20 paths, with the mean and central 90% of all. For a single time, a histogram."""
        ax = super().plot(ax, **style)
        if self._distinct.size > 1:
            ax.plot(self._distinct, self._paths[:, :_MOST_PATHS_DRAWN], color="0.5", linewidth=0.5, alpha=0.5)
        return ax

    def _bands(self) -> Mapping[str, Floats]:
        return {"I": np.vstack([self._paths.mean(axis=1), np.quantile(self._paths, BAND, axis=1)])}

    def _plot_law(self, ax: "Axes | None", style: dict[str, Any]) -> "Axes":
        ax = plots.axes(self, ax, "people", "probability")
        heights, edges = np.histogram(self._paths[0], "auto", density=True)
        ax.stairs(heights, edges, **plots.styled(style, color="C4", label=f"I, {self._name}"))
        return ax

    def _facts(self) -> dict[str, str]:
        return {"runs": str(self._paths.shape[1])} | super()._facts()
