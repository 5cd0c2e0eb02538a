"""The final size, a strip of rows at a time, with one multiply-add per state.

A row is the states with one s, by their number j of recoveries. The probability of visiting one is

    v(s, j) = v(s, j - 1) * P(recovery | s) + v(s + 1, j) * P(infection | s + 1).

Within a strip, each row is divided by the probability of all the infections since its top, which takes the last factor
away. A front through the strip then stays in registers, and memory holds only the line between two strips.
"""

import numpy as np

from markovsir.arrays import Floats
from markovsir.runtime.kernels import inlined, interrupted, kernel
from markovsir.runtime.vectors import REGISTER, filled, last, load, pushed, store, total
from markovsir.solvers.sir.front import SCALE
from markovsir.solvers.sir.geometry import Lattice

#: The rows in a strip. They fill ten vector registers, of the sixteen that most machines have.
ROWS = 10 * REGISTER
SECONDS_PER_STATE, SECONDS_PER_ROW, BYTES_PER_PERSON = 8e-11, 3e-8, 24

#: Scaled mass can be divided by this probability without overflow. A strip ends early where its own would be less.
_RAREST = 2.0**-420
#: Once no more mass enters a strip, the front is summed at this interval, to see whether it can be dropped.
_STEPS_PER_CHECK = 16
#: Where each row is in a front.
_LANES = np.arange(ROWS, dtype=np.uint64).reshape(-1, REGISTER).T.ravel()
#: Multiplying by a register loaded from this array sets the first lanes to 0.
_OVER = np.repeat([0.0, 1.0], REGISTER)


def final_sizes(lattice: Lattice, first: int, size: int, tol: float, watch: Floats) -> tuple[Floats, float]:
    """An array in which entry first + n is the probability of n new cases, and the scaled mass that was dropped.

    Somebody is infected at the start.
    """
    law, scratch = np.zeros(size), np.zeros(lattice.susceptible + lattice.infected + 7 * ROWS)
    return law, _sweep(*lattice, tol, law[first:], scratch, watch)


@inlined
def _lay_strip(
    top: int, infection: float, recovery: float, recover: Floats, reach: Floats
) -> tuple[int, float]:
    """Fill in each row's P(recovery), and the probability of the infections before it.

    Returns the number of rows, and the probability of the infections through all of them. The lanes that are left
    over only hand the mass on.
    """
    rows, chance = 0, 1.0
    for row in range(ROWS):
        lane = _LANES[row]
        recover[lane], reach[lane] = 0, chance
        if chance >= _RAREST:
            pressure = infection * (top - row)
            recover[lane] = recovery / (pressure + recovery)
            rows, chance = row + 1, chance * (pressure / (pressure + recovery))
    return rows, chance


@kernel
def _sweep(
    susceptible: int,
    infected: int,
    infection: float,
    recovery: float,
    tol: float,
    law: Floats,
    scratch: Floats,
    watch: Floats,
) -> float:
    """line[ROWS + j] is the scaled mass that enters the strip after j recoveries, for low <= j <= high."""
    recover, reach, seen, line = scratch[:ROWS], scratch[ROWS:], scratch[2 * ROWS :], scratch[3 * ROWS :]
    line[ROWS] = SCALE
    cases, low, high, dropped = infected, 0, 0, 0.0
    while low <= high:
        rows, through = _lay_strip(susceptible + infected - cases, infection, recovery, recover, reach)
        share = tol * rows / (3 * (susceptible + 1))
        # After step t, the front's n-th entry is the state of row n with t - n recoveries.
        front, t, rest = filled(0.0, ROWS), low, np.inf
        while t < cases and rest > share:
            chances, stop = load(recover, 0, ROWS), min(max(high, t) + _STEPS_PER_CHECK, cases)
            for step in range(np.uint64(t), np.uint64(stop)):
                front = front * chances + pushed(front, line[step + np.uint64(ROWS)])
                line[step + np.uint64(1)] = last(front) * through
            t = stop
            if t < cases:
                rest = total(front * load(reach, 0, ROWS))
        if t < cases:
            dropped += rest
        else:  # Row n has as many recoveries as cases at step cases + 2n.
            for row in range(np.uint64(ROWS)):
                lane = _LANES[row]
                if row < rows:
                    store(seen, 0, front)
                    law[np.uint64(cases - infected) + row] = (
                        seen[lane] * recover[lane] * reach[lane] * (1 / SCALE)
                    )
                # A whole register is stored, as the load that follows would have to wait for a part of one.
                first = lane - lane % np.uint64(REGISTER)
                store(
                    recover,
                    first,
                    load(recover, first, REGISTER)
                    * load(_OVER, np.uint64(REGISTER - 1) - (lane - first), REGISTER),
                )
                chances = load(recover, 0, ROWS)
                for _ in range(2):
                    front = front * chances + pushed(front, 0.0)
                    t += 1
                    line[np.uint64(t)] = last(front) * through
        line[t + 1 : ROWS + high + 1] = 0
        if interrupted(watch, rows * (t - low)):
            break
        cases, high = cases + rows, t - ROWS
        low, high, lost = _trim(line[ROWS:], low, high, share)
        dropped += lost
    return dropped


@inlined
def _trim(mass: Floats, low: int, high: int, share: float) -> tuple[int, int, float]:
    """Drop at most the share from each end."""
    below = above = 0.0
    while low <= high and below + mass[low] <= share:
        below, mass[low], low = below + mass[low], 0, low + 1
    while low <= high and above + mass[high] <= share:
        above, mass[high], high = above + mass[high], 0, high - 1
    return low, high, below + above
