"""The problems of a chain without cycles, each as one sweep or a few."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np

from markovsir.chains.quantities import NEVER
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.search import cost_of
from markovsir.jobs.costs import Cost
from markovsir.numbers import extended
from markovsir.numbers.extended import ExtendedArray
from markovsir.numbers.rounding import SMALLEST, rounding_bound
from markovsir.solvers import inversion
from markovsir.solvers.goals import Chances, Goal
from markovsir.solvers.levels.chances import SweptChances
from markovsir.solvers.levels.order import order_of
from markovsir.solvers.levels.passage import LevelPassage
from markovsir.solvers.levels.peaks import Peaks
from markovsir.solvers.levels.sweep import Channels, Sweep, WeightedStates
from markovsir.solvers.levels.sweeper import Sweeper
from markovsir.solvers.omissions import with_chances
from markovsir.solvers.problems import Absorption, FirstPassage, LongRun, Maximum, Problem
from markovsir.solvers.protocol import SWEEP, UNIFORMIZATION, Solver, absorption_tol
from markovsir.solvers.solutions import Masses, Passage, StateDistribution
from markovsir.solvers.trivial import Never

#: With so many species and fewer people, nearly every row has one state, and a list of the states is faster.
_MANY_SPECIES = 10
#: Where the tails are owed but would take more than so many seconds, a first solve drops this much.
_SECONDS_FOR_TAILS, _PROVISIONAL_TOL = 0.05, 1e-25
#: What is dropped with tol=0 is this power of e, which float64 cannot hold. A first look at a tail drops the second.
_LOG_BELOW_FLOATS, _LOG_NEAR_TAILS = -750.0, -120.0

#: From the logarithm of a tolerance to the probability of each value, the logarithm of what was dropped, and rounding.
_Solve = Callable[[float], tuple[ExtendedArray, float, float]]


class LevelSolver(Solver[ReactionChain]):
    chains, is_general = ReactionChain, True
    methods: ClassVar = {
        Absorption: (SWEEP,),
        Maximum: (SWEEP,),
        FirstPassage: (inversion.METHOD, UNIFORMIZATION, SWEEP),
        LongRun: (UNIFORMIZATION, SWEEP),
    }

    def unsupported(self, problem: Problem[Any]) -> str | None:
        if reason := super().unsupported(problem):
            return reason
        chain, bounds = self.chain, self.chain.path_bounds
        if order_of(bounds) is None:
            return "the chain has cycles, or too many species"
        is_sparse = _MANY_SPECIES <= len(chain.initial) > chain.population and self.budget.method != SWEEP
        return (
            "its rows are too short"
            if is_sparse and self.budget.allows(cost_of(chain.rates, bounds.states))
            else None
        )

    def method_names(self, problem: Problem[Any]) -> tuple[str, ...]:
        return self.methods[type(problem)] if order_of(self.chain.path_bounds) else ()

    def absorption(self, problem: Absorption) -> Masses:
        sweeper = Sweeper(self.chain, NEVER, self.budget)
        return self._masses(
            partial(self._absorbed, sweeper, problem), partial(sweeper.cost, _LOG_BELOW_FLOATS)
        )

    def _absorbed(
        self, sweeper: Sweeper, problem: Absorption, log_tol: float
    ) -> tuple[ExtendedArray, float, float]:
        size, avoided = self.chain.table_size(problem.quantity, problem.size), self.chain.avoided

        def task(sweep: Sweep) -> tuple[ExtendedArray, float, float]:
            parts, counts = [], []
            for ends in sweep.forwards(sweeper.start, log_tol):
                ends = ends.part(~avoided.holds(ends.states)) if avoided.clauses else ends
                values, groups, sizes = np.unique(problem.quantity.counts(ends.states), False, True, True)
                parts.append((values, *extended.totals(ends.weights, groups, values.size)))
                counts.append(sizes.max(initial=0))
            values, *weights = map(np.concatenate, zip(*parts, strict=True))
            found = extended.totals((weights[0], weights[1]), values, size)
            return found, sweep.log_dropped, sweeper.rounding() + rounding_bound(max(counts) + len(counts))

        return sweeper.run_all(problem.what, log_tol, [Channels()], task, 64.0 * size)[0]

    def maximum(self, problem: Maximum) -> Masses:
        size = self.chain.table_size(problem.quantity, problem.size)
        peaks = Peaks(Sweeper(self.chain, NEVER, self.budget), problem.quantity, size)
        return self._masses(peaks.solve, partial(peaks.cost, _LOG_BELOW_FLOATS))

    def first_passage(self, problem: FirstPassage) -> Passage:
        if not self.chain.avoided.clauses or problem.is_certain:
            return self._passage(problem, None)
        chances = SweptChances(self.chain, self.budget, problem.target)
        return with_chances(partial(self._passage, problem), chances, self.chain, problem)

    def _passage(self, problem: FirstPassage, chances: Chances | None) -> Passage:
        chain, target = self.chain, problem.target
        sweeper = Sweeper(chain, target, self.budget, problem.clock)
        goal = Goal(
            target, chain.avoided, chances, problem.clock, problem.is_certain and not chain.avoided.clauses
        )
        passage = LevelPassage(sweeper, problem, goal, partial(self.fall_back, problem))
        if problem.is_certain:
            return passage
        comparison, most = target.threshold, math.inf
        if comparison and comparison.sign > 0:
            most = chain.limits(comparison.quantity)[1]
        if (not comparison or comparison.threshold <= most) and passage.transform.log_probability > -math.inf:
            return passage
        if not comparison or comparison.sign < 0 or not chain.is_plain:
            return Never(self.budget.arithmetic)
        quantity, _, threshold = comparison
        if sweeper.bounds.states < 1e5:
            most = chain.bounds(quantity, self.budget)[1]
        return Never.reaches(quantity, threshold, int(min(most, threshold - 1)), self.budget)

    def long_run(self, problem: LongRun) -> StateDistribution:
        tol = absorption_tol(self.budget, self.chain.path_bounds.states)
        return self._at_the_end(
            Sweeper(self.chain, problem.stop, self.budget), math.log(tol) if tol else _LOG_BELOW_FLOATS
        )

    def _at_the_end(self, sweeper: Sweeper, log_tol: float) -> StateDistribution:
        def task(sweep: Sweep) -> tuple[WeightedStates, float]:
            return WeightedStates.joined(list(sweep.forwards(sweeper.start, log_tol))), sweep.log_dropped

        ((ends, log_dropped),) = sweeper.run_all("The distribution at the end", log_tol, [Channels()], task)
        masses = _as_masses(ends.weights, log_dropped, sweeper.rounding())
        refine = None if masses.logs is not None else partial(self._at_the_end, sweeper, _finer(log_tol))
        return StateDistribution(ends.states[: len(self.chain.start)], masses, refine)

    def _masses(self, solve: _Solve, cost_of_tails: Callable[[], Cost]) -> Masses:
        if self.chain.avoided.clauses:
            solve = partial(_given, solve, SweptChances(self.chain, self.budget))
        tol = absorption_tol(self.budget, self.chain.path_bounds.states)
        # The bound on the states says little where a rate can shut a compartment, so such tails are always owed.
        are_owed = self.budget.tol is None and (not tol or not all(self.chain.rates.polynomials))
        is_provisional = are_owed and cost_of_tails().seconds > _SECONDS_FOR_TAILS
        tol = _PROVISIONAL_TOL if is_provisional else 0 if are_owed else tol
        masses = _solved(solve, math.log(tol) if tol else _LOG_BELOW_FLOATS)
        masses.is_provisional = is_provisional and masses.refine is not None
        return masses


def _given(solve: _Solve, chances: SweptChances, log_tol: float) -> tuple[ExtendedArray, float, float]:
    """From a solve that leaves out the paths that meet what the chain avoids."""
    log_chance = extended.log(chances.probability)
    weights, log_dropped, rounding = solve(log_tol + log_chance)
    return (
        extended.divided(weights, chances.probability),
        log_dropped - log_chance,
        rounding + 2 * chances.rounding,
    )


def _solved(solve: _Solve, log_tol: float) -> Masses:
    masses = _as_masses(*solve(log_tol))
    masses.refine = None if masses.logs is not None else partial(_solved, solve, _finer(log_tol))
    return masses


def _finer(log_tol: float) -> float:
    """Most tails that are asked for are not far out, and cost much less than the whole range of floats."""
    if log_tol > math.log(_PROVISIONAL_TOL):
        return _LOG_NEAR_TAILS
    return _LOG_BELOW_FLOATS if log_tol > _LOG_BELOW_FLOATS else -math.inf


def _as_masses(weights: ExtendedArray, log_dropped: float, rounding: float) -> Masses:
    lost, logs = math.exp(log_dropped) + SMALLEST * weights[0].size, None
    if log_dropped == -math.inf:
        logs = extended.logs(*weights)
    return Masses(extended.floats(weights), SWEEP, lost, rounding, logs)
