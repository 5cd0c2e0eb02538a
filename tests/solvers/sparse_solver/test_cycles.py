"""SIS, and declared chains with cycles."""

import itertools
import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy
from declared_oracle import declared_sir, dense
from oracles import assert_close, log

import markovsir as ms


def declared_sis(n, infection="2*S*I/N", recovery="I"):
    return ms.Compartmental({"S": n - 1, "I": 1}, {"S -> I": infection, "I -> S": recovery})


def ladder(n, beta=2):
    """The products of birth rates over death rates, from which a birth-and-death chain's laws follow."""
    return list(
        itertools.accumulate(
            (Fraction(beta * (n - i), n) for i in range(1, n)), lambda a, b: a * b, initial=1
        )
    )


def mean_extinction_time(n, beta=2):
    return sum(weight / Fraction(i) for i, weight in enumerate(ladder(n, beta), 1))


@pytest.mark.parametrize(
    ("n", "mean"), [(20, 31.2107142209089), (200, 1.07105679445075e16), (1000, 6.06394963976296e82)]
)
def test_the_time_to_extinction(n, mean):
    exact = mean_extinction_time(n)
    assert_close(exact, mean, rel=1e-14)
    for model in (ms.SIS(n, beta=2), declared_sis(n)):
        law = model.duration()
        assert_close(law.mean(), exact, rel=1e-12)
        assert abs(law.mean() - exact) <= law.accuracy("mean").error_bound < 1e-10 * mean
    assert ms.SIS(n, beta=2).duration(exact=True).mean() == exact
    assert_close(ms.SIS(n, beta=2).expected_durations()[1], exact, rel=1e-12)


def test_a_time_beyond_the_floats_is_refused_and_given_in_digits():
    model = ms.SIS(1500, beta=5)
    for ask in (model.duration().mean, model.expected_durations, model.duration(method="reference").mean):
        with pytest.raises(ms.TooLarge, match=r"about 1e52\d, beyond the largest float. Try digits"):
            ask()
    assert_close(mpmath.log(model.duration(digits=20).mean()), log(mean_extinction_time(1500, 5)), rel=1e-15)
    law = model.quasi_stationary()
    assert law.decay_rate == 0
    assert_close(law.log_decay_rate, -log(mean_extinction_time(1500, 5)) + math.log(0.8), abs=1e-3)


def test_the_peak_is_a_gamblers_ruin():
    reaches = [1 / total for total in itertools.accumulate(1 / Fraction(w) for w in ladder(300, 1))]
    exact = [0, *(a - b for a, b in itertools.pairwise([*reaches, 0]))]
    model = ms.SIS(300, beta=1)
    assert_close(model.peak().probabilities, exact, rel=1e-12)
    assert_close(model.time_to(I=250).probability, reaches[249], rel=1e-12)


def test_formulas():
    b = sympy.Symbol("b")
    assert sympy.expand(ms.SIS(3, beta=b).duration().mean()) == 1 + b / 3 + 2 * b**2 / 27
    symbolic, numeric = declared_sir(3, beta=b, R_S="R/2"), declared_sir(3, R_S="R/2")
    assert symbolic.duration().var().subs(b, 2) == numeric.duration(exact=True).var()
    assert symbolic.peak().pmf(3).subs(b, 2) == numeric.peak(exact=True).pmf(3)
    with pytest.raises(ms.InvalidModel, match="has no formula, as the chain has cycles"):
        symbolic.duration().cdf(1)
    with pytest.raises(ms.InvalidModel, match="needs numbers"):
        symbolic.quasi_stationary()
    with pytest.raises(ms.InvalidModel, match="irrational"):
        numeric.quasi_stationary(exact=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        declared_sis(30, "8*S*I/N"),
        declared_sis(12, "S*I/N/2"),
        declared_sir(7, beta=40, R_S="30*R"),
        ms.Compartmental(
            {"S": 9, "I": 0, "A": 1},
            {"A -> I": "3*A", "S -> I": "9*S*I/N", "I -> S": "I"},
            infected_in=["A", "I"],
        ),
    ],
    ids=["lasting", "fading", "waning", "with a way in"],
)
def test_times_far_beyond_any_stepping(model):
    """From the start to many lifetimes, against a matrix exponential in balls."""
    oracle, law = dense(model), model.duration()
    lifetime = 1 / model.quasi_stationary().decay_rate
    times = sorted([0.3, 20, math.sqrt(lifetime), lifetime / 10, 30 * lifetime])
    expected = [oracle.curves(oracle.is_over, time) for time in times]
    for curve in ("cdf", "sf", "pdf"):
        assert_close(getattr(law, curve)(times), [each[curve] for each in expected], rel=1e-9)
    assert np.abs(law.cdf(times) - [each["cdf"] for each in expected]).max() <= law.error_bound < 1e-8
    assert_close(law.logsf(2e9 * lifetime) - law.logsf(1e9 * lifetime), -1e9, rel=1e-9)
    assert_close(law.sf(law.isf(0.01)), 0.01, rel=1e-7)
    state, order = model.transient(times), [oracle.states.index(state) for state in model.states]
    assert_close(state.probabilities, [oracle.state_law(time)[order] for time in times], abs=1e-11)
    assert state.error_bound < 1e-7


def test_a_leap_shows_in_the_method():
    law = ms.SIS(200, beta=2).duration()
    assert law.cdf(1) > 0
    assert (law.method, law.certified) == ("uniformization", True)
    assert law.cdf(1e16) > 0.5
    assert (law.method, law.certified) == ("uniformization + decay", False)
    state = ms.SIS(200, beta=2).transient(1e16)
    assert_close(state.probability(I=0), law.cdf(1e16), rel=1e-11)
    assert (state.method, state.certified) == ("uniformization + decay", False)


def test_an_endemic_law_at_a_huge_time():
    model = declared_sis(40, "S*(2*I/N + 0.1)")
    weights = np.cumprod([1, *((40 - i) * (i / 20 + 0.1) / (i + 1) for i in range(40))])
    for law in model.transient([1e15, math.inf]).marginal("I"):
        assert_close(law.probabilities, weights / weights.sum(), rel=1e-12)


def test_the_quasi_stationary_law_is_the_eigenvector():
    for model in (declared_sis(15), declared_sir(6, R_S="R"), declared_sir(6, I_S="5*I", beta=20)):
        oracle = dense(model)
        expected, rate = oracle.quasi_stationary()
        for options in ({}, {"method": "reference"}, {"digits": 40}):
            law = model.quasi_stationary("S", **options)
            assert_close(
                law.probabilities, np.bincount(oracle.count("S"), expected, model.population + 1), abs=1e-12
            )
            assert_close(law.decay_rate, rate, rel=1e-11)


def test_the_quasi_stationary_law_keeps_its_smallest_entries():
    law, proven = (ms.SIS(400, beta=2).quasi_stationary(**options) for options in ({}, {"digits": 30}))
    assert_close(law.probabilities, proven.probabilities, rel=1e-12)
    assert_close(
        law.decay_rate, law.pmf(1), rel=1e-13
    )  # All extinction is from one infective, at the rate 1.
    assert law.support() == (1, 400)
    assert law.pmf(1) < 1e-30
    assert not law.certified


def test_transforms_off_the_positive_axis():
    model = declared_sis(6)
    oracle, law = dense(model), model.duration()
    assert_close(law.laplace(-0.1), oracle.moments(oracle.is_over, 0, Fraction(-1, 10))[0][0], rel=1e-13)
    assert law.laplace(-1.001 * model.quasi_stationary().decay_rate) == math.inf
    inner = oracle.generator[np.ix_(~oracle.is_over, ~oracle.is_over)].astype(float)
    assert (
        abs(law.laplace(1 + 2j) - np.linalg.solve((1 + 2j) * np.eye(6) - inner, -inner.sum(axis=1))[0])
        < 1e-14
    )


def test_a_larger_block_against_a_sparse_solve():
    from scipy.sparse.linalg import spsolve

    model = declared_sir(60, R_S="0.05*R")
    assert_close(model.expected_durations(), spsolve(*model.duration_system()), rel=1e-10, abs=1e-11)


def test_questions_that_make_no_sense():
    with pytest.raises(ms.InvalidModel, match=r"SIS has no final size.*duration\(\)"):
        ms.SIS(5, beta=2).final_size()
    with pytest.raises(ms.InvalidModel, match="susceptible again, in S"):
        declared_sir(5, R_S="R").final_size()
    with pytest.raises(ms.InvalidModel, match="never returns to a state"):
        declared_sir(5).quasi_stationary()
    with pytest.raises(ms.InvalidModel, match="over at the start"):
        ms.SIS(5, beta=2, infected=0).quasi_stationary()
    with pytest.raises(ms.InvalidModel, match="gamma=0"):
        ms.SIS(5, beta=2, gamma=0).duration()
    with pytest.raises(ms.InvalidModel, match="can go on for ever"):
        declared_sis(5, recovery="I - 1").quasi_stationary()


@pytest.mark.slow
def test_runs_that_would_not_end():
    model = ms.SIS(200, beta=2, infected=50)
    runs = model.simulate(400, rng=1, times=[3])
    assert np.isnan(runs.duration).all()
    assert abs(runs.paths["I"].mean() - model.transient(3).mean("I")) < 4 * model.transient(3).std("I") / 20
    with pytest.raises(ms.TooLarge, match="Give times="):
        model.simulate(1, rng=1)


def test_a_standard_deviation_whose_square_is_beyond_the_floats():
    law = ms.SIS(600, beta=5).duration()
    # A part p of the outbreaks last an exponential time, and the others none to speak of.
    assert_close(law.std() / law.mean(), math.sqrt(2 / 0.8 - 1), rel=1e-3)
    with pytest.raises(ms.TooLarge, match="variance"):
        law.var()


def test_a_plot_shows_both_kinds_of_outbreak():
    ax = ms.SIS(60, beta=3).duration().plot()
    times, heights = ax.lines[0].get_data()
    assert ax.get_xscale() == "log"
    assert_close(np.trapezoid(heights, np.log10(times)), 0.998, abs=1e-3)
