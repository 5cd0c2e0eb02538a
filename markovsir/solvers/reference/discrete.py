"""The reference solver in discrete time. Times are counts of steps."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice, repeat

import numpy as np

from markovsir.arrays import Number, Numbers
from markovsir.chains.discrete_chain import DiscreteChain
from markovsir.jobs.running import Job
from markovsir.numbers.arithmetic import FLOAT, Arithmetic, is_zero
from markovsir.solvers.conditioning import open_ended
from markovsir.solvers.problems import Evolution, FirstPassage
from markovsir.solvers.protocol import DEFAULT_TOL
from markovsir.solvers.reference import recurrences
from markovsir.solvers.reference.base import Reference, ReferenceMoments
from markovsir.solvers.reference.graph import Graph
from markovsir.solvers.solutions import Masses, StateDistribution, StepPassage, single
from markovsir.solvers.trivial import never_met


class DiscreteReference(Reference[DiscreteChain]):
    chains = DiscreteChain

    def first_passage(self, problem: FirstPassage) -> StepPassage:
        return never_met(self.chain, problem.target, self.budget) or ReferenceSteps(self, problem)

    def evolution(self, problem: Evolution) -> Iterator[StateDistribution]:
        if problem.with_whole_tail and self.arithmetic == FLOAT:
            yield from self.in_balls().evolution(problem)
            return
        steps = [int(min(time, self.last_step)) for time in problem.times.tolist()]
        occupied: list[Numbers] = []

        def laws(graph: Graph, job: Job) -> list[Number]:
            occupied.clear()
            masses: list[Number] = []
            stopped: dict[int, Number] = {}
            walk, done = chain(recurrences.steps(graph, job), repeat(({}, {}))), 0
            for step in steps:
                for moving, stopping in islice(walk, step + 1 - done):
                    stopped |= {state: stopped.get(state, 0) + mass for state, mass in stopping.items()}
                    law = moving | stopped
                done = step + 1
                occupied.append(graph.states[:, list(law)])
                masses += law.values()
            return masses

        held = self.compute("The distribution at a time", laws, steps=steps[-1])
        parts = np.split(held, np.cumsum([states.shape[1] for states in occupied])[:-1])
        for step, states, part in zip(steps, occupied, parts, strict=True):
            masses = self.masses(part, self.chain.roundings_in(step))
            again = partial(self.evolution, Evolution(np.array([step]), with_whole_tail=True))
            yield StateDistribution(
                states, masses, partial(single, again) if self.arithmetic == FLOAT else None
            )

    @property
    def last_step(self) -> float:
        """The step by which every path has been absorbed, or inf if there is no such step."""
        return math.inf if self.chain.can_wait else self.chain.depth * self.longest_step

    @property
    def longest_step(self) -> int:
        return max(int(self.chain.limits(self.clock)[1]), 1) if self.clock else 1


@dataclass(frozen=True)
class ReferenceSteps(ReferenceMoments[DiscreteReference]):
    def variance(self) -> Number:
        # Ball arithmetic cannot prove that a difference is exactly 0. So a constant time is detected from the graph.
        if self._is_fixed():
            return self.solver.budget.arithmetic.held(0)
        return super().variance()

    def generating_function(self, z: Number) -> Number:
        if (
            self.solver.arithmetic.is_numeric
            and 1 < abs(z) != z
            and self.generating_function(abs(z)) == math.inf
        ):
            return math.inf
        return self._at(lambda arithmetic: arithmetic.argument(z))

    def laplace(self, s: Number) -> Number:
        if isinstance(s, complex) and s.real < 0 and self.laplace(s.real) == math.inf:
            return math.inf
        return self._at(lambda arithmetic: arithmetic.exp(-s))

    def _at(self, z: Callable[[Arithmetic], Number]) -> Number:
        return self.transform(
            lambda graph, job: recurrences.generating_functions(graph, z(graph.arithmetic), job)
        )

    def masses(self, horizon: int | None) -> Masses:
        solver = self._safe_solver
        if horizon is None and solver.last_step == math.inf:
            solver.arithmetic.check_numeric("A table of a time that has no largest value")
            return open_ended(
                self.masses,
                round(30 * solver.chain.longest_wait * solver.longest_step),
                solver.budget.tol or DEFAULT_TOL,
            )
        last = min(math.inf if horizon is None else horizon, solver.last_step)

        def table(graph: Graph, job: Job) -> list[Number]:
            hitting, zero = self.hitting_probabilities(graph, job), graph.arithmetic.number(0)
            pmf = []
            for moving, stopping in recurrences.steps(graph, job):
                pmf.append(sum((mass for state, mass in stopping.items() if graph.reached[state]), zero))
                if len(pmf) > last or not moving:
                    break
            pmf.append(sum((mass * hitting[state] for state, mass in moving.items()), zero))
            total = graph.from_start(hitting)
            return [mass / total for mass in pmf]

        held = solver.compute("The distribution of the time", table, self.problem.target, steps=last + 1)
        return solver.masses(
            held, solver.chain.roundings_in(held.size), partial(self._masses_by, horizon=horizon)
        )

    def _masses_by(self, solver: DiscreteReference, horizon: int | None) -> Masses:
        return ReferenceSteps(solver, self.problem).masses(horizon)

    def _is_fixed(self) -> bool:
        """Whether every path that reaches the target takes the same number of steps."""
        with self.solver.job("The variance", self.solver.cost(0)) as job:
            graph = self.solver.graph(self.solver.in_balls().arithmetic, job, self.problem.target)
        # For each state, the possible numbers of steps to the target. Two of them are enough to tell.
        possible: list[set[int]] = [set() for _ in graph.transitions]
        on_cycles = {state for each in graph.components if len(each) > 1 for state in each}
        for state in reversed(range(len(graph))):
            step = graph.lengths[state] if graph.lengths else 1
            onward = {length + step for target, _ in graph.transitions[state] for length in possible[target]}
            if graph.stay and not is_zero(graph.stay[state]):
                onward |= {length + step for length in onward}
            possible[state] = {0} if graph.reached[state] else set(islice(onward, 2))
            if onward and state in on_cycles:  # A path may go round any number of times.
                return False
        return len({length for state, _ in graph.starts for length in possible[state]}) == 1
