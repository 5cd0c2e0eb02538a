"""Any quantity of each run, from simulating the same seeds again with a log of the events.

A simulator may leave a run that can still change, as when immunity wanes after the last infection. Such runs go on
from where they were left, with other random numbers, until the answer is known. All the runs of a chunk go on
together and in the same rounds, so every question sees the same paths.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache, partial
from typing import Any, cast

import numpy as np

from markovsir.arrays import Floats, Ints, Mask, Numbers
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.stepped_chain import reactions_of
from markovsir.epidemic import words
from markovsir.errors import TooLarge
from markovsir.expressions import trees
from markovsir.expressions.pieces import at_time, has_time, piece_after
from markovsir.expressions.signs import Sign, sign_of
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.runtime.kernels import STOP, threads
from markovsir.simulation.blocks import CHUNK_ROWS, GOING_ON, Block, Chunk, RunPlan
from markovsir.simulation.reading import LoggedRuns, LogReader
from markovsir.simulation.record import Record, Simulator

SECONDS_TO_READ_A_ROW, _BYTES_PER_ROW, _BYTES_PER_COLUMN = 6e-8, 96, 24
#: The runs of a chunk may go on for this many events, and so many more for each run, person and species.
_EVENTS_TO_GO_ON, _EVENTS_EACH = 10**7, 4
_FEWEST_IN_A_ROUND, _MOST_IN_A_ROUND = 16, 4096
#: A round of a timed model may have to work out new pieces of its schedule.
_EVENTS_FOR_A_TIMED_ROUND = 10**4
#: A condition is followed through so many breakpoints. With so few indicators, all their values are tried first.
_MOST_PIECES, _MOST_INDICATORS_TRIED = 10**4, 8


class RunStatistic(ABC):
    """One answer for each of some runs, from their rows. A later call goes on from the last rows of an earlier one."""

    values: Numbers

    @abstractmethod
    def add(self, runs: Ints, rows: LoggedRuns, table: Ints) -> None: ...

    def is_known(self, runs: Ints, now: Floats) -> Mask:
        """Whether nothing that happens from now on matters."""
        return np.zeros(runs.size, bool)

    def result(self) -> Numbers:
        return self.values


class _TimeTo(RunStatistic):
    def __init__(self, reader: LogReader, size: int) -> None:
        self._condition, self.values = reader.condition, np.full(size, np.inf)

    def add(self, runs: Ints, rows: LoggedRuns, table: Ints) -> None:
        assert self._condition
        first, is_met = rows.first_where(self._condition.holds(table))
        self.values[runs] = np.minimum(self.values[runs], np.where(is_met, rows.times[first], np.inf))

    def is_known(self, runs: Ints, now: Floats) -> Mask:
        return np.asarray(self.values[runs] < np.inf)


class _TimeToWithTime(RunStatistic):
    """For a condition that uses t, and so may come to hold between two events."""

    def __init__(self, start: Fraction, reader: LogReader, size: int) -> None:
        self._start, self._reader, self.values = start, reader, np.full(size, np.inf)
        #: A value that is found in a run's last state stands only if no event comes before it.
        self._is_final = np.zeros(size, bool)

    def add(self, runs: Ints, rows: LoggedRuns, table: Ints) -> None:
        ends = np.append(rows.times[1:], np.inf)
        ends[rows.last] = np.inf
        owners, met = np.repeat(np.arange(runs.size), rows.length), np.full(ends.size, np.inf)
        is_open, count = ~self._is_final[runs], len(self._reader.indicated)
        waiting = np.flatnonzero(is_open[owners])
        if count <= _MOST_INDICATORS_TRIED:
            patterns = itertools.product((0, 1), repeat=count)
            waiting = waiting[np.any([self._holds(table[:, waiting], each) for each in patterns], axis=0)]
        for begin, end, pattern in self._pieces():
            times = np.maximum(rows.times[waiting], begin)
            is_within = (times < end) | (times == begin)
            is_within &= (times < ends[waiting]) | (times == rows.times[waiting])
            found = np.flatnonzero(is_within)[self._holds(table[:, waiting[is_within]], pattern)]
            met[waiting[found]] = times[found]
            waiting = waiting[(ends[waiting] >= end) & ~np.isin(owners[waiting], owners[waiting[found]])]
            if not waiting.size:
                break
        first, is_met = rows.first_where(met < np.inf)
        self.values[runs[is_open]] = met[first[is_open]]
        self._is_final[runs] |= is_met & (first < rows.last)

    def is_known(self, runs: Ints, now: Floats) -> Mask:
        return np.asarray(self._is_final[runs] | (self.values[runs] < now))

    def _holds(self, table: Ints, pattern: tuple[int, ...]) -> Mask:
        assert self._reader.condition
        indicators = np.repeat(np.array(pattern)[:, None], table.shape[1], axis=1)
        return self._reader.condition.holds(np.vstack([table, indicators]))

    def _pieces(self) -> Iterator[tuple[float, float, tuple[int, ...]]]:
        """Each breakpoint and then the interval after it, in time since the start, with the indicators there."""
        now, indicated = self._start, self._reader.indicated
        for _ in range(_MOST_PIECES):
            begin = float(now - self._start)
            yield begin, begin, tuple(int(bool(at_time(each, now))) for each in indicated)
            after, ends = zip(*(piece_after(each, now) for each in indicated), strict=True)
            yield begin, float(min(ends) - self._start), tuple(int(bool(each)) for each in after)
            if (now := min(ends)) == np.inf:
                return
        raise TooLarge(
            f"A run has not met {self._reader.text!r} by the time {float(now):.3g}, and the condition goes on changing "
            "with the time. Add a last time to it, as in '… or t >= 100'."
        )


class _Last(RunStatistic):
    def __init__(self, reader: LogReader, size: int) -> None:
        self._quantity, self._table = reader.quantity, np.zeros((0, size), np.int64)

    def add(self, runs: Ints, rows: LoggedRuns, table: Ints) -> None:
        if not len(self._table):
            self._table = table[:, rows.last]
        self._table[:, runs] = table[:, rows.last]

    def result(self) -> Numbers:
        return self._quantity.of(self._table)


class _Peak(RunStatistic):
    def __init__(self, reader: LogReader, size: int) -> None:
        self._quantity, self.values, self.times = reader.quantity, np.full(size, -(2**62)), np.zeros(size)

    def add(self, runs: Ints, rows: LoggedRuns, table: Ints) -> None:
        values = self._quantity.of(table)
        peaks = np.maximum.reduceat(values, rows.first)
        first, _ = rows.first_where(values == np.repeat(peaks, rows.length))
        is_higher = peaks > self.values[runs]
        self.values[runs[is_higher]] = peaks[is_higher]
        self.times[runs[is_higher]] = rows.times[first[is_higher]]


class _PeakTime(_Peak):
    def result(self) -> Numbers:
        return self.times


class _Total(RunStatistic):
    def __init__(self, reader: LogReader, size: int) -> None:
        self._quantity, self.values, self._last = reader.quantity, np.zeros(size), np.zeros(size)

    def add(self, runs: Ints, rows: LoggedRuns, table: Ints) -> None:
        values, stays = self._quantity.floats(table), np.diff(rows.times, append=0)
        stays[rows.last] = 0
        self.values[runs] += np.add.reduceat(values * stays, rows.first)
        self._last[runs] = values[rows.last]

    def result(self) -> Numbers:
        return np.where(self._last == 0, self.values, np.copysign(np.inf, self._last))


class _At(RunStatistic):
    def __init__(self, times: Floats, reader: LogReader, size: int) -> None:
        self._quantity, self._times = reader.quantity, times
        self._table = np.zeros((0, size, times.size), np.int64)

    def add(self, runs: Ints, rows: LoggedRuns, table: Ints) -> None:
        if not len(self._table):
            self._table = np.zeros((len(table), *self._table.shape[1:]), np.int64)
        for k, time in enumerate(self._times):
            passed = np.add.reduceat(rows.times <= time, rows.first, dtype=np.int64)
            self._table[:, runs[passed > 0], k] = table[:, (rows.first + passed - 1)[passed > 0]]

    def is_known(self, runs: Ints, now: Floats) -> Mask:
        return np.asarray(now >= self._times.max(initial=0))

    def result(self) -> Numbers:
        return (self._quantity.of if self._quantity.is_linear else self._quantity.floats)(self._table)


@dataclass(frozen=True)
class Resimulation:
    """The methods are those of `results.runs.Quantities`."""

    plan: RunPlan
    blocks: tuple[Block, ...]
    budget: Budget

    def time_to(self, condition: Any) -> Floats:
        if self.plan.clock or not words.has_t(self.plan.epidemic, condition):
            return self._in_time(self._statistic(condition, _TimeTo, is_condition=True))
        kind = partial(_TimeToWithTime, cast(ReactionChain, self.plan.epidemic.chain).time)
        return self._statistic(condition, kind, is_condition=True, is_timed=True)

    def last(self, of: Any) -> Ints:
        return self._statistic(of, _Last)

    def peak(self, of: Any) -> Ints:
        return self._statistic(of, _Peak)

    def peak_time(self, of: Any) -> Floats:
        return self._in_time(self._statistic(of, _PeakTime))

    def total(self, of: Any) -> Floats:
        return self._in_time(self._statistic(of, _Total))

    def at(self, times: Floats, of: Any) -> Numbers:
        steps = self.plan.clock.steps(times) if self.plan.clock else times
        return self._statistic(of, partial(_At, steps), columns=times.size)

    def _in_time(self, steps: Floats) -> Floats:
        return self.plan.clock.times(steps) if self.plan.clock else steps

    def _statistic(
        self,
        text: Any,
        kind: Callable[[LogReader, int], RunStatistic],
        columns: int = 1,
        *,
        is_condition: bool = False,
        is_timed: bool = False,
    ) -> Numbers:
        reader = LogReader(self.plan.epidemic, text, is_condition=is_condition, is_timed=is_timed)
        simulator = reader.logging(self.plan.make_simulator())
        runs = sum(block.size if block.kept is None else block.kept.size for block in self.blocks)
        cost = cost_of_logs(self.plan, simulator, self.blocks)
        cost = cost._replace(memory=cost.memory + runs * columns * _BYTES_PER_COLUMN)
        with Job(self.budget, f"Reading {text!r} in {runs:,} runs", cost, "fewer runs") as job:
            parts = job.run_all(
                [partial(self._of_block, simulator, reader, kind, each) for each in self.blocks]
            )
        return np.concatenate(list(itertools.chain(*parts)))

    def _of_block(
        self,
        simulator: Simulator,
        reader: LogReader,
        kind: Callable[[LogReader, int], RunStatistic],
        block: Block,
        watch: Floats,
    ) -> list[Numbers]:
        results = []
        for number, chunk in enumerate(self.plan.logged(simulator, block, watch)):
            if not chunk.kept.size:
                continue
            rows, statistic = LoggedRuns.of(*chunk), kind(reader, chunk.kept.size)
            table = reader.table(rows, self.plan.starts.earlier_cases[chunk.record.start[chunk.kept]])
            statistic.add(np.arange(chunk.kept.size), rows, table)
            if simulator.go_on:
                self._go_on(
                    simulator, reader, statistic, chunk, rows, table, block.stream(GOING_ON, number), watch
                )
            results.append(statistic.result())
        return results

    def _go_on(
        self,
        simulator: Simulator,
        reader: LogReader,
        statistic: RunStatistic,
        chunk: Chunk,
        rows: LoggedRuns,
        table: Ints,
        rng: np.random.Generator,
        watch: Floats,
    ) -> None:
        assert simulator.go_on
        chain, grid = cast(ReactionChain, reactions_of(self.plan.epidemic.chain)), self.plan.grid
        # A run that was left before the last recorded time is known to have had no event until then.
        now = np.maximum(chunk.record.reached[chunk.kept], grid[grid < np.inf].max(initial=0))
        runs = np.flatnonzero(now < np.inf)
        states, table = chunk.record.ends[chunk.kept[runs]], table[:, rows.last[runs]]
        now, entered = now[runs], rows.times[rows.last[runs]]
        left = _EVENTS_TO_GO_ON + _EVENTS_EACH * states.size * chain.population
        while runs.size:
            may_change = _may_change(chain, reader, states, float(self._in_time(now).min()))
            if (statistic.is_known(runs, now) | ~may_change).all():
                return
            if left < 0:
                raise TooLarge(
                    f"A run was still going at time {now.min():.3g}, and {reader.text!r} may go on changing for ever. "
                    "Ask for value_at(times) at finite times."
                )
            most = int(np.clip(CHUNK_ROWS // runs.size, _FEWEST_IN_A_ROUND, _MOST_IN_A_ROUND))
            record = Record.empty(states, np.arange(runs.size), grid[:0], most * runs.size, len(rows.counts))
            record.reached[:] = now
            simulator.go_on(most)(rng, record, watch)
            if watch[STOP]:
                return
            rows = LoggedRuns.of(record, np.arange(runs.size))
            rows.times[rows.first] = entered
            table = reader.table(rows, 0, table)
            statistic.add(runs, rows, table)
            goes_on = record.reached < np.inf
            left -= max(rows.times.size, most * goes_on.sum()) + _EVENTS_FOR_A_TIMED_ROUND * chain.is_timed
            runs, states, table = runs[goes_on], record.ends[goes_on], table[:, rows.last[goes_on]]
            now, entered = record.reached[goes_on], rows.times[rows.last[goes_on]]


def cost_of_logs(plan: RunPlan, simulator: Simulator, blocks: tuple[Block, ...]) -> Cost:
    """Of logging and reading the events of these blocks, a chunk at a time in each thread."""
    chunks = [rows for block in blocks for _, rows in block.chunks]
    workers, each = min(len(blocks), threads()), simulator.seconds / simulator.length + SECONDS_TO_READ_A_ROW
    memory = workers * max(chunks) * (_BYTES_PER_ROW + _BYTES_PER_COLUMN * len(plan.epidemic.compartments))
    return Cost(sum(chunks), sum(chunks) * each / workers, memory)


def _may_change(chain: ReactionChain, reader: LogReader, states: Ints, now: float) -> Mask:
    """Whether the value may still change after each state, as far as the form of the rates shows."""
    rates = chain.rates
    if chain.is_timed and now:  # What is due at this very time may be still to come.
        rates, _ = chain.schedule.remaining(chain.time + Fraction(now * (1 - 1e-12)))
    patterns, which = np.unique(states > 0, axis=0, return_inverse=True)
    table = np.array([_possible_from(rates, tuple(each)) for each in patterns.tolist()], bool)
    return np.asarray(table[:, reader.is_changed_by(rates.network)].any(axis=1))[which.ravel()]


@lru_cache(256)
def _possible_from(rates: Rates, is_occupied: tuple[bool, ...]) -> Mask:
    """Whether each reaction, and then each trigger, may happen at some time."""
    network, empty = rates.network, {k for k, each in enumerate(is_occupied) if not each}
    changed: set[int] = set()
    while True:
        reacts = [
            each.source not in empty and sign_of(rate, empty) != Sign.ZERO
            for each, rate in zip(network.reactions, rates.forms, strict=True)
        ]
        fires = [
            has_time(each.condition) or bool(trees.counts_in(each.condition) & changed)
            for each in network.triggers
        ]
        assigned = {k for each in itertools.compress(network.triggers, fires) for k, _ in each.assignments}
        changes = network.changes[reacts]
        filled = assigned.union(np.flatnonzero((changes > 0).any(axis=0)).tolist())
        moved = assigned.union(np.flatnonzero(changes.any(axis=0)).tolist())
        if moved <= changed and empty.isdisjoint(filled):
            return np.array(reacts + fires)
        empty, changed = empty - filled, changed | moved
