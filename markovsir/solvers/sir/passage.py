"""The time to a goal on the lattice: which solver gives which part of its distribution."""

import math
from collections.abc import Callable

import numpy as np

from markovsir.arrays import Floats, Number
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.numbers.rounding import SMALLEST, rounding_bound
from markovsir.solvers.first_passage import UNIFORMIZATION
from markovsir.solvers.goals import Goal
from markovsir.solvers.problems import FirstPassage
from markovsir.solvers.sir.transform import LatticeTransform
from markovsir.solvers.solutions import (
    Accuracy,
    Curve,
    Estimate,
    LogValues,
    Moments,
    Tolerance,
)
from markovsir.solvers.uniformization.passage import WindowPassage

SWEEP = "sweep"


class SIRPassage(WindowPassage):
    def __init__(
        self,
        chain: ReactionChain,
        problem: FirstPassage,
        transform: LatticeTransform,
        fallback: Callable[[], Moments],
    ) -> None:
        super().__init__(
            chain, problem, Goal(problem.target, is_certain=problem.is_certain), transform.budget, fallback
        )
        self.transform = transform

    @property
    def _log_chance(self) -> float:
        return self.transform.log_probability

    def probability(self) -> Estimate:
        value = math.exp(self.log_probability())
        error = value * rounding_bound(self.transform.roundings - 2 * self.log_probability()) + SMALLEST
        return Estimate(value, Accuracy(SWEEP, error, True))

    def _solve_moment(self, order: int) -> Estimate:
        arrival, unit = self.transform.arrival(f"Moment {order}", 0.0, order)
        # The paths that were dropped take no longer than all the events would at the slowest rate.
        lost = (
            arrival.log_dropped - arrival.log_weight + order * math.log(self.transform.lattice.events + order)
        )
        value, error = float(arrival.moments[order]), math.exp(lost - math.lgamma(order + 1))
        for k in range(1, order + 1):
            value, error = value * (k * unit), error * (k * unit)
        error += value * rounding_bound((order + 1) * self.transform.roundings)
        return Estimate(value, Accuracy(SWEEP, error, True))

    def variance(self) -> float:
        return float(self.moment(2).value - self.moment(1).value ** 2)

    def laplace(self, s: Number) -> Number:
        s = s if isinstance(s, complex) else float(s)
        if s.real <= -self.transform.slowest_rate:
            return math.inf
        arrival, _ = self.transform.arrival("The Laplace transform", s.real, 0, np.array([s.imag]))
        with np.errstate(over="ignore"):
            size = float(np.exp(arrival.log_weight - self.log_probability()))
        return size * complex(arrival.cf_values[0]) if isinstance(s, complex) else size

    def announce_curves(self) -> None:
        if self.transform.budget.method != UNIFORMIZATION:
            self.transform.budget.announce(self.transform.octave_cost._replace(work=0), is_solve=True)

    def log_curve(self, curve: Curve, times: Floats, tolerance: Tolerance) -> LogValues:
        self.announce_curves()
        return super().log_curve(curve, times, tolerance)

    @property
    def _transform(self) -> LatticeTransform:
        return self.transform

    def _is_tilt_cheaper(self, time: float) -> bool:
        """Sweeps for a right tail visit every state, while uniformization of a small outbreak visits few."""
        if time < self.moment(1).value:
            return True
        return self.transform.tail_seconds() < max(1, self._seconds_to_uniformize(np.array([time])))
