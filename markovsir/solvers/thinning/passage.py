"""The number of steps until a stepped chain first meets a condition, or the total of a quantity over its steps."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np

from markovsir.arrays import Ints, Number
from markovsir.chains.quantities import NEVER, Quantity
from markovsir.expressions import trees
from markovsir.numbers.rounding import as_float
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.goals import cannot_happen, check_stops, never_ends
from markovsir.solvers.omissions import check_tail
from markovsir.solvers.problems import FirstPassage
from markovsir.solvers.solutions import Accuracy, Estimate, Masses, StepPassage
from markovsir.solvers.tabled_steps import TabledSteps
from markovsir.solvers.thinning import walks
from markovsir.solvers.thinning.endings import Endings, ToTheEnd
from markovsir.solvers.thinning.timer import listable
from markovsir.solvers.thinning.walks import LEAST_TOL, METHOD

if TYPE_CHECKING:
    from markovsir.solvers.thinning.solver import ThinningSolver

_WHAT = "The distribution of the time"


@dataclass(frozen=True)
class WalkedPassage(TabledSteps):
    """Everything is read from the table of the steps at which paths arrive."""

    solver: "ThinningSolver"
    problem: FirstPassage

    def probability(self) -> Estimate:
        if self._is_sure:
            chain = self.solver.chain
            if self.problem.clock or chain.is_timed or not chain.continuous.is_finite:
                self._tallied  # noqa: B018 - Only the walk shows whether some paths never end.
            return Estimate(1.0, Accuracy(METHOD, 0.0, True))
        solver, found = self._tallied
        reached, lost = float(found.probabilities.sum()), found.lost
        if not self.solver.can_divide(lost, reached) and listable(solver.chain):
            return self._reference.probability()
        whole = found.whole if solver.chain.avoided.clauses else 1.0
        if not whole:
            raise cannot_happen()
        return Estimate(
            reached / whole, Accuracy(METHOD, 2 * (lost + reached * found.rounding) / whole, True)
        )

    def log_probability(self) -> Number:
        value, accuracy = self.probability()
        if self._is_sure or accuracy.error_bound < (1e-6 + 20 * self.solver.tol) * value:
            return math.log(value)
        return self._reference.log_probability()

    def moment(self, order: int) -> Estimate:
        table = self._table
        with np.errstate(over="ignore", invalid="ignore"):
            value = as_float(
                "A moment of the time",
                table.probabilities @ np.arange(table.probabilities.size * 1.0) ** order,
            )
            # Nothing bounds the time of a path that is left out. It is taken to be at most twice the longest.
            lost = table.dropped * float(np.float64(2 * table.probabilities.size) ** order)
            higher = float(table.probabilities @ np.arange(table.probabilities.size * 1.0) ** (order + 1))
        if self.solver.chain.is_open or self.solver.chain.timed_steps == math.inf:
            check_tail(order, value, higher, table.dropped)
            # So short a table cannot show whether the tail is heavy.
            if lost > 0.1 * value > 0 and self.solver.tol > 1e-3:
                return WalkedPassage(self.solver.with_tol(self.solver.tol / 10), self.problem).moment(order)
        if lost > max(1e-7, 1e5 * self.solver.tol) * value > 0 and self._tallied[0].tol > LEAST_TOL:
            return self._finer.moment(order)
        return Estimate(value, Accuracy(METHOD, lost + value * table.rounding, False))

    def masses(self, horizon: int | None) -> Masses:
        refine = partial(self._finer_masses, horizon)
        if horizon is None or not self._is_sure or self.problem.clock or "_tallied" in vars(self):
            return replace(self._table, refine=refine)
        found = self._tally(self.solver, horizon)
        if found.left <= self.solver.tol:
            vars(self)["_tallied"] = self.solver, found
            return self.masses(horizon)
        pmf = np.pad(found.probabilities, (0, horizon + 1 - found.probabilities.size))
        return Masses(np.append(pmf, found.left), METHOD, found.dropped, found.rounding, refine=refine)

    @property
    def _is_sure(self) -> bool:
        return self.problem.is_certain and not self.solver.chain.avoided.clauses

    @cached_property
    def _tallied(self) -> tuple["ThinningSolver", Endings]:
        return self.solver.refined(self._tally, lambda found: (found.lost, float(found.probabilities.sum())))

    @cached_property
    def _table(self) -> Masses:
        _, found = self._tallied
        lost, pmf = found.lost, np.trim_zeros(found.probabilities, "b")
        if self._is_sure:
            return Masses(pmf, METHOD, lost, found.rounding)
        if not self.solver.can_divide(lost, reached := float(pmf.sum())):
            return self._reference.masses(None)
        return Masses(pmf / reached, METHOD, 2 * lost / reached, 2 * found.rounding)

    @cached_property
    def _finer(self) -> StepPassage:
        solver = self._tallied[0] if "_tallied" in vars(self) else self.solver
        return cast(StepPassage, solver.finer(self.problem))

    @cached_property
    def _reference(self) -> StepPassage:
        return cast(StepPassage, self.solver.in_balls(self.problem))

    def _finer_masses(self, horizon: int | None) -> Masses:
        return self._finer.masses(horizon)

    def _tally(self, solver: "ThinningSolver", horizon: float = math.inf) -> Endings:
        chain, target, given = solver.chain, self.problem.target, None
        if clock := self.problem.clock:
            marked = chain.marked("total", trees.total(size := len(chain.initial), clock.tree))
            walk = ToTheEnd(marked, NEVER, walks.when_idle(clock), _WHAT, solver.tol, solver.budget)
            return walk.tallied(partial(_total, clock, size))
        if chain.avoided.clauses and not self.problem.is_certain:
            solver, given = solver.with_avoidance()
        missed = partial(walks.out_of_reach, target)
        walk = ToTheEnd(chain, target, missed, _WHAT, solver.tol, solver.budget, given=given)
        return walk.tallied(partial(_arrival, self.problem), horizon)


def _arrival(problem: FirstPassage, states: Ints, step: int) -> Ints:
    is_met = problem.target.holds(states)
    if problem.is_certain and not is_met.all():
        raise never_ends()
    return np.where(is_met, step, -1)


def _total(clock: Quantity, coordinate: int, states: Ints, _: int) -> Ints:
    check_stops(clock, clock.floats(states))
    return np.asarray(states[coordinate])
