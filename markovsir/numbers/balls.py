"""Ball arithmetic, which gives proven digits. A ball is a midpoint and a radius, and contains the true value."""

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

#: With this many bits right, the nearest float64 is missed only for a value within 1/1000 ulp of a tie.
FLOAT_BITS = 64
MOST_BITS = 2**20
#: The first attempt allows for losing this many bits.
_SPARE_BITS = 64
#: flint has one precision for all threads. Without a lock, two threads could restore it in the wrong order.
_PRECISION = Lock()
_MPMATH = Lock()


def bits_for(digits: int) -> int:
    """The bits that hold this many significant digits, and one digit more."""
    return math.ceil((digits + 1) * math.log2(10))


@contextmanager
def precision(bits: int) -> Iterator[None]:
    """Compute with balls of this many bits inside the block, and restore the caller's precision after it."""
    import flint

    with _PRECISION, flint.ctx.workprec(bits):
        yield


def proven(
    compute: Callable[[], Sequence[Ball]], bits: int, *, lost_bits: int = 0, most_bits: int = MOST_BITS
) -> list[Ball]:
    """The real or complex balls of `compute()`, each exact or with a relative accuracy of `bits` bits.

    The working precision is doubled until all results are that accurate. `lost_bits` is a guess at the bits that
    cancel, and saves the first attempts. A 0 that results from cancellation can never be proven, so `compute` must
    return it as an exact 0.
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
    """`context(bits)` under a lock. mpmath changes its precision and caches constants without any lock of its own."""
    with _MPMATH:
        yield context(bits)


def to_private(ball: Ball, bits: int) -> Any:
    """The midpoint, as a number of `context(bits)`."""
    return _converted(ball, bits, context(bits))


def to_mpf(value: Any, digits: int) -> Any:
    """A plain `mpmath.mpf` that holds this many digits, or an `mpc`, from a ball or any other number."""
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
    """Round to mpmath's raw tuple. A ball is not converted through a fraction, because its exponent may be huge."""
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
