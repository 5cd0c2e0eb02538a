"""What a simulator records, and how many runs are spread over the cores."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints, Numbers
from markovsir.chains.clock import Clock
from markovsir.errors import TooLarge
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.results.runs import Runs
from markovsir.runtime.kernels import kernel, threads

#: Runs are split into this many blocks, each with its own stream, so that a seed gives the same runs on
#: any number of cores.
_BLOCKS = 8
_BYTES_PER_RUN, _BYTES_PER_COLUMN = 48, 16


class Record(NamedTuple):
    """The output arrays for one block of runs."""

    final_size: Ints
    duration: Floats
    peak: Ints
    #: The number of states that each run passed through.
    length: Ints
    #: The sorted times, and the counts by run, time and compartment. The last compartment is left out, since
    #: it follows from the others.
    times: Floats
    on_grid: Ints
    #: If events are logged: the time of each, and the counts after it, again without the last compartment.
    event_times: Floats
    events: Ints


class Simulator(NamedTuple):
    """`fill(rng, record, watch)` simulates as many runs as the record holds."""

    fill: Callable[[np.random.Generator, Record, Floats], None]
    #: Estimates for one run: the number of states that it visits, and the seconds to simulate it.
    length: float
    seconds: float
    compartments: tuple[str, ...] = ("S", "I", "R")
    #: The compartments that make up "I".
    infected: tuple[str, ...] = ("I",)
    #: Like `fill`, but it cuts each run off at the last of the times. It is used if a run is too long.
    fill_until_last_time: Callable[[np.random.Generator, Record, Floats], None] | None = None


class RunTooLong(TooLarge):
    """A run may never end."""


@kernel
def record_state(
    record: Record, run: int, row: int, seen: int, start: float, end: float, counts: Any, i: int
) -> int:
    """Record that a run has these counts, and i infected, from `start` until just before `end`.

    `row` counts the block's states so far, and `seen` the grid times that this run has passed. Returns the
    new `seen`.
    """
    record.length[run] += 1
    record.peak[run] = max(record.peak[run], i)
    if record.event_times.size:
        record.event_times[row] = start
        for k in range(len(counts)):
            record.events[row, k] = counts[k]
    while seen < record.times.size and (record.times[seen] < end or end == np.inf):
        for k in range(len(counts)):
            record.on_grid[run, seen, k] = counts[k]
        seen += 1
    return seen


def simulate(
    model: object,
    simulator: Simulator,
    population: int,
    runs: int,
    rng: np.random.Generator,
    times: Floats | None,
    events: bool,
    budget: Budget,
    clock: Clock | None,
) -> Runs:
    """Simulate the runs. If there is a clock, the simulator counts steps, which are converted to times here."""
    grid, order = np.unique(np.empty(0) if times is None else times, return_inverse=True)
    grid = clock.steps(grid) if clock else grid
    sizes = [runs // _BLOCKS + (block < runs % _BLOCKS) for block in range(min(runs, _BLOCKS))]
    seeds = np.random.SeedSequence(rng.integers(2**63, size=2).tolist()).spawn(len(sizes))

    width = len(simulator.compartments) - 1

    def fill(rows: list[int], logged: float) -> list[Record]:
        memory = runs * _BYTES_PER_RUN + (runs * order.size + logged) * _BYTES_PER_COLUMN * (width + 3)
        cost = Cost(runs * simulator.length, runs * simulator.seconds / min(runs, threads()), memory)
        with Job(budget, f"Simulating {runs:,} runs", cost, "fewer runs, or a smaller population") as job:
            records = [
                _empty_record(size, grid, count, width) for size, count in zip(sizes, rows, strict=True)
            ]
            streams = map(np.random.default_rng, seeds)
            job.run_all([partial(simulator.fill, *block) for block in zip(streams, records, strict=True)])
        return records

    try:
        records = fill([0] * len(sizes), events * runs * simulator.length)
    except RunTooLong as error:
        if times is None or simulator.fill_until_last_time is None:
            raise TooLarge(*error.args) from None
        simulator = simulator._replace(fill=simulator.fill_until_last_time)
        records = fill([0] * len(sizes), 0)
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
        paths = _paths(whole.length, whole.event_times, whole.events, simulator.compartments, population)
    elif times is not None:
        states = whole.on_grid[:, order.ravel()].reshape(-1, width)
        paths = _paths(
            np.full(runs, times.size), np.tile(times, runs), states, simulator.compartments, population
        )
    return Runs(model, whole.final_size, whole.duration, whole.peak, paths, simulator.infected)


def _empty_record(runs: int, times: Floats, rows: int, width: int) -> Record:
    def counts(shape: int | tuple[int, ...]) -> Ints:
        return np.zeros(shape, np.int64)

    return Record(
        final_size=counts(runs),
        duration=np.zeros(runs),
        peak=counts(runs),
        length=counts(runs),
        times=times,
        on_grid=counts((runs, times.size, width)),
        event_times=np.zeros(rows),
        events=counts((rows, width)),
    )


def _paths(
    rows_per_run: Ints, times: Floats, states: Ints, names: tuple[str, ...], population: int
) -> dict[str, Numbers]:
    run = np.repeat(np.arange(rows_per_run.size), rows_per_run)
    return {"run": run, "time": times} | dict(
        zip(names, [*states.T, population - states.sum(axis=1)], strict=True)
    )
