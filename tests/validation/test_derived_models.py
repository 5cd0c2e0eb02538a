"""Simulators that seed at random, or that throw away the runs that fade out."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import markovsir as ms

SIR, FROST = ms.SIR(15, beta=2), ms.ReedFrost(12, p=0.15)
DAYS = ms.TuckwellWilliams(8, p=0.2, contacts=3, infectious_period=3)
WARD = ms.Compartmental(
    {"S": 8, "I": 1, "H": 0, "R": 0},
    {"S -> I": "beta*S*I/N", "I -> H": "I/2", "I -> R": "I/2", "H -> R": "H"},
    {"beta": 2},
)
TABLE = {"S": [14, 9], "I": [1, 3], "probability": [0.5, 0.5]}
#: The plain model, and what the simulator does to it.
CHANGES = {
    "seeded": (SIR, lambda model: model.replace(infected=[1, 2, 3])),
    "seeded, maybe with nobody": (SIR, lambda model: model.replace(infected=stats.binom(15, 0.1))),
    "a table": (SIR, lambda model: model.starting_from(TABLE)),
    "took off": (SIR, lambda model: model.given("cases >= 5")),
    "seeded, took off": (SIR, lambda model: model.replace(infected=[1, 2]).given("cases >= 5")),
    "a counter": (WARD, lambda model: model.given("new(H) >= 2")),
    "seeded steps": (FROST, lambda model: model.replace(infected=[0, 1, 3])),
    "steps that took off": (FROST, lambda model: model.given("cases >= 4")),
    "cohorts": (DAYS, lambda model: model.starting_from(DAYS.transient(4))),
}
KINDS = ("outcomes", "grid", "log")


def data_of(model, kind, runs=1000, rng=1):
    if kind == "outcomes":
        return {"paths": model.simulate(runs, rng=rng).to_frame()}
    options = {"events": True} if kind == "log" else {"times": np.arange(0, 30, 2)}
    return {"paths": model.simulate(runs, rng=rng, **options).paths}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", CHANGES)
def test_only_the_matching_model_passes(name, kind):
    plain, change = CHANGES[name]
    data, rate = data_of(change(plain), kind), "p" if hasattr(plain, "p") else "beta"
    report = ms.validate(change(plain), **data)
    assert report.passed, report
    assert not ms.validate(plain, **data).passed
    assert not ms.validate(change(plain.replace(**{rate: 0.4 if rate == "p" else 3.5})), **data).passed


def test_steps_from_cases_of_any_age():
    model = DAYS.starting_from(DAYS.transient(2))
    log = data_of(model, "log")
    for p, passes in (0.2, True), (0.3, False):
        tests = ms.validate(model.replace(p=p), **log).tests
        assert {each.passed for each in tests if each.test == "score in p" and each.data == "steps"} == {
            passes
        }


def test_outcomes_from_cases_of_any_age():
    model = DAYS.starting_from(DAYS.transient(2))
    assert ms.validate(model, **data_of(model, "outcomes")).passed


def test_a_log_is_tested_on_its_start_and_its_events():
    log = data_of(SIR.replace(infected={1: 0.7, 2: 0.3}).given("cases > 4"), "log")
    report = ms.validate(SIR.replace(infected=[1, 2]).given("cases > 4"), **log)
    passed = report.to_frame().groupby("data")["passed"].all()
    assert (passed["start"], passed["events"]) == (False, True)
    assert "never starts so" in ms.validate(SIR.replace(infected=[1, 3]), **log).impossible[0]
    with pytest.raises(ms.InvalidData, match="a row with its own start"):
        ms.validate(SIR.replace(infected=[1, 2]), paths=log["paths"].query("time > 0"))


@pytest.mark.parametrize(
    ("name", "kind", "fault", "values"),
    [
        ("seeded", "outcomes", "random-start", {"most": 3}),
        ("seeded, maybe with nobody", "outcomes", "random-start", {"mean": pytest.approx(1.5, abs=0.1)}),
        (
            "seeded",
            "log",
            "random-start",
            {"infected": pytest.approx(dict.fromkeys([1, 2, 3], 1 / 3), abs=0.04)},
        ),
        ("took off", "outcomes", "conditioning", {"least": 5}),
        ("took off", "log", "conditioning", {"least": 5}),
    ],
)
def test_diagnoses(name, kind, fault, values):
    plain, change = CHANGES[name]
    first = ms.validate(plain, **data_of(change(plain), kind, 3000)).diagnosis[0]
    assert (first.name, first.values) == (fault, values)
    assert len(first.checked) >= 3


@pytest.mark.parametrize("name", ["a table", "seeded, took off"])
def test_the_other_diagnoses_keep_the_start_and_the_condition(name):
    plain, change = CHANGES[name]
    data = data_of(change(plain.replace(stages=np.inf)), "outcomes")
    assert ms.validate(change(plain), **data).diagnosis[0].values == {"stages": "inf"}


def test_a_simulator_that_tries_again():
    def simulator(seed):
        rng = np.random.default_rng(seed)
        while True:
            rows = [(0.0, 15 - (infected := int(rng.integers(1, 3))), infected)]
            while rows[-1][2]:
                time, s, i = rows[-1]
                time += rng.exponential(1 / (total := 2 * s * i / 15 + i))
                rows.append((time, s, i - 1) if rng.random() < i / total else (time, s - 1, i + 1))
            if rows[-1][1] <= 10:
                return pd.DataFrame(rows, columns=["time", "S", "I"])

    seeded = SIR.replace(infected=[1, 2])
    assert ms.testing.assert_matches(seeded.given("S <= 10"), simulator, runs=400).passed
    with pytest.raises(AssertionError, match="does not match"):
        ms.testing.assert_matches(seeded, simulator, runs=400)


def test_columns_that_add_up_stages():
    for model in ms.SIR(8, beta=2, stages=2, infected=[1, 2]), ms.SIR(8, beta=2, stages=2).given("cases > 2"):
        assert ms.validate(model, **data_of(model, "log")).passed
        assert not ms.validate(model.replace(beta=4), **data_of(model, "log")).passed


def test_a_multitype_is_refused():
    with pytest.raises(ms.InvalidModel, match="Multitype gives only final sizes"):
        ms.validate(ms.Multitype(3, 1, beta=1), final_size=[1, 2])
