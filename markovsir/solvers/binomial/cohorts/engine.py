"""The engine for chains on (x, y_0, ..., y_(R-1)), where y_j were infected j steps ago.

A step leads to (x - k, k, y_0, ..., y_(R-2)), so the states with one x, a *level*, send mass only to lower
levels, or with k = 0 to their own for at most R steps. Only states that hold mass are kept, as packets in a
`store`, and the `post` hands them out by level. `visits` takes a level one step on. This module provides what
its kernels cannot: odds, room and threads.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.jobs.running import Job
from markovsir.solvers.binomial.cohorts.bucket_queue import LEVEL, Post, send
from markovsir.solvers.binomial.cohorts.fibres import NARROWING, ROOM, packet_of_one_state
from markovsir.solvers.binomial.cohorts.levels import Level, step
from markovsir.solvers.binomial.cohorts.memory_pool import Store
from markovsir.solvers.binomial.cohorts.visits import (
    Course,
    Moving,
    Tally,
    Visit,
    close,
    plan_for,
    visit_small_levels,
)
from markovsir.solvers.binomial.engine import SCALE, Contagion, Exits, Moment, Riders, Walls, start_masses
from markovsir.solvers.binomial.error_budget import SPENT, Allowance, allowance_of, can_afford
from markovsir.solvers.binomial.tables import Table, infection_table

#: For `Course.chunk`.
_CHUNK = 500_000


class CohortEngine:
    def __init__(self, contagion: Contagion, job: Job, room: float, *, may_narrow: bool) -> None:
        """It makes room for so many bytes of packets. Only those from large levels are ever narrow."""
        self._may_narrow = may_narrow
        self._contagion, self._job, self._odds = contagion, job, contagion.odds([0])
        self._store, self._post = Store(room, job.check_memory), Post.empty()
        self._bases = [size + 1 for size in contagion.susceptible]

    def sweep(self, walls: Walls, riders: Riders, tol: float) -> Exits:
        course, allowance, tally = self._start(walls, riders), allowance_of(tol), self._tally(riders)
        for _ in self._visit_all(course, allowance, tally):
            pass
        return Exits(tally.ended, tally.reached, tally.moved, allowance.item(SPENT), tally.roundings.item())

    def walk(self, walls: Walls, tol: float, steps: float, horizon: float) -> Iterator[Moment]:
        course, allowance, roundings = self._start(walls, Riders()), allowance_of(tol), 0.0
        course = course._replace(delay=math.prod(self._bases))
        while levels := len(self._post.in_use):
            course = course._replace(later_visits=float(steps * max(levels, 20)), is_last=bool(horizon <= 0))
            tally = self._tally(course.riders)
            moving = list(self._visit_all(course, allowance, tally))
            roundings += tally.roundings.item()
            exits = Exits(tally.ended, tally.reached, tally.moved, allowance.item(SPENT), roundings)
            yield Moment(exits, partial(self._states, moving))
            self._post.in_use[:, LEVEL] += course.delay
            steps, horizon = max(steps - 1, 3), horizon - 1

    def _start(self, walls: Walls, riders: Riders) -> Course:
        period, (masses, _) = self._contagion.period, start_masses(self._contagion, riders)
        packet = packet_of_one_state([self._contagion.infected] + [0] * (period - 1), masses[:, 0])
        addresses = self._store.keep(packet[None], np.array([[0, packet.size]]))
        self._post = self._post.with_room(1)
        send(
            self._post, self._store.lots.floats, math.prod(self._bases) - 1, np.zeros(1, np.int64), addresses
        )
        strides = [math.prod(self._bases[group + 1 :]) for group in range(len(self._bases))]
        return Course(np.array(strides), period, walls, riders, _CHUNK)

    def _tally(self, riders: Riders) -> Tally:
        ended = np.zeros((riders.layers, sum(self._contagion.susceptible) + 1))
        return Tally(ended, np.zeros(riders.layers), np.zeros_like(ended), np.zeros(1))

    def _visit_all(self, course: Course, allowance: Allowance, tally: Tally) -> Iterator[Moving]:
        while True:
            task = partial(
                visit_small_levels, course, self._odds, self._store.lots, self._post, allowance, tally
            )
            visit, moving = self._job.run(task, is_quick=True)
            yield from moving
            if visit is None:
                return
            yield from self._finish(visit, course, allowance, tally)

    def _finish(self, visit: Visit, course: Course, allowance: Allowance, tally: Tally) -> Iterator[Moving]:
        """A visit that `visit_small_levels` could only open."""
        store, level, (low, end) = self._store, visit.level, visit.ys
        self._learn_odds(end)
        plan = plan_for(visit, course, self._odds, self._post, allowance)
        self._job.check_memory(store.bytes, self._post.boxes.nbytes, 10 * plan.columns * (end - low + 8))
        self._post = self._post.with_room(int(plan.columns))
        table = infection_table(
            visit.x, course.strides, self._odds, visit.ys, plan.threshold / SCALE, plan.reach
        )
        is_narrow = self._may_narrow and plan.chunks > 1 and can_afford(allowance, NARROWING * SCALE)
        tasks = [
            partial(self._step, level, blocks, table, plan.threshold, is_narrow)
            for blocks in _cut(level.blocks, plan.chunks)
        ]
        by_chunk, sent, dropped = zip(
            *self._job.run_all(tasks, is_quick=len(tasks) == 1 and plan.effort < 1), strict=True
        )
        by_y = np.sum(by_chunk, axis=0)
        if close(
            visit,
            table,
            by_y,
            np.concatenate(sent),
            sum(dropped),
            course,
            store.lots,
            self._post,
            allowance,
            tally,
        ):
            yield visit.number, level.lowest, by_y[0]

    def _learn_odds(self, end: int) -> None:
        """They are slow to work out, and most epidemics never have everybody infected at once."""
        if end > (known := self._odds.shape[1]):
            everybody = sum(self._contagion.susceptible) + self._contagion.infected
            more = range(known, min(end + known // 8, everybody + 1))
            self._odds = np.hstack([self._odds, self._contagion.odds(more)])

    def _step(
        self, level: Level, blocks: Ints, table: Table, threshold: float, is_narrow: bool, watch: Floats
    ) -> tuple[Floats, Ints, float]:
        by_y, outbox, dropped = step(
            self._store.lots.floats, level, blocks, table, threshold, is_narrow, watch
        )
        return by_y, self._store.keep(outbox.packets, outbox.spans), dropped

    def _states(self, moving: list[Moving]) -> tuple[Ints, Floats]:
        numbers, lowest, by_level = zip(*moving, strict=True)
        sizes, masses = np.array([by_y.size for by_y in by_level]), np.concatenate(by_level)
        ys = np.arange(masses.size) + np.repeat(np.array(lowest) - (np.cumsum(sizes) - sizes), sizes)
        xs = np.repeat(np.unravel_index(numbers, self._bases), sizes, axis=1)
        return np.vstack([xs, ys])[:, masses > 0], masses[masses > 0]


def _cut(blocks: Ints, chunks: int) -> list[Ints]:
    """Into about so many parts with equal room: one, or an even number."""
    chunks, room = chunks + chunks % 2 * (chunks > 1), blocks[:, ROOM]
    edges = np.searchsorted(room, np.arange(chunks + 1) * room[-1] // chunks).tolist()
    return [blocks[start : end + 1] for start, end in pairwise(edges) if start < end]
