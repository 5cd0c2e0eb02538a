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
from markovsir.kernels import LANES, add_to, interrupted, kernel, padded
from markovsir.rounding import SMALLEST, rounding_bound
from markovsir.solvers import poisson
from markovsir.solvers.lattice import survey
from markovsir.solvers.lattice.front import SCALE
from markovsir.solvers.lattice.geometry import Lattice, Walls

METHOD = "uniformization"
#: The Poisson weights end where float64 does, so a smaller tol cannot be kept to.
SMALLEST_TOL = 1e-300

#: The mean number of steps in a leg. A longer one wastes less on its Poisson tail, and follows the rate less.
_LONGEST_LEG = 4000
#: In the three chances, the step, the Poisson weight and its mean.
_ROUNDINGS_PER_STEP = 24
_SECONDS_PER_STATE, _BYTES_PER_STATE = 1e-9, 120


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
        1.05 * survey.band_above(lattice, _log_threshold(tol)).fastest_rate.max(), lattice.fastest_rate
    )
    now = 0.0
    remedy = "a larger tol, or fewer or earlier times"
    with Job(budget, what, cost(lattice, times, tol), remedy) as job:
        for index, time in enumerate(times.tolist()):
            while now < time and (rate := _fastest(lattice, window)):
                # Each leg may spend a fixed part of what is left, so any number of them stays within tol.
                share = (allowed - window.dropped) / (times.size - index + 20)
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
    shape = (s_high - s_low + 2, i_high - i_low + 3 + LANES)
    scaled = lattice._replace(infection=lattice.infection / rate, recovery=lattice.recovery / rate)

    threshold = tol / (weights.size * shape[0])
    while True:
        mass, mixed = np.zeros(shape), np.zeros(shape)
        mass[rows, columns] = window.mass
        spans = np.tile([shape[1], -1], (shape[0], 1))
        np.minimum.at(spans[:, 0], rows, columns)
        np.maximum.at(spans[:, 1], rows, columns)
        ended, passed = window.ended * (1 - cut), window.passed * (1 - cut)
        box = _Box(s_low, i_low, np.arange(i_low, i_low + shape[1], 1.0), mass, mixed, spans)
        trimmed = job.run(partial(_mix, scaled, walls, box, weights, later, threshold, ended, passed))
        if trimmed < 0:
            return None
        kept = np.flatnonzero(mixed != 0)
        masses = mixed.ravel()[kept]
        heavy = masses > threshold
        dropped = trimmed + float(masses[~heavy].sum()) + cut * SCALE
        if dropped <= tol:
            s, i = np.divmod(kept[heavy], shape[1])
            return Window(
                s + s_low,
                i + i_low,
                masses[heavy],
                ended,
                passed,
                window.dropped + dropped,
                window.steps + weights.size,
            )
        threshold /= 100


class _Box(NamedTuple):
    """Row k holds s = s_low + k, and column j holds i = i_low + j."""

    s_low: int
    i_low: int
    i: Floats
    mass: Floats
    #: The Poisson mixture so far.
    mixed: Floats
    #: The first and last column of each row that hold mass.
    spans: Ints


@kernel
def _step_row(
    row: Floats, above: Floats, i: Floats, recover: float, infect: float, infect_above: float
) -> None:
    """p(s, i) stays, or comes from (s, i + 1) by a recovery, or from (s + 1, i - 1) by an infection.

    `above` starts one column earlier than `row`.
    """
    leave = recover + infect
    for k in range(i.size):
        row[k] = (
            row[k] * (1 - leave * i[k])
            + row[k + 1] * (recover * (i[k] + 1))
            + above[k] * (infect_above * (i[k] - 1))
        )


@kernel
def _mix(
    chances: Lattice,
    walls: Walls,
    box: _Box,
    weights: Floats,
    later: Floats,
    threshold: float,
    ended: Floats,
    passed: Floats,
    watch: Floats,
) -> float:
    """Add weights[n] p Pⁿ to the mixture. Returns the mass trimmed, or -1 if P would go negative.

    Mass that leaves in step n + 1, through a wall or by trimming, is gone for all later terms, which
    together weigh later[n]. Rows go by rising s, so that each reads the old row above it.
    """
    spans, trimmed = box.spans, 0.0
    empty = box.mass.shape[1]
    bottom, top = 0, spans.shape[0] - 2
    for n in range(weights.size):
        while bottom <= top and spans[bottom, 1] < 0:
            bottom += 1
        while bottom <= top and spans[top, 1] < 0:
            top -= 1
        if bottom > top:
            break
        bottom, work = max(bottom - 1, 0), 0
        for k in range(bottom, top + 1):
            row, above, s = box.mass[k], box.mass[k + 1], box.s_low + k
            infect = chances.infection * s
            first, last = spans[k, 0], spans[k, 1]
            if weights[n] > 0 and first <= last:
                add_to(box.mixed[k, first:], row[first : first + padded(last - first + 1)], weights[n])
            first, last = min(first - 1, spans[k + 1, 0] + 1), max(last, spans[k + 1, 1] + 1)
            if first > last or later[n] == 0:
                continue
            wall = max(0, walls.floor - s) - box.i_low
            if first <= max(wall, 0):
                first = max(wall, 0) + 1
                ended[s] += later[n] * row[first] * (chances.recovery * box.i[first])
            if box.i_low + last == walls.ceiling:
                last -= 1
                passed[s] += later[n] * above[last] * ((infect + chances.infection) * box.i[last])
            _step_row(
                row[first:],
                above[first - 1 :],
                box.i[first : first + padded(last - first + 1)],
                chances.recovery,
                infect,
                infect + chances.infection,
            )
            row[last + 1] = 0  # The padded loop has run on into the ceiling.
            work += last - first + 1
            while first <= last:
                end = first if row[first] < row[last] else last
                if row[end] > threshold:
                    break
                trimmed += later[n] * row[end]
                row[end] = 0
                first, last = (first + 1, last) if end == first else (first, last - 1)
            if first <= last and box.i[last] * (chances.recovery + infect) > 1:
                return -1.0
            spans[k, 0], spans[k, 1] = (first, last) if first <= last else (empty, -1)
        if interrupted(watch, work):
            break
    return trimmed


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
