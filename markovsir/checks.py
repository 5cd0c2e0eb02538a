"""Checks on arguments. Each returns the value in a plain Python type, or names what is wrong with it."""

import datetime
import difflib
import math
import numbers
import re
import reprlib
import sys
from collections.abc import Callable, Collection, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np

from markovsir.arrays import Floats
from markovsir.errors import InvalidModel, TooLarge
from markovsir.runtime import machine

Real: TypeAlias = int | float | Fraction
T = TypeVar("T")

#: These types need no conversion. Testing for them first saves most of the time of making a small model.
_PLAIN = (int, float)
_LARGEST_FLOAT = sys.float_info.max
#: Counts pass through float64, which holds whole numbers exactly up to 9e15.
_LARGEST_COUNT = 10**15
_LONGEST_SHOWN = 100
#: The bytes per number of an array argument, including the arrays derived from it, and a count of numbers
#: that is too small to need the check.
_BYTES_EACH, _SURELY_FIT = 48, 10**5
#: Fraction("1e999999999") would write out a billion digits.
_HUGE_EXPONENT = re.compile(r"[eE][-+]?[\d_]{4,}")
_DATE = re.compile(r"\d+[-./]\d+[-./]\d+")


def shown(value: object) -> str:
    """The value as it goes into a message: short, on one line, and without NumPy's wrapping."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int | Fraction) and max(abs(value.numerator), value.denominator) > 10**30:
        return f"{Decimal(value.numerator) / Decimal(value.denominator):.6g}"
    text = str(value) if isinstance(value, Fraction) else " ".join(reprlib.repr(value).split())
    return text if len(text) <= _LONGEST_SHOWN else f"{text[: _LONGEST_SHOWN - 3]}..."


def in_words(names: Sequence[str], last: str = "and") -> str:
    """Names as they go into a message, such as "S, I and R"."""
    return f"{', '.join(names[:-1])} {last} {names[-1]}" if len(names) > 1 else "".join(names)


def is_symbolic(value: object) -> bool:
    """Whether this is a SymPy expression other than a plain number. If SymPy is not loaded, it is not."""
    sympy = None if type(value) in _PLAIN else sys.modules.get("sympy")
    return sympy is not None and isinstance(value, sympy.Expr) and not value.is_Number


def quantity(name: str, value: Any) -> Real:
    """A finite number or a SymPy expression. The package passes such an expression wherever it expects a `Real`."""
    if not is_symbolic(value):
        try:
            return real(name, value)
        except InvalidModel as error:
            raise InvalidModel(f"{error}{symbol_hint(value)}") from None
    import sympy

    if value.is_real is False or value.has(sympy.oo, -sympy.oo, sympy.nan):
        raise InvalidModel(f"{name} must be real and finite, not {shown(value)}.")
    return cast(Real, value)


def symbol_hint(value: Any) -> str:
    """A sentence for a name as text, or for one of SymPy's functions such as beta, where a symbol was meant."""
    is_function = callable(value) and str(getattr(value, "__module__", "")).startswith("sympy")
    name = getattr(value, "__name__", None) if is_function else value
    if not (isinstance(name, str) and name.isidentifier()) or name.lower() in ("nan", "inf", "infinity"):
        return ""
    return (
        f" sympy.{name} is a function." * is_function
        + f" For a formula in Python, give sympy.Symbol({name!r})."
    )


def surely(comparison: Any) -> bool:
    """Whether a comparison is known to be true. One that SymPy cannot decide counts as false."""
    return bool(comparison == True)  # noqa: E712


def needs_numbers(what: str) -> InvalidModel:
    return InvalidModel(
        f"{what} needs numbers, not symbols. Substitute first: give a number for each symbol."
    )


def real(name: str, value: Any) -> Real:
    """A finite number. Text such as "1/7" becomes a Fraction."""
    number = value if type(value) in _PLAIN else _as_real(value)
    if number is None:
        if is_symbolic(value):
            raise needs_numbers(name)
        raise InvalidModel(f"{name} must be a number such as 2, 0.5 or '1/7', not {shown(value)}.")
    if not abs(number) <= _LARGEST_FLOAT:
        raise InvalidModel(f"{name} must be a finite number, not {shown(value)}.")
    return number


def _as_real(value: Any) -> Real | None:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or is_symbolic(value):
        return None
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    if hasattr(value, "_mpf_"):  # A float of mpmath or SymPy may hold more digits than Python's.
        return _many_digits(value)
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, str | Decimal) and not _HUGE_EXPONENT.search(str(value)):
        try:
            return Fraction(str(value))
        except (ValueError, ZeroDivisionError):
            return None
    return None


def _many_digits(value: Any) -> Real:
    sign, mantissa, exponent, bits = value._mpf_
    if bits <= sys.float_info.mant_dig or abs(exponent) > 10**5:
        return float(value)
    return int(-mantissa if sign else mantissa) * Fraction(2) ** int(exponent)


def non_negative(name: str, value: Any, *, symbols: bool = False) -> Real:
    number = quantity(name, value) if symbols and type(value) not in _PLAIN else real(name, value)
    if surely(number < 0):
        raise InvalidModel(f"{name} must be 0 or more, not {shown(value)}.")
    return number


def argument(name: str, value: Any) -> Real | complex:
    """The argument of a transform: a finite real or complex number, or a SymPy expression."""
    if is_symbolic(value):
        return cast(Real, value)
    if isinstance(value, complex | np.complexfloating):
        return complex(real(name, value.real), real(name, value.imag))
    return real(name, value)


def probability(name: str, value: Any, *, symbols: bool = False) -> Real:
    number = quantity(name, value) if symbols else real(name, value)
    if surely(number < 0) or surely(number > 1):
        raise InvalidModel(f"{name} is a probability, so it must be from 0 to 1, not {shown(value)}.")
    return number


def limit(name: str, value: Any) -> float:
    """A number that may be infinite."""
    return float(value if isinstance(value, float) and math.isinf(value) else real(name, value))


def count(name: str, value: Any, *, least: int = 0) -> int:
    """A whole number, however it is written: 10000, 1e4 or np.int64(10000)."""
    if type(value) is int and least <= value <= _LARGEST_COUNT:
        return value
    if _as_real(value) is None:
        reason = " A count can never be a symbol, so ask for the formula at each size." * is_symbolic(value)
        raise InvalidModel(f"{name} must be a whole number, not {shown(value)}.{reason}")
    number = real(name, value)
    if number != math.floor(number):
        raise InvalidModel(f"{name} must be a whole number, not {shown(value)}.")
    if number < least:
        raise InvalidModel(f"{name} must be at least {least}, not {shown(value)}.")
    if number > _LARGEST_COUNT:
        raise InvalidModel(f"{name} must be at most {_LARGEST_COUNT:.0e}, not {shown(value)}.")
    return int(number)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InvalidModel(f"{name} must be True or False, not {shown(value)}.")
    return bool(value)


def hint(value: Any, choices: Collection[str]) -> str:
    """A sentence that suggests the nearest choice, if one is near."""
    by_lower_case = {option.lower(): option for option in choices}
    nearest = difflib.get_close_matches(str(value).lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def choice(
    name: str, value: Any, choices: Collection[str], advice: Callable[[Any, Collection[str]], str] = hint
) -> str:
    if isinstance(value, str) and value in choices:
        return str(value)
    listed = ", ".join(map(repr, choices))
    raise InvalidModel(f"{name} must be one of {listed}, not {shown(value)}.{advice(value, choices)}")


def fits_in_memory(name: str, count: float) -> None:
    """Raise TooLarge if an array of `count` numbers would not fit in memory, before it is allocated."""
    if count > _SURELY_FIT and (needed := _BYTES_EACH * float(count)) > (limit := machine.memory() / 2):
        raise TooLarge(
            f"{name} asks for {count:.3g} numbers, which would take about {needed / 1e9:,.1f} GB, and the limit "
            f"is {limit / 1e9:,.1f} GB. Try at most {limit / _BYTES_EACH * 0.9:.2g} at a time."
        )


def sized(name: str, values: T) -> T:
    """Return the values if an array of them fits in memory. A range or a broadcast array can be huge once
    expanded.
    """
    count, inner = 1.0, cast(Any, values)
    while isinstance(inner, list | tuple) and inner:
        count, inner = count * len(inner), inner[0]
    if isinstance(inner, range):
        count *= max((inner.stop - inner.start) // inner.step, 0)
    fits_in_memory(name, count * (inner.size if isinstance(inner, np.ndarray) else 1))
    return values


def has_symbols(values: Any) -> bool:
    """Whether the value, or any entry of a sequence or array, is symbolic."""
    if "sympy" not in sys.modules:
        return False
    if isinstance(values, np.ndarray):
        return values.dtype == object and any(map(is_symbolic, values.flat))
    return any(map(has_symbols, values)) if isinstance(values, list | tuple) else is_symbolic(values)


def floats(name: str, values: Any, advice: Callable[[Any], str] | None = None) -> Floats:
    """A number or an array of numbers, of any shape."""
    if has_symbols(sized(name, values)):
        raise needs_numbers(name)
    try:
        array = np.asarray(values)
        if values is not None and array.dtype.kind in "iufO":
            return array.astype(float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InvalidModel(
        f"{name} must be a number or a sequence of numbers, not {shown(values)}.{advice(values) if advice else ''}"
    )


def time_hint(values: Any) -> str:
    """A sentence for a date or a name where a time belongs."""
    first = values if isinstance(values, str) or not np.iterable(values) else next(iter(values), None)
    if isinstance(first, datetime.date | np.datetime64) or (isinstance(first, str) and _DATE.match(first)):
        return " Count from the model's start. A forecast starts at the last row, so 7 is a week after that date."
    return symbol_hint(first)


def times(values: Any) -> Floats:
    """One time, or a flat sequence of them. Infinity stands for the end of the epidemic."""
    array = floats("times", values, time_hint)
    if array.ndim > 1:
        raise InvalidModel(f"times must be one time or a flat sequence, not an array of shape {array.shape}.")
    if array.size == 0:
        raise InvalidModel("times is empty; give at least one time.")
    wrong = array[~(array >= 0)]
    if wrong.size:
        raise InvalidModel(f"times must be 0 or more, not {shown(wrong[0])}.")
    return array


def random_generator(name: str, seed: Any) -> np.random.Generator:
    if isinstance(seed, np.random.RandomState):
        seed = seed.randint(2**31, size=4)
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InvalidModel(
            f"{name} must be a whole number from 0 up, a NumPy Generator or None, not {shown(seed)}."
        ) from None
