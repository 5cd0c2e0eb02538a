"""An expression as a tree, and its value in exact numbers, in balls or in symbols."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Number
from markovsir.numbers import balls
from markovsir.numbers.arithmetic import BALLS, bits_of

#: The largest constant exponent. Nested exponents multiply, so (x**2)**3 has the exponent 6.
HIGHEST_POWER = 1000
#: A power whose exact value needs more bits than this is computed in ball arithmetic.
_MOST_BITS = 10**6
#: A ball that still contains 0 at this precision is taken for 0, as log(N) - log(I) is at I = N.
_BITS_TO_TELL_ZERO = 4096


class Operation(NamedTuple):
    #: One of + - * / ** min max exp log sqrt. With more than two operands it works from the left.
    name: str
    operands: tuple["Expression", ...]


#: A leaf is a constant (a Fraction or a SymPy expression), a name, or the int that numbers a count.
Expression: TypeAlias = Operation | Fraction | str | int
_Functions: TypeAlias = Mapping[str, Callable[..., Number]]


class Undefined(ArithmeticError):
    """An expression has no real value. The message completes "the rate ..."."""


class NotRational(ArithmeticError):
    """A value is irrational, or too long to write as a fraction."""


def total(*terms: Expression) -> Expression:
    return Operation("+", terms) if len(terms) > 1 else terms[0]


def product(*factors: Expression) -> Expression:
    return Operation("*", factors) if len(factors) > 1 else factors[0]


def parts(expression: Expression) -> Iterator[Expression]:
    """The expression and all its subexpressions."""
    yield expression
    if isinstance(expression, Operation):
        for operand in expression.operands:
            yield from parts(operand)


def bound(expression: Expression, meanings: Mapping[str, Expression]) -> Expression:
    """The expression with each name replaced by its meaning, and with rational constants evaluated."""
    if not isinstance(expression, Operation):
        return meanings[expression] if isinstance(expression, str) else expression
    result = Operation(expression.name, tuple(bound(operand, meanings) for operand in expression.operands))
    if _power(result) > HIGHEST_POWER:
        raise Undefined(f"has a power above {HIGHEST_POWER}, which is the limit")
    if not all(isinstance(operand, Fraction) for operand in result.operands):
        return result
    try:
        value = rational_value(result, ())
    except NotRational:
        return result
    if max(abs(value.numerator), value.denominator) > 10**HIGHEST_POWER:
        raise Undefined(f"has a constant of more than {HIGHEST_POWER} digits, which is the limit")
    return value


def constant(expression: Expression, values: Mapping[str, Fraction]) -> Expression:
    """The value of an expression that reads no counts. It stays a tree if it is irrational."""
    if isinstance(expression, str):
        return values[expression]
    if not isinstance(expression, Operation):
        return expression
    name, operands = expression
    if name in _FIELD:
        value = constant(operands[0], values)
        for operand in operands[1:]:
            other = constant(operand, values)
            if type(value) is Operation or type(other) is Operation:
                break
            value = _FIELD[name](value, other)
        else:
            return value
    tree = bound(expression, values)
    return symbolic_value(tree, ()) if has_symbols(tree) else tree


def _power(expression: Expression) -> Fraction:
    if not isinstance(expression, Operation):
        return Fraction(1)
    inner, last = max(map(_power, expression.operands)), expression.operands[-1]
    return (
        inner * max(abs(last), Fraction(1))
        if expression.name == "**" and isinstance(last, Fraction)
        else inner
    )


def rational_value(expression: Expression, counts: Sequence[int]) -> Fraction:
    value: Fraction = _value(expression, counts, Fraction, _RATIONAL)
    return value


def ball_value(expression: Expression, counts: Sequence[int]) -> balls.Ball:
    """The value as a ball, at flint's current precision. Rational subexpressions are evaluated exactly first."""
    try:
        return BALLS.number(rational_value(expression, counts))
    except NotRational:
        assert isinstance(expression, Operation)
        operands = [ball_value(operand, counts) for operand in expression.operands]
        return _applied(_IN_BALLS[expression.name], operands)


def close_value(expression: Expression, counts: Sequence[int]) -> Number:
    """The value as a Fraction if it is rational, and otherwise as a ball that is as precise as a float."""
    try:
        return rational_value(expression, counts)
    except NotRational:
        pass
    for bits in (128, 512, _BITS_TO_TELL_ZERO):
        with balls.precision(bits):
            ball = ball_value(expression, counts)
        if ball.is_finite() and ball.rel_accuracy_bits() >= balls.FLOAT_BITS and ball != 0:
            return ball
    if not ball.is_finite() or not abs(ball) < 1e-300:
        raise Undefined("is not a finite number")
    return Fraction(0)


def float_values(expression: Expression, counts: Floats) -> Any:
    """The values in floats, without checks. Each column of `counts` is a state, which need not be whole."""
    return _value(
        expression,
        counts,
        lambda value: value if isinstance(value, np.ndarray) else np.float64(value),
        _IN_ARRAYS,
    )


def symbolic_value(expression: Expression, counts: Sequence[Any]) -> Number:
    """The value as a SymPy expression. The counts may be symbols too."""
    import sympy

    def power(base: Number, exponent: Number) -> Number:
        if base == 0 and exponent.is_positive is None:  # As in I^a, whose a is surely meant to be positive.
            return base
        # SymPy would write out the whole of 12**123456789 to simplify its 1000000000th root.
        is_plain = not exponent.is_Rational or max(abs(exponent.p), exponent.q) <= HIGHEST_POWER
        return sympy.Pow(base, exponent, evaluate=is_plain or base in (0, 1))

    functions = {"min": sympy.Min, "max": sympy.Max, "exp": sympy.exp, "log": sympy.log, "sqrt": sympy.sqrt}
    value = _value(
        expression, counts, lambda leaf: sympy.sympify(leaf, strict=True), _FIELD | functions | {"**": power}
    )
    if value.has(sympy.nan, sympy.zoo, sympy.oo, sympy.I):
        raise Undefined("is not a finite real number")
    return value


def counts_in(expression: Expression) -> set[int]:
    """The numbers of the counts that it reads."""
    return {part for part in parts(expression) if isinstance(part, int)}


def names_in(expression: Expression) -> list[str]:
    """The parameters that it names, in order."""
    return list(dict.fromkeys(part for part in parts(expression) if isinstance(part, str)))


def has_symbols(expression: Expression) -> bool:
    return any(map(checks.is_symbolic, parts(expression)))


def _value(
    expression: Expression,
    counts: Sequence[Any] | Floats,
    lift: Callable[[Any], Number],
    functions: _Functions,
) -> Number:
    if not isinstance(expression, Operation):
        return lift(counts[expression] if isinstance(expression, int) else expression)
    operands = [_value(operand, counts, lift, functions) for operand in expression.operands]
    return _applied(functions[expression.name], operands)


def _applied(function: Callable[..., Number], operands: list[Number]) -> Number:
    return reduce(function, operands) if len(operands) > 1 else function(*operands)


def _divide(above: Number, below: Number) -> Number:
    if below == 0:
        raise Undefined("divides by zero")
    return above / below


def _check_logarithm(value: Number) -> None:
    if value <= 0:
        raise Undefined(f"is not a number, as it takes the log of {float(value):g}")


def _check_power(base: Number, exponent: Number, is_whole: bool) -> None:
    if base == 0 and exponent < 0:
        raise Undefined("divides by zero")
    if base < 0 and not is_whole:
        raise Undefined(f"is not a number, as it takes a root of {float(base):g}")


def _rational_power(base: Fraction, exponent: Fraction) -> Fraction:
    _check_power(base, exponent, exponent.denominator == 1)
    if base in (0, 1):
        return base if exponent else Fraction(1)
    if abs(exponent) > _MOST_BITS / bits_of(base) or exponent.denominator > max(bits_of(base), 1):
        raise NotRational
    if exponent.denominator > 1:
        import flint

        root = Fraction(*(int(flint.fmpz(n).root(exponent.denominator)) for n in base.as_integer_ratio()))
        if root**exponent.denominator != base:
            raise NotRational
        base = root
    return base**exponent.numerator


def _rational_exp(value: Fraction) -> Fraction:
    if value:
        raise NotRational
    return Fraction(1)


def _rational_log(value: Fraction) -> Fraction:
    _check_logarithm(value)
    if value != 1:
        raise NotRational
    return Fraction(0)


def _ball_power(base: balls.Ball, exponent: balls.Ball | float) -> balls.Ball:
    _check_power(base, exponent, not isinstance(exponent, float) and exponent.is_integer())
    return base if base == 0 and exponent > 0 else base**exponent


def _ball_log(value: balls.Ball) -> balls.Ball:
    _check_logarithm(value)
    return value.log()


_FIELD: dict[str, Callable[..., Number]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _divide,
}
_RATIONAL: _Functions = _FIELD | {
    "**": _rational_power,
    "min": min,
    "max": max,
    "exp": _rational_exp,
    "log": _rational_log,
    "sqrt": lambda value: _rational_power(value, Fraction(1, 2)),
}
_IN_ARRAYS: _Functions = _FIELD | {
    "/": np.divide,
    "**": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
}
_IN_BALLS: _Functions = _FIELD | {
    "**": _ball_power,
    "min": lambda a, b: a if a < b else b if b < a else a.min(b),
    "max": lambda a, b: a if a > b else b if b > a else a.max(b),
    "exp": lambda value: value.exp(),
    "log": _ball_log,
    "sqrt": lambda value: _ball_power(value, 0.5),
}
