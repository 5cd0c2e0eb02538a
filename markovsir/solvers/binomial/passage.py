"""The number of steps to a goal in a chain-binomial model."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from markovsir.arithmetic import FLOAT
from markovsir.arrays import Floats, Number
from markovsir.chain import Goal
from markovsir.solvers.answers import (
    DEFAULT_TOL,
    Accuracy,
    Estimate,
    Masses,
    StepPassage,
)
from markovsir.solvers.binomial.engine import LARGEST_FACTOR, SCALE, Exits, Riders
from markovsir.solvers.binomial.runner import SWEEP, WALK, Runner, smaller
from markovsir.solvers.reference_discrete import ReferenceSteps

#: The law of a time drops nothing by default if that takes no longer than this.
_CHEAP_SECONDS = 1.0


@dataclass(frozen=True)
class BinomialPassage:
    """Moments ride along in a sweep, and the pmf comes from a walk."""

    runner: Runner
    goal: Goal | None
    plain: ReferenceSteps
    _moments: dict[int, Estimate] = field(default_factory=dict)

    def probability(self) -> Estimate:
        return self.plain.probability() if self.goal is None or not self._chance else self._chance

    def log_probability(self) -> Number:
        return (
            self.plain.log_probability()
            if self.goal is None or not self._chance
            else math.log(self._chance.value)
        )

    def moment(self, order: int) -> Estimate:
        chain = self.runner.reference.chain
        # Whatever the path, T is at most a sum of so many geometric waits, whose power has a mean below this.
        longest = (chain.depth + order) * chain.longest_wait
        log_rider = order * math.log(longest + 1) - math.lgamma(order + 1) + math.log(chain.longest_wait)
        if (self.goal and not self._chance) or log_rider > math.log(LARGEST_FACTOR):
            return self.plain.moment(order)
        if order not in self._moments:
            chance = self.probability()
            tol = self.runner.reference.absorption_tol * chance.value
            riders = Riders(order + 1 if self.goal else max(order, 1))
            exits = self.runner.sweep(f"Moment {order}", self.runner.walls(self.goal), riders, tol)
            sums = exits.reached if self.goal else np.r_[SCALE, exits.moved.sum(axis=1)]
            masses = self.runner.masses(sums, exits, SWEEP, chain.depth)
            binomial_moments = masses.probabilities / (masses.probabilities[0] if self.goal else 1)
            for k, surjections in enumerate(_surjections(order)):
                value = float(np.dot(surjections, binomial_moments[: k + 1]))
                lost = masses.dropped / chance.value * (longest**k + value)
                self._moments[k] = Estimate(
                    value, Accuracy(SWEEP, lost + 2 * (k + 1) * masses.rounding * value, True)
                )
        return self._moments[order]

    def variance(self) -> Number:
        square, mean = self.moment(2).value, self.moment(1).value
        if square - mean**2 > 1e-4 * square:
            return square - mean**2
        pmf = self._table.probabilities  # The time is nearly certain, and the difference has cancelled.
        steps = np.arange(pmf.size) - np.argmax(pmf)
        return float(pmf @ (steps - pmf @ steps) ** 2)

    def generating_function(self, z: Number) -> Number:
        if abs(z) > 1:  # The last steps weigh most, and may have been dropped.
            return self.plain.generating_function(z)
        pmf = self._table.probabilities
        return (pmf @ FLOAT.argument(z) ** np.arange(pmf.size)).item()

    def laplace(self, s: Number) -> Number:
        return self.plain.laplace(s) if s.real < 0 else self.generating_function(FLOAT.exp(-s))

    def masses(self, horizon: int | None) -> Masses:
        if self.goal and not self._chance:
            return self.plain.masses(horizon)
        table = self._walked(horizon) if horizon is not None and self._may_stop_at(horizon) else self._table
        return replace(table, refine=partial(self._finer.masses, horizon))

    def _may_stop_at(self, horizon: int) -> bool:
        """Where all that still moves will reach the goal, and the rest of the walk would be the most of it."""
        if "_table" in vars(self) or (self.goal and self.runner.reference.chain.recovers):
            return False
        part, whole = (self.runner.walk_cost(steps, self._walk_tol).seconds for steps in (horizon, math.inf))
        return whole > max(_CHEAP_SECONDS, 4 * part)

    @cached_property
    def _finer(self) -> StepPassage:
        if finer := self.runner.finer(self._walk_tol):
            return BinomialPassage(finer, self.goal, self.plain)
        return self.runner.reference.widened().passage(self.goal)

    @cached_property
    def _chance(self) -> Estimate | None:
        """Of the goal, or None if it is lost in underflow. What is dropped is kept small beside it."""
        tol = allowed = self.runner.reference.absorption_tol
        while True:
            exits = self.runner.sweep("The chance of the goal", self.runner.walls(self.goal), Riders(), tol)
            masses = self.runner.masses(self._arrived(exits), exits, SWEEP, self.runner.reference.chain.depth)
            chance = float(masses.probabilities[0])
            if masses.dropped <= max(10 * allowed, DEFAULT_TOL) * chance:
                return Estimate(chance, Accuracy(SWEEP, masses.dropped + chance * masses.rounding, True))
            if not tol:
                return None
            tol = allowed * chance if chance else smaller(tol)

    @cached_property
    def _walk_tol(self) -> float:
        if self.runner.budget.tol is not None:
            return self.runner.budget.tol
        return 0.0 if self.runner.walk_cost(math.inf, 0).seconds < _CHEAP_SECONDS else DEFAULT_TOL

    @cached_property
    def _table(self) -> Masses:
        return self._walked(math.inf)

    def _walked(self, horizon: float) -> Masses:
        tol, arrivals = self._walk_tol * self.probability().value, []
        with closing(
            self.runner.walk("The law of the time", self.runner.walls(self.goal), tol, horizon)
        ) as walk:
            for moment in walk:
                arrivals.append(self._arrived(moment.exits)[0])
                if len(arrivals) > horizon:
                    arrivals.append(moment.moving()[1].sum())
                    break
        masses = self.runner.masses(np.array(arrivals), moment.exits, WALK, len(arrivals))
        if self.goal is None:
            return masses
        total = float(masses.probabilities.sum())
        return Masses(masses.probabilities / total, WALK, masses.dropped / total, 2 * masses.rounding)

    def _arrived(self, exits: Exits) -> Floats:
        return exits.reached if self.goal else np.asarray(exits.ended.sum(axis=1))


def _surjections(most: int) -> Iterator[list[int]]:
    """For k = 0 to most, the numbers a(k, l) in T^k = sum over l of a(k, l) C(T, l)."""
    row = [1]
    for _ in range(most + 1):
        yield row
        row = [
            size * (same + fewer) for size, (same, fewer) in enumerate(zip([*row, 0], [0, *row], strict=True))
        ]
