"""Random small declared models, against dense linear algebra in fractions and against simulation."""

import math

import numpy as np
import pytest
from assertions import assert_law
from declared_oracle import dense
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from oracles import assert_close
from strategies import declared_models

import markovsir as ms

METHODS = [{}, {"method": "reference"}]


def ends(oracle):
    restarts = (oracle.generator[np.ix_(oracle.is_over, ~oracle.is_over)] > 0).any()
    return not restarts and oracle.can_reach(oracle.is_over).all()


def assert_laws(ask, exact):
    assert list(ask(exact=True).probabilities) == list(exact)
    for options in METHODS:
        assert_law(ask(**options), exact, bound=1e-7)


@given(declared_models())
def test_states_and_generator(model):
    oracle = dense(model)
    assert list(model.states) == sorted(oracle.states, key=lambda state: state[::-1])
    order = [oracle.states.index(state) for state in model.states]
    expected = oracle.generator[np.ix_(order, order)]
    assert model.generator(exact=True).tolist() == expected.tolist()
    assert_close(model.generator().toarray(), expected, rel=1e-13)


@given(declared_models())
def test_final_size(model):
    try:
        model.final_size()
    except ms.InvalidModel as error:
        assert "susceptible again" in str(error) or not ends(dense(model))  # noqa: PT017
        return
    oracle = dense(model, counting=True)
    assert_laws(model.final_size, oracle.largest(oracle.counts[:, -1] + model.initial["I"], model.population))


@given(declared_models(), st.sampled_from("IRS"))
def test_peak(model, name):
    oracle = dense(model)
    assert_laws(
        lambda **options: model.peak(name, **options), oracle.largest(oracle.count(name), model.population)
    )


def assert_time(ask, oracle, goal):
    chance, first, second = (values[0] for values in oracle.moments(goal, 2))
    transform = oracle.moments(goal, 0, s=3)[0][0] / chance
    expected = [chance, first / chance, second / chance - (first / chance) ** 2, transform]
    law = ask(exact=True)
    assert [law.probability, law.mean(), law.var(), law.laplace(3)] == expected
    curves = [oracle.curves(goal, time) for time in (0.01, 1.5)]
    for options in METHODS:
        law = ask(**options)
        assert_close([law.probability, law.mean(), law.var(), law.laplace(3)], expected, rel=1e-12)
        assert abs(law.mean() - expected[1]) <= law.accuracy("mean").error_bound
        for curve in ("pdf", "cdf", "sf"):
            assert_close(getattr(law, curve)([0.01, 1.5]), [each[curve] for each in curves], rel=1e-10)


@pytest.mark.slow
@given(declared_models())
def test_duration(model):
    oracle = dense(model)
    if not ends(oracle):
        with pytest.raises(ms.InvalidModel, match="no duration"):
            model.duration()
        return
    assert_time(model.duration, oracle, oracle.is_over)
    means = oracle.moments(oracle.is_over, 1)[1][[oracle.states.index(state) for state in model.states]]
    assert list(model.expected_durations(exact=True)) == list(means)
    assert_close(model.expected_durations(), means, rel=1e-12)
    matrix, constants = model.duration_system(exact=True)
    assert list(np.array(matrix.tolist()) @ means) == list(constants)


@pytest.mark.slow
@given(declared_models(), st.sampled_from("IR"), st.integers(2, 4))
def test_time_to(model, name, count):
    goal = dense(model).count(name) >= count
    assume(not goal[0])
    if goal.any():
        assert_time(lambda **options: model.time_to(**{name: count}, **options), dense(model), goal)
    else:
        assert model.time_to(**{name: count}).probability == 0


@pytest.mark.slow
@given(declared_models())
def test_transient(model):
    oracle = dense(model)
    order = [oracle.states.index(state) for state in model.states]
    expected = np.array([oracle.state_law(time)[order] for time in (0, 0.02, 1.5, 1e12)])
    state = model.transient([0, 0.02, 1.5, math.inf])
    assert np.abs(state.probabilities - expected).sum(axis=1).max() <= state.error_bound + 1e-15 < 1e-8
    assert_close(state.probabilities, expected, abs=2e-12)
    assert_close(
        model.transient([0, 0.02, 1.5, math.inf], method="reference").probabilities,
        expected,
        rel=1e-10,
        abs=1e-299,
    )
    assert_close(model.transient(0.02, digits=20).probabilities, expected[1], rel=1e-15)


@given(declared_models())
def test_quasi_stationary(model):
    oracle = dense(model)
    if (expected := oracle.quasi_stationary()) is None:
        with pytest.raises(ms.InvalidModel, match="quasi-stationary"):
            model.quasi_stationary()
        return
    law = model.quasi_stationary()
    proven = model.quasi_stationary(digits=20)
    assert_close([*law.probabilities, law.decay_rate], [*proven.probabilities, proven.decay_rate], rel=1e-10)
    by_count = np.bincount(oracle.count("I"), expected[0], model.population + 1)
    assert_close(law.probabilities, by_count, abs=1e-8)
    assert_close(law.decay_rate, expected[1], abs=1e-10)


@settings(max_examples=25)
@given(declared_models())
def test_simulation(model):
    """To within five standard errors."""
    runs, state = model.simulate(4000, rng=1, times=[0.7]), model.transient(0.7)
    pairs = [(runs.paths[name], state.marginal(name)) for name in model.initial]
    if ends(dense(model)) and not np.isnan(runs.duration).any():
        pairs += [(runs.duration, model.duration()), (runs.peak, model.peak())]
    for sample, law in pairs:
        assert abs(sample.mean() - law.mean()) <= 5 * law.std() / math.sqrt(4000) + 2e-3
