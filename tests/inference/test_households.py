"""Households by type, ascertainment, and declared models as templates."""

import math
import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from loglik_oracles import published
from multitype_oracles import by_quadrature, by_stages

import markovsir as ms

HOME = ms.Multitype(
    {"child": 2, "adult": 1}, {"adult": 1}, beta=1.4, susceptibility={"child": 0.65}, shape=50
)
TYPED = [f"{kind}_{name}" for kind in ("susceptible", "infected", "cases") for name in ("child", "adult")]
ROWS = pd.DataFrame(
    [
        (2, 1, 0, 1, 1, 0, 3),
        (1, 2, 1, 0, 0, 2, 1),
        (2, 2, 0, 0, 1, 1, 2),
        (2, 1, 0, 1, 2, 1, 1),
        (0, 1, 0, 0, 0, 1, 4),
    ],
    columns=[*TYPED, "households"],
)
VACCINE = ms.Compartmental(
    {"S": 2, "V": 1, "I": 1, "R": 0},
    {"S -> I": "beta*S*I/N", "V -> I": "risk*beta*V*I/N", "I -> R": "I"},
    {"beta": 2, "risk": 0.5},
    susceptible_in=["S", "V"],
)


def test_the_dutch_households():
    path = published("dutch-households.csv")
    assert ms.loglik(HOME, households=path) == pytest.approx(-99.4721281730, abs=1e-9)
    fit = ms.fit(HOME, households=path, free=["beta", "susceptibility.child"])
    assert fit.loglik == pytest.approx(-98.6576149, abs=1e-7)
    assert list(fit.estimates.values()) == pytest.approx([1.66821, 0.57927], abs=1e-5)
    assert fit.model.types == ("child", "adult", "teen")
    assert fit.expected()[["observed", "expected"]].sum().tolist() == pytest.approx([55, 55], rel=1e-13)


@pytest.mark.parametrize("ascertained", [False, True])
def test_the_likelihood_against_quadrature(ascertained):
    expected = 0
    for *counts, weight in ROWS.to_numpy().tolist():
        rates = np.array([[0.65, 3], [0.65, 1]]) * 1.4 / sum(counts[:4]) ** 0.7
        law = by_quadrature(tuple(counts[:2]), tuple(counts[2:4]), rates, 2.5, 0.2)
        found = 1 - law[0, 0] if ascertained and not any(counts[2:4]) else 1
        expected += weight * math.log(law[tuple(counts[4:])] / found)
    likelihood = pickle.loads(pickle.dumps(ms.Likelihood(HOME, households=ROWS, ascertained=ascertained)))
    found = likelihood(shape=2.5, community=0.2, scaling=0.7, **{"mixing.child.adult": 3})
    assert found == pytest.approx(expected, rel=1e-10)
    assert likelihood(community=0) == -math.inf


@pytest.mark.parametrize("community", [1e-150, 1e-20, 1e-9, 0.3])
def test_ascertainment_where_outside_infection_is_rare(community):
    """Two susceptibles, of whom one is infected. The probability is 2c(1 - c)q / (2c - c²)."""
    row = {"susceptible": [2], "infected": [0], "cases": [1]}
    expected = math.log(2 * (1 - community) * 0.75 / (2 - community))
    models = [ms.Multitype(2, 0, beta="2/3", community=community)]
    models += [ms.ReedFrost(2, p=0.25, infected=0, community=community)] * (community > 1e-100)
    for model in models:
        assert ms.loglik(model, households=row, ascertained=True) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("model", "free"),
    [
        (ms.Multitype(2, 0, beta=1, community=0.1), "beta"),
        (ms.ReedFrost(2, p=0.5, infected=0, community=0.1), "p"),
    ],
)
def test_an_ascertained_fit_expects_no_household_without_a_case(model, free):
    fit = ms.fit(model, households={"cases": [1, 2], "households": [30, 20]}, free=free, ascertained=True)
    assert fit.expected()["expected"].tolist() == pytest.approx([0, 30, 20], abs=1e-5)


def test_simulated_households_give_back_their_parameters():
    truth = HOME.replace(shape=2, community=0.05, scaling=0.6, beta=0.9, infectivity={"child": 1.5})
    homes = [
        ({"child": 1}, {"adult": 1}),
        ({"child": 1, "adult": 2}, {"child": 1}),
        ({"child": 2, "adult": 1}, {"adult": 0}),
    ]
    table = pd.concat(
        truth.replace(susceptible=s, infected=i).simulate(3000, rng=k).to_frame()
        for k, (s, i) in enumerate(homes)
    )
    expected = {"beta": 0.9, "community": 0.05, "scaling": 0.6, "susceptibility.child": 0.65}
    start = truth.replace(beta=2, community=0, scaling="N", susceptibility=None)
    fit = ms.fit(start, households=table, free=list(expected))
    errors = np.sqrt(np.diag(fit.covariance()))
    assert errors.max() < 0.2
    assert np.all(np.abs(np.subtract(list(fit.estimates.values()), list(expected.values()))) < 4 * errors)


def test_a_type_that_only_the_table_has_can_be_free():
    """In a pair, a case infects the other with the probability r / (1 + r)."""
    table = {"Susceptible teen": 1, "infected_teen": 1, "ill": [0, 1], "households": [10, 30]}
    model = ms.Multitype({"adult": 1}, {"adult": 1}, beta=2)
    fit = ms.fit(model, households=table, columns={"ill": "cases_teen"}, free="susceptibility.teen")
    assert fit.estimates == {"susceptibility.teen": pytest.approx(3, rel=1e-6)}
    assert "The model has no teen" in fit.notes[0]


def test_types_that_may_be_spelled_in_two_ways_get_a_warning():
    with pytest.warns(UserWarning, match="no columns for child.*columns for kid"):
        ms.loglik(HOME, households=ROWS.rename(columns=lambda name: name.replace("child", "kid")))


def test_totals_are_no_type_and_rows_may_be_like_the_model():
    totals = {
        f"{kind}_total": ROWS.filter(like=kind).sum(axis=1) for kind in ("susceptible", "infected", "cases")
    }
    model = HOME.replace(community=0.1)
    assert ms.loglik(model, households=ROWS.assign(**totals)) == ms.loglik(model, households=ROWS)
    alike = ROWS.iloc[[0, 3]]
    assert ms.loglik(model, households=alike.iloc[:, 4:]) == ms.loglik(model, households=alike)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (
            ROWS.assign(cases_child=[1, 2, 0, 0, 0]),
            r"homes.csv, line 3, column 'cases_child'.*at most susceptible_child",
        ),
        (
            ROWS.assign(infected_adult=[1, 0, -1, 0, 0]),
            r"homes.csv, line 4, column 'infected_adult'.*not '-1'",
        ),
        (ROWS.assign(cases_adult=[0.5, 0, 0, 0, 0]), r"line 2, column 'cases_adult'.*whole number"),
        (ROWS.assign(cases_adult=[0, None, 0, 0, 0]), r"line 3, column 'cases_adult'.*missing"),
        (ROWS.assign(cases_adult=[0, 2, 1, 1, 0]), r"line 6: the household has no case, but ascertained"),
        (ROWS.assign(susceptible_adult=[1, 2, 2, 1, 0], cases_adult=0), r"line 6: the household has nobody"),
        (ROWS.drop(columns="infected_child"), "homes.csv: cannot find a column for infected_child"),
        (ROWS.iloc[:, 4:].assign(infected=2), "cannot find a column for susceptible_child"),
        (ROWS[["cases_child"]], "cannot find a column for cases_adult"),
        (ROWS.rename(columns={"households": "n"}), "'n' may count the households"),
        (pd.DataFrame({"susceptible": [2], "infected": 1, "cases": 1}), "cases_child and cases_adult"),
    ],
)
def test_bad_rows_are_named(tmp_path, table, words):
    table.to_csv(tmp_path / "homes.csv", index=False)
    with pytest.raises(ms.InvalidData, match=words):
        ms.loglik(HOME, households=tmp_path / "homes.csv", ascertained=True)


def test_combinations_that_make_no_sense():
    counts = {"time": [0, 1], "S": [2, 1], "I": [1, 1]}
    with pytest.raises(ms.InvalidModel, match="fitted to households=, not to counts="):
        ms.loglik(HOME, counts=counts)
    with pytest.raises(ms.InvalidModel, match="ascertained=True is for households="):
        ms.loglik(ms.SIR(3, beta=1), counts=counts, ascertained=True)
    with pytest.raises(ms.InvalidModel, match=r"Did you mean 'susceptibility\.child'"):
        ms.fit(HOME, households=ROWS, free="susceptibility.chlid")
    with pytest.raises(ms.InvalidData, match=r"cannot produce cases_child=1 and cases_adult=1.*community=0"):
        ms.fit(HOME, households=ROWS, free="beta")


def test_a_declared_template_against_the_exact_jump_chain():
    table = pd.DataFrame(
        [(2, 1, 1, 0, 2), (0, 3, 2, 0, 1), (1, 1, 1, 2, 0)], columns=["S", "V", "I", "R", "cases"]
    )
    expected = 0
    for s, v, i, r, cases in table.to_numpy().tolist():
        rates = [[Fraction(2, s + v + i + r), Fraction(1, s + v + i + r)]] * 2
        expected += math.log(
            sum(p for k, p in by_stages((s, v), (i, 0), rates, 1).items() if sum(k) == cases)
        )
    assert ms.loglik(VACCINE, households=table) == pytest.approx(expected, rel=1e-12)
    renamed = table.rename(columns={"V": "jabbed", "I": "infected"})
    assert ms.loglik(VACCINE, households=renamed, columns={"jabbed": "V"}) == pytest.approx(
        expected, rel=1e-12
    )
    frame = ms.fit(VACCINE, households=table, free="beta").expected()
    assert list(frame.columns) == ["S", "V", "I", "R", "cases", "observed", "expected"]
    assert frame["expected"].sum() == pytest.approx(3)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"S": [2], "I": 1, "cases": 1}, "cannot find a column for V"),
        ({"susceptible": [2], "infected": 1, "cases": 1}, "does not say who starts in S or V"),
        ({"S": [2], "V": -1, "I": 1, "cases": 1}, "column 'V'.*whole number"),
        ({"S": [2], "V": 1, "I": 1, "cases": 4}, "column 'cases'.*at most"),
        ({"S": [1], "V": 0, "I": 1, "R": 2, "cases": 2}, "cannot produce cases=2 from S=1, V=0, I=1 and R=2"),
    ],
)
def test_bad_rows_for_a_declared_template(table, words):
    with pytest.raises(ms.InvalidData, match=words):
        ms.loglik(VACCINE, households=table)
