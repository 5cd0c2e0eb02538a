"""The reference solver in continuous time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from markovsir.arrays import Floats, Ints, Number
from markovsir.chains.quantities import NEVER
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import extended
from markovsir.numbers.arithmetic import FLOAT, RATIONAL, as_typed, float_logs, is_zero, no_fraction
from markovsir.numbers.rounding import SMALLEST, rounding_bound
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.problems import Evolution, FirstPassage, QuasiStationary
from markovsir.solvers.protocol import REFERENCE
from markovsir.solvers.reference import exact_evolution, quasi_stationary, recurrences, taylor
from markovsir.solvers.reference.base import Reference, ReferenceMoments
from markovsir.solvers.reference.graph import Graph
from markovsir.solvers.solutions import (
    Accuracy,
    Curve,
    LogValues,
    Masses,
    Passage,
    QuasiStationarySolution,
    StateDistribution,
    Tolerance,
)
from markovsir.solvers.trivial import AtOnce, never_met


class ContinuousReference(Reference[ReactionChain]):
    chains = ReactionChain
    methods: ClassVar = {**Reference.methods, QuasiStationary: (REFERENCE,)}

    def first_passage(self, problem: FirstPassage) -> Passage:
        return never_met(self.chain, problem.target, self.budget) or ReferencePassage(self, problem)

    def evolution(self, problem: Evolution) -> Iterator[StateDistribution]:
        if self.budget.arithmetic != FLOAT:
            yield from map(self._distribution_at, problem.times)
            return
        with self.job("The distribution at a time", self.series_cost(problem.times)) as job:
            graph = self.graph(FLOAT, job)
            for logs, rounding in self.log_laws(graph, problem.times, job):
                yield StateDistribution(graph.states, Masses.from_logs(logs, REFERENCE, rounding))

    def quasi_stationary(self, problem: QuasiStationary) -> QuasiStationarySolution:
        what, solver = "The quasi-stationary distribution", self.in_balls()
        self.arithmetic.check_numeric(what)
        if self.arithmetic == RATIONAL:
            raise no_fraction(f"{what}, an eigenvector,")

        def law_and_rate(graph: Graph, job: Job) -> list[Number]:
            if (found := quasi_stationary.solve(graph, job)) is None:
                # A NaN is never accepted as proven, so the solve is repeated with more precision.
                return [graph.arithmetic.number(1) / 0]
            (by_state, rate), counts = found, problem.quantity.of(graph.states)
            problem.quantity.counts(graph.states[:, list(by_state)])
            law, total = [0] * self.chain.table_size(problem.quantity, problem.size), sum(by_state.values())
            for state, mass in by_state.items():
                law[counts[state]] += mass / total
            return [*law, rate]

        *law, rate = solver.compute(what, law_and_rate, problem.until, sweeps=quasi_stationary.ITERATIONS)
        shown = float if solver.is_in_balls else solver.arithmetic.shown
        masses = solver.masses(solver.arithmetic.array(law), 0)
        return QuasiStationarySolution(masses, shown(rate), shown(solver.arithmetic.log(rate)))

    def series_cost(self, times: Floats) -> Cost:
        """The cost of building the graph and of summing the series up to these times."""
        graph = self.in_balls().cost(1, eliminates=False)
        series = taylor.cost(self.transition_count, self.size.fastest_rate, self.size.depth, times)
        return Cost(series.work, graph.seconds + series.seconds, graph.memory)

    def log_laws(self, graph: Graph, times: Floats, job: Job) -> Iterator[tuple[Floats, float]]:
        states, probabilities = zip(*graph.starts, strict=True)
        start = np.bincount(states, probabilities, len(graph))
        return taylor.log_laws(
            graph.edges(), extended.from_floats(start), times, job, self.chain.rates.roundings + 1
        )

    def _distribution_at(self, time: Number) -> StateDistribution:
        states: list[Ints] = []
        held = exact_evolution.expectations(
            self, "The distribution at a time", time, NEVER, None, states.append
        )
        return StateDistribution(states[-1], self.masses(held, 0))


@dataclass(frozen=True)
class ReferencePassage(ReferenceMoments[ContinuousReference]):
    def laplace(self, s: Number) -> Number:
        if isinstance(s, complex) and s.real < 0 and self.laplace(as_typed(s.real)) == math.inf:
            return math.inf
        return self.transform(
            lambda graph, job: recurrences.laplace_transforms(graph, graph.arithmetic.argument(s), job)
        )

    def weights(self, curve: Curve, graph: Graph, job: Job) -> Sequence[Number]:
        """The function of the state whose expectation at a time is the curve."""
        hitting = self.hitting_probabilities(graph, job)
        if curve == "pdf":
            weights = [
                sum(rate for target, rate in transitions if graph.reached[target])
                for transitions in graph.transitions
            ]
        elif curve == "cdf":
            weights = [int(reached) for reached in graph.reached]
        else:
            weights = [
                0 if reached else probability
                for reached, probability in zip(graph.reached, hitting, strict=True)
            ]
        total = graph.from_start(hitting)
        return [weight / total for weight in weights]

    def value_at(self, curve: Curve, time: Number) -> Number:
        if curve == "pdf" and time == 0 and self._is_always_zero:
            return math.inf
        return exact_evolution.expectations(
            self.solver, f"The {curve}", time, self.problem.target, partial(self.weights, curve)
        )[0]

    def log_curve(self, curve: Curve, times: Floats, tolerance: Tolerance) -> LogValues:
        if self._is_always_zero:
            return AtOnce(FLOAT).log_curve(curve, times, tolerance)
        solver, what, target = self.solver, f"The {curve}", self.problem.target
        with solver.job(what, solver.series_cost(times)) as job:
            weights = solver.in_balls().compute(what, partial(self.weights, curve), target)
            log_weights = float_logs(weights)
            solved = [
                (extended.log_sum(logs + log_weights), rounding)
                for logs, rounding in solver.log_laws(solver.graph(FLOAT, job, target), times, job)
            ]
        logs, rounding = np.array(solved).T
        error = float(np.max(2 * (rounding + rounding_bound(32)) * np.exp(logs))) + SMALLEST
        return LogValues(logs, Accuracy(REFERENCE, error, True))

    @cached_property
    def _is_always_zero(self) -> bool:
        """All the probability is then in an atom, where the density is infinite."""

        def later(graph: Graph, job: Job) -> list[Number]:
            hitting = self.hitting_probabilities(graph, job)
            is_later = any(not (graph.reached[k] or is_zero(hitting[k])) for k, _ in graph.starts)
            return [graph.arithmetic.number(int(is_later))]

        if not (self.problem.clock or self.solver.chain.starts_at_random):
            return False
        return is_zero(self._safe_solver.compute("The atom at 0", later, self.problem.target)[0])
