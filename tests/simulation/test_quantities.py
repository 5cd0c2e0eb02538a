"""Each quantity of the runs against the exact answer, from random starts and under conditions.

Each comparison fails by chance with a probability of at most 1e-4, and the seeds are fixed.
"""

import math
import pickle

import numpy as np
import pytest
from assertions import assert_refused, pvalue
from scipy import stats

import markovsir as ms

LEVEL, RUNS = 1e-4, 6000
WARD = ms.Compartmental(
    {"S": 7, "I": 1, "H": 0, "R": 0},
    {"S -> I": "b*S*I/N", "I -> H": "I/2", "I -> R": "I/2", "H -> R": "H/3"},
    {"b": 2.5},
)
WANING = ms.Compartmental({"S": 5, "I": 1, "R": 0}, {"S -> I": "S*I/3", "I -> R": "I", "R -> S": "R/4"})
SIR, SEIR = ms.SIR(10, beta=2), ms.SEIR(7, beta=2, sigma=1, stages=2)
DAYS = ms.TuckwellWilliams(8, p=0.3, groups=[(4, 1), (3, 3)], infectious_period=3)
TABLE = {"S": [7, 5, 2], "I": [1, 2, 0], "probability": [0.5, 0.4, 0.1]}
MODELS = {
    "random infected": lambda: SIR.replace(infected=stats.binom(10, 0.15)),
    "a table": lambda: SIR.starting_from(TABLE),
    "one row": lambda: SEIR.starting_from({"S": [3], "E": [1], "I": [1], "probability": [1]}),
    "a transient with stages": lambda: SEIR.starting_from(SEIR.transient(1.5)),
    "a transient, given": lambda: SIR.starting_from(SIR.transient(1)).given("cases > 4"),
    "given a counter": lambda: WARD.given("new(H) >= 2"),
    "from outside": lambda: ms.ReedFrost(7, p=0.2, community=0.1, infected={0: 0.3, 2: 0.7}),
    "a table in place of outside": lambda: ms.ReedFrost(10, p=0.2, community=0.5).starting_from(TABLE),
    "from outside, given": lambda: ms.ReedFrost(7, p=0.2, community=0.1, infected=0).given("cases > 1"),
    "steps, given": lambda: ms.SteppedSIR(8, beta=2, dt=0.25, infected=[1, 2]).given("S <= 3"),
    "cohorts": lambda: DAYS.starting_from(DAYS.transient(4)),
}


def assert_time(sample, law):
    """Like `pvalue`, for a distribution that may have atoms."""
    below = np.where(sample > 0, law.cdf(np.maximum(sample - 1e-6, 0)), 0)
    spread = below + (law.cdf(sample) - below) * np.random.default_rng(0).random(sample.size)
    assert stats.kstest(spread, "uniform").pvalue > LEVEL


def assert_agrees(model, quantity, condition, accruing, seed=1):
    runs = model.simulate(RUNS, rng=seed)
    assert len(runs) == RUNS
    assert pvalue(runs.final_size, model.final_size("cases")) > LEVEL
    assert pvalue(runs.peak, model.peak()) > LEVEL
    assert pvalue(runs.final_size_of(quantity), model.final_size(quantity)) > LEVEL
    assert pvalue(runs.peak_of(quantity), model.peak(quantity)) > LEVEL
    for time, values in zip([6, 0, 1], runs.value_at([6, 0, 1], quantity).T, strict=True):
        assert pvalue(values, model.transient(time).marginal(quantity)) > LEVEL
    times, law = runs.time_to(condition), model.time_to(condition)
    assert stats.binomtest(np.isfinite(times).sum(), RUNS, min(law.probability, 1)).pvalue > LEVEL
    assert_time(times[np.isfinite(times)], law)
    assert_time(runs.duration, model.duration())
    assert_time(runs.peak_time(), model.peak_time())
    assert_time(runs.total(accruing), model.total(accruing))


@pytest.mark.parametrize("name", MODELS)
def test_derived_models(name):
    assert_agrees(MODELS[name](), "I + new(R)", "cases >= 4 and I <= 1", "I*I")


@pytest.mark.parametrize("seed", range(3))
def test_random_models(seed):
    rng = np.random.default_rng(seed)
    moves = ["S -> E", "E -> I", "I -> H", "I -> R", "H -> R", *rng.choice(["S -> R", "E -> R", "E -> H"], 1)]
    rates = {move: f"{rng.integers(2, 9)}/5*{move[0]}" + "*I" * (move == "S -> E") for move in moves}
    start = {"S": int(rng.integers(3, 6)), "E": 0, "I": int(rng.integers(1, 3)), "H": 0, "R": 0}
    model = ms.Compartmental(start, rates, {"beds": 1}, infected_in=["E", "I"])
    assert_agrees(model, "new(I -> H) + E", "H > beds or S == 0", "H + 2*max(H - beds, 0)", seed)


def test_cases_go_on_where_the_state_does_not_tell_them():
    model = WANING.starting_from(WANING.transient(2))
    assert (
        pvalue(model.simulate(RUNS, rng=1).value_at(1, "cases"), WANING.transient(3).marginal("cases"))
        > LEVEL
    )


def test_a_transient_with_waning():
    assert_agrees(WANING.starting_from(WANING.transient(2)), "I + new(R)", "cases >= 4 and I <= 1", "I*I")


def test_a_condition_is_judged_when_the_epidemic_is_first_over():
    assert_agrees(WANING.given("R >= 2"), "I + R", "S <= 2", "R")


def test_runs_go_on_after_the_last_infection():
    assert_agrees(WANING, "new(S) + R", "R == 0 and new(R) > 0", "R")
    runs = WANING.simulate(RUNS, rng=2, times=[3])
    assert (runs.final_size_of("S") == 6).all()
    assert (runs.value_at(3, "R") == runs.paths["R"]).all()
    assert pvalue(runs.value_at(4, "R"), WANING.transient(4).marginal("R")) > LEVEL
    # Each question must see the same path after the end.
    assert runs.total("I + R > 0") == pytest.approx(runs.time_to("S == N"), rel=1e-12)


def test_runs_that_never_settle():
    model = ms.Compartmental(
        {"S": 4, "I": 1, "R": 0, "V": 0}, {"S -> I": "S*I/2", "I -> R": "I", "S -> V": "S", "V -> S": "V"}
    )
    runs = model.simulate(RUNS, rng=1)
    assert (runs.final_size_of("cases") == runs.final_size).all()
    assert pvalue(runs.value_at(9, "V"), model.transient(9).marginal("V")) > LEVEL
    assert np.isinf(runs.total("R")).all()
    with pytest.raises(ms.TooLarge, match="'V' may go on changing for ever"):
        runs.final_size_of("V")


def test_runs_that_were_cut_off_go_on():
    model = ms.SIS(200, beta=3, infected=20)
    runs = model.simulate(2000, rng=1, times=[0.2])
    assert np.isnan(runs.duration).all()
    assert pvalue(runs.value_at(0.6), model.transient(0.6).marginal("I")) > LEVEL


def test_a_long_log_holds_the_runs_that_were_kept():
    runs = ms.SIR(300, beta=1.5).given("cases > 20").simulate(1500, rng=1, events=True)
    by_run = runs.paths.groupby("run")
    assert runs.final_size.min() > 20
    assert (300 - by_run["S"].last() == runs.final_size).all()
    assert (by_run["time"].last() == runs.duration).all()
    assert (pickle.loads(pickle.dumps(runs)).time_to("I == 0") == runs.duration).all()
    assert runs.to_frame().equals(runs.model.simulate(1500, rng=1, times=[1]).to_frame())


def test_a_fixed_period_from_a_random_start():
    model = ms.SIR(10, beta=1.5, gamma=0.5, stages=math.inf, infected=[1, 3]).given("cases > 3")
    runs = model.simulate(RUNS, rng=1)
    assert pvalue(runs.final_size, model.final_size()) > LEVEL
    assert runs.total("I") == pytest.approx(2 * runs.final_size, rel=1e-12)


def test_the_runs_show_that_a_condition_is_rare_if_no_solve_does(monkeypatch):
    def too_costly(_):
        raise ms.TooLarge("No solve is affordable.")

    model = ms.SIR(100, beta=0.2).given("cases > 90")
    monkeypatch.setattr(type(model), "probability", property(too_costly))
    with pytest.raises(ms.TooLarge, match="too rare to simulate"):
        model.simulate(100_000, rng=1, max_minutes=0.1)


def test_refusals():
    with pytest.raises(ms.TooLarge, match="too rare to simulate"):
        ms.SIR(100, beta=0.2).given("cases > 90").simulate(10, rng=1)
    runs = SIR.simulate(5, rng=1)
    assert_refused(lambda: runs.total("H"), "The quantity 'H'")
    assert_refused(lambda: runs.time_to("I + 1"), "The condition")
    assert_refused(lambda: runs.peak_of("I/2"), "whole number")
    assert_refused(lambda: runs.value_at(-1), "time")
    assert_refused(lambda: ms.Multitype(3, 1, beta=1).simulate(5, rng=1).total("I"), "Compartmental")


@pytest.mark.parametrize(
    ("model", "times", "quantity"),
    [
        (ms.Compartmental({"X": 0}, {"-> X": "2", "X ->": "X/4"}), None, "X"),
        (ms.Compartmental({"X": 0}, {"-> X": "2", "X ->": "X/4"}), [1], "new(X)"),
        (ms.Compartmental({"S": 4, "I": 1}, {"S -> I": "S*I/4", "I ->": "I", "-> S": "1"}), None, "new(S)"),
    ],
)
def test_runs_in_steps_go_on_from_where_they_were_left(model, times, quantity):
    stepped = model.stepped(0.5)
    values = stepped.simulate(2000, rng=1, times=times).value_at(5, quantity)
    assert pvalue(values, stepped.transient(5).marginal(quantity)) > LEVEL


def test_a_run_that_was_left_between_two_steps_meets_the_triggers_of_the_next():
    model = ms.Compartmental({"X": 0}, {"X ->": "0"}, triggers={"t >= 2.3": {"X": "5"}}).stepped(1)
    runs = model.simulate(2, times=[2.5])
    assert (runs.paths["X"].tolist(), runs.final_size_of("X").tolist()) == ([0, 0], [5, 5])


@pytest.mark.parametrize(
    "model", [ms.SIR(8, beta=2), ms.SIS(5, beta=1), ms.SIR(8, beta={0: 3, 1: 1})], ids=repr
)
@pytest.mark.parametrize(
    "condition", ["I >= 3 or t >= 2", "I >= 3 and t > 1", "I >= 2 and t == 1", "I == 0 and t % 2 > 1.5"]
)
def test_the_time_to_a_condition_that_uses_the_time(model, condition):
    times, exact = model.simulate(4000, rng=1).time_to(condition), model.time_to(condition)
    met = times[times < np.inf]
    assert abs(met.size / times.size - exact.probability) < 4 * 0.5 / times.size**0.5
    assert abs(met.mean() - exact.mean()) < 4 * met.std() / met.size**0.5 + 1e-9


def test_a_last_time_cuts_each_run():
    model = ms.Compartmental({"S": 5, "I": 1, "R": 0}, {"S -> I": "S*I/3", "I -> R": "I", "R -> S": "R/9"})
    runs = model.simulate(200, rng=1)
    assert (
        runs.time_to("R == 0 and I == 0 or t >= 9") == np.minimum(runs.time_to("R == 0 and I == 0"), 9)
    ).all()
