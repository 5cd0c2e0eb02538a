"""Wide floats for kernels: a mantissa in [1, 2) and a separate exponent of two.

They are as accurate as float64 and never underflow, so they keep a tail of 1e-100000. Unlike logarithms
they need no exp or log in the inner loop, which therefore vectorises.
"""

import math
from typing import TypeAlias

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.kernels import kernel

#: Mantissas and exponents.
Wide: TypeAlias = tuple[Floats, Ints]

#: The exponent of zero: lower than any other, and safe to subtract from one.
ZERO = -(2**60)

_BIAS, _MANTISSA_BITS = 1023, 52


@kernel
def power_of_two(exponent: int) -> float:
    """2**exponent for an exponent of at most 1023, and 0 where that would be subnormal."""
    return np.int64(max(exponent + _BIAS, 0) << _MANTISSA_BITS).view(np.float64)


@kernel
def widen(value: float, exponent: int) -> tuple[float, int]:
    """value * 2**exponent as a wide float. The value is 0 or a positive normal number."""
    shift = int(np.float64(value).view(np.int64) >> _MANTISSA_BITS) - _BIAS
    return value * power_of_two(-shift), exponent + shift if value > 0 else ZERO


@kernel
def add(a: float, a_exponent: int, b: float, b_exponent: int) -> tuple[float, int]:
    top = max(a_exponent, b_exponent)
    return widen(a * power_of_two(a_exponent - top) + b * power_of_two(b_exponent - top), top)


def zeros(size: int) -> Wide:
    return np.zeros(size), np.full(size, ZERO)


def logs(mantissas: Floats, exponents: Ints) -> Floats:
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(mantissas) + exponents * math.log(2))


def log_sum(terms: Floats) -> float:
    """The logarithm of a sum, from those of its terms."""
    top = float(terms.max(initial=-math.inf))
    return top + math.log(np.exp(terms - top).sum()) if math.isfinite(top) else top
