"""Proven digits, and the precision of the caller."""

import math
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import flint
import mpmath
import pytest

import markovsir as ms
from markovsir.numbers.balls import bits_for, proven, to_mpf


def exp_by_series(x, terms):
    return sum(Fraction(x) ** k / math.factorial(k) for k in range(terms))


def as_fraction(value):
    sign, mantissa, exponent, _ = value._mpf_
    return (-1) ** sign * int(mantissa) * Fraction(2) ** exponent


@pytest.mark.parametrize("digits", [1, 15, 50, 400])
def test_precision_rises_until_cancellation_is_overcome(digits):
    (ball,) = proven(lambda: [(flint.arb(-1).exp() + 10**300) - 10**300], bits_for(digits))
    exact = exp_by_series(-1, 300)
    assert abs(as_fraction(ball) / exact - 1) < Fraction(1, 10 ** (digits + 1))
    assert abs(as_fraction(to_mpf(ball, digits)) / exact - 1) < Fraction(2, 10 ** (digits + 1))


def test_the_worst_ball_decides():
    balls = proven(lambda: [flint.arb(0), flint.arb(1) / 3, flint.acb(1e-200, 1e-200).exp() - 1], 100)
    assert balls[0].is_zero()
    assert abs(as_fraction(balls[2].real) / Fraction(1e-200) - 1) < Fraction(1, 2**99)


def test_an_infinity_is_exact():
    (ball,) = proven(lambda: [flint.arb.pos_inf()], 50)
    assert to_mpf(ball, 10) == mpmath.inf


@pytest.mark.parametrize("unprovable", [lambda: flint.arb.pi().sin(), lambda: flint.arb.nan()])
def test_what_cannot_be_proven_is_refused(unprovable):
    precisions = []

    def compute():
        precisions.append(flint.ctx.prec)
        return [unprovable()]

    with pytest.raises(ms.TooLarge, match="1,000 bits of working precision did not prove 20 digits"):
        proven(compute, bits_for(20), most_bits=1000)
    assert max(precisions) == 1000


def test_the_precision_of_the_caller_is_neither_read_nor_changed():
    with mpmath.workprec(10), flint.ctx.workprec(11):
        (ball,) = proven(lambda: [flint.acb(1, 2) / 3], bits_for(40))
        third, both = to_mpf(Fraction(1, 3), 40), to_mpf(ball, 40)
        with pytest.raises(ZeroDivisionError):
            proven(lambda: [1 / 0], 100)
        assert (mpmath.mp.prec, flint.ctx.prec) == (10, 11)
    assert (type(third), type(both)) == (mpmath.mpf, mpmath.mpc)
    for value, exact in ((third, Fraction(1, 3)), (both.real, Fraction(1, 3)), (both.imag, Fraction(2, 3))):
        assert abs(as_fraction(value) / exact - 1) < Fraction(1, 10**40)


def test_threads_leave_the_precision_as_it_was():
    before = flint.ctx.prec
    with ThreadPoolExecutor(4) as pool:
        list(
            pool.map(lambda k: proven(lambda: [flint.arb(n).exp() for n in range(5000)], 100 + k), range(12))
        )
    assert flint.ctx.prec == before


def test_a_huge_exponent_is_kept():
    (ball,) = proven(lambda: [flint.arb(-(10**15)).exp()], bits_for(20))
    with mpmath.workdps(40):
        assert abs(mpmath.log(to_mpf(ball, 20)) + 10**15) < 1e-20
