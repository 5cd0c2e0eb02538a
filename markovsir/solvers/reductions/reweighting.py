"""The state of a conditioned chain: p(x) h(x) / h(start), where p is that of the unconditioned chain.

What the chain avoids must be closed: once it is met, it holds for ever. So h is 0 on every path that has met it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from markovsir.chains.chain import Chain
from markovsir.chains.quantities import NEVER
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.jobs.budget import Budget
from markovsir.numbers import extended
from markovsir.numbers.rounding import SMALLEST
from markovsir.solvers.goals import Chances
from markovsir.solvers.levels.chances import SweptChances
from markovsir.solvers.levels.order import order_of
from markovsir.solvers.problems import Evolution, LongRun, Problem
from markovsir.solvers.protocol import DEFAULT_TOL, REFERENCE, Solver, tol_of
from markovsir.solvers.reductions.truncated_chances import TruncatedChances
from markovsir.solvers.solutions import Masses, StateDistribution, merged, single
from markovsir.solvers.sparse.chances import ListedChances


def chances_of(chain: Chain, budget: Budget) -> Chances:
    """Those of a conditioned chain, in floats. The chain keeps them for later questions."""
    if (found := chain.kept.get(chances_of)) is None:
        if isinstance(chain, ReactionChain) and order_of(chain.path_bounds):
            distinct = chain.started_from(merged(chain.random_start)) if chain.random_start else chain
            found = SweptChances(distinct, replace(budget, tol=None))
        elif isinstance(chain, ReactionChain) and chain.is_open and not chain.is_finite:
            found = TruncatedChances(chain, budget)
        else:
            found = ListedChances.of(chain, budget)
        # The limits that were in force are kept with them, so they are kept only once they are solved.
        found.at(chain.start_distribution.states)
        chain.kept[chances_of] = found
    return found


class ReweightingSolver(Solver[Chain]):
    methods: ClassVar = {Evolution: (), LongRun: ()}
    ignores_method = is_general = True
    takes_plain = False

    def unsupported(self, problem: Problem[Any]) -> str | None:
        if not self.chain.avoided.clauses or self.budget.method == REFERENCE:
            return "the chain is not conditioned"
        return super().unsupported(problem)

    def evolution(self, problem: Evolution) -> Iterator[StateDistribution]:
        chances = chances_of(self.chain, self.budget)
        for k, found in enumerate(self._unconditioned(replace(problem, needs_states=True), chances)):
            at_that_time = replace(problem, times=problem.times[k : k + 1])
            yield self._reweighted(found, chances, partial(single, partial(self._by_reference, at_that_time)))

    def long_run(self, problem: LongRun) -> StateDistribution:
        chances = chances_of(self.chain, self.budget)
        found = self._unconditioned(replace(problem, needs_states=True), chances)
        return self._reweighted(found, chances, partial(self._by_reference, problem))

    def _by_reference(self, problem: Problem[Any]) -> Any:
        return self.solve_other(self.chain, problem, replace(self.budget, method=REFERENCE))

    def _unconditioned(self, problem: Problem[Any], chances: Chances) -> Any:
        """A solver that is told no tol may drop nothing, so it is told one only if the usual one is too large."""
        tol, chance = self.budget.tol, math.exp(extended.log(chances.probability))
        if tol is not None or chance < 0.01:
            tol = chance * tol_of(self.budget)
        return self.solve_other(self.chain.avoiding(NEVER), problem, replace(self.budget, tol=tol))

    def _reweighted(
        self, found: StateDistribution, chances: Chances, last_resort: Callable[[], StateDistribution]
    ) -> StateDistribution:
        """`last_resort` solves in numbers that cannot underflow."""
        log_chance, masses = extended.log(chances.probability), found.masses
        log_dropped = (
            -math.inf if masses.logs is not None else math.log(masses.dropped + SMALLEST) - log_chance
        )
        if log_dropped > math.log(max(self.budget.tol or 0, 100 * DEFAULT_TOL)):
            return self._reweighted(found.refine(), chances, last_resort) if found.refine else last_resort()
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
        refine = (
            None
            if given.logs is not None
            else partial(self._refined, found, chances, log_dropped, last_resort)
        )
        return StateDistribution(found.states[:, is_kept], given, refine)

    def _refined(
        self,
        found: StateDistribution,
        chances: Chances,
        log_dropped: float,
        last_resort: Callable[[], StateDistribution],
    ) -> StateDistribution:
        if found.refine and (not chances.dropped or math.log(chances.dropped) < log_dropped):
            return self._reweighted(found.refine(), chances, last_resort)
        finer = chances.finer()
        return self._reweighted(found, finer, last_resort) if finer else last_resort()
