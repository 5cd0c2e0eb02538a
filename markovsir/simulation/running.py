"""Many runs, spread over the cores. Under a condition, runs are simulated until enough have met it."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints, Mask, Numbers
from markovsir.errors import TooLarge
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.results.runs import Runs
from markovsir.runtime.kernels import threads
from markovsir.simulation.blocks import Block, RunPlan
from markovsir.simulation.outcomes import lacking_outcomes
from markovsir.simulation.reading import LoggedRuns, LogReader, people_in
from markovsir.simulation.record import Record, RunTooLong, Simulator
from markovsir.simulation.replay import SECONDS_TO_READ_A_ROW, Resimulation, cost_of_logs

#: Runs are split into this many blocks, each with its own stream, so that a seed gives the same runs on
#: any number of cores.
_BLOCKS = 8
_BYTES_PER_RUN, _BYTES_PER_COLUMN = 56, 16
#: Nothing tells how long a run of an open population takes, so its estimate is never too short for limits to apply.
_SECONDS_TO_BE_WATCHED = 0.01
#: Under a condition, the first round tries this many runs, and no round tries more than the second number.
_FIRST_ROUND, _LARGEST_ROUND = 64, 2**20


class Given(NamedTuple):
    condition: str
    #: Its probability, or 1 if that is not known. It serves only to refuse a simulation before it starts.
    probability: float


class _Outcomes(NamedTuple):
    final_size: Ints
    duration: Floats
    peak: Ints
    on_grid: Ints


_Done = list[tuple[Block, _Outcomes]]


def simulate(
    model: object,
    plan: RunPlan,
    given: Given | None,
    runs: int,
    rng: np.random.Generator,
    times: Floats | None,
    events: bool,
    budget: Budget,
) -> Runs:
    """Simulate the runs. If there is a clock, the simulator counts steps, which are converted to times here."""
    grid, order = np.unique(np.empty(0) if times is None else times, return_inverse=True)
    clock, simulator = plan.clock, plan.make_simulator()
    lacking = lacking_outcomes(plan.epidemic)
    # With no end to wait for, runs stop at the last time, or else at once. A question about them takes them further.
    stops = "duration" in lacking and (times is not None or not events)
    plan = dataclasses.replace(plan, grid=np.floor(clock.steps(grid)) if clock else grid, cuts_off=stops)
    entropy = rng.integers(2**63, size=2).tolist()

    def memory(count: int, logged: float) -> float:
        columns = len(plan.epidemic.compartments) + 2
        return count * _BYTES_PER_RUN + (count * order.size + logged) * _BYTES_PER_COLUMN * columns

    def simulated() -> _Done:
        seed, held = np.random.SeedSequence(entropy), memory(runs, events * runs * simulator.length)
        if given:
            return _by_rejection(plan, simulator, given, runs, seed, budget, held)
        seconds = runs * simulator.seconds / min(runs, threads())
        cost = Cost(
            runs * simulator.length, max(seconds, _SECONDS_TO_BE_WATCHED * plan.epidemic.chain.is_open), held
        )
        with Job(budget, f"Simulating {runs:,} runs", cost, "fewer runs, or a smaller population") as job:
            return job.run_all(
                [partial(_of_block, plan, simulator, None, each) for each in _blocks(runs, seed)]
            )

    try:
        done = simulated()
    except RunTooLong as error:
        if given:
            raise TooLarge(f"{error}, so {given.condition!r} cannot be judged at its end.") from None
        if times is None or simulator.fill_until_last_time is None:
            raise TooLarge(f"{error}. Give times=, and runs stop at the last of them.") from None
        plan = dataclasses.replace(plan, cuts_off=True)
        done = simulated()
    blocks = tuple(block for block, _ in done)
    whole = _Outcomes(*map(np.concatenate, zip(*(outcomes for _, outcomes in done), strict=True)))

    paths, names = None, plan.epidemic.compartments
    if events:  # Only now is the log's length known. The same seeds give the same runs again.
        cost = cost_of_logs(plan, simulator, blocks)
        logged = cost.work * runs / sum(block.size for block in blocks)
        cost = cost._replace(memory=memory(runs, logged))
        with Job(budget, f"Simulating {runs:,} runs", cost, "fewer runs, or a smaller population") as job:
            logs = list(
                itertools.chain(*job.run_all([partial(_log, plan, simulator, each) for each in blocks]))
            )
        at, counts = np.concatenate([each.times for each in logs]), np.hstack([each.counts for each in logs])
        lengths = np.concatenate([each.length for each in logs])
        if times is not None:
            is_kept = at <= plan.grid[-1]
            lengths = np.add.reduceat(is_kept, np.cumsum(lengths) - lengths, dtype=np.int64)
            at, counts = at[is_kept], counts[:, is_kept]
        paths = _paths(lengths, clock.times(at) if clock else at, counts, names)
    elif times is not None:
        counts = whole.on_grid[:, order.ravel()].reshape(-1, len(names)).T
        paths = _paths(np.full(runs, times.size), np.tile(times, runs), counts, names)
    roles = plan.epidemic.roles
    infected = tuple(
        name
        for name, members in roles.compartments.items()
        if members and set(members) <= set(roles.totals.get("I", ()))
    )
    duration = clock.times(whole.duration) if clock else whole.duration
    return Runs(
        model,
        whole.final_size,
        duration,
        whole.peak,
        paths,
        infected,
        Resimulation(plan, blocks, budget),
        lacking,
    )


def _blocks(runs: int, seed: np.random.SeedSequence) -> Iterator[Block]:
    for k, each in enumerate(seed.spawn(min(runs, _BLOCKS))):
        yield Block(each, runs // _BLOCKS + (k < runs % _BLOCKS))


def _of_block(
    plan: RunPlan, simulator: Simulator, condition: LogReader | None, block: Block, watch: Floats
) -> tuple[Block, _Outcomes]:
    block, record = plan.simulated(plan.fill_of(simulator), block, watch)
    cases = record.final_size + plan.starts.earlier_cases[record.start]
    outcomes = _Outcomes(cases, record.duration, record.peak, record.on_grid)
    if condition is None:
        return block, outcomes
    is_met = [np.zeros(0, bool)]
    for chunk in plan.logged(condition.logging(simulator), block, watch):
        is_met.append(_is_met(plan, condition, LoggedRuns.of(*chunk), chunk.record))
    return _only(block, outcomes, np.flatnonzero(np.concatenate(is_met)))


def _is_met(plan: RunPlan, reader: LogReader, rows: LoggedRuns, record: Record) -> Mask:
    """Whether each run meets the condition in the first state in which it is over."""
    assert reader.condition
    is_late = np.append(rows.times[1:], np.inf) > np.repeat(record.duration, rows.length)
    is_late[rows.last] = True
    ends, is_over = rows.first_where(
        is_late & (people_in(plan.epidemic, plan.epidemic.roles.unfinished, rows.counts) == 0)
    )
    return is_over & reader.condition.holds(
        reader.table(rows, plan.starts.earlier_cases[record.start])[:, ends]
    )


def _only(block: Block, outcomes: _Outcomes, runs: Ints) -> tuple[Block, _Outcomes]:
    kept = runs if block.kept is None else block.kept[runs]
    return block._replace(kept=kept), _Outcomes._make(each[runs] for each in outcomes)


def _by_rejection(
    plan: RunPlan,
    simulator: Simulator,
    given: Given,
    runs: int,
    seed: np.random.SeedSequence,
    budget: Budget,
    memory: float,
) -> _Done:
    """The first runs that meet the condition. The size of a round depends only on the rounds before it."""
    reader = LogReader(plan.epidemic, given.condition, is_condition=True)
    seconds = (2 * simulator.seconds + simulator.length * SECONDS_TO_READ_A_ROW) / threads()
    per_run = _BYTES_PER_RUN + plan.grid.size * _BYTES_PER_COLUMN * len(plan.epidemic.compartments)
    largest = max(_FIRST_ROUND, _LARGEST_ROUND // (1 + plan.grid.size))
    done: _Done = []
    tried = found = 0
    while found < runs:
        # The share that meets the condition is very unlikely to be above this.
        share = min(given.probability, (found + 5 * math.sqrt(found) + 15) / max(tried, 1))
        needed = tried + (runs - found) / max(share, 1e-290)
        if not needed * seconds <= budget.max_seconds and share < 1:
            raise TooLarge(
                f"{given.condition!r} is too rare to simulate: at most about {share:.2g} of the runs meet it, so "
                f"{runs:,} of them would take {needed:.2g} runs and more than max_minutes, which is "
                f"{budget.max_seconds / 60:.3g}. Ask for fewer runs, raise that limit, or ask an exact question, "
                "which needs no runs."
            )
        size = math.ceil(min(1.1 * (runs - found) * (tried + 1) / (found + 1), 8 * tried, largest))
        size = max(size, min(_FIRST_ROUND, _BLOCKS * runs))
        cost = Cost(2 * size * simulator.length, size * seconds, memory + size * per_run)
        what = f"Simulating runs {found + 1:,} to {runs:,} that meet {given.condition!r}"
        with Job(budget, what, cost, "fewer runs, or a smaller population") as job:
            parts = job.run_all(
                [partial(_of_block, plan, simulator, reader, each) for each in _blocks(size, seed)]
            )
        for block, outcomes in parts:
            if count := min(outcomes.peak.size, runs - found):
                done.append(_only(block, outcomes, np.arange(count)))
                found += count
        tried += size
    return done


def _log(plan: RunPlan, simulator: Simulator, block: Block, watch: Floats) -> list[LoggedRuns]:
    return [LoggedRuns.of(*chunk) for chunk in plan.logged(simulator, block, watch)]


def _paths(rows_per_run: Ints, times: Floats, counts: Ints, names: tuple[str, ...]) -> dict[str, Numbers]:
    run = np.repeat(np.arange(rows_per_run.size), rows_per_run)
    return {"run": run, "time": times} | dict(zip(names, counts, strict=True))
