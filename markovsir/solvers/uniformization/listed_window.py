"""A distribution that moves on in time steps over a `Projection`. It can stand in for a `RowWindow`.

A time step is taken again, on more states, until little enough mass has reached those that are not expanded.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.quantities import Condition
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.jobs.running import Job
from markovsir.numbers.poisson import SMALLEST_TOL
from markovsir.numbers.rounding import rounding_bound
from markovsir.solvers.uniformization.pace import Pace
from markovsir.solvers.uniformization.projection import (
    RELATIVE_ERROR,
    SECONDS_PER_CALL,
    SECONDS_PER_EDGE,
    Projection,
    integrated,
)
from markovsir.solvers.uniformization.window import RowWindow, TimeStep

#: The mean number of steps of uniformization in the first time step, and in any.
_FIRST_STEPS, _MOST_STEPS = 20, 500
#: The flux of a step of the integrator is given at these points of the interval from -1 to 1.
NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(10)


class SmoothStep(NamedTuple):
    """A time step with smooth rates."""

    #: Where each step of the integrator starts, and where the last ends.
    edges: Floats
    #: If it is kept, for each such step the flux into the stopping condition at the `NODES`.
    flux: Floats


class ListedStep(NamedTuple):
    """A time step, with the states that it used."""

    start: float
    end: float
    projection: Projection


class ListedWindow:
    """Its times are counted from the chain's start."""

    def __init__(
        self, chain: ReactionChain, stop: Condition, *, flux_weights: Callable[[Ints], Floats] | None = None
    ) -> None:
        self._chain = chain
        self._stop = stop
        self._flux_weights = flux_weights
        self._origin = float(chain.time)
        self.seconds = 0.0
        #: If this is a list, each time step is added to it, in the chain's own time.
        self.history: list[ListedStep] | None = None

    def start(self, states: Ints, probabilities: Floats, tol: float) -> None:
        """At time 0, from distinct states with the count of every species. At most `tol` will be dropped."""
        self._projection, self._masses = Projection(self._chain, self._stop, states), probabilities
        self.now = self.dropped = self.rounding = 0.0
        self.steps, self._time_steps, self._mean_steps, self._layers = 0, 0, _FIRST_STEPS, 8
        self._tol, self.pace = max(tol, SMALLEST_TOL), Pace(0.0)

    def distribution(self) -> tuple[Ints, Floats]:
        held = np.flatnonzero(self._masses)
        return self._projection.states[:, held], self._masses[held]

    def advance(self, time: float, job: Job, stops_left: int = 1) -> None:
        while self.now < time:
            self.time_step(time, job, stops_left)

    def time_step(self, time: float, job: Job, stops_left: int = 1) -> TimeStep | SmoothStep:
        """Go on towards this time."""
        projection, left = self._projection, time - self.now
        # Any number of these shares stay within tol.
        share = max((self._tol - self.dropped) / (stops_left + self._time_steps + 10), 1e-3 * SMALLEST_TOL)
        failures, longest = 0, left
        while True:
            masses = np.pad(self._masses, (0, len(projection) - self._masses.size))
            times = self._origin + self.now + np.linspace(0, longest, 5 if projection.is_smooth else 1)
            fastest = max(float(projection.rates_at(each).sum(axis=0).max()) for each in times.tolist())
            duration = longest if fastest * longest < 1.4 * self._mean_steps else self._mean_steps / fastest
            attempt = self._integrated if projection.is_smooth else self._uniformized
            masses, lost, rounding, step = attempt(masses, duration, share / 4, job)
            escaped = np.abs(masses) * ~projection.is_expanded
            job.check_seconds(self.seconds)
            if escaped.sum() <= share / 4:
                break
            projection.expand(np.flatnonzero(escaped > share / 1e6 / len(projection)), self._layers)
            job.check_memory(projection.memory)
            failures, longest = failures + 1, duration
            self._layers = min(2 * self._layers, _MOST_STEPS) if failures > 1 else self._layers
        if self.history is not None:
            self.history.append(
                ListedStep(self._origin + self.now, self._origin + self.now + duration, projection)
            )
        self.now = time if duration == left else self.now + duration
        self._time_steps, self.pace.needed = self._time_steps + 1, fastest
        self._mean_steps = (
            min(2 * self._mean_steps, _MOST_STEPS)
            if failures < 3
            else max(self._mean_steps // 2, _FIRST_STEPS)
        )
        is_kept = projection.is_expanded & (masses > share / 4 / masses.size)
        self.dropped += lost + float(np.abs(masses[~is_kept]).sum())
        self._masses, self.rounding = masses * is_kept, self.rounding + rounding
        if projection.is_smooth:
            projection.check(self._origin + self.now, is_kept)
        if 2 * np.count_nonzero(is_kept) + 200 < len(projection) and is_kept.any():
            self._start_afresh()
        return step

    def _start_afresh(self) -> None:
        states, self._masses = self.distribution()
        self._projection = projection = Projection(self._chain, self._stop, states)
        projection.expand(np.flatnonzero(~projection.is_expanded), 4)
        self._layers = max(self._layers // 2, 4)

    def _uniformized(
        self, masses: Floats, duration: float, share: float, job: Job
    ) -> tuple[Floats, float, float, TimeStep]:
        projection, mixture, records = self._projection, np.zeros(masses.size), []
        rate, lost, steps = projection.uniformized(masses, duration, share / 2, job)
        flux, moves = self._flux(0.0), 1.0 * projection.rates_at(0.0).any(axis=0)
        for weight, after in steps:
            mixture += weight * after
            records.append((flux @ after, moves @ after) if self._flux_weights else ())
        self._count(len(records))
        per_step = (
            self._chain.rate_roundings
            + 2 * len(projection.targets)
            + np.bincount(projection.targets.ravel()).max()
            + 12
        )
        return (
            mixture,
            2 * lost,
            rounding_bound(len(records) * per_step),
            TimeStep(self.now, duration, rate, np.array(records), masses.size),
        )

    def _integrated(
        self, masses: Floats, duration: float, share: float, job: Job
    ) -> tuple[Floats, float, float, SmoothStep]:
        projection, start = self._projection, self._origin + self.now
        edges, flux, error = [self.now], [], share / masses.size / 100
        weights = self._target_weights() if self._flux_weights else None
        for solver in integrated(
            projection.slope, masses, start, start + duration, error, projection.resolution, job
        ):
            if weights is not None:
                times = solver.t_old + (NODES + 1) / 2 * (solver.t - solver.t_old)
                values = solver.dense_output()(times).T
                flux.append(
                    [self._flux(time, weights) @ each for time, each in zip(times, values, strict=True)]
                )
            edges.append(solver.t - self._origin)
            self._count(25 if weights is None else 50)
            job.check_seconds(self.seconds)
        # Each step has about the error that it is allowed, at most. The Markov chain does not magnify any of them.
        lost = error * masses.size * min(len(edges), 100)
        rounding = RELATIVE_ERROR * math.sqrt(len(edges)) * 10
        return solver.y, lost, rounding, SmoothStep(np.array(edges), np.array(flux))

    def _target_weights(self) -> Floats:
        """For each reaction and state, the weight of the state that it leads to, if paths stop there."""
        projection, weights = self._projection, np.zeros(len(self._projection))
        if self._flux_weights:
            stops = self._stop.holds(projection.states)
            weights[stops] = self._flux_weights(projection.states[:, stops])
        return weights[projection.targets]

    def _flux(self, time: float, weights: Floats | None = None) -> Floats:
        weights = self._target_weights() if weights is None else weights
        return np.asarray(np.einsum("rs,rs->s", self._projection.rates_at(time), weights))

    def _count(self, steps: int) -> None:
        self.steps += steps
        self.seconds += steps * (SECONDS_PER_CALL + SECONDS_PER_EDGE * 2 * self._projection.targets.size)


AnyWindow: TypeAlias = RowWindow | ListedWindow
