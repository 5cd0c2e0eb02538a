"""How long a step in time may be, so that an integrator cannot pass over a short pulse in a smooth expression.

An integrator sees an expression at a few times in each step. Sums and products cannot hide a pulse between them. An
exponential, a wave or a quotient can, unless its argument changes only a little in the step. So can a minimum, a
maximum or an absolute value, if it changes to its other branch and back within the step. A pulse may come at another
time in each state, so all the states are tested.
"""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.expressions import trees
from markovsir.expressions.evaluation import partly_evaluated
from markovsir.expressions.pieces import has_time
from markovsir.expressions.trees import Expression, Operation
from markovsir.numbers.columns import distinct_columns

#: The most by which the argument may change in a step. For a divisor it is a share of the divisor's least size.
_MOST_CHANGE = {"exp": 4.0, "sin": 1.0, "cos": 1.0, "/": 8.0}
#: Beyond these arguments, an exponential is 0 or infinite in floats.
_UNDERFLOW, _OVERFLOW = -746, 710
#: No step is made shorter than this share of the one that is wanted. So a divisor may be 0 at one of its ends.
_LEAST_SHARE = 2.0**-30
#: In a mesh, a step is at most this many times the time so far. That keeps the shortest step short.
_MOST_GROWTH = 16
#: Two branches that differ by less than this share of their size count as equal.
_ROUNDING = 1e-12


class _Hiding(NamedTuple):
    """An operation that can hide a pulse, with its one argument, or with the two branches of a "min"."""

    name: str
    arguments: tuple[Expression, ...]


class Resolution:
    def __init__(self, expressions: Iterable[Expression], states: Ints) -> None:
        """The expressions are smooth in the time, and name nothing else but counts. States are columns."""
        parts = (part for each in expressions for part in trees.parts(each) if isinstance(part, Operation))
        found = {repr(each): each for part in parts for each in _hiding(part) if any(map(has_time, each[1]))}
        self._operations = []
        for name, arguments in found.values():
            reads = sorted(trees.counts_in(trees.total(*arguments)))
            distinct = states[:, distinct_columns(states[reads])[0]] if reads else states
            self._operations.append(
                _Hiding(name, tuple(partly_evaluated(each, distinct) for each in arguments))
            )

    def step(self, time: float, wanted: float) -> float:
        """The length of a step from this time, up to that of the one wanted, which is negative if it goes backwards."""
        step = wanted
        with np.errstate(all="ignore"):
            for operation in self._operations:
                while abs(step) > _LEAST_SHARE * abs(wanted) and not _is_resolved(
                    operation, time, time + step
                ):
                    step /= 2
        return max(abs(step), 1e-12 * abs(time))

    def mesh(self, begin: float, end: float) -> Iterator[float]:
        """Times after the first and up to the last, so near each other that no pulse fits between two of them."""
        step = math.inf
        while (left := end - begin) > 0:
            step = self.step(begin, min(2 * step, left, max(begin, 1.0) * _MOST_GROWTH))
            yield (begin := begin + step if step < left else end)


def _hiding(operation: Operation) -> Iterator[_Hiding]:
    name, operands = operation
    if name in _MOST_CHANGE:
        yield _Hiding(name, operands[-1:])
    elif name == "abs":
        yield _Hiding("min", (operands[0], Fraction(0)))
    elif name in ("min", "max"):
        for k in range(1, len(operands)):
            yield _Hiding("min", (Operation(name, operands[:k]) if k > 1 else operands[0], operands[k]))
    elif name == "**":
        base, exponent = operands
        if has_time(exponent) or trees.counts_in(exponent):
            yield _Hiding("exp", (trees.product(exponent, Operation("log", (base,))),))
        elif not (isinstance(exponent, Fraction) and exponent >= 0):
            yield _Hiding("/", (base,))


def _is_resolved(operation: _Hiding, start: float, end: float) -> bool:
    name, arguments = operation
    times = np.array([[start], [end], [min(start, end)], [max(start, end)]])
    if name == "min":
        a, b = (_course(each, times) for each in arguments)
        ends, low, high = a[:2] - b[:2], a[2] - b[3], a[3] - b[2]
        is_apart = (np.abs(ends) > _ROUNDING * np.abs(a[:2])).any(axis=0)
        may_turn = ((ends <= 0).all(axis=0) & (high > 0)) | ((ends >= 0).all(axis=0) & (low < 0))
        return not (is_apart & may_turn).any()
    course = _course(arguments[0], times)
    low, high = course[2:]
    change = high - low
    is_slow = change <= _MOST_CHANGE[name] * (np.maximum(low, -high) if name == "/" else 1)
    if name == "exp":
        is_slow |= (high < _UNDERFLOW) | (low > _OVERFLOW)
    if is_slow.all():
        return True
    # Bounds can be undefined only because they are wide. If the expression itself is, the rates are checked.
    is_short = abs(end - start) < 1e-2 * max(abs(start), 1e-3)
    is_undefined = ~np.isfinite(change) & (is_short | ~np.isfinite(course[:2]).any(axis=0))
    return bool((is_slow | is_undefined).all())


def _course(tree: Any, times: Floats) -> Floats:
    """Four rows for a partly evaluated tree: its values at the two ends of a step, and bounds on those in between.

    The bounds are by interval arithmetic. Each operation is monotone in each operand between its turning points.
    """
    if not isinstance(tree, Operation):
        return times if isinstance(tree, int) else tree * np.ones((4, 1))
    name, operands = tree
    courses = [_course(each, times) for each in operands]
    if name == "if":
        return np.where(courses[0][:1], *courses[1:])
    if len(courses) == 1:
        values = trees.float_values(Operation(name, (0,)), [_with_turning_points(name, courses[0])])
        return np.array([values[0], values[1], values.min(axis=0), values.max(axis=0)])
    return reduce(partial(_combined, name), courses)


def _combined(name: str, a: Floats, b: Floats) -> Floats:
    pairs = [_with_turning_points(name, a)[:, None], _with_turning_points(name, b)]
    values = trees.float_values(Operation(name, (0, 1)), pairs)
    return np.array([values[0, 0], values[1, 1], values.min(axis=(0, 1)), values.max(axis=(0, 1))])


def _with_turning_points(name: str, course: Floats) -> Floats:
    """With more rows, for the points between the bounds at which the operation may have an extreme or a pole."""
    low, high = course[2:]
    if name in ("sin", "cos"):
        shift = math.pi / 2 * (name == "sin")
        first = np.ceil((low - shift) / math.pi) * math.pi + shift
        return np.array([*course, np.minimum(first, high), np.minimum(first + math.pi, high)])
    if name in ("/", "**", "abs"):
        return np.array([*course, np.minimum(np.maximum(low, 0), high)])
    return course
