"""Validation against general reactions, open populations, rates in time and triggers."""

import math

import pandas as pd
import pytest
from reaction_models import KINDS, as_log, as_rounded_log, changed, on_grid

import markovsir as ms


@pytest.mark.parametrize(
    ("kind", "record"),
    [(kind, as_log) for kind in KINDS]
    + [(kind, on_grid) for kind in ("birth and death", "dimerisation", "batches", "deaths", "import")]
    + [
        pytest.param(kind, as_rounded_log, marks=pytest.mark.slow)
        for kind in ("lockdown", "seasons", "import")
    ],
)
def test_right_runs_pass_and_a_wrong_rate_fails(kind, record):
    model, _ = KINDS[kind]
    assert ms.validate(model, paths=record(model, 300, 1)).passed
    assert not ms.validate(model, paths=record(changed(kind, 1.7), 300, 1)).passed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "record"), [("dimerisation", on_grid), ("lockdown", as_log), ("cull", on_grid)]
)
def test_a_wrong_rate_is_diagnosed(kind, record):
    model, name = KINDS[kind]
    report = ms.validate(model, paths=record(changed(kind, 1.7), 300, 2))
    assert any(list(each.values) == [name] for each in report.diagnosis)


def test_a_rate_that_changes_at_the_wrong_time_fails():
    model = KINDS["seasons"][0]
    shifted = model.replace(transitions={"-> X": "a*(1 + sin(3*t + 1))", "X ->": "X"})
    assert not ms.validate(model, paths=as_log(shifted, 300, 3)).passed


@pytest.mark.parametrize(("kind", "words"), [("import", "a trigger was due"), ("cull", "the rate 0")])
def test_a_trigger_that_is_left_out_is_impossible(kind, words):
    model = KINDS[kind][0]
    log = as_log(model.replace(triggers=dict(list(model.triggers.items())[1:])), 50, 4)
    assert words in ms.validate(model, paths=log).impossible[0]


def test_a_log_may_show_the_state_before_a_trigger():
    model = KINDS["cull"][0]
    log = as_log(model, 100, 5)
    before = log[log["time"] == 0].assign(I=1)
    assert ms.validate(
        model, paths=pd.concat([before, log]).sort_values(["run", "time"], kind="stable")
    ).passed


def test_a_conserved_total_with_weights_is_checked():
    model = KINDS["dimerisation"][0]
    paths = on_grid(model, 20, 6)
    paths.loc[5, "P"] -= 1
    assert "no sequence of reactions" in ms.validate(model, paths=paths).impossible[0]


def test_one_column_of_an_open_population_is_enough():
    model = KINDS["ward"][0]
    assert ms.validate(model, paths=on_grid(model, 300, 7).drop(columns="I")).passed
    assert not ms.validate(model, paths=on_grid(changed("ward", 2), 300, 7).drop(columns="I")).passed


def test_end_states():
    model = ms.Compartmental({"A": 9, "B": 0}, {"2 A -> B": "k*A*(A - 1)", "A ->": "A"}, {"k": 0.2})
    for truth, passes in (model, True), (model.replace(k=0.4), False):
        assert ms.validate(model, paths=truth.simulate(300, rng=8, times=[math.inf]).paths).passed == passes


@pytest.mark.parametrize("kind", ["deaths", "lockdown", "import"])
def test_outcomes(kind):
    model, _ = KINDS[kind]
    assert ms.validate(model, paths=model.simulate(500, rng=9).to_frame()).passed
    assert not ms.validate(model, paths=changed(kind, 2).simulate(500, rng=9).to_frame()).passed


def test_an_outcome_that_the_model_lacks_is_refused():
    with pytest.raises(ms.InvalidModel, match="infected_in"):
        ms.validate(KINDS["batches"][0], peak=[1, 2, 3])


def test_a_simulator_in_a_test_suite():
    model = KINDS["birth and death"][0]
    ms.testing.assert_matches(model, lambda seed: model.simulate(1, rng=seed, times=[0, 1, 2]), runs=40)


@pytest.mark.parametrize(
    ("extra", "triggers"),
    [({"I -> S": "(k - 2)*I"}, None), ({}, {"t >= 0": {"I": "I + k"}})],
    ids=["a rate would be negative", "a count would not be whole"],
)
@pytest.mark.parametrize("recording", [{"events": True}, {"times": [0, 0.5, 1.5]}], ids=["events", "grid"])
def test_a_parameter_that_cannot_be_lowered_has_no_score_test(extra, triggers, recording):
    rates = {"S -> I": "b*S*I/N", "I -> R": "g*I"} | extra
    model = ms.Compartmental({"S": 5, "I": 1, "R": 0}, rates, {"k": 2, "b": 2, "g": 1}, triggers=triggers)
    report = ms.validate(model, paths=model.simulate(100, rng=1, **recording).paths).to_dict()
    assert (report["passed"], report["parameter"]) == (True, "b")
    assert 0 < report["detectable"] < 1


@pytest.mark.parametrize("first", [1, 2])
def test_rows_that_begin_before_or_at_an_import_keep_their_times(first):
    rates = {"S -> I": "2*S*I/N", "I -> R": "I"}
    model = ms.Compartmental({"S": 5, "I": 0, "R": 0}, rates, triggers={"t >= 2": {"I": "I + 1"}})
    report = ms.validate(model, paths=model.simulate(100, rng=1, times=range(first, 6)).paths)
    assert (report.passed, report.to_dict()["start_time"]) == (True, 0)


def test_rows_that_are_numbered_from_one_are_shifted_also_with_rates_in_time():
    model = ms.SIR(6, beta={0: 2, 2: 0.5})
    rows = model.simulate(100, rng=1, times=range(4)).paths
    report = ms.validate(model, paths=rows.assign(time=rows["time"] + 1))
    assert (report.passed, report.to_dict()["start_time"]) == (True, 1)


def test_a_log_without_infectives_may_run_until_nothing_can_happen():
    model = ms.Compartmental({"X": 8}, {"X ->": "k*X"}, {"k": 1})
    log = model.simulate(200, rng=1, events=True).paths
    assert ms.validate(model, paths=log).passed
    assert not ms.validate(model.replace(k=1.3), paths=log).passed


def test_a_start_from_which_infection_can_follow_makes_no_duration_impossible():
    model = ms.Compartmental({"S": 4, "I": 0, "R": 0}, {"S -> I": "S*(2*I/N + 0.1)", "I -> R": "I"})
    assert ms.validate(model, paths=model.simulate(100, rng=1).to_frame()).passed


@pytest.mark.parametrize("recording", [{"events": True}, {"times": [0, 1, 2]}], ids=["events", "grid"])
def test_an_epidemic_that_may_stall_is_tested_without_its_duration(recording):
    model = ms.SI(4, beta={0: 2, 1: 0})
    report = ms.validate(model, paths=model.simulate(100, rng=1, **recording).paths)
    assert report.passed
    assert "duration" not in {test.data for test in report.tests}
