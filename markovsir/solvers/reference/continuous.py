"""The reference solver in continuous time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints, Number
from markovsir.chains.chain import NO_GOAL, ContinuousChain, Goal
from markovsir.jobs.budget import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import extended
from markovsir.numbers.arithmetic import BALLS, FLOAT, RATIONAL, as_typed, no_fraction
from markovsir.numbers.rounding import SMALLEST, rounding_bound
from markovsir.solvers.reference import formulas_in_time, perron, recurrences, taylor
from markovsir.solvers.reference.base import METHOD, Reference, ReferenceMoments
from markovsir.solvers.reference.graph import Graph
from markovsir.solvers.solutions import (
    Accuracy,
    Curve,
    LogValues,
    Masses,
    QuasiStationary,
    StateDistribution,
    Tolerance,
)
from markovsir.solvers.transition_probability import squaring

#: The series has a proven bound, so it is kept unless it is this much slower.
_PREFER_SERIES = 10


@dataclass(frozen=True)
class ContinuousReference(Reference[ContinuousChain]):
    def passage(self, goal: Goal | None) -> "ReferencePassage":
        return ReferencePassage(self, goal)

    def transient(self, times: Floats) -> Iterator[StateDistribution]:
        if self.budget.arithmetic != FLOAT:
            yield from map(self._snapshot_at, times)
            return
        if (finite := times[np.isfinite(times)]).size:
            whole = self.whole_tails(finite)
            with whole.job("The law at a time") as job:
                graph = Graph.explore(self.chain, FLOAT, job)
                for logs, rounding in whole.log_laws(graph.edges(), len(graph), graph.starts[0][0], job):
                    yield StateDistribution(graph.states, whole.masses(logs, rounding))
        if times[-1] == math.inf:
            yield self.in_balls().at_the_end()

    def _snapshot_at(self, time: Number) -> StateDistribution:
        if time == math.inf:
            return self.at_the_end()
        states: list[Ints] = []
        held = formulas_in_time.expectations(self, "The law at a time", time, NO_GOAL, None, states.append)
        return StateDistribution(states[-1], self.masses(held, 0))

    def quasi_stationary(self, compartment: str) -> QuasiStationary:
        what, solver = "The quasi-stationary law", self.in_balls()
        self.arithmetic.check_numeric(what)
        if self.arithmetic == RATIONAL:
            raise no_fraction(f"{what}, an eigenvector,")

        def law_and_rate(graph: Graph, job: Job) -> list[Number]:
            if (found := perron.quasi_stationary(graph, job)) is None:
                return [graph.arithmetic.number(1) / 0]  # Not a number, which asks for more precision.
            (by_state, rate), counts = found, self.chain.count(compartment, graph.states)
            law, total = [0] * (self.chain.states.population + 1), sum(by_state.values())
            for state, mass in by_state.items():
                law[counts[state]] += mass / total
            return [*law, rate]

        *law, rate = solver.solve(what, law_and_rate, None, sweeps=perron.ITERATIONS)
        shown = float if solver.is_wide else solver.arithmetic.shown
        masses = solver.masses(solver.arithmetic.array(law), 0)
        return QuasiStationary(masses, shown(rate), shown(solver.arithmetic.log(rate)))

    def whole_tails(self, times: Floats, found: int | None = None) -> "WholeTails":
        """For these finite times. `found` is the number of states, if they have been found already."""
        sweep = self.in_balls().cost(1, eliminates=False)
        sweep = sweep._replace(seconds=0, memory=sweep.memory / 10) if found else sweep
        means = [min(self.chain.fastest_rate * step, 1e200) for step in np.diff(times, prepend=0).tolist()]
        work = self.moves * sum(taylor.terms_needed(mean, self.chain.depth) for mean in means)
        series = Cost(work, sweep.seconds + work * taylor.SECONDS_PER_MOVE, sweep.memory)
        if self.budget.method == METHOD:
            return WholeTails(self, times, series, by_squaring=False)
        dense = squaring.cost(found or self.chain.states.size, self.chain.fastest_rate, times)
        by_squaring = _PREFER_SERIES * dense.seconds + 0.1 < series.seconds and self.budget.allows(dense)
        return WholeTails(self.in_balls(), times, dense if by_squaring else series, by_squaring)


class WholeTails(NamedTuple):
    """Laws at some times in which every entry is right relative to itself.

    The series takes a time in proportion to t. Where it only stands in for another solver, a small chain takes
    long times by squaring instead.
    """

    solver: ContinuousReference
    times: Floats
    cost: Cost
    by_squaring: bool

    def job(self, what: str) -> Job:
        return self.solver.job(what, self.cost)

    def log_laws(
        self, edges: tuple[Ints, Ints, Floats], size: int, start: int, job: Job
    ) -> Iterator[tuple[Floats, float]]:
        if self.by_squaring:
            return (squaring.log_law(edges, size, start, time, job) for time in self.times.tolist())
        return taylor.log_laws(edges, size, start, self.times, job, self.solver.chain.rate_roundings)

    def masses(self, logs: Floats, rounding: float) -> Masses:
        return replace(Masses.from_logs(logs, self.method, rounding), certified=not self.by_squaring)

    @property
    def method(self) -> str:
        return squaring.METHOD if self.by_squaring else METHOD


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
        chances = self.chances(graph, job)
        if curve == "pdf":
            weights = [sum(rate for target, rate in moves if graph.reached[target]) for moves in graph.moves]
        elif curve == "cdf":
            weights = [int(reached) for reached in graph.reached]
        else:
            weights = [
                0 if reached else chance for reached, chance in zip(graph.reached, chances, strict=True)
            ]
        total = graph.from_start(chances)
        return [weight / total for weight in weights]

    def value_at(self, curve: Curve, time: Number) -> Number:
        return formulas_in_time.expectations(
            self.solver, f"The {curve}", time, self.goal, partial(self.weights, curve)
        )[0]

    def log_curve(self, curve: Curve, times: Floats, tolerance: Tolerance) -> LogValues:
        whole = self.solver.whole_tails(times)
        with whole.job(f"The {curve}") as job:
            weights = self.solver.in_balls().solve(f"The {curve}", partial(self.weights, curve), self.goal)
            log_weights = np.array([float(BALLS.log(weight)) for weight in weights])
            graph = Graph.explore(self.solver.chain, FLOAT, job, self.goal)
            solved = [
                (extended.log_sum(logs + log_weights), rounding)
                for logs, rounding in whole.log_laws(graph.edges(), len(graph), graph.starts[0][0], job)
            ]
        logs, rounding = np.array(solved).T
        error = float(np.max(2 * (rounding + rounding_bound(32)) * np.exp(logs))) + SMALLEST
        return LogValues(logs, Accuracy(whole.method, error, not whole.by_squaring))
