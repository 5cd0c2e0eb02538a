"""Comparisons that several test modules share. Each states its tolerance."""

import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from oracles import assert_close, worst_event_error
from scipy import stats

import markovsir as ms


def assert_refused(call, message):
    with pytest.raises(ms.InvalidModel, match=message) as refusal:
        call()
    assert "\n" not in str(refusal.value)


def close(expected, rel=1e-12):
    """With no absolute tolerance, which pytest would otherwise add."""
    return pytest.approx(list(expected) if np.iterable(expected) else expected, rel=rel, abs=0)


def close_log(expected):
    """The probability to 1e-11 of itself, until the logarithm itself has fewer digits."""
    return pytest.approx(expected, abs=1e-11, rel=1e-13)


def assert_digits(actual, expected, digits):
    """Of an mpmath number or a sequence of them, against fractions or mpmath numbers."""
    with mpmath.workdps(digits + 20):
        for value, exact in zip(np.ravel(actual), np.ravel(expected), strict=True):
            assert isinstance(value, mpmath.mpf | mpmath.mpc)
            exact = mpmath.mpf(exact.numerator) / exact.denominator if isinstance(exact, Fraction) else exact
            assert abs(value - exact) <= abs(exact) * mpmath.mpf(10) ** -digits


def assert_law(law, exact, tol=0, bound=1e-11):
    """Its bound holds and is no more than this, and its probabilities and their logarithms are right."""
    exact = list(map(Fraction, exact))
    assert (law.probabilities >= 0).all()
    assert worst_event_error(law.probabilities, exact) <= law.error_bound <= bound + tol
    assert_close(law.probabilities, exact, rel=1e-12, abs=tol)
    logs = [math.log(p.numerator) - math.log(p.denominator) if p else -math.inf for p in exact]
    assert_close(law.logpmf(law.values), logs, abs=2e-9)


def pvalue(sample, law):
    """Kolmogorov-Smirnov, after spreading each count evenly over its step of the cdf."""
    spread = law.cdf(sample) - law.pmf(sample) * np.random.default_rng(0).random(len(sample))
    return stats.kstest(spread, "uniform").pvalue
