"""The engine for chains on (x, y_0, ..., y_(R-1)), where y_j were infected j steps ago.

A step with k infections leads to (x - k, k, y_0, ..., y_(R-2)). The states with the same x form a *level*. A level
sends mass only to lower levels, or with k = 0 to itself for at most R steps. Only the states that hold mass are
stored. They are kept in batches in a `MemoryPool`, and a `BucketQueue` returns the batches level by level. `visits`
moves one level on by one step. This module does what those kernels cannot: it computes odds, allocates memory and
starts threads.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.jobs.running import Job
from markovsir.solvers.binomial.cohorts.bucket_queue import LEVEL, BucketQueue, enqueue
from markovsir.solvers.binomial.cohorts.levels import Level, step
from markovsir.solvers.binomial.cohorts.memory_pool import MemoryPool
from markovsir.solvers.binomial.cohorts.step_kernel import FLOAT32_LOSS, ROOM, batch_of_one_state
from markovsir.solvers.binomial.cohorts.visits import (
    Moving,
    PassSettings,
    Tally,
    Visit,
    close_visit,
    plan_for,
    visit_small_levels,
)
from markovsir.solvers.binomial.engine_base import (
    SCALE,
    Accumulators,
    ChainParameters,
    Exits,
    TargetBoundary,
    WalkStep,
    start_masses,
)
from markovsir.solvers.binomial.error_budget import SPENT, ErrorBudget, can_afford, new_error_budget
from markovsir.solvers.binomial.infection_tables import InfectionTable, infection_table

#: The value of `PassSettings.chunk`.
_FLOATS_PER_TASK = 500_000


class CohortEngine:
    def __init__(self, parameters: ChainParameters, job: Job, room: float, *, allows_float32: bool) -> None:
        """`room` is the bytes to reserve for batches. Only the batches from large levels are ever stored in float32."""
        self._allows_float32 = allows_float32
        self._parameters, self._job, self._odds = parameters, job, parameters.odds([0])
        self._pool, self._queue = MemoryPool(room, job.check_memory), BucketQueue.empty()
        self._bases = [size + 1 for size in parameters.susceptible]

    def sweep(self, boundary: TargetBoundary, accumulators: Accumulators, tol: float) -> Exits:
        settings, error_budget, tally = (
            self._start(boundary, accumulators),
            new_error_budget(tol),
            self._tally(accumulators),
        )
        for _ in self._visit_all(settings, error_budget, tally):
            pass
        return Exits(
            tally.ended, tally.reached, tally.moved, error_budget.item(SPENT), tally.roundings.item()
        )

    def walk(self, boundary: TargetBoundary, tol: float, steps: float, horizon: float) -> Iterator[WalkStep]:
        settings, error_budget, roundings = self._start(boundary, Accumulators()), new_error_budget(tol), 0.0
        settings = settings._replace(delay=math.prod(self._bases))
        while levels := len(self._queue.in_use):
            settings = settings._replace(
                later_visits=float(steps * max(levels, 20)), is_last=bool(horizon <= 0)
            )
            tally = self._tally(settings.accumulators)
            moving = list(self._visit_all(settings, error_budget, tally))
            roundings += tally.roundings.item()
            exits = Exits(tally.ended, tally.reached, tally.moved, error_budget.item(SPENT), roundings)
            yield WalkStep(exits, partial(self._states, moving))
            self._queue.in_use[:, LEVEL] += settings.delay
            steps, horizon = max(steps - 1, 3), horizon - 1

    def _start(self, boundary: TargetBoundary, accumulators: Accumulators) -> PassSettings:
        period, (masses, _) = self._parameters.period, start_masses(self._parameters, accumulators)
        batch = batch_of_one_state([self._parameters.infected] + [0] * (period - 1), masses[:, 0])
        addresses = self._pool.add(batch[None], np.array([[0, batch.size]]))
        self._queue = self._queue.with_room(1)
        enqueue(
            self._queue,
            self._pool.arrays.floats,
            math.prod(self._bases) - 1,
            np.zeros(1, np.int64),
            addresses,
        )
        strides = [math.prod(self._bases[group + 1 :]) for group in range(len(self._bases))]
        return PassSettings(np.array(strides), period, boundary, accumulators, _FLOATS_PER_TASK)

    def _tally(self, accumulators: Accumulators) -> Tally:
        ended = np.zeros((accumulators.layers, sum(self._parameters.susceptible) + 1))
        return Tally(ended, np.zeros(accumulators.layers), np.zeros_like(ended), np.zeros(1))

    def _visit_all(self, settings: PassSettings, error_budget: ErrorBudget, tally: Tally) -> Iterator[Moving]:
        while True:
            task = partial(
                visit_small_levels, settings, self._odds, self._pool.arrays, self._queue, error_budget, tally
            )
            visit, moving = self._job.run(task, is_quick=True)
            yield from moving
            if visit is None:
                return
            yield from self._finish(visit, settings, error_budget, tally)

    def _finish(
        self, visit: Visit, settings: PassSettings, error_budget: ErrorBudget, tally: Tally
    ) -> Iterator[Moving]:
        """Complete a visit that `visit_small_levels` opened but could not finish."""
        pool, level, (low, end) = self._pool, visit.level, visit.ys
        self._extend_odds(end)
        plan = plan_for(visit, settings, self._odds, self._queue, error_budget)
        self._job.check_memory(pool.bytes, self._queue.buckets.nbytes, 10 * plan.columns * (end - low + 8))
        self._queue = self._queue.with_room(int(plan.columns))
        table = infection_table(
            visit.x, settings.strides, self._odds, visit.ys, plan.threshold / SCALE, plan.ranges
        )
        is_float32 = (
            self._allows_float32 and plan.chunks > 1 and can_afford(error_budget, FLOAT32_LOSS * SCALE)
        )
        tasks = [
            partial(self._step, level, blocks, table, plan.threshold, is_float32)
            for blocks in _cut(level.blocks, plan.chunks)
        ]
        by_chunk, sent, dropped = zip(
            *self._job.run_all(tasks, is_quick=len(tasks) == 1 and plan.effort < 1), strict=True
        )
        by_y = np.sum(by_chunk, axis=0)
        if close_visit(
            visit,
            table,
            by_y,
            np.concatenate(sent),
            sum(dropped),
            settings,
            pool.arrays,
            self._queue,
            error_budget,
            tally,
        ):
            yield visit.number, level.lowest, by_y[0]

    def _extend_odds(self, end: int) -> None:
        """Compute the odds for all y below `end`. Odds are slow to compute, and most epidemics never need them all."""
        if end > (known := self._odds.shape[1]):
            more = range(known, min(end + known // 8, self._parameters.population + 1))
            self._odds = np.hstack([self._odds, self._parameters.odds(more)])

    def _step(
        self,
        level: Level,
        blocks: Ints,
        table: InfectionTable,
        threshold: float,
        is_float32: bool,
        watch: Floats,
    ) -> tuple[Floats, Ints, float]:
        by_y, output, dropped = step(
            self._pool.arrays.floats, level, blocks, table, threshold, is_float32, watch
        )
        return by_y, self._pool.add(output.batches, output.spans), dropped

    def _states(self, moving: list[Moving]) -> tuple[Ints, Floats]:
        numbers, lowest, by_level = zip(*moving, strict=True)
        sizes, masses = np.array([by_y.size for by_y in by_level]), np.concatenate(by_level)
        ys = np.arange(masses.size) + np.repeat(np.array(lowest) - (np.cumsum(sizes) - sizes), sizes)
        xs = np.repeat(np.unravel_index(numbers, self._bases), sizes, axis=1)
        return np.vstack([xs, ys])[:, masses > 0], masses[masses > 0]


def _cut(blocks: Ints, chunks: int) -> list[Ints]:
    """Split the blocks into about `chunks` parts, with outputs of equal size. It aims at one or an even number."""
    chunks, room = chunks + chunks % 2 * (chunks > 1), blocks[:, ROOM]
    edges = np.searchsorted(room, np.arange(chunks + 1) * room[-1] // chunks).tolist()
    return [blocks[start : end + 1] for start, end in pairwise(edges) if start < end]
