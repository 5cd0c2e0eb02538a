"""What float64 can lose."""

import math

#: The largest relative error of one float64 operation.
ROUNDOFF = 2.0**-53
#: The smallest positive float64. It bounds the error of a result that underflows.
SMALLEST = 5e-324


def rounding_bound(operations: float) -> float:
    """The relative error after so many roundings in sums, products and quotients of positive numbers.

    This is nu / (1 - nu), from Higham, Accuracy and Stability of Numerical Algorithms, lemma 3.1.
    """
    first_order = operations * ROUNDOFF
    return first_order / (1 - first_order) if first_order < 1 else math.inf
