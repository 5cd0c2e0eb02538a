"""Waves: E[exp(-iωT)] for many frequencies at once, as sweeps carry them from state to state.

A state's waves are a row of groups. A group is the real parts of `GROUP` frequencies, then their imaginary parts.
"""

import numpy as np

from markovsir.arrays import Complexes, Floats
from markovsir.runtime.kernels import inlined
from markovsir.runtime.vectors import REGISTER, Vector, store

GROUP = 2 * REGISTER
SECONDS_PER_WAVE = 8e-10

#: Added to each wave, which keeps it clear of slow subnormal numbers.
_LIFT = 1e-150


def in_groups(frequencies: Floats) -> Floats:
    """With zeros up to a whole number of groups."""
    return np.append(frequencies, np.zeros(-frequencies.size % GROUP))


def at_time_zero(frequencies: Floats) -> Floats:
    return np.tile(np.repeat([1.0, 0.0], GROUP), frequencies.size // GROUP)


def as_complex(row: Floats, count: int) -> Complexes:
    groups = row.reshape(-1, 2, GROUP)
    return np.asarray(groups[:, 0] + 1j * groups[:, 1]).ravel()[:count]


@inlined
def store_after_holding(waves: Floats, at: int, real: Vector, imaginary: Vector, turn: Vector) -> None:
    """An exponential holding time with the mean h divides a wave by 1 + iωh. The turn is ωh."""
    shrink = 1.0 / (turn * turn + 1.0)
    store(waves, at, (real + imaginary * turn) * shrink + _LIFT)
    store(waves, at + GROUP, (imaginary - real * turn) * shrink + _LIFT)
