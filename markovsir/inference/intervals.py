"""The chance of each change between two observations. What does not depend on the parameters is kept."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains.chain import Chain
from markovsir.inference.draws import Draws, successors
from markovsir.inference.regions import Region, search
from markovsir.jobs.budget import Budget, Cost
from markovsir.jobs.running import Job
from markovsir.models.binomial_chain import BinomialChain
from markovsir.models.continuous import MassAction
from markovsir.models.flows import Flows
from markovsir.numbers import extended
from markovsir.numbers.arithmetic import FLOAT
from markovsir.solvers.transition_probability import (
    REMEDY,
    Bridge,
    Surroundings,
    box,
    contour_cost,
    log_crossing,
    powers,
)
from markovsir.solvers.transition_probability.between import grouped

_WHAT = "The likelihood of these counts"


class Intervals(ABC):
    """Those that are alike are solved once."""

    def __init__(self, flows: Flows, starts: Ints, ends: Ints, gaps: Floats) -> None:
        numbers: dict[tuple[float, ...], int] = {}
        intervals = zip(*starts.tolist(), *ends.tolist(), gaps.tolist(), strict=True)
        self._kinds = np.array([numbers.setdefault(interval, len(numbers)) for interval in intervals])
        first = np.unique(self._kinds, return_index=True)[1]
        self._flows = flows
        self._starts, self._ends, self._gaps = starts[:, first], ends[:, first], gaps[first]
        self._prepare()

    def log_chances(self, chain: Chain, budget: Budget) -> Floats:
        return self._solve(chain, budget).take(self._kinds)

    def are_possible(self, chain: Chain, budget: Budget) -> Mask:
        return self.log_chances(chain, budget) > -np.inf

    @abstractmethod
    def _prepare(self) -> None: ...

    @abstractmethod
    def _solve(self, chain: Chain, budget: Budget) -> Floats: ...


class RateIntervals(Intervals):
    """In continuous time."""

    def _prepare(self) -> None:
        self._surveys: list[_Survey] = []

    def are_possible(self, chain: Chain, budget: Budget) -> Mask:
        crossed = [k for k, bridge in self._bridges(chain, budget)[1] if bridge]
        return np.isin(self._kinds, crossed)

    def _solve(self, chain: Chain, budget: Budget) -> Floats:
        sizes, bridges = self._bridges(chain, budget)
        logs = np.full(self._gaps.size, -np.inf)
        with Job(budget, _WHAT, contour_cost(sizes), REMEDY) as job:
            for k, bridge in bridges:
                if bridge:
                    logs[k] = log_crossing(bridge, float(self._gaps[k]), budget, job)
        return logs

    def _bridges(
        self, chain: Chain, budget: Budget
    ) -> tuple[list[float], Iterator[tuple[int, Bridge | None]]]:
        """Their largest sizes, and each with the number of its interval. They are made one at a time."""
        if isinstance(chain, MassAction) and len(chain.start) == 2:
            falls = np.cumsum(self._starts - self._ends, axis=0)
            rates, corners = (float(chain.infection), float(chain.recovery)), np.vstack([self._starts, falls])
            boxes = (box(s, i, new, gone, *rates) for s, i, new, gone in corners.T.tolist())
            return np.prod(falls + 1.0, axis=0).tolist(), enumerate(boxes)
        self._surveys = self._surveys or self._survey()
        networks = [(survey.intervals, *survey.network(chain, budget)) for survey in self._surveys]
        return [network.leaks.size for intervals, network, _ in networks for _ in intervals], (
            (k, network.bridge(start, end) if end >= 0 else None)
            for intervals, network, found in networks
            for k, start, end in zip(intervals, found.starts, found.ends, strict=True)
        )

    def _survey(self) -> "list[_Survey]":
        """Intervals share their states if they end on the same totals, as all do where every place is on a cycle."""
        kinds = np.unique(self._flows.totals(self._ends), axis=1, return_inverse=True)[1]
        alike = (np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1))
        return [_Survey(self._flows, each, self._starts[:, each], self._ends[:, each]) for each in alike]


class _Found(NamedTuple):
    """The states of one search, and their moves."""

    states: Ints
    sources: Ints
    target_states: Ints
    #: The numbers of the moves' targets, of the starts and of the ends. A state that is not among them has -1.
    targets: Ints
    starts: list[int]
    ends: list[int]


class _Survey:
    """The moves among the states that some starts can reach without passing the totals of their ends."""

    def __init__(self, flows: Flows, intervals: Ints, starts: Ints, ends: Ints) -> None:
        self.intervals, self._flows, self._starts, self._ends = intervals, flows, starts, ends
        #: It is replaced whole, as other threads may be using the last one with other parameters.
        self._found: _Found | None = None

    def network(self, chain: Chain, budget: Budget) -> tuple[Surroundings, _Found]:
        """The search is made again only if these parameters allow other moves than the last did."""
        found = self._found
        moves = chain.moves(found.states, FLOAT) if found else None
        if not (
            found and moves and all(map(np.array_equal, moves[:2], (found.sources, found.target_states)))
        ):
            region = self._search(chain, budget)
            moves = chain.moves(region.states, FLOAT)
            starts, ends = (region.numbers(states).tolist() for states in (self._starts, self._ends))
            self._found = found = _Found(
                region.states, *moves[:2], region.numbers(moves.target), starts, ends
            )
        inside = found.targets >= 0
        leaks = np.bincount(moves.source, moves.weight * ~inside, found.states.shape[1]).astype(float)
        return Surroundings(moves.source[inside], found.targets[inside], moves.weight[inside], leaks), found

    def _search(self, chain: Chain, budget: Budget) -> Region:
        end = self._ends[:, 0]

        def onward(states: Ints) -> Ints:
            targets = chain.moves(states, FLOAT).target
            return targets[:, self._flows.may_reach(targets, end)]

        widest = self._starts[:, np.argmax(self._flows.totals(self._starts).sum(axis=0))]
        with search(budget, len(end) * self._flows.states_between(widest, end)) as job:
            return Region(self._starts, onward, job)


class StepIntervals(Intervals):
    """In discrete time, where the gaps count steps."""

    def _prepare(self) -> None:
        self._walks: dict[int, _Walk] = {}

    def _solve(self, chain: Chain, budget: Budget) -> Floats:
        chain = cast(BinomialChain, chain)
        logs = Draws.between(chain, self._starts, self._ends).log_chances(chain)
        for k in np.flatnonzero((self._gaps > 1) & (chain.count("I", self._starts) > 0)).tolist():
            if k not in self._walks:
                self._walks[k] = _Walk(
                    chain, self._flows, self._starts[:, k], self._ends[:, k], int(self._gaps[k]), budget
                )
            logs[k] = self._walks[k].log_chance(chain, budget)
        return logs


class _Walk:
    """Two steps or more. All but the last may go to any state in between, and the last must go to the end."""

    def __init__(
        self, chain: BinomialChain, flows: Flows, start: Ints, end: Ints, steps: int, budget: Budget
    ) -> None:
        falls = np.cumsum(start - end)
        # With a fixed period it is over once every case has had its turn.
        self._steps = (
            min(steps, chain.period * (int(falls[chain.groups - 1]) + 1) + 1) if chain.period else steps
        )

        def onward(states: Ints) -> tuple[Ints, Ints]:
            source, target = successors(chain, states, end)
            kept = flows.may_reach(target, end)
            return source[kept], target[:, kept]

        # From a typical state, each draw has half as many outcomes as from the start.
        outcomes = np.prod((start - end)[: chain.groups] / 2 + 1) * (1 if chain.period else falls[-1] / 2 + 1)
        with np.errstate(over="ignore"):
            sources = min(flows.states_between(start, end), (4 * outcomes) ** (self._steps - 2.0))
        with search(budget, float(sources * outcomes)) as job:
            region = Region(start[:, None], lambda states: onward(states)[1], job, self._steps - 1)
        source, target = onward(region.states[:, region.inner])
        self._first, order = grouped(region.numbers(target), region.states.shape[1])
        self._sources, self._start = region.inner[source[order]], int(region.numbers(start[:, None])[0])
        self._between = Draws.between(chain, region.states[:, self._sources], target[:, order])
        self._last = Draws.between(chain, region.states, np.broadcast_to(end[:, None], region.states.shape))

    def log_chance(self, chain: BinomialChain, budget: Budget) -> float:
        work = float(self._sources.size) * self._steps
        cost = Cost(work, work * powers.SECONDS_PER_MOVE, 40.0 * self._steps)
        with Job(budget, _WHAT, cost, REMEDY) as job:
            steps = powers.Steps.from_logs(self._first, self._sources, self._between.log_chances(chain))
            law = steps.certain(self._start)
            steps.advance(law, self._steps - 1, self._start, job)
        return extended.log_sum(extended.logs(*law) + self._last.log_chances(chain))
