"""Validation against models made by `stepped`."""

import numpy as np
import pytest
from stepped_runs import KINDS, every_step

import markovsir as ms

QUICK = {"max_minutes": 0.005}


@pytest.mark.parametrize(
    "kind", [kind if each[3] else pytest.param(kind, marks=pytest.mark.slow) for kind, each in KINDS.items()]
)
def test_every_step_passes_and_a_wrong_rate_fails(kind):
    model, _, _, tells_draws = KINDS[kind]
    right, wrong = (every_step(kind, 800, np.random.default_rng(1), factor) for factor in (1, 1.25))
    report = ms.validate(model, paths=right, **QUICK)
    assert report.passed
    assert ("steps" in {test.data for test in report.tests}) == tells_draws
    assert not ms.validate(model, paths=wrong, **QUICK).passed
    if tells_draws:
        assert 0.01 < report.detectable < 0.2


def test_every_other_step_is_tested_by_its_course():
    model = KINDS["SEIR"][0]
    right, wrong = (
        every_step("SEIR", 800, np.random.default_rng(1), f).query("time % 1 == 0") for f in (1, 1.4)
    )
    report = ms.validate(model, paths=right, **QUICK)
    assert report.passed
    assert "course" in {test.data for test in report.tests}
    assert not ms.validate(model, paths=wrong, **QUICK).passed


def test_two_transitions_in_one_step_are_impossible():
    rows = {
        "run": [1, 1, 1],
        "time": [0, 0.5, 1],
        "S": [19, 18, 18],
        "E": [0, 0, 0],
        "I": [1, 2, 0],
        "R": [0, 0, 2],
    }
    (sentence,) = ms.validate(KINDS["SEIR"][0], paths=rows).impossible
    assert "row 1" in sentence
    assert "at most one transition" in sentence


def test_a_way_out_that_is_shared_wrongly_fails():
    rows = every_step("two ways out", 300, np.random.default_rng(1)).rename(columns={"R": "D", "D": "R"})
    report = ms.validate(KINDS["two ways out"][0], paths=rows)
    assert {test.test for test in report.tests if not test.passed} >= {"number of I → R transitions"}


def test_stages_are_hidden_in_totals_so_the_draws_are_not_tested():
    model = ms.SIR(8, beta=2, stages=2).stepped(0.5)
    report = ms.validate(model, paths=model.simulate(300, rng=1, events=True).paths, **QUICK)
    assert report.passed
    assert "steps" not in {test.data for test in report.tests}


def test_the_totals_of_a_declared_model_are_read():
    model = ms.Compartmental(
        {"S": 7, "I1": 1, "I2": 0, "R": 0},
        {"S -> I1": "b*S*(I1 + I2)/8", "I1 -> I2": "2*I1", "I2 -> R": "2*I2"},
        {"b": 2},
        infected_in=["I1", "I2"],
    ).stepped(0.5)
    rows = model.simulate(500, rng=1, events=True).paths.eval("I = I1 + I2").drop(columns=["I1", "I2"])
    assert ms.validate(model, paths=rows, **QUICK).passed
    assert not ms.validate(model.replace(b=4), paths=rows, **QUICK).passed
