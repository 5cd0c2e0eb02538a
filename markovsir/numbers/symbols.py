"""The arithmetic of SymPy symbols. It imports SymPy and flint, so it is imported only when there is a symbol."""

import math
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from fractions import Fraction
from functools import reduce
from typing import Any, ClassVar, cast

import flint
import sympy

from markovsir.arrays import Number, Numbers
from markovsir.errors import InvalidModel
from markovsir.numbers.arithmetic import Arithmetic, as_typed
from markovsir.numbers.exponentials import ExponentialSum
from markovsir.numbers.rational_functions import RING, VARIABLES, Formula, Polynomial, as_formula

#: A numerator with more terms than this is no easier to read for being factored, and is slow to factor.
_MOST_TERMS_FACTORED = 40


@dataclass(frozen=True, eq=False)
class Symbolic(Arithmetic):
    """Works in and holds `Formula`s and `ExponentialSum`s, and shows SymPy expressions.

    Symbols are taken to be generic: a formula holds wherever its denominator is not 0.
    """

    name: ClassVar[str] = "symbols"
    is_numeric: ClassVar[bool] = False

    #: The number of symbols in the model, for cost estimates.
    symbol_count: int = 1
    #: Whether time is continuous. Exponentials are then collected, while in steps 1 - exp(-rate*dt) is a factor.
    is_continuous: bool = False
    #: What each variable of a polynomial stands for: a symbol, or a function such as exp(b) or sqrt(2).
    _atoms: list[sympy.Expr] = field(default_factory=list)

    def number(self, value: Any) -> Formula:
        return cast(Formula, _parsed(value, self._atom))

    def weight(self, value: Any) -> Number:
        def leaf(part: sympy.Expr) -> Number:
            base, exponent = part.as_base_exp()
            if base is sympy.E and self.is_continuous and part not in self._atoms:
                return ExponentialSum([(self.number(exponent), self.number(1))])
            return self._atom(part)

        return self.tidy(_parsed(value, leaf))

    def argument(self, value: Any) -> Formula:
        return self.number(_expression(value))

    def exp(self, value: Any) -> Formula:
        return self.number(sympy.exp(_expression(value)))

    def solve(self, compute: Callable[[], Iterable[Number]]) -> Numbers:
        return self.array(self.number(0) + value for value in compute())

    def shown(self, value: Number) -> Number:
        if isinstance(value, Formula):
            return sympy.Mul(*self._factors(value.reduced()))
        if not isinstance(value, ExponentialSum):
            return sympy.sympify(value, strict=True)
        value = value.reduced()
        below = (self._sum(divisor) ** -power for divisor, power in value.divisors.items())
        return sympy.Mul(self._sum(value.terms.items()), *below)

    def power_series(self, coefficients: Numbers, z: Any) -> Number:
        """It is written by powers of a symbol z, unless that would repeat an exponential."""
        if _expression(z).free_symbols and not any(isinstance(each, ExponentialSum) for each in coefficients):
            return super().power_series(coefficients, z)
        base = self.argument(z)
        return self.shown(sum(each * base**k for k, each in enumerate(coefficients)))

    def tidy(self, value: Number) -> Number:
        return value.reduced() if isinstance(value, Formula | ExponentialSum) else value

    def square_root(self, value: Number) -> Number:
        return sympy.sqrt(self.shown(value))

    def log(self, value: Number) -> Number:
        return sympy.log(self.shown(value)) if value else -sympy.oo

    def is_at_most_zero(self, value: Number) -> bool:
        value = as_formula(value)
        return not value.powers and value.numerator.is_constant() and sum(value.numerator.coeffs()) <= 0

    def cost_of_step(self, factors: float, bits: float) -> tuple[float, float]:
        # The probabilities depend only on ratios of rates, so one symbol does not add a dimension.
        degree, dimension = factors * max(1, bits / 16), max(1, self.symbol_count - 1)
        words = degree**dimension / math.factorial(dimension) * (1 + degree / 10)
        return 5e-5 + 3e-7 * words * (1 + degree / 200), 500 + words / 5

    def _atom(self, value: sympy.Expr) -> Formula:
        if value not in self._atoms:
            if len(self._atoms) == VARIABLES:
                raise InvalidModel(
                    f"A formula may have at most {VARIABLES} different symbols and functions of them."
                )
            self._atoms.append(value)
        return Formula(RING.gen(self._atoms.index(value)))

    def _factors(self, value: Formula) -> list[sympy.Expr]:
        """Of a formula in lowest terms. They are kept apart, because SymPy multiplies a lone sum by a number."""
        constant, above = _split(value.numerator)
        below = [(factor, -power) for factor, power in value.factors()]
        factors = []
        for factor, power in above + below:
            # 1 - p reads better than -(p - 1), and b - g better than -(-b + g).
            polynomial = self._polynomial(factor)
            if (polynomial.as_coeff_Add()[0] or polynomial.as_ordered_terms()[0].as_coeff_Mul()[0]) < 0:
                polynomial, constant = -polynomial, constant * (-1) ** abs(int(power))
            factors.append(polynomial ** int(power))
        return [constant, *factors]

    def _sum(self, terms: Iterable[tuple[Formula, Formula]]) -> sympy.Expr:
        return sympy.Add(
            *(
                sympy.Mul(*self._factors(coefficient), sympy.exp(self.shown(exponent)))
                for exponent, coefficient in terms
            )
        )

    def _polynomial(self, polynomial: Polynomial) -> sympy.Expr:
        return sympy.Add(
            *(
                sympy.Mul(
                    _rational(coefficient),
                    *(atom ** int(n) for atom, n in zip(self._atoms, powers, strict=False) if n),
                )
                for powers, coefficient in polynomial.terms()
            )
        )


def _parsed(value: Any, leaf: Callable[[sympy.Expr], Number]) -> Number:
    """A working number from sums, products and whole powers. `leaf` converts every other part."""
    if isinstance(value, int | Fraction) or value.is_Rational:
        return as_formula(value)
    if value.is_Add or value.is_Mul:
        return reduce(
            operator.add if value.is_Add else operator.mul, (_parsed(each, leaf) for each in value.args)
        )
    if value.is_Pow and value.exp.is_Integer:
        base = _parsed(value.base, leaf)
        return (base if value.exp > 0 else 1 / base) ** abs(int(value.exp))
    return leaf(value)


def _expression(value: Any) -> sympy.Expr:
    if isinstance(value, complex):
        return _expression(value.real) + sympy.I * _expression(value.imag)
    return sympy.sympify(as_typed(value), strict=True)


def _rational(value: Any) -> sympy.Rational:
    return sympy.Rational(int(value.numerator), int(value.denominator))


def _split(polynomial: Polynomial) -> tuple[sympy.Rational, list[tuple[Polynomial, int]]]:
    """Factor a polynomial into a constant and (factor, power) pairs with integer coefficients."""
    if len(polynomial) <= _MOST_TERMS_FACTORED:
        constant, factors = polynomial.factor()
        return _rational(constant), list(factors)
    monomial = polynomial.term_content()
    constant = reduce(flint.fmpq.gcd, polynomial.coeffs())
    return _rational(constant), [(monomial, 1), (polynomial / monomial / constant, 1)]
