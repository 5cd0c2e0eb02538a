"""Linear systems in A = diag(exit rate + kill) - rates, solved without subtracting.

A is factored as (I - L)(D - U) by eliminating one state after another. A pivot is not updated, which would
cancel, but summed afresh from the rates that leave its state (Grassmann, Taksar and Heyman, 1985). So every
entry of a solution is right relative to itself, and in extended-range floats none underflows. Only edges within
a component are eliminated. Without cycles L and U are empty, and a solve is one sweep.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from markovsir.arrays import Floats, Indices, Mask
from markovsir.chains.chain import Chain
from markovsir.chains.hashing import StateNumbers
from markovsir.chains.quantities import Condition
from markovsir.chains.state_graph import Edges, StateGraph
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import extended
from markovsir.numbers.arithmetic import FLOAT
from markovsir.numbers.extended import ExtendedArray, ExtendedFloat, at, gain, of, over, plus, put, times
from markovsir.numbers.rounding import rounding_bound
from markovsir.runtime.kernels import interrupted, kernel
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.sparse.pattern import Pattern, pattern_of

_SECONDS_PER_ENTRY, _SECONDS_PER_MULTIPLY_ADD = 8e-9, 4e-9


@dataclass(frozen=True, eq=False)
class System:
    """A graph, with what all solves on it share."""

    graph: StateGraph
    budget: Budget
    #: The most roundings in a rate.
    rate_roundings: int
    #: The probability of starting in each state.
    start: ExtendedArray
    #: 1 for each state in which time runs, and 0 for one that is passed in no time.
    is_timed: Floats
    #: The live states and the factors of the last elimination with cycles. Moments and the decay share them.
    kept: "list[tuple[Mask, _Triangles]]" = field(default_factory=list)

    @classmethod
    def of(cls, chain: Chain, stop: Condition, budget: Budget) -> Self:
        return cls.on(chain.explored(budget, stop).in_floats(), chain, budget)

    @classmethod
    def on(cls, graph: StateGraph, chain: Chain, budget: Budget) -> Self:
        states, probabilities = chain.starts(FLOAT)
        start = np.bincount(graph.roots[StateNumbers(len(states)).enter(states)], probabilities, len(graph))
        return cls(graph, budget, chain.rate_roundings, extended.from_floats(start), np.ones(len(graph)))

    def timed_by(self, speeds: Floats) -> Self:
        """The system in which time runs at these rates. Where it stands still, the edges keep their rates."""
        graph = self.graph
        edges = graph.edges._replace(rate=graph.edges.rate / np.where(speeds > 0, speeds, 1)[graph.sources])
        return replace(
            self,
            graph=replace(graph, edges=edges),
            rate_roundings=self.rate_roundings + 33,
            is_timed=(speeds > 0).astype(float),
            kept=[],
        )

    def at_start(self, values: ExtendedArray) -> ExtendedFloat:
        """The mean of a function of the state at the start."""
        roots = self.graph.roots
        return extended.total(
            extended.products(extended.part(self.start, roots), extended.part(values, roots))
        )

    @cached_property
    def pattern(self) -> Pattern:
        return pattern_of(self.graph, self.budget)

    @cached_property
    def step_roundings(self) -> int:
        """The roundings in an edge's probability, and in summing the edges that enter a state."""
        edges = self.graph.edges
        leaving, entering = np.diff(edges.first).max(), np.bincount(edges.target, minlength=1).max()
        return int(2 * self.rate_roundings + leaving + entering + 3)

    def rounding(self, solves: float = 1) -> float:
        """A bound on the relative error after this number of solves.

        Relative errors of ε in the rates of m states change a solution by at most 2mε (O'Cinneide, 1993). Eliminating
        a state with n later neighbours changes the rates of n states by n + 4 roundings.
        """
        return rounding_bound(
            solves * (self.graph.depth * self.step_roundings + self.graph.roots.size + 4 * self.pattern.work)
        )

    def cost(self, solves: float, eliminations: float = 1) -> Cost:
        entries = len(self.graph) + self.graph.edges.rate.size + 2 * self.pattern.later.state.size
        sweeps, work = (solves + eliminations) * entries, eliminations * self.pattern.work
        seconds = sweeps * _SECONDS_PER_ENTRY + work * _SECONDS_PER_MULTIPLY_ADD
        return Cost(sweeps + work, seconds, 0)

    def job(self, what: str, solves: float, eliminations: float = 1) -> Job:
        return Job(self.budget, what, self.cost(solves, eliminations))

    def ended(self, what: str) -> ExtendedArray:
        """For each recurrent state, the probability that it is the first such state on a path."""
        with self.job(what, 1) as job:
            ended = Factors(self, ~self.graph.is_recurrent, job).occupation(self.start)
        return extended.only(ended, self.graph.is_recurrent)

    def outcomes(self, what: str, at_the_end: ExtendedArray) -> ExtendedArray:
        """From each state, the mean value of the first recurrent state on a path. Other states have the value 0."""
        with self.job(what, 1) as job:
            return Factors(self, ~self.graph.is_recurrent, job).values(at_the_end)

    def unit(self, where: Mask | int) -> ExtendedArray:
        """1 in these states and 0 in the others."""
        values = extended.zeros(len(self.graph))
        values[0][where], values[1][where] = 1, 0
        return values


class _Triangles(NamedTuple):
    lower: ExtendedArray
    upper: ExtendedArray
    pivot: ExtendedArray


class Factors:
    """The factors of A on the *live* states, from each of which a path must lead to a state that is not live."""

    def __init__(
        self, system: System, live: Mask, job: Job, kill: float = 0.0, edges: Edges | None = None
    ) -> None:
        """`kill` is added to the exit rate of each timed state, and may be negative only without cycles.

        `edges` replace the graph's.
        """
        graph, entries = system.graph, system.pattern.later.state.size
        chain, is_plain = (edges or graph.edges, graph.components, live, system.pattern), not (kill or edges)
        if is_plain and system.kept and np.array_equal(system.kept[0][0], live):
            self._job, self._parts = job, (*chain, system.kept[0][1])
            return
        system.kept.clear()
        triangles = _Triangles(extended.empty(entries), extended.empty(entries), extended.empty(len(graph)))
        self._job, self._parts = job, (*chain, triangles)
        row, leaks = (extended.zeros(len(graph) if entries else 0) for _ in range(2))
        job.run(partial(_eliminate, *self._parts, kill * system.is_timed, row, leaks))
        system.kept.extend([(live, triangles)] * bool(is_plain and entries))

    def values(self, gains: ExtendedArray) -> ExtendedArray:
        """The expected total gain from each state.

        A live state's gain is per unit of time, and any other's is paid once.
        """
        values = extended.copy(gains)
        self._job.run(partial(_backwards, *self._parts, values))
        return values

    def occupation(self, start: ExtendedArray) -> ExtendedArray:
        """The mean time spent in each live state, and the probability of ending in each other."""
        times = extended.copy(start)
        self._job.run(partial(_forwards, *self._parts, times))
        return times


@kernel
def _eliminate(
    edges: Edges,
    components: Indices,
    live: Mask,
    pattern: Pattern,
    triangles: _Triangles,
    kills: Floats,
    row: ExtendedArray,
    leaks: ExtendedArray,
    watch: Floats,
) -> None:
    """A state's leak is its rate out of the live part of its component, directly or through earlier states."""
    (earlier, later, _), (lower, upper, pivot) = pattern, triangles
    for component in range(components.size - 1):
        low, high = components[component], components[component + 1]
        for state in range(low, high):
            direct, work = kills[state], 1
            if live[state]:
                for edge in range(edges.first[state], edges.first[state + 1]):
                    target = edges.target[edge]
                    if target < high and live[target]:
                        put(row, target, of(edges.rate[edge]))
                    else:
                        direct += edges.rate[edge]
            leak = of(direct)
            for entry in range(earlier.first[state], earlier.first[state + 1]):
                via = earlier.state[entry]
                share = extended.taken(row, via)
                if share[0]:
                    share = over(share, at(pivot, via))
                    leak = plus(leak, times(share, at(leaks, via)))
                    for onward in range(np.uint64(later.first[via]), np.uint64(later.first[via + 1])):
                        gain(row, np.uint32(later.state[onward]), share, at(upper, onward))
                    work += later.first[via + 1] - later.first[via]
                put(lower, entry, share)
            if high - low > 1:
                put(leaks, state, leak)
                extended.taken(row, state)  # A way back to itself only makes the state wait.
            for entry in range(later.first[state], later.first[state + 1]):
                put(upper, entry, extended.taken(row, later.state[entry]))
                leak = plus(leak, at(upper, entry))
            put(pivot, state, leak)
            if interrupted(watch, work):
                return


@kernel
def _backwards(
    edges: Edges,
    components: Indices,
    live: Mask,
    pattern: Pattern,
    triangles: _Triangles,
    x: ExtendedArray,
    watch: Floats,
) -> None:
    (earlier, later, _), (lower, upper, pivot) = pattern, triangles
    for component in range(components.size - 2, -1, -1):
        low, high = components[component], components[component + 1]
        for state in range(low, high):
            if live[state]:
                for edge in range(edges.first[state], edges.first[state + 1]):
                    target = edges.target[edge]
                    if target >= high or not live[target]:
                        gain(x, state, of(edges.rate[edge]), at(x, target))
                for entry in range(earlier.first[state], earlier.first[state + 1]):
                    gain(x, state, at(lower, entry), at(x, earlier.state[entry]))
        for state in range(high - 1, low - 1, -1):
            if live[state]:
                for entry in range(later.first[state], later.first[state + 1]):
                    gain(x, state, at(upper, entry), at(x, later.state[entry]))
                put(x, state, over(at(x, state), at(pivot, state)))
            if interrupted(watch, 3 + 2 * (later.first[state + 1] - later.first[state])):
                return


@kernel
def _forwards(
    edges: Edges,
    components: Indices,
    live: Mask,
    pattern: Pattern,
    triangles: _Triangles,
    x: ExtendedArray,
    watch: Floats,
) -> None:
    (earlier, later, _), (lower, upper, pivot) = pattern, triangles
    for component in range(components.size - 1):
        low, high = components[component], components[component + 1]
        for state in range(low, high):
            if live[state] and x[0][state]:
                put(x, state, over(at(x, state), at(pivot, state)))
                for entry in range(later.first[state], later.first[state + 1]):
                    gain(x, later.state[entry], at(upper, entry), at(x, state))
        for state in range(high - 1, low - 1, -1):
            if live[state] and x[0][state]:
                for entry in range(earlier.first[state], earlier.first[state + 1]):
                    gain(x, earlier.state[entry], at(lower, entry), at(x, state))
                for edge in range(edges.first[state], edges.first[state + 1]):
                    target = edges.target[edge]
                    if target >= high or not live[target]:
                        gain(x, target, of(edges.rate[edge]), at(x, state))
            if interrupted(watch, 3 + 2 * (later.first[state + 1] - later.first[state])):
                return
