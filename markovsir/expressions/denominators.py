"""Expressions with the denominators of their constants cleared.

Floats hold whole numbers exactly, so they can decide I >= 3 at I = 3, although they cannot decide 0.1*I >= 0.3.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

from markovsir.expressions.trees import Expression, Operation, product

#: With a greater denominator, the numerators would soon pass 2**53, and nothing would be gained.
_GREATEST = 10**9


def as_quotient(expression: Expression) -> Expression:
    """The same value, as an expression with whole constants that is divided once, as far as its form allows."""
    numerator, denominator = _cleared(expression)
    return numerator if denominator == 1 else Operation("/", (numerator, Fraction(denominator)))


def over_one_denominator(expressions: Sequence[Expression]) -> tuple[tuple[Expression, ...], int]:
    """A numerator for each expression, and their common positive denominator."""
    pairs = [_cleared(each) for each in expressions]
    common = math.lcm(*(below for _, below in pairs))
    if common > _GREATEST:
        return tuple(expressions), 1
    return tuple(_times(above, common // below) for above, below in pairs), common


def _cleared(expression: Expression) -> tuple[Expression, int]:
    match expression:
        case Fraction() if expression.denominator <= _GREATEST:
            return Fraction(expression.numerator), expression.denominator
        case Operation("+" | "-" | "%" | "min" | "max" | "abs" as name, operands):
            numerators, denominator = over_one_denominator(operands)
            return Operation(name, numerators), denominator
        case Operation("if", operands):
            numerators, denominator = over_one_denominator(operands[1:])
            return Operation("if", (operands[0], *numerators)), denominator
        case Operation("/", (above, Fraction() as below)) if below:
            return _cleared(product(above, 1 / below))
        case Operation("*", operands):
            pairs = [_cleared(each) for each in operands]
            if (denominator := math.prod(below for _, below in pairs)) <= _GREATEST:
                return product(*(above for above, _ in pairs)), denominator
    return expression, 1


def _times(expression: Expression, factor: int) -> Expression:
    if isinstance(expression, Fraction):
        return expression * factor
    return expression if factor == 1 else product(expression, Fraction(factor))
