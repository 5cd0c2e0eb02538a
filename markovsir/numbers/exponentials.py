"""Sums of exponentials whose coefficients are rational functions, and quotients of such sums.

Exponentials with different exponents are linearly independent. So with one term for each exponent and each
coefficient in lowest terms, a sum has only one form, and a coefficient has a pole only where two of the sum's own
exponents meet, or where the sum itself has one.
"""

from collections import Counter
from collections.abc import Iterable
from typing import Any, TypeAlias

from markovsir.numbers.rational_functions import Formula, as_formula

#: The coefficient of each exponent. A power of the time is part of the coefficient.
Terms: TypeAlias = dict[Formula, Formula]
#: The same, as a key.
Divisor: TypeAlias = frozenset[tuple[Formula, Formula]]

_ZERO = as_formula(0)


class ExponentialSum:
    """The sum of coefficient * exp(exponent), over a product of powers of such sums. Most have no divisor."""

    __slots__ = ("divisors", "terms")

    def __init__(
        self, terms: Iterable[tuple[Formula, Formula]], divisors: Counter[Divisor] | None = None
    ) -> None:
        """From pairs of an exponent and a coefficient. An exponent may occur more than once."""
        collected: Terms = {}
        for exponent, coefficient in terms:
            earlier = collected.get(exponent)
            collected[exponent] = coefficient if earlier is None else earlier + coefficient
        self.terms = {exponent: coefficient for exponent, coefficient in collected.items() if coefficient}
        self.divisors: Counter[Divisor] = divisors if divisors and self.terms else Counter()

    def __add__(self, other: Any) -> "ExponentialSum":
        other = _lifted(other)
        common = self.divisors | other.divisors
        return ExponentialSum([*self._over(common).items(), *other._over(common).items()], common)

    def __mul__(self, other: Any) -> "ExponentialSum":
        other = _lifted(other)
        return ExponentialSum(_product(self.terms, other.terms), self.divisors + other.divisors)

    def __pow__(self, power: int) -> "ExponentialSum":
        result = _lifted(1)
        for _ in range(power):
            result *= self
        return result

    def __truediv__(self, other: Any) -> "ExponentialSum":
        return self * _lifted(other)._inverse()

    def __rtruediv__(self, other: Any) -> "ExponentialSum":
        return self._inverse() * _lifted(other)

    def __neg__(self) -> "ExponentialSum":
        return self * -1

    def __sub__(self, other: Any) -> "ExponentialSum":
        return self + -_lifted(other)

    def __rsub__(self, other: Any) -> "ExponentialSum":
        return -self + _lifted(other)

    __radd__, __rmul__ = __add__, __mul__

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __eq__(self, other: object) -> bool:
        return not self - other

    __hash__ = None  # type: ignore[assignment]

    def reduced(self) -> "ExponentialSum":
        """With each coefficient in lowest terms, and without a divisor of which the sum is a multiple."""
        terms = _reduced(self.terms)
        for divisor in self.divisors:
            if (below := dict(divisor)).keys() == terms.keys():
                first = next(iter(terms))
                if all(terms[key] * below[first] == terms[first] * below[key] for key in terms):
                    ratio = terms[first] / below[first]
                    return ExponentialSum([(_ZERO, ratio)], self.divisors - Counter([divisor])).reduced()
        return ExponentialSum(terms.items(), self.divisors)

    def _over(self, divisors: Counter[Divisor]) -> Terms:
        """The terms that give the same value over these divisors, which include this sum's own."""
        terms = self.terms
        for divisor in (divisors - self.divisors).elements():
            terms = ExponentialSum(_product(terms, dict(divisor))).terms
        return terms

    def _inverse(self) -> "ExponentialSum":
        if not self.terms:
            raise ZeroDivisionError("division by a formula that is 0")
        above = ExponentialSum(_lifted(1)._over(self.divisors).items())
        if len(self.terms) > 1:
            return ExponentialSum(above.terms.items(), Counter([frozenset(_reduced(self.terms).items())]))
        ((exponent, coefficient),) = self.terms.items()
        return above * ExponentialSum([(-exponent, 1 / coefficient)])


def _lifted(value: Any) -> ExponentialSum:
    return value if isinstance(value, ExponentialSum) else ExponentialSum([(_ZERO, as_formula(value))])


def _reduced(terms: Terms) -> Terms:
    return {exponent: coefficient.reduced() for exponent, coefficient in terms.items()}


def _product(left: Terms, right: Terms) -> Iterable[tuple[Formula, Formula]]:
    if len(left) > 1 < len(right):  # Each coefficient is used many times, so it is worth making short.
        left, right = _reduced(left), _reduced(right)
    return ((a + b, c * d) for a, c in left.items() for b, d in right.items())
