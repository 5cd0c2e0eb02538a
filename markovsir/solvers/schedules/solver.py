"""The problems of a chain that has triggers, rates in time, or too many states on cycles to list."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar

from markovsir.chains import siphons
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
from markovsir.solvers.schedules.wide_chains import is_too_wide_to_list, on_its_clock, stops_for_good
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
    takes_plain = False

    def unsupported(self, problem: Problem[Any]) -> str | None:
        return None if self.chain.awaits_triggers else "nothing happens at the start"

    def solve(self, problem: Problem[Any]) -> Any:
        return self.solve_other(self.chain.begun, problem)


class ScheduleSolver(Solver[ReactionChain]):
    chains = ReactionChain
    methods: ClassVar = dict.fromkeys((Absorption, Maximum, FirstPassage, Integral, Evolution, LongRun), ())
    ignores_method = is_general = True
    takes_plain = False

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


class SettlingSolver(ScheduleSolver):
    """It takes a chain that is too wide to list as one whose rates never stop changing."""

    methods: ClassVar = dict.fromkeys((Absorption, Maximum, FirstPassage, Evolution), ())
    ignores_method = False

    def unsupported(self, problem: Problem[Any]) -> str | None:
        chain = self.chain
        if not is_too_wide_to_list(chain):
            return "its states can be listed"
        if isinstance(problem, Absorption | Maximum):
            settles = bool(siphons.unable(chain, problem.quantity, isinstance(problem, Maximum)).clauses)
        elif isinstance(problem, FirstPassage) and problem.clock:
            settles = stops_for_good(chain, problem.clock)
        elif isinstance(problem, FirstPassage):
            # A rare goal that always stays within reach would have to be waited for.
            settles = problem.is_certain or bool(siphons.out_of_reach(chain, problem.target).clauses)
        else:
            settles = bool(chain.avoided.clauses)
        return Solver.unsupported(self, problem) if settles else "no path settles"

    def first_passage(self, problem: FirstPassage) -> Moments:
        if problem.clock:
            return self.solve_other(*on_its_clock(self.chain, problem.clock))
        return super().first_passage(problem)
