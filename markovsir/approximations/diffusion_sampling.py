"""Sample paths of Tuckwell and Williams's diffusion, by a method independent of the forward equation."""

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

#: The time step, in units of 1/r. A small outbreak grows by the factor e in the time 1/r.
_STEP = 0.02
_SECONDS_PER_STEP, _SECONDS_PER_DRAW = 5e-5, 1.5e-7
_MOST_PATHS_DRAWN = 20


@public
def diffusion_paths(
    model: TuckwellWilliams, times: Any, runs: int, *, rng: Any = None, **limits: Unpack[Limits]
) -> "DiffusionPaths":
    """Random paths of Tuckwell and Williams's diffusion approximation to the number infected.

    See `diffusion` for the process. The exact counterpart is `model.simulate(runs, times=times)`.

    Parameters
    ----------
    model : TuckwellWilliams
        A model with `infectious_period=math.inf`. If it has groups, they must have the same mean number of
        contacts.
    times : float or sequence of float
        Times from 0 up, in days (the model's steps).
    runs : int
        The number of paths.
    rng : int or numpy.random.Generator, optional
        The seed or the generator. By default every call gives other paths.
    **limits
        `max_minutes`, `max_memory` and `progress`; see `Options`.

    Returns
    -------
    DiffusionPaths
        It has `infected`, `to_frame` and `plot`.

    Examples
    --------
    >>> import math
    >>> import markovsir as ms
    >>> model = ms.TuckwellWilliams(20, p=0.1, contacts=2, infected=2, infectious_period=math.inf)
    >>> paths = ms.approximations.diffusion_paths(model, [0, 5, 10], runs=100, rng=1)
    >>> paths.infected.shape
    (100, 3)
    """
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
    """Advance each path by one step, treating the smaller of Y and n - Y as Feller's branching diffusion.

    The mean growth is that of the logistic. Feller's diffusion has an exact step, which is a sum of a Poisson
    number of exponentials. Unlike a normal step, it cannot cross the boundary, and it reaches the boundary with
    the right probability.
    """
    is_early = infected <= population / 2
    few = np.where(is_early, infected, population - infected)
    free_growth = np.expm1(np.where(is_early, span, -span))
    growth = free_growth * (1 - few / population) / (1 + free_growth * few / population)
    # NumPy cannot draw a Poisson count beyond 1e19, so the scale has a lower limit. That adds a relative noise
    # of about 1e-9.
    scale = np.maximum(np.abs(growth) / 2, few * 1e-18)
    few = scale * generator.gamma(generator.poisson(few * (1 + growth) / scale))
    return np.asarray(np.where(is_early, few, population - few))


class DiffusionPaths(CountProcess):
    """Random paths of the diffusion approximation, which `diffusion_paths` returns.

    Attributes
    ----------
    model : TuckwellWilliams
        The model that is approximated.
    times : float or numpy.ndarray
        The time or times that were asked for.
    infected : numpy.ndarray
        The number infected, as floats from 0 to the population. The shape is (runs, times), or (runs,) for a
        single time.

    Examples
    --------
    >>> import math
    >>> import markovsir as ms
    >>> model = ms.TuckwellWilliams(20, p=0.1, contacts=2, infected=2, infectious_period=math.inf)
    >>> paths = ms.approximations.diffusion_paths(model, [0, 5], runs=3, rng=1)
    >>> paths.infected[:, 0]  # Every run starts with the model's infectives.
    array([2., 2., 2.])
    """

    def __init__(self, model: TuckwellWilliams, times: Floats, paths: Floats) -> None:
        super().__init__(model, "sampled diffusion approximation", times)
        self._paths = paths

    @property
    def infected(self) -> Floats:
        """One row per run and one column per time, or for a single time, one entry per run."""
        return np.transpose(self._per_time(self._paths))

    def to_frame(self) -> "DataFrame":
        """The paths as a table, with one row for each run and time.

        Returns
        -------
        pandas.DataFrame
            The columns are `run`, which counts from 0, `time` and `I`.

        Examples
        --------
        >>> import math
        >>> import markovsir as ms
        >>> model = ms.TuckwellWilliams(20, p=0.1, contacts=2, infected=2, infectious_period=math.inf)
        >>> table = ms.approximations.diffusion_paths(model, [0, 5], runs=3, rng=1).to_frame()
        >>> list(table.columns), len(table)
        (['run', 'time', 'I'], 6)
        """
        import pandas as pd

        runs, times = np.meshgrid(np.arange(self._paths.shape[1]), self._times, indexing="ij")
        return pd.DataFrame({"run": runs.ravel(), "time": times.ravel(), "I": self.infected.ravel()})

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the first 20 paths, with the mean and the central 90% of all paths.

        For a single time, the plot is a histogram.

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
        >>> import math
        >>> import markovsir as ms
        >>> model = ms.TuckwellWilliams(20, p=0.1, contacts=2, infected=2, infectious_period=math.inf)
        >>> ax = ms.approximations.diffusion_paths(model, range(11), runs=50, rng=1).plot()
        """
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
