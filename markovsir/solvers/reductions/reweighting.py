"""The state of a conditioned chain: p(x) h(x) / h(start), where p is that of the unconditioned chain.

What the chain avoids must be closed: once it is met, it holds for ever. So h is 0 on every path that has met it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from markovsir.chains.chain import Chain
from markovsir.chains.quantities import NEVER
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.errors import TooLarge
from markovsir.jobs.budget import Budget
from markovsir.numbers import extended
from markovsir.numbers.rounding import SMALLEST
from markovsir.solvers.goals import Chances
from markovsir.solvers.levels.chances import SweptChances
from markovsir.solvers.levels.order import order_of
from markovsir.solvers.problems import Evolution, LongRun, Problem
from markovsir.solvers.protocol import DEFAULT_TOL, REFERENCE, Solver
from markovsir.solvers.solutions import Masses, StateDistribution
from markovsir.solvers.sparse.chances import ListedChances


def chances_of(chain: Chain, budget: Budget) -> Chances:
    """Those of a conditioned chain, in floats. The chain keeps them for later questions."""
    if (found := chain.kept.get(chances_of)) is None:
        if isinstance(chain, ReactionChain) and order_of(chain.path_bounds):
            found = SweptChances(chain, replace(budget, tol=None))
        else:
            found = ListedChances.of(chain, budget)
        # The limits that were in force are kept with them, so they are kept only once they are solved.
        found.at(chain.start_distribution.states)
        chain.kept[chances_of] = found
    return found


class ReweightingSolver(Solver[Chain]):
    methods: ClassVar = {Evolution: (), LongRun: ()}
    ignores_method = is_general = True

    def unsupported(self, problem: Problem[Any]) -> str | None:
        if not self.chain.avoided.clauses or self.budget.method == REFERENCE:
            return "the chain is not conditioned"
        return super().unsupported(problem)

    def evolution(self, problem: Evolution) -> Iterator[StateDistribution]:
        chances = chances_of(self.chain, self.budget)
        for found in self._unconditioned(replace(problem, needs_states=True), chances):
            yield self._reweighted(found, chances)

    def long_run(self, problem: LongRun) -> StateDistribution:
        chances = chances_of(self.chain, self.budget)
        return self._reweighted(self._unconditioned(replace(problem, needs_states=True), chances), chances)

    def _unconditioned(self, problem: Problem[Any], chances: Chances) -> Any:
        """A solver that is told no tol may drop nothing, so it is told one only if the usual one is too large."""
        tol, chance = self.budget.tol, math.exp(extended.log(chances.probability))
        if tol is not None or chance < 0.01:
            tol = chance * (DEFAULT_TOL if tol is None else tol)
        return self.solve_other(self.chain.avoiding(NEVER), problem, replace(self.budget, tol=tol))

    def _reweighted(self, found: StateDistribution, chances: Chances) -> StateDistribution:
        log_chance, masses = extended.log(chances.probability), found.masses
        log_dropped = (
            -math.inf if masses.logs is not None else math.log(masses.dropped + SMALLEST) - log_chance
        )
        if log_dropped > math.log(max(self.budget.tol or 0, 100 * DEFAULT_TOL)):
            if found.refine is None:
                raise TooLarge(
                    "The condition is too unlikely for the state to be solved in floats. Try digits=20."
                )
            return self._reweighted(found.refine(), chances)
        factors = extended.divided(chances.at(self.chain.in_full(found.states)), chances.probability)
        is_kept, rounding = factors[0] > 0, masses.rounding + 2 * chances.rounding
        factors = extended.part(factors, is_kept)
        if masses.logs is not None:
            given = Masses.from_logs(masses.logs[is_kept] + extended.logs(*factors), masses.method, rounding)
        else:
            probabilities = extended.products(extended.from_floats(masses.probabilities[is_kept]), factors)
            given = Masses(extended.floats(probabilities), masses.method, math.exp(log_dropped), rounding)
        given.certified = masses.certified
        if chances.dropped:
            given.dropped, given.logs = given.dropped + chances.dropped, None
        refine = None if given.logs is not None else partial(self._refined, found, chances, log_dropped)
        return StateDistribution(found.states[:, is_kept], given, refine)

    def _refined(self, found: StateDistribution, chances: Chances, log_dropped: float) -> StateDistribution:
        if found.refine and (not chances.dropped or math.log(chances.dropped) < log_dropped):
            return self._reweighted(found.refine(), chances)
        return self._reweighted(found, chances.finer())
