"""Bounds on an expression over a box of states, by interval arithmetic in floats."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

from markovsir.expressions import trees
from markovsir.expressions.polynomials import expanded
from markovsir.expressions.trees import Expression, Operation

#: Each result is widened by this part of the numbers that made it, which covers their rounding.
_SLACK = 1e-14
#: Outside this range, a result may have underflowed or overflowed.
_TINY, _HUGE = 1e-300, 1e300


class Interval(NamedTuple):
    least: float
    most: float
    #: Wherever the value is positive, it is at least this.
    least_positive: float


_UNKNOWN = Interval(-math.inf, math.inf, 0.0)


def interval(expression: Expression, fewest: Sequence[int], most: Sequence[float]) -> Interval:
    """Over all whole counts within these limits at which the expression is defined. It names no parameters."""
    try:
        if isinstance(expression, int):
            return Interval(fewest[expression], most[expression], max(fewest[expression], 1))
        if not isinstance(expression, Operation):
            value = _nonzero(float(expression)) if expression else 0.0
            return _widened(Interval(value, value, value))
        parts = [interval(operand, fewest, most) for operand in expression.operands]
        name = expression.name
        if len(parts) > 1:
            found = reduce(lambda a, b: _widened(_combined(name, a, b)), parts)
        else:
            found = _widened(_function(name, *parts))
    except (ArithmeticError, ValueError):
        return _UNKNOWN
    return found._replace(least_positive=found.least_positive or _spacing(expression) * (1 - _SLACK))


def _widened(found: Interval) -> Interval:
    """With room for the rounding of its ends. An end that is 0 stays, so none may have underflowed to it."""
    if math.isnan(found.least) or math.isnan(found.most):
        return _UNKNOWN
    least, most = _below(found.least), -_below(-found.most)
    return Interval(least, most, max(least, _below(found.least_positive), 0.0) if most > 0 else math.inf)


def _below(value: float) -> float:
    if value < 0:
        return min(value, -2 * _TINY) * (1 + _SLACK)
    return min(value, _HUGE) * (1 - _SLACK) if value > _TINY else 0.0


def _nonzero(value: float) -> float:
    """A result that is not 0 keeps its sign if it underflows, as the 0 that it became has that sign."""
    return value or math.copysign(_TINY, value)


def _combined(name: str, a: Interval, b: Interval) -> Interval:
    are_positive = min(a.least, b.least) >= 0
    smaller = min(a.least_positive, b.least_positive)
    match name:
        case "+" if are_positive:
            return Interval(a.least + b.least, a.most + b.most, smaller)
        case "+" | "-":
            low, high = (b.least, b.most) if name == "+" else (-b.most, -b.least)
            least = a.least + low - _SLACK * (abs(a.least) + abs(low))
            return Interval(least, a.most + high + _SLACK * (abs(a.most) + abs(high)), 0.0)
        case "*":
            ends = [_nonzero(x * y) if x and y else 0.0 for x in a[:2] for y in b[:2]]
            is_known = max(a.least, b.least) >= 0
            return Interval(min(ends), max(ends), a.least_positive * b.least_positive if is_known else 0.0)
        case "/" if b.least >= 0:
            largest = 1 / b.least_positive if b.least_positive else math.inf
            return _combined("*", a, Interval(1 / b.most, largest, 1 / b.most))
        case "min":
            return Interval(min(a.least, b.least), min(a.most, b.most), smaller)
        case "max":
            return Interval(max(a.least, b.least), max(a.most, b.most), smaller)
        case "**" if a.least >= 0 and b.least > 0:
            lows, highs, positives = ([end**b.least, end**b.most] for end in a)
            return Interval(min(lows), _nonzero(max(highs)) if a.most else 0.0, min(positives))
    return _UNKNOWN


def _function(name: str, a: Interval) -> Interval:
    if name == "sqrt":
        return Interval(*(math.sqrt(max(end, 0)) for end in a))
    if name == "exp":
        return Interval(math.exp(a.least), _nonzero(math.exp(a.most)) if a.most < 700 else math.inf, 0.0)
    return Interval(math.log(max(a.least, a.least_positive)) - _SLACK, math.log(a.most) + _SLACK, 0.0)


def _spacing(expression: Expression) -> float:
    """At whole counts, a polynomial is a multiple of 1 over the common denominator of its coefficients."""
    coefficients = [trees.bound(each, {}) for each in (expanded(expression) or {}).values()]
    denominators = [each.denominator for each in coefficients if isinstance(each, Fraction)]
    is_known = coefficients and len(denominators) == len(coefficients)
    return float(Fraction(1, math.lcm(*denominators))) if is_known else 0.0
