"""The reference solver: every question on any acyclic chain, plainly and slowly."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property, partial

import numpy as np

from markovsir import checks
from markovsir.arithmetic import (
    FLOAT,
    RATIONAL,
    SMALLEST,
    WIDE,
    Arithmetic,
    as_typed,
    log_of,
    log_of_wide,
    rounding_bound,
)
from markovsir.arrays import Floats, Number, Numbers
from markovsir.budget import Budget, Cost
from markovsir.chain import Chain, Goal
from markovsir.errors import InvalidModel
from markovsir.jobs import Job
from markovsir.solvers import acyclic, taylor, wide
from markovsir.solvers.answers import Accuracy, Curve, Demand, Estimate, LogValues, Masses, Snapshot
from markovsir.solvers.graph import Graph

METHOD = "reference"


@dataclass(frozen=True)
class Reference:
    chain: Chain
    budget: Budget

    def final_size(self) -> Masses:
        return self._largest("The final size", None, self.budget.arithmetic)

    def peak(self, compartment: str) -> Masses:
        return self._largest("The peak", compartment, self.budget.arithmetic)

    def passage(self, goal: Goal | None) -> "ReferencePassage":
        return ReferencePassage(self, goal)

    def expected_durations(self) -> Numbers:
        arithmetic, states = self.budget.arithmetic, self.chain.states
        with self.job("The expected durations", arithmetic) as job:
            graph = Graph.explore(self.chain, arithmetic, job, roots=list(states))
            means = acyclic.next_moments(graph, [[1] * len(graph)], job)
        in_order = np.argsort(states._indices_of(graph.states))
        return arithmetic.array(arithmetic.result(means[k]) for k in in_order)

    def transient(self, times: Floats) -> Iterator[Snapshot]:
        finite = times[np.isfinite(times)]
        with self.series_job("The law at a time", finite) as job:
            graph = Graph.explore(self.chain, WIDE if times[-1] == math.inf else FLOAT, job)
            for logs, rounding in taylor.log_laws(graph, finite, job):
                yield Snapshot(graph.states, Masses.from_logs(logs, METHOD, rounding))
            if times[-1] == math.inf:
                ends = acyclic.largest_values(graph, range(len(graph)), job)
                logs = np.array([log_of_wide(mass) for mass in ends.values()])
                yield Snapshot(graph.states[:, list(ends)], Masses.from_logs(logs, METHOD))

    def _largest(self, what: str, compartment: str | None, arithmetic: Arithmetic) -> Masses:
        """The law of the peak of a compartment, or with None of the number of cases."""
        chain, population = self.chain, self.chain.states.population
        with self.job(what, arithmetic, sweeps=1 if compartment != "I" else 1 + population / 3) as job:
            graph = Graph.explore(chain, arithmetic, job)
            counts = chain.count(compartment, graph.states) if compartment else chain.cases(graph.states)
            law = acyclic.largest_values(graph, counts.tolist(), job)
        masses = [law.get(value, arithmetic.number(0)) for value in range(population + 1)]
        if arithmetic is WIDE:
            return Masses.from_logs(np.array([log_of_wide(mass) for mass in masses]), METHOD)
        probabilities = arithmetic.array(map(arithmetic.result, masses))
        if arithmetic is RATIONAL:
            return Masses(probabilities, METHOD)
        underflow = SMALLEST * chain.move_count * population
        # Sums gather one term for each earlier peak, and the last sum one for each final state.
        rounding = rounding_bound(
            chain.roundings + 3 * population * chain.depth * (compartment == "I") + population
        )
        return Masses(
            probabilities, METHOD, underflow, rounding, refine=partial(self._largest, what, compartment, WIDE)
        )

    def job(self, what: str, arithmetic: Arithmetic, sweeps: float = 1) -> Job:
        cost = self._sweep_cost(arithmetic, sweeps)
        if arithmetic is RATIONAL:
            return Job(self.budget, f"{what} in fractions", cost, "floats instead of fractions")
        return Job(self.budget, f"{what}, by the reference solver,", cost, self._remedy)

    def series_job(self, what: str, times: Floats) -> Job:
        if self.budget.exact:
            raise InvalidModel(
                f"{what} is a sum of exponentials, which no fraction can hold. Ask without exact=True."
            )
        sweep = self._sweep_cost(WIDE, 1)
        steps = np.diff(times, prepend=0).tolist()
        terms = sum(taylor.terms_needed(self.chain.fastest_rate * step, self.chain.depth) for step in steps)
        work = terms * self._moves
        cost = sweep._replace(work=work, seconds=sweep.seconds + work * taylor.SECONDS_PER_MOVE)
        remedy = self._remedy or "the form without log, or an earlier time"
        return Job(self.budget, f"{what}, with its whole tail,", cost, remedy)

    @property
    def _remedy(self) -> str:
        return "the default method" if self.budget.method == METHOD else ""

    @property
    def _moves(self) -> float:
        return float(min(self.chain.move_count, 10**100))

    def _sweep_cost(self, arithmetic: Arithmetic, sweeps: float) -> Cost:
        """Seconds and bytes per move were measured. Fractions pay for a gcd at every step."""
        seconds, memory = {FLOAT: (3e-7, 0.0), WIDE: (8e-6, 250.0), RATIONAL: (2e-6, 100.0)}[arithmetic]
        if arithmetic is RATIONAL:
            seconds += 6e-12 * self.chain.fraction_bits**1.5
            memory += self.chain.fraction_bits / 50
        dimension = len(self.chain.states.names)
        moves = self._moves
        power = dimension + 2 * (arithmetic is RATIONAL)
        return Cost(
            moves * (1 + sweeps),
            moves * (6e-6 + sweeps * seconds),
            moves * (450 + memory),
            (power, dimension),
        )


@dataclass(frozen=True)
class ReferencePassage:
    """Moments and transforms from backward sweeps, and curves from the Taylor series."""

    solver: Reference
    goal: Goal | None
    _moments: dict[int, Estimate] = field(default_factory=dict)

    @property
    def _arithmetic(self) -> Arithmetic:
        # The goal's own chance may lie below what float64 holds.
        return RATIONAL if self.solver.budget.exact else FLOAT if self.goal is None else WIDE

    def probability(self) -> Estimate:
        return self._chance[0]

    def log_probability(self) -> float:
        return self._chance[1]

    @cached_property
    def _chance(self) -> tuple[Estimate, float]:
        (chance,) = self._partial_moments(0)
        estimate = self._estimate(chance, 0)
        return estimate, log_of(estimate.value) if self.solver.budget.exact else log_of_wide(chance)

    def moment(self, order: int) -> Estimate:
        if order not in self._moments:
            moments = self._partial_moments(order)
            self._moments.update({k: self._estimate(each / moments[0], k) for k, each in enumerate(moments)})
        return self._moments[order]

    def laplace(self, s: Number) -> Number:
        arithmetic = self._arithmetic
        if arithmetic is RATIONAL:
            s = checks.real("s", s)
        if not isinstance(s, complex):
            s = arithmetic.number(as_typed(s))
        with self.solver.job("The Laplace transform", arithmetic) as job:
            graph = self._graph(arithmetic, job)
            try:
                value = acyclic.transforms(graph, s, job)[0] / self._chances(graph, job)[0]
            except OverflowError:
                return math.inf
        return complex(value) if isinstance(s, complex) else arithmetic.result(value)

    def log_curve(self, curve: Curve, times: Floats, demand: Demand) -> LogValues:
        with self.solver.series_job(f"The {curve}", times) as job:
            graph = self._graph(WIDE, job)
            chances = self._chances(graph, job)
            # Each curve is the expectation of a function of the state at the time.
            if curve == "pdf":
                weights = [
                    sum(rate for target, rate in moves if graph.reached[target]) for moves in graph.moves
                ]
            elif curve == "cdf":
                weights = [int(reached) for reached in graph.reached]
            else:
                weights = [0 if reached else h for reached, h in zip(graph.reached, chances, strict=True)]
            log_weights = np.array([log_of_wide(weight / chances[0]) for weight in weights])
            solved = [
                (wide.log_sum(logs + log_weights), rounding)
                for logs, rounding in taylor.log_laws(graph, times, job)
            ]
        logs, rounding = np.array(solved).T
        error = float(np.max(2 * (rounding + rounding_bound(32)) * np.exp(logs))) + SMALLEST
        return LogValues(logs, Accuracy(METHOD, error, True))

    def _graph(self, arithmetic: Arithmetic, job: Job) -> Graph:
        return Graph.explore(self.solver.chain, arithmetic, job, self.goal)

    def _chances(self, graph: Graph, job: Job) -> list[Number]:
        """Of reaching the goal, from each state."""
        return acyclic.transforms(graph, 0, job) if self.goal else [graph.arithmetic.number(1)] * len(graph)

    def _partial_moments(self, order: int) -> list[Number]:
        """E[T^k; the goal is reached] from the start, for k = 0 to the order."""
        with self.solver.job(f"Moment {order}", self._arithmetic, sweeps=1 + order) as job:
            graph = self._graph(self._arithmetic, job)
            moments = [self._chances(graph, job)]
            for _ in range(order):
                moments.append(acyclic.next_moments(graph, moments, job))
        return [moment[0] for moment in moments]

    def _estimate(self, value: Number, order: int) -> Estimate:
        result = self._arithmetic.result(value)
        if isinstance(result, Fraction):
            return Estimate(result, Accuracy(METHOD, 0.0, True))
        rounding = rounding_bound((order + 2) * self.solver.chain.roundings)
        return Estimate(result, Accuracy(METHOD, result * rounding + SMALLEST, True))
