"""The simple epidemic: its duration is a sum of independent exponentials."""

import math

import numpy as np
import pytest
from assertions import assert_refused
from oracles import assert_close
from scipy import stats
from scipy.sparse.linalg import expm_multiply

import markovsir as ms


@pytest.mark.parametrize(
    ("n", "mean"), [(10, 0.53253968), (20, 0.34264187), (100, 0.10272035), (500, 0.02711706)]
)
def test_mean_durations_of_gani_and_swift(n, mean):
    law, holds = ms.SI(n + 1, scaling="none").duration(), 1 / (np.arange(1, n + 1) * np.arange(n, 0, -1))
    assert_close(law.mean(), mean, abs=5e-9)
    assert_close([law.var(), law.laplace(2)], [holds @ holds, np.prod(1 / (1 + 2 * holds))], rel=1e-11)


@pytest.mark.parametrize("method", [None, "uniformization", "reference"])
def test_two_equal_rates_give_a_gamma_law(method):
    law, times = ms.SI(3, beta=3).duration(method=method), [1e-8, 0.3, 2, 100]
    for name in ("pdf", "cdf", "sf"):
        assert_close(getattr(law, name)(times), getattr(stats.gamma(2, scale=0.5), name)(times), rel=1e-7)


def test_states_matrices_and_course():
    model = ms.SI(4, scaling="none")
    assert list(model.states) == [(4,), (3,), (2,), (1,), (0,)]
    assert model.generator().diagonal(1).tolist() == [0, 3, 4, 3]
    assert_close(model.expected_durations(), [0, 11 / 12, 7 / 12, 1 / 3, 0], rel=1e-15)
    state = model.transient(1)
    assert_close(state.probabilities, [0, 0.04978707, 0.09441429, 0.21978767, 0.63601098], abs=5e-9)
    assert_close(state.mean("S") + state.mean("I"), 4, rel=1e-12)
    assert model.final_size().pmf(4) == model.peak().pmf(4) == 1


@pytest.mark.slow
def test_the_course_of_thousands_needs_room_for_a_line_of_states_only():
    model, start = ms.SI(6000), np.eye(1, 6001, 1)[0]
    expected = expm_multiply(8 * model.generator().T, start)
    assert_close(model.transient(8, max_memory="60MB").probabilities, expected, abs=1e-12)


def test_a_goal_below_the_susceptibles_at_the_start_is_met_at_once_and_says_so():
    with pytest.warns(UserWarning, match="at least 0 in S, which starts at 9"):
        assert ms.SI(10).time_to(S=0).mean() == 0


def test_simulation_follows_the_law():
    model = ms.SI(40, beta=2, infected=2)
    assert stats.kstest(model.simulate(5000, rng=1).duration, model.duration().cdf).pvalue > 0.001
    assert model.replace(infected=40).duration().mean() == 0


@pytest.mark.parametrize("changes", [{"beta": 0}, {"infected": 0}])
def test_an_epidemic_that_never_ends_says_so(changes):
    model = ms.SI(5).replace(**changes)
    assert_refused(model.duration, "can go on for ever" if model.infected else "may never reach everybody")
    assert model.simulate(1).duration[0] == math.inf
    assert model.final_size().pmf(model.infected) == 1
