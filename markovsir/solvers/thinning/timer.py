"""A stepped chain that depends on the time can be listed once the number of steps is one of its coordinates."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NoReturn, cast

from markovsir.chains.stepped_chain import SteppedChain
from markovsir.errors import TooLarge
from markovsir.solvers.problems import (
    Absorption,
    Evolution,
    FirstPassage,
    LongRun,
    Maximum,
    PassageTimes,
    Problem,
)
from markovsir.solvers.protocol import Solver
from markovsir.solvers.solutions import StateDistribution


class TimerSolver(Solver[SteppedChain]):
    chains = SteppedChain
    methods: ClassVar = dict.fromkeys(
        (Absorption, Maximum, FirstPassage, Evolution, LongRun, PassageTimes), ()
    )
    ignores_method = is_general = True

    def unsupported(self, problem: Problem[Any]) -> str | None:
        return None if self.chain.why_not_listable() else "the states can be listed as they are"

    def solve(self, problem: Problem[Any]) -> Any:
        chain = None if isinstance(problem, PassageTimes) else listable(self.chain, problem)
        if chain is None:
            if isinstance(problem, Evolution) and problem.with_whole_tail:
                too_small()
            is_timed = (
                self.chain.is_timed
                and self.chain.timed_steps < math.inf
                and not isinstance(problem, PassageTimes)
            )
            (self.chain.with_timer(1) if is_timed else self.chain).check_listable()
        found = self.solve_other(cast(SteppedChain, chain), problem)
        if isinstance(problem, Evolution):
            return map(self._without_timer, found)
        return self._without_timer(found) if isinstance(problem, LongRun) else found

    def _without_timer(self, found: StateDistribution) -> StateDistribution:
        """At one time all paths have the same timer."""
        refine = found.refine and partial(self._refined, found.refine)
        return found._replace(states=found.states[: len(self.chain.start)], refine=refine)

    def _refined(self, refine: Callable[[], StateDistribution]) -> StateDistribution:
        return self._without_timer(refine())


def listable(chain: SteppedChain, problem: Problem[Any] | None = None) -> SteppedChain | None:
    """The chain, with a timer if it needs one, or None if its states cannot be listed."""
    if chain.is_timed:
        last = chain.timed_steps
        if isinstance(problem, Evolution) and not chain.avoided.clauses:
            last = min(last, problem.times[-1])
        if last == math.inf:
            return None
        chain = chain.with_timer(int(last))
    return None if chain.why_not_listable() else chain


def too_small() -> NoReturn:
    raise TooLarge(
        "This needs a tail that is too small for the solve to tell from 0, and this model's states cannot be listed. "
        "Ask for the form without log, which is right to within error_bound."
    )
