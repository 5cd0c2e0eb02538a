"""Models that are made from other models, in combination: their runs, their likelihoods, and cases worked by hand.

`test_derived_grid.py` holds their exact answers against an oracle.
"""

import math
import pickle
from fractions import Fraction

import numpy as np
import pytest

import markovsir as ms

RUNS = 3000


def triggered(condition):
    return ms.Compartmental(
        {"S": 3, "I": 1, "R": 0},
        {"S -> I": "S*I/2", "I -> R": "I"},
        triggers={condition: {"I": "I - 2", "R": "R + 2"}},
    )


MODELS = {
    "random": ms.SIR(4, beta=2, infected={1: 0.5, 2: 0.5}),
    "table": ms.SIR(4, beta={0: 3, 1.5: 1}),
    "fading": ms.SIR(4, beta="3*exp(-t)*(t < 1.5)"),
    "trigger": triggered("I >= 3"),
    "late trigger": triggered("t >= 0.5 and I >= 3"),
    "open": ms.Compartmental(
        {"S": 3, "I": 1}, {"-> S": "1/4", "S ->": "S/2", "S + I -> 2 I": "S*I/3", "I ->": "I"}
    ),
}
DERIVED = {
    "graph": lambda model: model.on_graph([(0, 1), (1, 2, 2), (2, 3), (1, 3)]),
    "stepped": lambda model: model.stepped(0.5),
    "later": lambda model: model.starting_from(model.transient(1)),
    "given": lambda model: model.given("cases > 2"),
    "forecast": lambda model: ms.forecast(
        model, counts={"time": [1], "seen": [1]}, observe={"seen": "binomial(new(I), 0.7)"}
    ),
}
#: The exact distribution, and the same quantity in each run.
QUESTIONS = {
    "final size": (lambda model: model.final_size(), lambda runs: runs.final_size),
    "new cases": (lambda model: model.final_size("new(I)"), lambda runs: runs.final_size_of("new(I)")),
    "peak": (lambda model: model.peak(), lambda runs: runs.peak),
    "duration": (lambda model: model.duration(), lambda runs: runs.duration),
    "peak time": (lambda model: model.peak_time(), lambda runs: runs.peak_time()),
    "time to": (lambda model: model.time_to("I >= 2"), lambda runs: runs.time_to("I >= 2")),
    "total": (lambda model: model.total("I"), lambda runs: runs.total("I")),
    "cases so far": (
        lambda model: model.transient(2).marginal("cases"),
        lambda runs: runs.value_at(2, "cases"),
    ),
}
#: Each model, and what is made of it in turn.
COMBINATIONS = [
    ("random", "graph", "given"),
    ("random", "graph", "stepped", "forecast"),
    ("table", "graph", "later"),
    ("table", "forecast", "given"),
    ("table", "stepped", "later"),
    ("fading", "forecast"),
    ("trigger", "later", "given"),
    ("trigger", "stepped", "forecast"),
    ("late trigger", "later"),
    ("late trigger", "stepped", "given"),
    ("open", "given"),
    ("open", "forecast"),
    ("open", "stepped", "later"),
]
each_combination = pytest.mark.parametrize("names", COMBINATIONS, ids=", ".join)


def made(name, *steps):
    model = MODELS[name]
    for step in steps:
        model = DERIVED[step](model)
    return model


@each_combination
def test_every_question_agrees_with_simulation(names):
    """Within 4.5 standard errors, on a model that has been through a pickle."""
    model = made(*names)
    runs, copy = model.simulate(RUNS, rng=1), pickle.loads(pickle.dumps(model))
    assert repr(copy) == repr(model)
    for question, (solved, simulated) in QUESTIONS.items():
        law, values = solved(copy), np.ravel(simulated(runs))
        reached = values[np.isfinite(values)]
        chance = law.probability if question == "time to" else 1
        assert abs(reached.size / RUNS - chance) <= 4.5 * math.sqrt(chance * (1 - chance) / RUNS), question
        assert abs(reached.mean() - law.mean()) <= 4.5 * reached.std() / math.sqrt(reached.size), question


@each_combination
def test_the_likelihood_of_one_count_is_its_probability(names):
    model, data = made(*names), {"counts": {"time": [2], "seen": [1]}, "observe": {"seen": "I"}}
    if names[0] in ("table", "late trigger") and "given" in names:
        with pytest.raises(ms.InvalidModel, match=r"given\(…\) has no likelihood.*without the condition"):
            ms.loglik(model, **data)
        return
    assert math.exp(ms.loglik(model, **data)) == pytest.approx(
        model.transient(2).probability("I == 1"), rel=1e-7
    )


@pytest.mark.parametrize("steps", [(), ("stepped",)])
@pytest.mark.parametrize("name", MODELS)
def test_a_later_start_goes_on_with_the_course(name, steps):
    later, course = made(name, *steps, "later").transient(1), made(name, *steps).transient(2)
    for quantity in ("I", "cases"):
        assert later.mean(quantity) == pytest.approx(course.mean(quantity), rel=1e-7)


@pytest.mark.parametrize("of", ["I", "E + I", "2*I", "I*S"])
def test_the_peak_under_a_table_whose_entries_are_equal(of):
    """Reactions keep the record of the first two, and a trigger keeps that of the others."""
    timed, constant = (ms.SEIR(6, beta=beta, sigma=2) for beta in ("2 if t < 1 else 2 + 0*I", 2))
    expected = constant.peak(of, method="reference")
    values = np.arange(13)
    assert timed.peak(of).pmf(values) == pytest.approx(expected.pmf(values), rel=1e-9, abs=1e-12)


def test_a_total_of_the_last_compartment_under_rates_that_never_settle():
    model = ms.SIS(3, beta="1 + sin(t)/2")
    totals = model.simulate(RUNS, rng=1).total("I")
    assert abs(model.total("I").mean() - totals.mean()) <= 4.5 * totals.std() / math.sqrt(RUNS)


def test_a_rate_that_fades_is_refused_with_a_remedy_that_works():
    with pytest.raises(ms.TooLarge, match=r"make it 0 from some time on, as in 'exp\(-t\)\*\(t < 50\)'"):
        ms.SI(2, beta="exp(-t)").final_size()
    escape = math.exp(-(1 - math.exp(-50)) / 2)
    assert ms.SI(2, beta="exp(-t)*(t < 50)").final_size().pmf(1) == pytest.approx(escape, rel=1e-9)


def test_a_trigger_that_only_moves_people_keeps_the_chain_finite():
    def herd(culled):
        reactions = {"S -> I": "0.5*S*I/50", "I -> R": "0.2*I"}
        return ms.Compartmental(
            {"S": 49, "I": 1, "R": 0}, reactions, triggers={"I >= 5": {"I": 0, "R": culled}}
        )

    assert herd("R + I").peak().support() == (1, 4)
    assert herd("R + I + 100").final_size("R").sf(100) > 0.5


@pytest.mark.parametrize("steps", [(), (0.5,)])
@pytest.mark.parametrize("is_from_table", [False, True])
def test_the_triggers_of_the_start_fire_and_are_counted(is_from_table, steps):
    """Two arrive and join the first case, and two are culled."""
    triggers = {"t >= 0": {"I": "I + 2"}, "I >= 3": {"I": "I - 2", "R": "R + 2"}}
    model = ms.Compartmental({"S": 0, "I": 1, "R": 0}, {"S -> I": "S*I", "I -> R": "I"}, triggers=triggers)
    model = model.stepped(*steps) if steps else model
    model = model.starting_from({"I": [1], "probability": [1]}) if is_from_table else model
    runs = model.given("cases == 3").simulate(5, rng=1)
    for of, expected in {"cases": 3, "new(I)": 2, "new(R)": 3, "R": 3}.items():
        assert model.final_size(of).pmf(expected) == pytest.approx(1, rel=1e-11, abs=0)
        assert runs.final_size_of(of).tolist() == [expected] * 5
    assert model.peak().pmf(1) == pytest.approx(1, rel=1e-11, abs=0)
    assert runs.peak.tolist() == [1] * 5


def test_the_support_of_a_peak_is_from_after_the_triggers_of_the_start():
    peak = triggered("I >= 3").replace(S=1, I=3).peak()
    assert peak.support() == (1, 2)
    assert peak.pmf(1) == pytest.approx(2 / 3, rel=1e-12, abs=0)


def test_the_decay_rate_of_a_uniform_quasi_stationary_distribution():
    """It is (1/2, 1/2), and only the first state leads to the end, at the rate 1."""
    reactions = {"S -> I": "S*I", "I -> L": "I/2", "L -> I": "L", "I -> R": "I"}
    model = ms.Compartmental({"S": 0, "I": 1, "L": 0, "R": 0}, reactions, infected_in=["I", "L"])
    assert model.quasi_stationary().decay_rate == pytest.approx(1 / 2, rel=1e-12, abs=0)


def test_no_peak_comes_after_transmission_has_stopped():
    assert ms.SIR(2, beta="exp(-t)*(t < 1)").peak_time().sf(2) == 0


def test_the_peak_of_a_product_of_which_one_factor_changes_for_ever():
    """The product passes 0 if the birth comes before the removal."""
    reactions = {"-> S": "1", "S ->": "S", "I ->": "3*I"}
    peak = ms.Compartmental({"S": 0, "I": 1}, reactions).peak("I*S")
    assert peak.pmf(0) == pytest.approx(3 / 4, rel=1e-11, abs=0)


def test_a_condition_on_a_later_start_whose_steps_cannot_be_listed():
    model = triggered("I >= 3").stepped(0.5)
    later = model.starting_from(model.transient(1, tol=1e-13)).given("cases > 2")
    expected = model.given("cases > 2").final_size().probabilities
    assert later.transient(200).marginal("cases").pmf(np.arange(5)) == pytest.approx(expected[:5], abs=1e-11)


def test_a_forecast_that_cannot_meet_its_condition_names_it():
    with pytest.raises(ms.TooLarge, match="No outbreak meets 'S >= 1' when it is over"):
        DERIVED["forecast"](ms.SI(4, beta=1.5)).given("S >= 1").final_size()


def test_fractions_for_the_step_before_an_import():
    """By the linear rule, each of the two steps keeps the first case with the probability 1/2."""
    reactions, triggers = {"S -> I": "0*S", "I -> R": "I"}, {"t >= 1.5": {"I": "I + 1"}}
    model = ms.Compartmental({"S": 0, "I": 1, "R": 0}, reactions, triggers=triggers).stepped(0.5, "linear")
    assert model.transient(1, exact=True, max_minutes=0.1).mean("I") == Fraction(1, 4)


def test_the_end_of_a_stepped_model_whose_rates_never_settle():
    """The first case infects the other with the probability 1/4 in an even step, and 0 in an odd one."""
    model = ms.SIR(2, beta="(1 + cos(2*pi*t))/2").stepped(0.5, "linear")
    assert model.transient(math.inf).probability(S=1) == pytest.approx(9 / 13, rel=1e-11, abs=0)
    waning = ms.Compartmental({"S": 1, "R": 0}, {"S -> R": "(2 + cos(t))*S", "R -> S": "R"}).stepped(0.5)
    with pytest.raises(ms.InvalidModel, match="no long run"):
        waning.transient(math.inf)


def test_the_density_of_a_peak_time_where_nothing_bounds_the_rates():
    law = MODELS["open"].peak_time(max_memory="50MB")
    assert law.pdf(0.5) == pytest.approx(np.diff(law.cdf([0.499, 0.501]))[0] / 0.002, rel=1e-5, abs=0)


def test_the_reference_solvers_bound_covers_what_a_condition_needs_after_the_time():
    reactions = {"S -> I": "S*I/2", "I -> R": "I", "R -> S": "R"}
    model = ms.Compartmental({"S": 2, "I": 1, "R": 0}, reactions).given("S != 2")
    listed, usual = (model.transient(0.1, **each).marginal("cases") for each in ({"method": "reference"}, {}))
    error = np.abs(listed.pmf(np.arange(20)) - usual.pmf(np.arange(20))).max()
    assert error <= listed.error_bound + usual.error_bound < 1e-9


def test_the_reference_solver_bounds_a_few_steps_with_a_trigger():
    model = made("late trigger", "stepped")
    listed, walked = model.transient(2, method="reference"), model.transient(2)
    error = abs(listed.probability("I >= 1") - walked.probability("I >= 1"))
    assert error <= listed.error_bound + walked.error_bound < 1e-10


def test_endless_growth_is_refused_before_its_states_are_listed():
    with pytest.raises(ms.TooLarge, match=r"list of \d{3},\d{3} states.*may grow without end"):
        ms.Compartmental({"X": 1}, {"X -> 2 X": "2*X", "X ->": "X"}).transient(math.inf, max_minutes=0.01)


def test_the_early_tail_of_a_conditioned_time_under_a_table_whose_entries_are_equal():
    timed, constant = (
        ms.SIR(12, beta=beta).given("cases > 8").time_to("I > 7") for beta in ("2 if t < 1 else 2 + 0*I", 2)
    )
    times = [0.02, 0.1, 0.5, 2]
    assert timed.cdf(times) == pytest.approx(constant.cdf(times), rel=1e-7, abs=0)
    assert timed.pdf(times) == pytest.approx(constant.pdf(times), rel=1e-7, abs=0)


@pytest.mark.parametrize("options", [{"digits": 20}, {"method": "reference"}])
@pytest.mark.parametrize("question", ["final_size", "peak"])
def test_a_listed_distribution_has_the_values_beyond_the_first_population(question, options):
    reactions = {"S -> I": "S*I", "I -> R": "I"}
    model = ms.Compartmental(
        {"S": 2, "I": 1, "R": 0}, reactions, triggers={"t >= 1": {"I": "I + 2"}}
    ).stepped(0.5)
    listed, walked = getattr(model, question)(**options), getattr(model, question)()
    assert np.array(listed.probabilities, float) == pytest.approx(
        walked.pmf(np.arange(6)), rel=1e-9, abs=1e-11
    )


@pytest.mark.parametrize("steps", [(), ("stepped",)])
def test_starts_that_differ_only_in_their_cases(steps):
    """Once reinfection has counted as cases, one state comes with several numbers of them."""
    model = ms.SIS(3, beta=1)
    model = model.stepped(0.5) if steps else model
    later = DERIVED["later"](model).given("cases > 2")
    expected = model.given("cases > 2").transient([2, 4])
    found = later.transient([1, 3])
    assert found.mean("I") == pytest.approx(expected.mean("I"), rel=1e-7, abs=1e-10)
    assert found.mean("cases") == pytest.approx(expected.mean("cases"), rel=1e-7)
    assert later.transient(math.inf).mean("I") == 0
    assert len(set(later.states)) == len(later.states)
