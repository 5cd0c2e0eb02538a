"""The reference solver: every question on any chain, in any arithmetic, plainly and slowly.

This is the part that does not depend on the kind of time.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic, Self, TypeVar

import numpy as np

from markovsir.arrays import Floats, Number, Numbers
from markovsir.chains.chain import NO_GOAL, Chain, Goal
from markovsir.jobs.budget import Budget, Cost
from markovsir.jobs.running import Job
from markovsir.numbers.arithmetic import BALLS, FLOAT, Arithmetic, is_zero
from markovsir.numbers.rounding import SMALLEST, as_float
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.reference import recurrences
from markovsir.solvers.reference.elimination import Diverges
from markovsir.solvers.reference.graph import Graph
from markovsir.solvers.solutions import (
    DEFAULT_TOL,
    LARGEST_UNTRIMMED,
    Accuracy,
    Estimate,
    Masses,
    StateDistribution,
    never_reached,
)

METHOD = "reference"
#: A law at a time drops nothing by default if its chain and its estimated time are within these.
_FEW_STATES, _BRIEF_SECONDS = 5000, 0.02

C = TypeVar("C", bound=Chain, covariant=True)


@dataclass(frozen=True)
class Reference(ABC, Generic[C]):
    chain: C
    budget: Budget
    #: Whether it stands in for floats that have underflowed. It then works in BALLS, and answers in floats.
    is_wide: bool = False

    @abstractmethod
    def transient(self, times: Floats) -> Iterator[StateDistribution]: ...

    @property
    def arithmetic(self) -> Arithmetic:
        return BALLS if self.is_wide else self.budget.arithmetic

    @property
    def absorption_tol(self) -> float:
        """What a shortcut for this chain may drop from a final size, a peak or a moment."""
        if self.budget.tol is not None:
            return self.budget.tol
        return 0.0 if self.chain.states.size <= LARGEST_UNTRIMMED else DEFAULT_TOL

    @property
    def transient_tol(self) -> float:
        """And from a law at a time."""
        return DEFAULT_TOL if self.budget.tol is None else self.budget.tol

    def transient_tol_for(self, cost_without_tol: Callable[[], Cost]) -> float:
        """The same, but 0 by default for a small job."""
        if self.budget.tol is None and self.chain.states.size <= _FEW_STATES:
            cost = cost_without_tol()
            if cost.seconds <= _BRIEF_SECONDS and self.budget.allows(cost):
                return 0.0
        return self.transient_tol

    def in_balls(self) -> Self:
        return replace(self, is_wide=self.budget.arithmetic == FLOAT)

    def final_size(self) -> Masses:
        return self._largest("The final size", None)

    def peak(self, compartment: str) -> Masses:
        return self._largest("The peak", compartment)

    def expected_durations(self) -> Numbers:
        def means(graph: Graph, job: Job) -> list[Number]:
            values = recurrences.next_moments(graph, [[1] * len(graph)], job)
            return [values[k] for k in np.argsort(self.chain.states._indices_of(graph.states))]

        if self.chain.elimination_work and self.arithmetic == FLOAT:
            return np.array(
                [as_float("An expected duration", mean) for mean in self.in_balls().expected_durations()]
            )
        return self.solve("The expected durations", means, None, everything=True)

    def at_the_end(self) -> StateDistribution:
        """The law of the state in the limit of long times."""
        states = []

        def law(graph: Graph, job: Job) -> list[Number]:
            ends = recurrences.limit(graph, job)
            states.append(graph.states[:, list(ends)])
            return list(ends.values())

        masses = self.masses(self.solve("The law at the end", law), self.chain.roundings)
        return StateDistribution(states[-1], masses)

    def solve(
        self,
        what: str,
        compute: Callable[[Graph, Job], Iterable[Number]],
        goal: Goal | None = NO_GOAL,
        *,
        sweeps: float = 1,
        steps: float = 0,
        everything: bool = False,
    ) -> Numbers:
        """Work on the chain's graph, for as many passes over it as `sweeps` and `steps`, and hold the results."""
        arithmetic = self.arithmetic
        with self.job(what, self.cost(sweeps + steps, steps)) as job:
            return arithmetic.solve(
                lambda: compute(Graph.explore(self.chain, arithmetic, job, goal, everything=everything), job)
            )

    def masses(
        self, held: Numbers, operations: float, again: Callable[[Self], Masses] | None = None
    ) -> Masses:
        """Probabilities with their bound. `again(solver)` is how a wider solver would get them."""
        if self.is_wide:
            return Masses.from_logs(np.array([float(BALLS.log(mass)) for mass in held]), METHOD)
        rounding = self.arithmetic.rounding(operations)
        if self.arithmetic != FLOAT:
            return Masses(held, METHOD, rounding=rounding)
        refine = again and partial(again, self.in_balls())
        return Masses(held, METHOD, SMALLEST * self.moves * operations, rounding, refine=refine)

    def job(self, what: str, cost: Cost) -> Job:
        if self.is_wide:
            return Job(self.budget, f"{what}, with its whole tail,", cost, "the form without log")
        if self.arithmetic != FLOAT:
            return Job(
                self.budget,
                f"{what} in {self.arithmetic.name}",
                cost,
                f"floats instead of {self.arithmetic.name}",
            )
        return Job(
            self.budget,
            f"{what}, by the reference solver,",
            cost,
            "the default method" * (self.budget.method == METHOD),
        )

    @property
    def moves(self) -> float:
        return float(min(self.chain.move_count, 10**100))

    def cost(self, sweeps: float, steps: float = 0, *, eliminates: bool = True) -> Cost:
        """Seconds and bytes per move were measured."""
        factors, bits = self.chain.denominator_size
        if steps:  # In each, everybody draws.
            factors = steps * self.chain.states.population
        seconds, memory = self.arithmetic.cost_of_step(factors, bits)
        moves = self.moves
        operations = sweeps * (moves + eliminates * self.chain.elimination_work / 2)
        return Cost(
            moves + operations, moves * 6e-6 + operations * seconds + 2e-5 * sweeps, moves * (350 + memory)
        )

    def _largest(self, what: str, compartment: str | None) -> Masses:
        """The law of the peak of a compartment, or with None of the number of cases, which never falls."""
        chain, population = self.chain, self.chain.states.population

        def law(graph: Graph, job: Job) -> list[Number]:
            counts = chain.count(compartment, graph.states) if compartment else chain.cases(graph.states)
            found = recurrences.largest_values(graph, counts.tolist(), job)
            return [found.get(value, graph.arithmetic.number(0)) for value in range(population + 1)]

        # A state holds one mass for each earlier peak, and sums gather them.
        peaks = population / 3 if compartment not in (None, "S", "R") or chain.elimination_work else 0
        operations = (
            chain.roundings * (1 + 3 * peaks * bool(chain.elimination_work))
            + 9 * peaks * chain.depth
            + population
        )
        again = partial(Reference._largest, what=what, compartment=compartment)
        if chain.elimination_work and self.arithmetic == FLOAT:  # A pivot may underflow.
            return again(self.in_balls())
        return self.masses(self.solve(what, law, sweeps=1 + peaks), operations, again)


R = TypeVar("R", bound=Reference[Chain])


@dataclass(frozen=True)
class ReferenceMoments(Generic[R]):
    """The chance of a goal and the moments of the time to it, by backward sweeps."""

    solver: R
    goal: Goal | None
    _moments: dict[int, Estimate] = field(default_factory=dict)

    def probability(self) -> Estimate:
        return self._estimate(self._chances[1], 0)

    def log_probability(self) -> Number:
        (miss, hit), arithmetic = self._chances, self._conditioner.arithmetic
        log = arithmetic.log_complement(miss) if arithmetic.is_numeric and miss < hit else arithmetic.log(hit)
        return float(log) if self.solver.budget.arithmetic == FLOAT else log

    def moment(self, order: int) -> Estimate:
        if order not in self._moments:
            held = self._conditioner.solve(
                f"Moment {order}", partial(self._moments_to, order), self.goal, sweeps=1 + order
            )
            self._moments.update({k: self._estimate(value, k) for k, value in enumerate(held)})
        return self._moments[order]

    def variance(self) -> Number:
        def difference(graph: Graph, job: Job) -> list[Number]:
            _, mean, square = self._moments_to(2, graph, job)
            return [square - mean * mean]

        return self._estimate(
            self.solver.in_balls().solve("The variance", difference, self.goal, sweeps=3)[0], 0
        ).value

    def chances(self, graph: Graph, job: Job) -> list[Number]:
        """Of reaching the goal, from each state."""
        values = recurrences.chances(graph, job) if self.goal else [graph.arithmetic.number(1)] * len(graph)
        if is_zero(graph.from_start(values)):
            raise never_reached()
        return values

    def transform(self, sweep: Callable[[Graph, Job], list[Number]]) -> Number:
        """The value that a backward sweep gives the start, given that the goal is reached."""

        def conditional(graph: Graph, job: Job) -> list[Number]:
            return [graph.from_start(sweep(graph, job)) / graph.from_start(self.chances(graph, job))]

        try:
            value = self.solver.in_balls().solve("The transform", conditional, self.goal, sweeps=2)[0]
        except Diverges:
            return math.inf
        if self.solver.budget.arithmetic != FLOAT:
            return value
        return complex(value) if hasattr(value, "_mpc_") else float(value)

    @property
    def _conditioner(self) -> R:
        # The goal's own chance may lie below what float64 holds, and with cycles the time above.
        return self.solver.in_balls() if self.goal or self.solver.chain.elimination_work else self.solver

    @cached_property
    def _chances(self) -> Numbers:
        """Of missing the goal, and of reaching it."""

        def both(graph: Graph, job: Job) -> list[Number]:
            law = recurrences.largest_values(graph, graph.reached, job)
            return [law.get(reached, graph.arithmetic.number(0)) for reached in (False, True)]

        if self.goal is None:
            return self.solver.arithmetic.array(map(self.solver.arithmetic.held, (0, 1)))
        return self._conditioner.solve("The chance", both, self.goal)

    def _moments_to(self, order: int, graph: Graph, job: Job) -> list[Number]:
        moments = [self.chances(graph, job)]
        for _ in range(order):
            moments.append(recurrences.next_moments(graph, moments, job))
        return [graph.from_start(moment) / graph.from_start(moments[0]) for moment in moments]

    def _estimate(self, value: Number, order: int) -> Estimate:
        arithmetic = self.solver.budget.arithmetic
        rounding = arithmetic.rounding((order + 2) * (self.solver.chain.roundings + order))
        if arithmetic == FLOAT:
            value = as_float("A moment of the time", value)
        return Estimate(
            value, Accuracy(METHOD, float(value) * rounding + SMALLEST if rounding else 0.0, True)
        )
