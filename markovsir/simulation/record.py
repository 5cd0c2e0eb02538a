"""What a simulator is, and what it records."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.chain import Hidden
from markovsir.errors import TooLarge
from markovsir.runtime.kernels import inlined, kernel


class Record(NamedTuple):
    """The input and the output arrays for some runs."""

    #: The states in which a run can start, one per row and in the coordinates of a `Start`, and the row of each run.
    starts: Ints
    start: Ints
    #: It counts those who are infected at the start, and no earlier cases.
    final_size: Ints
    duration: Floats
    peak: Ints
    #: The number of states that each run passed through.
    length: Ints
    #: The sorted times, and the counts by run, time and compartment.
    times: Floats
    on_grid: Ints
    #: If events are logged: the time of each, and the counts after it.
    event_times: Floats
    events: Ints
    #: If events are logged, a simulator that has `go_on` writes the state in which it left each run, and the time up
    #: to which it followed it. `go_on` starts from that time, and writes inf once a run can change no more.
    ends: Ints
    reached: Floats

    @staticmethod
    def empty(
        starts: Ints, start: Ints, times: Floats, rows: int, compartments: int, counters: int = 0
    ) -> "Record":
        def counts(*shape: int) -> Ints:
            return np.zeros(shape, np.int64)

        runs = start.size
        return Record(
            starts,
            start,
            final_size=counts(runs),
            duration=np.zeros(runs),
            peak=counts(runs),
            length=counts(runs),
            times=times,
            on_grid=counts(runs, times.size, compartments),
            event_times=np.zeros(rows),
            events=counts(rows, compartments + counters),
            ends=counts(runs * bool(rows), starts.shape[1]),
            reached=np.zeros(runs * bool(rows)),
        )


#: `fill(rng, record, watch)` simulates as many runs as the record holds, one after the other.
Fill: TypeAlias = Callable[[np.random.Generator, Record, Floats], None]


class Simulator(NamedTuple):
    fill: Fill
    #: Estimates for one run: the number of states that it visits, and the seconds to simulate it.
    length: float
    seconds: float
    #: Like `fill`, but it cuts each run off at the last of the times. It is used if a run is too long.
    fill_until_last_time: Fill | None = None
    #: If `fill` may leave a run that can still change: `go_on(n)` simulates the first n steps of each run.
    go_on: Callable[[int], Fill] | None = None
    #: Where the states do not tell what happened between them: the same simulator, with these counters in its log
    #: after the compartments. Also how many it has there.
    counting: "Callable[[tuple[Hidden, ...]], Simulator] | None" = None
    counters: int = 0


class RunTooLong(TooLarge):
    """A run may never end."""


@kernel
def record_state(
    record: Record, run: int, row: int, seen: int, start: float, end: float, counts: Any, i: int
) -> int:
    """Record that a run has these counts, and i infected, from `start` until just before `end`.

    `row` counts the record's states so far, and `seen` the grid times that this run has passed. Returns the
    new `seen`.
    """
    record_entry(record, run, row, start, counts, i)
    return record_stay(record, run, seen, end, counts)


@inlined
def record_entry(record: Record, run: int, row: int, start: float, counts: Any, i: int) -> None:
    record.length[run] += 1
    record.peak[run] = max(record.peak[run], i)
    if record.event_times.size:
        record.event_times[row] = start
        for k in range(len(counts)):
            record.events[row, k] = counts[k]


@inlined
def record_stay(record: Record, run: int, seen: int, end: float, counts: Any) -> int:
    while seen < record.times.size and (record.times[seen] < end or end == np.inf):
        for k in range(record.on_grid.shape[2]):
            record.on_grid[run, seen, k] = counts[k]
        seen += 1
    return seen
