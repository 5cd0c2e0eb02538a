"""The kinds of number that a chain can be solved in, behind one small interface."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints, Number, Numbers
from markovsir.checks import Real, needs_numbers
from markovsir.errors import InvalidModel
from markovsir.numbers import balls
from markovsir.numbers.rounding import SMALLEST, rounding_bound

#: Integers of up to this many bits are within Python's limit of 4300 digits for printing.
_PRINTABLE_BITS = 14_000
_TINY_PROBABILITY = 1e-200


#: Making a Fraction is slow compared with a small solve, and the same few integers occur again and again.
_whole = lru_cache(256)(Fraction)


def as_typed(value: Real) -> Fraction:
    """The decimal that the user typed, so the float 0.1 becomes 1/10. This applies inside SymPy expressions too."""
    if type(value) is int:
        return _whole(value)
    if isinstance(value, float):
        return Fraction(*Decimal(repr(value)).as_integer_ratio())
    if checks.is_symbolic(value):
        import sympy

        expression: Any = value
        typed = {
            number: as_typed(checks.real("a number", number)) for number in expression.atoms(sympy.Float)
        }
        return cast(Fraction, expression.subs(typed))
    return Fraction(value)


def bits_of(*parameters: Fraction) -> float:
    """About how many bits the longest of these fractions has."""
    fractions = [Fraction(2) if checks.is_symbolic(each) else each for each in parameters]
    return max(math.log2(abs(each.numerator) + each.denominator) for each in fractions)


def log_of(value: Fraction) -> float:
    """The logarithm of a fraction of any size."""
    if not value:
        return -math.inf
    if 0.5 < value < 2:
        return math.log1p(value - 1)
    shift = value.numerator.bit_length() - value.denominator.bit_length()
    return math.log(value / Fraction(2) ** shift) + shift * math.log(2)


class LongFraction(Fraction):
    """A Fraction that prints in full. Python refuses to write an int of more than 4300 digits."""

    __slots__ = ()

    def __str__(self) -> str:
        return str(RATIONAL.number(self))

    def __format__(self, specification: str) -> str:
        return super().__format__(specification) if specification else str(self)

    def __repr__(self) -> str:
        value = RATIONAL.number(self)
        return f"Fraction({value.numerator}, {value.denominator})"


@numbers.Rational.register
class _InLowestTerms(NamedTuple):
    """A numerator and denominator with no common factor. Fraction copies them without its slow, quadratic gcd."""

    numerator: int
    denominator: int


class Arithmetic(ABC):
    """A kind of number, in three forms: solvers *work* with one, results *hold* another, users are *shown* a third.

    Working numbers support + - * /, whole powers and == 0, among themselves and with ints.
    """

    #: The name of the kind of number, for messages.
    name: ClassVar[str]
    dtype: ClassVar[type] = object
    #: Whether held numbers can be compared and turned into floats.
    is_numeric: ClassVar[bool] = True

    @abstractmethod
    def number(self, value: Fraction | int) -> Number:
        """A parameter as a working number."""

    @abstractmethod
    def exp(self, value: Fraction) -> Number:
        """e to the power of a parameter, as a working number."""

    @abstractmethod
    def solve(self, compute: Callable[[], Iterable[Number]]) -> Numbers:
        """Run `compute`, which returns working numbers, and return its results as held numbers."""

    @abstractmethod
    def cost_of_step(self, factors: float, bits: float) -> tuple[float, float]:
        """Seconds and bytes for a multiply-add.

        An exact denominator is taken to be a product of `factors` numbers with `bits` bits each.
        """

    def weight(self, value: Any) -> Number:
        """A factor of probabilities as a working number. Unlike a parameter, it never becomes a rate."""
        return self.number(value)

    def argument(self, value: Real | complex) -> Number:
        """The argument of a transform as a working number."""
        return self.number(as_typed(checks.real("the argument of an exact transform", value)))

    def is_at_most_zero(self, value: Number) -> bool:
        """Whether the real part of a working number is at most 0."""
        real: Number = getattr(value, "real", value)
        return bool(real <= 0)

    def tidy(self, value: Number) -> Number:
        """A working number in lowest terms, for an arithmetic whose operations do not reduce their results."""
        return value

    def check_numeric(self, what: str) -> None:
        if not self.is_numeric:
            raise needs_numbers(what)

    def shown(self, value: Number) -> Number:
        return value

    def all_shown(self, values: Numbers) -> Numbers:
        return self.array(map(self.shown, values)) if values.dtype == object else values

    def as_sympy(self, value: Number) -> Number:
        """A held number as a SymPy one."""
        import sympy

        return sympy.sympify(self.shown(value), strict=True)

    def power_series(self, coefficients: Numbers, z: Any) -> Number:
        """The sum of coefficients[k] * z**k, from held numbers to a SymPy expression."""
        import sympy

        base = sympy.sympify(z if isinstance(z, complex) else as_typed(z))
        return sympy.Add(*(self.as_sympy(each) * base**k for k, each in enumerate(coefficients) if each))

    def held(self, value: Fraction | int) -> Number:
        return self.solve(lambda: [self.number(value)]).item()

    def square_root(self, value: Number) -> Number:
        """The square root of a held number, in the shown form."""
        return float(balls.proven(lambda: [BALLS.number(value).sqrt()], balls.FLOAT_BITS)[0])

    def log(self, value: Number) -> Number:
        """The logarithm of a held number, in the shown form."""
        return log_of(value)

    def log_complement(self, value: Number) -> Number:
        """log(1 - value), which keeps the digits of a small value."""
        return self.log(1 - value)

    def rounding(self, operations: float) -> float:
        """The relative error of a held result after this many operations on positive numbers."""
        return 0.0

    def array(self, values: Iterable[Number]) -> Numbers:
        return np.fromiter(values, self.dtype)

    def full(self, size: int, value: int) -> Numbers:
        """So many copies of a working number."""
        return self.array([self.number(value)]).repeat(size)

    def counts(self, values: Ints) -> Numbers:
        """Whole numbers in a form that multiplies with working numbers."""
        return values.astype(self.dtype)

    def binomial(self, hits: Ints, trials: Ints, hit: Numbers, miss: Numbers) -> Numbers:
        """The binomial probability of `hits` in `trials`. `miss` is 1 - hit, given to avoid a subtraction."""
        ways = self.array(map(math.comb, trials.tolist(), hits.tolist()))
        return np.asarray(ways * hit ** self.counts(hits) * miss ** self.counts(trials - hits))


class Float(Arithmetic):
    name = "floats"
    dtype = float

    def __reduce__(self) -> str:
        return "FLOAT"  # A copy or an unpickled object is the same single instance.

    def cost_of_step(self, factors: float, bits: float) -> tuple[float, float]:
        return 3e-7, 0

    def argument(self, value: Real | complex) -> float | complex:
        return value if isinstance(value, complex) else float(value)

    def number(self, value: Fraction | int) -> float:
        return float(value)

    def exp(self, value: Fraction) -> Number:
        return np.exp(self.argument(value)).item()

    def solve(self, compute: Callable[[], Iterable[Number]]) -> Numbers:
        return np.asarray(np.asarray(compute()) + 0.0)

    def square_root(self, value: float) -> float:
        return math.sqrt(value)

    def log(self, value: float) -> float:
        return math.log(value) if value else -math.inf

    def log_complement(self, value: float) -> float:
        return math.log1p(-value)

    def rounding(self, operations: float) -> float:
        return rounding_bound(operations)

    def binomial(self, hits: Ints, trials: Ints, hit: Numbers, miss: Numbers) -> Numbers:
        from scipy.stats import binom

        rare, probability = np.where(hit < miss, hits, trials - hits), np.minimum(hit, miss)
        # SciPy overflows for a probability near the smallest float. The rarer outcome then cannot occur twice without
        # underflow, so only 0 and 1 occurrences are needed.
        is_tiny = probability < _TINY_PROBABILITY
        at_most_one = np.where(rare == 1, trials * probability, rare == 0)
        return np.where(is_tiny, at_most_one, binom.pmf(rare, trials, np.where(is_tiny, 0, probability)))


class Rational(Arithmetic):
    """Works in flint's rationals, and holds and shows Fractions."""

    name = "fractions"

    def __reduce__(self) -> str:
        return "RATIONAL"

    def cost_of_step(self, factors: float, bits: float) -> tuple[float, float]:
        return 2e-6 + 3e-11 * (factors * bits) ** 1.5, 100 + factors * bits / 50  # A gcd at every step.

    def number(self, value: Fraction | int) -> Number:
        import flint

        return flint.fmpq(value.numerator, value.denominator)

    def exp(self, value: Fraction) -> Number:
        if value:
            raise no_fraction(f"exp({checks.shown(value)})")
        return self.number(1)

    def solve(self, compute: Callable[[], Iterable[Number]]) -> Numbers:
        return self.array(map(self.result, compute()))

    def result(self, value: Number) -> Fraction:
        return Fraction(_InLowestTerms(int(value.numerator), int(value.denominator)))  # type: ignore[call-overload,no-any-return]

    def shown(self, value: Number) -> Number:
        if (
            isinstance(value, Fraction)
            and max(abs(value.numerator), value.denominator).bit_length() > _PRINTABLE_BITS
        ):
            return LongFraction(value)
        return value


@dataclass(frozen=True)
class Digits(Arithmetic):
    """Works in ball arithmetic, with unlimited exponents. Holds mpmath floats with spare bits, and shows plain ones."""

    name = "digits"
    digits: int

    def cost_of_step(self, factors: float, bits: float) -> tuple[float, float]:
        return 1e-6 + 2e-10 * self.digits**1.4, 100 + self.digits

    def argument(self, value: Real | complex) -> Number:
        import flint

        if isinstance(value, complex):
            return flint.acb(self.argument(value.real), self.argument(value.imag))
        return super().argument(value)

    @property
    def bits(self) -> int:
        # The spare bits cover the sums, quotients and powers that a result computes from its held numbers.
        return balls.bits_for(self.digits) + 32

    def number(self, value: Fraction | int) -> Number:
        import flint

        return flint.arb(RATIONAL.number(value))

    def exp(self, value: Fraction) -> Number:
        return self.argument(value).exp()

    def solve(self, compute: Callable[[], Iterable[Number]]) -> Numbers:
        def as_balls() -> list[Number]:
            return [value + self.number(0) for value in compute()]

        return self.array(balls.to_private(ball, self.bits) for ball in balls.proven(as_balls, self.bits))

    def is_at_most_zero(self, value: Number) -> bool:
        """A ball that still contains 0 at 16 times the required precision is treated as 0."""
        import flint

        return bool(value.real <= 0 or (flint.ctx.prec > 16 * self.bits and not value.real > 0))

    def shown(self, value: Number) -> Number:
        return balls.to_mpf(value, self.digits)

    def as_sympy(self, value: Number) -> Number:
        import sympy

        return sympy.Float(self.shown(value), self.digits + 1)

    def square_root(self, value: Number) -> Number:
        with balls.functions(self.bits) as mp:
            return self.shown(mp.sqrt(value))

    def log(self, value: Number) -> Number:
        with balls.functions(self.bits) as mp:
            return self.shown(mp.log(value))

    def log_complement(self, value: Number) -> Number:
        with balls.functions(self.bits) as mp:
            return self.shown(mp.log1p(-value))

    def rounding(self, operations: float) -> float:
        return max(math.ldexp(1, -balls.bits_for(self.digits) + 2), SMALLEST)


def is_zero(value: Number) -> bool:
    """Not the same as `not value != 0`: a ball that merely contains 0 is neither equal nor unequal to it."""
    return bool(value == 0)


def float_logs(held: Iterable[Number]) -> Floats:
    """The logarithms, as floats, of results of `BALLS`. The results themselves may be far below the smallest float."""
    return np.array([float(BALLS.log(value)) for value in held])


def no_fraction(what: str) -> InvalidModel:
    return InvalidModel(
        f"{what} is irrational, so no fraction can hold it. Ask with digits=50 in place of exact=True."
    )


FLOAT = Float()
RATIONAL = Rational()
#: The arithmetic for results that float64 would lose to underflow or cancellation.
BALLS = Digits(17)
