"""An expression in the time, piece by piece. Within a piece, none of its comparisons, floors and remainders jumps."""

import math
from fractions import Fraction
from typing import NamedTuple, TypeAlias

from markovsir.expressions import trees
from markovsir.expressions.polynomials import expanded
from markovsir.expressions.signs import sign_of
from markovsir.expressions.trees import Expression, Operation, Undefined
from markovsir.numbers import balls

#: The name of the time in a tree. No user's name is like it, so a user's own t is another leaf.
TIME = "(t)"
#: A Fraction, or inf.
Time: TypeAlias = Fraction | float

#: Where a comparison is not linear in the time, the time at which it changes is found to this part of itself.
_RESOLUTION = Fraction(1, 2**56)
#: Its truth is read this part of the time later, and it is followed in at most so many steps.
_JUST_AFTER, _MOST_STEPS = Fraction(1, 2**40), 100_000
_TRUTHS = {"<": (-1,), "<=": (-1, 0), "==": (0,), "!=": (-1, 1)}


class Branch(NamedTuple):
    """What a piecewise expression equals until a time."""

    expression: Expression
    end: Time


def has_time(expression: Expression) -> bool:
    return any(isinstance(part, str) and part == TIME for part in trees.parts(expression))


def at_time(expression: Expression, time: Fraction) -> Expression:
    return trees.bound(expression, {TIME: time})


def piece_after(expression: Expression, now: Fraction, *, for_good: bool = False) -> Branch:
    """A simpler expression that equals this one from just after `now` until just before the piece's end.

    It names nothing but the time. With `for_good`, only what will never change again is simplified, and the end is the
    next time at which more can be.
    """
    if not isinstance(expression, Operation) or not has_time(expression):
        return Branch(expression, math.inf)
    name, operands = expression
    first, end = piece_after(operands[0], now, for_good=for_good)
    if name == "if" and isinstance(first, Fraction):
        chosen, own_end = piece_after(operands[1 if first else 2], now, for_good=for_good)
        return Branch(chosen, min(end, own_end))
    others = [piece_after(operand, now, for_good=for_good) for operand in operands[1:]]
    if name == "*":
        # A factor that is 0 switches the others off, so that they no longer depend on the time.
        for factor in (Branch(first, end), *others):
            if isinstance(factor.expression, Fraction) and not factor.expression:
                return factor
    simpler = trees.bound(Operation(name, (first, *(each.expression for each in others))), {TIME: TIME})
    end = min([end, *(each.end for each in others)])
    if isinstance(simpler, Operation) and simpler.name == name and has_time(simpler):
        simpler, own_end = _decided(simpler, now, for_good)
        end = min(end, own_end)
    return Branch(simpler, end)


def with_time_as_counts(expression: Expression, first: int, *, is_signed: bool = False) -> Expression:
    """For rules about signs: each part that reads only the time becomes the count `first`, which is unknown.

    Such a part may be negative, so a minimum of it and 0 need not be 0. That matters only if something above the
    minimum can turn it positive. The parts below are then `is_signed`, and become a difference of counts.
    """
    if not has_time(expression):
        return expression
    if not isinstance(expression, Operation) or not trees.counts_in(expression):
        if trees.is_condition(expression):
            return Operation("<=", (Fraction(1), first))
        return Operation("-", (first, first)) if is_signed and _may_be_negative(expression, first) else first
    name, operands = expression

    def can_turn_a_minimum(k: int) -> bool:
        if name in ("+", "min", "max", "if") or not any(
            isinstance(part, Operation) and part.name == "min" for part in trees.parts(operands[k])
        ):
            return False
        return name not in ("*", "/") or any(
            _may_be_negative(each, first) for each in operands[:k] + operands[k + 1 :]
        )

    changed = (
        with_time_as_counts(each, first, is_signed=is_signed or can_turn_a_minimum(k))
        for k, each in enumerate(operands)
    )
    return Operation(name, tuple(changed))


def _may_be_negative(expression: Expression, count: int) -> bool:
    """The time is never negative, as this count is not."""
    return sign_of(trees.bound(expression, {TIME: count})) is None


def _decided(operation: Operation, now: Fraction, for_good: bool) -> Branch:
    """The operands are smooth in the time."""
    name, operands = operation
    unchanged = Branch(operation, math.inf)
    if trees.counts_in(operation):
        # A product is 0 by its counts, or else only at single times.
        is_zero_test = (
            name == "==" and operands[1] == Fraction(0) and getattr(operands[0], "name", "") in ("*", "/")
        )
        if name in trees.JUMPS and not (for_good or is_zero_test):
            raise Undefined(
                "compares the time with a count, or rounds something that has both. Compare each by itself, as in "
                "'t > 5 and I > 10'"
            )
        return unchanged
    if name in ("min", "max") and len(operands) > 2:
        return piece_after(
            Operation(name, (operands[0], Operation(name, operands[1:]))), now, for_good=for_good
        )
    if name in (*trees.COMPARISONS, "min", "max", "abs"):
        gap = Operation("-", operands) if len(operands) == 2 else operands[0]
        if (line := _line(gap)) is None and for_good:
            return unchanged
        try:
            sign, end = _sign_after(gap, line, now)
        except Undefined:
            if name in trees.COMPARISONS:
                raise
            return unchanged  # Its two sides are so near each other that it has no kink to speak of.
        if name in ("==", "!="):
            _check_roots(gap, now, end)
        if for_good and end < math.inf:
            return Branch(operation, end)
        if name in trees.COMPARISONS:
            return Branch(Fraction(sign in _TRUTHS[name]), end)
        chosen = (
            trees.product(Fraction(sign), gap) if name == "abs" else operands[(sign < 0) == (name == "max")]
        )
        return Branch(chosen, end)
    if name not in ("floor", "%") or for_good:
        return unchanged
    ratio = Operation("/", operands) if name == "%" else operands[0]
    if line := _line(ratio):
        value = line[0] + line[1] * now
        whole = math.floor(value) if line[1] >= 0 else math.ceil(value) - 1
    else:
        whole = math.floor(_rational(at_time(ratio, now + _JUST_AFTER * max(now, Fraction(1)))))
    gaps = [Operation("-", (ratio, Fraction(each))) for each in (whole, whole + 1)]
    end = min(_sign_after(gap, _line(gap), now)[1] for gap in gaps)
    if name == "floor":
        return Branch(Fraction(whole), end)
    return Branch(Operation("-", (operands[0], trees.product(Fraction(whole), operands[1]))), end)


def _check_roots(gap: Expression, *times: Time) -> None:
    """Breakpoints are fractions. So an equality that holds only at an irrational time would never be seen to hold."""
    for time in times:
        if isinstance(time, Fraction) and time and _rational(at_time(gap, time)):
            before, after = (_rational(at_time(gap, time * (1 + side * _JUST_AFTER))) for side in (-1, 1))
            if before * after < 0:
                raise Undefined(
                    f"has an equality that holds only at the irrational time {float(time):g}. Use >= in place of =="
                )


def _line(expression: Expression) -> tuple[Fraction, Fraction] | None:
    """The value at 0 and the slope, if the expression is linear in the time."""
    polynomial = expanded(trees.bound(expression, {TIME: 0}))
    if polynomial is None or max(map(len, polynomial)) > 1:
        return None
    return _rational(polynomial.get((), Fraction(0))), _rational(polynomial.get((0,), Fraction(0)))


def _rational(constant: Expression) -> Fraction:
    value = trees.close_value(constant, ())
    return value if isinstance(value, Fraction) else Fraction(float(value))


def _sign_after(gap: Expression, line: tuple[Fraction, Fraction] | None, now: Fraction) -> tuple[int, Time]:
    """The sign just after `now`, and the time up to which it stays."""
    if line:
        value, slope = line[0] + line[1] * now, line[1]
        root = -line[0] / slope if slope else now
        return (value > 0) - (value < 0) or (slope > 0) - (slope < 0), root if root > now else math.inf
    scale = max(now, Fraction(1))
    start = time = now + _JUST_AFTER * scale
    sign, step = 1 if _rational(at_time(gap, time)) > 0 else -1, scale / 1024
    # Ball arithmetic proves the sign over each step, so no short interval of the other sign is missed.
    with balls.precision(128):
        for _ in range(_MOST_STEPS):
            if time > 2 * now + 100:
                return sign, Fraction(math.floor(time))
            if sign * trees.enclosure(gap, TIME, time, time + step) > 0:
                time, step = time + step, 2 * step
            elif step > _RESOLUTION * max(time, Fraction(1)):
                step /= 2
            elif time > start:
                simple = time.limit_denominator(10**6)
                return sign, simple if abs(simple - time) < 64 * _RESOLUTION * scale else time + step
            else:
                break
    raise Undefined(
        f"has a comparison whose two sides stay too near each other after t = {float(now):g} to be told apart"
    )
