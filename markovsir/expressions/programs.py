"""Expressions as programs for a small stack machine, which a kernel can run without compiling anything new.

The machine carries a bound on each value's error. For example, 0.3 - 0.1*I is exactly 0 at I = 3, but negative in
floats. The bound finds the few states where this can happen, and they are then computed exactly.

Arithmetic on whole numbers below 2**53 adds no error. A comparison, floor or remainder that the bounds leave open gives
NaN. Both branches of an "if" are run, and the one that is not taken is discarded with its error.
"""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints, Numbers
from markovsir.expressions.denominators import as_quotient, over_one_denominator
from markovsir.expressions.trees import COMPARISONS, PI, Expression, Operation
from markovsir.numbers.rounding import ROUNDOFF
from markovsir.runtime.kernels import inlined, kernel

_BINARY = ("*", "/", "+", "-", "min", "max", "**", "%", "<", "<=", "==", "!=", "and", "or", "then", "else")
_NAMES = ("count", "constant", *_BINARY, "exp", "log", "sqrt", "sin", "cos", "abs", "floor")
_COUNT, _CONSTANT, _TIMES, _OVER, _PLUS, _MINUS, _MIN, _MAX, _POWER, _REMAINDER = range(10)
_LESS, _AT_MOST, _EQUAL, _UNEQUAL, _AND, _OR, _THEN, _ELSE = range(10, 18)
_EXP, _LOG, _SQRT, _SIN, _COS, _ABS, _FLOOR = range(18, len(_NAMES))
#: Floats hold every whole number below this.
EXACT_BELOW = 2.0**53
#: The error bounds are themselves rounded, so a gap must exceed this multiple of one to decide anything.
_MARGIN = 1.001
#: "a if c else b" is (c then a) else b. Where c is false, "then" tells "else" so by giving this as its error.
_NOT_TAKEN = -1.0
#: A result this small may have underflowed.
_TINY = 1e-290


class Program(NamedTuple):
    """Several expressions, one after the other, in postfix."""

    codes: Ints
    #: The compartment or the constant that an instruction pushes, and that constant's error.
    operands: Floats
    errors: Floats
    #: Where each expression starts, and where the last ends.
    starts: Ints

    @staticmethod
    def of(expressions: Sequence[Expression]) -> "Program":
        listed = [list(_instructions(expression)) for expression in expressions]
        codes, operands, errors = np.array([each for one in listed for each in one], float).reshape(-1, 3).T
        starts = np.cumsum([0, *map(len, listed)])
        return Program(codes.astype(np.int64), operands.copy(), errors.copy(), starts)

    def with_constant_for(self, count: int) -> tuple["Program", Ints]:
        """A program that pushes a constant in place of one count, and where. The caller sets its value and error."""
        places = np.flatnonzero((self.codes == _COUNT) & (self.operands == count))
        codes = self.codes.copy()
        codes[places] = _CONSTANT
        return self._replace(codes=codes), places

    def new_stack(self) -> Floats:
        return np.zeros((self.codes.size + 1, 2))

    def new_row_stack(self, length: int) -> Floats:
        """For `run_row`. Each entry is a row of values, then a row of their errors."""
        depths = np.cumsum((self.codes <= _CONSTANT) * 2 + (self.codes >= _EXP) - 1)
        return np.zeros((int(depths.max()), 2, length))


def _instructions(expression: Expression) -> Iterator[tuple[int, float, float]]:
    if expression == PI:
        yield _CONSTANT, math.pi, ROUNDOFF * math.pi
    elif isinstance(expression, Operation):
        name, operands = _for_machine(expression)
        for k, operand in enumerate(operands):
            yield from _instructions(operand)
            if k or len(operands) == 1:
                yield _NAMES.index(name), 0, 0
    elif isinstance(expression, int):
        yield _COUNT, expression, 0
    elif isinstance(expression, Fraction) and (not expression or _TINY < abs(expression) < 1 / _TINY):
        value = float(expression)
        yield _CONSTANT, value, (value != expression) * ROUNDOFF * abs(value)
    else:  # A symbol, or beyond floats.
        yield _CONSTANT, math.nan, math.nan


def _for_machine(expression: Operation) -> Operation:
    """The same value by an operation that the machine has, and with whole operands where it must decide."""
    name, operands = expression
    if name == "if":
        return Operation("else", (Operation("then", operands[:2]), operands[2]))
    if name == "not":
        return Operation("==", (*operands, Fraction(0)))
    if name == "pi":
        return Operation("*", (*operands, PI))
    if name == "floor":
        return Operation(name, (as_quotient(*operands),))
    if name in COMPARISONS:
        return Operation(name, over_one_denominator(operands)[0])
    if name == "%":
        numerators, denominator = over_one_denominator(operands)
        if denominator > 1:
            return Operation("/", (Operation(name, numerators), Fraction(denominator)))
    return expression


@inlined
def run(program: Program, which: int, counts: Numbers, stack: Floats) -> tuple[float, float]:
    """One expression's value, and a bound on its error. The bound is NaN or inf where floats are not enough."""
    depth, value, error = 0, 0.0, 0.0  # The top of the stack is kept at hand.
    for at in range(np.uint64(program.starts[which]), np.uint64(program.starts[which + 1])):
        code = program.codes[at]
        if code <= _CONSTANT:
            stack[np.uint64(depth), 0], stack[np.uint64(depth), 1] = value, error
            depth += 1
            value, error = program.operands[at], program.errors[at]
            if code == _COUNT:
                value = float(counts[np.uint64(value)])
        elif code >= _EXP:
            value, error = _function(code, value, error)
        else:
            depth -= 1
            value, error = _operator(
                code, stack[np.uint64(depth), 0], stack[np.uint64(depth), 1], value, error
            )
    return value, error


@kernel
def run_row(
    program: Program, which: int, first: Floats, direction: Floats, start: int, length: int, stack: Floats
) -> None:
    """Like `run`, at the states first + (start + k) * direction for k < length. The result is in stack[0]."""
    top = -1
    for at in range(program.starts[which], program.starts[which + 1]):
        code, operand = program.codes[at], program.operands[at]
        top += 1 if code <= _CONSTANT else -1 if code < _EXP else 0
        values, errors = stack[top, 0], stack[top, 1]
        if code <= _CONSTANT:
            step = direction[int(operand)] if code == _COUNT else 0.0
            value = first[int(operand)] + start * step if code == _COUNT else operand
            for k in range(length):
                values[k], errors[k] = value + k * step, program.errors[at]
        elif code >= _EXP:
            for k in range(length):
                values[k], errors[k] = _function(code, values[k], errors[k])
        # With a constant for the code, the loops of the usual operators have no branch, and vectorise.
        elif code == _TIMES:
            _combine(_TIMES, stack, top, length)
        elif code == _OVER:
            _combine(_OVER, stack, top, length)
        elif code == _PLUS:
            _combine(_PLUS, stack, top, length)
        else:
            _combine(code, stack, top, length)


@inlined
def _combine(code: int, stack: Floats, top: int, length: int) -> None:
    a, a_errors, b, b_errors = stack[top, 0], stack[top, 1], stack[top + 1, 0], stack[top + 1, 1]
    for k in range(length):
        a[k], a_errors[k] = _operator(code, a[k], a_errors[k], b[k], b_errors[k])


@inlined
def _operator(code: int, a: float, a_error: float, b: float, b_error: float) -> tuple[float, float]:
    if code == _TIMES:
        value, error = a * b, (abs(a) + a_error) * b_error + abs(b) * a_error
        if abs(value) < _TINY and abs(a) + a_error != 0 and abs(b) + b_error != 0:
            error += _TINY
        is_exact = abs(value) < EXACT_BELOW
    elif code == _OVER:
        value = a / b
        error = (a_error + abs(value) * b_error) / (abs(b) - b_error) if abs(b) > b_error else np.nan
        if abs(value) < _TINY and abs(a) + a_error != 0:
            error += _TINY
        # If b does not divide a, then a/b is at least 1/|a| of itself from a whole number, and is not rounded to one.
        is_exact = (abs(a) < EXACT_BELOW) & _is_whole(value)
    elif code <= _MINUS:
        value, error = a + b if code == _PLUS else a - b, a_error + b_error
        is_exact = abs(value) < EXACT_BELOW
    elif code <= _MAX:
        value, error = (a, a_error) if (a < b) == (code == _MIN) else (b, b_error)
        return value, error if abs(a - b) > a_error + b_error else a_error + b_error
    else:
        return _rare_operator(code, a, a_error, b, b_error)
    return value, error + (0.0 if is_exact & _is_whole(a) & _is_whole(b) else ROUNDOFF * abs(value))


@inlined
def _is_whole(value: float) -> bool:
    return bool(np.floor(value) == value)


@kernel
def _rare_operator(code: int, a: float, a_error: float, b: float, b_error: float) -> tuple[float, float]:
    if code == _POWER:
        return _raised(a, a_error, b, b_error)
    if code == _REMAINDER:
        return _remainder(a, a_error, b, b_error)
    if code <= _UNEQUAL:
        error = a_error + b_error
        if not (error == 0 or abs(a - b) > _MARGIN * error):
            return np.nan, np.nan
        holds = a < b if code == _LESS else a <= b if code == _AT_MOST else (a == b) == (code == _EQUAL)
        return 1.0 if holds else 0.0, 0.0
    if code == _ELSE:
        return (b, b_error) if a_error == _NOT_TAKEN else (a, a_error)
    if a_error != 0:
        return np.nan, np.nan
    if (a != 0) != (code == _OR):
        return b, b_error
    return a, _NOT_TAKEN if code == _THEN else 0.0


@inlined
def _remainder(a: float, a_error: float, b: float, b_error: float) -> tuple[float, float]:
    if not abs(b) > b_error:
        return np.nan, np.nan
    if a_error == 0 and b_error == 0:  # The only rounding is in adding b to a remainder of the wrong sign.
        value = a % b
        is_exact = (a < 0) == (b < 0) or (_is_whole(a) and _is_whole(b) and abs(b) < EXACT_BELOW)
        return value, 0.0 if is_exact else ROUNDOFF * abs(value) + _TINY
    ratio = a / b
    times, _ = _floor(
        ratio, (a_error + abs(ratio) * b_error) / (abs(b) - b_error) + ROUNDOFF * abs(ratio) + _TINY
    )
    value = a - b * times
    return value, a_error + abs(times) * b_error + ROUNDOFF * (abs(b * times) + abs(value))


@inlined
def _floor(a: float, a_error: float) -> tuple[float, float]:
    value = np.floor(a)
    is_sure = a_error == 0 or min(a - value, value + 1 - a) > _MARGIN * a_error
    return (value, 0.0) if is_sure else (np.nan, np.nan)


@kernel
def _raised(a: float, a_error: float, b: float, b_error: float) -> tuple[float, float]:
    if a_error == 0 and b_error == 0 and 0 <= b <= 53 and _is_whole(a) and _is_whole(b):
        value = 1.0
        for _ in range(int(b)):
            value *= a
        if abs(value) < EXACT_BELOW:
            return value, 0.0
    value = a**b
    if a_error >= abs(a) and a_error > 0 and b_error == 0 and b >= 1 and _is_whole(b):
        return value, 2 * _MARGIN * (abs(a) + a_error) ** b + _TINY  # The base may be 0, or have either sign.
    if a == 0:
        return value, 0.0 if a_error == 0 and (b > b_error or b == b_error == 0) else np.nan
    if a_error >= abs(a) or (a < 0 and b_error > 0):
        return value, np.nan
    in_log = (abs(b) + b_error) * a_error / (abs(a) - a_error) + abs(math.log(abs(a))) * b_error
    return value, abs(value) * (math.expm1(in_log) + 4 * ROUNDOFF) + _TINY


@kernel
def _function(code: int, a: float, a_error: float) -> tuple[float, float]:
    """The C library's functions are taken to be right to two units in the last place."""
    if code == _SQRT:
        return _raised(a, a_error, 0.5, 0.0)
    if code == _FLOOR:
        return _floor(a, a_error)
    if code == _ABS:
        return abs(a), a_error
    if code >= _SIN:
        value = np.sin(a) if code == _SIN else np.cos(a)
        return value, a_error + (4 * ROUNDOFF * abs(value) + _TINY if a != 0 else 0.0)
    if code == _EXP:
        value = math.exp(a)
        return value, value * (math.expm1(a_error) + 4 * ROUNDOFF) + _TINY
    value = math.log(a)
    return value, a_error / (a - a_error) + 4 * ROUNDOFF * abs(value) if a > a_error else np.nan
