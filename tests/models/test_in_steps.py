"""`stepped` as a user meets it: known values, number types, bad input, fits, sweeps and files."""

import math
import pickle
from fractions import Fraction

import mpmath
import numpy as np
import pandas as pd
import pytest
import sympy
from assertions import assert_digits, assert_law, assert_refused, close, close_log, pvalue
from scipy import stats

import markovsir as ms

DAILY = ms.SEIR(15, beta=0.6, sigma="1/3", gamma=0.25).stepped(1)
SIR = {"S -> I": "beta*S*I/N", "I -> R": "I"}


def declared_sir(population, beta=2):
    return ms.Compartmental({"S": population - 1, "I": 1, "R": 0}, SIR, {"beta": beta})


@pytest.mark.parametrize("method", [None, "thinning"])
def test_a_daily_seir(method):
    assert DAILY.final_size(method=method).mean() == close(9.14609346364, 1e-11)
    assert DAILY.duration(method=method).mean() == close(24.2064389097, 1e-11)
    assert DAILY.transient(10, method=method).mean("I") == close(1.48329441919, 1e-11)


@pytest.mark.parametrize("rule", ["exponential", "linear"])
def test_sir_takes_the_path_of_stepped_sir(rule):
    named, same = ms.SIR(60, beta=2).stepped(0.25, rule), ms.SteppedSIR(60, beta=2, dt=0.25, rule=rule)
    general = declared_sir(60).stepped(0.25, rule)
    for ask in (lambda m: m.final_size()), (lambda m: m.peak()), (lambda m: m.transient(3).marginal("I")):
        assert ask(named).method == ask(same).method != ask(general).method == "thinning"
        assert np.array_equal(ask(named).probabilities, ask(same).probabilities)
        assert np.abs(ask(general).probabilities - ask(same).probabilities).sum() < 3e-12
    assert general.duration().mean() == close(same.duration().mean(), 1e-10)


@pytest.mark.parametrize("rule", ["exponential", "linear"])
@pytest.mark.parametrize(
    ("model", "ask"),
    [
        (ms.SEIR(8, beta=2, sigma=1), lambda m: m.final_size().mean()),
        (ms.SIS(6, beta=1.5), lambda m: m.duration().mean()),
        (ms.SIR(6, beta="2 + cos(t)"), lambda m: m.transient(1).mean("I")),
        (ms.Compartmental({"A": 2}, {"-> A": "3", "A ->": "A**2/4"}), lambda m: m.transient(1).var("A")),
    ],
)
def test_the_answers_approach_the_continuous_ones_at_first_order(model, ask, rule):
    errors = [ask(model.stepped(dt, rule)) - ask(model) for dt in (0.01, 0.005)]
    assert errors[0] / errors[1] == pytest.approx(2, abs=0.04)


@pytest.mark.parametrize("tol", [None, 1e-4, 0])
def test_the_bounds_hold_against_fractions(tol):
    model = ms.SEIR(6, beta=0.5, sigma=1, gamma=0.5).stepped(0.5, "linear")
    for ask in (
        lambda **options: model.final_size(**options),
        lambda **options: model.peak(**options),
        lambda **options: model.transient(3, **options).marginal("I"),
    ):
        exact = ask(exact=True).probabilities
        assert_law(ask(tol=tol, method="thinning"), exact, 1e-12 if tol is None else tol, 1e-10)


def test_far_tails_are_right_relative_to_themselves():
    model, same = declared_sir(80, 0.02).stepped(1), ms.SteppedSIR(80, beta=0.02, dt=1, rule="exponential")
    assert model.final_size().logpmf([40, 80]) == pytest.approx(same.final_size().logpmf([40, 80]), abs=1e-9)
    everybody = 79 * math.log(-math.expm1(-0.02 / 80))
    assert model.transient(1).marginal("S").logpmf(0) == pytest.approx(everybody, abs=1e-9)
    assert model.time_to(I=20).log_probability == pytest.approx(same.time_to(I=20).log_probability, abs=1e-9)


def test_what_cannot_happen():
    model = DAILY.replace(population=40)
    assert model.time_to("I >= 30 and S >= 20").probability == 0
    # Those who are infected in the first step are not yet infectious at its end.
    assert model.transient(1).marginal("I").logpmf(2) == -math.inf
    rare = ms.SIR(30, beta="1e-20*(2 + cos(t))").stepped(1).transient(1).marginal("S")
    assert rare.logpmf(0) == close_log(29 * math.log(1e-21))


def test_draws_whose_first_term_underflows():
    model = ms.Compartmental({"A": 5000, "B": 0, "C": 0}, {"A -> B": "A", "-> C": "2000"}).stepped(0.5)
    state, counts = model.transient(0.5), np.arange(700, 3300)
    assert (
        np.abs(state.marginal("B").pmf(counts) - stats.binom(5000, -math.expm1(-0.5)).pmf(counts)).sum()
        < 1e-11
    )
    assert np.abs(state.marginal("C").pmf(counts[:700]) - stats.poisson(1000).pmf(counts[:700])).sum() < 1e-10
    runs = model.simulate(2000, rng=1, times=[0.5])
    assert pvalue(runs.paths["C"].to_numpy(), stats.poisson(1000)) > 1e-4


def test_a_window_that_is_stepped_in_parts():
    model = ms.Compartmental({"S": 700, "I": 300, "R": 0}, SIR, {"beta": 2}).stepped(0.25)
    same = ms.SteppedSIR(1000, beta=2, dt=0.25, infected=300, rule="exponential").transient(1)
    state = model.transient(1)
    for name in "S", "I":
        assert np.abs(state.marginal(name).probabilities - same.marginal(name).probabilities).sum() < 1e-11


def test_a_probability_of_one_makes_a_generation():
    model = ms.Compartmental({"S": 30, "I": 1, "R": 0}, {"S -> I": "S*(1 - 0.95**I)", "I -> R": "I"})
    size, same = (
        model.stepped(1, "linear").final_size(method="thinning"),
        ms.ReedFrost(31, p=0.05).final_size(),
    )
    assert np.abs(size.probabilities - same.probabilities).sum() < 2e-12


def test_the_long_run():
    model = ms.Compartmental({"A": 0}, {"-> A": "3", "A ->": "A/2"}).stepped(1)
    steady, counts = model.transient(math.inf), np.arange(40)
    assert steady.marginal("A").pmf(counts) == pytest.approx(
        stats.poisson(3 / -math.expm1(-0.5)).pmf(counts), abs=1e-10
    )
    assert not steady.certified
    larger = DAILY.replace(population=30)
    for each in larger, larger.given("cases > 5"):
        assert each.transient(math.inf).mean("R") == close(each.final_size().mean(), 1e-10)
    assert DAILY.transient(1e12).mean("R") == close(DAILY.final_size().mean(), 1e-10)


def test_fractions_digits_and_symbols():
    beta, dt = sympy.symbols("beta dt", positive=True)
    # With two people, the one susceptible has the probability p in each step, and the case recovers with q.
    p, q = beta * dt / 2, dt
    both = declared_sir(2, beta).stepped(dt, "linear").final_size().pmf(2)
    assert sympy.simplify(both - p / (1 - (1 - p) * (1 - q))) == 0
    assert declared_sir(2).stepped(0.5, "linear").final_size(exact=True).pmf(2) == Fraction(2, 3)
    formula = ms.SEIR(2, beta=beta, sigma=1).stepped(1).final_size().pmf(2).subs(beta, 2)
    digits = ms.SEIR(2, beta=2, sigma=1).stepped(1).final_size(digits=30).pmf(2)
    assert sympy.simplify(formula - 1 / (1 + sympy.exp(-1))) == 0
    with mpmath.workdps(50):
        assert_digits(digits, 1 / (1 + mpmath.exp(-1)), 30)


def test_matrices():
    model = ms.SIS(3, beta=1).stepped(0.5, "linear")
    matrix, one = model.transition_matrix(exact=True), model.states.index((2,))
    # Nothing changes if nobody moves, or if one is infected while the case recovers.
    assert matrix[one, one] == Fraction(25, 36) / 2 + Fraction(10, 36) / 2
    assert [sum(row) for row in matrix.tolist()] == [1] * 4
    assert model.transition_matrix().toarray() == pytest.approx(np.array(matrix.tolist(), float), rel=1e-13)
    system, right = model.duration_system(exact=True)
    assert list(system.solve(right)) == list(model.expected_durations(exact=True))
    assert model.expected_durations()[one] == close(model.duration().mean(), 1e-11)
    assert list(declared_sir(3).stepped(1).states) == list(declared_sir(3).states)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ms.SIR(5, beta=1).stepped(0), "dt must be above 0"),
        (lambda: ms.SIR(5, beta=1).stepped(1, "euler"), "rule must be"),
        (lambda: ms.SIR(5, beta=1, gamma=2).stepped(0.75, "linear"), r"1\.5\..*dt <= 0\.5, or rule='exp"),
        (lambda: ms.SEIR(5, beta=2, sigma=1).stepped(1, "linear"), r"1\.6 where i=4.*dt <= 0\.625"),
        (lambda: ms.SEIR(5, beta=1, sigma=4).stepped(0.5, "linear"), r"leaving e.*dt <= 0\.25"),
        (
            lambda: ms.SIR(5, beta={0: 1, 2: 9}).stepped(1, "linear").replace(gamma=0.1).transient(5),
            "t=2.*at most 1",
        ),
        (
            lambda: ms.SIR(5, beta={0: 1, 2: 9}, gamma=0.1).stepped(1, "linear").simulate(50, rng=1),
            "at most 1",
        ),
        (
            lambda: ms.Compartmental({"A": 4, "B": 0}, {"2 A -> B": "A*(A - 1)"}).stepped(1),
            "cannot be stepped",
        ),
        (lambda: ms.SIR(5, beta=1, stages=math.inf).stepped(1), "period is fixed"),
        (lambda: DAILY.stepped(1), "discrete already"),
        (lambda: ms.ReedFrost(4, p=0.5).stepped(1), "discrete already"),
        (lambda: ms.SIR(5, beta=1).given("cases > 1").stepped(1), "stepped comes before given"),
        (lambda: DAILY.on_graph([(0, 1)]), r"on_graph\(graph\)\.stepped"),
        (lambda: DAILY.replace(population=25).given("cases > 3").transient(2).incidence(), "differences"),
        (lambda: DAILY.generator(), "transition_matrix"),
        (lambda: DAILY.final_size(exact=True), "irrational.*rule='linear'"),
        (lambda: ms.SIS(5, beta=1).stepped(1).final_size(), "no final size"),
        (lambda: ms.SIR(5, beta=1, gamma=0).stepped(1).duration(), "for ever"),
        (lambda: ms.SIR(5, beta="2 + cos(t)").stepped(1).transition_matrix(), "depend on the time"),
        (lambda: ms.Compartmental({"A": 1}, {"-> A": "1"}).stepped(1).transient(1, digits=20), "any number"),
        (lambda: ms.Compartmental({"A": 1}, {"-> A": "1"}).stepped(1).peak("A"), "for ever"),
        (lambda: ms.Compartmental({"A": 1}, {"-> A": "3 - A"}).stepped(1).transient(3), "negative where A=4"),
    ],
)
def test_bad_input(call, message):
    assert_refused(call, message)


def test_a_window_that_outgrows_its_memory_is_refused():
    with pytest.raises(ms.TooLarge, match="max_memory"):
        DAILY.replace(population=10**4, infected=100).transient(30, max_memory="20MB")


def test_copies_are_equal():
    given = DAILY.given("cases > 3")
    assert pickle.loads(pickle.dumps(DAILY)) == DAILY.replace() != DAILY.replace(dt=0.5)
    assert pickle.loads(pickle.dumps(given.final_size())).mean() == given.final_size().mean()
    assert pickle.loads(pickle.dumps(given.peak(method="thinning"))).mean() == close(
        given.peak().mean(), 1e-10
    )


@pytest.mark.parametrize("model", [ms.SIS(6, beta=2).stepped(0.5), ms.SEIR(6, beta=2, sigma=1).stepped(0.5)])
@pytest.mark.parametrize("steps", [1, 3])
def test_the_likelihood_of_counts_is_that_of_the_matrix(model, steps):
    rows = model.replace(infected=3).simulate(1, rng=2, times=np.arange(4) * steps / 2).paths
    matrix = np.linalg.matrix_power(model.transition_matrix().toarray(), steps)
    at = [model.states.index(row) for row in rows[[name.upper() for name in model.states.names]].to_numpy()]
    assert ms.loglik(model, counts=rows) == close_log(np.log(matrix[at[:-1], at[1:]]).sum())


def test_a_likelihood_far_below_the_smallest_float():
    rows = pd.DataFrame({"time": [0, 2], "S": [29, 0], "I": [1, 30], "R": [0, 0]})
    same = ms.SteppedSIR(30, beta=1e-15, dt=1, rule="exponential")
    assert ms.loglik(declared_sir(30, 1e-15).stepped(1), counts=rows) == close_log(
        ms.loglik(same, counts=rows)
    )


def test_fits_find_the_parameters():
    truth = ms.SEIR(2000, beta=0.6, sigma=0.5, gamma=0.25, infected=10).stepped(1)
    rows = truth.simulate(1, rng=1, times=range(60)).paths
    fit = ms.fit(truth.replace(beta=1, gamma=1), counts=rows, free=["beta", "gamma"])
    assert (fit.model.beta, fit.model.gamma, fit.model.dt) == close((0.6, 0.25, 1), 0.08)
    homes = pd.DataFrame({"susceptible": [2, 3], "infected": 1, "cases": [1, 2]})
    same = ms.SteppedSIR(4, beta=2, dt=0.5, rule="exponential")
    assert ms.loglik(ms.SIR(4, beta=2).stepped(0.5), households=homes) == close_log(
        ms.loglik(same, households=homes)
    )


@pytest.mark.slow
def test_a_sweep_may_change_the_step(tmp_path):
    over, path = {"beta": [0.5, 1], "dt": [1, 2]}, tmp_path / "grid.csv"
    table = ms.sweep(DAILY, "duration", over=over, output=path)
    expected = [
        DAILY.replace(beta=beta, dt=dt).duration().mean() for beta in over["beta"] for dt in over["dt"]
    ]
    assert list(table["mean"]) == close(expected)
    with pytest.raises(ValueError, match="stepped"):
        ms.sweep(DAILY.replace(rule="linear"), "duration", over=over, output=path)


def test_a_model_file(tmp_path):
    (path := tmp_path / "model.toml").write_text(
        'model = "sis"\npopulation = 5\nbeta = 1\ndt = 0.5\nrule = "linear"'
    )
    assert ms.load_model(path) == ms.SIS(5, beta=1).stepped(0.5, "linear")
    assert ms.load_model(path, dt=0.25).dt == 0.25
    assert_refused(lambda: ms.load_model(path, dt=None), "rule needs dt")
