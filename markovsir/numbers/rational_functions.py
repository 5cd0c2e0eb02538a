"""Rational functions whose denominator stays a product of factors.

The denominator of a probability is a product of the exit rates of earlier states. With the factors kept apart, a
common denominator only needs the larger power of each. So no step needs a polynomial gcd, and the result is readable.
"""

import functools
from typing import Any, Self, TypeAlias

import flint

#: A `flint.fmpq_mpoly`.
Polynomial: TypeAlias = Any

#: Polynomials are in this many unnamed variables. `symbols.Symbolic` says what each stands for.
VARIABLES = 16
RING = flint.fmpq_mpoly_ctx.get(("x", VARIABLES), "lex")


class Formula:
    """numerator / product of factor ** power. Factors are irreducible, and are identified by their text.

    An operation with something that is no fraction, such as a sum of exponentials, is left to that.
    """

    __slots__ = ("_hash", "numerator", "powers")

    def __init__(self, numerator: Polynomial, powers: dict[str, int] | None = None) -> None:
        self.numerator = numerator
        self.powers = powers if powers and numerator else {}
        self._hash: int | None = None

    def __add__(self, other: Any) -> "Formula":
        if not hasattr(other, "numerator"):
            return NotImplemented
        other = as_formula(other)
        if not self.numerator or not other.numerator:
            return self if self.numerator else other
        if self.powers == other.powers:
            return Formula(self.numerator + other.numerator, self.powers)
        common = self.powers | {
            key: max(power, self.powers.get(key, 0)) for key, power in other.powers.items()
        }
        return Formula(self._over(common) + other._over(common), common)

    def __mul__(self, other: Any) -> "Formula":
        if not hasattr(other, "numerator"):
            return NotImplemented
        other = as_formula(other)
        powers = self.powers | {key: power + self.powers.get(key, 0) for key, power in other.powers.items()}
        return Formula(self.numerator * other.numerator, powers)

    def __pow__(self, power: int) -> "Formula":
        return Formula(self.numerator**power, {key: own * power for key, own in self.powers.items() if power})

    def __truediv__(self, other: Any) -> "Formula":
        if not hasattr(other, "numerator"):
            return NotImplemented
        return self * as_formula(other)._inverse()

    def __rtruediv__(self, other: int) -> "Formula":
        return self._inverse() * other

    def __neg__(self) -> "Formula":
        return Formula(-self.numerator, self.powers)

    def __sub__(self, other: Any) -> "Formula":
        return self + other * -1  # type: ignore[no-any-return]

    def __rsub__(self, other: int) -> "Formula":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__

    def __bool__(self) -> bool:
        return bool(self.numerator)

    def __eq__(self, other: object) -> bool:
        return self is other or not self - other

    def __hash__(self) -> int:
        if self._hash is None:
            reduced = self.reduced()
            self._hash = hash((str(reduced.numerator), frozenset(reduced.powers.items())))
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (
            _terms(self.numerator),
            [(_terms(factor), power) for factor, power in self.factors()],
        )

    def factors(self) -> list[tuple[Polynomial, int]]:
        """The factors of the denominator, each with its power."""
        return [(_FACTORS[key], power) for key, power in self.powers.items()]

    def reduced(self) -> Self:
        """In lowest terms."""
        numerator, powers = self.numerator, dict(self.powers)
        for key in self.powers:
            while powers[key]:
                quotient, remainder = divmod(numerator, _FACTORS[key])
                if remainder:
                    break
                numerator, powers[key] = quotient, powers[key] - 1
        return type(self)(numerator, {key: power for key, power in powers.items() if power})

    def _over(self, powers: dict[str, int]) -> Polynomial:
        """The numerator that gives the same value over the denominator `powers`, which is a multiple of this one's."""
        missing = RING.constant(1)
        for key, power in powers.items():
            if power := power - self.powers.get(key, 0):
                missing *= _power(key, power)
        return self.numerator * missing

    def _inverse(self) -> "Formula":
        if not self.numerator:
            raise ZeroDivisionError("division by a formula that is 0")
        constant, factors = self.numerator.factor()
        powers = {}
        for factor, power in factors:
            _FACTORS.setdefault(key := str(factor), factor)
            powers[key] = int(power)
        return Formula(Formula(RING.constant(1 / constant))._over(self.powers), powers)


#: Every factor seen so far, keyed by its text, because flint's polynomials cannot be hashed.
_FACTORS: dict[str, Polynomial] = {}


@functools.lru_cache(4096)
def _power(key: str, power: int) -> Polynomial:
    return _FACTORS[key] ** power


def as_formula(value: Any) -> Formula:
    if isinstance(value, Formula):
        return value
    return Formula(RING.constant(flint.fmpq(int(value.numerator), int(value.denominator))))


def _terms(polynomial: Polynomial) -> dict[tuple[int, ...], Any]:
    return {tuple(map(int, powers)): coefficient for powers, coefficient in polynomial.terms()}


def _rebuilt(numerator: dict[Any, Any], factors: list[tuple[dict[Any, Any], int]]) -> Formula:
    formula = Formula(RING.from_dict(numerator))
    for terms, power in factors:
        formula *= (1 / Formula(RING.from_dict(terms))) ** power
    return formula
