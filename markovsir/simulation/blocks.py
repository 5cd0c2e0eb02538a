"""Blocks of runs. Each has its own seed, so it can be simulated again with a log of its events."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.chain import Chain
from markovsir.chains.clock import Clock
from markovsir.chains.starts import Start
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.numbers.arithmetic import FLOAT
from markovsir.runtime.kernels import STOP
from markovsir.simulation.record import Fill, Record, Simulator

#: A log is made in chunks of about this many rows. A chunk holds whole runs.
CHUNK_ROWS = 2**16
#: A random start may leave out at most this probability.
_MOST_DROPPED = 1e-7
#: The streams that a block derives from its seed, beside that of its runs.
STARTS, GOING_ON = range(2)


class Starts(NamedTuple):
    #: One per row.
    states: Ints
    probabilities: Floats
    #: For each, the cases who are no longer infected.
    earlier_cases: Ints

    @staticmethod
    def of(epidemic: Epidemic[Chain]) -> "Starts":
        """Infection from outside at time 0 is left to the simulator, unless it is part of a random start."""
        chain = epidemic.chain.before_triggers
        start = chain.random_start or Start.certain(tuple(chain.in_full(np.array(chain.start)).tolist()))
        start = start.with_cases()
        if start.dropped > _MOST_DROPPED and start.refine:
            start = start.refine().with_cases()
        if start.dropped > _MOST_DROPPED:
            raise InvalidModel(
                f"The start leaves out a probability of {start.dropped:.2g}, from which no run could be drawn. "
                f"Solve its transient with tol={_MOST_DROPPED:g} or less."
            )
        infected = epidemic.people_in(epidemic.roles.infected).of(start.states)
        cases = start.cases if isinstance(start.cases, np.ndarray) else infected
        probabilities = np.asarray(start.numbers(FLOAT), float)
        return Starts(
            np.array(start.states.T, np.int64, order="C"),
            probabilities / probabilities.sum(),
            cases - infected,
        )


class Block(NamedTuple):
    seed: np.random.SeedSequence
    size: int
    #: The numbers of runs and of rows in each chunk of its log. They are known once it has been simulated.
    chunks: tuple[tuple[int, int], ...] = ()
    #: The runs that count, in order, or None if all do.
    kept: Ints | None = None

    def stream(self, *key: int) -> np.random.Generator:
        """Random numbers that are independent of those of the runs, and of those with another key."""
        seed = np.random.SeedSequence(self.seed.entropy, spawn_key=(*self.seed.spawn_key, *key))
        return np.random.default_rng(seed)


class Chunk(NamedTuple):
    record: Record
    #: The record's runs that count.
    kept: Ints


@dataclass(frozen=True)
class RunPlan:
    """All that decides the runs of a block, apart from its seed. It can be pickled, which a simulator cannot."""

    epidemic: Epidemic[Chain]
    make_simulator: Callable[[], Simulator]
    starts: Starts
    #: If there is a clock, the simulator counts steps.
    clock: Clock | None
    #: The sorted times at which the counts are recorded. With a clock, they are whole steps.
    grid: Floats
    cuts_off: bool = False

    def fill_of(self, simulator: Simulator) -> Fill:
        return (self.cuts_off and simulator.fill_until_last_time) or simulator.fill

    def simulated(self, fill: Fill, block: Block, watch: Floats) -> tuple[Block, Record]:
        """The block with its chunks, and its record without a log."""
        record = self._record(self._drawn(block), 0)
        fill(np.random.default_rng(block.seed), record, watch)
        firsts = np.flatnonzero(np.diff(np.cumsum(record.length) // CHUNK_ROWS, prepend=-1))
        runs, rows = np.diff(firsts, append=block.size), np.add.reduceat(record.length, firsts)
        return block._replace(chunks=tuple(zip(runs.tolist(), rows.tolist(), strict=True))), record

    def logged(self, simulator: Simulator, block: Block, watch: Floats) -> Iterator[Chunk]:
        """The same runs again, with their events."""
        rng, start, first = np.random.default_rng(block.seed), self._drawn(block), 0
        kept = np.arange(block.size) if block.kept is None else block.kept
        for runs, rows in block.chunks:
            record = self._record(start[first : first + runs], rows, simulator.counters)
            self.fill_of(simulator)(rng, record, watch)
            if watch[STOP]:
                return
            low, high = np.searchsorted(kept, [first, first + runs])
            yield Chunk(record, kept[low:high] - first)
            first += runs

    def _drawn(self, block: Block) -> Ints:
        if (count := len(self.starts.states)) == 1:
            return np.zeros(block.size, np.int64)
        return block.stream(STARTS).choice(count, block.size, p=self.starts.probabilities)

    def _record(self, start: Ints, rows: int, counters: int = 0) -> Record:
        return Record.empty(
            self.starts.states, start, self.grid, rows, len(self.epidemic.compartments), counters
        )
