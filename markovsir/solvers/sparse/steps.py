"""Chains in discrete time whose states are listed.

A step that changes nothing does not change where a path ends, nor its peak. So those problems are solved on the graph
as in continuous time, with probabilities for rates. Only the passing of time needs a walk.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.discrete_chain import LEAST_PROBABILITY, DiscreteChain
from markovsir.chains.quantities import NEVER
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import extended
from markovsir.numbers.arithmetic import FLOAT
from markovsir.numbers.rounding import SMALLEST, as_float, rounding_bound
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.binomial.runner import WALK
from markovsir.solvers.omissions import Omission, with_omission
from markovsir.solvers.problems import Absorption, Evolution, FirstPassage, LongRun, Maximum, Problem
from markovsir.solvers.protocol import DEFAULT_TOL, tol_of
from markovsir.solvers.reference.discrete import DiscreteReference
from markovsir.solvers.solutions import Accuracy, Estimate, Masses, StateDistribution, StepPassage, single
from markovsir.solvers.sparse.arrivals import METHOD, Arrivals
from markovsir.solvers.sparse.ends import ListedSolver
from markovsir.solvers.sparse.factors import Factors, System
from markovsir.solvers.tabled_steps import TabledSteps

_SECONDS_PER_EDGE, _SECONDS_PER_STEP = 2e-9, 3e-5
#: A walk ends once the probability that is still to arrive is below this part of what may be dropped.
_SHARE_OF_TOL = 1e-4


class ListedStepsSolver(ListedSolver[DiscreteChain]):
    chains = DiscreteChain
    methods: ClassVar = dict.fromkeys((Absorption, Maximum, LongRun, FirstPassage, Evolution), ())

    def unsupported(self, problem: Problem[Any]) -> str | None:
        if isinstance(problem, Evolution) and problem.with_whole_tail:
            return "its floats underflow"
        if reason := super().unsupported(problem):
            return reason
        return (
            "its graph would lack a step that is rare but certain"
            if self.chain.longest_wait > 1e100
            else None
        )

    def method_names(self, problem: Problem[Any]) -> tuple[str, ...]:
        return ()

    def solve(self, problem: Problem[Any]) -> Any:
        """The graph lacks the transitions that floats cannot hold. The reference solver has them."""
        chain = self.chain
        dropped = LEAST_PROBABILITY * min(chain.transition_count(self.budget), 10**20) * chain.longest_wait
        if chain.avoided.clauses:
            dropped = self.chances.dropped
        if dropped > DEFAULT_TOL:
            return self._in_balls(problem)
        return with_omission(super().solve(problem), chain, problem, Omission(dropped), self._in_balls)

    def first_passage(self, problem: FirstPassage) -> StepPassage:
        arrivals = self.arrivals(problem)
        if not isinstance(arrivals, Arrivals):
            return arrivals
        states = self.states(arrivals.system)
        lengths = problem.clock.counts(states) if problem.clock else np.ones(states.shape[1], np.int64)
        stay = self.chain.stay(states, FLOAT)
        return _ListedSteps(
            arrivals, stay * arrivals.live, lengths * arrivals.live, partial(self._in_balls, problem)
        )

    def evolution(self, problem: Evolution) -> Iterator[StateDistribution]:
        system = System.of(self.chain, NEVER, self.budget)
        graph, states = system.graph, self.states(system)
        stay = np.where(graph.degrees > 0, self.chain.stay(states, FLOAT), 1)
        last = min(float(problem.times[-1]), 750 * self.chain.longest_wait * (graph.depth + 1))
        law, done, onward = extended.floats(system.start), 0, _transposed(system, graph.edges.rate)
        with _walking(system, "The distribution at a time", last) as job:
            for time in problem.times.tolist():
                while done < time and (law * graph.degrees > LEAST_PROBABILITY).any():
                    law, done = onward @ law + stay * law, done + 1
                    job.advance(1)
                lost = LEAST_PROBABILITY * (done + 1) * len(graph)
                masses = Masses(law[law > 0], WALK, lost, rounding_bound((done + 1) * system.step_roundings))
                again = partial(self._in_balls, Evolution(np.array([time])))
                yield StateDistribution(states[:, law > 0], masses, partial(single, again))

    def _in_balls(self, problem: Problem[Any]) -> Any:
        return DiscreteReference(self.chain, self.budget).in_balls().solve(problem)


def _transposed(system: System, weights: Floats) -> Any:
    from scipy.sparse import csr_array

    edges = system.graph.edges
    return csr_array((weights, edges.target, edges.first), shape=(len(system.graph),) * 2).T


def _walking(system: System, what: str, steps: float) -> Job:
    seconds = _SECONDS_PER_STEP + _SECONDS_PER_EDGE * (system.graph.edges.rate.size + 10 * len(system.graph))
    return Job(system.budget, what, Cost.of(steps, seconds))


@dataclass(frozen=True)
class _ListedSteps(TabledSteps):
    """The sum of the lengths of the steps until the goal. A step out of a state has that state's length."""

    arrivals: Arrivals
    stay: Floats
    lengths: Ints
    make_reference: Callable[[], StepPassage]
    #: E[T^k] from each state, given that the goal is reached.
    _moments: list[Floats] = field(default_factory=list)

    def probability(self) -> Estimate:
        return self.arrivals.probability()

    def log_probability(self) -> float:
        return self.arrivals.log_probability()

    def moment(self, order: int) -> Estimate:
        """T is a step's length plus the time from the next state, whose power is expanded by the binomial theorem."""
        system, moments, live = self._given, self._moments, self.arrivals.live
        if not moments:
            moments.append(np.ones(live.size))
        with system.job(f"Moment {order}", 2 * order) as job, np.errstate(over="ignore", invalid="ignore"):
            for k in range(len(moments), order + 1):
                gains = sum(
                    math.comb(k, j)
                    * self.lengths ** float(k - j)
                    * (self.stay * lower + self._onward.T @ lower)
                    for j, lower in enumerate(moments)
                )
                if not np.isfinite(gains).all():
                    return self._reference.moment(order)
                values = Factors(system, live, job).values(extended.from_floats(cast(Floats, gains * live)))
                moments.append(extended.floats(values))
        value = as_float("A moment of the time", float(self._start @ moments[order]))
        return Estimate(value, Accuracy(METHOD, value * (order + 3) * self.arrivals.rounding(order), True))

    def masses(self, horizon: int | None) -> Masses:
        table = self._table
        if horizon is not None and horizon >= table.probabilities.size - 1 and table.dropped > 1e-250:
            table = self._walked(horizon, 0.0)
        return replace(table, refine=partial(self._reference_masses, horizon))

    @cached_property
    def _reference(self) -> StepPassage:
        return self.make_reference()

    def _reference_masses(self, horizon: int | None) -> Masses:
        return self._reference.masses(horizon)

    @cached_property
    def _given(self) -> System:
        """The graph of the paths that reach the goal. Each edge is reweighted by Doob's h-transform."""
        system, chances = self.arrivals.system, self.arrivals.chances
        graph = system.graph
        is_used = extended.only(extended.part(chances, graph.edges.target), self.arrivals.live[graph.sources])
        ratios = extended.quotients(is_used, extended.part(chances, graph.sources))
        rates = extended.floats(extended.products(extended.from_floats(graph.edges.rate), ratios))
        edges = graph.edges._replace(rate=np.where(rates > 1e-300, rates, 0))
        return replace(system, graph=replace(graph, edges=edges), kept=[])

    @cached_property
    def _onward(self) -> Any:
        return _transposed(self._given, self._given.graph.edges.rate)

    @cached_property
    def _start(self) -> Floats:
        system, chances = self.arrivals.system, self.arrivals.chances
        return extended.floats(
            extended.divided(extended.products(system.start, chances), system.at_start(chances))
        )

    @cached_property
    def _table(self) -> Masses:
        return self._walked(math.inf, _SHARE_OF_TOL * tol_of(self._given.budget))

    def _walked(self, horizon: float, tol: float) -> Masses:
        """The pmf until only `tol` is left, or up to a horizon, after which one entry holds all that is left."""
        system, live, lengths = self._given, self.arrivals.live, self.lengths
        is_instant, timed, period = live & (lengths == 0), np.flatnonzero(lengths), int(lengths.max()) + 1
        steps = min(horizon, self.moment(1).value + 30 * math.sqrt(self.moment(2).value))
        # Row n % period holds the mass whose step ends at n.
        system.budget.admit("The distribution of the time", Cost.of_memory(8.0 * period * live.size))
        under_way, law, left = np.zeros((period, live.size)), self._start, 1.0
        pmf: list[float] = []
        with _walking(system, "The distribution of the time", steps + 1) as job:
            passing = Factors(system, is_instant, job) if is_instant.any() else None
            while len(pmf) <= horizon and left > max(tol, LEAST_PROBABILITY):
                if passing:
                    law = extended.floats(passing.occupation(extended.from_floats(law * (law > 1e-300))))
                now = len(pmf)
                pmf.append(float(law[~live].sum()))
                under_way[(now + lengths[timed]) % period, timed] += law[timed]
                if now % period == 0 or now >= horizon:
                    left = float(under_way.sum())
                leaving = under_way[(now + 1) % period]
                law, leaving[:] = self._onward @ leaving + self.stay * leaving, 0
                job.advance(1)
        left = float(under_way.sum() + law.sum())
        lost = (SMALLEST + 1e-299) * len(pmf) * (live.size + system.graph.edges.rate.size)
        # The factors of the h-transform cancel along a path, apart from their last roundings.
        rounding = 2 * self.arrivals.rounding(1) + rounding_bound(
            len(pmf) * (system.step_roundings + 3) + live.size
        )
        if len(pmf) > horizon:
            return Masses(np.array([*pmf, left]), WALK, lost, rounding)
        return Masses(np.trim_zeros(np.array(pmf), "b"), WALK, lost + left, rounding)
