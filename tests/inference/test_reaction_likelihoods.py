"""Likelihoods of whole states for general reactions, rates in time and triggers, against closed forms."""

import math

import numpy as np
import pytest
from reaction_models import KINDS, as_log
from scipy import integrate, stats

import markovsir as ms


def immigration(rate, triggers=None):
    return ms.Compartmental({"X": 2}, {"-> X": "a", "X ->": "d*X"}, {"a": rate, "d": 0.5}, triggers=triggers)


def log_transition(rate, before, after, begin, end):
    """The survivors are binomial, and the newcomers are Poisson."""
    mean = integrate.quad(
        lambda t: rate(t) * math.exp((t - end) / 2), begin, end, points=[1.5], epsrel=1e-12
    )[0]
    left = np.arange(before + 1)
    return math.log(
        stats.binom(before, math.exp((begin - end) / 2)).pmf(left) @ stats.poisson(mean).pmf(after - left)
    )


@pytest.mark.parametrize(
    ("value", "rate"),
    [
        (3, lambda t: 3),
        ({0: 3, 1.5: 0.5}, lambda t: 3 if t < 1.5 else 0.5),
        ("3*(1 + sin(2*t))", lambda t: 3 * (1 + math.sin(2 * t))),
    ],
)
def test_counts_of_immigration_and_death(value, rate):
    times, counts = [0.5, 1, 2, 3], [2, 30, 11, 2]
    exact = sum(log_transition(rate, *counts[k : k + 2], *times[k : k + 2]) for k in range(3))
    assert ms.loglik(immigration(value), counts={"time": times, "X": counts}) == pytest.approx(
        exact, abs=1e-7
    )


def test_counts_around_a_change_of_rate():
    model = ms.Compartmental({"A": 20, "B": 0}, {"A -> B": "k*A"}, {"k": {0: 0.2, 2.5: 1}})
    rows = {"time": [0, 1, 2, 3, 4], "A": [20, 17, 13, 7, 2]}
    exact = stats.binom(rows["A"][:-1], np.exp(-np.array([0.2, 0.2, 0.6, 1]))).logpmf(rows["A"][1:]).sum()
    assert ms.loglik(model, counts=rows) == pytest.approx(exact, abs=1e-8)
    fit = ms.fit(model, counts=rows, free=["k[2.5]"])
    chances = np.exp(-np.array([0.2, 0.2, 0.1 + fit.estimates["k[2.5]"] / 2, fit.estimates["k[2.5]"]]))
    assert fit.expected()["expected"].to_numpy() == pytest.approx(chances * rows["A"][:-1], rel=1e-8)


def test_a_row_at_the_time_of_a_trigger_is_after_it():
    model = ms.Compartmental({"X": 5}, {"X ->": "X"}, triggers={"t >= 1": {"X": "X + 10"}})
    exact = stats.binom([5, 12], math.exp(-1)).logpmf([2, 6]).sum()
    assert ms.loglik(model, counts={"time": [0, 1, 2], "X": [5, 12, 6]}) == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize(
    ("value", "rate", "integral"),
    [
        ({0: 3, 1.5: 0.5}, lambda t: 3 if t < 1.5 else 0.5, 4.5 + 0.75),
        ("3*(1 + sin(20*t))", lambda t: 3 * (1 + math.sin(20 * t)), 9 + 0.15 * (1 - math.cos(60))),
        ("1 + 1000*exp(-(1000*(t - 1.3))**2)", lambda t: 1, 3 + math.sqrt(math.pi)),
    ],
)
def test_a_log_with_rates_in_time(value, rate, integral):
    log = {"time": [0, 0.43, 1.07, 2.21, 3], "X": [2, 3, 2, 3, 3]}
    exact = math.log(rate(0.43) * 1.5 * rate(2.21)) - integral - (0.86 + 3 * 0.64 + 2 * 1.14 + 3 * 0.79) / 2
    assert ms.loglik(immigration(value), events=log) == pytest.approx(exact, abs=1e-9)


def test_a_log_with_triggers():
    model = immigration(3, {"X >= 3": {"X": 0}, "t >= 1": {"X": "X + 1"}})
    log = {"time": [0, 0.437, 1, 1.513], "X": [2, 0, 1, 0]}
    exact = math.log(3 * 0.5) - 3 * 1.513 - 0.437 - 0.513 / 2
    assert ms.loglik(model, events=log) == pytest.approx(exact, abs=1e-12)
    with pytest.raises(ms.InvalidData, match="cannot produce"):
        ms.loglik(model, events={"time": [0, 0.437, 1.513], "X": [2, 0, 1]})


@pytest.mark.parametrize("kind", KINDS)
def test_a_log_gives_back_its_rate(kind):
    model, name = KINDS[kind]
    log = as_log(model, 40, 1)
    fit = ms.fit(model, events=log, free=[name])
    true = model.beta[0] if name == "beta[0]" else model.parameters[name]
    assert 0 <= 2 * (fit.loglik - ms.loglik(model, events=log)) < 16
    assert fit.estimates[name] == pytest.approx(true, rel=0.25)
    table = fit.expected()
    assert (abs(table["observed"] - table["expected"]) <= 4 * np.sqrt(table["expected"]) + 4).all()


@pytest.mark.parametrize("kind", ["dimerisation", "deaths", "ward", "import", "cull"])
def test_counts_agree_with_the_transient(kind):
    model, _ = KINDS[kind]
    rows = model.simulate(1, rng=3, times=[0, 2.5]).paths
    condition = " and ".join(f"{name} == {rows[name][1]}" for name in model.initial)
    assert ms.loglik(model, counts=rows) == pytest.approx(
        math.log(model.transient(2.5).probability(condition)), abs=1e-7
    )


def test_a_forecast_starts_from_the_last_row_at_its_time():
    rows = {"time": [0, 1.5], "S": [19, 15], "I": [1, 4]}
    now = ms.forecast(ms.SIR(20, beta={0: 3, 2: 0.5}), counts=rows)
    same = ms.SIR(20, beta={0: 3, 0.5: 0.5}, infected=4, recovered=1)
    assert now.final_size().mean() == pytest.approx(1 + same.final_size().mean(), rel=1e-9)
    now = ms.forecast(ms.SIS(20, beta=1), counts={"time": [0, 1], "I": [1, 4]})
    assert now.transient(0).mean("I") == 4
    assert now.transient(0).marginal("cases").ppf(1e-6) == 4


def test_households_with_arrivals():
    model = ms.Compartmental({"I": 1}, {"-> I": "a*(t < 2)", "I ->": "I"}, {"a": 1})
    fit = ms.fit(model, households={"cases": [0, 3, 6], "households": [2, 1, 1]}, free=["a"])
    assert fit.estimates["a"] == pytest.approx(9 / 8, rel=1e-5)
    assert fit.expected()["observed"].sum() == 4


def test_rows_that_the_model_cannot_give_are_refused():
    with pytest.raises(ms.InvalidData, match="starts at 0"):
        ms.loglik(immigration("t"), counts={"time": [-1, 1], "X": [2, 3]})
    with pytest.raises(ms.InvalidData, match="nothing can happen"):
        ms.loglik(KINDS["birth and death"][0], counts={"time": [0, 1], "X": [0, 2]})
    with pytest.raises(ms.InvalidData, match="S rises"):
        ms.loglik(KINDS["import"][0], counts={"time": [0, 1], "S": [9, 10], "I": [1, 1], "R": [0, 0]})
    with pytest.raises(ms.InvalidData, match="a column for I"):
        ms.loglik(KINDS["ward"][0], counts={"time": [0, 1], "S": [9, 10]})


def test_what_a_fit_expects_of_a_stepped_population_with_births():
    fit = ms.fit(immigration(3).stepped(1), counts={"time": [0, 1, 2], "X": [2, 5, 4]}, free="a")
    means = fit.estimates["a"] + np.array([2, 5]) * math.exp(-0.5)
    assert fit.expected()["expected"].tolist() == pytest.approx(means, rel=1e-9)


@pytest.mark.filterwarnings("error")
def test_triggers_do_not_make_the_start_of_a_stepped_model_random():
    rates, closing = {"S -> I": "S*I", "I -> R": "I"}, {"I >= 2": {"S": "0", "R": "R + S"}}
    model = ms.Compartmental({"S": 2, "I": 1, "R": 0}, rates, triggers=closing).stepped(1)
    counts = {"time": [0, 1], "S": [2, 2], "I": [1, 1], "R": [0, 0]}
    assert ms.loglik(model, counts=counts) == pytest.approx(-3, rel=1e-12)
    no_spread = math.exp(-2) * -math.expm1(-1) / -math.expm1(-3)
    assert ms.loglik(model, households={"cases": [0]}) == pytest.approx(math.log(no_spread), rel=1e-9)


@pytest.mark.parametrize(
    ("infection", "triggers"),
    [("S*I", {"t >= 5": {"I": "I + 1"}}), ("S*I + (S if t > 5 and t < 6 else 0)", None)],
)
def test_a_stepped_model_with_imports_is_never_solved_in_continuous_time(infection, triggers):
    rates = {"S -> I": infection, "I -> R": "I"}
    model = ms.Compartmental({"S": 1, "I": 1, "R": 0}, rates, triggers=triggers).stepped(1)
    counts = {"time": [0, 1], "S": [1, 0], "I": [1, 2], "R": [0, 0]}
    with pytest.raises(ms.InvalidModel, match="with observe="):
        ms.loglik(model, counts=counts)
    found = ms.loglik(model, counts=counts, observe={"S": "S", "I": "I"})
    assert found == pytest.approx(math.log(-math.expm1(-1)) - 1, abs=1e-6)
