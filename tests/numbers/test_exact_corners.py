"""Supports, peaks, variances and conditions where a list of the states or more precision is no help."""

import math
from fractions import Fraction

import pytest
import sympy

import markovsir as ms

x = sympy.Symbol("x")


def test_the_support_in_symbols_is_that_in_numbers():
    assert (
        ms.ReedFrost(3, p=x).final_size("S*R").support()
        == ms.ReedFrost(3, p=0.3).final_size("S*R").support()
        == (0, 2)
    )


@pytest.mark.parametrize(
    "ask", [lambda model: model.peak("S*R"), lambda model: model.transient(2).marginal("S*R")]
)
@pytest.mark.parametrize("infected", [1, [1, 2]])
def test_other_supports_in_symbols_hold_all_the_probability(ask, infected):
    law = ask(ms.ReedFrost(3, p=x, infected=infected))
    low, high = law.support()
    assert (law.cdf(low - 1), law.cdf(high)) == (0, 1)


def test_the_support_of_a_fixed_period_from_a_random_start():
    assert ms.SIR(9, beta=2, stages=math.inf, infected=[2, 3]).final_size().support() == (2, 9)
    assert ms.SIR(9, beta=0, stages=math.inf, infected=[2, 3]).final_size().support() == (2, 3)


@pytest.mark.parametrize(
    "model", [ms.SIR(4, beta=2), ms.SIR(3, beta=x).given("cases > 1"), ms.ReedFrost(3, p=x)]
)
def test_a_peak_time_tries_only_the_values_that_occur(model):
    options = {"exact": True, "max_minutes": 0.1}
    assert model.peak_time("1000000*I", **options).mean() == model.peak_time("I", **options).mean()


@pytest.mark.parametrize("zero", ["sqrt(I)**2 - I", "log(2*I + 2) - log(I + 1) - log(2)"])
def test_a_variance_that_cancels_is_0_in_digits(zero):
    assert ms.SIR(3, beta=2).transient(1, digits=20).var(zero) == 0


def test_a_tiny_quantity_is_not_taken_for_0():
    state = ms.SIR(3, beta=2).transient(1, digits=20)
    assert state.mean("exp(I*exp(-1000)) - 1") / state.mean("I*exp(-1000)") == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("options", [{}, {"exact": True}])
def test_a_condition_may_divide_by_0_only_where_no_path_comes_before_it_holds(options):
    # The infection that leaves S = 1 also leaves I >= 2, so every path stops before S = 0.
    probability = ms.SIR(4, beta=2).time_to("I/S > 1", **options).probability
    assert probability == pytest.approx(Fraction(9, 20), rel=1e-14, abs=0)
    for model in ms.SIR(2, beta=2), ms.SEIR(4, beta=2, sigma=1), ms.SIS(2, beta=2), ms.ReedFrost(4, p=0.3):
        with pytest.raises(ms.InvalidModel, match=r"I/S > 1.* divides by zero"):
            model.time_to("I/S > 1", **options).mean()
