"""The law at a time, by uniformization over the window of states that hold mass.

With Λ at least every exit rate in the window, P = I + Q/Λ is a transition matrix, and the law a time t
later is the mixture of p Pⁿ with Poisson(Λt) weights. P is applied as a stencil, with no matrix. Time is
cut into legs, each with a Λ of its own, so fast states cost nothing once the mass has left them. That is
what makes stiff rates and huge times affordable. All that is left out is added up, so the bound is proven.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.budget import Budget, Cost
from markovsir.jobs import Job
from markovsir.kernels import inlined, interrupted, kernel, padded
from markovsir.rounding import SMALLEST, rounding_bound
from markovsir.solvers import poisson
from markovsir.solvers.lattice import survey
from markovsir.solvers.lattice.front import SCALE
from markovsir.solvers.lattice.geometry import Lattice, Walls
from markovsir.vectors import REGISTER, aligned_zeros, load, store

METHOD = "uniformization"
#: The Poisson weights end where float64 does, so a smaller tol cannot be kept to.
SMALLEST_TOL = 1e-300

#: The mean number of steps in a leg. A longer one wastes less on its Poisson tail, and follows the rate less.
_LONGEST_LEG = 4000
#: In the three chances, the step, the Poisson weight and its mean.
_ROUNDINGS_PER_STEP = 24
_SECONDS_PER_STATE, _BYTES_PER_STATE = 4e-10, 120
_WIDTH, _STEPS_PER_TRIM = 2 * REGISTER, 4


class Window(NamedTuple):
    """The law at one time. Masses are scaled."""

    #: The states inside the walls that hold mass.
    s: Ints
    i: Ints
    mass: Floats
    #: The mass that has left through the walls, by s.
    ended: Floats
    passed: Floats
    dropped: float
    steps: int

    @property
    def rounding(self) -> float:
        return rounding_bound(_ROUNDINGS_PER_STEP * self.steps)

    @property
    def dropped_probability(self) -> float:
        """With what underflows in the Poisson weights, and on the way out of the scale."""
        return self.dropped / SCALE + SMALLEST * self.steps * (1000 + self.mass.size)


def cost(lattice: Lattice, times: Floats, tol: float) -> Cost:
    work, states = survey.uniformization_work(lattice, times, _log_threshold(tol))
    seconds = work * _SECONDS_PER_STATE + times.size * 3e-4
    return Cost(work, seconds, states * _BYTES_PER_STATE + 48.0 * lattice.susceptible, (1.5, 1))


def _log_threshold(tol: float) -> int:
    return round(math.log(max(tol, SMALLEST_TOL))) - 16


def march(
    lattice: Lattice, walls: Walls, times: Floats, tol: float, budget: Budget, what: str
) -> Iterator[Window]:
    """The window at each of the sorted times, having dropped at most tol."""
    allowed = max(tol, SMALLEST_TOL) * SCALE
    exits = np.zeros(lattice.susceptible + 1)
    window = Window(
        np.array([lattice.susceptible]), np.array([lattice.infected]), np.array([SCALE]), exits, exits, 0.0, 0
    )
    expected_rate = min(
        float(survey.band_above(lattice, _log_threshold(tol)).fastest_rate.max()), lattice.fastest_rate
    )
    now = 0.0
    remedy = "a larger tol, or fewer or earlier times"
    with Job(budget, what, cost(lattice, times, tol), remedy) as job:
        for index, time in enumerate(times.tolist()):
            while now < time and (rate := _fastest(lattice, window)):
                # Each leg may spend a part of what is left, so any number of them stays within tol.
                legs_to_come = min(1 + expected_rate * (float(times[-1]) - now) / _LONGEST_LEG, 20)
                share = (allowed - window.dropped) / (times.size - index + legs_to_come)
                for uniform in _rates_to_try(rate, expected_rate, lattice.fastest_rate):
                    until = min(time, now + _LONGEST_LEG / uniform)
                    if after := _leg(lattice, walls, window, uniform, uniform * (until - now), share, job):
                        break
                assert after is not None  # No state is faster than the last rate tried.
                window, now = after, until
            yield window


def _fastest(lattice: Lattice, window: Window) -> float:
    return float(np.max(window.i * (lattice.recovery + lattice.infection * window.s), initial=0))


def _rates_to_try(current: float, expected: float, highest: float) -> Iterator[float]:
    """Rates for a leg, from one a little above the window's own. A rate that is far too low fails early."""
    rate = 1.25 * current
    while rate < highest:
        yield rate
        rate = (
            1.25 * rate
            if rate >= expected
            else 4 * rate
            if 8 * rate < expected
            else max(expected, 1.1 * rate)
        )
    yield highest * (1 + 1e-9)


def _leg(
    lattice: Lattice, walls: Walls, window: Window, rate: float, mean: float, tol: float, job: Job
) -> Window | None:
    """The window after a Poisson number of steps at this rate, or None if the mass reaches faster states."""
    weights, later, cut = poisson.weights(mean, tol / SCALE / 8)
    # The box that the mass can reach, with an empty row after it and empty columns on either side.
    s_low, s_high = max(int(window.s.min()) - weights.size, 0), int(window.s.max())
    slowest = lattice.recovery + lattice.infection * max(s_low, 1 - bool(lattice.recovery))
    i_low = max(int(window.i.min()) - weights.size, 1) - 1
    i_high = int(
        min(
            window.i.max() + min(weights.size, s_high),
            walls.ceiling,
            rate / slowest + 2 + s_high * (not lattice.recovery),
        )
    )
    rows, columns = window.s - s_low, window.i - i_low
    shape = (s_high - s_low + 2, padded(i_high - i_low + 3 + _WIDTH))
    scaled = lattice._replace(infection=lattice.infection / rate, recovery=lattice.recovery / rate)
    s, i = np.arange(s_low, s_low + shape[0]), np.arange(i_low, i_low + shape[1], 1.0)
    # Short of 1, so that rounding cannot make P negative.
    fastest = (1 - 1e-12) / np.maximum(scaled.recovery + scaled.infection * s, 1e-18)
    limits = np.column_stack([np.maximum(walls.floor - s, i_low), np.minimum(fastest, walls.ceiling - 1)])

    threshold = tol / (weights.size * shape[0])
    while True:
        flow, mixed = aligned_zeros(shape), aligned_zeros(shape)
        flow[rows, columns] = window.mass * window.i
        spans = np.tile([shape[1], -1], (shape[0], 1))
        np.minimum.at(spans[:, 0], rows, columns)
        np.maximum.at(spans[:, 1], rows, columns)
        ended, passed = window.ended * (1 - cut), window.passed * (1 - cut)
        box = _Box(s_low, i, flow, mixed, spans, limits.astype(np.int64) - i_low)
        trimmed = job.run(
            partial(_mix, scaled, walls.ceiling, box, weights, later, threshold, tol / 2, ended, passed)
        )
        if trimmed < 0:
            return None
        kept = np.flatnonzero(mixed != 0)
        row, column = np.divmod(kept, shape[1])
        masses = mixed.ravel()[kept] / i[column]
        heavy = masses > threshold
        dropped = trimmed + float(masses[~heavy].sum()) + cut * SCALE
        if dropped <= tol:
            inside = row[heavy] + s_low, column[heavy] + i_low, masses[heavy]
            return Window(*inside, ended, passed, window.dropped + dropped, window.steps + weights.size)
        threshold /= 100


class _Box(NamedTuple):
    """Row k holds s = s_low + k, and column j the states with i[j] infectives."""

    s_low: int
    i: Floats
    #: Each state's mass times its i, to which both of its rates are proportional.
    flow: Floats
    #: The Poisson mixture of that so far.
    mixed: Floats
    #: For each row, the first and last column that may hold mass.
    spans: Ints
    #: And the column of its floor, and the last that is under the ceiling and slow enough for Λ.
    limits: Ints


@inlined
def _step_row(
    box: _Box,
    k: int,
    first: int,
    last: int,
    recover: float,
    infect: float,
    infect_above: float,
    weight: float,
) -> None:
    """p(s, i) stays, or comes from (s, i + 1) by a recovery, or from (s + 1, i - 1) by an infection.

    The row goes into the mixture first.
    """
    flow, mixed, counts, length, leave = box.flow, box.mixed, box.i, box.i.size, recover + infect
    for column in range(first - first % REGISTER, last + 1, _WIDTH):
        at = k * length + column
        here = load(flow, at, _WIDTH)
        if weight:
            store(mixed, at, load(mixed, at, _WIDTH) + weight * here)
        gain = (
            recover * load(flow, at + 1, _WIDTH)
            + infect_above * load(flow, at + length - 1, _WIDTH)
            - leave * here
        )
        store(flow, at, here + gain * load(counts, column, _WIDTH))


@kernel
def _trim(box: _Box, bottom: int, top: int, threshold: float) -> float:
    """The light ends of each row. Returns their mass."""
    trimmed = 0.0
    for k in range(bottom, top + 1):
        row, first, last = box.flow[k], box.spans[k, 0], box.spans[k, 1]
        while first <= last and row[first] <= threshold * box.i[first]:
            trimmed, row[first], first = trimmed + row[first] / box.i[first], 0, first + 1
        while first <= last and row[last] <= threshold * box.i[last]:
            trimmed, row[last], last = trimmed + row[last] / box.i[last], 0, last - 1
        box.spans[k, 0], box.spans[k, 1] = (first, last) if first <= last else (box.i.size, -1)
    return trimmed


@kernel
def _mix(
    chances: Lattice,
    ceiling: int,
    box: _Box,
    weights: Floats,
    later: Floats,
    threshold: float,
    most_too_fast: float,
    ended: Floats,
    passed: Floats,
    watch: Floats,
) -> float:
    """Add weights[n] p Pⁿ to the mixture. Returns the mass dropped, or -1 if too much reached states faster than Λ.

    Mass that leaves in step n + 1, through a wall or by being dropped, is gone for all later terms, which
    together weigh later[n]. Rows go by rising s, so that each reads the old row above it.
    """
    flow, spans, trimmed, too_fast = box.flow, box.spans, 0.0, 0.0
    bottom, top = 0, spans.shape[0] - 2
    for n in range(weights.size):
        while bottom <= top and spans[bottom, 1] < 0:
            bottom += 1
        while bottom <= top and spans[top, 1] < 0:
            top -= 1
        if bottom > top:
            break
        bottom, work, weight, to_come = max(bottom - 1, 0), 0, weights[n], later[n]
        for row in range(np.uint64(bottom), np.uint64(top + 1)):
            k, above = int(np.int64(row)), row + np.uint64(1)
            first, last = min(spans[row, 0] - 1, spans[above, 0] + 1), max(spans[row, 1], spans[above, 1] + 1)
            if first > last:
                continue
            s, floor, cap = box.s_low + k, box.limits[row, 0], box.limits[row, 1]
            if first <= floor:
                ended[np.uint64(s)] += to_come * chances.recovery * flow[row, np.uint64(floor + 1)]
            infect = chances.infection * s
            _step_row(box, k, first, last, chances.recovery, infect, infect + chances.infection, weight)
            if first <= floor:
                flow[row, np.uint64(floor)], first = 0, floor + 1
            if last > cap:
                mass, flow[row, last] = to_come * flow[row, last] / box.i[last], 0
                if box.i[last] == ceiling:
                    passed[s] += mass
                else:
                    too_fast += mass
                last -= 1
            spans[row, 0], spans[row, 1] = first, last
            work += last - first + 1
        if n % _STEPS_PER_TRIM == _STEPS_PER_TRIM - 1:
            trimmed += to_come * _trim(box, bottom, top, threshold)
        if too_fast > most_too_fast:
            return -1.0
        if interrupted(watch, work):
            break
    return trimmed + too_fast


@kernel
def chance_of_goal(
    recover: Floats, infect: Floats, walls: Walls, s: Ints, i: Ints, mass: Floats, row: Floats, watch: Floats
) -> float:
    """The part of a window's mass that will go on to reach the goal, by following the jump chain row by row.

    The window is sorted by s. `row[i]` starts empty, and is the mass that visits (s, i).
    """
    reached, unread = 0.0, s.size - 1
    for left in range(s[-1], -1, -1):
        while unread >= 0 and s[unread] == left:
            row[i[unread]] += mass[unread]
            unread -= 1
        wall, falling = max(0, walls.floor - left), 0.0
        for infected in range(row.size - 2, wall, -1):
            visits = row[infected] + falling
            falling, row[infected + 1] = visits * recover[left], visits * infect[left]
        row[: wall + 2] = 0
        reached += falling * (left <= walls.goal_up_to) + row[-1]
        row[-1] = 0
        if interrupted(watch, row.size):
            break
    return reached
