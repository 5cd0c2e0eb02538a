"""The jump chain in float64, one event at a time, and the distribution of the peak."""

from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats
from markovsir.runtime.kernels import interrupted, kernel, padded

#: Mass is carried times this power of two. Thresholds far below the smallest float64 are then normal
#: numbers, so every probability that float64 can hold is right, and slow subnormals never arise.
SCALE = 2.0**600
#: Scaled mass that underflows even when all of it is added up.
NOTHING = 2.0 ** (600 - 1130)
#: Six roundings are in a step's probability, counting those in the parameters, and two are in the step itself.
ROUNDINGS_PER_EVENT = 8
SECONDS_PER_STATE, SECONDS_PER_FRONT = 3e-10, 3e-8


class _ExitMasses(NamedTuple):
    """Scaled mass, by the number of susceptibles left."""

    ended: Floats
    passed: Floats
    dropped: float


def _exits(
    recover: Floats, infect: Floats, entering: Floats, level: int, i_limit: int, tol: float, watch: Floats
) -> _ExitMasses:
    """Follow the mass `entering[s]` from (s, level) until i is 0 or `i_limit`, dropping at most tol."""
    mass, ended, passed = np.zeros(recover.size), np.zeros(entering.size), np.zeros(entering.size)
    dropped = _sweep(recover, infect, entering, level, i_limit, tol, mass, ended, passed, watch)
    return _ExitMasses(ended, passed, dropped)


def ending(recover: Floats, infect: Floats, spared: range, level: int, i_limit: int, watch: Floats) -> float:
    """The probability of ending with s in a range, before i is `i_limit`. Paths start at its top, with i = level."""
    entering = np.zeros(len(spared))
    entering[-1] = SCALE
    ended, _, _ = _exits(
        recover[spared.start :], infect[spared.start :], entering, level, i_limit, NOTHING, watch
    )
    return float(ended.sum()) / SCALE


def peaks(
    recover: Floats, infect: Floats, start: Floats, level: int, peak_values: range, tol: float, watch: Floats
) -> tuple[Floats, float]:
    """The scaled probability that the peak equals each of `peak_values`, and the mass dropped.

    A path that reaches i = k has its peak there if it ends before i = k + 1. The other paths enter the sweep for k +
    1. So one sweep for each k is enough, and no probability is a difference of two others.
    """
    masses, entering, dropped = np.zeros(len(peak_values)), start, 0.0
    share = tol / (len(peak_values) + 1)
    if peak_values.start > level:
        _, entering, dropped = _exits(recover, infect, start, level, peak_values.start, share, watch)
    for peak in peak_values:
        if not entering.any():
            break
        ended, entering, lost = _exits(recover, infect, entering, peak, peak + 1, share, watch)
        masses[peak - peak_values.start], dropped = ended.sum(), dropped + lost
    return masses, dropped


@kernel
def advance(mass: Floats, recover: Floats, infect: Floats) -> None:
    """One event later: mass[s] = mass[s] * P(recovery | s) + mass[s + 1] * P(infection | s + 1)."""
    for s in range(recover.size):
        mass[s] = mass[s] * recover[s] + mass[s + 1] * infect[s + 1]


@kernel
def trim(
    mass: Floats, low: int, high: int, threshold: float, dropped: float, tol: float
) -> tuple[int, int, float]:
    """Drop states with at most `threshold` mass from both ends of a front, while `dropped` stays within tol."""
    while low <= high:
        end = low if mass[low] < mass[high] else high
        if mass[end] > threshold or dropped + mass[end] > tol:
            break
        dropped += mass[end]
        mass[end] = 0
        low, high = (low + 1, high) if end == low else (low, high - 1)
    return low, high, dropped


@kernel
def _sweep(
    recover: Floats,
    infect: Floats,
    entering: Floats,
    level: int,
    i_limit: int,
    tol: float,
    mass: Floats,
    ended: Floats,
    passed: Floats,
    watch: Floats,
) -> float:
    """The front holds mass for low <= s <= high. Its state at s has i = front - 2s."""
    first, last = entering.size - 1, 0
    while first > 0 and entering[first] == 0:
        first -= 1
    while last < first and entering[last] == 0:
        last += 1
    low, high, dropped = first + 1, first, 0.0
    # The front gains one state per event, so about as many are trimmed as there are events.
    threshold = tol / (3 * first + level + 1)
    for front in range(2 * first + level, -1, -1):
        if low <= high:
            low = max(low - 1, 0)
            advance(mass[low:], recover[low : low + padded(high - low + 1)], infect[low:])
            if interrupted(watch, high - low + 1):
                break
        elif front < 2 * last + level:
            break
        if front >= level and (front - level) % 2 == 0:
            s = (front - level) // 2
            if entering[s] > 0:
                mass[s] += entering[s]
                low, high = (min(low, s), max(high, s)) if low <= high else (s, s)
        if low <= high and front - 2 * low == i_limit:
            passed[low], mass[low] = mass[low], 0
            low += 1
        if low <= high and front - 2 * high == 0:
            ended[high], mass[high] = mass[high], 0
            high -= 1
        low, high, dropped = trim(mass, low, high, threshold, dropped, tol)
    return dropped
