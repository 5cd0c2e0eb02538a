"""Faults planted in small simulators are caught and named."""

import math

import numpy as np
import planted
import pytest
from planted import correct, durations, events, gillespie, grid, runs_of, sir, sizes, summaries

import markovsir as ms
from markovsir.validation.diagnosis.faults import FAULTS

DECLARED = ms.Compartmental(
    {"S": 19, "E": 0, "I": 1, "R": 0},
    {"S -> E": "b*S*I/N", "E -> I": "E", "I -> R": "I"},
    {"b": 2},
    infected_in=["E", "I"],
)


def names(report):
    return [each.name for each in report.diagnosis]


def test_every_fault_is_planted():
    leads = {"waiting-time", "lagging-recording", "repeated-seed"}
    assert {fault.name for fault in planted.FAULTS} == FAULTS.keys() | leads


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault", planted.FAULTS, ids=lambda fault: f"{fault.name}, {fault.what}, {fault.data}"
)
def test_a_planted_fault_is_named_first(fault):
    report = fault.report(seed=1)
    assert not report.passed
    first = report.diagnosis[0]
    assert first.name == fault.name
    for name, value in fault.values.items():
        assert first.values[name] == (pytest.approx(value, rel=0.1) if isinstance(value, float) else value)


@pytest.mark.parametrize(
    ("model", "simulate", "record"),
    [
        (sir(), correct, summaries),
        (sir(), correct, grid),
        (sir(), correct, events),
        (ms.SEIR(20, beta=2, sigma=1), lambda rng: gillespie(rng, 20, 2, sigma=1), events),
        (DECLARED, lambda rng: gillespie(rng, 20, 2, sigma=1), lambda runs: grid(runs, "SEIR")),
        (
            ms.SIR(10, beta=2, stages=2),
            lambda rng: gillespie(rng, 10, 2, period=lambda r: r.gammavariate(2, 0.5)),
            events,
        ),
        (ms.SIR(20, beta=2, stages=math.inf), lambda rng: gillespie(rng, 20, 2, period=lambda _: 1), events),
        (
            ms.SIS(20, beta=2),
            lambda rng: gillespie(rng, 20, 2, returns=True, until=3),
            lambda runs: events(runs, "SI"),
        ),
        (ms.SteppedSIR(20, beta=2, dt=0.25), lambda rng: planted.euler(rng, 20, 2, 0.25), events),
        (planted.reed_frost(), lambda rng: planted.generations(rng, 20, lambda i: 1 - 0.9**i), summaries),
        (planted.days(), lambda rng: planted.meetings(rng, 8, 0.5, 4, 2), events),
    ],
)
def test_without_the_fault_the_simulators_pass(model, simulate, record):
    report = ms.validate(model, **record(runs_of(simulate, 1500, seed=2)))
    assert report.passed
    assert report.diagnosis == ()
    assert 0.01 < report.detectable < 0.1


@pytest.mark.parametrize(
    ("name", "force"),
    [
        ("scaling", lambda s, e, i: i),
        ("living-denominator", lambda s, e, i: i / (s + e + i)),
        ("exposed-infectious", lambda s, e, i: (e + i) / 20),
    ],
)
def test_faults_are_named_in_a_declared_model(name, force):
    runs = runs_of(lambda rng: gillespie(rng, 20, 2, sigma=1, force=force), 300, seed=3)
    assert names(ms.validate(DECLARED, **sizes(runs)))[0] == name


def test_a_named_fault_outranks_a_parameter_unless_the_data_reject_it():
    model = sir()
    exactly = ms.validate(model, final_size=model.replace(beta=40 / 19).simulate(20_000, rng=1).final_size)
    assert names(exactly)[:2] == ["scaling", "parameter"]
    beyond = ms.validate(model, final_size=model.replace(beta=2.3).simulate(20_000, rng=1).final_size)
    assert "scaling" not in names(beyond)
    assert beyond.diagnosis[0].values == {"beta": pytest.approx(2.3, rel=0.02)}


def test_a_named_fault_that_only_resembles_a_wrong_rate_is_marked_as_tied():
    """Final sizes depend only on beta/gamma, and 2/(1 - exp(-1)) is 3.16."""
    report = ms.validate(sir(), final_size=sir().replace(beta=3.1).simulate(500, rng=1).final_size)
    first, true = report.diagnosis[0], names(report).index("parameter")
    assert first.name == "rate-or-probability"
    assert true in first.tied_with
    assert 0 in report.diagnosis[true].tied_with
    assert "cannot tell it from parameter (beta)" in str(first)


def test_final_sizes_tie_beta_with_gamma_and_durations_separate_them():
    runs = sir().replace(beta=2.6).simulate(2000, rng=1)
    beta, gamma = ms.validate(sir(), final_size=runs.final_size).diagnosis
    assert (beta.tied_with, gamma.tied_with) == ((1,), (0,))
    assert "durations would separate them" in beta.separation
    assert beta.values["beta"] == pytest.approx(2 / gamma.values["gamma"], rel=0.005)
    (only,) = ms.validate(sir(), final_size=runs.final_size, duration=runs.duration).diagnosis
    assert (list(only.values), only.tied_with) == (["beta"], ())


def test_another_unit_of_time_changes_both_rates():
    runs = ms.SIR(20, beta=14, gamma=7).simulate(1000, rng=1, events=True)
    (found,) = ms.validate(sir(), paths=runs.paths).diagnosis
    assert (found.name, found.values) == ("rate-factor", {"factor": 7, "beta": 14, "gamma": 7})
    runs = ms.SIR(20, beta=14, gamma=4).simulate(1000, rng=1, events=True)
    (found,) = ms.validate(sir(), paths=runs.paths).diagnosis
    assert found.values == pytest.approx({"beta": 14, "gamma": 4}, rel=0.05)


def test_it_says_so_where_nothing_fits():
    sizes = sir().simulate(3000, rng=1).final_size
    report = ms.validate(sir(), final_size=np.where(sizes == 12, 13, sizes))
    assert not report.passed
    assert report.diagnosis == ()
    assert "None of the known faults fits" in str(report)


def test_a_seed_that_is_set_inside_the_loop_or_drawn_from_a_few_is_named():
    assert names(ms.validate(sir(), final_size=[17] * 50)) == ["repeated-seed"]
    runs = runs_of(correct, 300, seed=1)
    again = [runs[k] for k in np.random.default_rng(1).integers(300, size=200)]
    assert names(ms.validate(sir(), **durations(again))) == ["repeated-seed"]
    assert names(ms.validate(sir(), **events(again))) == ["repeated-seed"]


def test_steps_so_long_that_a_chance_passes_one_are_named():
    runs = runs_of(lambda rng: planted.euler(rng, 20, 2, 1), 300, seed=1)
    assert ms.validate(sir(), **durations(runs)).diagnosis[0].values == {"dt": 1, "rule": "linear"}


def test_a_fixed_period_is_not_taken_for_repeated_runs():
    runs = runs_of(lambda rng: gillespie(rng, 20, 2, period=lambda _: 1), 300, seed=1)
    assert names(ms.validate(sir(), **summaries(runs)))[0] == "period-shape"


def test_counts_that_are_rounded_and_not_drawn_fail_by_their_spread():
    model = ms.ReedFrost(1000, p=0.002, infected=50)
    rng, runs = np.random.default_rng(1), []
    for _ in range(30):
        s, i, rows = 950, 50, []
        for step in range(5):
            rows.append((step, s, 0, i, 1000 - s - i))
            i = int(s * (1 - 0.998**i) + rng.random())
            s -= i
        runs.append(rows)
    failed = [test.test for test in ms.validate(model, **events(runs)).tests if not test.passed]
    assert failed == ["spread of the draws"]
