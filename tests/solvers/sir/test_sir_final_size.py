import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from oracles import assert_close, log, tails, triangular_final_size, worst_event_error
from strategies import sir_models

import markovsir as ms

HARD = [
    ms.SIR(100, beta=2),
    ms.SIR(100, beta=1),
    ms.SIR(100, beta=0.1, gamma=0.7),
    ms.SIR(100, beta=40, infected=3, recovered=11, scaling="N-1"),
    ms.SIR(61, beta=0.025, scaling="none"),
    ms.SIR(50, beta=1e-9),
    ms.SIR(50, beta=1e9),
    ms.SIR(40, beta=2e-12, gamma=1e-12, infected=20),
    ms.SIR(40, beta=2e12, gamma=1e12),
    ms.SIR(12, beta=1e-100, gamma=1e100),
    ms.SIR(12, beta=1e100, gamma=1e-100, infected=2),
]


@pytest.mark.parametrize(
    ("beta", "means"),
    [
        (0.5, [1.7572, 1.9313, 1.9921]),
        (1, [3.3413, 6.0996, 13.8521]),
        (2, [8.1179, 38.3432, 397.0662]),
        (5, [15.6616, 79.2778, 794.2641]),
        (10, [17.9762, 89.9800, 899.9443]),
    ],
)
def test_corrected_table_2_of_hernandez(beta, means):
    assert_close([ms.SIR(n, beta=beta).final_size().mean() for n in (20, 100, 1000)], means, abs=5e-5)


@pytest.mark.parametrize(
    ("n", "mean", "everybody"),
    [
        (20, 8.11794374140305, 0.0405731754596687),
        (100, 38.3431869576511, 5.4288309478019e-6),
        (1000, 397.066230228151, 7.0837436351548e-50),
    ],
)
def test_reference_values(n, mean, everybody):
    size = ms.SIR(n, beta=2).final_size()
    assert_close([size.mean(), size.pmf(n)], [mean, everybody], rel=1e-12)


@pytest.mark.parametrize(
    ("n", "mean", "within"), [(1e4, 3982.757235107, 1e-8), (1e5, 39839.306415, 1e-6), (1e6, 398404.765, 1e-3)]
)
def test_reference_means_of_large_populations(n, mean, within):
    size = ms.SIR(n, beta=2).final_size()
    assert_close(size.mean(), mean, abs=within)
    # Rounding adds about 2e-15 per person to the bound, and at most 1e-12 is dropped.
    assert abs(math.fsum(size.probabilities) - 1) <= size.error_bound <= 2e-15 * n + 1e-12


def test_a_population_of_ten_thousand_keeps_all_that_floats_can_hold():
    probabilities = ms.SIR(10_000, beta=2).final_size().probabilities
    assert probabilities[probabilities > 0].min() < 1e-300


def test_values_of_black_and_ross():
    printed = [0.33333, 0.08640, 0.04908, 0.03814, 0.03638, 0.04079, 0.05256, 0.07614, 0.11862, 0.16854]
    assert_close(ms.SIR(10, beta=2, scaling="N-1").final_size().probabilities[1:], printed, abs=5e-6)


def test_fractions():
    size = ms.SIR(3, beta=2).final_size(exact=True)
    assert size.probabilities.tolist() == [0, Fraction(3, 7), Fraction(36, 175), Fraction(64, 175)]
    assert all(type(p) is Fraction for p in size.probabilities)
    assert (size.method, size.error_bound, size.certified) == ("rows", 0, True)


@pytest.mark.parametrize("beta", [0.1, "1/10", "0.1", Fraction(1, 10), np.float64(0.1)])
def test_a_float_is_read_as_the_decimal_typed(beta):
    assert ms.SIR(2, beta=beta, scaling="none").final_size(exact=True).pmf(2) == Fraction(1, 11)


@given(sir_models(largest=25, fewest_infected=0))
def test_every_solver_agrees_with_the_triangular_equations(model):
    exact = triangular_final_size(model)
    for method in (None, "reference"):
        assert model.final_size(exact=True, method=method).probabilities.tolist() == exact
    for method in ("sweep", "reference"):
        size = model.final_size(method=method)
        assert size.method == method
        assert_close(size.probabilities, exact, rel=1e-13)
        assert worst_event_error(size.probabilities, exact) <= size.error_bound < 1e-12


@pytest.mark.parametrize("model", HARD, ids=repr)
def test_each_probability_is_right_relative_to_itself(model):
    assert_close(model.final_size().probabilities, triangular_final_size(model), rel=1e-12, abs=1e-320)


@pytest.mark.parametrize("tol", [None, 0, 1e-30, 1e-9, 1e-3, 0.3, 0.99])
@pytest.mark.parametrize("model", HARD, ids=repr)
def test_the_bound_covers_the_error_and_keeps_to_tol(model, tol):
    size, exact = model.final_size(tol=tol), triangular_final_size(model)
    assert size.certified
    assert (size.probabilities >= 0).all()
    assert worst_event_error(size.probabilities, exact) <= size.error_bound <= (tol or 0) + 1e-12
    assert abs(size.mean() - sum(k * p for k, p in enumerate(exact))) <= size.accuracy("mean").error_bound


def test_dropped_mass_is_not_put_back():
    size = ms.SIR(500, beta=2).final_size(tol=0.01)
    assert 1e-5 < 1 - size.probabilities.sum() <= size.error_bound


@pytest.mark.parametrize("options", [{}, {"tol": 0.01}, {"method": "reference"}], ids=str)
@pytest.mark.parametrize("model", HARD[3:], ids=repr)
def test_logarithms_keep_the_tails(model, options):
    size, exact = model.final_size(**options), triangular_final_size(model)
    for form, expected in zip((size.logpmf, size.logcdf, size.logsf), (exact, *tails(exact)), strict=True):
        assert_close(form(size.values), [log(p) for p in expected], rel=1e-13, abs=2e-9)


def test_reference_logarithms():
    assert_close(
        ms.SIR(1000, beta=20).final_size().logpmf([500, 300]),
        [-706.446545725871, -471.293964449910],
        rel=1e-13,
    )


def test_a_logarithm_below_the_floats_of_a_large_population():
    # With 3000 infectives and no new case, all 3000 events must be recoveries.
    size = ms.SIR(20_000, beta=2, infected=3000).final_size()
    assert size.pmf(3000) == 0
    assert_close(size.logpmf(3000), -3000 * math.log(2.7), rel=1e-13)


@pytest.mark.parametrize("options", [{}, {"method": "reference"}, {"exact": True}], ids=str)
@pytest.mark.parametrize(
    ("model", "certain"),
    [
        (ms.SIR(10, beta=0, infected=3), 3),
        (ms.SIR(1, beta=2), 1),
        (ms.SIR(1, beta=2, scaling="N-1"), 1),
        (ms.SIR(10, beta=2, infected=0), 0),
        (ms.SIR(10, beta=2, infected=10), 10),
        (ms.SIR(30, beta=2, gamma=0, recovered=2), 28),
        (ms.SIR(10, beta=0, gamma=0, infected=2), 2),
        (ms.SIR(10, beta=2, gamma=0, infected=0), 0),
    ],
    ids=repr,
)
def test_certain_outcomes(model, certain, options):
    for law in (model.final_size(**options), model.peak(**options)):
        assert law.probabilities.tolist() == [k == certain for k in range(model.population + 1)]
        assert law.logpmf(law.values).tolist() == [0 if k == certain else -math.inf for k in law.values]
        assert (law.mean(), law.var(), law.support(), law.median()) == (
            certain,
            0,
            (certain, certain),
            certain,
        )


@pytest.mark.parametrize("beta", [1e-90, 1e-7, 0.01, 2, 500, 1e90])
@pytest.mark.parametrize(("population", "infected"), [(41, 1), (82, 2), (130, 3), (220, 130)])
def test_strips_that_are_full_short_or_cut_off_by_rare_infections(population, infected, beta):
    model = ms.SIR(population, beta=beta, infected=infected)
    expected = ms.closed_forms.final_size_probabilities(model)
    assert_close(model.final_size().probabilities, expected, rel=1e-12, abs=1e-320)
    trimmed = model.final_size(tol=1e-3)
    assert np.abs(trimmed.probabilities - expected).sum() <= trimmed.error_bound <= 1.001e-3
