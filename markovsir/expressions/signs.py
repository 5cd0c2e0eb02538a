"""The sign of an expression, as far as its form shows it for all states at once."""

import math
from collections.abc import Collection
from enum import IntEnum

from markovsir import checks
from markovsir.expressions.intervals import truth
from markovsir.expressions.trees import CONDITIONS, Expression, Operation, counts_in


class Sign(IntEnum):
    """In this order, the sign of a sum or a maximum is the greatest, and that of a product or a minimum the least."""

    ZERO = 0
    NON_NEGATIVE = 1
    POSITIVE = 2


def sign_of(
    expression: Expression, empty: Collection[int] = (), occupied: Collection[int] = ()
) -> Sign | None:
    """The sign wherever the `empty` counts are 0 and the `occupied` are not. None if it may be negative or undefined.

    A symbol is taken to be positive, but decides no comparison.
    """
    if isinstance(expression, int):
        if expression in empty:
            return Sign.ZERO
        return Sign.POSITIVE if expression in occupied else Sign.NON_NEGATIVE
    if not isinstance(expression, Operation):
        return None if checks.surely(expression < 0) else Sign.ZERO if expression == 0 else Sign.POSITIVE  # type: ignore[operator]
    name, operands = expression
    if name in CONDITIONS:
        species = range(max(counts_in(expression), default=-1) + 1)
        most = [0 if k in empty else math.inf for k in species]
        holds = truth(expression, [int(k in occupied and k not in empty) for k in species], most)
        return Sign.NON_NEGATIVE if holds is None else Sign.POSITIVE if holds else Sign.ZERO
    signs = [sign_of(operand, empty, occupied) for operand in operands]
    if name == "if":
        if signs[0] in (Sign.POSITIVE, Sign.ZERO):
            return signs[1 if signs[0] == Sign.POSITIVE else 2]
        taken = set(signs[1:])
        return taken.pop() if len(taken) == 1 else None if None in taken else Sign.NON_NEGATIVE
    if name == "abs":
        return Sign.NON_NEGATIVE if signs[0] is None else signs[0]
    if name == "%" and signs[1] == Sign.POSITIVE:
        return Sign.ZERO if signs[0] == Sign.ZERO else Sign.NON_NEGATIVE
    if name in ("sin", "cos") and signs[0] == Sign.ZERO:
        return Sign.ZERO if name == "sin" else Sign.POSITIVE
    if (name == "*" and Sign.ZERO in signs) or (name == "/" and signs[0] == Sign.ZERO):
        return Sign.ZERO
    if name == "exp":
        return Sign.POSITIVE
    known = [sign for sign in signs if sign is not None]
    if name == "max" and known:
        return max(known) if len(known) == len(signs) else max(*known, Sign.NON_NEGATIVE)
    if len(known) < len(signs):
        return None
    if name == "floor":
        return min(known[0], Sign.NON_NEGATIVE)
    if name in ("+", "*", "min", "sqrt", "pi"):
        return max(known) if name == "+" else min(known)
    return known[0] if name in ("/", "**") and known[1] == Sign.POSITIVE else None
