"""Observations that are drawn from simulated runs."""

import math

import numpy as np
import pytest
from scipy import stats

import markovsir as ms

SIR = ms.SIR(8, beta=2, infected=2)


@pytest.mark.parametrize(
    ("model", "law"),
    [
        (SIR, "binomial(new(I), 0.6)"),
        (SIR, "poisson(0.2*t*I)"),
        (SIR, "negbin(0.3*cases, 2)"),
        (ms.SIS(5, beta=1, infected=2), "new(I -> S)"),
        (ms.ReedFrost(6, p=0.3), "binomial(new(I), 0.6)"),
    ],
)
def test_series_are_as_frequent_as_their_likelihood_says(model, law):
    size = 4000
    drawn = model.simulate(size, rng=1).observe({"y": law}, [1, 2], rng=2)["y"].to_numpy().reshape(size, 2)
    for pair in (0, 0), (1, 0), (1, 1), (2, 1):
        chance = math.exp(ms.loglik(model, counts={"time": [1, 2], "y": pair}, observe={"y": law}))
        assert stats.binomtest(int((drawn == pair).all(axis=1).sum()), size, chance).pvalue > 1e-4


def test_exact_columns_are_the_paths_and_noise_has_its_spread():
    runs = SIR.simulate(500, rng=1, times=[1, 3])
    table = runs.observe(
        {"ill": "I", "new": "new(I)", "share": "I/N", "noisy": "normal(I, 2)"}, [1, 3], rng=2
    )
    assert table["ill"].equals(runs.paths["I"])
    assert table["share"].equals(runs.paths["I"] / 8)
    assert (table.groupby("run")["new"].cumsum() == 6 - runs.paths["S"]).all()
    assert stats.kstest((table["noisy"] - table["ill"]) / 2, "norm").pvalue > 1e-3


@pytest.mark.parametrize(("t0", "shift"), [(10, 10), ("10", 10), ("2024-03-01", 0), ("20240301", 0)])
def test_a_fit_takes_the_table_on_the_clock_of_t0(t0, shift):
    runs, plain = SIR.simulate(3, rng=1), ms.Observation({"y": "poisson(rho*I)"}, {"rho": 0.8})
    seen, times = plain.replace(t0=t0), np.array([0.5, 2])
    table, same = runs.observe(seen, times + shift, rng=2), runs.observe(plain, times, rng=2)
    assert table["y"].equals(same["y"])
    assert ms.loglik(SIR, counts=table, observe=seen) == ms.loglik(SIR, counts=same, observe=plain)


@pytest.mark.parametrize(
    ("seen", "times", "cause"),
    [
        ({"y": "I"}, [2, 1], "that rise"),
        ({"y": "I"}, [1, math.inf], "finite"),
        ({"y": "I"}, [], "that rise"),
        ({"y": "I"}, [-1], "before t0"),
        ({"run": "I"}, [1], "run is a column of its own"),
        ({"y": "binomial(I, 2)"}, [1], "from 0 to 1"),
        ({"y": "poisson(rho*I)"}, [1], "rho"),
    ],
)
def test_bad_input(seen, times, cause):
    with pytest.raises(ms.InvalidModel, match=cause):
        SIR.simulate(3, rng=1).observe(seen, times)
