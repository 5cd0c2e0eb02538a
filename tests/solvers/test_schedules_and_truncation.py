"""Open and timed models against an oracle that shares no code with the package.

Each model is asked a few questions, so that each question meets several kinds of model. The tests in
test_against_oracles.py have more.
"""

import math
from functools import partial

import pytest
import timed_questions
from assertions import assert_refused, close
from scipy import stats
from timed_models import PAIRS

import markovsir as ms

QUICK = {
    "lockdown": ["cases", "final_size", "time_to", "time_to_with_t", "pickles"],
    "cull": ["cases", "state_given"],
    "from zero": ["final_size", "peak"],
    "imported case": ["state", "going_on"],
    "importation": ["duration"],
    "table of starts": ["final_size", "peak_time"],
    "random 5": ["total"],
    "ward": ["state_given"],
}
SLOW = {
    "imported case": ["given"],
    "ramp": ["state", "final_size"],
    "seasons": ["peak"],
    "stages": ["peak", "duration"],
    "random infected": ["duration", "peak_time"],
    "ward": ["peak", "duration"],
    "ward in lockdown": ["state", "duration"],
    **{f"random {seed}": [("final_size", "peak", "state", "end")[seed % 4]] for seed in range(8)},
}


@pytest.mark.parametrize(
    ("name", "question"),
    [
        pytest.param(name, question, marks=marks)
        for cases, marks in ((QUICK, ()), (SLOW, pytest.mark.slow))
        for name, questions in cases.items()
        for question in questions
    ],
)
def test_an_answer_agrees_with_the_oracle(name, question):
    getattr(timed_questions, f"check_{question}")(*PAIRS[name]())


@pytest.mark.parametrize("reactions", [{"X -> 2 X": "X"}, {"-> X": "1"}])
def test_a_count_that_grows_without_end_has_no_long_run(reactions):
    assert_refused(lambda: ms.Compartmental({"X": 1}, reactions).transient(math.inf), "X grows without end")


def test_a_count_that_never_falls_can_come_to_rest():
    """X is the number of births before the one parent dies, which is geometric."""
    model = ms.Compartmental({"P": 1, "X": 0}, {"-> X": "P", "P ->": "P"})
    assert model.transient(math.inf).marginal("X").pmf([0, 1, 5]) == close([1 / 2, 1 / 4, 1 / 64])


def test_an_epidemic_that_never_ends_has_no_duration():
    model = ms.Compartmental({"S": 0, "I": 1}, {"S -> I": "b*S*I", "I -> S": "0*I"}, {"b": {0: 1, 1: 2}})
    assert_refused(lambda: model.duration().probability, "can go on for ever")


def test_the_variance_of_a_constant_total():
    model = ms.SIR(10, beta={0: 2, 1: 1})
    assert model.total("1 if t < 5.3 else 0").std() == 0
    with pytest.raises(ms.TooLarge, match="is constant, or so nearly"):
        model.total("(1 + 1e-9*I)*(t < 5.3)").std()


def test_the_transform_of_an_open_model_near_where_it_diverges():
    """The total of a birth-death process is the busy period of a queue, whose transform ends at s = √2 - 3/2."""
    law = ms.Compartmental({"I": 1}, {"I -> 2 I": "I/2", "I ->": "I"}).total("I")
    for s in (2, -0.05, -0.085):
        assert law.laplace(s) == close(1.5 + s - math.sqrt((1.5 + s) ** 2 - 2), rel=1e-9)
    assert law.laplace(-0.086) == math.inf


def test_a_transform_that_comes_from_the_tail_of_a_random_start():
    """At a large s only the starts at the goal or near it count, and a first solve leaves them out."""
    start, model = stats.binom(60, 0.02), partial(ms.SIR, 60, beta=2)
    laws = {k: model(infected=k).time_to("I >= 30") for k in range(1, 61)}
    weights = {k: start.pmf(k) * law.probability for k, law in laws.items()}
    expected = sum(weights[k] * law.laplace(1e4) for k, law in laws.items()) / sum(weights.values())
    assert model(infected=start).time_to("I >= 30").laplace(1e4) == close(expected, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("ask", [ms.SIR.duration, partial(ms.SIR.total, of="I")], ids=["duration", "total"])
def test_the_moments_of_a_time_whose_tail_is_a_power(ask):
    """With the rate k / (1 + t), the sf is (1 + t)^-k. The variance is 3/4 for k = 3, and infinite for k = 2."""
    assert ask(ms.SIR(1, beta=0, gamma="3/(1 + t)")).var() == close(0.75, rel=1e-8)
    law = ask(ms.SIR(1, beta=0, gamma="2/(1 + t)"))
    assert abs(law.mean() - 1) <= law.accuracy("mean").error_bound < 1e-6
    with pytest.raises(ms.TooLarge, match="rate fades"):
        law.var()
