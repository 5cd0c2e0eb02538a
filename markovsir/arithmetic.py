"""The kinds of number that a chain can be solved in, behind one small interface."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from markovsir.arrays import Number, Numbers
from markovsir.checks import Real

#: The largest relative error of one float64 operation.
ROUNDOFF = 2.0**-53
#: The smallest positive float64. It bounds the error of a result that underflows.
SMALLEST = 5e-324


def as_typed(value: Real) -> Fraction:
    """The number that was typed: the float 0.1 is 1/10."""
    return Fraction(repr(value)) if isinstance(value, float) else Fraction(value)


def rounding_bound(operations: float) -> float:
    """The relative error after so many roundings in sums, products and quotients of positive numbers.

    This is nu / (1 - nu), from Higham, Accuracy and Stability of Numerical Algorithms, lemma 3.1.
    """
    first_order = operations * ROUNDOFF
    return first_order / (1 - first_order) if first_order < 1 else math.inf


def log_of(value: Fraction) -> float:
    """The logarithm of a fraction of any size."""
    if not value:
        return -math.inf
    if 0.5 < value < 2:
        return math.log1p(value - 1)
    shift = value.numerator.bit_length() - value.denominator.bit_length()
    return math.log(value / Fraction(2) ** shift) + shift * math.log(2)


@dataclass(frozen=True)
class Arithmetic:
    """Numbers that support + - * /, powers and comparison with 0."""

    #: From a fraction to a working number.
    number: Callable[[Fraction | int], Number]
    #: From a working number to what the user is given.
    result: Callable[[Number], Number]
    dtype: type = object

    def array(self, values: Iterable[Number]) -> Numbers:
        return np.fromiter(values, self.dtype)

    def counts(self, values: Numbers) -> Numbers:
        """Whole numbers in a form that multiplies with working numbers."""
        return values.astype(self.dtype)


def _rational(value: Fraction | int) -> Number:
    import flint

    return flint.fmpq(value.numerator, value.denominator)


def _fraction(value: Number) -> Fraction:
    return Fraction(int(value.numerator), int(value.denominator))


@functools.cache
def _wide_context() -> Number:
    import mpmath

    context = mpmath.MPContext()  # A private one: the caller's precision is neither read nor changed.
    context.prec = 113
    return context


def _wide(value: Fraction | int) -> Number:
    return _wide_context().mpf(value.numerator) / value.denominator


def log_of_wide(value: Number) -> float:
    return float(_wide_context().log(value))


def square_root(value: float | Fraction) -> float:
    """Right even for a fraction that is itself beyond the range of floats."""
    return math.sqrt(value) if isinstance(value, float) else float(_wide_context().sqrt(_wide(value)))


FLOAT = Arithmetic(float, float, float)
RATIONAL = Arithmetic(_rational, _fraction)
#: Floats of 113 bits whose exponent has no limit, for what float64 would lose to underflow.
WIDE = Arithmetic(_wide, float)
