"""Small chains at tiny probabilities and long times."""

import math
from fractions import Fraction

import numpy as np
import pytest
from declared_oracle import Dense
from oracles import assert_close

import markovsir as ms

SIS = ms.Compartmental({"S": 7, "I": 1}, {"S -> I": "b*S*I/N", "I -> S": "I"}, {"b": 6})


def test_a_few_steps_of_a_slow_chain_drop_nothing():
    model = ms.SteppedSIR(6, beta=0.9, dt=1, gamma=2e-6, infected=2)
    exact = model.duration(exact=True).cdf(3)
    assert exact < 1e-11
    assert_close(model.duration().cdf(3), exact, rel=1e-12)
    assert_close(model.transient(3).probability(I=0), exact, rel=1e-12)


@pytest.mark.parametrize("model", [ms.SIR(8, beta=0.5), ms.SEIR(7, beta=0.5, sigma=1)], ids=["SIR", "SEIR"])
def test_the_state_of_a_small_chain_drops_nothing(model):
    proven = model.transient(0.01, digits=20).probability(S=0)
    assert proven < 1e-15
    assert_close(model.transient(0.01).probability(S=0), proven, rel=1e-10)


@pytest.mark.parametrize("steps", [2, 40])
def test_a_few_steps_towards_a_goal_cost_a_few_steps(steps):
    """The whole table has millions of steps, which these limits would refuse."""
    model = ms.SteppedSIR(4, beta=10, dt=0.1, gamma=2e-5)
    law, exact = model.time_to(I=4, max_minutes=0.02), model.time_to(I=4, exact=True)
    time = steps / 10
    assert_close([law.cdf(time), law.sf(time)], [exact.cdf(time), exact.sf(time)], rel=1e-10)
    assert abs(Fraction(law.cdf(time)) - exact.cdf(time)) <= law.error_bound < 1e-9
    assert exact.cdf(law.median() - 0.1) < 0.5 <= exact.cdf(law.median())


def test_digits_at_a_long_time():
    oracle, times = Dense(SIS), (3, 10**6)
    for time in times:
        expected = oracle.curves(oracle.is_over, time)
        law = SIS.duration(digits=25, max_minutes=0.05)
        assert_close([law.cdf(time), law.sf(time)], [expected["cdf"], expected["sf"]], rel=1e-14)


@pytest.mark.parametrize("time", [1e5, 1e9])
def test_the_whole_tail_at_a_long_time(time):
    """With two people the rates out of I = 1 and I = 2 are both 2, and the slowest decay is at 2 - √2."""
    expected = (math.sqrt(2) - 2) * time - math.log(2)
    sis = ms.SIS(2, beta=2)
    for options in {}, {"digits": 20}:
        assert_close(
            sis.transient(time, max_minutes=0.05, **options).marginal("I").logpmf(1), expected, rel=1e-13
        )
    assert_close(
        ms.SIR(2, beta=2).transient(time, max_minutes=0.05).marginal("I").logpmf(2),
        -2 * time + math.log(time),
        rel=1e-13,
    )


def test_a_chance_of_escape_near_the_smallest_float():
    """0.001 to the power 102 is 1e-306."""
    model = ms.ReedFrost(105, p=0.999)
    matrix = model.transition_matrix()
    row = matrix[[model.states.index((3, 102))]].toarray().ravel()
    assert_close(row[[model.states.index((0, 3)), model.states.index((1, 2))]], [1, 3e-306], rel=1e-12)
    assert_close(matrix.sum(axis=1), np.ones(model.states.size), rel=1e-13)
