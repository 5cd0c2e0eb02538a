"""The simulator and the solvers share no code, so each checks the other."""

import math

import numpy as np
import pytest
from assertions import pvalue
from oracles import assert_close
from scipy import stats

import markovsir as ms

MODEL = ms.SIR(30, beta=3, gamma=1.5, infected=2, recovered=3, scaling="N-1")


def test_runs_follow_the_exact_laws():
    runs = MODEL.simulate(40_000, rng=1, times=[1.5])
    assert pvalue(runs.final_size, MODEL.final_size()) > 0.001
    assert pvalue(runs.peak, MODEL.peak()) > 0.001
    assert stats.kstest(runs.duration, MODEL.duration().cdf).pvalue > 0.001
    for name in "SIR":
        assert pvalue(runs.paths[name], MODEL.transient(1.5).marginal(name)) > 0.001
    assert pvalue(runs.final_size, MODEL.replace(scaling="N").final_size()) < 1e-6


@pytest.mark.parametrize("goal", [{"I": 8}, {"R": 15}])
def test_event_logs_follow_the_time_to_a_goal(goal):
    ((name, count),) = goal.items()
    paths, law = MODEL.simulate(10_000, rng=2, events=True).paths, MODEL.time_to(**goal)
    times = paths[paths[name] >= count].groupby("run")["time"].min()
    assert stats.binomtest(len(times), 10_000, law.probability).pvalue > 0.001
    assert stats.kstest(times, law.cdf).pvalue > 0.001


def test_a_seed_gives_the_same_runs_whatever_is_recorded():
    times = [2, 0, 0.5, 2, math.inf]
    plain, logged, sampled = (
        MODEL.simulate(21, rng=5, **options) for options in ({}, {"events": True}, {"times": times})
    )
    assert plain.to_frame().equals(logged.to_frame())
    assert plain.to_frame().equals(sampled.to_frame())
    assert not plain.to_frame().equals(MODEL.simulate(21, rng=6).to_frame())
    assert list(sampled.paths) == list(logged.paths) == ["run", "time", "S", "I", "R"]
    for run, log in logged.paths.groupby("run"):
        assert log.iloc[0].tolist() == [run, 0, 25, 2, 3]
        assert [27 - log["S"].iloc[-1], log["time"].iloc[-1], log["I"].max()] == plain.to_frame().iloc[
            run, 1:
        ].tolist()
        grid = sampled.paths[sampled.paths["run"] == run]
        assert grid["time"].tolist() == times
        last_before = np.searchsorted(log["time"], times, side="right") - 1
        assert_close(grid[list("SIR")], log[list("SIR")].iloc[last_before])


def test_edges():
    endless = MODEL.replace(gamma=0).simulate(3, rng=0)
    assert (endless.final_size.tolist(), endless.duration.tolist()) == ([27] * 3, [math.inf] * 3)
    nobody = MODEL.replace(infected=0).simulate(1, times=4)
    assert nobody.to_frame().values.tolist() == [[0, 0, 0, 0]]
    assert nobody.paths.values.tolist() == [[0, 4, 27, 0, 3]]
    with pytest.raises(ms.InvalidModel, match=r"times=\[...\] or events=True"):
        _ = endless.paths
