"""Simulations of general reactions, rates in time and triggers, against closed forms and the exact solvers."""

import math
import pickle

import numpy as np
import pytest
from scipy import integrate, stats

import markovsir as ms

RUNS = 2000
SIR = {"S -> I": "beta*S*I/12", "I -> R": "I"}


def sir(beta=2, triggers=None, infected=1):
    return ms.Compartmental({"S": 11, "I": infected, "R": 0}, SIR, {"beta": beta}, triggers=triggers)


def assert_mean(values, mean):
    assert abs(values.mean() - mean) <= 4.5 * values.std() / math.sqrt(values.size) + 1e-9


def assert_sample(values, pmf):
    cdf = np.cumsum([pmf(k) for k in range(values.max() + 1)])
    # By the Dvoretzky–Kiefer–Wolfowitz inequality, a right sample fails with a probability below 1e-4.
    assert np.abs(np.cumsum(np.bincount(values)) / values.size - cdf).max() < 2.3 / math.sqrt(values.size)


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("8*(1 + sin(3*t))", lambda t: 8 * (1 + math.sin(3 * t))),
        ("9*sqrt(t)", lambda t: 9 * math.sqrt(t)),
        ("20*sin(pi*t)**2", lambda t: 20 * math.sin(math.pi * t) ** 2),
        ("300*exp(-(40*(t - 2))**2)", lambda t: 300 * math.exp(-((40 * (t - 2)) ** 2))),
        ("12*(t % 1 < 0.25)", lambda t: 12 * (t % 1 < 0.25)),
        ({0: 0, 1: 30, 2: 3}, lambda t: 0 if t < 1 else 30 if t < 2 else 3),
    ],
)
def test_immigration_and_death_is_poisson(text, rate):
    model = ms.Compartmental({"X": 0}, {"-> X": "a", "X ->": "X"}, {"a": text})
    runs = model.simulate(RUNS, rng=1, times=[2.5])
    for time in (2.5, 4):
        breaks = np.arange(0.25, time, 0.25)
        mean = integrate.quad(lambda t, end=time: rate(t) * math.exp(t - end), 0, time, points=breaks)[0]
        assert_sample(runs.value_at(time, "X"), stats.poisson(mean).pmf)
    assert (runs.value_at(2.5, "X") == runs.paths["X"]).all()
    assert (runs.value_at(4, "new(X) - X") >= 0).all()


MODELS = {
    "lockdown": sir({0: 3, 1: 0.5}),
    "seasons": sir("2*(1 + cos(3*t))"),
    "import": sir(triggers={"t >= 2": {"I": "I + 2"}}),
    "import just after": sir(triggers={"t > 1": {"I": "I + 1"}}),
    "at the start": sir(triggers={"I == 0 and R == 0": {"I": 2, "S": "S - 2"}}, infected=0),
    "cull": sir(3, {"I >= 4": {"S": "floor(S/2)"}, "S <= 4": {"R": "R + S", "S": 0}}),
    "deaths": ms.Compartmental({"S": 9, "I": 2}, {"S + I -> 2 I": "2*S*I/N", "I ->": "I"}),
    "pairs": ms.Compartmental({"S": 9, "I": 1, "R": 0}, {"2 S -> 2 I": "S*(S - 1)*I/40", "I -> R": "I"}),
    "arrivals": ms.Compartmental({"S": 6, "I": 0, "R": 0}, SIR | {"-> I": "1 if t < 2 else 0"}, {"beta": 2}),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "seasons")) for name in MODELS]
)
def test_outcomes_agree_with_the_exact_ones(name):
    model = MODELS[name]
    runs = model.simulate(RUNS, rng=2, times=[1.5])
    assert list(runs.paths) == ["run", "time", *model.initial]
    assert_sample(runs.final_size, model.final_size().pmf)
    assert_sample(runs.peak, model.peak().pmf)
    assert_mean(runs.duration, model.duration().mean())
    assert (runs.final_size_of("cases") == runs.final_size).all()
    now = model.transient(2)
    for quantity in ("I", "N", "cases", "new(I)", "new(S -> I)"):
        assert_mean(runs.value_at(2, quantity), now.mean(quantity))


def test_a_condition_is_judged_when_no_infection_can_follow():
    model = MODELS["import"].given("cases >= 6")
    runs = model.simulate(RUNS, rng=3)
    assert runs.final_size.min() == 6
    assert_mean(runs.final_size, model.final_size().mean())


def test_triggers_fire_in_order_and_the_state_at_their_time_is_the_one_after():
    triggers = {"t >= 1": {"X": "X + 1"}, "X >= 1": {"Y": "10*X"}, "t > 2": {"X": "Y", "Y": "X"}}
    runs = ms.Compartmental({"X": 0, "Y": 0}, {"X ->": "0"}, triggers=triggers).simulate(
        1, times=[0.9, 1, 2, 2.1]
    )
    assert runs.paths[["X", "Y"]].to_numpy().tolist() == [[0, 0], [1, 10], [10, 1], [10, 1]]
    assert runs.final_size_of("new(X)").tolist() == [10]
    assert runs.time_to("Y == 10").tolist() == [1]


def test_a_condition_that_one_trigger_undoes_and_the_next_restores_fires_again():
    triggers = {"X >= 1": {"K": "K + 1"}, "t >= 1": {"X": "0"}, "2*t >= 2": {"X": "1"}}
    model = ms.Compartmental({"X": 1, "K": 0}, {"X ->": "0"}, triggers=triggers)
    assert model.transient(2).mean("K") == pytest.approx(2)
    assert model.deterministic().solve(2)["K"] == 2
    for each in model, model.stepped(0.5):
        assert each.simulate(1, times=[2]).paths["K"].tolist() == [2]


def test_a_trigger_that_floats_cannot_decide_is_fired_exactly():
    model = ms.Compartmental({"X": 0}, {"X ->": "0"}, triggers={"t % 1 < 0.5": {"X": "sqrt(X*X) + 1"}})
    assert model.simulate(2, times=[20.2]).paths["X"].tolist() == [21, 21]


def test_a_log_can_stop_at_a_time():
    model = ms.Compartmental({"X": 3}, {"-> X": "5 + t", "2 X ->": "X*(X - 1)"})
    log, grid = (
        model.simulate(50, rng=4, times=3, events=True).paths,
        model.simulate(50, rng=4, times=3).paths,
    )
    assert log["time"].max() <= 3
    assert set(log.groupby("run")["X"].diff().dropna()) == {1, -2}
    assert log.groupby("run")["X"].last().tolist() == grid["X"].tolist()


def test_a_model_with_nobody_infected_has_no_outcomes():
    runs = ms.Compartmental({"X": 5}, {"X -> 2 X": "(1 + sin(t))*X/4", "X ->": "X"}).simulate(20, rng=5)
    with pytest.raises(ms.InvalidModel, match=r"no peak.*infected_in"):
        _ = runs.peak
    assert list(runs.to_frame()) == ["run"]
    assert len(pickle.loads(pickle.dumps(runs))) == 20
    assert not runs.final_size_of("X").any()
    assert "runs=20" in repr(runs).replace(": ", "=").replace(" ", "=")


def test_a_run_that_can_always_restart_is_cut_off():
    model = ms.Compartmental({"I": 0}, {"-> I": "t % 2 < 1", "I ->": "I"})
    assert np.isnan(model.simulate(3, rng=6, times=[1]).duration).all()


@pytest.mark.parametrize(
    ("reactions", "triggers", "error", "words"),
    [
        pytest.param({"X -> 2 X": "X*X"}, None, ms.TooLarge, "explodes", marks=pytest.mark.slow),
        ({"-> X": "20*cos(t)"}, None, ms.InvalidModel, "At t = .* is negative"),
        ({"X ->": "5*t"}, None, ms.InvalidModel, "X is empty"),
        ({"-> X": "1/abs(t - 2.1)"}, None, ms.InvalidModel, "t = 2.1"),
        ({"X ->": "X"}, {"t >= 1": {"X": "X - 5"}}, ms.InvalidModel, "sets X to -"),
    ],
)
def test_a_model_that_goes_wrong_is_refused(reactions, triggers, error, words):
    with pytest.raises(error, match=words):
        ms.Compartmental({"X": 1}, reactions, triggers=triggers).simulate(2, rng=7, times=[9])
