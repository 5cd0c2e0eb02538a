"""The distribution of the number of steps until a binomial chain first reaches a target."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from markovsir.arrays import Floats, Number
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.binomial.engine_base import LARGEST_FACTOR, SCALE, Accumulators, Exits, TargetBoundary
from markovsir.solvers.binomial.runner import WALK, Runner, smaller
from markovsir.solvers.problems import FirstPassage
from markovsir.solvers.protocol import DEFAULT_TOL, SWEEP
from markovsir.solvers.reference.discrete import ReferenceSteps
from markovsir.solvers.solutions import Accuracy, Estimate, Masses, StepPassage
from markovsir.solvers.tabled_steps import TabledSteps

#: By default a walk drops nothing, if it then takes no more than this many seconds.
_CHEAP_SECONDS = 1.0
#: The mass that arrives after a horizon is found by a subtraction. That is accurate enough only if the result is at
#: least this share of all the mass that arrives.
_LEAST_REMAINDER = 1e-3


@dataclass(frozen=True)
class BinomialPassage(TabledSteps):
    """The moments come from a sweep with accumulators, and the pmf comes from a walk."""

    runner: Runner
    problem: FirstPassage
    #: None if the target is the end of the epidemic.
    boundary: TargetBoundary | None
    _moments: dict[int, Estimate] = field(default_factory=dict)
    #: The tol of a walk, for each horizon.
    _tols: dict[float, float] = field(default_factory=dict)
    #: The more accurate solutions for tails, each stored under the tol that was too large.
    _finer_passages: dict[float, StepPassage] = field(default_factory=dict)

    @cached_property
    def _reference(self) -> ReferenceSteps:
        return ReferenceSteps(self.runner.reference, self.problem)

    @property
    def _stop(self) -> TargetBoundary:
        return self.boundary or self.runner.at_the_end

    def probability(self) -> Estimate:
        return (self.boundary and self._reach_probability) or self._reference.probability()

    def log_probability(self) -> Number:
        if self.boundary and self._reach_probability:
            return math.log(self._reach_probability.value)
        return self._reference.log_probability()

    def moment(self, order: int) -> Estimate:
        chain = self.runner.chain
        # T is at most a sum of `depth` geometric waiting times, so E[T^order] is at most longest^order. If an
        # accumulator could overflow, the reference solver is used.
        longest = (chain.depth + order) * chain.longest_wait
        log_factor = order * math.log(longest + 1) - math.lgamma(order + 1) + math.log(chain.longest_wait)
        if (self.boundary and not self._reach_probability) or log_factor > math.log(LARGEST_FACTOR):
            return self._reference.moment(order)
        if order not in self._moments:
            reached = self.probability()
            tol = self.runner.absorption_tol * reached.value
            accumulators = Accumulators(order + 1 if self.boundary else max(order, 1))
            exits = self.runner.sweep(f"Moment {order}", self._stop, accumulators, tol)
            sums = exits.reached if self.boundary else np.r_[SCALE, exits.moved.sum(axis=1)]
            masses = self.runner.masses(sums, exits, SWEEP, chain.depth)
            binomial_moments = masses.probabilities / (masses.probabilities[0] if self.boundary else 1)
            for k, surjections in enumerate(_surjections(order)):
                value = float(np.dot(surjections, binomial_moments[: k + 1]))
                lost = masses.dropped / reached.value * (longest**k + value)
                self._moments[k] = Estimate(
                    value, Accuracy(SWEEP, lost + 2 * (k + 1) * masses.rounding * value, True)
                )
        return self._moments[order]

    def announce_curves(self) -> None:
        whole = self.runner.walk_cost(math.inf, self._walk_tol(math.inf))
        self.runner.budget.announce(whole._replace(work=0), is_solve=True)

    def masses(self, horizon: int | None) -> Masses:
        if self.boundary and not self._reach_probability:
            return self._reference.masses(horizon)
        early = None if horizon is None else self._as_far_as(horizon)
        return early or replace(self._table, refine=partial(self._finer, self._walk_tol(math.inf), horizon))

    def _as_far_as(self, horizon: int) -> Masses | None:
        """The pmf up to a horizon, or None if the whole pmf drops no more and takes little longer."""
        if (whole_tol := self._walk_tol(math.inf)) == 0 and self.runner.budget.tol is None:
            return None
        tol = self._walk_tol(horizon)
        part, whole = self.runner.walk_cost(horizon, tol), self.runner.walk_cost(math.inf, whole_tol)
        if tol == whole_tol and (
            "_table" in vars(self) or whole.seconds < max(_CHEAP_SECONDS, 4 * part.seconds)
        ):
            return None
        if early := self._walked(horizon):
            return replace(early, refine=partial(self._finer, tol, horizon))
        is_reference_cheaper = (
            self.runner.reference.in_balls().cost(horizon + 1, horizon + 1).seconds < whole.seconds
        )
        return self._reference.masses(horizon) if is_reference_cheaper else None

    def _finer(self, tol: float, horizon: int | None) -> Masses:
        if tol not in self._finer_passages:
            finer = self.runner.finer(tol)
            self._finer_passages[tol] = (
                BinomialPassage(finer, self.problem, self.boundary)
                if finer
                else ReferenceSteps(self.runner.reference.in_balls(), self.problem)
            )
        return self._finer_passages[tol].masses(horizon)

    @cached_property
    def _reach_probability(self) -> Estimate | None:
        """The probability of reaching the target, or None if it underflows.

        The sweep is repeated with a smaller tol until the mass dropped is small relative to this probability.
        """
        tol = allowed = self.runner.absorption_tol
        while True:
            exits = self.runner.sweep("The probability of the goal", self._stop, Accumulators(), tol)
            masses = self.runner.masses(self._arrived(exits), exits, SWEEP, self.runner.chain.depth)
            reached = float(masses.probabilities[0])
            if masses.dropped <= max(10 * allowed, DEFAULT_TOL) * reached:
                return Estimate(reached, Accuracy(SWEEP, masses.dropped + reached * masses.rounding, True))
            if not tol:
                return None
            tol = allowed * reached if reached else smaller(tol)

    def _walk_tol(self, horizon: float) -> float:
        if self.runner.budget.tol is not None:
            return self.runner.budget.tol
        if horizon not in self._tols:
            self._tols[horizon] = (
                0.0 if self.runner.walk_cost(horizon, 0).seconds < _CHEAP_SECONDS else DEFAULT_TOL
            )
        return self._tols[horizon]

    @cached_property
    def _table(self) -> Masses:
        table = self._walked(math.inf)
        assert table is not None
        return table

    def _walked(self, horizon: float) -> Masses | None:
        """The pmf from a walk. Its last entry holds all the mass that arrives after the horizon.

        Returns None if cancellation makes that entry inaccurate.
        """
        reached = self.probability()
        tol, arrivals, later = self._walk_tol(horizon) * reached.value, [], None
        with closing(self.runner.walk("The distribution of the time", self._stop, tol, horizon)) as walk:
            for step in walk:
                arrivals.append(self._arrived(step.exits)[0])
                if len(arrivals) > horizon:
                    arrivals.append(later := step.moving()[1].sum())
                    break
        masses = self.runner.masses(np.array(arrivals), step.exits, WALK, len(arrivals))
        if self.boundary is None:
            return masses
        pmf, rounding = masses.probabilities, masses.rounding
        # Some of the mass that is not yet absorbed will never reach the target.
        if later and self.runner.chain.recovers:
            pmf[-1] = reached.value - pmf[:-1].sum()
            if pmf[-1] < _LEAST_REMAINDER * reached.value:
                return None
            rounding += (reached.accuracy.error_bound + masses.dropped + rounding * reached.value) / pmf[-1]
        total = float(pmf.sum())
        return Masses(pmf / total, WALK, masses.dropped / total, 2 * float(rounding))

    def _arrived(self, exits: Exits) -> Floats:
        return exits.reached if self.boundary else np.asarray(exits.ended.sum(axis=1))


def _surjections(most: int) -> Iterator[list[int]]:
    """For k = 0 to most, the numbers a(k, l) in T^k = sum over l of a(k, l) C(T, l)."""
    row = [1]
    for _ in range(most + 1):
        yield row
        row = [
            size * (same + fewer) for size, (same, fewer) in enumerate(zip([*row, 0], [0, *row], strict=True))
        ]
