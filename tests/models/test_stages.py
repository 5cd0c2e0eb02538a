"""SIR with stages or a fixed period, and SEIR."""

import math
import pickle
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy
from declared_oracle import declared_seir, dense
from oracles import assert_close, worst_event_error
from scipy import stats

import markovsir as ms
from markovsir import approximations, closed_forms

STAGED = [
    ms.SIR(6, beta=2, stages=2),
    ms.SIR(6, beta=1.5, gamma=0.7, stages=3, infectivity=[2, 0, 0.5], infected=2, recovered=1),
    ms.SIR(5, beta=0.3, stages=4, infectivity=(0, 1, "1/3", 0), scaling="none"),
    ms.SIR(4, beta=0, stages=2),
    ms.SIR(4, beta=2, stages=2, infected=0),
    ms.SIR(3, beta=2, stages=2, infected=3),
    ms.SIR(4, beta=2, gamma=0, stages=2, infectivity=[0, 1]),
    ms.SIR(4, beta=2, gamma=0, stages=2),
    ms.SIR(5, beta=2, infectivity=[0.5]),
]
LATENT = [
    ms.SEIR(6, beta=2, sigma=0.5),
    ms.SEIR(5, beta=2, sigma=3, stages=2, latent_stages=2, infected=0, exposed=2, scaling="N-1"),
    ms.SEIR(5, beta=2, sigma=0, recovered=1),
]


@pytest.mark.parametrize(
    ("model", "size", "duration"),
    [
        (ms.SIR(20, beta=2, stages=2), 9.54253305787651, 2.97939977543183),
        (ms.SIR(20, beta=2, stages=4), 10.5505206245699, 3.03624384714925),
        (ms.SIR(20, beta=2, stages=3, infectivity=[2, 0.5, 0.5]), 9.64176260433064, 2.50611864257719),
        (ms.SIR(20, beta=2, stages=math.inf), 11.8765250921171, None),
        (ms.SEIR(20, beta=2, sigma=0.5), 8.11794374140305, 7.91728161017565),
    ],
    ids=repr,
)
def test_reference_values(model, size, duration):
    assert_close(model.final_size().mean(), size, rel=1e-13)
    if duration:
        assert_close(model.duration().mean(), duration, rel=1e-13)


@pytest.mark.parametrize("model", STAGED + LATENT, ids=repr)
def test_the_shortcut_equals_the_whole_chain_in_fractions(model):
    exact = list(model.final_size(exact=True, method="reference").probabilities)
    assert list(model.final_size(exact=True).probabilities) == exact
    law = model.final_size()
    assert_close(law.probabilities, exact, rel=1e-13)
    assert worst_event_error(law.probabilities, exact) <= law.error_bound < 1e-11
    assert all(law.support()[0] <= size <= law.support()[1] for size in np.flatnonzero(exact))


@pytest.mark.parametrize("model", STAGED, ids=repr)
def test_closed_forms_know_the_stages(model):
    law = model.final_size(exact=True)
    assert list(closed_forms.final_size_probabilities(model, exact=True)) == list(law.probabilities)
    assert closed_forms.no_spread_probability(model, exact=True) == law.pmf(model.infected)


@pytest.mark.parametrize("stages", [3, 20, math.inf])
def test_a_larger_population_against_the_triangular_equations(stages):
    model = ms.SIR(150, beta=2, stages=stages, infected=2)
    expected = closed_forms.final_size_probabilities(model)
    assert_close(model.final_size().probabilities, expected, rel=1e-10, abs=1e-290)
    assert_close(closed_forms.no_spread_probability(model), expected[2], rel=1e-14)
    trimmed = model.final_size(tol=1e-5)
    assert np.abs(trimmed.probabilities - expected).sum() <= trimmed.error_bound < 1.1e-5


def test_each_method_names_itself():
    model = ms.SIR(8, beta=2, stages=3)
    for method in ("one at a time", "elimination", "reference"):
        law = model.final_size(method=method)
        assert law.method == method
        assert_close(law.probabilities, model.final_size(exact=True).probabilities, rel=1e-13)


def test_a_tail_below_the_floats():
    model = ms.SIR(60, beta="1e-9", stages=2)
    assert_close(
        model.final_size().logpmf(60),
        mpmath.log(closed_forms.final_size_probabilities(model, digits=20)[60]),
        rel=1e-13,
    )
    assert model.final_size().pmf(60) == 0


def test_laws_approach_that_of_the_fixed_period_at_first_order():
    fixed = ms.SIR(30, beta=2, stages=math.inf).final_size().probabilities
    gaps = [
        np.abs(ms.SIR(30, beta=2, stages=m).final_size().probabilities - fixed).sum() for m in (20, 200, 1000)
    ]
    assert_close(np.divide(gaps[:-1], gaps[1:]), [10, 5], rel=0.05)


def test_a_fixed_period_is_reed_frost():
    b = sympy.Symbol("b", positive=True)
    formula = ms.SIR(4, beta=b, stages=math.inf).final_size().mean()
    expected = ms.ReedFrost(4, p=-math.expm1(-0.5)).final_size().mean()
    assert_close(formula.subs(b, 2), expected, rel=1e-14)
    assert_close(
        ms.SEIR(4, beta=2, sigma=1, stages=math.inf).final_size(digits=30).mean(), expected, rel=1e-14
    )
    assert_close(
        closed_forms.final_size_probabilities(ms.SIR(4, beta=b, stages=math.inf))[4].subs(b, 2),
        ms.SIR(4, beta=2, stages=math.inf).final_size().pmf(4),
        rel=1e-14,
    )
    with pytest.raises(ms.InvalidModel, match="irrational"):
        ms.SIR(4, beta=2, stages=math.inf).final_size(exact=True)


@pytest.mark.parametrize(
    "ask",
    ["duration()", "peak()", "transient(1)", "time_to(I=2)", "generator()", "states", "expected_durations()"],
)
def test_a_fixed_period_has_no_finite_chain(ask):
    with pytest.raises(ms.InvalidModel, match=r"no finite chain.*final_size\(\).*stages=8"):
        eval(f"model.{ask}", {"model": ms.SIR(5, beta=2, stages=math.inf)})


def test_a_lone_case_has_an_erlang_duration():
    law, expected = ms.SIR(1, beta=2, gamma=0.5, stages=7).duration(), stats.gamma(7, scale=2 / 7)
    times = [1e-30, 0.5, 2, 40]
    for curve in ("pdf", "cdf", "sf"):
        assert_close(getattr(law, curve)(times), getattr(expected, curve)(times), rel=1e-11)
    assert_close(law.ppf([1e-9, 0.5]), expected.ppf([1e-9, 0.5]), rel=1e-7)
    assert_close(
        law.logsf(1e4), -3.5e4 + math.log(sum(3.5e4**k / math.factorial(k) for k in range(7))), rel=1e-10
    )


def test_seir_is_the_declared_model_and_the_dense_one():
    named, declared = ms.SEIR(5, beta=2, sigma=0.5), declared_seir(5)
    oracle = dense(declared)
    for model in (named, declared):
        assert list(model.peak("E", exact=True).probabilities) == list(oracle.largest(oracle.count("E"), 5))
        assert model.duration(exact=True).mean() == oracle.moments(oracle.is_over, 1)[1][0]
        assert_close(model.transient(2).mean("I"), oracle.state_law(2) @ oracle.count("I"), rel=1e-11)
        assert list(model.final_size(exact=True).probabilities) == list(
            ms.SIR(5, beta=2).final_size(exact=True).probabilities
        )


def test_a_named_model_lists_its_full_space():
    model = ms.SEIR(3, beta=2, sigma=0.5, stages=2)
    assert model.states.names == ("s", "e", "i1", "i2")
    assert len(model.states) == 35
    generator, index = model.generator(exact=True), model.states.index
    assert generator[index((1, 0, 1, 1)), index((0, 1, 1, 1))] == Fraction(4, 3)
    assert generator[index((1, 0, 1, 1)), index((1, 0, 0, 2))] == 2
    matrix, constants = model.duration_system()
    assert_close(
        model.expected_durations(), np.linalg.solve(matrix.toarray(), constants), rel=1e-12, abs=1e-14
    )
    assert_close(model.expected_durations(), model.expected_durations(exact=True), rel=1e-14)


@pytest.mark.parametrize(
    "model",
    [
        STAGED[1],
        LATENT[1],
        ms.SIR(12, beta=2, stages=math.inf, infected=2),
        ms.SEIR(9, beta=2, sigma=1, stages=math.inf),
    ],
    ids=repr,
)
def test_simulation(model):
    """To within four standard errors."""
    runs, law = model.simulate(40_000, rng=1, times=[1]), model.final_size()
    assert abs(runs.final_size.mean() - law.mean()) < 4 * law.std() / 200
    assert (runs.paths.drop(columns=["run", "time"]).sum(axis=1) == model.population).all()
    if model.stages < math.inf:
        assert abs(runs.duration.mean() - model.duration().mean()) < 4 * model.duration().std() / 200
        assert (
            abs(runs.paths["I"].mean() - model.transient(1).mean("I")) < 4 * model.transient(1).std("I") / 200
        )


def test_a_simulated_fixed_period_is_fixed():
    paths = ms.SIR(30, beta=3, gamma=0.5, stages=math.inf).simulate(1, rng=3, events=True).paths
    infections, recoveries = paths["time"][paths["S"].diff() != 0], paths["time"][paths["R"].diff() > 0]
    assert len(recoveries) > 10
    assert_close(recoveries.to_numpy() - infections.to_numpy(), 2, rel=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("stages", [3, math.inf])
def test_the_chance_of_an_outbreak(stages):
    model = ms.SIR(4000, beta=2, stages=stages)
    assert_close(approximations.outbreak_probability(model), model.final_size(tol=1e-6).sf(400), rel=2e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stages": 0}, "stages must be at least 1"),
        ({"stages": 2.5}, "stages must be a whole number"),
        ({"stages": 10**6}, "at most 1000.*math.inf"),
        ({"stages": 2, "infectivity": [1]}, "has 1 and stages=2"),
        ({"infectivity": [1, 2]}, "or stages=2"),
        ({"infectivity": 2}, "must be a sequence"),
        ({"stages": 2, "infectivity": [1, -1]}, "infectivity must be 0 or more"),
        ({"stages": math.inf, "infectivity": [1]}, "finite number of stages"),
    ],
)
def test_bad_stages(changes, message):
    with pytest.raises(ms.InvalidModel, match=message):
        ms.SIR(5, beta=2, **changes)


def test_models_that_never_end_say_so():
    with pytest.raises(ms.InvalidModel, match="sigma=0"):
        LATENT[2].duration()
    with pytest.raises(ms.InvalidModel, match="gamma=0"):
        ms.SEIR(4, beta=1, sigma=1, gamma=0).duration()


def test_a_model_shows_its_stages_and_survives_pickling():
    model = STAGED[1]
    mean = model.duration().mean()
    assert repr(model).endswith("stages=3, infectivity=(2, 0, 0.5))")
    assert len(pickle.dumps(model)) < 5000
    assert pickle.loads(pickle.dumps(model)).duration().mean() == mean
    assert hash(model) == hash(model.replace(infectivity=np.array([2, 0, 0.5])))


@pytest.mark.slow
@pytest.mark.parametrize(("population", "stages"), [(1000, 6), (100, 30), (100, 1000)])
def test_too_many_states_are_refused_before_they_are_listed(population, stages):
    with pytest.raises(ms.TooLarge, match=r"A chain of about .* states would take"):
        ms.SIR(population, beta=2, stages=stages).duration().mean()
