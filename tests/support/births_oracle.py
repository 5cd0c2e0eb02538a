"""Checks of SIR with births and deaths, against SciPy's sparse solver on the states with at most `MOST` people.

The population is Poisson with the mean 1, apart from its start, so it passes `MOST` with a probability below 1e-14.
"""

import itertools
from functools import cache

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, splu

import markovsir as ms

MOST = 20
REACTIONS = {"-> S": "1/2", "S -> I": "3*S*I/N", "I -> R": "I", "S ->": "S/2", "I ->": "I/2", "R ->": "R/2"}
MODEL = ms.Compartmental({"S": 2, "I": 1, "R": 0}, REACTIONS)
STATES = [each for each in itertools.product(range(MOST + 1), repeat=3) if each[1] and sum(each) <= MOST]
START, INFECTED = STATES.index((2, 1, 0)), np.array(STATES)[:, 1].astype(float)
#: The rate at which the last infective goes.
ENDING = 1.5 * (INFECTED == 1)


@cache
def matrices():
    """The generator among the states in which somebody is infected, and its entries for infections."""
    number = {state: k for k, state in enumerate(STATES)}
    generator, infections = (sparse.lil_array((len(STATES),) * 2) for _ in range(2))
    for k, (s, i, r) in enumerate(STATES):
        rates = {
            (s + 1, i, r): 0.5,
            (s - 1, i + 1, r): 3 * s * i / (s + i + r),
            (s, i - 1, r + 1): i,
            (s - 1, i, r): s / 2,
            (s, i - 1, r): i / 2,
            (s, i, r - 1): r / 2,
        }
        generator[k, k] = -sum(rates.values())
        for target, rate in rates.items():
            if target in number:
                generator[k, number[target]] = rate
                infections[k, number[target]] = rate * (target[1] > i)
    return generator.tocsc(), infections.tocsc()


def by_cases(count):
    """For each number of further cases, its probability from each state."""
    generator, infections = matrices()
    solve = splu(infections - generator).solve
    found = [solve(ENDING)]
    while len(found) < count:
        found.append(solve(infections @ found[-1]))
    return np.array(found)


def survival(time, weights):
    return expm_multiply(matrices()[0] * time, weights)[START]


def duration():
    law, ones = MODEL.duration(), np.ones(len(STATES))
    assert law.mean() == pytest.approx(splu(-matrices()[0]).solve(ones)[START], rel=1e-10)
    assert law.sf([1, 8]) == pytest.approx([survival(1, ones), survival(8, ones)], rel=1e-8, abs=0)
    assert (law.method, law.certified) == ("uniformization", True)


def final_size():
    size = MODEL.final_size(tol=1e-7)
    assert np.abs(size.pmf(np.arange(1, 31)) - by_cases(30)[:, START]).sum() <= size.error_bound < 1e-6


def peak():
    below = np.flatnonzero(INFECTED < 4)
    never = splu(-matrices()[0][below][:, below]).solve(ENDING[below])[below.tolist().index(START)]
    assert MODEL.time_to(I=4).probability == pytest.approx(1 - never, rel=1e-9)
    law = MODEL.peak(tol=1e-7)
    assert abs(law.cdf(3) - never) <= law.error_bound < 1e-6


def large_outbreaks():
    large, small = MODEL.given("cases > 2"), by_cases(2)
    chance = 1 - small[:, START].sum()
    assert large.probability == pytest.approx(chance, rel=1e-10)
    # The small outbreaks are taken from all of them. They have had no further case by the time 1, or one.
    generator, infections = matrices()
    counting = sparse.block_array([[generator - infections, infections], [None, generator - infections]])
    in_small = expm_multiply(counting.tocsc(), np.r_[INFECTED * small.sum(axis=0), INFECTED * small[0]])[
        START
    ]
    assert large.transient(1).mean("I") == pytest.approx(
        (survival(1, INFECTED) - in_small) / chance, rel=1e-8
    )
