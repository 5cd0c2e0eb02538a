"""Quantities, conditions, `given` and random starts, against an oracle that carries all of it in the state."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
import random_questions as checks
import sympy
from assertions import assert_digits, assert_refused, close
from oracles import assert_close
from path_oracle import State
from random_questions import named
from scipy import stats

import markovsir as ms

SIR, SIS = ms.SIR(6, beta=2), ms.SIS(4, beta=2)
SEEDS = {0: 0.25, 1: 0.25, 2: 0.5}


@pytest.mark.parametrize("seed", range(40))
def test_random_questions(seed):
    for check, *arguments in checks.questions(seed):
        check(*arguments)


@pytest.mark.parametrize("seed", [5002, 5010, 5024, 5028, 5034, 5058, 5092, 5217])
def test_random_questions_where_infection_is_very_rare(seed):
    for check, *arguments in checks.questions(seed, beta="1e-30"):
        check(*arguments)


def test_known_values():
    """They come from a plain program that shares nothing with the package, and are good to 1e-10."""
    sir = ms.SIR(50, beta=2)
    wait, large, total = sir.time_to("S <= 25"), sir.given("cases > 10"), sir.total("I")
    ward = ms.Compartmental({"S": 19, "I": 1}, {"S -> I": "0.15*S*I/N + 0.005*S", "I -> S": "0.095*I"})
    values = [
        (wait.probability, 0.432491441045),
        (wait.mean(), 3.19094578721),
        (large.probability, 0.478052922516),
        (large.duration().mean(), 7.74445612635),
        (large.transient(3).mean("I"), 8.05918513466),
        (sir.peak_time().mean(), 1.50142007566),
        (total.mean(), 19.0673284158),
        (total.cdf(20), 0.568941932682),
        (ms.SEIR(20, beta=2, sigma=0.5).peak("E + I").mean(), 4.33670962465),
        (sir.replace(infected=stats.binom(50, 0.04)).final_size().mean(), 24.1427934258),
        (ward.time_to("I == 0").mean(), 256.011458046),
        (ward.transient(math.inf).mean("I"), 6.82591189538),
    ]
    assert_close(*zip(*values, strict=True), rel=1e-10)


def test_a_start_with_people_who_were_infected_earlier():
    case = named("cohorts", 4, SEEDS)
    one = State(S=2, I=2, R=0, inner=((2,), (1, 1)))
    last_day = State(S=3, I=1, R=0, inner=((3,), (0, 1)))
    for each in case.later(1), case.from_table({one: 1}), case.from_table({last_day: 1}):
        for check in checks.check_duration, checks.check_peak, checks.check_transient:
            check(each, "I", {})


@pytest.mark.parametrize("solved", [{}, {"method": "reference"}])
def test_a_start_whose_states_differ_only_in_their_cases(solved):
    case = named("SIS", 3, SEEDS).later(1).given("cases >= 2")
    state, process = case.model.transient(1, **solved), case.process
    assert_close(
        [case.model.duration(**solved).mean(), state.probability(I=1), state.incidence()],
        [
            process.duration().moments()[0],
            process.marginal(lambda each: each.I, 1)[1],
            process.flow(case.infections_in, process.state_at(1)),
        ],
        rel=1e-10,
    )


def test_a_count_without_a_largest_value_given_an_outcome():
    case = named("SIS", 3, {1: 1}).later(1).given("cases > 2")
    exact = case.process.marginal(lambda state: state.cases, 1)
    found = case.model.transient(1).marginal("cases").pmf([1, 2, 3, 4])
    assert_close(found, [exact[k] for k in (1, 2, 3, 4)], abs=1e-12)
    with pytest.raises(ms.TooLarge, match="no largest value"):
        SIS.given("cases % 2 == 0").transient(1).mean("I")


def test_conditioning_a_count_without_a_largest_value():
    later = SIS.final_size("cases").conditional(4)
    assert later.support() == (4, math.inf)
    assert later.mean() == close(SIS.given("cases > 3").final_size("cases").mean(), 1e-10)


def test_logarithms_of_what_cannot_happen():
    for case in named("SIR", 4, {1: 1}).later(0), named("stepped", 3, {1: 1}).later(1):
        checks.check_peak(case, "2*I", {})
        checks.check_time_to(case, "I >= 1", {})
    checks.check_transient(named("Greenwood", 4, {1: 1}).given("cases > 2"), "I*I", {})


def test_a_total_whose_start_cannot_reach_every_state():
    """The reference solver's series once waited for ever for mass to reach them."""
    case = checks.declared({"S": 2, "I": 1, "R": 0}, {"S -> I": "S*I", "I -> R": "I"})
    for options in {"method": "reference"}, {"digits": 20}:
        checks.check_total(case, "I % 2", options)


def test_a_condition_far_below_the_smallest_float():
    """The two ways of saying it go to different solvers."""
    model = ms.SIR(40, beta=1e-12)
    by_size, by_state = model.given("cases > 35"), model.given("S < 5")
    assert model.final_size().logsf(35) < -900
    assert by_state.final_size().mean() == close(by_size.final_size().mean(), 1e-10)
    assert by_state.transient(math.inf).mean("R") == close(by_size.final_size().mean(), 1e-10)


@pytest.mark.parametrize(
    "law", [SIR.peak_time("S"), SIR.total("max(I - 20, 0)"), SIR.given("cases == 1").peak_time()]
)
def test_a_time_that_is_always_zero(law):
    assert (law.support(), law.ppf(1), law.conditional(0, 1).mean()) == ((0, 0), 0, 0)
    assert_refused(lambda: law.conditional(low=1), "probability 0")


def test_an_atom_at_zero():
    """The peak is at the start if the first event is the recovery, which has the probability 3/8."""
    law = SIR.peak_time()
    assert law.cdf(0) == close(3 / 8)
    assert law.ppf([0.1, 0.374]).tolist() == law.isf([0.9, 0.626]).tolist() == [0, 0]
    assert law.cdf(law.ppf(0.376)) == close(0.376, 1e-7)
    assert (law.conditional(0, 0).mean(), law.conditional(0, 0).cdf(0)) == (0, 1)
    assert law.conditional(0, 1).cdf(0) == close(3 / 8 / law.cdf(1), 1e-6)
    assert_refused(lambda: SIR.duration().conditional(0, 0), "probability 0")


def test_a_quantile_in_digits_at_the_edge_of_an_atom():
    """The cdf is 1/2 + (1 - exp(-2t))/2."""
    law = ms.SIR(2, beta=2).peak_time(digits=20)
    assert law.ppf(Fraction(1, 2)) == 0
    assert_digits(law.ppf(Fraction(1, 2) + Fraction(1, 10**25)), Fraction(1, 10**25), 19)


@pytest.mark.parametrize(
    ("text", "message"),
    [("I - 2", "not negative"), ("I*(300 - I)", "not negative"), ("I + max(R - 500, 0)", "can be infinite")],
)
def test_a_total_is_refused_however_unlikely_the_cause(text, message):
    assert_refused(lambda: ms.SIR(600, beta=0.5).total(text).mean(), message)


@pytest.mark.parametrize(
    ("kind", "parameter", "value"), [("SIR", "beta", "3/2"), ("Reed-Frost", "p", "3/10")]
)
def test_formulas(kind, parameter, value):
    symbol = sympy.Symbol("x", positive=True)
    case = named(kind, 3, {1: 0.75, 2: 0.25}).given("S < 1")
    model = case.model.replace(**{parameter: symbol})
    formulas = [model.peak_time().mean(), model.total("I*S").mean(), model.time_to("I*R >= 1").probability]
    assert [formula.subs(symbol, sympy.Rational(value)) for formula in formulas] == [
        case.process.peak_time(lambda state: state.I).moments()[0],
        case.process.total_moments(lambda state: state.I * state.S)[0],
        case.process.time_to(lambda state: state.I * state.R >= 1).probability,
    ]


@pytest.mark.parametrize("kind", ["SIR", "SIS", "Reed-Frost"])
def test_the_expected_durations_of_a_derived_model(kind):
    case = named(kind, 4, {1: 0.5, 2: 0.5}).given("cases > 2")
    durations, (matrix, constants) = case.model.expected_durations(), case.model.duration_system()
    assert case.model.transient(0).probabilities @ durations == close(
        float(case.process.duration().moments()[0])
    )
    assert_close(matrix @ durations, constants, abs=1e-12)


def test_own_names_keep_their_meaning():
    model = ms.Compartmental(
        {"S": 3, "I": 1, "cases": 0, "condition": 0},
        {"S -> I": "t*pi*S*I/N", "I -> cases": "I", "cases -> condition": "cases"},
        {"t": 1, "pi": 2},
    )
    second_case = close(0.6)
    assert model.time_to(condition=2).probability == second_case
    assert model.time_to("condition >= pi*t").probability == second_case
    assert model.given("cases + condition > t").probability == second_case
    assert model.final_size("cases").mean() == 0


def test_pickles_and_threads():
    model = SIR.starting_from(SIR.transient(1)).given("cases > 2")
    questions = [lambda: model.final_size("S"), model.peak, model.peak_time, lambda: model.total("I")]
    with ThreadPoolExecutor(4) as pool:
        laws = list(pool.map(lambda ask: ask(), questions * 2))
        means = np.array(list(pool.map(lambda law: law.mean(), laws)))
    assert means[:4] == close(means[4:])
    assert [pickle.loads(pickle.dumps(law)).mean() for law in laws] == close(means)
