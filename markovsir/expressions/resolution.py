"""How long a step in time may be, so that an integrator cannot pass over a short pulse in a smooth expression.

An integrator sees an expression at a few times in each step. Sums and products cannot hide a pulse between them, but
an exponential, a wave or a quotient can, unless its argument changes only a little in the step.
"""

import math
from collections.abc import Iterable
from fractions import Fraction

from markovsir.expressions import trees
from markovsir.expressions.pieces import TIME, has_time
from markovsir.expressions.trees import Expression, Operation

#: The most by which the argument may change in a step. For a divisor it is a share of the divisor's least size.
_MOST_CHANGE = {"exp": 4.0, "sin": 1.0, "cos": 1.0, "/": 8.0}
#: Below this argument, an exponential is 0 in floats.
_UNDERFLOW = -746
#: No step is made shorter than this share of the one that is wanted. So a divisor may be 0 at one of its ends.
_LEAST_SHARE = 2.0**-30


class Resolution:
    def __init__(self, expressions: Iterable[Expression]) -> None:
        """The expressions are smooth in the time, and name nothing else but counts."""
        found = (
            _argument(part)
            for each in expressions
            for part in trees.parts(each)
            if isinstance(part, Operation)
        )
        timed = (each for each in found if each and has_time(each[1]) and not trees.counts_in(each[1]))
        self._arguments = list({repr(each): each for each in timed}.values())

    def step(self, time: float, wanted: float) -> float:
        """The length of a step from this time, up to that of the one wanted, which is negative if it goes backwards."""
        step = wanted
        for name, argument in self._arguments:
            while abs(step) > _LEAST_SHARE * abs(wanted) and not _is_resolved(
                name, argument, time, time + step
            ):
                step /= 2
        return max(abs(step), 1e-12 * abs(time))


def _argument(operation: Operation) -> tuple[str, Expression] | None:
    name, operands = operation
    if name == "**":
        base, exponent = operands
        if has_time(exponent):
            return "exp", Operation("*", (exponent, Operation("log", (base,))))
        return ("/", base) if isinstance(exponent, Fraction) and exponent < 0 else None
    return (name, operands[-1]) if name in _MOST_CHANGE else None


def _is_resolved(name: str, argument: Expression, start: float, end: float) -> bool:
    ball = trees.enclosure(argument, TIME, Fraction(min(start, end)), Fraction(max(start, end)))
    low, high = float(ball.lower()), float(ball.upper())
    if not math.isfinite(high - low):
        # A ball can be undefined only because it is wide. If the expression itself is, the rates are checked.
        return abs(end - start) < 1e-2 * max(abs(start), 1e-3)
    if name == "/":
        return high - low <= _MOST_CHANGE[name] * max(low, -high)
    return high - low <= _MOST_CHANGE[name] or (name == "exp" and high < _UNDERFLOW)
