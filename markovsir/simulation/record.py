"""What a simulator writes down as it goes, and the running of many runs on all cores."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints, Numbers
from markovsir.budget import Budget, Cost
from markovsir.clock import Clock
from markovsir.jobs import Job
from markovsir.kernels import kernel, threads
from markovsir.results.runs import Runs

#: Runs are split into this many blocks, each with its own stream, so that a seed gives the same runs on
#: any number of cores.
_BLOCKS = 8
_BYTES_PER_RUN, _BYTES_PER_ROW = 48, 80


class Record(NamedTuple):
    """Room for a block of runs."""

    final_size: Ints
    duration: Floats
    peak: Ints
    #: The number of states that each run passed through.
    length: Ints
    #: Sorted times, and for each run and time, S and I.
    times: Floats
    on_grid: Ints
    #: Where events are logged, each one's time, and S and I after it.
    event_times: Floats
    events: Ints


class Simulator(NamedTuple):
    """`fill(rng, record, watch)` makes the runs that the record has room for."""

    fill: Callable[[np.random.Generator, Record, Floats], None]
    #: Per run, on average: the states passed through, and the time that takes.
    length: float
    seconds: float


@kernel
def note(record: Record, run: int, row: int, seen: int, start: float, end: float, s: int, i: int) -> int:
    """Write down that a run is in (s, i) from start until just before end.

    `row` counts the block's states so far, and `seen` the grid times that this run has passed.
    Returns the new `seen`.
    """
    record.length[run] += 1
    record.peak[run] = max(record.peak[run], i)
    if record.event_times.size:
        record.event_times[row], record.events[row, 0], record.events[row, 1] = start, s, i
    while seen < record.times.size and (record.times[seen] < end or end == np.inf):
        record.on_grid[run, seen, 0], record.on_grid[run, seen, 1] = s, i
        seen += 1
    return seen


def simulate(
    model: object,
    simulator: Simulator,
    runs: int,
    rng: np.random.Generator,
    times: Floats | None,
    events: bool,
    budget: Budget,
    clock: Clock | None,
) -> Runs:
    """Where there is a clock, the simulator counts its steps."""
    grid, order = np.unique(np.empty(0) if times is None else times, return_inverse=True)
    grid = clock.steps(grid) if clock else grid
    sizes = [runs // _BLOCKS + (block < runs % _BLOCKS) for block in range(min(runs, _BLOCKS))]
    seeds = np.random.SeedSequence(rng.integers(2**63, size=2).tolist()).spawn(len(sizes))

    def fill(rows: list[int], logged: float) -> list[Record]:
        memory = runs * _BYTES_PER_RUN + (runs * order.size + logged) * _BYTES_PER_ROW
        cost = Cost(runs * simulator.length, runs * simulator.seconds / min(runs, threads()), memory, (0, 0))
        with Job(budget, f"Simulating {runs:,} runs", cost, "fewer runs, or a smaller population") as job:
            records = [_room(size, grid, count) for size, count in zip(sizes, rows, strict=True)]
            streams = map(np.random.default_rng, seeds)
            job.run_all([partial(simulator.fill, *block) for block in zip(streams, records, strict=True)])
        return records

    records = fill([0] * len(sizes), events * runs * simulator.length)
    if events:  # Only now is the log's length known. The same seeds give the same runs again.
        rows = [int(record.length.sum()) for record in records]
        records = fill(rows, sum(rows))
    whole = Record(*map(np.concatenate, zip(*records, strict=True)))

    if clock:
        whole = whole._replace(
            duration=clock.times(whole.duration), event_times=clock.times(whole.event_times)
        )

    paths = None
    if events:
        paths = _paths(whole.length, whole.event_times, whole.events, budget.population)
    elif times is not None:
        states = whole.on_grid[:, order.ravel()].reshape(-1, 2)
        paths = _paths(np.full(runs, times.size), np.tile(times, runs), states, budget.population)
    return Runs(model, whole.final_size, whole.duration, whole.peak, paths)


def _room(runs: int, times: Floats, rows: int) -> Record:
    def counts(shape: int | tuple[int, ...]) -> Ints:
        return np.zeros(shape, np.int64)

    return Record(
        final_size=counts(runs),
        duration=np.zeros(runs),
        peak=counts(runs),
        length=counts(runs),
        times=times,
        on_grid=counts((runs, times.size, 2)),
        event_times=np.zeros(rows),
        events=counts((rows, 2)),
    )


def _paths(rows_per_run: Ints, times: Floats, states: Ints, population: int) -> dict[str, Numbers]:
    run = np.repeat(np.arange(rows_per_run.size), rows_per_run)
    return {
        "run": run,
        "time": times,
        "S": states[:, 0],
        "I": states[:, 1],
        "R": population - states.sum(axis=1),
    }
