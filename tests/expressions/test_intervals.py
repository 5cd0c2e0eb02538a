"""Bounds on an expression over a box, against its value in 400 digits at every point of the box."""

import itertools
import math
import re

import mpmath
import numpy as np
import pytest

from markovsir.expressions import trees
from markovsir.expressions.intervals import interval
from markovsir.expressions.parsing import parse

_LEAVES = ["x", "y", "x", "y", "1", "2", "0.3", "0.1", "7", "1e-60", "1e60"]
_FORMS = [
    *("({} + {})", "({} - {})", "({} * {})", "({} * {})", "({} / {})", "min({}, {})", "max({}, {})"),
    *("(-{})", "({})**2", "({})**3", "({})**0.5", "({})**-1", "sqrt({})", "log({})", "exp(-min({}, 900)**2)"),
]


def random_text(rng, depth):
    if not depth or rng.random() < 0.15:
        return rng.choice(_LEAVES)
    return rng.choice(_FORMS).format(random_text(rng, depth - 1), random_text(rng, depth - 1))


def bounds_of(text, fewest, most):
    return interval(trees.bound(parse(text, "xy"), {"x": 0, "y": 1}), fewest, most)


def real(function):
    def checked(value):
        if isinstance(found := function(value), mpmath.mpc) or mpmath.isinf(found):
            raise ValueError
        return found

    return checked


def assert_enclosed(text, fewest, most):
    """With no tolerance, but for 1e-350 of the value, which is the oracle's own rounding."""
    found = bounds_of(text, fewest, most)
    code = compile(re.sub(r"\d[\d.]*(e-?\d+)?", r"F('\g<0>')", text), "text", "eval")
    names = {"F": mpmath.mpf} | {name: real(getattr(mpmath, name)) for name in ("exp", "log", "sqrt")}
    with mpmath.workdps(400):
        for x, y in itertools.product(*(range(a, b + 1) for a, b in zip(fewest, most, strict=True))):
            try:
                value = real(lambda each: each)(eval(code, names, {"x": mpmath.mpf(x), "y": mpmath.mpf(y)}))
            except (ZeroDivisionError, ValueError, TypeError):
                continue
            slack = abs(value) * mpmath.mpf("1e-350")
            assert found.least - slack <= value <= found.most + slack, (text, x, y)
            assert value < 1e-300 or found.least_positive <= value + slack, (text, x, y)


@pytest.mark.parametrize("seed", range(4))
def test_random_expressions_stay_within_their_bounds(seed):
    rng = np.random.default_rng(seed)
    for _ in range(150):
        text, fewest = random_text(rng, 3), rng.integers(0, 3, 2)
        try:
            assert_enclosed(text, fewest.tolist(), (fewest + rng.integers(0, 4, 2)).tolist())
        except trees.Undefined:
            continue


@pytest.mark.parametrize(
    "text",
    [
        "sqrt(sqrt(sqrt(exp(-800*x))))",
        "(x*1e-200)*(y*1e-200)*1e200*1e200",
        "(x*1e200)*(y*1e200)*1e-200*1e-200",
        "(x*1e-200)**2*1e200*1e200",
        "x*1e-400*1e200*1e200",
        "x*(0 - 1e-400)*1e200*1e200",
        "exp(600.1 + 0*x) - exp(600.1*y)",
        "(x*1.1)**300",
    ],
)
def test_underflow_overflow_and_rounding_on_the_way(text):
    assert_enclosed(text, [1, 1], [2, 2])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*x*y/10", (0, 20, 0.2)),
        ("max(0, 0.3 - 0.1*x)", (0, 0.3, 0.1)),
        ("x*x/(1.5 + y)", (0, 100 / 1.5, 1 / 11.5)),
        ("3*min(x, 2)", (0, 6, 3)),
        ("x**3", (0, 1000, 1)),
        ("0*x", (0, 0, math.inf)),
    ],
)
def test_bounds_on_usual_rates_are_tight(text, expected):
    assert bounds_of(text, [0, 0], [10, 10]) == pytest.approx(expected, rel=1e-12, abs=0)
