"""The reference solver in continuous time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from markovsir.arithmetic import FLOAT, RATIONAL, WIDE, as_typed, no_fraction
from markovsir.arrays import Floats, Ints, Number
from markovsir.chain import NO_GOAL, ContinuousChain, Goal
from markovsir.jobs import Job
from markovsir.rounding import SMALLEST, rounding_bound
from markovsir.solvers import perron, recurrences, taylor, timed, wide
from markovsir.solvers.answers import Accuracy, Curve, Demand, LogValues, Masses, QuasiStationary, Snapshot
from markovsir.solvers.graph import Graph
from markovsir.solvers.reference import METHOD, Reference, ReferenceMoments


@dataclass(frozen=True)
class ContinuousReference(Reference[ContinuousChain]):
    def passage(self, goal: Goal | None) -> "ReferencePassage":
        return ReferencePassage(self, goal)

    def transient(self, times: Floats) -> Iterator[Snapshot]:
        if self.budget.arithmetic != FLOAT:
            yield from map(self._snapshot_at, times)
            return
        if (finite := times[np.isfinite(times)]).size:
            with self.series_job("The law at a time", finite) as job:
                graph = Graph.explore(self.chain, FLOAT, job)
                for logs, rounding in _log_laws(graph, finite, self.chain, job):
                    yield Snapshot(graph.states, Masses.from_logs(logs, METHOD, rounding))
        if times[-1] == math.inf:
            yield self.widened().at_the_end()

    def _snapshot_at(self, time: Number) -> Snapshot:
        if time == math.inf:
            return self.at_the_end()
        states: list[Ints] = []
        held = timed.expectations(self, "The law at a time", time, NO_GOAL, None, states.append)
        return Snapshot(states[-1], self.masses(held, 0))

    def quasi_stationary(self, compartment: str) -> QuasiStationary:
        what, solver = "The quasi-stationary law", self.widened()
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

    def series_job(self, what: str, times: Floats, *, explores: bool = True) -> Job:
        sweep = self.widened().cost(1, eliminates=False)
        sweep = sweep if explores else sweep._replace(seconds=0, memory=sweep.memory / 10)
        steps = np.diff(times, prepend=0).tolist()
        terms = sum(
            taylor.terms_needed(min(self.chain.fastest_rate * step, 1e200), self.chain.depth)
            for step in steps
        )
        work = terms * self.moves
        solver = self if self.budget.method == METHOD else self.widened()
        return solver.job(
            what, sweep._replace(work=work, seconds=sweep.seconds + work * taylor.SECONDS_PER_MOVE)
        )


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
        return timed.expectations(self.solver, f"The {curve}", time, self.goal, partial(self.weights, curve))[
            0
        ]

    def log_curve(self, curve: Curve, times: Floats, demand: Demand) -> LogValues:
        with self.solver.series_job(f"The {curve}", times) as job:
            weights = self.solver.widened().solve(f"The {curve}", partial(self.weights, curve), self.goal)
            log_weights = np.array([float(WIDE.log(weight)) for weight in weights])
            graph = Graph.explore(self.solver.chain, FLOAT, job, self.goal)
            solved = [
                (wide.log_sum(logs + log_weights), rounding)
                for logs, rounding in _log_laws(graph, times, self.solver.chain, job)
            ]
        logs, rounding = np.array(solved).T
        error = float(np.max(2 * (rounding + rounding_bound(32)) * np.exp(logs))) + SMALLEST
        return LogValues(logs, Accuracy(METHOD, error, True))


def _log_laws(
    graph: Graph, times: Floats, chain: ContinuousChain, job: Job
) -> Iterator[tuple[Floats, float]]:
    return taylor.log_laws(graph.edges(), len(graph), graph.starts[0][0], times, job, chain.rate_roundings)
