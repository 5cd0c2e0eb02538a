"""The part of the reference solver that does not depend on the kind of time."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np

from markovsir.arrays import Ints, Number, Numbers
from markovsir.chains.binomial_chain import BinomialChain
from markovsir.chains.chain import Chain, Size
from markovsir.chains.quantities import NEVER, Condition, Quantity
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import balls
from markovsir.numbers.arithmetic import BALLS, FLOAT, Arithmetic, float_logs, is_zero
from markovsir.numbers.rounding import SMALLEST, as_float
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.goals import check_arrives, never_settles
from markovsir.solvers.problems import (
    Absorption,
    Evolution,
    FirstPassage,
    LongRun,
    Maximum,
    PassageTimes,
    Problem,
)
from markovsir.solvers.protocol import REFERENCE, Solver
from markovsir.solvers.reference import recurrences, transforms
from markovsir.solvers.reference.elimination import Diverges
from markovsir.solvers.reference.graph import Graph
from markovsir.solvers.solutions import Accuracy, Estimate, Masses, StateDistribution, never_reached

S = TypeVar("S")
C = TypeVar("C", bound=Chain, covariant=True)


@dataclass
class Reference(Solver[C]):
    methods: ClassVar = dict.fromkeys(
        (Absorption, Maximum, FirstPassage, PassageTimes, Evolution, LongRun), (REFERENCE,)
    )
    ignores_method = is_general = True

    #: Whether it replaces a solve in floats that would underflow. It then computes in ball arithmetic and answers in
    #: floats.
    is_in_balls: bool = False
    #: The rate at which time runs, if the problem has one.
    clock: Quantity | None = None

    def unsupported(self, problem: Problem[Any]) -> None:
        return None

    @property
    def arithmetic(self) -> Arithmetic:
        return BALLS if self.is_in_balls else self.budget.arithmetic

    def solve(self, problem: Problem[S]) -> S:
        # A graph that is made from another has the rounding of that solve in every weight, and may underflow.
        clock = getattr(problem, "clock", None)
        solver = replace(self, clock=clock).in_balls() if clock or self.chain.avoided.clauses else self
        return cast(S, getattr(solver, problem.handler)(problem))

    @cached_property
    def size(self) -> Size:
        return self.chain.size(self.budget)

    def in_balls(self) -> Self:
        return replace(self, is_in_balls=self.budget.arithmetic == FLOAT)

    def absorption(self, problem: Absorption) -> Masses:
        return self._largest(problem.what, problem.quantity, problem.size, can_fall=False)

    def maximum(self, problem: Maximum) -> Masses:
        return self._largest("The peak", problem.quantity, problem.size, can_fall=True)

    def passage_times(self, problem: PassageTimes) -> Numbers:
        def means_in(graph: Graph, job: Job) -> list[Number]:
            values = recurrences.next_moments(graph, [[1] * len(graph)], job)
            return [values[k] for k in np.argsort(self.chain.states._indices_of(graph.states))]

        if self.size.elimination_work and self.arithmetic == FLOAT:
            return self.in_balls().passage_times(problem)
        means = self.compute("The expected durations", means_in, problem.target, everything=True)
        return (
            np.array([as_float("An expected duration", each) for each in means])
            if self.is_in_balls
            else means
        )

    def long_run(self, problem: LongRun) -> StateDistribution:
        if self.arithmetic == FLOAT:
            return self.in_balls().long_run(problem)
        states = []

        def law(graph: Graph, job: Job) -> list[Number]:
            ends = recurrences.limit(graph, job)
            states.append(graph.states[:, list(ends)])
            return list(ends.values())

        masses = self.masses(
            self.compute("The distribution at the end", law, problem.stop), self.size.roundings
        )
        return StateDistribution(states[-1], masses)

    def compute(
        self,
        what: str,
        compute: Callable[[Graph, Job], Iterable[Number]],
        stop: Condition = NEVER,
        *,
        sweeps: float = 1,
        steps: float = 0,
        everything: bool = False,
    ) -> Numbers:
        """Run `compute` on the chain's graph inside a job, and return its results as held numbers.

        `sweeps` and `steps` are the numbers of passes over the graph and of time steps. They only set the cost
        estimate.
        """
        arithmetic = self.arithmetic
        with self.job(what, self.cost(sweeps + steps, steps)) as job:
            return arithmetic.solve(
                lambda: compute(self.graph(arithmetic, job, stop, everything=everything), job)
            )

    def graph(
        self, arithmetic: Arithmetic, job: Job, stop: Condition = NEVER, *, everything: bool = False
    ) -> Graph:
        chain = self.chain
        if arithmetic == FLOAT and (chain.avoided.clauses or self.clock):
            with balls.precision(256):
                return self.graph(BALLS, job, stop, everything=everything).in_floats()
        if chain.avoided.clauses:
            whole = Graph.explore(chain, arithmetic, job, chain.avoided, self.size)
            graph = transforms.conditioned(whole, stop, job, everything=everything)
        else:
            graph = Graph.explore(chain, arithmetic, job, stop, self.size, everything=everything)
        return transforms.timed(graph, self.clock, chain.boundary, job) if self.clock else graph

    def masses(
        self, held: Numbers, operations: float, again: Callable[[Self], Masses] | None = None
    ) -> Masses:
        """Probabilities with their error bound. `again(solver)` computes them with a solver that cannot underflow."""
        if self.is_in_balls:
            return Masses.from_logs(float_logs(held), REFERENCE)
        rounding = self.arithmetic.rounding(operations)
        if self.arithmetic != FLOAT:
            return Masses(held, REFERENCE, rounding=rounding)
        refine = again and partial(again, self.in_balls())
        return Masses(held, REFERENCE, SMALLEST * self.transition_count * operations, rounding, refine=refine)

    def job(self, what: str, cost: Cost) -> Job:
        if self.is_in_balls:
            return self.whole_tail_job(what, cost)
        if self.arithmetic != FLOAT:
            return self.exact_job(what, cost)
        remedy = "the default method" * (self.budget.method == REFERENCE)
        return Job(self.budget, f"{what}, by the reference solver,", cost, remedy)

    @property
    def transition_count(self) -> float:
        return float(min(self.size.transitions, 10**100))

    def cost(self, sweeps: float, steps: float = 0, *, eliminates: bool = True) -> Cost:
        """The cost of building the graph and making `sweeps` passes over it. The constants were measured."""
        factors, bits = self.size.factors, self.size.bits
        if steps:  # In each step, every person adds one factor to an exact denominator.
            factors = steps * self.chain.population
        seconds, memory = self.arithmetic.cost_of_step(factors, bits)
        transition_count = self.transition_count
        sweeps += 2 * bool(self.chain.avoided.clauses) + bool(self.clock) * min(self.size.states, 1e50) ** 0.5
        operations = sweeps * (transition_count + eliminates * self.size.elimination_work / 2)
        return Cost(
            transition_count + operations,
            transition_count * 6e-6 + operations * seconds + 2e-5 * sweeps,
            transition_count * (350 + memory),
        )

    def _largest(self, what: str, quantity: Quantity, values: int, *, can_fall: bool) -> Masses:
        values = self.chain.table_size(quantity, values)

        def law(graph: Graph, job: Job) -> list[Number]:
            counts = quantity.of(graph.states) if can_fall else _at_the_ends(graph, quantity)
            found = recurrences.largest_values(graph, counts.tolist(), job)
            # Where triggers add people, only the states themselves show how large the quantity gets.
            size = max(values, max(found, default=0) + 1)
            return [found.get(value, graph.arithmetic.number(0)) for value in range(size)]

        has_cycles = bool(self.size.elimination_work)
        again = partial(Reference._largest, what=what, quantity=quantity, values=values, can_fall=can_fall)
        if has_cycles and self.arithmetic == FLOAT:  # A pivot may underflow.
            return again(self.in_balls())
        # A state holds one mass for each value of the peak so far. `peaks` estimates how many those are.
        peaks = values / 3 if (can_fall and self.chain.can_rise(quantity)) or has_cycles else 0
        operations = self.size.roundings * (1 + 3 * peaks * has_cycles) + 9 * peaks * self.size.depth + values
        return self.masses(self.compute(what, law, sweeps=1 + peaks), operations, again)


def _at_the_ends(graph: Graph, quantity: Quantity) -> Ints:
    """The quantity in each recurrent state, and -1 in the others. The largest on a path is then its last value."""
    counts, is_end = np.full(len(graph), -1), np.array(graph.recurrent)
    counts[is_end] = quantity.counts(graph.states[:, is_end])
    if any(np.ptp(counts[component]) for component in graph.components if len(component) > 1):
        raise never_settles(quantity)
    return counts


def _is_checked_by_caller(chain: Chain) -> bool:
    """Whether a certain target is known to be met. Tuned solvers then ask for its probability, at any size."""
    if isinstance(chain, ReactionChain):
        return not (chain.is_open or chain.network.triggers)
    return isinstance(chain, BinomialChain)


R = TypeVar("R", bound=Reference[Chain])


@dataclass(frozen=True)
class ReferenceMoments(Generic[R]):
    """The probability of reaching a target and the moments of the time to it, by backward sweeps."""

    solver: R
    problem: FirstPassage
    _moments: dict[int, Estimate] = field(default_factory=dict)

    def probability(self) -> Estimate:
        return self._estimate(self._miss_and_hit[1], 0)

    def log_probability(self) -> Number:
        (miss, hit), arithmetic = self._miss_and_hit, self._safe_solver.arithmetic
        log = arithmetic.log_complement(miss) if arithmetic.is_numeric and miss < hit else arithmetic.log(hit)
        return float(log) if self.solver.budget.arithmetic == FLOAT else log

    def moment(self, order: int) -> Estimate:
        if order not in self._moments:
            held = self._safe_solver.compute(
                f"Moment {order}", partial(self._moments_to, order), self.problem.target, sweeps=1 + order
            )
            self._moments.update({k: self._estimate(value, k) for k, value in enumerate(held)})
        return self._moments[order]

    def variance(self) -> Number:
        def difference(graph: Graph, job: Job) -> list[Number]:
            _, mean, square = self._moments_to(2, graph, job)
            return [square - mean * mean]

        return self._estimate(
            self.solver.in_balls().compute("The variance", difference, self.problem.target, sweeps=3)[0], 0
        ).value

    def hitting_probabilities(self, graph: Graph, job: Job) -> list[Number]:
        """The probability of reaching the target, from each state."""
        if self.problem.is_certain:
            check_arrives(self.solver.chain, self.problem, graph.states[:, np.array(graph.recurrent)])
            return [graph.arithmetic.number(1)] * len(graph)
        values = recurrences.hitting_probabilities(graph, job)
        if is_zero(graph.from_start(values)):
            raise never_reached()
        return values

    def transform(self, sweep: Callable[[Graph, Job], list[Number]]) -> Number:
        """The value of a backward sweep at the start, conditional on reaching the target."""

        def conditional(graph: Graph, job: Job) -> list[Number]:
            return [
                graph.from_start(sweep(graph, job)) / graph.from_start(self.hitting_probabilities(graph, job))
            ]

        try:
            value = self.solver.in_balls().compute(
                "The transform", conditional, self.problem.target, sweeps=2
            )[0]
        except Diverges:
            return math.inf
        if self.solver.budget.arithmetic != FLOAT:
            return value
        return complex(value) if hasattr(value, "_mpc_") else float(value)

    @property
    def _safe_solver(self) -> R:
        # The probability of the target may underflow in float64, and with cycles the moments may overflow.
        return (
            self.solver.in_balls()
            if not self.problem.is_certain or self.solver.size.elimination_work
            else self.solver
        )

    @cached_property
    def _miss_and_hit(self) -> Numbers:
        """The probabilities of missing the target and of reaching it."""

        def both(graph: Graph, job: Job) -> list[Number]:
            law = recurrences.largest_values(graph, graph.reached, job)
            return [law.get(reached, graph.arithmetic.number(0)) for reached in (False, True)]

        def checked(graph: Graph, job: Job) -> list[Number]:
            return self.hitting_probabilities(graph, job)[:1]

        if self.problem.is_certain:
            if self.problem.clock or not _is_checked_by_caller(self.solver.chain):
                self._safe_solver.compute("The probability", checked, self.problem.target, sweeps=0)
            return self.solver.arithmetic.array(map(self.solver.arithmetic.held, (0, 1)))
        return self._safe_solver.compute("The probability", both, self.problem.target)

    def _moments_to(self, order: int, graph: Graph, job: Job) -> list[Number]:
        moments = [self.hitting_probabilities(graph, job)]
        for _ in range(order):
            moments.append(recurrences.next_moments(graph, moments, job))
        return [graph.from_start(moment) / graph.from_start(moments[0]) for moment in moments]

    def _estimate(self, value: Number, order: int) -> Estimate:
        arithmetic = self.solver.budget.arithmetic
        rounding = arithmetic.rounding((order + 2) * (self.solver.size.roundings + order))
        if arithmetic == FLOAT:
            value = as_float("A moment of the time", value)
        return Estimate(
            value, Accuracy(REFERENCE, float(value) * rounding + SMALLEST if rounding else 0.0, True)
        )
