"""The surfaces on which an expression jumps when the counts change continuously. Between them it is smooth."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from markovsir.arrays import Floats
from markovsir.expressions import trees
from markovsir.expressions.polynomials import expanded
from markovsir.expressions.trees import Expression, Operation

#: A state is on a surface if its two sides differ by at most this fraction of their size.
_ON_SURFACE = 1e-10
_COMPLEX_STEP = 1e-100


class SwitchingSurface(NamedTuple):
    """The states at which two smooth expressions are equal. The side of a state is the sign of left - right."""

    left: Expression
    right: Expression

    @staticmethod
    def between(a: Expression, b: Expression) -> tuple["SwitchingSurface", int]:
        """The same surface for I < 20, 20 <= I and I/100 < 0.2, and the sign of a - b on its side 1."""
        terms = {
            monomial: value if isinstance(value, Fraction) else Fraction(float(value))
            for monomial, each in sorted((expanded(Operation("-", (a, b))) or {}).items())
            if (value := trees.close_value(each, ())) != 0
        }
        if not any(terms):
            return (SwitchingSurface(a, b), 1) if repr(a) < repr(b) else (SwitchingSurface(b, a), -1)
        leading = terms[max(terms)]

        def side(sign: int) -> Expression:
            own = [
                trees.product(*[abs(value / leading)] * (value != sign * leading or not monomial), *monomial)
                for monomial, value in terms.items()
                if sign * value / leading > 0
            ]
            return trees.total(*own) if own else Fraction(0)

        return SwitchingSurface(side(1), side(-1)), 1 if leading > 0 else -1

    @property
    def key(self) -> str:
        """Trees themselves are no keys, because the count 1 equals the constant 1."""
        return repr(self)

    @property
    def level(self) -> tuple[int, float] | None:
        """The species and its count, for a surface such as I = 20."""
        if isinstance(self.left, int) and isinstance(self.right, Fraction):
            return self.left, float(self.right)
        return None

    def gap(self, state: Floats) -> tuple[float, float]:
        """left - right, and their size."""
        left, right = (float(trees.float_values(each, state)) for each in self)
        return left - right, abs(left) + abs(right)

    def side(self, state: Floats) -> int:
        gap, size = self.gap(state)
        return 0 if abs(gap) <= _ON_SURFACE * size else 1 if gap > 0 else -1

    def slopes(self, state: Floats, changes: Floats) -> Any:
        """The derivative of the gap along each row of `changes`, by a complex step, which does not cancel."""
        if isinstance(self.left, int) and isinstance(self.right, Fraction):
            return changes[:, self.left]
        columns: Any = state[:, None] + 1j * _COMPLEX_STEP * changes.T
        return np.imag(trees.float_values(Operation("-", tuple(self)), columns)) / _COMPLEX_STEP


def frozen(expression: Expression, state: Floats, side_of: Callable[[SwitchingSurface], int]) -> Expression:
    """The smooth expression that holds around a state. `side_of` is asked about each surface that bounds it."""

    def sign(a: Expression, b: Expression) -> int:
        surface, orientation = SwitchingSurface.between(a, b)
        return orientation * side_of(surface)

    def floor(value: Expression) -> Expression:
        if not np.isfinite(number := trees.float_values(value, state)):
            return value
        nearest = Fraction(round(float(number)))
        if side := sign(value, nearest):
            sign(value, nearest + side)
        return nearest - (side < 0)

    def smooth(part: Expression) -> Expression:
        if not isinstance(part, Operation) or not trees.counts_in(part):
            return part
        name, operands = part
        if name == "if":
            return smooth(operands[1 if holds(operands[0]) else 2])
        if name in ("and", "or", "not"):
            truths = map(holds, operands)
            return Fraction(all(truths) if name == "and" else any(truths) == (name == "or"))
        operands = tuple(map(smooth, operands))
        if not any(map(trees.counts_in, operands)):
            return trees.substituted(Operation(name, operands), {})
        if name in trees.COMPARISONS:
            a, b = operands
            # No count is below 0, so I == 0 has the same two sides as I <= 0.
            if name in ("==", "!=") and isinstance(a, int) and isinstance(b, Fraction) and not b:
                return Fraction((sign(a, b) > 0) == (name == "!="))
            return Fraction(trees.COMPARISONS[name](sign(a, b), 0))
        if name == "floor":
            return floor(operands[0])
        if name == "%":
            return Operation("-", (operands[0], trees.product(operands[1], floor(Operation("/", operands)))))
        if name == "abs":  # Unlike abs, max is right for a complex step.
            return Operation("max", (operands[0], trees.product(Fraction(-1), operands[0])))
        return Operation(name, operands)

    def holds(condition: Expression) -> bool:
        return bool(trees.float_values(smooth(condition), state))

    return smooth(expression)
