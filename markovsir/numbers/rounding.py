"""The range of float64, and bounds on its rounding errors."""

import math
import sys
from typing import Any

from markovsir.errors import TooLarge

#: The largest relative error of one float64 operation.
ROUNDOFF = 2.0**-53
#: The smallest positive float64. It bounds the error of a result that underflows.
SMALLEST = 5e-324
#: Between these, no product or ratio of parameters and counts leaves the range of float64.
SMALLEST_PARAMETER, LARGEST_PARAMETER = 1e-100, 1e100


class Overflows(TooLarge):
    """A result is beyond the largest float."""


def rounding_bound(operations: float) -> float:
    """The relative error after this many roundings in sums, products and quotients of positive numbers.

    This is nu / (1 - nu), from Higham, Accuracy and Stability of Numerical Algorithms, lemma 3.1.
    """
    first_order = operations * ROUNDOFF
    return first_order / (1 - first_order) if first_order < 1 else math.inf


def is_in_range(parameter: Any) -> bool:
    return bool(SMALLEST_PARAMETER <= parameter <= LARGEST_PARAMETER or not parameter)


def as_float(what: str, value: Any) -> float:
    """A Fraction or an mpmath number as a float. Raises `Overflows` if it is too large."""
    if value > sys.float_info.max:
        size = f"about 1e{math.log10(int(value)):.0f}, " if value < math.inf else ""
        raise Overflows(f"{what} is {size}beyond the largest float. Try digits=20.")
    return float(value)
