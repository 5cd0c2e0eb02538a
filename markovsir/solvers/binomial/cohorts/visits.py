"""A visit takes the highest level one step on. It is opened, planned, stepped and closed.

Most levels are so small that Python would take longer than they do, so a kernel goes from one to the next.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.runtime.kernels import allocating, kernel
from markovsir.solvers.binomial.cohorts.bucket_queue import (
    Post,
    has_room,
    highest_level,
    levels_due,
    remove_packets,
    send,
)
from markovsir.solvers.binomial.cohorts.fibres import ROOM
from markovsir.solvers.binomial.cohorts.levels import Level, level_of, step
from markovsir.solvers.binomial.cohorts.memory_pool import Lots, release, try_to_keep
from markovsir.solvers.binomial.engine import ROUNDINGS_PER_ENTRY, SCALE, Riders, Walls, is_at_goal
from markovsir.solvers.binomial.error_budget import Allowance, next_threshold, spend
from markovsir.solvers.binomial.tables import Table, infection_table, reach_of

#: So many multiply-adds are over in a few hundredths of a second.
_QUICK = 2e8
#: A visit takes at least as long as so many of them, and so does each state or chance beside its own.
_PER_VISIT, _PER_ENTRY = 5e4, 30

#: A level's number, its lowest y, and from there up the mass that did not stop.
Moving: TypeAlias = tuple[int, int, Floats]


class Course(NamedTuple):
    """The terms of a sweep, or of one step of a walk."""

    #: A level's number has its x in each group as digits, with these values.
    strides: Ints
    period: int
    walls: Walls
    riders: Riders
    #: A thread takes as many blocks at a time as may send so many floats.
    chunk: int
    #: Taken off the numbers of the levels that are sent to. In a walk it makes them wait for the next step.
    delay: int = 0
    #: The visits that are expected in a walk's later steps.
    later_visits: float = 0.0
    #: Then the mass is only counted.
    is_last: bool = False


class Tally(NamedTuple):
    """What has become of the mass, as in `Exits`."""

    ended: Floats
    reached: Floats
    moved: Floats
    roundings: Floats


class Visit(NamedTuple):
    number: int
    x: Ints
    level: Level
    #: The first y that moves, and the one after the last.
    ys: tuple[int, int]


class Plan(NamedTuple):
    threshold: float
    #: As `reach_of` gives them.
    reach: Ints
    columns: float
    #: They do not depend on the number of cores, and so neither does the order of any sum.
    chunks: int
    #: The visit's time, as a part of what may pass before Ctrl-C is seen.
    effort: float


@allocating
def visit_small_levels(
    course: Course, odds: Floats, lots: Lots, post: Post, allowance: Allowance, tally: Tally, watch: Floats
) -> tuple[Visit | None, list[Moving]]:
    """Returns the first visit that needs more odds, room, threads or time, or None if no level is due."""
    moving: list[Moving] = []
    effort = 0.0
    while levels_due(post):
        visit = _open(course, lots.floats, post)
        if visit.ys[1] > odds.shape[1]:
            return visit, moving
        level, plan = visit.level, plan_for(visit, course, odds, post, allowance)
        effort += plan.effort
        if plan.chunks > 1 or effort > 1 or not has_room(post, int(plan.columns)):
            return visit, moving
        table = infection_table(visit.x, course.strides, odds, visit.ys, plan.threshold / SCALE, plan.reach)
        by_y, outbox, dropped = step(
            lots.floats, level, level.blocks, table, plan.threshold, plan.chunks > 1, watch
        )
        sent = np.empty(table.falls.size, np.int64)
        if not try_to_keep(lots, outbox.packets, outbox.spans, sent):
            return visit, moving
        if close(visit, table, by_y, sent, dropped, course, lots, post, allowance, tally):
            moving.append((visit.number, level.lowest, by_y[0]))
    return None, moving


@allocating
def _open(course: Course, packets: Floats, post: Post) -> Visit:
    number, addresses = highest_level(post, packets)
    x, rest, total = np.empty(course.strides.size, np.int64), number, 0
    for group in range(x.size):
        x[group], rest = divmod(rest, course.strides[group])
        total += x[group]
    level = level_of(packets, addresses, course.period, course.riders, x.size == 1)
    low, end = (
        max(level.lowest, 1, course.walls.floor - total + 1),
        min(level.highest + 1, course.walls.ceiling),
    )
    return Visit(number, x, level, (low, end) if low < end and not course.is_last else (0, 0))


@allocating
def plan_for(visit: Visit, course: Course, odds: Floats, post: Post, allowance: Allowance) -> Plan:
    visits = (
        levels_due(post) + course.later_visits if course.delay else 1.5 * visit.number + course.period + 5
    )
    threshold, blocks = next_threshold(allowance, visits, visit.level.states), visit.level.blocks
    reach, columns = reach_of(visit.x, odds, visit.ys, threshold / SCALE)
    chunks = int(min(1 + blocks[-1, ROOM] * columns / course.chunk, len(blocks) - 1))
    masses, chances = visit.level.states * course.riders.layers, (visit.ys[1] - visit.ys[0]) * columns
    effort = masses * columns + _PER_ENTRY * (masses + chances) + _PER_VISIT
    return Plan(threshold, reach, columns, chunks, effort / _QUICK)


@kernel
def close(
    visit: Visit,
    table: Table,
    by_y: Floats,
    sent: Ints,
    dropped: float,
    course: Course,
    lots: Lots,
    post: Post,
    allowance: Allowance,
    tally: Tally,
) -> bool:
    """Post what was sent, and move what stops from `by_y` to the tally. If too much was dropped, undo the visit."""
    if not spend(allowance, dropped):
        release(lots, sent)
        return False
    level, x = visit.level, 0
    send(post, lots.floats, visit.number - course.delay, table.falls, sent)
    remove_packets(post, level.addresses.size)
    release(lots, level.addresses)

    for each in visit.x:
        x += each
    # In a step of a state's mass: its binomial row, the sum over j, and the sums that tally it.
    roundings = ROUNDINGS_PER_ENTRY * (table.falls.size + 4) + 2 * (level.highest - level.lowest) + 16
    for layer in range(len(by_y)):
        ended = reached = moved = 0.0
        for place in range(by_y.shape[1]):
            y, mass = level.lowest + place, by_y[layer, place]
            if is_at_goal(x, y, course.walls):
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
