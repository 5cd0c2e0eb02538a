"""`validate` on each kind of data, as people have it, and its report."""

import json
import math
import re

import numpy as np
import pandas as pd
import pytest
from folders import SHARED

import markovsir as ms

LAYOUTS = SHARED / "simulator-output"
MODEL = ms.SIR(20, beta=2)
FASTER = MODEL.replace(beta=2.5)
DAYS = ms.TuckwellWilliams(12, p=0.3, contacts=3, infectious_period=2)


def log_of(model, runs=1000):
    return model.simulate(runs, rng=1, events=True).paths


def grid_of(model, runs=1000, times=range(12)):
    return model.simulate(runs, rng=1, times=times).paths


def path(*rows):
    return pd.DataFrame(rows, columns=["time", "S", "I", "R"])


def kinds(report):
    return {test.data for test in report.tests} - {"runs"}


def significant(times, digits):
    return np.array([float(f"{time:.{digits}g}") for time in times])


@pytest.mark.skipif(
    not LAYOUTS.exists(), reason="the samples of simulator output are not beside the repository"
)
def test_the_same_runs_pass_in_all_eleven_layouts():
    columns = {"matlab-writematrix.csv": ["run", "time", *"SIR"], "julia-dataframe.csv": ["time", *"SIR"]}
    reports = {
        file.name: ms.validate(ms.SIR(30, beta=2), paths=file, columns=columns.get(file.name))
        for file in LAYOUTS.iterdir()
        if file.name != "README.md"
    }
    assert [(report.passed, report.runs) for report in reports.values()] == [(True, 40)] * 11
    assert kinds(reports.pop("gillespiessa-events.csv")) == {"events", "final size", "duration", "peak"}
    assert kinds(reports.pop("summary.csv")) == {"final size", "duration", "peak"}
    assert len({report.tests for report in reports.values()}) == 1
    epimodel = reports["epimodel-write-csv.csv"]
    assert (epimodel.to_dict()["start_time"], epimodel.to_dict()["columns"]["I"]) == (1, "i.num")
    assert "I from 'i.num'" in epimodel.notes[0]


@pytest.mark.parametrize(
    "model",
    [
        ms.SI(12),
        ms.SIR(12, beta=2, infected=2, recovered=3, scaling="N-1"),
        ms.SIR(8, beta=2, stages=2, infectivity=[1.5, 0.5]),
        ms.SEIR(10, beta=2, sigma=2, exposed=1, infected=0),
        ms.SIS(10, beta=1.2),
        ms.ReedFrost(8, p=0.2, infected=0, community=0.2),
        ms.Greenwood(6, p=0.2),
        ms.SteppedSIR(10, beta=2, dt="1/3"),
        DAYS,
        ms.TuckwellWilliams(8, p=0.2, groups=[(3, 1), (4, 5)], infectious_period=math.inf),
        ms.Compartmental(
            {"S": 9, "I": 1, "R": 0}, {"S -> I": "b*S*I/N", "I -> R": "I", "R -> S": "R/4"}, {"b": 2}
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_model_passes_its_own_runs_and_fails_those_that_spread_faster(model):
    name = next(name for name in ("beta", "p", "b") if name in model._parameters)
    for truth in (model, model.replace(**{name: 1.4 * model._parameters[name]})):
        for paths in (
            truth.simulate(1500, rng=1).to_frame(),
            grid_of(truth, 1500, range(5)),
            log_of(truth, 1500),
        ):
            assert ms.validate(model, paths=paths).passed == (truth is model)


@pytest.mark.parametrize(
    "written",
    [
        np.ceil,
        np.floor,
        np.round,
        lambda t: np.round(t, 2),
        lambda t: np.ceil(3 * t) / 3,
        lambda t: significant(t, 2),
        lambda t: t.astype(np.float32),
        lambda t: np.minimum(t, 4),
        lambda t: np.minimum(np.ceil(t), 9),
        lambda t: np.where(t > 4, np.inf, t),
        lambda t: np.where(t > 4, np.nan, t),
    ],
)
def test_durations_may_be_rounded_or_cut_off(written):
    assert ms.validate(MODEL, duration=written(MODEL.simulate(200_000, rng=1).duration)).passed
    assert not ms.validate(MODEL, duration=written(FASTER.simulate(20_000, rng=1).duration)).passed


def test_the_size_and_peak_of_a_run_that_was_cut_off_are_censored_with_its_duration():
    log = log_of(MODEL, 5000)
    runs = log[log["time"] <= 5].groupby("run")
    data = {"final_size": 20 - runs["S"].last(), "peak": runs["I"].max()}
    assert not ms.validate(MODEL, **data).passed
    report = ms.validate(MODEL, **data, duration=runs["time"].last().where(runs["I"].last() == 0, 5))
    assert report.passed
    assert "cut off at time 5" in report.notes[0]


def test_a_table_of_runs_may_have_infinite_durations():
    runs = MODEL.simulate(2000, rng=1).to_frame()
    runs["duration"] = runs["duration"].where(runs["duration"] < 5, math.inf)
    report = ms.validate(MODEL, paths=runs)
    assert report.passed
    assert report.tests == ms.validate(MODEL, **runs.drop(columns="run")).tests


@pytest.mark.parametrize("times", [[math.inf], [0, math.inf], [0, 0.1, 0.2, math.inf]])
def test_rows_at_an_infinite_time_give_the_final_size(times):
    assert ms.validate(MODEL, paths=grid_of(MODEL, times=times)).passed
    report = ms.validate(MODEL, paths=grid_of(FASTER, times=times))
    assert "final size" in {test.data for test in report.tests if not test.passed}


def test_runs_that_have_a_row_at_an_infinite_time_are_not_taken_for_all():
    log = log_of(MODEL)
    log = log[log["time"] < 2]
    report = ms.validate(MODEL, paths=pd.concat([log, log[log["I"] == 0].assign(time=math.inf)]))
    assert report.tests == ms.validate(MODEL, paths=log).tests
    assert "The rows at time inf are not tested." in report.notes


def test_a_declared_rate_may_be_called_dt():
    model = ms.Compartmental({"S": 5, "I": 1, "R": 0}, {"S -> I": "dt*S*I", "I -> R": "I"}, {"dt": 0.3})
    report = ms.validate(model, final_size=model.replace(dt=0.5).simulate(2000, rng=1).final_size)
    assert report.diagnosis[0].values == {"dt": pytest.approx(0.5, rel=0.1)}


def closed_at(log, time):
    kept = log[log["time"] <= time]
    return pd.concat([kept, kept.groupby("run").tail(1).assign(time=time)]).sort_values("run", kind="stable")


@pytest.mark.parametrize(
    "edit",
    [
        lambda log: log[log["time"] <= 0.5],
        lambda log: closed_at(log, 0.5),
        lambda log: log.groupby("run").head(4),
        lambda log: log[log.groupby("run")["time"].shift(fill_value=0) < 1],
        lambda log: pd.concat([log, log.groupby("run").tail(1)]).sort_values("run", kind="stable"),
        lambda log: log[log["time"] > 0],
        lambda log: log.assign(time=log["time"] + 100 * log["run"]),
        lambda log: log.round(1),
        lambda log: log.assign(time=np.floor(log["time"])),
        lambda log: log.assign(time=log["time"].astype(np.float32)),
        lambda log: log.drop(columns="S"),
        lambda log: log[["run", "time", "I"]],
        lambda log: log[(log.groupby("run").cumcount() % 3 == 0) | (log["I"] == 0)],
    ],
)
def test_event_logs_may_stop_early_be_rounded_or_lack_rows_and_columns(edit):
    assert ms.validate(MODEL, paths=edit(log_of(MODEL, 10_000))).passed
    assert not ms.validate(MODEL, paths=edit(log_of(FASTER, 5000))).passed


@pytest.mark.parametrize(
    "record",
    [
        lambda model, runs: grid_of(model, runs, [0, 1, 2]),
        lambda model, runs: grid_of(model, runs, [0, 0.3, 2, 50]),
        lambda model, runs: grid_of(model, runs, [2]),
        lambda model, runs: grid_of(model, runs, np.arange(1, 9) / 3).round(2),
        lambda model, runs: grid_of(model, runs).drop_duplicates(["run", *"SIR"]),
        lambda model, runs: grid_of(model, runs).query("I > 0"),
        lambda model, runs: grid_of(model, runs)[["run", "time", "R"]],
    ],
)
def test_grids_may_be_short_uneven_or_lack_rows_and_columns(record):
    assert ms.validate(MODEL, paths=record(MODEL, 20_000)).passed
    assert not ms.validate(MODEL, paths=record(MODEL.replace(beta=3.5), 3000)).passed


def test_a_peak_read_off_a_grid_is_not_taken_for_the_true_one():
    paths = grid_of(MODEL, 5000)
    assert kinds(ms.validate(MODEL, paths=paths)) == {"final size", "duration", "course"}
    assert "read off a grid" in str(ms.validate(MODEL, peak=paths.groupby("run")["I"].max().repeat(1)))


def test_one_run_among_a_billion_people_is_tested_event_by_event():
    rng, n = np.random.default_rng(1), 10**9
    for beta in (2, 2.2):
        rows = [(0.0, n - 10**6, 10**6, 0)]
        for wait, draw in zip(rng.standard_exponential(20_000), rng.random(20_000), strict=True):
            t, s, i, r = rows[-1]
            total = beta * s * i / n + i
            rows.append(
                (t + wait / total, s, i - 1, r + 1)
                if draw < i / total
                else (t + wait / total, s - 1, i + 1, r)
            )
        report = ms.validate(ms.SIR(n, beta=2, infected=10**6), paths=path(*rows))
        assert (report.passed, kinds(report)) == (beta == 2, {"events"})


@pytest.mark.slow
def test_a_law_that_is_too_large_to_solve_is_simulated_and_the_report_says_so():
    model = ms.SEIR(2000, beta=2, sigma=1, infected=5)
    for truth in (model, model.replace(sigma=0.7)):
        report = ms.validate(model, duration=truth.simulate(100, rng=1).duration)
        assert report.passed == (truth is model)
        assert [test.test for test in report.tests] == ["shape, by simulation", "repeats"]
        assert "simulated runs" in report.notes[0]
    with pytest.raises(ms.TooLarge, match="neither solved nor simulated"):
        ms.validate(ms.SIR(10**9, beta=2), final_size=[1, 2], max_minutes=0.01)


@pytest.mark.parametrize(
    ("model", "data", "shown"),
    [
        (MODEL, {"final_size": [1, 21, 5]}, "final size is 21 in 1 of 3 runs"),
        (MODEL, {"peak": [0, 3]}, "peak is 0"),
        (MODEL, {"duration": [0, math.pi, math.e]}, "an event takes time"),
        (ms.ReedFrost(4, p=1), {"final_size": [4, 3]}, "final size is 3"),
        (DAYS, {"duration": [2, 2.5, 4]}, "such as 2.5"),
        (DAYS, {"duration": [1, 2, 3]}, "such as 1:"),
        (
            MODEL,
            {"paths": pd.DataFrame({"final_size": [3, 2], "peak": [1, 4]})},
            "row 1: the peak, 4, is above",
        ),
        (
            MODEL,
            {"paths": path((0, 19, 1, 0), (1, 18, 1, 0))},
            "row 1: S=18, I=1, R=0 at time 1 follows .* population is 20",
        ),
        (MODEL, {"paths": path((0, 18, 2, 0), (1, 18, 1, 1))}, "the model starts with S=19, I=1, R=0"),
        (MODEL, {"paths": path((0, 19, 1, 0), (1, 15, 4, 1), (2, 16, 2, 2))}, "S never rises"),
        (MODEL, {"paths": path((0, 19, 1, 0), (1, 19, 0, 1), (2, 18, 1, 1))}, "nothing happens once"),
        (
            MODEL,
            {"paths": log_of(MODEL, 20).drop(index=log_of(MODEL, 20)["I"].idxmax())},
            "no single event does that",
        ),
        (
            ms.SEIR(20, beta=2, sigma=1, infected=0, exposed=1),
            {"paths": path((0, 19, 0, 0), (0.123, 18, 0, 0))},
            "the rate 0",
        ),
        (DAYS, {"paths": path((0, 11, 1, 0), (1, 10, 1, 1), (2, 10, 1, 1))}, "infectious for just 2"),
    ],
)
def test_an_impossible_observation_fails_at_once_and_is_shown(model, data, shown):
    report = ms.validate(model, **data)
    assert (report.passed, report.pvalue, report.tests) == (False, 0, ())
    assert re.search(shown, report.impossible[0])


def test_what_is_too_rare_for_a_float_fails_but_is_not_called_impossible():
    model = ms.SIR(600, beta=0.01)
    assert model.final_size().pmf(600) == 0
    report = ms.validate(model, final_size=[1, 1, 600])
    assert (report.passed, report.impossible) == (False, ())


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, ms.InvalidData, "nothing to validate"),
        ({"final_size": []}, ms.InvalidData, "final_size is empty"),
        (
            {"final_size": [1, 0.35]},
            ms.InvalidData,
            r"final_size\[1\] must be a whole number of people, not 0.35",
        ),
        ({"peak": [1, math.nan]}, ms.InvalidData, r"peak\[1\]"),
        ({"final_size": [[1, 2], [3, 4]]}, ms.InvalidData, "one number for each run"),
        ({"final_size": ["a"]}, ms.InvalidData, "sequence of numbers"),
        ({"duration": [1, -1]}, ms.InvalidData, r"duration\[1\] must be 0 or more"),
        ({"duration": [math.inf]}, ms.InvalidData, "No duration is finite"),
        ({"final_size": grid_of(MODEL, 2)}, ms.InvalidData, "Give trajectories as paths="),
        ({"final_size": [1], "paths": pd.DataFrame({"final_size": [1]})}, ms.InvalidData, "given twice"),
        ({"paths": log_of(MODEL, 50).query("I > 0")}, ms.InvalidData, "last event seems to be missing"),
        ({"paths": path((0, 19, 1, 0))}, ms.InvalidData, "nothing that can be tested"),
        ({"final_size": [1], "alpha": 1}, ms.InvalidModel, "alpha"),
        ({"final_size": [1], "max_minute": 1}, ms.InvalidModel, "Did you mean 'max_minutes'"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        ms.validate(MODEL, **arguments)


def test_a_question_that_the_model_lacks_is_refused_if_asked_and_noted_if_in_a_table():
    model = ms.SIS(10, beta=1)
    with pytest.raises(ms.InvalidModel, match="SIS has no final size"):
        ms.validate(model, final_size=[1])
    report = ms.validate(model, paths=model.simulate(50, rng=1).to_frame())
    assert kinds(report) == {"duration", "peak"}
    assert "The final size is not tested" in report.notes[-1]


@pytest.mark.parametrize("truth", [MODEL, FASTER])
def test_the_forms_of_the_report_agree(truth, tmp_path):
    truth.simulate(500, rng=1).to_frame().to_csv(file := tmp_path / "a&b.csv", index=False)
    report = ms.validate(MODEL, paths=file)
    frame, plain = report.to_frame(), json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert bool(report) == report.passed == frame["passed"].all() == plain["passed"] == (truth is MODEL)
    assert report.pvalue == frame["pvalue"].min() == plain["pvalue"]
    assert plain["tests"] == frame.to_dict("records")
    assert [each["name"] for each in plain["diagnosis"]] == [each.name for each in report.diagnosis]
    assert str(report).startswith("PASSED" if report.passed else "FAILED")
    assert "scaling='N'" in str(report)
    assert "a&amp;b.csv" in report._repr_html_()


def test_the_plot_shows_the_sample_and_the_law_and_marks_where_they_part():
    sizes = FASTER.simulate(2000, rng=1).final_size
    lines = {line.get_label(): line for line in ms.validate(MODEL, final_size=sizes).plot().lines}
    points, shares = lines["sample of 2,000"].get_data()
    np.testing.assert_allclose(shares, [(sizes <= point).mean() for point in points], rtol=1e-12)
    np.testing.assert_allclose(
        lines["exact distribution"].get_ydata(), MODEL.final_size().cdf(points), rtol=1e-12
    )
    assert "outside the band" in lines
    report = ms.validate(MODEL, paths=log_of(MODEL))
    assert "outside the band" not in [line.get_label() for line in report.plot().lines]
    assert report.plot(of="duration").get_xlabel() == "duration"
    assert ms.validate(MODEL, final_size=sizes - 1).plot().get_xlabel() == "final size"


def test_detectable_falls_as_the_root_of_the_runs_and_grows_with_censoring():
    few, many = (
        ms.validate(MODEL, final_size=MODEL.simulate(runs, rng=1).final_size) for runs in (2500, 250_000)
    )
    assert few.detectable / many.detectable == pytest.approx(10, rel=0.05)
    log = log_of(MODEL)
    assert (
        ms.validate(MODEL, paths=log[log["time"] < 1]).detectable
        > 1.5 * ms.validate(MODEL, paths=log).detectable
    )
    assert ms.validate(MODEL, final_size=[1]).detectable == math.inf


def test_a_size_that_cannot_be_fails_even_where_the_law_cannot_be_solved():
    report = ms.validate(ms.SIR(10**9, beta=2), final_size=[0, 1, 3])
    assert not report.passed
    assert "final size is 0" in report.impossible[0]
