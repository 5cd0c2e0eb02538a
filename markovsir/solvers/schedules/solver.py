"""The problems of a chain that has triggers, or rates in time."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar

from markovsir.chains.reaction_chain import ReactionChain
from markovsir.errors import InvalidModel
from markovsir.expressions.pieces import has_time
from markovsir.numbers.arithmetic import FLOAT
from markovsir.solvers.goals import never_ends
from markovsir.solvers.problems import (
    Absorption,
    Evolution,
    FirstPassage,
    Integral,
    LongRun,
    Maximum,
    PassageTimes,
    PeakTime,
    Problem,
    QuasiStationary,
)
from markovsir.solvers.protocol import Solver
from markovsir.solvers.schedules import arrivals, ends, evolution, totals
from markovsir.solvers.schedules.handover import Handover, can_hold
from markovsir.solvers.schedules.passage import ScheduledPassage
from markovsir.solvers.solutions import Masses, Moments, StateDistribution
from markovsir.solvers.trivial import Never


class TriggerSolver(Solver[ReactionChain]):
    """It fires the triggers of the start, in any arithmetic."""

    chains = ReactionChain
    methods: ClassVar = dict.fromkeys(
        (
            Absorption,
            Maximum,
            FirstPassage,
            Integral,
            PeakTime,
            PassageTimes,
            Evolution,
            LongRun,
            QuasiStationary,
        ),
        (),
    )
    ignores_method = is_general = True

    def unsupported(self, problem: Problem[Any]) -> str | None:
        return None if self.chain.awaits_triggers else "nothing happens at the start"

    def solve(self, problem: Problem[Any]) -> Any:
        return self.solve_other(self.chain.begun, problem)


class ScheduleSolver(Solver[ReactionChain]):
    chains = ReactionChain
    methods: ClassVar = dict.fromkeys((Absorption, Maximum, FirstPassage, Integral, Evolution, LongRun), ())
    ignores_method = is_general = True

    def unsupported(self, problem: Problem[Any]) -> str | None:
        is_timed = self.chain.is_timed or (isinstance(problem, Integral) and has_time(problem.quantity.tree))
        return None if is_timed else "nothing depends on the time"

    def solve(self, problem: Problem[Any]) -> Any:
        if self.budget.arithmetic != FLOAT or self.budget.method:
            asked = (
                f"by method={self.budget.method!r}"
                if self.budget.method
                else f"in {self.budget.arithmetic.name}"
            )
            raise InvalidModel(
                f"What depends on the time t is solved in floats only, and by the default method, not {asked}. "
                "For rates that change at a few times, starting_from(transient) chains one constant model to the next."
            )
        return super().solve(problem)

    def absorption(self, problem: Absorption) -> Masses:
        return ends.last_value(Handover(self), problem)

    def maximum(self, problem: Maximum) -> Masses:
        return ends.largest_value(Handover(self), problem)

    def long_run(self, problem: LongRun) -> StateDistribution:
        return ends.last_state(Handover(self), problem)

    def evolution(self, problem: Evolution) -> Iterator[StateDistribution]:
        handover = Handover(self)
        return evolution.distributions(handover, handover.tol, problem)

    def first_passage(self, problem: FirstPassage) -> Moments:
        blocked_until = arrivals.blocked_until(self.chain, problem.target)
        if not can_hold(problem.target, self.chain, self.chain.rates) or blocked_until == math.inf:
            if problem.is_certain:
                raise never_ends()
            return Never(FLOAT)
        passage = ScheduledPassage(
            partial(arrivals.solved, Handover(self), problem), self.budget.tol, blocked_until
        )
        return Never(FLOAT) if passage.is_impossible else passage

    def integral(self, problem: Integral) -> Moments:
        return totals.ScheduledTotal(Handover(self), problem.quantity)
