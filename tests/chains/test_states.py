import itertools

import numpy as np
import pytest

import markovsir as ms
from markovsir.chains.states import StateSpace


def test_order_is_that_of_hernandez():
    states = ms.SIR(3, beta=2).states
    assert states.names == ("s", "i")
    assert list(states) == [(3, 0), (2, 0), (1, 0), (0, 0), (2, 1), (1, 1), (0, 1), (1, 2), (0, 2), (0, 3)]


@pytest.mark.parametrize(("dimension", "population"), [(1, 5), (2, 1), (2, 9), (3, 6), (5, 4), (7, 2)])
def test_formulas_agree_with_sorting_every_state(dimension, population):
    every = [s for s in itertools.product(range(population + 1), repeat=dimension) if sum(s) <= population]
    every.sort(key=lambda state: (*state[:0:-1], -state[0]))
    space = StateSpace(tuple("abcdefg"[:dimension]), population)
    assert len(space) == len(every)
    assert list(space) == every
    assert [space.index(state) for state in every] == list(range(len(every)))
    assert space.to_array().tolist() == [list(state) for state in every]
    assert space._indices_of(np.array(every).T).tolist() == list(range(len(every)))


def test_a_huge_space_is_indexed_without_being_listed():
    n = 10**9
    states = ms.SIR(n, beta=2).states
    assert len(states) == (n + 1) * (n + 2) // 2
    assert states.index((n - 1, 1)) == n + 1
    assert states[-1] == (0, n)
    assert states[states.index((123_456_789, 87_654_321))] == (123_456_789, 87_654_321)


def test_it_behaves_as_a_sequence():
    states = ms.SIR(3, beta=2).states
    assert states[np.int64(4)] == (2, 1)
    assert states[1:3] == [(2, 0), (1, 0)]
    assert states.index(np.array([2, 1])) == 4
    with pytest.raises(IndexError, match="10 states"):
        states[10]


@pytest.mark.parametrize("state", [(3, 1), (-1, 1), (1,), (1, 1, 1), (0.5, 1), 3, "ab"])
def test_what_is_no_state_is_refused(state):
    states = ms.SIR(3, beta=2).states
    assert state not in states
    with pytest.raises(ValueError, match="is not a state"):
        states.index(state)
