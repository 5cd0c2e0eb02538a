"""Numbers and names as text."""

from fractions import Fraction
from numbers import Integral, Rational
from typing import Any

#: A person is shown a fraction only if both its parts are below this.
_READABLE = 10**12


def in_full(fraction: Rational) -> str:
    """Such as 64/175. Python's own `str` refuses more than 4300 digits, and takes quadratic time."""
    import flint

    numerator, denominator = flint.fmpz(int(fraction.numerator)), flint.fmpz(int(fraction.denominator))
    return str(numerator) if denominator == 1 else f"{numerator}/{denominator}"


def brief(value: Any, digits: int = 6) -> str:
    """For a person: a short fraction as it is, and any other number rounded."""
    if isinstance(value, str | Integral) or is_short_fraction(value):
        return str(value)
    if isinstance(value, Fraction):
        import mpmath  # A fraction may be beyond the range of floats.

        return str(mpmath.nstr(mpmath.mpf(value.numerator) / value.denominator, digits))
    return f"{value:.{digits}g}"


def is_short_fraction(value: Any) -> bool:
    return isinstance(value, Fraction) and max(abs(value.numerator), value.denominator) < _READABLE


def printable(text: str) -> str:
    """With control characters spelled out, so that a name cannot drive the terminal or start a new line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
