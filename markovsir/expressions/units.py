"""A number of which every value of an expression is a whole multiple."""

import math
from collections.abc import Sequence
from fractions import Fraction

from markovsir.expressions import trees
from markovsir.expressions.trees import Expression, Operation


def unit_of(expression: Expression) -> Fraction | None:
    """For an expression in whole counts that names no parameters. None if its form shows no such number."""
    if isinstance(expression, int):
        return Fraction(1)
    if not isinstance(expression, Operation):
        return abs(expression) if isinstance(expression, Fraction) else None
    name, operands = expression
    if name == "floor" or name in trees.CONDITIONS:
        return Fraction(1)
    units = [unit for unit in map(unit_of, operands[name == "if" :]) if unit is not None]
    if len(units) < len(operands) - (name == "if"):
        return None
    last = operands[-1]
    if name in ("+", "-", "min", "max", "abs", "%", "if"):
        return common_unit(units)
    if name == "*":
        return math.prod(units, start=Fraction(1))
    if name == "/" and isinstance(last, Fraction) and last:
        return units[0] / abs(last)
    if name == "**" and isinstance(last, Fraction) and last.denominator == 1 and last >= 0:
        return units[0] ** last.numerator
    return None


def common_unit(numbers: Sequence[Fraction]) -> Fraction:
    """The greatest number of which all these are whole multiples."""
    return Fraction(
        math.gcd(*(each.numerator for each in numbers)), math.lcm(*(each.denominator for each in numbers))
    )
