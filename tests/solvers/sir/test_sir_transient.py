import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_close, log, rates, state_law, triangular_final_size, worst_event_error
from scipy import stats
from scipy.sparse.linalg import expm_multiply
from strategies import sir_models

import markovsir as ms


def test_reference_values():
    state = ms.SIR(20, beta=2).transient(2)
    assert_close([state.mean("I"), state.probability(I=0)], [2.07665274480631, 0.505712559026959], abs=1e-12)


@given(
    sir_models(fewest_infected=0), st.sampled_from([{}, {"tol": 0}, {"tol": 0.05}, {"method": "reference"}])
)
def test_the_whole_law_agrees_with_the_matrix_exponential(model, options):
    times = [2, 0, 1e-9, 0.3, 2]
    states = model.transient(times, **options)
    assert states.certified
    assert states.error_bound <= options.get("tol", 0) + 5e-11
    assert (states.probabilities >= 0).all()
    for time, probabilities in zip(times, states.probabilities, strict=True):
        assert worst_event_error(probabilities, state_law(model, time)) <= states.error_bound + 2.0**-500


def test_summaries_come_from_the_whole_law():
    model = ms.SIR(8, beta=3, infected=2, recovered=1)
    state, exact = model.transient(0.7), state_law(model, 0.7).astype(float)
    s, i = model.states.to_array().T
    for name, counts in {"S": s, "I": i, "R": 8 - s - i}.items():
        assert_close(state.marginal(name).probabilities, np.bincount(counts, exact), abs=1e-13)
        assert_close(state.mean(name), exact @ counts, rel=1e-12)
        assert_close(state.var(name), exact @ (counts - exact @ counts) ** 2, rel=1e-12)
    assert_close(state.incidence(), exact @ (s * i) * float(rates(model)[0]), rel=1e-12)
    assert_close(state.probability(S=3, I=2), exact[model.states.index((3, 2))], rel=1e-12)
    assert state.probability(S=3, R=3) == state.probability(S=3, I=2, R=3) == state.probability(S=3, I=2)
    assert state.probability(S=8, I=8) == state.probability(I=99) == 0


def test_a_scalar_gives_scalars_and_a_sequence_keeps_its_order():
    model = ms.SIR(30, beta=2)
    times = [21, 20, 0, 20.5, 20]
    assert type(model.transient(np.float32(1)).mean("I")) is float
    assert model.transient([1]).mean("I").shape == (1,)
    states = model.transient(times)
    assert_close(states.mean("R"), [model.transient(t).mean("R") for t in times], abs=1e-10)
    assert [law.mean() for law in states.marginal("R")] == states.mean("R").tolist()
    assert states.to_frame()["time"].tolist() == states.times.tolist() == times


@pytest.mark.parametrize(
    "model",
    [ms.SIR(150, beta=2), ms.SIR(120, beta=8, gamma=0.5, infected=30), ms.SIR(100, beta=2, gamma=0)],
    ids=repr,
)
def test_a_window_smaller_than_the_chain_agrees_with_scipy(model):
    start = np.zeros(len(model.states))
    start[model.states.index((model.population - model.infected, model.infected))] = 1
    expected = expm_multiply(model.generator().T, start, start=0, stop=12, num=5)
    assert_close(model.transient([0, 3, 6, 9, 12]).probabilities, expected, abs=1e-12)
    assert_close(model.transient(12).probabilities, expected[-1], abs=1e-12)


@pytest.mark.parametrize("tol", [None, 0, 0.01])
def test_a_fast_epidemic_with_few_recoveries_agrees_with_scipy(tol):
    """Its window is a narrow range of s + i."""
    model = ms.SIR(300, beta=400, infected=2)
    start = np.zeros(len(model.states))
    start[model.states.index((298, 2))] = 1
    expected = expm_multiply(model.generator().T, start, start=0, stop=0.02, num=3)
    states = model.transient([0, 0.01, 0.02], tol=tol)
    assert np.abs(states.probabilities - expected).sum(axis=1).max() <= states.error_bound + 1e-12


@pytest.mark.parametrize(
    ("beta", "gamma"), [(1e9, 1), (1e-9, 1), (2e-12, 1e-12), (2e12, 1e12), (1e30, 1e-30)]
)
def test_extreme_rates_and_times(beta, gamma):
    model = ms.SIR(7, beta=beta, gamma=gamma)
    times = np.array([1e-12, 1e-9, 1, 20]) / gamma
    states = model.transient(times)
    for time, probabilities in zip(times, states.probabilities, strict=True):
        assert_close(probabilities, state_law(model, time, bits=400), abs=states.error_bound)
    for law in model.transient([1e9 / gamma, 1e300, math.inf]).marginal("R"):
        assert_close(law.probabilities, triangular_final_size(model), abs=law.error_bound)
        assert law.error_bound < 1e-10


def test_a_stiff_chain_of_some_size():
    # Everybody is infected at once, and then recovers independently.
    assert_close(
        ms.SIR(200, beta=1e9).transient(1).marginal("I").pmf(range(40, 110)),
        stats.binom(200, math.exp(-1)).pmf(range(40, 110)),
        rel=1e-5,
    )


def test_early_times_of_a_large_population_follow_the_branching_process():
    assert_close(ms.SIR(10**6, beta=2).transient(1).mean("I"), math.e, rel=1e-4)


def test_many_infectives_far_from_any_wall():
    law = ms.SIR(50_000, beta=0, infected=50_000).transient(0.3).marginal("I")
    assert_close(law.probabilities, stats.binom(50_000, math.exp(-0.3)).pmf(law.values), abs=1e-12)


@pytest.mark.parametrize("time", [0, 1e-60, 1, 500])
def test_logarithms_of_marginals_keep_the_tails(time):
    model = ms.SIR(7, beta=2)
    exact, infected = state_law(model, time, bits=6000), model.states.to_array()[:, 1]
    expected = [log(exact[infected == k].sum()) for k in range(8)]
    assert_close(model.transient(time).marginal("I").logpmf(range(8)), expected, abs=2e-9)


def test_joint_laws_too_large_to_keep_are_solved_again():
    model, times = ms.SIR(100, beta=2), np.linspace(1, 8, 30)
    expected = model.transient(times).probability(S=50, I=10).tolist()
    tracemalloc.start()
    try:
        short_of_memory = model.transient(times, max_memory="4MB")
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < 1e6  # The joint distributions would take about 3 MB.
    assert short_of_memory.probability(S=50, I=10).tolist() == expected


def test_the_reference_at_the_end_of_time():
    model = ms.SIR(9, beta=2)
    law = model.transient([1, math.inf], method="reference").marginal("R")[1]
    assert_close(law.probabilities, triangular_final_size(model), rel=1e-13)
