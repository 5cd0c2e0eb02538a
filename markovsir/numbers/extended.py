"""Extended-range floats for kernels: a mantissa in [1, 2) and a separate exponent of two.

They are as accurate as float64 and never underflow, so they keep a tail of 1e-100000. Unlike logarithms
they need no exp or log in the inner loop, which therefore vectorises.
"""

import math
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from markovsir.arrays import Floats, Ints, Mask, Numbers
from markovsir.runtime.kernels import inlined, kernel

#: An array of mantissas and an array of exponents.
ExtendedArray: TypeAlias = tuple[Floats, Ints]
ExtendedFloat: TypeAlias = tuple[float, int]

#: The exponent of zero: lower than any other, and safe to subtract from one.
ZERO = -(2**60)

_BIAS, _MANTISSA_BITS = 1023, 52


@kernel
def power_of_two(exponent: int) -> float:
    """2**exponent for an exponent of at most 1023, and 0 where that would be subnormal."""
    return np.int64(max(exponent + _BIAS, 0) << _MANTISSA_BITS).view(np.float64)


@kernel
def widen(value: float, exponent: int) -> tuple[float, int]:
    """value * 2**exponent as an extended-range float. The value is 0 or a positive normal number."""
    shift = int(np.float64(value).view(np.int64) >> _MANTISSA_BITS) - _BIAS
    return value * power_of_two(-shift), exponent + shift if value > 0 else ZERO


@kernel
def add(a: float, a_exponent: int, b: float, b_exponent: int) -> tuple[float, int]:
    top = max(a_exponent, b_exponent)
    return widen(a * power_of_two(a_exponent - top) + b * power_of_two(b_exponent - top), top)


@inlined
def of(value: float) -> ExtendedFloat:
    return widen(value, 0)


@inlined
def plus(a: ExtendedFloat, b: ExtendedFloat) -> ExtendedFloat:
    return add(a[0], a[1], b[0], b[1])


@inlined
def times(a: ExtendedFloat, b: ExtendedFloat) -> ExtendedFloat:
    return widen(a[0] * b[0], a[1] + b[1])


@inlined
def over(a: ExtendedFloat, b: ExtendedFloat) -> ExtendedFloat:
    return widen(a[0] / b[0], a[1] - b[1])


@inlined
def at(array: ExtendedArray, k: Any) -> ExtendedFloat:
    return array[0][k], array[1][k]


@inlined
def put(array: ExtendedArray, k: Any, value: ExtendedFloat) -> None:
    array[0][k], array[1][k] = value


@inlined
def taken(array: ExtendedArray, k: Any) -> ExtendedFloat:
    """Return an entry, and set it to 0 in the array."""
    value = at(array, k)
    put(array, k, (0.0, ZERO))
    return value


@inlined
def gain(array: ExtendedArray, k: Any, a: ExtendedFloat, b: ExtendedFloat) -> None:
    """array[k] += a * b"""
    put(array, k, plus(at(array, k), times(a, b)))


def zeros(size: int) -> ExtendedArray:
    return np.zeros(size), np.full(size, ZERO)


def empty(size: int) -> ExtendedArray:
    return np.empty(size), np.empty(size, np.int64)


def copy(array: ExtendedArray) -> ExtendedArray:
    return array[0].copy(), array[1].copy()


def part(array: ExtendedArray, where: Numbers) -> ExtendedArray:
    return array[0][where], array[1][where]


def only(array: ExtendedArray, where: Mask) -> ExtendedArray:
    """A copy that is 0 wherever the mask is false."""
    return array[0] * where, np.where(where, array[1], ZERO)


def from_floats(values: Numbers, exponents: Ints | int = 0) -> ExtendedArray:
    """values * 2**exponents"""
    mantissas, shifts = np.frexp(values)
    return 2 * mantissas, np.where(values > 0, shifts.astype(np.int64) - 1 + exponents, ZERO)


def floats(array: ExtendedArray) -> Floats:
    with np.errstate(over="ignore"):
        return np.asarray(np.ldexp(array[0], np.clip(array[1], -2000, 2000).astype(np.intc)))


def fraction(value: ExtendedFloat) -> Fraction:
    return Fraction(value[0]) * Fraction(2) ** int(value[1]) if value[0] else Fraction(0)


def products(a: ExtendedArray, b: ExtendedArray) -> ExtendedArray:
    return from_floats(a[0] * b[0], a[1] + b[1])


def quotients(a: ExtendedArray, b: ExtendedArray) -> ExtendedArray:
    """a / b for each entry, where 0 / 0 is 0."""
    return from_floats(a[0] / np.where(a[0] > 0, b[0], 1), a[1] - b[1])


def divided(array: ExtendedArray, by: ExtendedFloat) -> ExtendedArray:
    return from_floats(array[0] / by[0], array[1] - by[1])


def totals(array: ExtendedArray, groups: Numbers, count: int) -> ExtendedArray:
    """The sum of the entries in each group."""
    tops = np.full(count, ZERO)
    np.maximum.at(tops, groups, array[1])
    return from_floats(np.bincount(groups, floats((array[0], array[1] - tops[groups])), count), tops)


def total(array: ExtendedArray) -> ExtendedFloat:
    top = int(array[1].max(initial=ZERO))
    return widen(float(floats((array[0], array[1] - top)).sum()), top)


def spread(a: ExtendedArray, b: ExtendedArray) -> float:
    """max(a / b) / min(a / b) - 1, which is 0 if the two arrays are proportional."""
    if not np.array_equal(a[0] > 0, b[0] > 0):
        return math.inf
    ratios = floats(part(quotients(a, b), a[0] > 0))
    return float(ratios.max()) / float(ratios.min()) - 1 if ratios.min() > 0 else math.inf


def decays(rate: ExtendedFloat, time: float) -> float:
    """rate * time as a float, even if the rate alone is too small for a float."""
    mantissa, exponent = math.frexp(time)
    return float(floats((np.array(rate[0] * mantissa), np.array(rate[1] + exponent))))


def log(value: ExtendedFloat) -> float:
    return math.log(value[0]) + int(value[1]) * math.log(2) if value[0] else -math.inf


def logs(mantissas: Floats, exponents: Ints) -> Floats:
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(mantissas) + exponents * math.log(2))


def log_sum(terms: Floats) -> float:
    """The logarithm of a sum, from those of its terms."""
    top = float(terms.max(initial=-math.inf))
    return top + math.log(np.exp(terms - top).sum()) if math.isfinite(top) else top
