"""The Laplace transform of the time to a goal on the lattice, with the cost of its sweeps."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from markovsir.arrays import Complexes, Floats
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.runtime.kernels import threads
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers import inversion
from markovsir.solvers.inversion import Tilt
from markovsir.solvers.sir import costs, tilted
from markovsir.solvers.sir.geometry import Boundary, Lattice
from markovsir.solvers.sir.tilted import GoalTotals

#: Frequencies per sweep: enough to pay for the weights, and few enough to stay in the cache.
_FREQUENCIES = 80
#: Moments and transforms leave out paths that weigh e to this power, relative to all that reach the goal.
_LOG_NEGLIGIBLE = -46.0
_NO_FREQUENCIES = np.empty(0)


@dataclass(frozen=True)
class LatticeTransform:
    """The Laplace transform of the time to the goal, given that it is reached."""

    lattice: Lattice
    boundary: Boundary
    #: Whether every path reaches the goal.
    is_certain: bool
    budget: Budget

    octaves, log_dropped = 1, -math.inf

    def for_right_tail(self, time: float) -> "LatticeTransform":
        return self

    @cached_property
    def slowest_rate(self) -> float:
        return self.boundary.slowest_rate(self.lattice)

    @property
    def fastest_rate(self) -> float:
        return self.lattice.fastest_rate

    @property
    def events(self) -> int:
        return self.lattice.events

    @property
    def roundings(self) -> float:
        return 2 * tilted.ROUNDINGS_PER_EVENT * (self.lattice.events + 1)

    @cached_property
    def log_probability(self) -> float:
        return 0.0 if self.is_certain else self.arrival("The probability of the goal", 0.0, 0)[0].log_weight

    def tilt(self, theta: float) -> Tilt:
        arrival, unit = self.arrival("A tail of the distribution", theta, 2)
        return Tilt.from_moments(theta, arrival.log_weight - self.log_probability, arrival.moments, unit)

    def along(self, c: float, frequencies: Floats, log_negligible: float) -> tuple[float, Complexes]:
        log_tol = self._log_tol(c, log_negligible + self.log_probability)
        batches = inversion.in_batches(frequencies, _FREQUENCIES)
        arrivals = self._sweep("The distribution of the time", c, 0, 1.0, batches, log_tol)
        return arrivals[0].log_weight - self.log_probability, np.concatenate(
            [each.cf_values for each in arrivals]
        )

    def arrival(
        self, what: str, c: float, order: int, frequencies: Floats = _NO_FREQUENCIES
    ) -> tuple[GoalTotals, float]:
        """The result of a sweep whose dropped weight is negligible beside the goal's, and its unit of time."""
        unit = 1 / (self.slowest_rate + c) if order else 1.0
        # Dropped paths may be longer than others by a factor of the number of events, in each order.
        log_share = _LOG_NEGLIGIBLE - order * math.log(self.lattice.events + order)
        log_guess = -5.0
        while True:
            log_tol = self._log_tol(c, log_share + log_guess)
            (arrival,) = self._sweep(what, c, order, unit, [frequencies], log_tol)
            if arrival.log_dropped <= log_share + arrival.log_weight:
                return arrival, unit
            log_guess = arrival.log_weight - 1 if arrival.log_weight > -math.inf else 4 * log_tol

    def octave_cost(self) -> Cost:
        return self._cost(
            2 * _FREQUENCIES + 1, inversion.TERMS // _FREQUENCIES, self._log_tol(1, _LOG_NEGLIGIBLE)
        )

    def tail_seconds(self) -> float:
        """The estimated seconds to sample the transform for one right tail, whose sweeps visit every state."""
        return self._cost(2 * _FREQUENCIES, 2 * inversion.TERMS // _FREQUENCIES, -math.inf).seconds

    def _cost(self, accumulators: float, sweeps: int, log_tol: float) -> Cost:
        """The cost of `sweeps` sweeps, each with this number of accumulators."""
        states = costs.states_above(self.lattice, log_tol - 10, self.boundary)
        together = min(sweeps, threads())
        seconds = (states + 50 * min(self.lattice.events, states)) * (
            tilted.SECONDS_PER_STATE + accumulators * tilted.SECONDS_PER_ACCUMULATOR
        )
        memory = 8.0 * (accumulators + 8) * self.lattice.susceptible * together
        return Cost(states * (accumulators + 8) * sweeps, seconds * sweeps / together, memory)

    def _log_tol(self, c: float, log_tol: float) -> float:
        # With c < 0 a path gains weight as it goes, so nothing bounds what a dropped one would have become.
        if c < 0 or self.budget.tol == 0:
            return -math.inf
        return min(log_tol, math.log(self.budget.tol or 1))

    def _sweep(
        self, what: str, c: float, order: int, unit: float, batches: list[Floats], log_tol: float
    ) -> list[GoalTotals]:
        cost = self._cost(order + 1 + 2 * batches[0].size, len(batches), log_tol)
        with Job(self.budget, what, cost) as job:
            sweep = partial(tilted.arrival, self.lattice, self.boundary, c, order, unit)
            return job.run_all([partial(sweep, batch, log_tol) for batch in batches])
