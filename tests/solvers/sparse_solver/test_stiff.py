"""Declared models whose rates are far apart, against a dense matrix exponential in many digits."""

import numpy as np
import pytest
from declared_oracle import declared_seir, declared_sir, dense
from hypothesis import given, settings
from oracles import assert_close
from strategies import declared_models

import markovsir as ms

IMPLICIT = "implicit steps"


def flickering(n, rate):
    """The infected turn infectious and back at a fast rate, so the chain has fast cycles that are slowly left."""
    return ms.Compartmental(
        {"S": n - 1, "Q": 0, "I": 1, "R": 0},
        {"S -> I": "4*S*I/N", "Q -> I": "rate*Q", "I -> Q": "rate*I", "I -> R": "I"},
        {"rate": rate},
        infected_in=["Q", "I"],
    )


def assert_within_its_bound(model, state):
    oracle = dense(model)
    order = [oracle.states.index(each) for each in model.states]
    expected = np.array([oracle.state_law(time, bits=300)[order] for time in state.times])
    assert (state.method, state.certified) == (IMPLICIT, False)
    assert state.probabilities.min() >= 0
    assert np.abs(state.probabilities - expected).sum(axis=1).max() <= state.error_bound < 3e-12


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1e9, 1e14])
@pytest.mark.parametrize(
    "model_with",
    [
        lambda rate: declared_seir(4).replace(sigma=rate),
        lambda rate: flickering(4, rate),
        lambda rate: declared_sir(5, R_S=f"{rate}*R"),
    ],
    ids=["latency", "cycles", "waning"],
)
def test_the_state_at_a_time(model_with, rate):
    model = model_with(rate)
    assert_within_its_bound(model, model.transient([0, 1 / rate, 0.5, 3, 1e3, 1e12]))


@settings(max_examples=25)
@given(declared_models())
def test_random_schemes(model):
    assert_within_its_bound(model, model.transient([0.02, 1.5, 300], method=IMPLICIT))


def test_an_instant_latent_period_gives_sir():
    state, plain = ms.SEIR(30, beta=2, sigma=1e13).transient([1, 5]), ms.SIR(30, beta=2).transient([1, 5])
    assert_close(state.mean("R"), plain.mean("R"), rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("goal", [{}, {"R": 3}])
def test_curves_with_fast_cycles(goal):
    model, times = flickering(4, 1e9), [1e-10, 1e-3, 1, 20, 40]
    law, oracle = model.time_to(**goal) if goal else model.duration(), dense(model)
    expected = [oracle.curves(oracle.count("R") >= 3 if goal else oracle.is_over, time) for time in times]
    for curve in ("pdf", "cdf", "sf"):
        assert_close(getattr(law, curve)(times), [each[curve] for each in expected], rel=1e-7)
    assert IMPLICIT in law.method
    assert law.cdf(1e6) == 1
    assert_close(law.cdf(law.median()), 0.5, rel=1e-9)


@pytest.mark.slow
def test_a_tail_below_the_error_is_right_or_refused():
    model = flickering(4, 1e12)
    early = model.transient([1e-11, 1]).marginal("R")[0]
    oracle = dense(model)
    assert_close(early.logpmf(4), np.log(oracle.state_law(1e-11)[oracle.count("R") == 4].sum()), rel=1e-9)
    with pytest.raises(ms.TooLarge, match="sf at 1000 is too small for implicit steps"):
        model.duration().logsf(1000)
    proven = model.transient(300, digits=20).marginal("I").logpmf(1)
    assert_close(model.transient(300).marginal("I").logpmf(1), float(proven), rel=1e-12)


def test_uniformization_of_fast_cycles_is_refused_before_it_starts():
    with pytest.raises(ms.TooLarge, match="would take about"):
        flickering(10, 1e12).transient(3, method="uniformization")


def test_a_fast_reaction_that_can_never_happen_costs_nothing():
    """Nobody is ever in Q, and so nobody reaches R."""
    transitions = {"S -> I": "20*S*I/N", "I -> R": "5e18*I*Q/N", "Q -> R": "2e-16*Q", "R -> S": "1e21*R"}
    model = ms.Compartmental({"S": 10, "I": 1, "Q": 0, "R": 0}, transitions)
    assert model.transient(0.2).mean("I") == pytest.approx(
        ms.SI(11, beta=20).transient(0.2).mean("I"), rel=1e-10
    )
