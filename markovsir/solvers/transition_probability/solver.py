"""Transition probabilities in continuous time: finding each bridge, and the cheapest way across it."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeAlias, cast

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.quantities import Condition
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.search import cost_of, search
from markovsir.chains.states import numbered
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.solvers.problems import Problem, TransitionProbabilities
from markovsir.solvers.protocol import REFERENCE, Solver
from markovsir.solvers.sir.geometry import Lattice
from markovsir.solvers.sir.solver import lattice_of
from markovsir.solvers.transition_probability import contour, powers, series, squaring
from markovsir.solvers.transition_probability.box import box
from markovsir.solvers.transition_probability.bridges import Bridge, EdgeList, longest_move

_Method: TypeAlias = Callable[[Bridge, float, Job], float | None]

_WHAT = "The probability of one row of counts given the row before"
WHAT, FINDING = "The likelihood of these counts", "Finding the states between two rows of counts"
REMEDY = "rows that are closer in time, or rates nearer to those of the data"

#: If no method is sure to fit the budget, the series is tried for this many seconds, since it may converge early.
_TRIAL_SECONDS = 2.0
#: A distribution takes about this many steps per person to settle.
_STEPS_TO_SETTLE = 100


class BridgeSolver(Solver[ReactionChain]):
    """The solver for any network. It finds each bridge by a search."""

    chains = ReactionChain
    methods: ClassVar = {TransitionProbabilities: (REFERENCE,)}

    def transition_probabilities(self, problem: TransitionProbabilities) -> Floats:
        sizes, bridges = self._bridges(problem)
        logs = np.full(problem.times.size, -np.inf)
        if problem.only_if_possible:
            logs[[k for k, bridge in bridges if bridge]] = 0
            return logs
        cost = Cost.of(sum(sizes), contour.SECONDS_PER_STATE, contour.BYTES_PER_STATE * max(sizes))
        with Job(self.budget, WHAT, cost, REMEDY) as job:
            for k, bridge in bridges:
                if bridge:
                    logs[k] = log_crossing(bridge, float(problem.times[k]), self.budget, job)
        return logs

    def _bridges(
        self, problem: TransitionProbabilities
    ) -> tuple[list[float], Iterator[tuple[int, Bridge | None]]]:
        """Upper bounds on the sizes of the bridges, and an iterator that builds each, with its interval's index."""
        if (regions := problem.prepared.get(self.chain.structure)) is None:
            regions = problem.prepared[self.chain.structure] = list(_regions(self.chain, problem))
        found = [(region.intervals, *self._searched(region)) for region in regions]
        return [edges.leaks.size for intervals, edges, _ in found for _ in intervals], (
            (k, edges.bridge(start, end) if end >= 0 else None)
            for intervals, edges, ends in found
            for k, (start, end) in zip(intervals, ends, strict=True)
        )

    def _searched(self, region: "_Region") -> tuple[EdgeList, list[list[int]]]:
        """The region's edges, and the indices of each interval's start and end. An end that was not found has -1."""
        rates = self.chain.rates
        cost = cost_of(rates, region.most_states)
        with Job(self.budget, FINDING, cost, REMEDY) as job:
            states, edges, refusal = search(
                rates, region.roots, region.beyond, region.most_states, self.budget, job
            )
        if refusal:
            raise InvalidModel(refusal)
        # In the order of their counts, neighbours have close numbers.
        distinct, numbers = numbered(np.hstack([states.T, region.ends]))
        is_found = np.bincount(numbers[: len(states)], minlength=distinct.shape[1]) > 0
        ends = numbers[len(states) :]
        sources = np.repeat(numbers[: len(states)], np.diff(edges.first))
        pairs = np.transpose([numbers[region.root_of], np.where(is_found[ends], ends, -1)]).tolist()
        return EdgeList(sources, numbers[edges.target], edges.rate, np.zeros(distinct.shape[1])), pairs


class BoxSolver(BridgeSolver):
    """The solver for SIR, whose bridges need no search."""

    def unsupported(self, problem: Problem[Any]) -> str | None:
        chain = self.chain
        return None if lattice_of(chain) else "the chain is not SIR"

    def _bridges(
        self, problem: TransitionProbabilities
    ) -> tuple[list[float], Iterator[tuple[int, Bridge | None]]]:
        stages, (_, _, *rates) = self.chain.stages, cast(Lattice, lattice_of(self.chain))
        assert stages is not None
        if (corners := problem.prepared.get(BoxSolver)) is None:
            starts, ends = (
                self.chain.in_full(each)[[stages.pool, *stages.stages]]
                for each in (problem.starts, problem.ends)
            )
            corners = problem.prepared[BoxSolver] = np.vstack(
                [starts, np.cumsum(starts - ends, axis=0)]
            ).T.tolist()
        sizes = [(infections + 1.0) * (recoveries + 1.0) for _, _, infections, recoveries in corners]
        return sizes, enumerate(box(s, i, new, gone, *rates) for s, i, new, gone in corners)


class _Region(NamedTuple):
    """Intervals that end on the same totals, and so can share a search. States count every species."""

    intervals: list[int]
    #: The distinct starts, one per row, and the row of each interval's start.
    roots: Ints
    root_of: Ints
    ends: Ints
    #: It holds where a total has fallen too far for the ends to be reached.
    beyond: Condition
    most_states: float


def _regions(chain: ReactionChain, problem: TransitionProbabilities) -> Iterator[_Region]:
    structure = chain.structure
    starts, ends = chain.with_rest(problem.starts), chain.with_rest(problem.ends)
    totals, kinds = numbered(structure.falling @ ends)
    for kind, least in enumerate(totals.T.tolist()):
        alike = np.flatnonzero(kinds == kind)
        roots, root_of = numbered(chain.in_full(problem.starts[:, alike]))
        beyond = chain.any_below(structure.falling, least)
        widest = starts[:, alike[np.argmax((structure.falling @ starts[:, alike]).sum(axis=0))]]
        most = structure.states_between(widest, ends[:, alike[0]])
        yield _Region(alike.tolist(), roots.T, root_of, chain.in_full(problem.ends[:, alike]), beyond, most)


def log_crossing(bridge: Bridge, time: float, budget: Budget, job: Job) -> float:
    """The logarithm of the probability of being at the end after this time. `job` has admitted the contour."""
    if bridge.size == 1:
        return -float(bridge.exits[0]) * time
    allows_shortcuts = budget.method != REFERENCE
    if (
        allows_shortcuts
        and bridge.is_acyclic
        and (found := contour.log_probability(bridge, time, job)) is not None
    ):
        return found

    for cost, method in _attempts(bridge, time, budget, allows_shortcuts):
        with Job(budget, _WHAT, cost, REMEDY) as attempt:
            if (found := method(bridge, time, attempt)) is not None:
                return found
    raise AssertionError("the last method always answers")


def _attempts(
    bridge: Bridge, time: float, budget: Budget, allows_shortcuts: bool
) -> list[tuple[Cost, _Method]]:
    """The methods to try, with their costs, cheapest first. All but the last may return None."""
    steps = series.steps_needed(bridge, time)
    by_series, by_squaring = _series_cost(bridge, steps), _squaring_cost(bridge, time)
    squares = by_squaring.seconds < by_series.seconds and by_squaring.memory <= budget.max_memory
    sure: tuple[Cost, _Method] = (
        (by_squaring, squaring.log_probability) if squares else (by_series, series.log_probability)
    )
    if bridge.is_acyclic:
        return [sure]

    # The states are sorted by their counts, so this is about the number of people.
    to_settle = _STEPS_TO_SETTLE * bridge.size / longest_move(bridge.first, bridge.sources)
    in_floats = by_squaring._replace(seconds=by_squaring.work * squaring.SECONDS_IN_FLOATS)
    is_quicker = allows_shortcuts and budget.allows(in_floats) and in_floats.seconds < sure[0].seconds
    attempts: list[tuple[Cost, _Method]] = [(in_floats, squaring.log_probability_in_floats)] * is_quicker + [
        sure
    ]

    cost, first = attempts[0]
    seconds = cost.seconds / 2 if budget.allows(cost) else min(_TRIAL_SECONDS, budget.max_seconds / 2)
    most_steps = steps * (seconds / by_series.seconds)
    repeats = first is series.log_probability and budget.allows(cost)
    if not repeats and most_steps > to_settle:
        attempts.insert(
            0, (_series_cost(bridge, most_steps), partial(series.log_probability, most_steps=most_steps))
        )
    return attempts


def _series_cost(bridge: Bridge, steps: float) -> Cost:
    moves = bridge.sources.size + bridge.size
    return Cost(moves * steps, moves * steps * powers.SECONDS_PER_MOVE, 100.0 * moves)


def _squaring_cost(bridge: Bridge, time: float) -> Cost:
    entries = (bridge.size + 1.0) ** 2
    products = entries**1.5 * squaring.squarings(bridge, time)
    return Cost.of(products, squaring.SECONDS_PER_PRODUCT, entries * squaring.BYTES_PER_ENTRY)
