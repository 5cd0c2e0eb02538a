"""Bounds on an expression over a box of states, by interval arithmetic in floats."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

from markovsir.expressions import trees
from markovsir.expressions.trees import Expression, Operation
from markovsir.expressions.units import unit_of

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
_OF_TRUTH = {
    True: Interval(1.0, 1.0, 1.0),
    False: Interval(0.0, 0.0, math.inf),
    None: Interval(0.0, 1.0, 1.0),
}


def interval(expression: Expression, fewest: Sequence[int], most: Sequence[float]) -> Interval:
    """Over all whole counts within these limits at which the expression is defined. It names no parameters."""
    try:
        if isinstance(expression, int):
            return Interval(fewest[expression], most[expression], max(fewest[expression], 1))
        if not isinstance(expression, Operation):
            value = _nonzero(float(expression)) if expression else 0.0
            return _widened(Interval(value, value, value))
        name, operands = expression
        if name in trees.CONDITIONS:
            return _OF_TRUTH[truth(expression, fewest, most)]
        if name == "if":
            holds = truth(operands[0], fewest, most)
            taken = operands[1:] if holds is None else [operands[1 if holds else 2]]
            lows, highs, positives = zip(*(interval(each, fewest, most) for each in taken), strict=True)
            return Interval(min(lows), max(highs), min(positives))
        parts = [interval(operand, fewest, most) for operand in operands]
        if len(parts) > 1:
            found = reduce(lambda a, b: _widened(_combined(name, a, b)), parts)
        else:
            found = _widened(_function(name, *parts))
        return found._replace(least_positive=found.least_positive or _spacing(expression) * (1 - _SLACK))
    except (ArithmeticError, ValueError):
        return _UNKNOWN


def truth(condition: Expression, fewest: Sequence[int], most: Sequence[float]) -> bool | None:
    """True if a condition holds wherever it is defined in the box, False if nowhere, and None if that is not known."""
    if not isinstance(condition, Operation):
        return bool(condition) if isinstance(condition, Fraction) else None
    name, operands = condition
    if name in trees.COMPARISONS:
        if trees.has_symbols(condition):
            return None
        signs = _signs(Operation("-", operands), fewest, most)
        outcomes = {trees.COMPARISONS[name](sign, 0) for sign in signs}
    elif name == "if":
        holds = truth(operands[0], fewest, most)
        taken = operands[1:] if holds is None else [operands[1 if holds else 2]]
        outcomes = {truth(each, fewest, most) for each in taken}
    elif name in trees.CONDITIONS:
        outcomes = {truth(each, fewest, most) for each in operands}
        if name == "not":
            return None if None in outcomes else False in outcomes
        if (deciding := name == "or") in outcomes:
            return deciding
    else:
        return None
    return outcomes.pop() if len(outcomes) == 1 else None


def _signs(expression: Expression, fewest: Sequence[int], most: Sequence[float]) -> list[int]:
    """The signs that it may have. A value that is nearer to 0 than its spacing is 0."""
    least, greatest, _ = interval(expression, fewest, most)
    step = _below(_spacing(expression))
    is_possible = {
        -1: least < 0 and least <= -step,
        0: least <= 0 <= greatest,
        1: greatest > 0 and greatest >= step,
    }
    return [sign for sign in is_possible if is_possible[sign]]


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
        case "%" if b.least >= 0:
            return Interval(0.0, min(a.most, b.most) if a.least >= 0 else b.most, 0.0)
        case "%":
            return Interval(b.least, max(b.most, 0.0), 0.0)
        case "**" if a.least >= 0 and b.least > 0:
            lows, highs, positives = ([end**b.least, end**b.most] for end in a)
            return Interval(min(lows), _nonzero(max(highs)) if a.most else 0.0, min(positives))
    return _UNKNOWN


def _function(name: str, a: Interval) -> Interval:
    if name == "pi":
        return _combined("*", a, Interval(math.pi, math.pi, math.pi))
    if name == "abs":
        return a if a.least >= 0 else Interval(max(-a.most, 0.0), max(-a.least, a.most), 0.0)
    if name == "floor":
        least, most = (float(math.floor(end)) if math.isfinite(end) else end for end in a[:2])
        return Interval(least, most, 1.0)
    if name in ("sin", "cos"):
        return _sine_or_cosine(name, a)
    if name == "sqrt":
        return Interval(*(math.sqrt(max(end, 0)) for end in a))
    if name == "exp":
        return Interval(math.exp(a.least), _nonzero(math.exp(a.most)) if a.most < 700 else math.inf, 0.0)
    return Interval(math.log(max(a.least, a.least_positive)) - _SLACK, math.log(a.most) + _SLACK, 0.0)


def _sine_or_cosine(name: str, a: Interval) -> Interval:
    """The extremes are at the ends, or are (-1)**k at kπ for the cosine and at (k + 1/2)π for the sine."""
    if not max(-a.least, a.most) < 1e6 or a.most - a.least > 7:
        return Interval(-1.0, 1.0, 0.0)
    function, shift = (math.sin, 0.5) if name == "sin" else (math.cos, 0.0)
    # The margin covers the rounding of these quotients, which are below 1e6.
    first, last = math.ceil(a.least / math.pi - shift - 1e-9), math.floor(a.most / math.pi - shift + 1e-9)
    values = [function(a.least), function(a.most), *((-1.0) ** k for k in range(first, last + 1))]
    return Interval(min(values), max(values), 0.0)


def _spacing(expression: Expression) -> float:
    """At whole counts, a value that is not 0 is at least this far from 0. It is 0 if no such number is known."""
    return float(min(unit_of(expression) or 0, 1))
