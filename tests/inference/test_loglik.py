"""Likelihoods against published values and against the definitions of the models."""

import itertools
import math
import pickle
from collections import defaultdict

import mpmath
import numpy as np
import pandas as pd
import pytest
import sympy
from assertions import close_log
from loglik_oracles import log_by_definition, log_by_residues, published

import markovsir as ms
from markovsir.inference.data_kinds import recognise

EYAM = ms.SIR(261, beta=0.0196, gamma=3.204, scaling="none")
FACTORS = [1e-3, 1, 1e3]
SIRS = {"S -> I": "beta*S*I/N", "I -> R": "gamma*I", "R -> S": "omega*R"}


def table(headings, *rows):
    return pd.DataFrame(rows, columns=headings.split())


def test_eyam():
    for method in (None, "reference"):
        assert ms.loglik(EYAM, counts=published("eyam.csv"), method=method) == pytest.approx(
            -40.5179931519256, abs=1e-12
        )


@pytest.mark.parametrize(("on_beta", "on_gamma"), list(itertools.product(FACTORS, FACTORS)))
def test_eyam_far_from_the_optimum(on_beta, on_gamma):
    """The last two intervals, which are small enough for the residues. As a declared model it takes no shortcut."""
    counts, beta, gamma = pd.read_csv(published("eyam.csv")).tail(3), 0.0196 * on_beta, 3.204 * on_gamma
    exact = log_by_residues((110, 8), (97, 8), 0.5, beta, gamma) + log_by_residues(
        (97, 8), (83, 0), 1, beta, gamma
    )
    declared = ms.Compartmental(
        {"S": 260, "I": 1, "R": 0}, {"S -> I": "beta*S*I", "I -> R": "gamma*I"}, {"beta": 1, "gamma": 1}
    )
    for model in (EYAM, declared):
        assert ms.loglik(model.replace(beta=beta, gamma=gamma), counts=counts) == close_log(exact)


def test_sis_returns_to_where_it_was():
    chance = math.exp(ms.loglik(ms.SIS(20, beta=2), counts=table("time I", (0, 10), (1, 10))))
    assert chance == pytest.approx(0.132, abs=5e-4)


def _cases(b):
    """A model, its columns, its moves by definition, and a path."""
    yield ms.SI(9, beta=b), "I", lambda i: {(i + 1,): b * i * (9 - i) / 9}, [(1,), (1,), (4,), (9,), (9,)]
    yield (
        ms.SIS(12, beta=b, gamma=0.7, scaling="N-1"),
        "I",
        lambda i: {(i + 1,): b * i * (12 - i) / 11, (i - 1,): 0.7 * i},
        [(3,), (12,), (5,), (0,), (0,)],
    )
    yield (
        ms.SIR(6, beta=b, gamma=b / 2),
        "R I",
        lambda r, i: {(r, i + 1): b * (6 - r - i) * i / 6, (r + 1, i - 1): b / 2 * i},
        [(1, 1), (2, 2), (2, 2), (5, 0)],
    )
    yield (
        ms.SEIR(5, beta=b, sigma=0.6),
        "S E I",
        lambda s, e, i: {(s - 1, e + 1, i): b * s * i / 5, (s, e - 1, i + 1): 0.6 * e, (s, e, i - 1): i},
        [(4, 1, 0), (2, 1, 1), (1, 1, 0), (1, 0, 0)],
    )
    staged = ms.SIR(4, beta=b, stages=2, infectivity=[1.5, 0.5])
    yield (
        staged,
        " ".join(["S", *staged.states.names[1:]]),
        lambda s, i, j: {
            (s - 1, i + 1, j): b * s * (1.5 * i + j / 2) / 4,
            (s, i - 1, j + 1): 2 * i,
            (s, i, j - 1): 2 * j,
        },
        [(3, 1, 0), (1, 1, 1), (1, 0, 1)],
    )
    yield (
        ms.Compartmental({"S": 4, "I": 1, "R": 0}, SIRS, {"beta": b, "gamma": 1, "omega": 0.4}),
        "S I",
        lambda s, i: {(s - 1, i + 1): b * s * i / 5, (s, i - 1): i, (s + 1, i): 0.4 * (5 - s - i)},
        [(2, 2), (4, 1), (0, 3), (3, 0), (5, 0)],
    )
    yield (
        ms.Compartmental(
            {"S": 4, "I": 1, "R": 0, "V": 0}, {"S -> I": "b*S*I", "I -> R": "I", "S -> V": "0.3*S"}, {"b": b}
        ),
        "S I V",
        lambda s, i, v: {(s - 1, i + 1, v): b * s * i, (s, i - 1, v): i, (s - 1, i, v + 1): 0.3 * s},
        [(4, 1, 0), (2, 1, 1), (1, 0, 1), (0, 0, 2)],
    )
    # Each group keeps its size, so four columns determine six compartments.
    groups = {
        "S1 -> I1": "b*S1*(I1 + I2/4)",
        "S2 -> I2": "b*S2*(I2 + I1/4)",
        "I1 -> R1": "I1",
        "I2 -> R2": "I2",
    }
    people = {"S1": 1, "I1": 1, "R1": 0, "S2": 2, "I2": 0, "R2": 0}
    yield (
        ms.Compartmental(people, groups, {"b": b}, susceptible_in=["S1", "S2"], infected_in=["I1", "I2"]),
        "S1 I1 S2 I2",
        lambda s, i, t, j: {
            (s - 1, i + 1, t, j): b * s * (i + j / 4),
            (s, i, t - 1, j + 1): b * t * (j + i / 4),
            (s, i - 1, t, j): i,
            (s, i, t, j - 1): j,
        },
        [(1, 1, 2, 0), (1, 0, 1, 1), (0, 1, 0, 0)],
    )


@pytest.mark.parametrize("case", range(len(list(_cases(1)))))
@pytest.mark.parametrize("factor", FACTORS)
def test_continuous_models_against_the_matrix_exponential(case, factor):
    model, headings, moves, path = list(_cases(2 * factor))[case]
    counts = table(headings, *path).assign(time=0.75 * np.arange(len(path)) - 1)
    exact = sum(log_by_definition(moves, *pair, 0.75) for pair in itertools.pairwise(path))
    assert exact > -math.inf
    assert ms.loglik(model, counts=counts) == close_log(exact)


def _binomial(hits, trials, log_escape):
    return (
        math.comb(trials, hits)
        * (-mpmath.expm1(log_escape)) ** hits
        * mpmath.exp(log_escape * (trials - hits))
    )


def _by_steps(moves, path, steps):
    total = 0
    for (start, end), count in zip(itertools.pairwise(path), steps, strict=True):
        law = {start: mpmath.mpf(1)}
        for _ in range(count):
            law, before = defaultdict(int), law
            for state, mass in before.items():
                for target, chance in moves(*state):
                    law[target] += mass * chance
        total += mpmath.log(law[end])
    return float(total)


@pytest.mark.parametrize("beta", [1e-90, 2, 2e4])
def test_stepped_sir_step_by_step(beta):
    def moves(s, i):
        for k, r in itertools.product(range(s + 1), range(i + 1)):
            yield (
                (s - k, i + k - r),
                _binomial(k, s, mpmath.mpf(-beta) * i / 80) * _binomial(r, i, mpmath.mpf(-0.1)),
            )

    path = [(7, 1), (6, 2), (4, 2), (2, 1), (2, 0), (2, 0)]
    counts = table("S I", *path).assign(time=[0, 0.1, 0.1 * 3, 1, 1.4, 2])
    model = ms.SteppedSIR(8, beta=beta, dt=0.1, rule="exponential")
    assert ms.loglik(model, counts=counts) == close_log(_by_steps(moves, path, [1, 2, 7, 4, 6]))


@pytest.mark.parametrize("p", [1e-99, 0.3, 1])
def test_cohorts_and_groups_step_by_step(p):
    def moves(a, b, y0, y1):
        log_safe = mpmath.log1p(-mpmath.mpf(p) * min(y0 + y1, 7.5) / 8)
        for j, k in itertools.product(range(a + 1), range(b + 1)):
            yield (a - j, b - k, j + k, y0), _binomial(j, a, log_safe) * _binomial(k, b, 3 * log_safe)

    path = [(4, 4, 0, 1), (4, 3, 1, 0), (2, 1, 1, 2), (1, 1, 0, 0)]
    model = ms.TuckwellWilliams(9, p=p, infectious_period=2, groups=[(4, 1), (4, 3)])
    counts = table("x0 x1 y0 y1", *path).assign(time=[0, 1, 4, 24])
    assert ms.loglik(model, counts=counts) == close_log(_by_steps(moves, path, [1, 3, 20]))


def test_without_recovery_step_by_step():
    def moves(x):
        return [((x - k,), _binomial(k, x, 2 * mpmath.log1p(-0.06 * (6 - x)))) for k in range(x + 1)]

    model = ms.TuckwellWilliams(6, p=0.3, infectious_period=math.inf, contacts=2)
    counts = table("time S", (0, 5), (1, 4), (5, 1))
    assert ms.loglik(model, counts=counts) == close_log(_by_steps(moves, [(5,), (4,), (1,)], [1, 4]))


def test_one_generation_among_a_million_far_below_the_floats():
    counts = table("time S I", (0, 999_000, 1000), (1, 998_000, 1000))
    with mpmath.workdps(30):
        exact = float(mpmath.log(_binomial(1000, 999_000, 1000 * mpmath.log(mpmath.mpf("0.1")))))
    assert ms.loglik(ms.ReedFrost(10**6, p=0.9), counts=counts) == close_log(exact)


def test_the_chances_of_all_later_rows_add_up_to_1():
    model = ms.SIR(7, beta=2.5)
    ends = [(s, i) for s in range(6) for i in range(8 - s)]
    chances = [math.exp(ms.loglik(model, counts=table("time S I", (0, 5, 2), (0.8, *end)))) for end in ends]
    assert math.fsum(chances) == pytest.approx(1, abs=1e-13)


def test_only_the_states_between_are_solved():
    """The whole chain has 5e17 states."""
    counts = table("time S I", (0, 10**9 - 3, 3), (1, 10**9 - 9, 5))
    declared = ms.Compartmental({"S": 10**9 - 1, "I": 1, "R": 0}, {"S -> I": "2*S*I/N", "I -> R": "I"})
    exact = log_by_residues((10**9 - 3, 3), (10**9 - 9, 5), 1, 2e-9, 1)
    assert ms.loglik(ms.SIR(10**9, beta=2), counts=counts) == close_log(exact)
    assert ms.loglik(declared, counts=counts) == close_log(exact)


@pytest.mark.parametrize(
    "model", [ms.SIR(30, beta=2, infected=4), ms.SIS(30, beta=2, infected=4), ms.Greenwood(30, p=0.1)]
)
def test_runs_are_independent_in_any_order(model):
    paths = model.simulate(5, rng=1, times=[0, 1, 3]).paths
    each = sum(ms.loglik(model, counts=run.drop(columns="run")) for _, run in paths.groupby("run"))
    assert ms.loglik(model, counts=paths.sort_values("time")) == close_log(each)


def test_a_likelihood_follows_parameters_that_open_and_close_moves():
    model = ms.Compartmental(
        {"S": 5, "I": 2, "R": 0}, {"S -> I": "S*max(I - c, 0)", "I -> R": "g*I"}, {"c": 2, "g": 1}
    )
    counts = table("time S I", (0, 5, 2), (1, 2, 2))
    likelihood = pickle.loads(pickle.dumps(ms.Likelihood(model, counts=counts)))
    for c, g in [(2, 1), (1.5, 1), (0.5, 1), (0.5, 0), (1.5, 2), (3, 1), (0, 1)]:
        exact = log_by_definition(
            lambda s, i, c=c, g=g: {(s - 1, i + 1): s * max(i - c, 0), (s, i - 1): g * i}, (5, 2), (2, 2), 1
        )
        assert likelihood(c=c, g=g) == close_log(exact)


@pytest.mark.parametrize(
    "model",
    [
        ms.SIR(50, beta=1e-90, recovered=7),
        ms.SIR(50, beta=1e90, scaling="none", stages=2),
        ms.SEIR(50, beta=2, sigma=1, exposed=3),
        ms.ReedFrost(50, p=1e-99),
        ms.Greenwood(50, p=1 - 1e-15),
        ms.TuckwellWilliams(50, p=0.2, contacts=3, infectious_period=2),
        ms.SteppedSIR(50, beta=2, dt=0.1),
    ],
    ids=repr,
)
def test_each_row_of_households_sets_the_population(model):
    rows, exact = [(5, 1, 0, 3), (5, 1, 5, 2), (2, 2, 1, 4), (5, 1, 2, 0), (0, 1, 0, 9)], 0
    nobody = {name: 0 for name in ("recovered", "exposed") if hasattr(model, name)}
    for s, i, cases, count in rows:
        chance = model.replace(population=s + i, infected=i, **nobody).final_size(exact=True).pmf(i + cases)
        exact += count * (math.log(chance.numerator) - math.log(chance.denominator))
    assert ms.loglik(model, households=table("susceptible infected cases households", *rows)) == close_log(
        exact
    )


@pytest.mark.parametrize("p", [1e-99, 0.3])
def test_a_chain_by_hand(p):
    chains, q = table("susceptible chain", (4, "1-2-1")), 1 - p
    # Two of four, then one of two, then none of one.
    first, last = math.log(6 * q**2) + 2 * math.log(p), math.log(q)
    assert ms.loglik(ms.Greenwood(2, p=p), chains=chains) == close_log(first + math.log(2 * p * q) + last)
    assert ms.loglik(ms.ReedFrost(2, p=p), chains=chains) == close_log(
        first + math.log(2 * p * (1 + q) * q**2) + last
    )


def test_chains_with_quiet_days_add_up_to_the_final_size():
    model = ms.TuckwellWilliams(3, p=0.4, contacts=2, infectious_period=2)
    with_both = ["1-2", "1-0-2", "1-1-1", "1-1-0-1", "1-0-1-1", "1-0-1-0-1"]
    chances = [
        math.exp(ms.loglik(model, chains=table("susceptible chain", (2, chain)))) for chain in with_both
    ]
    assert sum(chances) == pytest.approx(model.final_size().pmf(3), rel=1e-13, abs=0)


@pytest.mark.parametrize(
    "chain", ["1-2-1-0", "1 - 2 - 1", "1–2–1", "1 2 1", "1→2→1", "1->2->1", "'1-2-1", [1, 2, 1], (1, 2, 1)]
)
def test_ways_to_write_a_chain(chain):
    model = ms.ReedFrost(5, p=0.2)
    plain = ms.loglik(model, chains=table("susceptible chain", (4, "1-2-1")))
    assert ms.loglik(model, chains=table("susceptible chain", (4, chain))) == plain


def counts(*rows, headings="time S I"):
    return {"counts": table(headings, *rows)}


def households(*rows):
    return {"households": table("susceptible infected cases households", *rows)}


def chains(*rows):
    return {"chains": table("susceptible chain", *rows)}


SIR, FROST = ms.SIR(10, beta=2), ms.ReedFrost(10, p=0.2)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (SIR.replace(beta=0), counts((0, 9, 1), (1, 8, 2))),
        (SIR.replace(gamma=0), counts((0, 9, 1), (1, 8, 1))),
        (SIR.replace(beta=0, gamma=0), counts((0, 9, 1), (1, 8, 1))),
        (ms.SIS(10, beta=0), counts((0, 9, 1), (1, 8, 2))),
        (ms.SteppedSIR(10, beta=0, gamma=10, dt=0.1), counts((0, 9, 1), (1, 8, 2))),
        (FROST.replace(p=1), counts((0, 9, 1), (2, 7, 1))),
        (FROST, households((3, 0, 1, 1))),
        (FROST.replace(p=1), households((3, 1, 1, 1))),
        (SIR.replace(gamma=0), households((3, 1, 1, 1))),
        (FROST.replace(p=0), chains((3, "1-1"))),
    ],
)
def test_data_that_only_these_parameters_rule_out(model, data):
    assert ms.loglik(model, **data) == -math.inf


def test_what_was_never_seen_need_not_be_possible():
    assert ms.loglik(FROST.replace(p=0), **households((3, 1, 0, 5), (3, 1, 2, 0))) == 0


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (SIR, counts((0, 8, 2), (1, 7, 2), (2, 8, 1)), "row 2, column 'S': S rises from 7 to 8"),
        (SIR, counts((0, 7, 1), (1, 7, 2)), "row 1: R falls from 2 to 1"),
        (
            SIR,
            counts((0, 9, 1), (2, 8, 1), (1, 7, 1)),
            "row 2, column 'time': time goes back from 2 to 1, but not to the start",
        ),
        (SIR, counts((0, 9, 1), (0, 9, 1)), "row 1.*Add a column that numbers the runs"),
        (SIR, counts((0, 9, 1), (1e200, 9, 0)), "Use another unit"),
        (SIR, counts((0, 9, 1), (1, 9, 3)), "row 1: with population=10, S = 9 and I = 3, R would be -2"),
        (SIR, counts((0, 9, 1, 0), (1, 8, 1, 2), headings="time S I R"), "row 1.*R must be 1, not 2"),
        (
            SIR,
            counts((0, 9, 1), (1, 9, 0), (2, 8, 1)),
            "row 2: SIR cannot produce S=8, I=1 at time 2 from S=9, I=0",
        ),
        (SIR.replace(beta=0), counts((0, 9, 1), (1, 8, 0), (2, 7, 1)), "row 2: SIR cannot produce"),
        (SIR, counts((0, 9, 1)), "only one row"),
        (SIR, counts((0, 9, 1), (1, 8.5, 1)), "row 1, column 'S'.*whole number"),
        (SIR, counts((0, 1), (1, 2), headings="time I"), "I cannot determine the state.*a column for S or R"),
        (SIR, counts((0, 1), (1, 2), headings="time cases"), "cannot find any of S, I, R.*observe="),
        (SIR, counts((9, 1), (8, 2), headings="S I"), "a column for time"),
        (ms.SEIR(10, beta=2, sigma=1), counts((0, 9, 1), (1, 8, 1)), "S and I cannot.*a column for E or R"),
        (SIR.replace(stages=3), counts((0, 9, 1), (1, 8, 1)), "2 more columns.*in each stage"),
        (
            ms.TuckwellWilliams(10, p=0.1, contacts=2, infectious_period=2),
            counts((0, 9, 1), (1, 8, 2)),
            "y0 or y1",
        ),
        (ms.SIS(10, beta=2), counts((0, 10, 0), (1, 9, 1)), "row 1: SIS cannot produce"),
        (FROST, counts((0, 9, 1), (1.5, 8, 1)), "whole steps of 1"),
        (FROST, counts((0, 9, 1), (1, 7, 1)), "row 1: ReedFrost cannot produce"),
        (FROST, counts((0, 9, 1), (1e15, 7, 1)), "row 1: ReedFrost cannot produce"),
        (
            FROST,
            households((3, 1, 1, 1), (3, 1, 4, 1)),
            "row 1, column 'cases'.*at most the number susceptible.*, not '4'",
        ),
        (FROST, households((0, 0, 0, 1)), "at least 1"),
        (FROST, households((3, 1, 1, 0)), "no data"),
        (
            SIR,
            households((3, 1, 1, 1), (3, 0, 1, 1)),
            "row 1: SIR cannot produce cases=1 from susceptible=3 and infected=0",
        ),
        (ms.SI(10), households((3, 1, 1, 1)), "SI cannot produce"),
        (FROST, chains((3, "1-2-2")), "4 further cases, but susceptible is 3"),
        (FROST, chains((3, "1-0-1")), "cannot produce the chain 1-0-1"),
        *[
            (FROST, chains((4, "1"), (4, date)), "row 1.*dates")
            for date in ("2-Jan", "01-02", "1/2/2001", "1-1-2001", "45293")
        ],
        (FROST, {}, "none was given"),
        (FROST, chains((3, "1")) | households((3, 1, 1, 1)), "households and chains were given"),
    ],
)
def test_bad_data(model, data, message):
    with pytest.raises(ms.InvalidData, match=message):
        ms.loglik(model, **data)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (ms.SIR, counts((0, 9, 1), (1, 8, 1)), "must be a model"),
        (SIR.replace(beta=sympy.Symbol("b")), counts((0, 9, 1), (1, 8, 1)), "needs numbers"),
        (SIR.replace(beta=1e200), counts((0, 9, 1), (1, 8, 1)), "beyond what floats"),
        (SIR.replace(stages=math.inf), counts((0, 9, 1), (1, 8, 1)), "stages"),
        (SIR, counts((0, 9, 1), (1, 8, 1)) | {"exact": True}, "in floats only"),
        (SIR, chains((3, "1")), "needs ReedFrost"),
        (ms.SteppedSIR(10, beta=2, dt=0.1), chains((3, "1")), "needs ReedFrost"),
        (ms.SIS(10, beta=2), households((3, 1, 1, 1)), "final size"),
        (
            ms.Compartmental({"S": 4, "I": 1}, {"S -> I": "S*I"}),
            chains((3, "1")),
            "Use a named model",
        ),
        (
            ms.TuckwellWilliams(3, p=0.1, infectious_period=1, groups=[(2, 1)]),
            households((3, 1, 1, 1)),
            "groups",
        ),
    ],
)
def test_bad_models(model, data, message):
    with pytest.raises(ms.InvalidModel, match=message):
        ms.loglik(model, **data)


@pytest.mark.parametrize(
    "model",
    [
        ms.SIR(10**7, beta=2),
        ms.SteppedSIR(10**7, beta=2, dt=0.1),
        ms.Compartmental({"S": 10**7 - 1, "I": 1, "R": 0}, SIRS, {"beta": 2, "gamma": 1, "omega": 1}),
    ],
)
def test_too_many_states_are_refused(model):
    with pytest.raises(ms.TooLarge, match="closer in time"):
        ms.loglik(model, **counts((0, 9 * 10**6, 10**6), (1, 7 * 10**6, 10**6)))


def test_a_column_that_may_count_the_households_is_not_ignored():
    frame = table("id susceptible infected cases Count", (1, 1, 1, 1, 3))
    with pytest.raises(ms.InvalidData, match="'Count' may count the households"):
        ms.loglik(FROST, households=frame)
    assert ms.loglik(FROST, households=frame, columns={"Count": "households"}) == close_log(3 * math.log(0.2))
    assert ms.loglik(FROST, households=frame, columns={"Count": None}) == close_log(math.log(0.2))


def test_the_kind_of_a_table():
    for data in (
        counts((0, 9, 1)),
        counts((0, 9, 1, 0), headings="day susceptible infected cases"),
        households((3, 1, 1, 1)),
        chains((3, "1")),
    ):
        ((kind, frame),) = data.items()
        assert recognise(frame, SIR).kind == recognise(frame, SIR.replace(stages=math.inf)).kind == kind
    with pytest.raises(ms.InvalidData, match=r"time \(counts\)"):
        recognise(table("a b", (1, 2)), SIR)


def test_counts_at_an_infinite_time_are_refused():
    with pytest.raises(ms.InvalidData, match="row 1, column 'time': time must be finite for a likelihood"):
        ms.loglik(SIR, **counts((0, 9, 1), (math.inf, 8, 0)))
