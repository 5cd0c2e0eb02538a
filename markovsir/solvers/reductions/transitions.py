"""The transitions of a conditioned chain: each is reweighted by h(target) / h(source), as in Doob's h-transform."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from markovsir.arrays import Ints, Number, Numbers
from markovsir.chains.chain import Chain, Transitions, possible
from markovsir.chains.states import State
from markovsir.jobs.budget import Budget
from markovsir.numbers import extended
from markovsir.numbers.arithmetic import FLOAT, Arithmetic
from markovsir.solvers.goals import Chances
from markovsir.solvers.reference import transforms
from markovsir.solvers.reference.base import Reference
from markovsir.solvers.reference.graph import Graph
from markovsir.solvers.sparse.chances import ListedChances


@dataclass(frozen=True)
class ConditionedTransitions:
    """Called like `Chain.transitions`. A state that the conditioned chain is never in has none."""

    chain: Chain
    budget: Budget
    #: By default they come from a list of all the states.
    chances: Chances | None = None
    _tables: dict[int, dict[State, Number]] = field(default_factory=dict)

    def __call__(self, states: Ints, arithmetic: Arithmetic) -> Transitions:
        source, target, weight = self.chain.transitions(states, arithmetic)
        if not self.chain.avoided.clauses:
            return Transitions(source, target, weight)
        if arithmetic == FLOAT:
            chances = self.chances or ListedChances.of(self.chain, self.budget)
            before = extended.part(chances.at(self.chain.in_full(states)), source)
            after = extended.only(chances.at(self.chain.in_full(target)), before[0] > 0)
            weight = weight * extended.floats(extended.quotients(after, before))
            kept = weight > 0
            return Transitions(source[kept], target[:, kept], weight[kept])
        above = self._exact(target, arithmetic)
        kept = possible(above)
        below = self._exact(states[:, source[kept]], arithmetic)
        return Transitions(source[kept], target[:, kept], weight[kept] * above[kept] / below)

    def _exact(self, states: Ints, arithmetic: Arithmetic) -> Numbers:
        import flint

        # Balls are solved again at each precision that is tried.
        if (table := self._tables.get(flint.ctx.prec)) is None:
            solver: Any = Reference(self.chain, self.budget)
            with solver.job("The probability of the condition", solver.cost(1)) as job:
                graph = Graph.explore(self.chain, arithmetic, job, self.chain.avoided, solver.size)
                values = transforms.avoiding(graph, job)
            table = self._tables[flint.ctx.prec] = dict(
                zip(map(tuple, graph.states.T.tolist()), values, strict=True)
            )
        return np.asarray(arithmetic.array(table.get(tuple(state), 0) for state in states.T.tolist()))
