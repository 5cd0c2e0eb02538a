"""The time to a goal on the lattice: which solver gives which part of its distribution."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial

import numpy as np

from markovsir.arrays import Floats, Number
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers.rounding import SMALLEST, rounding_bound
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.first_passage import moment_as_float
from markovsir.solvers.goals import Goal
from markovsir.solvers.problems import FirstPassage
from markovsir.solvers.protocol import SWEEP
from markovsir.solvers.sir import costs, front
from markovsir.solvers.sir.transform import LatticeTransform
from markovsir.solvers.solutions import (
    LOG_UNDERFLOW,
    Accuracy,
    Curve,
    Estimate,
    LogValues,
    Moments,
    Tolerance,
)
from markovsir.solvers.uniformization.passage import WindowPassage

#: A smaller probability of missing the goal is summed by itself, as 1 less that of reaching it has too few digits.
_LEAST_MISSED = 1e-3
#: A smaller moment, in its unit of time, may have lost terms to underflow.
_LEAST_MOMENT = 1e-280


class SIRPassage(WindowPassage):
    transform: LatticeTransform

    def __init__(
        self,
        chain: ReactionChain,
        problem: FirstPassage,
        transform: LatticeTransform,
        fallback: Callable[[], Moments],
    ) -> None:
        goal = Goal(problem.target, is_certain=problem.is_certain)
        super().__init__(chain, problem, goal, transform.budget, fallback, transform)

    def probability(self) -> Estimate:
        log = self.log_probability()
        error = math.exp(log) * rounding_bound(self.transform.roundings - 2 * log) + SMALLEST
        return Estimate(math.exp(log), Accuracy(SWEEP, error, True))

    def log_probability(self) -> float:
        if self.problem.is_certain or self._log_chance < -_LEAST_MISSED:
            return self._log_chance
        return math.log1p(-self._missed) + 0.0

    @cached_property
    def _missed(self) -> float:
        """The probability of missing the goal, right relative to itself."""
        lattice, boundary = self.transform.lattice, self.transform.boundary
        if not (spared := range(boundary.goal_up_to + 1, lattice.susceptible + 1)):
            return 0.0
        states = costs.states_above(lattice, LOG_UNDERFLOW, boundary)
        cost = Cost.of(states, front.SECONDS_PER_STATE, 64.0 * lattice.susceptible)
        with Job(self.budget, "The probability of the goal", cost) as job:
            probabilities = lattice.step_probabilities()
            return job.run(partial(front.ending, *probabilities, spared, lattice.infected, boundary.i_limit))

    def _solve_moment(self, order: int) -> Estimate:
        arrival, unit = self.transform.arrival(f"Moment {order}", 0.0, order)
        if not _LEAST_MOMENT < (scaled := float(arrival.moments[order])) < math.inf:
            return self._fallback.moment(order)
        value = moment_as_float(order, Fraction(scaled) * Fraction(unit) ** order * math.factorial(order))
        # The paths that were dropped take no longer than all the events would at the slowest rate.
        log_longest = order * math.log((self.transform.events + order) * unit)
        log_lost = arrival.log_dropped - arrival.log_weight + log_longest
        lost = math.exp(log_lost) if log_lost < 700 else math.inf
        return Estimate(
            value,
            Accuracy(SWEEP, lost + value * rounding_bound((order + 1) * self.transform.roundings), True),
        )

    def variance(self) -> float:
        return float(self.moment(2).value - self.moment(1).value ** 2)

    def laplace(self, s: Number) -> Number:
        s = s if isinstance(s, complex) else float(s)
        if s.real <= -self.transform.slowest_rate:
            return math.inf
        arrival, _ = self.transform.arrival("The Laplace transform", s.real, 0, np.array([s.imag]))
        with np.errstate(over="ignore"):
            size = float(np.exp(arrival.log_weight - self._log_chance))
        return size * complex(arrival.cf_values[0]) if isinstance(s, complex) else size

    def log_curve(self, curve: Curve, times: Floats, tolerance: Tolerance) -> LogValues:
        self.announce_curves()
        return super().log_curve(curve, times, tolerance)

    def _is_tilt_cheaper(self, time: float) -> bool:
        """Sweeps for a right tail visit every state, while uniformization of a small outbreak visits few."""
        if time < self.moment(1).value:
            return True
        return self.transform.tail_seconds() < max(1, self._seconds_to_uniformize(np.array([time])))
