"""Likelihoods under a condition or a random start, against the models' own distributions."""

import math

import numpy as np
import pytest
from assertions import assert_refused, close_log

import markovsir as ms

SIR, FROST = ms.SIR(8, beta=2), ms.ReedFrost(6, p=0.3)
COUNTS = {"time": [0, 1, 2], "S": [7, 5, 4], "I": [1, 2, 1]}
LOG = {"time": [0, 0.3, 0.7, 1.1], "S": [7, 6, 5, 5], "I": [1, 2, 3, 2]}


def chance_from(s, i):
    """The probability of more than 4 cases in all."""
    return SIR.replace(infected=i, recovered=8 - s - i).final_size().sf(4 - (8 - s - i))


@pytest.mark.parametrize(("kind", "rows"), [("counts", COUNTS), ("events", LOG)])
def test_a_condition_adds_the_ratio_of_its_probabilities(kind, rows):
    factor = chance_from(rows["S"][-1], rows["I"][-1]) / chance_from(7, 1)
    expected = ms.loglik(SIR, **{kind: rows}) + math.log(factor)
    assert ms.loglik(SIR.given("cases > 4"), **{kind: rows}) == close_log(expected)
    assert ms.Likelihood(SIR.replace(beta=1).given("cases > 4"), **{kind: rows})(beta=2) == close_log(
        expected
    )


@pytest.mark.parametrize("plain", [SIR, FROST])
def test_counts_agree_with_the_transient(plain):
    model, s = plain.given("cases > 4"), plain.population - 1
    rows = {"time": [0, 2], "S": [s, s - 2], "I": [1, 1]}
    assert ms.loglik(model, counts=rows) == close_log(math.log(model.transient(2).probability(S=s - 2, I=1)))


def test_what_a_fit_expects_has_the_condition():
    fit = ms.fit(SIR.given("cases > 4"), counts=COUNTS, free=["gamma"])
    later = fit.model.model.replace(infected=2, recovered=1).given("cases > 3")
    expected = fit.expected().query("time == 2 and compartment == 'I'")["expected"].item()
    assert expected == pytest.approx(later.transient(1).mean("I"), rel=1e-9)


def test_a_fit_to_large_outbreaks_needs_the_condition():
    model = ms.SIR(10, beta=1).given("cases > 4")
    runs = model.simulate(1500, rng=1, events=True)
    for data in {"events": runs.paths}, {"households": {"final_size": runs.final_size}}:
        low, high = ms.fit(model.replace(beta=2), free=["beta"], **data).interval("beta", 0.999)
        assert low < 1 < high
        assert ms.fit(model.model, free=["beta"], **data).interval("beta", 0.999)[0] > high
    counts = ms.fit(model, free=["beta"], events=runs.paths).expected()
    assert counts["expected"].tolist() == pytest.approx(counts["observed"].tolist(), rel=0.04)


def test_households():
    for model in (
        FROST.replace(infected=[0, 1, 2]),
        FROST.starting_from(FROST.transient(2)).given("cases > 1"),
    ):
        expected = model.final_size().logpmf([2, 5]).sum()
        assert ms.loglik(model, households={"final_size": [2, 5]}) == close_log(expected)
    law = ms.SIR(4, beta=2, infected=2).final_size()
    table = {"susceptible": [2], "infected": [2], "cases": [1]}
    assert ms.loglik(SIR.given("cases > 2"), households=table) == close_log(np.log(law.pmf(3) / law.sf(2)))


def test_the_first_row_replaces_a_random_start_with_a_warning():
    with pytest.warns(UserWarning, match="leaves out the model's random start"):
        assert ms.loglik(SIR.replace(infected=[2, 3]), counts=COUNTS) == ms.loglik(SIR, counts=COUNTS)


def test_refusals():
    seeded, table = FROST.replace(infected=[1, 2]), {"susceptible": [2], "infected": [1], "cases": [1]}
    assert_refused(lambda: ms.loglik(seeded, households=table), "would be ignored")
    assert_refused(lambda: ms.loglik(seeded, chains={"chain": ["1-1"]}), "would be ignored")
    assert_refused(lambda: ms.loglik(seeded, households={"cases": [1]}), "Give the column final_size")
    assert_refused(
        lambda: ms.loglik(FROST.given("cases > 1"), chains={"chain": ["1-1"]}), "cannot be conditioned"
    )
    assert_refused(lambda: ms.loglik(ms.SIS(8, beta=2).given("cases > 3"), counts=COUNTS), "needs its past")
    with pytest.raises(ms.InvalidData, match="given 'cases > 4' cannot produce"):
        ms.loglik(SIR.given("cases > 4"), counts=COUNTS | {"I": [1, 2, 0]})
    with pytest.raises(ms.InvalidData, match="cannot follow the model's start"):
        ms.loglik(SIR.replace(recovered=2).given("cases > 4"), counts=COUNTS)
