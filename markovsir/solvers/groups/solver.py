"""The problems for which a chain of many small groups has a faster way than the general solvers."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, TypeVar, cast

import numpy as np

from markovsir.arrays import Floats, Ints, Numbers
from markovsir.chains.groups import FEWER_GROUPS, Subpopulation, estimated_states, groups_of
from markovsir.chains.quantities import NEVER, Comparison
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.search import cost_of
from markovsir.chains.states import numbered
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers.arithmetic import FLOAT, bits_of
from markovsir.numbers.rounding import SMALLEST
from markovsir.solvers.groups import evolution
from markovsir.solvers.groups.one_at_a_time import (
    BYTES_PER_STATE,
    NaturalHistory,
    OneAtATime,
    natural_histories,
)
from markovsir.solvers.problems import Absorption, Evolution, LongRun, Problem
from markovsir.solvers.protocol import UNIFORMIZATION, Solver
from markovsir.solvers.sir.stages import METHOD
from markovsir.solvers.solutions import Masses, StateDistribution, single
from markovsir.solvers.sparse.factors import System

S = TypeVar("S")

#: In floats, the general solvers are as fast up to so many states. So they are where the groups are larger than this,
#: since they leave out the states that hold no mass.
_FEW_STATES, _LARGEST_MEAN_GROUP = 5000, 12
#: With more states than this, a window that holds only the likely ones is better than a list of all.
_MOST_LISTED = 3e6
#: One infective at a time visits about so many states for each last one and each stage, and holds so many at once.
_VISITS_PER_END, _HELD_PER_END, _SECONDS_PER_VISIT = 10, 4, 3e-7
_BATCH = 2**13


class _GroupSolver(Solver[ReactionChain]):
    chains, is_general = ReactionChain, True

    def unsupported(self, problem: Problem[Any]) -> str | None:
        chain = self.chain
        if not (groups := groups_of(chain.rates)):
            return "the chain is not one of many groups"
        if self.budget.arithmetic != FLOAT:
            return None
        if not all(chain.rates.safe_polynomial(k, FLOAT) for k in range(len(chain.network.reactions))):
            return "its rates are beyond floats"
        is_suited = chain.population <= _LARGEST_MEAN_GROUP * len(groups) and self._states > _FEW_STATES
        return None if is_suited or self.budget.method == METHOD else "a general solver is as fast"

    def method_names(self, problem: Problem[Any]) -> tuple[str, ...]:
        asked = type(self)(self.chain, replace(self.budget, method=METHOD))
        return () if asked.unsupported(problem) else self.methods[type(problem)]

    @property
    def _groups(self) -> tuple[Subpopulation, ...]:
        return cast(tuple[Subpopulation, ...], groups_of(self.chain.rates))

    @property
    def _states(self) -> float:
        if (states := self.chain.kept.get(estimated_states)) is None:
            states = self.chain.kept[estimated_states] = estimated_states(self._groups, self._typical_start)
        return float(states)

    @property
    def _typical_start(self) -> list[int]:
        """A random start may have nobody infected, or everybody. This is the one that is nearest to a single case."""
        states = self.chain.start_distribution.states
        in_pools = states[[group.path[0] for group in self._groups]].sum(axis=0)
        return cast(list[int], states[:, np.abs(in_pools - (self.chain.population - 1.1)).argmin()].tolist())


class GroupCourseSolver(_GroupSolver):
    methods: ClassVar = {Evolution: (UNIFORMIZATION,)}

    def unsupported(self, problem: Problem[Any]) -> str | None:
        if reason := Solver.unsupported(self, problem) or super().unsupported(problem):
            return reason
        if self.chain.avoided.clauses:
            return "it needs the probability of the condition from each state"
        if cast(Evolution, problem).with_whole_tail or self.budget.tol == 0:
            return "it leaves out the far tails"
        is_listed = self._states <= _MOST_LISTED and self.budget.allows(
            cost_of(self.chain.rates, 2 * self._states)
        )
        return None if is_listed else "the states are too many to list"

    def evolution(self, problem: Evolution) -> Iterator[StateDistribution]:
        system = System.of(self.chain, NEVER, self.budget)
        if evolution.is_long(system, problem.times):
            yield from self.fall_back(problem)
            return
        states = self.chain.states_of(system.graph)
        for time, masses in zip(
            problem.times.tolist(), evolution.distributions(system, problem.times), strict=True
        ):
            finer = partial(self.with_tol(0.0).fall_back, Evolution(np.array([time])))
            yield StateDistribution(states, masses, partial(single, finer))


class GroupEndSolver(_GroupSolver):
    methods: ClassVar = {Absorption: (METHOD,), LongRun: ()}

    def unsupported(self, problem: Problem[Any]) -> str | None:
        if reason := super().unsupported(problem):
            return reason
        if any(group.leaving[-1] != 0 for group in self._groups) or (
            isinstance(problem, LongRun) and problem.stop.clauses
        ):
            return "the paths do not all run to an end"
        if not all(map(self._is_told_by_the_end, self.chain.avoided.clauses)):
            return "what the chain avoids depends on the order of events"
        histories = natural_histories(self._groups)
        known = {species for each in histories for species in (each.pool, *each.waiting, each.last)}
        moves = np.count_nonzero(self.chain.rates.changes, axis=0).tolist()
        infectious = {species for group in self._groups for species in group.infection}
        starts = self.chain.start_distribution.states
        known -= {
            each.last for each in histories if each.last in infectious and each.last not in each.waiting
        }
        is_read = [k not in known and (moves[k] > 0 or k in infectious) for k in range(len(starts))]
        return "somebody starts in a later stage" if starts[is_read].any() else None

    def _is_told_by_the_end(self, clause: tuple[Comparison, ...]) -> bool:
        """Whether it holds for ever once it does: nothing can undo it, or it says that nothing more can happen."""
        chain = self.chain
        active = [k for group in self._groups for k in (*group.path[1:-1], *group.infection)]
        for quantity, sign, threshold in clause:
            is_emptiness = quantity.is_linear and sign < 0 and threshold <= quantity.constant
            weights = np.pad(quantity.weights, (0, len(chain.initial)))
            if is_emptiness and weights.min() >= 0 and weights[active].all():
                return True
        return not any(
            (chain.can_fall if sign > 0 else chain.can_rise)(quantity) for quantity, sign, _ in clause
        )

    def absorption(self, problem: Absorption) -> Masses:
        size, arithmetic = self.chain.table_size(problem.quantity, problem.size), self.budget.arithmetic
        if (found := self._ends(problem.what, lambda states: problem.quantity.counts(states)[None])) is None:
            return self._general(problem)
        counts, ends = found
        parts = np.split(
            ends.probabilities[np.argsort(counts[0])], np.bincount(counts[0], None, size).cumsum()[:-1]
        )
        total: Callable[[Any], Any] = (
            math.fsum if arithmetic == FLOAT else partial(sum, start=arithmetic.held(0))
        )
        probabilities = np.fromiter(map(total, parts), ends.probabilities.dtype)
        masses = _with_logs(replace(ends, probabilities=probabilities))
        masses.refine = partial(self._general, problem) if ends.dropped else None
        return masses

    def long_run(self, problem: LongRun) -> StateDistribution:
        found = self._ends("The distribution at the end", lambda states: states.astype(np.int32))
        if found is None:
            return self._general(problem)
        states, masses = found
        refine = partial(self._general, problem) if masses.dropped else None
        return StateDistribution(states, _with_logs(masses), refine)

    def _general(self, problem: Problem[S]) -> S:
        """For the probabilities that underflow."""
        return replace(self, budget=replace(self.budget, method=None)).fall_back(problem)

    def _ends(self, what: str, read: Callable[[Ints], Ints]) -> tuple[Ints, Masses] | None:
        """What is read from each last state, with a column for each, and their probabilities.

        It is None if the chain is conditioned and a probability underflows.
        """
        arithmetic, start = self.budget.arithmetic, self.chain.start_distribution
        histories = natural_histories(self._groups)
        # Starts are solved together if they differ only in where the people of each group are.
        frames, frame_of = numbered(_at_the_end(histories, start.states))
        avoided = self.chain.avoided
        found: list[Ints] = []
        roundings = underflows = visits = 0
        cost = self._cost(histories, frames.shape[1])

        def report(visited: int, memory: float) -> None:
            """On a dense graph the estimate can be far too low, so the limits are checked as the work grows."""
            nonlocal visits
            visits += visited
            job.advance(visited)
            job.check_memory(memory)
            job.check_seconds(visits * cost.seconds / cost.work)

        def compute() -> Numbers:
            nonlocal roundings, underflows
            found.clear()
            masses, weights = [], start.numbers(arithmetic)
            for k, frame in enumerate(frames.T):
                walk = OneAtATime(histories, [frame[each.last] for each in histories])
                ends = walk.ends(start.states[:, frame_of == k], weights[frame_of == k], arithmetic, report)
                for first in range(0, ends.keys.size, _BATCH):
                    states = _states(histories, frame, walk.pools(ends.keys[first : first + _BATCH]))
                    is_kept = ~avoided.holds(states := states[: len(self.chain.start)])
                    found.append(read(states[:, is_kept]))
                    masses.append(ends.masses[first : first + _BATCH][is_kept])
                    job.check_memory(2 * sum(each.nbytes for each in found))
                roundings, underflows = max(roundings, ends.roundings), underflows + ends.underflows
            kept = np.concatenate(masses)
            if not avoided.clauses or underflows:
                return kept
            roundings = 2 * roundings + 3
            return cast(Numbers, kept / (math.fsum(kept) if arithmetic == FLOAT else kept.sum()))

        with Job(self.budget, what, cost, FEWER_GROUPS) as job:
            held = compute() if arithmetic == FLOAT else arithmetic.solve(compute)
        if avoided.clauses and (underflows or not held.size):
            return None
        rounding = arithmetic.rounding(roundings + 3)
        return np.hstack(found), Masses(held, METHOD, 2 * SMALLEST * underflows, rounding)

    def _cost(self, histories: list[NaturalHistory], solves: int) -> Cost:
        groups, arithmetic = self._groups, self.budget.arithmetic
        ends = estimated_states(groups, self._typical_start, at_the_end=True)
        seconds, memory = _SECONDS_PER_VISIT, float(BYTES_PER_STATE)
        if arithmetic != FLOAT:
            rates = {rate for group in groups for rate in (*group.infection.values(), *group.leaving)}
            each = arithmetic.cost_of_step(self.chain.population * len(rates), bits_of(*rates) + 2)
            seconds, memory = seconds + each[0], memory + each[1]
        stages = max(1, *(len(each.stages) for each in histories))
        return Cost.of(solves * ends * stages * _VISITS_PER_END, seconds, ends * _HELD_PER_END * memory)


def _at_the_end(histories: list[NaturalHistory], states: Ints) -> Ints:
    """The states with everybody in each group in its last species."""
    ended = states.copy()
    for each in histories:
        earlier = [species for species in (each.pool, *each.waiting) if species != each.last]
        ended[each.last] += states[earlier].sum(axis=0)
        ended[earlier] = 0
    return ended


def _states(histories: list[NaturalHistory], frame: Ints, pools: Ints) -> Ints:
    states = np.repeat(frame[:, None], pools.shape[1], axis=1)
    states[[each.pool for each in histories]] = pools
    states[[each.last for each in histories]] -= pools
    return states


def _with_logs(masses: Masses) -> Masses:
    """Floats that have not underflowed tell their logarithms."""
    if masses.probabilities.dtype == float and not masses.dropped:
        with np.errstate(divide="ignore"):
            masses.logs = cast(Floats, np.log(masses.probabilities))
    return masses
