"""Numbers and names as text."""

from decimal import Decimal
from fractions import Fraction
from numbers import Integral
from typing import Any

from markovsir.numbers import balls
from markovsir.numbers.arithmetic import RATIONAL

#: A person is shown a fraction only if both its parts are below this.
_READABLE = 10**12


def in_full(number: Fraction | Decimal) -> str:
    """The number with all its digits, such as 64/175.

    Python's `str` refuses over 4300 digits, and takes quadratic time.
    """
    if isinstance(number, Decimal):
        return f"{number:g}" if number.is_finite() and number else f"{float(number):g}"
    return str(RATIONAL.number(Fraction(number)))


def brief(value: Any, digits: int = 6) -> str:
    """For a person: a short fraction as it is, and any other number rounded."""
    if value is None:
        return ""
    if isinstance(value, str | Integral) or is_short_fraction(value):
        return str(value)
    if isinstance(value, Fraction) or hasattr(value, "_mpf_"):
        import mpmath  # These may be beyond the range of floats.

        return str(mpmath.nstr(balls.to_mpf(value, digits) if isinstance(value, Fraction) else value, digits))
    if isinstance(value, Decimal):
        return in_full(Decimal(f"{value:.{digits}g}"))
    return f"{value:.{digits}g}"


def is_short_fraction(value: Any) -> bool:
    return isinstance(value, Fraction) and max(abs(value.numerator), value.denominator) < _READABLE
