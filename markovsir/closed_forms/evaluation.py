"""Evaluation of a formula in ball arithmetic, in fractions or in symbols, so that it is written only once."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

import numpy as np

from markovsir.arrays import Number, Numbers
from markovsir.checks import is_symbolic, needs_numbers
from markovsir.closed_forms.arguments import Given
from markovsir.closed_forms.costs import FormulaSize
from markovsir.closed_forms.simplification import gathered
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget, Limits
from markovsir.jobs.running import Job
from markovsir.numbers.arithmetic import RATIONAL, Digits
from markovsir.numbers.balls import FLOAT_BITS, MOST_BITS, Ball, bits_for, proven, to_mpf

#: A number below 2 ** _UNDERFLOW rounds to the float 0, so its digits need not be proven.
_UNDERFLOW = -1076


class FormulaOptions(Limits, total=False):
    """The options that every closed form takes."""

    #: Answer in fractions.
    exact: bool
    #: Answer in mpmath numbers with this many proven significant digits.
    digits: int | None


@dataclass(frozen=True)
class WorkingArithmetic:
    """The number type in which a formula is evaluated. Its numbers support + - * /, whole powers and `== 0`."""

    number: Callable[[Given | int], Number]
    exp: Callable[[Number], Number]
    #: 1 + 1/2 + ... + 1/n.
    harmonic: Callable[[int], Number]
    #: Reports a number of finished operations to the progress bar.
    advance: Callable[[float], None]
    #: Collects equal exponentials in a symbolic sum. Other number types are left unchanged.
    gathered: Callable[[Number], Number] = lambda total: total


Formula: TypeAlias = Callable[[WorkingArithmetic], Sequence[Number]]


def evaluate(
    what: str,
    formula: Formula,
    given: Iterable[Given],
    size: FormulaSize,
    population: int,
    options: FormulaOptions,
) -> Numbers:
    """The formula's values, in the kind of number that the options and what is `given` call for."""
    budget = Budget.of(options, kind=FormulaOptions)
    digits = budget.arithmetic.digits if isinstance(budget.arithmetic, Digits) else None
    if any(map(is_symbolic, given)):
        if digits:
            raise needs_numbers("digits=")
        return _objects(_in_symbols(what, formula, size, budget))
    if budget.arithmetic == RATIONAL:
        return RATIONAL.all_shown(_objects(_in_fractions(what, formula, size, budget)))
    if digits:
        return _objects(to_mpf(ball, digits) for ball in _in_balls(what, formula, size, budget, digits))
    return _in_floats(what, formula, size, budget)


def _in_floats(what: str, formula: Formula, size: FormulaSize, budget: Budget) -> Numbers:
    from flint import acb, arb

    def without_tiny(working: WorkingArithmetic) -> list[Ball]:
        tiny = arb(2) ** _UNDERFLOW
        return [type(ball)(0) if abs(ball) < tiny else ball for ball in formula(working)]

    balls = _in_balls(what, without_tiny, size, budget, None)
    values = np.array([complex(ball) if isinstance(ball, acb) else float(ball) for ball in balls])
    if np.isinf(values).any():
        raise InvalidModel(f"{what} is beyond the largest float. Use digits=.")
    return values


def _in_balls(
    what: str, formula: Formula, size: FormulaSize, budget: Budget, digits: int | None
) -> list[Ball]:
    from flint import acb, arb, ctx

    def number(value: Given | int) -> Ball:
        return acb(*map(number, value)) if isinstance(value, tuple) else arb(RATIONAL.number(value))

    def harmonic(n: int) -> Ball:
        return arb(n + 1).digamma() + arb.const_euler() if n else arb(0)

    bits, lost = bits_for(digits) if digits else FLOAT_BITS, math.ceil(size.lost_bits)
    remedy = "fewer digits" if digits and bits > lost else ""

    def compute() -> Sequence[Ball]:
        with Job(budget, what, size.in_balls(ctx.prec - lost), remedy) as job:
            return formula(WorkingArithmetic(number, arb.exp, harmonic, job.advance))

    # Refuse now, before flint allocates a huge precision.
    budget.admit(what, size.in_balls(bits), remedy, is_solve=True)
    return proven(compute, bits, lost_bits=lost, most_bits=MOST_BITS + 4 * (bits + lost))


def _in_fractions(what: str, formula: Formula, size: FormulaSize, budget: Budget) -> list[Fraction]:
    from flint import fmpq

    def number(value: Given | int) -> Number:
        if isinstance(value, tuple):
            raise InvalidModel(
                f"{what} is complex, so it is not a fraction. Use digits= in place of exact=True."
            )
        return RATIONAL.number(value)

    def exp(power: Number) -> Number:
        if power != 0:
            raise InvalidModel(
                f"{what} holds powers of e, so it is not a fraction. Use digits= in place of exact=True, "
                "or a SymPy symbol for the time."
            )
        return fmpq(1)

    with Job(budget, f"{what} in fractions", size.in_fractions(), "floats or digits=") as job:
        return [
            RATIONAL.result(value)
            for value in formula(WorkingArithmetic(number, exp, fmpq.harmonic, job.advance))
        ]


def _in_symbols(what: str, formula: Formula, size: FormulaSize, budget: Budget) -> list[Number]:
    import sympy

    def number(value: Given | int) -> Number:
        if isinstance(value, tuple):
            return number(value[0]) + sympy.I * number(value[1])
        return value if is_symbolic(value) else sympy.Rational(value.numerator, value.denominator)

    def harmonic(n: int) -> Number:
        from flint import fmpq

        return number(RATIONAL.result(fmpq.harmonic(n)))

    with Job(budget, f"{what} in symbols", size.in_symbols(), "numbers in their place") as job:
        return list(formula(WorkingArithmetic(number, sympy.exp, harmonic, job.advance, gathered)))


def _objects(values: Iterable[Number]) -> Numbers:
    return np.fromiter(values, object)
