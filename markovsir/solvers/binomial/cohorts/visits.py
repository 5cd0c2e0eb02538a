"""A visit moves the highest level in the queue on by one step. It is opened, planned, computed and closed.

Most levels are so small that a call from Python would take longer than their work. So a kernel loops over them.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.runtime.kernels import allocating, kernel, separate
from markovsir.solvers.binomial.cohorts.bucket_queue import (
    BucketQueue,
    enqueue,
    has_room,
    highest_level,
    levels_due,
    remove_batches,
)
from markovsir.solvers.binomial.cohorts.levels import Level, level_of, step
from markovsir.solvers.binomial.cohorts.memory_pool import PoolArrays, release, try_to_add
from markovsir.solvers.binomial.cohorts.step_kernel import ROOM
from markovsir.solvers.binomial.engine_base import (
    ROUNDINGS_PER_ENTRY,
    SCALE,
    Accumulators,
    TargetBoundary,
    is_at_target,
)
from markovsir.solvers.binomial.error_budget import ErrorBudget, next_threshold, spend
from markovsir.solvers.binomial.infection_tables import InfectionTable, infection_table, outcome_ranges

#: This many multiply-adds take a few hundredths of a second. A kernel returns after that, so Ctrl-C is seen.
_QUICK = 2e8
#: The overhead of a visit, and of each state or table entry, as a number of multiply-adds.
_PER_VISIT, _PER_ENTRY = 5e4, 30

#: A level's number, its lowest y, and the mass that was not absorbed for each y from there up.
Moving: TypeAlias = tuple[int, int, Floats]


class PassSettings(NamedTuple):
    """The settings of a sweep, or of one step of a walk."""

    #: A level's number is the sum over the groups of x[group] * strides[group].
    strides: Ints
    period: int
    boundary: TargetBoundary
    accumulators: Accumulators
    #: One task for a thread has as many blocks as can write about this many floats.
    chunk: int
    #: This is subtracted from the number of each level that receives mass. In a walk it makes those numbers negative,
    #: so that the levels wait for the next time step.
    delay: int = 0
    #: The number of visits that are expected in the later steps of a walk.
    later_visits: float = 0.0
    #: Whether this is the last step of a walk, in which the mass is counted but not moved.
    is_last: bool = False


class Tally(NamedTuple):
    """Running totals of the fields of `Exits`, as arrays that a kernel can update."""

    ended: Floats
    reached: Floats
    moved: Floats
    roundings: Floats


class Visit(NamedTuple):
    number: int
    x: Ints
    level: Level
    #: The first y that is not absorbed, and the y after the last one.
    ys: tuple[int, int]


class VisitPlan(NamedTuple):
    threshold: float
    #: The two results of `outcome_ranges`.
    ranges: Ints
    columns: float
    #: The number of tasks. It does not depend on the number of cores, so neither does the order of any sum.
    chunks: int
    #: The visit's estimated time, as a share of the time that may pass before Ctrl-C is seen.
    effort: float


@allocating
def visit_small_levels(
    settings: PassSettings,
    odds: Floats,
    pool: PoolArrays,
    queue: BucketQueue,
    error_budget: ErrorBudget,
    tally: Tally,
    watch: Floats,
) -> tuple[Visit | None, list[Moving]]:
    """Visit levels until one needs more odds, memory, threads or time than this kernel has.

    Returns that visit, or None if no level is due, and the mass that was not absorbed in the finished visits.
    """
    moving: list[Moving] = []
    effort = 0.0
    while levels_due(queue):
        visit = _open_visit(settings, pool.floats, queue)
        if visit.ys[1] > odds.shape[1]:
            return visit, moving
        level, plan = visit.level, plan_for(visit, settings, odds, queue, error_budget)
        effort += plan.effort
        if plan.chunks > 1 or effort > 1 or not has_room(queue, int(plan.columns)):
            return visit, moving
        table = infection_table(
            visit.x, settings.strides, odds, visit.ys, plan.threshold / SCALE, plan.ranges
        )
        by_y, output, dropped = step(
            pool.floats, level, level.blocks, table, plan.threshold, plan.chunks > 1, watch
        )
        sent = np.empty(table.decrements.size, np.int64)
        if not try_to_add(pool, output.batches, output.spans, sent):
            return visit, moving
        if close_visit(visit, table, by_y, sent, dropped, settings, pool, queue, error_budget, tally):
            moving.append((visit.number, level.lowest, by_y[0]))
    return None, moving


@allocating
def _open_visit(settings: PassSettings, batches: Floats, queue: BucketQueue) -> Visit:
    number, addresses = highest_level(queue, batches)
    x, rest, total = np.empty(settings.strides.size, np.int64), number, 0
    for group in range(x.size):
        x[group], rest = divmod(rest, settings.strides[group])
        total += x[group]
    level = level_of(batches, addresses, settings.period, settings.accumulators, x.size == 1)
    low, end = (
        max(level.lowest, 1, settings.boundary.unremoved_threshold - total + 1),
        min(level.highest + 1, settings.boundary.infected_threshold),
    )
    return Visit(number, x, level, (low, end) if low < end and not settings.is_last else (0, 0))


@separate
@allocating
def plan_for(
    visit: Visit, settings: PassSettings, odds: Floats, queue: BucketQueue, error_budget: ErrorBudget
) -> VisitPlan:
    visits = (
        levels_due(queue) + settings.later_visits
        if settings.delay
        else 1.5 * visit.number + settings.period + 5
    )
    threshold, blocks = next_threshold(error_budget, visits, visit.level.states), visit.level.blocks
    ranges, columns = outcome_ranges(visit.x, odds, visit.ys, threshold / SCALE)
    chunks = int(min(1 + blocks[-1, ROOM] * columns / settings.chunk, len(blocks) - 1))
    masses, entries = visit.level.states * settings.accumulators.layers, (visit.ys[1] - visit.ys[0]) * columns
    effort = masses * columns + _PER_ENTRY * (masses + entries) + _PER_VISIT
    return VisitPlan(threshold, ranges, columns, chunks, effort / _QUICK)


@separate
@kernel
def close_visit(
    visit: Visit,
    table: InfectionTable,
    by_y: Floats,
    sent: Ints,
    dropped: float,
    settings: PassSettings,
    pool: PoolArrays,
    queue: BucketQueue,
    error_budget: ErrorBudget,
    tally: Tally,
) -> bool:
    """Enqueue the new batches, and move the absorbed mass from `by_y` to the tally.

    If too much mass was dropped, it frees the new batches and returns False, and the level is then visited again.
    """
    if not spend(error_budget, dropped):
        release(pool, sent)
        return False
    level, x = visit.level, 0
    enqueue(queue, pool.floats, visit.number - settings.delay, table.decrements, sent)
    remove_batches(queue, level.addresses.size)
    release(pool, level.addresses)

    for each in visit.x:
        x += each
    # The roundings in one step of a state's mass: in its binomial row, in the sum over j, and in the tally.
    roundings = ROUNDINGS_PER_ENTRY * (table.decrements.size + 4) + 2 * (level.highest - level.lowest) + 16
    for layer in range(len(by_y)):
        ended = reached = moved = 0.0
        for place in range(by_y.shape[1]):
            y, mass = level.lowest + place, by_y[layer, place]
            if is_at_target(x, y, settings.boundary):
                reached, by_y[layer, place] = reached + mass, 0
            elif y == 0:
                ended, by_y[layer, place] = mass, 0
            else:
                moved += mass
        tally.ended[layer, x] += ended
        tally.reached[layer] += reached
        tally.moved[layer, x] += moved
        if layer == 0:
            tally.roundings[0] += (ended + reached + moved) * roundings
    return True
