"""The problems on a graph that do not depend on the kind of time."""

from typing import TypeVar

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.chain import Chain
from markovsir.chains.quantities import NEVER, Condition
from markovsir.numbers import extended
from markovsir.solvers.goals import Goal, check_arrives, never_settles
from markovsir.solvers.problems import Absorption, FirstPassage, LongRun, Maximum
from markovsir.solvers.protocol import Solver
from markovsir.solvers.solutions import Masses, StateDistribution
from markovsir.solvers.sparse import absorption, peaks
from markovsir.solvers.sparse.arrivals import METHOD, Arrivals
from markovsir.solvers.sparse.chances import ListedChances
from markovsir.solvers.sparse.factors import System
from markovsir.solvers.trivial import Never, unreachable

C = TypeVar("C", bound=Chain, covariant=True)


class ListedSolver(Solver[C]):
    is_general = True

    def absorption(self, problem: Absorption) -> Masses:
        system, quantity = self.system(), problem.quantity
        graph, states = system.graph, self.states(system)
        is_end = graph.is_recurrent & ~self.chain.avoided.holds(states)
        counts = np.zeros(len(graph), np.int64)
        counts[is_end] = quantity.counts(states[:, is_end])
        if graph.has_cycles and (counts != graph.over_components(np.maximum, counts))[is_end].any():
            raise never_settles(quantity)
        size = self.chain.table_size(quantity, problem.size)
        ended = extended.part(system.ended(problem.what), is_end)
        logs = extended.logs(*extended.totals(ended, counts[is_end], size))
        return self._given(logs, absorption.rounding_at_the_end(system))

    def maximum(self, problem: Maximum) -> Masses:
        system, size = self.system(), self.chain.table_size(problem.quantity, problem.size)
        # A path that meets what is avoided gets a peak above all others, which is then left out.
        is_avoided = self.chain.avoided.holds(self.states(system))
        counts = np.full(is_avoided.size, size)
        counts[~is_avoided] = problem.quantity.of(self.states(system)[:, ~is_avoided])
        logs, rounding = peaks.largest_value(system, counts, size + 1)
        return self._given(logs[:-1], rounding)

    def long_run(self, problem: LongRun) -> StateDistribution:
        system = self.system(problem.stop)
        recurrent = system.graph.is_recurrent
        logs = extended.logs(*extended.part(absorption.at_the_end(system), recurrent))
        masses = Masses.from_logs(logs, METHOD, absorption.rounding_at_the_end(system, 3))
        return StateDistribution(self.states(system)[:, recurrent], masses)

    def goal(self, problem: FirstPassage) -> Goal:
        chances = self.chances if self.chain.avoided.clauses and not problem.is_certain else None
        return Goal(problem.target, self.chain.avoided, chances, problem.clock)

    def arrivals(self, problem: FirstPassage) -> Arrivals | Never:
        system, goal = self.system(problem.target), self.goal(problem)
        states, weights = self.states(system), extended.zeros(len(system.graph))
        check_arrives(self.chain, problem, states[:, system.graph.is_recurrent])
        is_end = system.graph.is_recurrent & ~self.chain.boundary.holds(states)
        is_end |= problem.target.holds(states)
        weights[0][is_end], weights[1][is_end] = goal.weights(states[:, is_end])
        if not weights[0].any():
            return unreachable(self.chain, problem.target, self.budget)
        is_missed = np.zeros_like(is_end)
        is_missed[is_end] = goal.sorted(states[:, is_end])[1]
        return Arrivals(system, weights, is_missed, goal.chances.rounding if goal.chances else 0.0)

    @property
    def chances(self) -> ListedChances:
        return ListedChances.of(self.chain, self.budget)

    def system(self, stop: Condition = NEVER) -> System:
        return System.of(self.chain, stop | self.chain.avoided, self.budget)

    def states(self, system: System) -> Ints:
        return self.chain.states_of(system.graph)

    def _given(self, logs: Floats, rounding: float) -> Masses:
        """From the logarithms for the paths that meet nothing avoided."""
        if self.chain.avoided.clauses:
            logs, rounding = logs - extended.log(self.chances.probability), rounding + self.chances.rounding
        return Masses.from_logs(logs, METHOD, rounding)
