"""Each method for the chance of going from one state to another, against ball arithmetic and each other."""

import math

import flint
import mpmath
import numpy as np
import pandas as pd
import pytest
from assertions import close_log
from hypothesis import given
from hypothesis import strategies as st
from loglik_oracles import log_by_matrix, log_by_residues

import markovsir as ms
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import stirling
from markovsir.solvers.transition_probability import contour, series, squaring
from markovsir.solvers.transition_probability.box import box
from markovsir.solvers.transition_probability.bridges import EdgeList

FACTORS = [1e-9, 1e-3, 1, 4, 12, 1e3, 1e9]


def job():
    return Job(Budget.of({}), "A test", Cost(0, 0, 0))


def network_of(rates, size):
    sources, targets = np.array(list(rates)).T
    return EdgeList(sources.copy(), targets.copy(), np.array(list(rates.values()), float), np.zeros(size))


def sis(population, beta, gamma):
    """By the number infected."""
    up = {(i, i + 1): beta * i * (population - i) / population for i in range(1, population)}
    return up | {(i, i - 1): gamma * i for i in range(1, population + 1)}


@pytest.mark.parametrize("on_beta", FACTORS)
@pytest.mark.parametrize("on_gamma", FACTORS)
def test_the_contour_is_right_at_any_rates(on_beta, on_gamma):
    beta, gamma = 0.0196 * on_beta, 3.204 * on_gamma
    for start, end in [((254, 7), (243, 9)), ((97, 4), (90, 0))]:
        events = start[0] - end[0], sum(start) - sum(end)
        ours = contour.log_probability(box(*start, *events, beta, gamma), 0.5, job())
        assert ours == close_log(log_by_residues(start, end, 0.5, beta, gamma))


@given(
    st.integers(0, 60),
    st.integers(1, 30),
    st.integers(0, 40),
    st.integers(0, 50),
    st.floats(-2, 1.3),
    st.floats(-2, 1.3),
)
def test_the_contour_agrees_with_the_series_on_boxes(
    spare, infected, infections, recoveries, log_beta, log_gamma
):
    susceptible, recoveries = infections + spare, min(recoveries, infected + infections)
    bridge = box(
        susceptible, infected, infections, recoveries, 10**log_beta / (susceptible + 1), 10**log_gamma
    )
    assert contour.log_probability(bridge, 1.0, job()) == close_log(
        series.log_probability(bridge, 1.0, job())
    )


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("has_cycles", [False, True])
def test_random_networks_with_rates_of_many_sizes(seed, has_cycles):
    rng, size = np.random.default_rng(seed), 12
    pairs = {(i, i + 1) for i in range(size - 1)} | {
        tuple(pair) for pair in rng.integers(size, size=(25, 2)).tolist()
    }
    rates = {(i, j): 10 ** rng.uniform(-9, 2.5) for i, j in sorted(pairs) if i < j or (i > j and has_cycles)}
    bridge, expected = (
        network_of(rates, size).bridge(1, size - 2),
        log_by_matrix(rates, size, 1, size - 2, 3.0),
    )
    assert bridge.is_acyclic != has_cycles
    for method in [series, squaring, *[contour] * bridge.is_acyclic]:
        assert method.log_probability(bridge, 3.0, job()) == close_log(expected), method.__name__


def test_a_slow_state_that_is_seldom_visited_is_not_lost():
    rates = {(0, 1): 1e-200, (0, 2): 5e3, (1, 2): 0.5, (2, 3): 7e3, (3, 4): 2e3}
    assert contour.log_probability(network_of(rates, 5).bridge(0, 3), 1.0, job()) == close_log(
        log_by_matrix(rates, 5, 0, 3, 1.0)
    )


@pytest.mark.parametrize("end", [0, 3, 30])
@pytest.mark.parametrize(("beta", "gamma"), [(2e3, 1e3), (2e3, 1), (1e12, 1e10), (2, 1e3), (2e-3, 1e-3)])
def test_cycles_at_any_rates(beta, gamma, end):
    """At 1e12 the series would take 1e13 steps if it did not settle."""
    rates = sis(30, beta, gamma)
    bridge, expected = network_of(rates, 31).bridge(10, end), log_by_matrix(rates, 31, 10, end, 1.0)
    assert series.log_probability(bridge, 1.0, job(), most_steps=1e5) == pytest.approx(
        expected, abs=1e-11, rel=1e-12
    )
    assert squaring.log_probability(bridge, 1.0, job()) == close_log(expected)
    in_floats = squaring.log_probability_in_floats(bridge, 1.0, job())
    assert in_floats == close_log(expected) or (in_floats is None and expected < -250)


def test_a_law_settles_before_its_far_tail_does():
    """From 40 infected, the chance of being near extinction takes far longer to fall to its level."""
    bridge = network_of(sis(400, 1e4, 1e3), 401).bridge(40, 350)
    assert series.log_probability(bridge, 1.0, job(), most_steps=3e4) == close_log(
        squaring.log_probability_in_floats(bridge, 1.0, job())
    )


def test_squaring_goes_on_where_exponents_of_two_would_overflow():
    # The slower eigenvalue of [[-2, 1], [1, -1]] is all that is left.
    bridge = network_of({(0, 1): 1, (1, 0): 1, (0, 2): 1}, 3).bridge(0, 1)
    assert squaring.log_probability(bridge, 1e50, job()) == pytest.approx(
        (5**0.5 - 3) / 2 * 1e50, rel=1e-13, abs=0
    )


def test_a_bridge_holds_only_the_states_between():
    network = network_of({(0, 1): 1, (1, 2): 2, (1, 3): 4, (4, 1): 8, (2, 5): 16}, 6)
    bridge = network.bridge(0, 2)
    assert (bridge.exits.tolist(), bridge.leaks.tolist()) == ([1, 6, 16], [0, 4, 16])
    assert network.bridge(2, 0) is None


def test_stirlings_formula_keeps_its_digits():
    counts = np.array([0, 1, 39, 40, 41, 10**9 - 30_000, 10**9])
    with mpmath.workdps(40):
        for mean in (1e-200, 0.3, 1e9):
            exact = [float(n * mpmath.log(mean) - mean - mpmath.loggamma(n + 1)) for n in counts.tolist()]
            assert stirling.log_poisson(counts, mean) == close_log(exact)
    hits = np.array([0, 1, 45, 1000, 10**9])
    exact = [math.log(int(flint.fmpz.bin_uiui(10**9, min(k, 10**9 - k)))) for k in hits.tolist()]
    assert stirling.log_choose(0 * hits + 10**9, hits) == pytest.approx(exact, rel=1e-14, abs=0)


@pytest.mark.parametrize(
    ("end", "time"), [(330, 0.5), (150, 0.5), (599, 0.5), (0, 2.0), (301, 1e-60), (305, 1e-30)]
)
def test_floats_keep_the_tails_that_they_answer_for(end, time):
    bridge = network_of(sis(600, 2, 1), 601).bridge(300, end)
    counts = pd.DataFrame({"time": [0, time], "I": [300, end]})
    assert ms.loglik(ms.SIS(600, beta=2), counts=counts) == close_log(
        series.log_probability(bridge, time, job())
    )
