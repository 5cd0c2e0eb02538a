"""Digits that are proven. A ball is a midpoint and a radius, and the true value lies inside it."""

import copyreg
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

from markovsir.errors import TooLarge
from markovsir.runtime.thread_safety import Lock

#: A `flint.arb`, or where it says so a complex `flint.acb`.
Ball: TypeAlias = Any

#: With so many bits right, the nearest float64 is missed only for a value within 1/1000 ulp of a tie.
FLOAT_BITS = 64
MOST_BITS = 2**20
#: The first attempt allows for losing so many bits.
_SPARE_BITS = 64
#: flint has one precision for all threads. Two that took turns to restore it would leave it changed.
_PRECISION = Lock()
_MPMATH = Lock()


def bits_for(digits: int) -> int:
    """The bits that hold so many significant digits, and one digit more."""
    return math.ceil((digits + 1) * math.log2(10))


@contextmanager
def precision(bits: int) -> Iterator[None]:
    """Balls are worked out to so many bits inside, and the caller's precision is kept."""
    import flint

    with _PRECISION, flint.ctx.workprec(bits):
        yield


def proven(
    compute: Callable[[], Sequence[Ball]], bits: int, *, lost_bits: int = 0, most_bits: int = MOST_BITS
) -> list[Ball]:
    """The real or complex balls of `compute()`, each exact or right to so many bits relative to itself.

    The working precision doubles until they are. `lost_bits`, a guess at what cancels, saves the first
    attempts. A 0 that comes of cancellation is never proven, so `compute` must give it as an exact 0.
    """
    working = bits + lost_bits + _SPARE_BITS
    while True:
        with precision(working):
            balls = list(compute())
        if all(_is_right(ball, bits) for ball in balls):
            return balls
        if working >= most_bits:
            raise TooLarge(
                f"{working:,} bits of working precision did not prove {bits * math.log10(2) - 1:.0f} digits. "
                "The value may be exactly 0, or lost to cancellation. Try fewer digits or a smaller population."
            )
        working = min(2 * working, most_bits)


@functools.cache
def context(bits: int) -> Any:
    """mpmath's functions at a precision of their own. Its numbers keep that precision when they are combined."""
    import mpmath

    private = mpmath.MPContext()
    private.prec = bits
    copyreg.pickle(private.mpf, lambda value: (_from_raw, (value._mpf_, bits)))
    return private


@contextmanager
def functions(bits: int) -> Iterator[Any]:
    """`context(bits)`, for one thread. mpmath raises the precision as it works, and caches constants, with no lock."""
    with _MPMATH:
        yield context(bits)


def to_private(ball: Ball, bits: int) -> Any:
    """The midpoint, as a number of `context(bits)`."""
    return _converted(ball, bits, context(bits))


def to_mpf(value: Any, digits: int) -> Any:
    """A plain `mpmath.mpf` that holds so many digits, or an `mpc`, from a ball or any other number."""
    import mpmath

    return _converted(value, bits_for(digits), mpmath.mp)


def _converted(value: Any, bits: int, into: Any) -> Any:
    import flint

    # The constructors would round to the caller's precision.
    if isinstance(value, flint.acb) or hasattr(value, "_mpc_"):
        return into.make_mpc((_rounded(value.real, bits), _rounded(value.imag, bits)))
    return into.make_mpf(_rounded(value, bits))


def _from_raw(raw: Any, bits: int) -> Any:
    return context(bits).make_mpf(raw)


def _is_right(ball: Ball, bits: int) -> bool:
    if ball.is_finite():
        return bool(ball.is_exact() or ball.rel_accuracy_bits() >= bits)
    return bool(ball.is_exact() and ball == ball)  # An infinity, but not a NaN.


def _rounded(value: Any, bits: int) -> Any:
    """In mpmath's raw form. A ball does not pass through a fraction, as its exponent may be huge."""
    import flint
    from mpmath import libmp

    if isinstance(value, float):
        return libmp.from_float(value)
    if not isinstance(value, flint.arb) and hasattr(value, "_mpf_"):
        return libmp.mpf_pos(value._mpf_, bits, libmp.round_nearest)
    if not isinstance(value, flint.arb):
        return libmp.from_rational(int(value.numerator), int(value.denominator), bits, libmp.round_nearest)
    if not value.is_finite():
        return libmp.from_float(float(value))
    mantissa, exponent = value.mid().man_exp()
    return libmp.from_man_exp(int(mantissa), int(exponent), bits, libmp.round_nearest)
