"""Values of the characteristic function E[exp(-iωT)], for many frequencies ω at once.

Each state has a row of groups. A group is the real parts for `GROUP` frequencies, then their imaginary parts.
"""

import numpy as np

from markovsir.arrays import Complexes, Floats
from markovsir.runtime.kernels import inlined
from markovsir.runtime.vectors import REGISTER, Vector, store

GROUP = 2 * REGISTER
SECONDS_PER_FREQUENCY = 8e-10

#: This is added to each value so that it never becomes subnormal, which would be slow.
_LIFT = 1e-150


def in_groups(frequencies: Floats) -> Floats:
    """The frequencies, padded with zeros to a whole number of groups."""
    return np.append(frequencies, np.zeros(-frequencies.size % GROUP))


def at_time_zero(frequencies: Floats) -> Floats:
    return np.tile(np.repeat([1.0, 0.0], GROUP), frequencies.size // GROUP)


def as_complex(row: Floats, count: int) -> Complexes:
    groups = row.reshape(-1, 2, GROUP)
    return np.asarray(groups[:, 0] + 1j * groups[:, 1]).ravel()[:count]


@inlined
def store_after_holding(cf_values: Floats, at: int, real: Vector, imaginary: Vector, omega_h: Vector) -> None:
    """Store the values divided by 1 + iωh, which adds an exponential holding time with mean h to T."""
    shrink = 1.0 / (omega_h * omega_h + 1.0)
    store(cf_values, at, (real + imaginary * omega_h) * shrink + _LIFT)
    store(cf_values, at + GROUP, (imaginary - real * omega_h) * shrink + _LIFT)
