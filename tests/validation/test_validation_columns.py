"""No column that could change the verdict is ignored, and a log catches what its summaries would."""

import numpy as np
import pandas as pd
import planted
import pytest
from planted import correct, events, runs_of, sir, summaries

import markovsir as ms
from markovsir.validation import report as reports

GROUPS = ms.Compartmental(
    {"S1": 3, "E1": 0, "I1": 1, "S2": 3, "E2": 0, "I2": 0, "R": 0},
    {
        **{f"S{k} -> E{k}": f"b*S{k}*(2*I{k} + I{3 - k})/N" for k in (1, 2)},
        **{f"E{k} -> I{k}": f"2*E{k}" for k in (1, 2)},
        **{f"I{k} -> R": f"I{k}" for k in (1, 2)},
    },
    {"b": 1.5},
    susceptible_in=["S1", "S2"],
    infected_in=["E1", "E2", "I1", "I2"],
)


def with_totals(model, **recording):
    paths = model.simulate(1500, rng=1, **recording).paths
    return paths.assign(**{name: paths[f"{name}1"] + paths[f"{name}2"] for name in "SEI"})


def failed(report):
    return {test.data for test in report.tests if not test.passed}


@pytest.mark.slow
@pytest.mark.parametrize("recording", [{"events": True}, {"times": range(8)}], ids=["log", "grid"])
@pytest.mark.parametrize("names", ["S E I R", "S I", "S S1 I R"])
def test_totals_of_hidden_groups_are_tested(recording, names):
    for truth in GROUPS, GROUPS.replace(b=2):
        report = ms.validate(GROUPS, paths=with_totals(truth, **recording)[["run", "time", *names.split()]])
        assert (report.passed, report.impossible) == (truth is GROUPS, ())
        assert any("I as I1 + I2" in note for note in report.notes)
    if "R" in names:  # Otherwise the columns do not tell that a run is over, and a fault cannot be fitted.
        assert report.diagnosis[0].values == {"b": pytest.approx(2, rel=0.1)}


def test_a_total_must_be_the_sum_of_its_parts():
    paths = with_totals(GROUPS, events=True)
    assert (
        ms.validate(GROUPS, paths=paths).tests
        == ms.validate(GROUPS, paths=paths.drop(columns=[*"SEI"])).tests
    )
    assert ms.loglik(GROUPS, events=paths) == ms.loglik(GROUPS, events=paths.drop(columns=["S1", "I2"]))
    paths.loc[0, "S"] += 1
    assert (
        "row 0, column 'S': S is 7, but its parts add up to 6"
        in ms.validate(GROUPS, paths=paths).impossible[0]
    )


def test_columns_for_stages_are_tested():
    """Stages that are left at the rates 1.5 and 3 give the same totals in either order."""

    def log(first, second):
        rates = {"S -> i1": "2*S*(i1 + i2)/N", "i1 -> i2": f"{first}*i1", "i2 -> R": f"{second}*i2"}
        model = ms.Compartmental({"S": 7, "i1": 1, "i2": 0, "R": 0}, rates, infected_in=["i1", "i2"])
        return model.simulate(300, rng=1, events=True).paths.eval("I = i1 + i2")

    model = ms.SIR(8, beta=2, stages=2)
    assert ms.validate(model, paths=log(2, 2)).passed
    assert ms.validate(model, paths=log(1.5, 3).drop(columns=["i1", "i2"])).passed
    assert failed(ms.validate(model, paths=log(1.5, 3))) == {"events"}


def test_a_peak_beside_a_grid_is_used_unless_it_was_read_off_the_grid():
    runs = sir().simulate(1000, rng=1, times=range(40))
    grid, peaks = runs.paths, runs.peak[runs.paths["run"]]
    assert "peak" in {test.data for test in ms.validate(sir(), paths=grid.assign(peak=peaks)).tests}
    assert failed(ms.validate(sir(), paths=grid.assign(peak=peaks + (peaks > 4)))) == {"peak"}
    assert ms.validate(sir(), paths=grid.assign(peak=grid.groupby("run")["I"].cummax())).passed


@pytest.mark.parametrize(
    ("paths", "cause"),
    [
        (
            pd.DataFrame({"time": [0, 1, 2], "I": [1, 2, 2], "exposed": [0, 3, 1]}),
            "'exposed' seems to count E",
        ),
        (
            pd.DataFrame(
                {"run": [1, 1, 2, 2], "time": [0, 1] * 2, "I": [1, 2, 1, 0], "total cases": [1, 4, 1, 1]}
            ),
            "'total cases' may hold each run's final_size",
        ),
    ],
)
def test_a_column_that_cannot_be_used_is_refused(paths, cause):
    with pytest.raises(ms.InvalidData, match=cause):
        ms.validate(sir(), paths=paths)
    assert ms.validate(sir(), paths=paths, columns={paths.columns[-1]: None}).passed


@pytest.mark.parametrize("lag", [0, 1], ids=["the event that ends it", "the event before"])
def test_a_wait_that_depends_on_an_event_fails(lag):
    runs = runs_of(lambda rng: planted.one_random_number(rng, 20, 2, lag), 100, seed=1)
    (test,) = (test for test in ms.validate(sir(), **events(runs)).tests if not test.passed)
    assert (test.test, test.detail.split()[1]) == ("waits by event", ["before", "after"][lag])


def test_a_log_fails_where_only_its_summaries_show_the_fault():
    """All of a run's waits are stretched by one factor, up or down. Few are short or long, but the runs are."""

    def simulate(rng):
        quantile = rng.random()
        return planted.direct(rng, 20, 2, lambda rate: -np.log((quantile + 0.3 * rng.random()) % 1) / rate)

    runs = runs_of(simulate, 4000, seed=1)
    assert failed(ms.validate(sir(), **summaries(runs))) == {"duration"}
    report = ms.validate(sir(), **events(runs), alpha=1e-60)
    assert failed(report) == {"duration"}
    assert report.plot().get_xlabel() == "duration"


def test_the_outcomes_of_a_log_or_of_every_step_are_all_tested():
    steps = events(runs_of(lambda rng: planted.generations(rng, 20, lambda i: 1 - 0.9**i), 50, seed=1))
    for model, data, kind in (
        (sir(), events(runs_of(correct, 50, 1)), "events"),
        (planted.reed_frost(), steps, "steps"),
    ):
        tested = {test.data for test in ms.validate(model, **data).tests}
        assert tested == {kind, "final size", "duration", "peak", "runs"}


def test_a_slow_diagnosis_does_not_hold_back_the_verdict(monkeypatch):
    monkeypatch.setattr(reports, "_DISPLAY_SECONDS", 0)
    report = ms.validate(sir(), final_size=sir().replace(beta=3).simulate(500, rng=1).final_size)
    for text in str(report), report._repr_html_():
        assert "FAILED" in text
        assert "`diagnosis`" in text
    assert "diagnosis" not in vars(report)
    # Final sizes tell only beta / gamma, and 1 - exp(-gamma) in place of gamma gives nearly the same ratio.
    assert {each.name for each in report.diagnosis} == {"parameter", "rate-or-probability"}
    assert "- parameter: " in str(report)


@pytest.mark.parametrize("name", ["final_size", "duration", "peak"])
@pytest.mark.parametrize("recording", [{"events": True}, {"times": range(40)}], ids=["log", "grid"])
def test_a_summary_that_contradicts_its_paths_is_refused(name, recording):
    runs = sir().simulate(50, rng=1, **recording)
    values = getattr(runs, name)[runs.paths["run"]].round(3)
    assert ms.validate(sir(), paths=runs.paths.assign(**{name: values})).passed
    with pytest.raises(ms.InvalidData, match=f"seems to be the run's {name}, but its rows do not allow"):
        ms.validate(sir(), paths=runs.paths.assign(**{name: values // 2}))


@pytest.mark.parametrize("names", ["time S I R D", "S I R D"])
def test_end_states_are_tested_by_where_people_ended_up(names):
    rates = {"S -> I": "2*S*I/N", "I -> R": "(1 - d)*I", "I -> D": "d*I"}
    model = ms.Compartmental({"S": 5, "I": 1, "R": 0, "D": 0}, rates, {"d": 0.1})
    for truth in model, model.replace(d=0.3):
        ends = truth.simulate(300, rng=1, events=True).paths.groupby("run").tail(1)[names.split()]
        assert failed(ms.validate(model, paths=ends)) == (set() if truth is model else {"course"})


def test_end_states_by_their_totals_can_be_fitted():
    ends = with_totals(GROUPS, events=True).groupby("run").tail(1)[[*"SEIR"]][:50]
    assert ms.loglik(GROUPS, households=ends) == pytest.approx(
        GROUPS.final_size().logpmf(ends["R"]).sum(), rel=1e-13, abs=0
    )
