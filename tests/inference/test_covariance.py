"""A fit's covariance matrix and its log-likelihood by row, against formulas."""

import math

import numpy as np
import pytest

import markovsir as ms

PAIRS = {"cases": [0, 1], "households": [70, 30]}
LOG = {"time": [0, 0.4, 0.9, 2.1], "S": [2, 1, 1, 1], "I": [1, 2, 1, 0]}


def test_a_binomial_proportion():
    fit = ms.fit(ms.ReedFrost(2, p=0.5), households=PAIRS, free="p")
    assert fit.covariance().loc["p", "p"] == pytest.approx(0.3 * 0.7 / 100, rel=1e-5)
    rows = fit.loglik_by_row()
    assert rows[["row", "households"]].to_numpy().tolist() == [[0, 70], [1, 30]]
    assert rows["loglik"].tolist() == pytest.approx([70 * math.log(0.7), 30 * math.log(0.3)], rel=1e-6)


@pytest.mark.parametrize("bounds", [None, (0.1, 50), (None, 7), (None, None)])
def test_correlated_estimates_on_every_scale(bounds):
    """The rates are b*g and g. Those of a log are independent, and each has the variance rate² / events."""
    model = ms.Compartmental(
        {"S": 2, "I": 1, "R": 0}, {"S -> I": "b*g*S*I/N", "I -> R": "g*I"}, {"b": 1, "g": 1}
    )
    fit = ms.fit(model, events=LOG, free=["b", "g"], bounds={"b": bounds})
    b, g = 1.3, 1 / 1.3
    expected = [[b**2 * (1 + 1 / 2), -b * g / 2], [-b * g / 2, g**2 / 2]]
    assert fit.covariance().to_numpy() == pytest.approx(np.array(expected), rel=1e-5)


def test_rows_of_runs():
    fit = ms.fit(ms.SIR(3, beta=1), events=LOG, free=["beta", "gamma"])
    g, rows = 1 / 1.3, fit.loglik_by_row()
    terms = [
        math.log(2 / 3) - 0.4 * (2 / 3 + g),
        math.log(2 * g) - (1 / 3 + g),
        math.log(g) - 1.2 * (1 / 3 + g),
    ]
    assert rows["time"].tolist() == LOG["time"]
    assert rows["loglik"].tolist() == pytest.approx([0, *terms], rel=1e-6)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (
            ms.SIR(5, beta=2),
            {"counts": {"run": [1, 1, 2, 2], "time": [0, 1] * 2, "S": [4, 2, 3, 3], "I": [1, 2, 2, 0]}},
        ),
        (ms.SIR(3, beta=2), {"households": {"final_size": [1, 3, 3, 2]}}),
        (
            ms.ReedFrost(3, p=0.5),
            {"chains": {"chain": ["1", "1-1", "1-2", "1-1-1"], "households": [3, 2, 0, 1]}},
        ),
    ],
)
def test_the_rows_add_up(model, data):
    fit = ms.fit(model, free="p" if "chains" in data else "beta", **data)
    assert len(fit.loglik_by_row()) == 4
    assert fit.loglik_by_row()["loglik"].sum() == pytest.approx(fit.loglik, rel=1e-13)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_there_is_no_variance_where_the_approximation_fails():
    assert ms.fit(ms.SIR(2, beta=1), households=PAIRS, free="beta,gamma").covariance().isna().all(axis=None)
    table = {"susceptible": 1, "infected": [1, 1, 0], "cases": [0, 1, 0], "households": [70, 30, 10]}
    model = ms.Multitype({"all": 1, "other": 0}, {"all": 1}, beta=1, community=0.1)
    table = {name if name == "households" else f"{name}_all": column for name, column in table.items()}
    matrix = ms.fit(model, households=table, free="beta,community,infectivity.other").covariance()
    assert matrix.notna().sum(axis=None) == 1
    # beta is 2p / (1 - p) for the proportion p.
    assert matrix.loc["beta", "beta"] == pytest.approx((2 / 0.7**2) ** 2 * 0.3 * 0.7 / 100, rel=1e-5)
