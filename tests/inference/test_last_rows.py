"""Forecasts from data that tell the whole state, and what any forecast can then be asked."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import markovsir as ms

SIR = ms.SIR(12, beta=2)
COUNTS = pd.DataFrame({"time": [3, 4, 5], "S": [9, 7, 6], "I": [2, 3, 2]})
LOG = pd.DataFrame({"time": [0, 0.4, 0.9, 1.3, 2.1], "I": [1, 2, 1, 2, 3]})


def test_it_starts_at_the_last_row_with_the_cases_since_the_first():
    now, same = ms.forecast(SIR, counts=COUNTS), ms.SIR(12, beta=2, infected=2, recovered=4)
    # One person was in R at the first row, and is no case. Three have recovered since.
    assert now.transient(0).mean("cases") == 5
    assert now.final_size().mean() == pytest.approx(same.final_size().mean() + 3, rel=1e-12)
    assert now.duration().mean() == pytest.approx(same.duration().mean(), rel=1e-11)


def test_a_log_counts_those_who_are_infected_again():
    now = ms.forecast(ms.SIS(5, beta=2), events=LOG)
    assert (now.transient(0).mean("cases"), now.transient(0).mean("I")) == (4, 3)


def test_a_log_that_begins_with_each_first_event_counts_from_the_models_start():
    log = {"run": [1, 2, 2], "time": [0.5, 0.3, 0.7], "S": [11, 10, 10], "I": [0, 2, 1]}
    assert [ms.forecast(SIR, events=log, run=run).transient(0).mean("cases") for run in (1, 2)] == [1, 2]


def test_cases_that_the_rows_do_not_tell_are_those_of_the_bridge():
    size, most = 4, 40
    generator = np.zeros((size + 1, most, size + 1, most))
    for i, c in np.ndindex(size + 1, most - 1):
        up = 2 * i * (size - i) / size
        generator[i, c, min(i + 1, size), c + 1] += up
        generator[i, c, max(i - 1, 0), c] += i
        generator[i, c, i, c] -= up + i
    step = expm(generator.reshape((size + 1) * most, -1)).reshape(generator.shape)
    chances = step[1, 1, 3] @ step[3, :, 2]
    now = ms.forecast(ms.SIS(size, beta=2), counts={"time": [0, 1, 2], "I": [1, 3, 2]})
    found = now.transient(0).marginal("cases").pmf(np.arange(12))
    assert found == pytest.approx(chances[:12] / chances.sum(), rel=1e-9, abs=0)


def test_an_imported_case_counts_in_a_log_and_in_counts():
    rates = {"S -> I": "S*I/4", "I -> R": "I"}
    model = ms.Compartmental({"S": 4, "I": 1, "R": 0}, rates, triggers={"t >= 1": {"I": "I + 2"}})
    log = pd.DataFrame({"time": [0, 0.3, 1, 1.6], "S": [4, 3, 3, 3], "I": [1, 2, 4, 3], "R": [0, 0, 0, 1]})
    for data in {"events": log}, {"counts": log.iloc[[0, -1]]}:
        assert ms.forecast(model, **data).transient(0).mean("cases") == pytest.approx(4, rel=1e-12)


def test_in_steps():
    now = ms.forecast(ms.ReedFrost(8, p=0.2), counts={"time": [0, 1, 2], "S": [7, 5, 4], "I": [1, 2, 1]})
    assert now.final_size().mean() == pytest.approx(ms.ReedFrost(5, p=0.2).final_size().mean() + 3, rel=1e-12)


def test_a_fit_forecasts_the_run_that_is_named():
    table = pd.concat([COUNTS.assign(run="a"), COUNTS.assign(run="b", I=[2, 1, 0])])
    fit = ms.fit(SIR, counts=table, free="beta")
    assert [fit.forecast(run).duration().cdf(0) for run in "ab"] == [0, 1]
    for run in None, "c":
        with pytest.raises(ms.InvalidModel, match=r"runs \['a', 'b'\]. Say which to forecast"):
            fit.forecast(run)


def test_parameters_that_rule_the_data_out_are_refused():
    with pytest.raises(ms.InvalidData, match="nothing to forecast from"):
        ms.forecast(SIR.replace(beta=0), counts=COUNTS)


@pytest.fixture(
    scope="module",
    params=[
        {"counts": COUNTS},
        {"counts": {"time": [1, 2], "ill": [2, 4]}, "observe": {"ill": "poisson(I)"}},
        {"events": {"I -> R": [0, 0.5, 1]}, "until": 1.2},
    ],
    ids=["whole", "observed", "removals"],
)
def now(request):
    return ms.forecast(SIR, **request.param)


class TestAForecastIsAModel:
    def test_its_runs_have_its_mean_and_pass(self, now):
        runs, law = now.simulate(2000, rng=1), now.final_size()
        assert abs(runs.final_size.mean() - law.mean()) < 4 * law.std() / 2000**0.5
        assert ms.validate(now, final_size=runs.final_size, duration=runs.duration, peak=runs.peak).passed
        assert ms.validate(now, paths=now.simulate(50, rng=2, events=True).paths).passed

    @pytest.mark.slow
    def test_a_sweep_changes_only_the_future_and_resumes_only_from_the_same_start(self, now, tmp_path):
        table = ms.sweep(now, "final_size", {"beta": [0, 2]}, output=tmp_path / "grid.csv")
        assert table["mean"].tolist() == pytest.approx(
            [now.transient(0).mean("cases"), now.final_size().mean()]
        )
        other = ms.forecast(SIR, counts=COUNTS[:2])
        with pytest.raises((ms.InvalidModel, ms.InvalidData), match="start"):
            ms.sweep(other, "final_size", {"beta": [0, 2]}, output=tmp_path / "grid.csv")

    @pytest.mark.parametrize("change", [{"population": 20}, {"stages": 2}])
    def test_it_keeps_its_states(self, now, change):
        with pytest.raises(ms.InvalidModel, match="forecast again"):
            now.replace(**change)

    def test_it_is_pickled_and_shown(self, now):
        assert pickle.loads(pickle.dumps(now)).peak().mean() == now.peak().mean()
        assert "the end of the data" in repr(now)
        assert "the end of the data" in " ".join(now.transient([0, 1]).plot().get_title().split())
