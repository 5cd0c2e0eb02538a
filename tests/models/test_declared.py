"""Declaring a model: its laws beside the named models', its conventions, and bad input."""

import math
import pickle
import warnings
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy
from declared_oracle import SIR, declared_seir, declared_sir, dense
from oracles import assert_close

import markovsir as ms

TWO_GROUPS = ms.Compartmental(
    {"S1": 3, "I1": 1, "R1": 0, "S2": 3, "I2": 0, "R2": 0},
    {"S1 -> I1": "2*S1*(I1 + I2)/N", "S2 -> I2": "2*S2*(I1 + I2)/N", "I1 -> R1": "I1", "I2 -> R2": "I2"},
    susceptible_in=["S1", "S2"],
    infected_in=["I1", "I2"],
)


@pytest.mark.parametrize(
    ("declared", "named"),
    [
        (declared_sir(70), ms.SIR(70, beta=2)),
        (declared_seir(25), ms.SEIR(25, beta=2, sigma=0.5)),
        (TWO_GROUPS, ms.SIR(7, beta=2)),
    ],
    ids=["SIR", "SEIR", "two groups that mix as one"],
)
def test_it_gives_the_laws_of_the_named_model(declared, named):
    def answers(model):
        duration, rise, state = model.duration(), model.time_to(I=5), model.transient([0.5, 4])
        return [
            *model.final_size().probabilities,
            *model.peak().probabilities,
            *(duration.mean(), duration.std(), duration.laplace(0.3), abs(duration.laplace(1j))),
            *(*duration.cdf([0.01, 5]), duration.sf(150), duration.pdf(3), duration.median()),
            *(
                rise.probability,
                rise.log_probability,
                rise.mean(),
                rise.sf(2),
                duration.conditional(2, 9).mean(),
            ),
            *(*state.mean("I"), *state.var("S"), *state.incidence(), state.marginal("S")[0].logpmf(0)),
        ]

    assert_close(answers(declared), answers(named), rel=2e-7)
    assert_close(declared.final_size().probabilities, named.final_size().probabilities, rel=1e-12)


@pytest.mark.parametrize("method", ["inversion", "uniformization"])
def test_each_solver_of_a_time_keeps_its_tails(method):
    model = declared_seir(4)
    oracle, times = dense(model), [1e-4, 3, 90]
    for law, goal in (
        (model.duration(method=method), oracle.is_over),
        (model.time_to(I=3, method=method), oracle.count("I") >= 3),
    ):
        for curve in ("pdf", "cdf", "sf"):
            assert_close(
                getattr(law, curve)(times), [oracle.curves(goal, time)[curve] for time in times], rel=1e-7
            )
        assert (law.method, law.certified) == (method, method == "uniformization")


def test_stiff_rates_and_huge_times():
    quick, plain = declared_seir(10).replace(sigma=1e9), ms.SIR(10, beta=2)
    assert_close(quick.duration().cdf([1, 5]), plain.duration().cdf([1, 5]), rel=1e-7)
    assert declared_sir(30).duration().sf(1e300) == 0
    assert_close(
        declared_sir(30).transient(1e300).marginal("R").probabilities,
        ms.SIR(30, beta=2).final_size().probabilities,
        abs=1e-12,
    )


def test_tails_below_the_floats():
    declared, named = declared_sir(150, beta=1e-3), ms.SIR(150, beta=1e-3)
    assert declared.final_size().logpmf(150) < -900
    for ask in (
        lambda m: m.final_size().logpmf(150),
        lambda m: m.peak().logpmf(140),
        lambda m: m.time_to(I=140).log_probability,
        lambda m: m.time_to(I=140).mean(),
    ):
        assert_close(ask(declared), ask(named), rel=1e-11)


def test_the_vaccinated_are_not_cases():
    hidden = declared_sir(6, S_R="0.3*S")
    visible = ms.Compartmental({"S": 5, "I": 1, "R": 0, "V": 0}, SIR | {"S -> V": "0.3*S"}, hidden.parameters)
    law = hidden.final_size(exact=True)
    assert list(law.probabilities) == list(visible.peak("R", exact=True).probabilities)
    assert law.pmf(1) > ms.SIR(6, beta=2).final_size(exact=True).pmf(1)
    assert hidden.states.names == ("S", "I", "R")
    # Vaccination goes on after the epidemic is over, but the duration does not.
    assert hidden.transient(math.inf, exact=True).probability(R=6) == 1
    assert hidden.replace(beta=0).duration(exact=True).mean() == 1


def test_without_recovery_it_ends_when_nobody_is_susceptible():
    model = ms.Compartmental({"S": 10, "I": 1}, {"S -> I": "S*I"})
    assert model.duration(exact=True).mean() == ms.SI(11, scaling="none").duration(exact=True).mean()


def test_without_recovery_those_who_come_back_are_infected_in_the_end():
    model = ms.Compartmental({"S": 3, "I": 1, "V": 0}, {"S -> I": "S*I", "S -> V": "S", "V -> S": "V"})
    assert model.final_size(exact=True).pmf(4) == 1
    assert set(model.simulate(200, rng=1).final_size) == {4}
    with pytest.raises(ms.InvalidModel, match=r"nobody recovers.*V -> S brings people back"):
        model.duration()


def test_a_symbolic_exponent():
    a = sympy.Symbol("a")
    formula = (
        ms.Compartmental({"S": 2, "I": 1, "R": 0}, {"S -> I": "S*I^a", "I -> R": "I"}, {"a": a})
        .final_size()
        .pmf(3)
    )
    assert formula.subs(a, 1) == ms.SIR(3, beta=3).final_size(exact=True).pmf(3)


def test_only_reachable_states_are_listed():
    states = declared_sir(3).states
    assert list(states) == [
        (2, 1, 0),
        (1, 2, 0),
        (0, 3, 0),
        (2, 0, 1),
        (1, 1, 1),
        (0, 2, 1),
        (1, 0, 2),
        (0, 1, 2),
        (0, 0, 3),
    ]
    assert (states.index((1, 1, 1)), states[-1], (3, 0, 0) in states, (9, 9, 9) in states) == (
        4,
        (0, 0, 3),
        False,
        False,
    )
    with pytest.raises(ms.InvalidModel, match="can be reached"):
        states.index((3, 0, 0))
    # A box around these would have 1e24 states.
    few = ms.Compartmental({"S": 10**12, "I": 3, "R": 0}, {"S -> I": "0", "I -> R": "I"})
    assert (len(few.states), few.states[3], few.duration().mean()) == (
        4,
        (10**12, 0, 3),
        pytest.approx(11 / 6, rel=1e-15, abs=0),
    )


def test_a_rate_that_is_zero_as_typed_is_zero():
    """In floats 0.3 - 0.1*3 is negative, and log(N) - log(I) is only nearly 0."""
    assert ms.Compartmental({"S": 9, "I": 1}, {"S -> I": "S*(0.3 - 0.1*I)"}).peak().pmf(3) == 1
    gompertz = ms.Compartmental({"S": 6, "I": 1}, {"S -> I": "I*(log(N) - log(I))"})
    with mpmath.workdps(40):
        expected = sum(1 / (i * mpmath.log(mpmath.mpf(7) / i)) for i in range(1, 7))
        assert abs(gompertz.duration(digits=30).mean() / expected - 1) < 1e-30
    assert_close(gompertz.duration().mean(), expected, rel=1e-14)
    assert gompertz.simulate(10, rng=1).final_size.tolist() == [7] * 10


def test_irrational_rates():
    model = declared_sir(4, S_I="beta*S*I^0.8*exp(-I/3)/sqrt(N)")
    b = sympy.Symbol("b", positive=True)
    for ask in (lambda m, **o: m.duration(**o).mean(), lambda m, **o: m.transient(1, **o).mean("I")):
        assert_close(ask(model), ask(model, digits=25), rel=1e-11)
    assert_close(model.replace(beta=b).final_size().pmf(4).subs(b, 2), model.final_size().pmf(4), rel=1e-13)
    with pytest.raises(ms.InvalidModel, match=r"S -> I.*irrational.*digits="):
        model.final_size(exact=True)
    assert (
        declared_sir(2, I_R="sqrt(4*I^2)").duration(exact=True).mean()
        == declared_sir(2, gamma=2).duration(exact=True).mean()
    )


def test_rates_beyond_the_floats_are_refused_and_given_in_digits():
    model = declared_sir(4, S_I="S*I*exp(-900*I)")
    with pytest.raises(ms.InvalidModel, match=r"S -> I.*S=3, I=1, R=0.*beyond what floats.*digits="):
        model.final_size()
    assert_close(model.final_size(digits=20).logsf(1), math.log(3) - 900, rel=1e-15)


def test_it_is_frozen_picklable_and_replaceable():
    initial = {"S": 4, "I": 1, "R": 0}
    model = ms.Compartmental(initial, SIR, {"beta": 2, "gamma": 1})
    initial["S"] = 40
    law = model.duration()
    assert (model, hash(model), model.population) == (declared_sir(5), hash(declared_sir(5)), 5)
    assert pickle.loads(pickle.dumps(law)).mean() == law.mean()
    assert pickle.loads(pickle.dumps(model)) == model == eval(f"ms.{model!r}")
    assert model.replace(beta=3, S=9) == declared_sir(10, beta=3)
    assert model.replace(parameters={"beta": 1, "gamma": 3}, beta="1/7").parameters == {
        "beta": Fraction(1, 7),
        "gamma": 3,
    }
    with pytest.raises(TypeError, match="replace"):
        model.parameters["beta"] = 3
    with pytest.raises(ms.InvalidModel, match="Did you mean 'beta'"):
        model.replace(betta=3)


def test_results_use_its_own_names():
    runs, state = TWO_GROUPS.simulate(3, rng=1, events=True), TWO_GROUPS.transient([1, 2])
    assert list(runs.paths) == ["run", "time", *TWO_GROUPS.initial]
    assert list(runs.paths.assign(I=runs.paths["I1"] + runs.paths["I2"]).groupby("run")["I"].max()) == list(
        runs.peak
    )
    assert_close(state.mean("I"), state.mean("I1") + state.mean("I2"), rel=1e-14)
    assert [line.get_label() for line in state.plot().lines] == list(TWO_GROUPS.initial)
    assert len(runs.plot().lines) == 3


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (
            "beta*S*I*(3 - I)*(2.5 - I)*(I - 0.5)/(4 - I) + S*(I - 2)*I*(1 - I)",
            r"is negative, -4?\d*\.?\d*, where S=2, I=3, R=0",
        ),
        ("beta*S*I/(S + I)", "divides by zero where S=0, I=0, R=5"),
        ("S*I*sqrt(5 - 2*I)", "is not a number, as it takes a root of -1 where S=2, I=3, R=0"),
        ("S*log(I + 1 - R)", "is not a number, as it takes the log of 0 where S=4, I=0, R=1"),
        ("beta*I", "is (10 where S=0, I=5, R=0|4 where S=0, I=2, R=3), but S is empty"),
        ("S*I*(1 - I)^-1", "divides by zero where S=4, I=1, R=0"),
    ],
)
@pytest.mark.parametrize("options", [{}, {"digits": 20}])
def test_a_bad_rate_names_the_transition_and_the_state(rate, message, options):
    with pytest.raises(ms.InvalidModel, match=f"The rate of S -> I, '.*', {message}"):
        declared_sir(5, S_I=rate).peak(**options)
    with pytest.raises(ms.InvalidModel, match="The rate of S -> I"):
        declared_sir(5, S_I=rate).simulate(3000, rng=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transitions": {"S -> I": "bta*S*I"}}, "S -> I, 'bta.*unknown name 'bta'. Did you mean 'beta'"),
        ({"transitions": {"S -> i": "S"}}, "'S -> i' has the unknown compartment 'i'. Did you mean 'I'"),
        ({"transitions": {"S - I": "S"}}, "one arrow"),
        ({"transitions": {"S -> I -> R": "S"}}, "one arrow"),
        ({"transitions": {("S", "I"): "S"}}, "one arrow"),
        ({"transitions": {"S -> S": "S"}}, "moves nobody"),
        ({"transitions": {"S -> I": "S", "S->I": "S"}}, "given twice"),
        ({"transitions": {"S -> I": len}}, "must be text"),
        ({"transitions": {}}, "transitions is empty"),
        ({"transitions": ["S -> I"]}, "transitions must be a dict"),
        ({"parameters": {"beta": -2, "gamma": 1}}, "S -> I.*is negative"),
        ({"parameters": {"beta": math.nan, "gamma": 1}}, "beta must be a finite number"),
        ({"parameters": {"beta": 2, "gamma": 1, "I": 5}}, "I names both"),
        ({"initial": {"S": 4, "I": -1, "R": 0}}, "initial I must be at least 0"),
        ({"initial": {"S": 4.5, "I": 1, "R": 0}}, "initial S must be a whole number"),
        ({"initial": {"S": 0, "I": 0, "R": 0}}, "sum of the initial counts must be at least 1"),
        ({"initial": {"S": 4, "I": 1, "R 1": 0}}, "'R 1' cannot name a compartment"),
        ({"initial": {"S": 4, "I": 1, "R": 0, "time": 0}}, "time cannot name a compartment"),
        ({"infected_in": ["I", "E"]}, "infected_in must be one of 'S', 'I', 'R', not 'E'"),
        ({"infected_in": []}, "infected_in is empty"),
        ({"susceptible_in": "I"}, "I is in both"),
    ],
)
def test_a_bad_declaration_is_named(changes, message):
    with pytest.raises(ms.InvalidModel, match=message):
        declared_sir(5).replace(**changes)


def test_a_model_that_restarts_or_never_ends_says_so():
    imported = declared_sir(5, S_I="S*(beta*I/N + 0.1)")
    for ask in (imported.duration, imported.final_size, imported.expected_durations):
        with pytest.raises(
            ms.InvalidModel, match="restart from none, as S -> I has a positive rate where S=4, I=0"
        ):
            ask()
    with pytest.warns(UserWarning, match="E looks latent but is not in infected_in"):
        forgotten = declared_seir(5).replace(infected_in="I")
    with pytest.raises(ms.InvalidModel, match="If those in E are infected, name it in infected_in"):
        forgotten.final_size()
    with pytest.raises(ms.InvalidModel, match=r"With gamma=0.*go on for ever.*S=4, I=1, R=0"):
        declared_sir(5, gamma=0).duration()
    assert (
        declared_sir(5, R_S="0*R").final_size(exact=True).mean()
        == ms.SIR(5, beta=2).final_size(exact=True).mean()
    )


def test_carriers_who_are_not_named_as_infected_get_a_warning_and_a_hint():
    people = {"S": 4, "A": 0, "I": 1, "R": 0}
    rates = {"S -> A": "S*(I+A)/N", "S -> I": "S*(I+A)/(S+A+I+R)", "A -> R": "A", "I -> R": "I"}
    with pytest.warns(UserWarning, match="A infects others but is not in infected_in") as said:
        forgotten = ms.Compartmental(people, rates)
    assert len(said) == 1
    with pytest.raises(ms.InvalidModel, match="If those in A are infected, name it in infected_in"):
        forgotten.final_size()
    with warnings.catch_warnings(action="error"):
        assert ms.Compartmental(people, rates, infected_in=["A", "I"]).deterministic().r0 == pytest.approx(2)


def test_a_default_compartment_that_is_not_there_is_explained():
    model = ms.Compartmental({"X": 4, "Y": 1}, {"X -> Y": "X*Y"})
    assert model.transient(math.inf).mean("Y") == pytest.approx(5, rel=1e-12)
    with pytest.raises(ms.InvalidModel, match="infected_in to the infected among X, Y"):
        model.final_size()


def test_too_many_states():
    with pytest.raises(ms.TooLarge, match=r"A chain of about \d.?\d?e\+11 states.*a population of"):
        declared_sir(10**6, R_S="R").duration().mean()
    # A subtraction hides how the states grow, so this is stopped when it gets there.
    with pytest.raises(ms.TooLarge, match="outgrew max_memory, which is 20 MB"):
        declared_sir(10**6, S_I="beta*(N - I - R)*I/N", R_S="R").duration(max_memory="20MB").mean()
    model = declared_sir(300, R_S="R")
    assert np.isfinite(model.duration().mean())
    with pytest.raises(ms.TooLarge, match="max_memory"):
        model.duration(max_memory="1MB").mean()
