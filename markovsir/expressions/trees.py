"""An expression as a tree, and its value in exact numbers, in balls or in symbols."""

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints, Number
from markovsir.numbers import balls
from markovsir.numbers.arithmetic import BALLS, bits_of

#: The largest constant exponent. Nested exponents multiply, so (x**2)**3 has the exponent 6.
HIGHEST_POWER = 1000
#: A power whose exact value needs more bits than this is computed in ball arithmetic.
_MOST_BITS = 10**6
#: A ball that still contains 0 at this precision is taken for 0, as log(N) - log(I) is at I = N.
_BITS_TO_TELL_ZERO = 4096
_PRECISIONS = (128, 512, _BITS_TO_TELL_ZERO)

COMPARISONS: Mapping[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
}
#: The operations whose value is 1 or 0.
CONDITIONS = frozenset({*COMPARISONS, "and", "or", "not"})
#: The operations that are not continuous in their operands. Every other jump comes from one of these.
JUMPS = frozenset({*COMPARISONS, "floor", "%"})


class Operation(NamedTuple):
    #: One of + - * / % ** min max exp log sqrt sin cos abs floor pi < <= == != and or not if. With more than two
    #: operands it works from the left, except that "if" has the operands (condition, a, b). "if", "and" and "or" read
    #: only the operands that they need, so the others may be undefined. "pi" is π times its operand.
    name: str
    operands: tuple["Expression", ...]


#: A leaf is a constant (a Fraction or a SymPy expression), a name, or the int that numbers a count.
Expression: TypeAlias = Operation | Fraction | str | int
_Functions: TypeAlias = Mapping[str, Callable[..., Number]]

PI = Operation("pi", (Fraction(1),))


class Undefined(ArithmeticError):
    """An expression has no real value. The message completes "the rate ..."."""

    #: The state in which it has none, if many states were evaluated.
    state: Ints | None = None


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


def is_condition(expression: Expression) -> bool:
    """Whether its form is that of a condition. A condition that `bound` has evaluated is just the number 1 or 0."""
    if not isinstance(expression, Operation):
        return False
    name, operands = expression
    return all(map(is_condition, operands[1:])) if name == "if" else name in CONDITIONS


def has_jumps(expression: Expression) -> bool:
    """Whether its form allows it to jump when the counts change continuously."""
    return any(
        isinstance(part, Operation) and part.name in JUMPS and counts_in(part) for part in parts(expression)
    )


def bound(expression: Expression, meanings: Mapping[str, Expression]) -> Expression:
    """The expression with each name replaced by its meaning, and with rational constants evaluated."""
    return _rebuilt(expression, lambda leaf: meanings[leaf] if isinstance(leaf, str) else leaf, True)


def substituted(expression: Expression, counts: Mapping[int, Expression]) -> Expression:
    """The expression with these counts replaced, and with rational constants evaluated. A number is a Fraction."""
    return _rebuilt(expression, lambda leaf: counts.get(leaf, leaf) if isinstance(leaf, int) else leaf, True)


def _rebuilt(
    expression: Expression, replaced: Callable[[Expression], Expression], is_needed: bool
) -> Expression:
    """An undefined constant is refused only if it `is_needed` in every state. Otherwise it stays a tree."""
    if not isinstance(expression, Operation):
        return replaced(expression)
    name, operands = expression
    if name == "if":
        condition = _rebuilt(operands[0], replaced, is_needed)
        if isinstance(condition, Fraction):
            return _rebuilt(operands[1 if condition else 2], replaced, is_needed)
        return Operation(name, (condition, *(_rebuilt(branch, replaced, False) for branch in operands[1:])))
    if name in ("and", "or"):
        neutral = Fraction(name == "and")
        kept: list[Expression] = []
        for operand in operands:
            if (condition := _rebuilt(operand, replaced, is_needed and not kept)) != neutral:
                kept.append(condition)
                if isinstance(condition, Fraction):
                    break
        return Operation(name, tuple(kept)) if len(kept) > 1 else kept[0] if kept else neutral
    result = Operation(name, tuple(_rebuilt(operand, replaced, is_needed) for operand in operands))
    if _power(result) > HIGHEST_POWER:
        raise Undefined(f"has a power above {HIGHEST_POWER}, which is the limit")
    is_constant = all(isinstance(operand, Fraction) for operand in result.operands)
    if name in JUMPS or name in ("sin", "cos"):  # These can have a rational value at irrational operands.
        is_constant = all(isinstance(part, Fraction | Operation) for part in parts(result))
    if not is_constant:
        return result
    try:
        value = _reduced(result, ())
    except Undefined:
        if is_needed:
            raise
        return result
    if isinstance(value, Fraction) and max(abs(value.numerator), value.denominator) > 10**HIGHEST_POWER:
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
    if not has_symbols(tree):
        return tree
    formula: Any = symbolic_value(tree, ())
    return Fraction(formula.p, formula.q) if formula.is_Rational else formula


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
    if not isinstance(value := _reduced(expression, counts), Fraction):
        raise NotRational
    return value


def ball_value(expression: Expression, counts: Sequence[int]) -> balls.Ball:
    """The value as a ball, at flint's current precision. Rational subexpressions are evaluated exactly first."""
    return _ball(_reduced(expression, counts))


def enclosure(expression: Expression, name: str, low: Fraction, high: Fraction) -> balls.Ball:
    """A ball that holds all its values while its one name goes from `low` to `high`. It has no jumps and no counts."""
    if isinstance(expression, Operation):
        operands = [enclosure(operand, name, low, high) for operand in expression.operands]
        try:
            return _applied(_IN_BALLS[expression.name], operands)
        except Undefined:
            return BALLS.number(0) / 0
    if isinstance(expression, str):
        return BALLS.number(low).union(BALLS.number(high))
    return BALLS.number(expression)


def close_value(expression: Expression, counts: Sequence[int]) -> Number:
    """The value as a Fraction if it is rational, and otherwise as a ball that is as precise as a float."""
    return _close(_reduced(expression, counts))


def float_values(expression: Expression, counts: Floats | Sequence[Floats]) -> Any:
    """The values in floats, without checks. Each column of `counts` is a state, which need not be whole."""
    if not isinstance(expression, Operation):
        value: Any = counts[expression] if isinstance(expression, int) else expression
        return value if isinstance(value, np.ndarray) else np.float64(value)
    name = expression.name
    with np.errstate(all="ignore"):
        operands = [float_values(operand, counts) for operand in expression.operands]
        values = np.where(*operands) if name == "if" else _applied(_IN_ARRAYS[name], operands)
    return values.astype(float) if name in CONDITIONS else values


def symbolic_value(expression: Expression, counts: Sequence[Any]) -> Number:
    """The value as a SymPy expression. The counts may be symbols too.

    A comparison, floor or remainder that depends on the value of a symbol raises InvalidModel.
    """
    import sympy

    def power(base: Number, exponent: Number) -> Number:
        if base == 0 and exponent.is_positive is None:  # As in I^a, whose a is surely meant to be positive.
            return base
        # SymPy would write out the whole of 12**123456789 to simplify its 1000000000th root.
        is_plain = not exponent.is_Rational or max(abs(exponent.p), exponent.q) <= HIGHEST_POWER
        return sympy.Pow(base, exponent, evaluate=is_plain or base in (0, 1))

    def checked(value: Number) -> Number:
        if value.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.I):
            raise Undefined("is not a finite real number")
        return value

    def value_of(part: Expression) -> Number:
        if not isinstance(part, Operation):
            return sympy.sympify(counts[part] if isinstance(part, int) else part, strict=True)
        name, operands = part
        if name in _LAZY:
            return value_of(_chosen(part, value_of))
        if name not in JUMPS:
            return _applied(functions[name], [value_of(operand) for operand in operands])
        if not has_symbols(part) and not any(checks.is_symbolic(counts[k]) for k in counts_in(part)):
            return value_of(_reduced(part, counts))
        return _symbolic_jump(name, *(checked(value_of(operand)) for operand in operands))

    functions = _FIELD | {
        "**": power,
        "min": sympy.Min,
        "max": sympy.Max,
        "exp": sympy.exp,
        "log": sympy.log,
        "sqrt": sympy.sqrt,
        "sin": sympy.sin,
        "cos": sympy.cos,
        "abs": sympy.Abs,
        "pi": lambda value: sympy.pi * value,
        "not": lambda value: 1 - value,
    }
    return checked(value_of(expression))


def _symbolic_jump(name: str, a: Number, b: Number = None) -> Number:
    import sympy

    if name in COMPARISONS:
        gap = a - b
        holds, fails = {
            "<": (gap.is_negative, gap.is_nonnegative),
            "<=": (gap.is_nonpositive, gap.is_positive),
            "==": (gap.is_zero, gap.is_nonzero),
            "!=": (gap.is_nonzero, gap.is_zero),
        }[name]
        if not holds and not fails:
            raise checks.needs_numbers(f"Deciding whether {a} {name} {b}")
        return sympy.Integer(1 if holds else 0)
    whole = sympy.floor(a if name == "floor" else _divide(a, b))
    if not whole.is_Integer:
        raise checks.needs_numbers(
            f"floor({a})" if name == "floor" else f"The remainder of {a} divided by {b}"
        )
    return whole if name == "floor" else a - b * whole


def counts_in(expression: Expression) -> set[int]:
    """The numbers of the counts that it reads."""
    return {part for part in parts(expression) if isinstance(part, int)}


def names_in(expression: Expression) -> list[str]:
    """The parameters that it names, in order."""
    return list(dict.fromkeys(part for part in parts(expression) if isinstance(part, str)))


def has_symbols(expression: Expression) -> bool:
    return any(map(checks.is_symbolic, parts(expression)))


def _chosen(expression: Operation, value_of: Callable[[Expression], Number]) -> Expression:
    """What gives the value of an "if", "and" or "or". Only the conditions that are needed are evaluated."""
    name, operands = expression
    if name == "if":
        return operands[1 if value_of(operands[0]) else 2]
    truths = (bool(value_of(operand)) for operand in operands)
    return Fraction(all(truths) if name == "and" else any(truths))


def _reduced(expression: Expression, counts: Sequence[int]) -> Expression:
    """The value as a Fraction, or else as a tree of Fractions in which no condition, floor or remainder is left."""
    if not isinstance(expression, Operation):
        return Fraction(counts[expression] if isinstance(expression, int) else expression)
    name = expression.name
    if name in _LAZY:
        return _reduced(_chosen(expression, lambda condition: _reduced(condition, counts)), counts)
    values = [_reduced(operand, counts) for operand in expression.operands]
    if Operation not in map(type, values):
        try:
            exact: Fraction = _applied(_RATIONAL[name], values)
        except NotRational:
            return Operation(name, tuple(values))
        return exact
    if name in COMPARISONS:
        return Fraction(COMPARISONS[name](_close(Operation("-", tuple(values))), 0))
    if name == "floor":
        return _floor(values[0])
    if name == "%":
        a, b = values
        remainder = Operation("-", (a, product(b, _floor(Operation("/", (a, b))))))
        return value if isinstance(value := _close(remainder), Fraction) else remainder
    if name in ("sin", "cos") and (turn := _multiple_of_pi(values[0])) is not None:
        sixths = (6 * turn + 3 * (name == "cos")) % 12
        if sixths in _RATIONAL_SINES:
            return _RATIONAL_SINES[int(sixths)]
    return Operation(name, tuple(values))


def _multiple_of_pi(value: Expression) -> Fraction | None:
    """The rational q for which the form of a reduced value shows that it is qπ."""
    match value:
        case Operation("pi", (Fraction() as factor,)):
            return factor
        case Operation("*", (Fraction() as factor, other)):
            return None if (q := _multiple_of_pi(other)) is None else q * factor
        case Operation("*" | "/" as name, (other, Fraction() as factor)):
            return None if (q := _multiple_of_pi(other)) is None else Fraction(_FIELD[name](q, factor))
        case Operation("+" | "-" as name, operands):
            multiples = [_multiple_of_pi(operand) for operand in operands]
            return None if None in multiples else Fraction(_applied(_FIELD[name], multiples))
    return None


def _ball(value: Expression) -> balls.Ball:
    """Of a reduced value."""
    if not isinstance(value, Operation):
        return BALLS.number(cast(Fraction, value))
    return _applied(_IN_BALLS[value.name], [_ball(operand) for operand in value.operands])


def _close(value: Expression) -> Number:
    """A reduced value as a Fraction, or as a ball that excludes 0."""
    if not isinstance(value, Operation):
        return value
    for bits in _PRECISIONS:
        with balls.precision(bits):
            ball = _ball(value)
        if ball.is_finite() and ball.rel_accuracy_bits() >= balls.FLOAT_BITS and ball != 0:
            return ball
    if not ball.is_finite() or not abs(ball) < 1e-300:
        raise Undefined("is not a finite number")
    return Fraction(0)


def _floor(value: Expression) -> Fraction:
    """Of a reduced value. It is the nearest whole number, or one less if the value is below that."""
    for bits in _PRECISIONS:
        with balls.precision(bits):
            ball = _ball(value)
            if ball.is_finite() and ball.rad() < 0.25 and abs(ball) < 10**HIGHEST_POWER:
                mantissa, exponent = map(int, ball.mid().man_exp() if abs(ball.mid()) > 0.25 else (0, 0))
                nearest = Fraction(round(mantissa * Fraction(2) ** exponent))
                break
    else:
        raise Undefined("is not a finite number")
    return nearest - bool(_close(Operation("-", (value, nearest))) < 0)


def _applied(function: Callable[..., Number], operands: list[Number]) -> Number:
    return reduce(function, operands) if len(operands) > 1 else function(*operands)


def _divide(above: Number, below: Number) -> Number:
    if below == 0:
        raise Undefined("divides by zero")
    return above / below


def _remainder(above: Fraction, below: Fraction) -> Fraction:
    """It has the sign of the divisor, as in Python."""
    return above - below * Fraction(math.floor(_divide(above, below)))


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


def _rational_only_at_zero(result: int) -> Callable[[Fraction], Fraction]:
    def function(value: Fraction) -> Fraction:
        if value:
            raise NotRational
        return Fraction(result)

    return function


def _rational_comparison(name: str) -> Callable[[Fraction, Fraction], Fraction]:
    return lambda a, b: Fraction(COMPARISONS[name](a, b))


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


_LAZY = ("if", "and", "or")
#: sin(kπ/6) for each k below 12. By Niven's theorem, no other rational multiple of π has a rational sine.
_RATIONAL_SINES = {
    k: Fraction(twice, 2) for k, twice in {0: 0, 1: 1, 3: 2, 5: 1, 6: 0, 7: -1, 9: -2, 11: -1}.items()
}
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
    "%": _remainder,
    "abs": abs,
    "floor": lambda value: Fraction(math.floor(value)),
    "not": lambda value: 1 - value,
    **{name: _rational_comparison(name) for name in COMPARISONS},
    "exp": _rational_only_at_zero(1),
    "sin": _rational_only_at_zero(0),
    "cos": _rational_only_at_zero(1),
    "pi": _rational_only_at_zero(0),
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
    "sin": np.sin,
    "cos": np.cos,
    "pi": lambda value: np.pi * value,
    "abs": np.abs,
    "floor": np.floor,
    "%": np.mod,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    **COMPARISONS,
}
_IN_BALLS: _Functions = _FIELD | {
    "**": _ball_power,
    "min": lambda a, b: a if a < b else b if b < a else a.min(b),
    "max": lambda a, b: a if a > b else b if b > a else a.max(b),
    "exp": lambda value: value.exp(),
    "log": _ball_log,
    "sqrt": lambda value: _ball_power(value, 0.5),
    "sin": lambda value: value.sin(),
    "cos": lambda value: value.cos(),
    "pi": lambda value: value.pi() * value,
    "abs": abs,
}
