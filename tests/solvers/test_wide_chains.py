"""An open population of three compartments, beyond its rows in the table of solvers."""

import math

import numpy as np
import pytest
from births_oracle import INFECTED, MODEL, REACTIONS, START, STATES, matrices, survival
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, splu

import markovsir as ms


def test_a_total():
    generator, total = matrices()[0], MODEL.total("2*I")
    assert total.mean() == pytest.approx(splu(-generator).solve(2 * INFECTED)[START], rel=1e-10)
    on_its_clock = sparse.diags_array(0.5 / INFECTED) @ generator
    assert total.sf(5) == pytest.approx(
        expm_multiply(5 * on_its_clock, np.ones(len(STATES)))[START], rel=1e-8
    )


def test_a_table_of_rates_hands_over_to_it():
    timed = MODEL.replace(transitions=REACTIONS | {"I -> R": "I if t < 1 else I + 0*S"})
    assert timed.duration().mean() == pytest.approx(MODEL.duration().mean(), rel=1e-10)
    assert timed.total("I").mean() == pytest.approx(MODEL.total("I").mean(), rel=1e-8)


def test_a_later_start_has_an_atom_for_the_outbreaks_that_are_over():
    remaining, ones = MODEL.starting_from(MODEL.transient(1)).duration(), np.ones(len(STATES))
    assert remaining.sf([0, 2]) == pytest.approx([survival(1, ones), survival(3, ones)], rel=1e-8)


def test_a_rare_goal_that_outlasts_the_infection_is_not_waited_for():
    """Without infection S is a birth and death chain, whose mean time from k to k + 1 is k! times the sum of 1 / j!."""
    climb = sum(2 * math.factorial(k) * sum(1 / math.factorial(j) for j in range(k + 1)) for k in range(10))
    assert MODEL.time_to("S >= 10").mean() == pytest.approx(climb, rel=1e-5)


def test_what_never_settles_is_still_refused():
    with pytest.raises(ms.InvalidModel, match="no peak"):
        MODEL.peak("S")
