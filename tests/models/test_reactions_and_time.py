"""Open populations and rates in time, against reference values and closed forms."""

import math

import numpy as np
import pytest
from scipy import stats

import markovsir as ms

OPEN = ms.Compartmental(
    {"S": 59, "I": 1},
    {"-> S": "mu*60", "S ->": "mu*S", "S + I -> 2 I": "beta*S*I/60", "I ->": "(gamma + mu)*I"},
    {"beta": 3, "gamma": 1, "mu": 0.1},
)


def test_an_open_model_has_the_reference_values():
    assert OPEN.duration().mean() == pytest.approx(6.00709291429, rel=1e-11)
    assert OPEN.transient(10).mean("I") == pytest.approx(0.665828530355, rel=1e-11)


def test_a_table_of_rates_has_the_reference_values():
    model = ms.SIR(50, beta={0: 2, 2: 0.5})
    assert model.final_size().mean() == pytest.approx(9.74372927513, rel=1e-11)
    assert model.duration().mean() == pytest.approx(2.86203287050, rel=1e-11)
    assert model.final_size().certified


def test_a_seasonal_rate_has_the_reference_values():
    model = ms.SIR(50, beta="2*(1 + 0.5*cos(2*pi*t/4))")
    assert model.transient(3).mean("I") == pytest.approx(2.7969198356, rel=1e-10)
    assert model.final_size().mean() == pytest.approx(20.693356454, rel=1e-10)
    assert not model.final_size().certified


def test_immigration_at_a_varying_rate_and_death_give_a_poisson_distribution():
    """The mean m solves m' = 5 (1 + sin t) - m from m = 0."""
    law = ms.Compartmental({"X": 0}, {"-> X": "5*(1 + sin(t))", "X ->": "X"}).transient(3).marginal("X")
    mean = 5 * (1 - math.exp(-3)) + 2.5 * (math.sin(3) - math.cos(3) + math.exp(-3))
    counts = np.arange(25)
    assert law.pmf(counts) == pytest.approx(stats.poisson.pmf(counts, mean), rel=1e-8, abs=0)


def test_linear_birth_and_death_give_kendalls_geometric_distribution():
    birth, death, time = 1.5, 1, 2
    law = ms.Compartmental({"X": 1}, {"X -> 2 X": "1.5*X", "X ->": "X"}).transient(time).marginal("X")
    growth = math.exp((birth - death) * time)
    extinct, ratio = (rate * (growth - 1) / (birth * growth - death) for rate in (death, birth))
    counts = np.arange(1, 40)
    assert law.pmf(0) == pytest.approx(extinct, rel=1e-11)
    assert law.pmf(counts) == pytest.approx(
        (1 - extinct) * (1 - ratio) * ratio ** (counts - 1), rel=1e-8, abs=0
    )
