"""The final size: the sweep of `front`, taking several events per pass over memory.

A step's chances depend on s alone, so the chance of j infections in the next `LEAP` events can be
tabulated once. A leap then costs half the loads of its single steps. Only the few states that could die
out in the middle of a leap are taken through it step by step.
"""

import numpy as np

from markovsir.arrays import Floats
from markovsir.kernels import LANES, interrupted, kernel, padded
from markovsir.solvers.lattice.front import SCALE, advance, trim
from markovsir.solvers.lattice.geometry import Lattice

LEAP = 8
SECONDS_PER_STATE, SECONDS_PER_FRONT, BYTES_PER_PERSON = 1.8e-10, 3e-8, 130


def final_sizes(lattice: Lattice, tol: float, watch: Floats) -> tuple[Floats, float]:
    """The scaled mass that ends with each number of susceptibles, and the mass dropped."""
    recover, infect = lattice.step_chances(spare=LEAP + LANES + 1)
    chances, (mass, near, ended) = np.zeros((LEAP + 1, recover.size)), np.zeros((3, recover.size))
    _tabulate(recover, infect, chances)
    mass[lattice.susceptible] = SCALE
    dropped = _sweep(
        lattice.susceptible, lattice.events, recover, infect, chances, tol, mass, near, ended, watch
    )
    return ended[: lattice.susceptible + 1], dropped


@kernel
def _tabulate(recover: Floats, infect: Floats, chances: Floats) -> None:
    """chances[j, s] = P(from s + j to s in LEAP events), built up by the last event."""
    chances[0] = 1
    for events in range(1, LEAP + 1):
        for j in range(events, -1, -1):
            same, fewer, may_infect = chances[j], chances[max(j - 1, 0)], j > 0
            for s in range(recover.size - 1):
                same[s] = same[s] * recover[s] + (fewer[s + 1] * infect[s + 1] if may_infect else 0.0)


@kernel
def _leap(mass: Floats, chances: Floats, low: int, length: int) -> None:
    """LEAP events later: mass[s] = sum over j of mass[s + j] * chances[j, s]."""
    for s in range(np.uint64(low), np.uint64(low + length)):  # Unsigned indices let the loop vectorise.
        total = 0.0
        for j in range(LEAP + 1):
            total += mass[np.uint64(s + np.uint64(j))] * chances[j, s]
        mass[s] = total


@kernel
def _sweep(
    susceptible: int,
    events: int,
    recover: Floats,
    infect: Floats,
    chances: Floats,
    tol: float,
    mass: Floats,
    near: Floats,
    ended: Floats,
    watch: Floats,
) -> float:
    low = high = susceptible
    dropped = 0.0
    for front in range(events, -1, -LEAP):
        first_near = max((front - LEAP + 1) // 2, low)  # From here on, i = front - 2s is at most LEAP.
        for s in range(first_near, high + 1):
            near[s], mass[s] = mass[s], 0
        low = max(low - LEAP, 0)
        _leap(mass, chances, low, padded(high - low + 1))
        if first_near <= high:
            for step in range(min(LEAP, front) + 1):
                if step:
                    first_near = max(first_near - 1, 0)
                    advance(near[first_near:], recover[first_near : high + 1], infect[first_near:])
                if front - step == 2 * high:
                    ended[high], near[high] = near[high], 0
                    high -= 1
            for s in range(first_near, high + 1):
                mass[s], near[s] = mass[s] + near[s], 0
        low, high, dropped = trim(mass, low, high, tol / (events + LEAP), dropped, tol)
        if low > high or interrupted(watch, LEAP * (high - low + 1)):
            break
    return dropped
