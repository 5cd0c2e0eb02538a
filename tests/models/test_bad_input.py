import dataclasses
import math
import pickle
import warnings

import numpy as np
import pytest
from assertions import assert_refused

import markovsir as ms

MODEL = ms.SIR(10, beta=2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"beta": -1}, "beta must be 0 or more, not -1"),
        ({"gamma": math.nan}, "gamma must be a finite number, not nan"),
        ({"beta": np.inf}, "beta must be a finite number, not inf"),
        ({"beta": 10**5000}, "beta must be a finite number"),
        ({"beta": "1e999999999"}, "beta must be a number"),
        ({"beta": "1/0"}, "beta must be a number"),
        ({"beta": None}, "beta must be a number"),
        ({"beta": True}, "beta must be a number"),
        ({"beta": 1j}, "beta must be a number"),
        ({"beta": np.ones((30, 30))}, "beta must be a number"),
        ({"population": 10.5}, "population must be a whole number, not 10.5"),
        ({"population": 0}, "population must be at least 1"),
        ({"population": 1e300}, "population must be at most"),
        ({"infected": 11}, "infected=11 is more than population=10"),
        ({"infected": -1}, "infected must be at least 0"),
        ({"recovered": 10}, "infected=1 plus recovered=10 is more than population=10"),
        ({"scaling": "n-1"}, "Did you mean 'N-1'"),
        ({"scaling": None}, "Did you mean 'none'"),
        ({"betta": 1}, "Did you mean 'beta'"),
    ],
)
def test_bad_parameters_are_named(changes, message):
    assert_refused(lambda: MODEL.replace(**changes), message)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.final_size(exat=True), "Did you mean 'exact'"),
        (lambda: MODEL.final_size(exact="yes"), "exact must be True or False"),
        (lambda: MODEL.final_size(method="refrence"), "Did you mean 'reference'"),
        (
            lambda: MODEL.final_size(method="inversion"),
            "method must be one of 'sweep', 'elimination', 'reference'",
        ),
        (lambda: MODEL.final_size(method="sweep", exact=True), "floats only"),
        (lambda: MODEL.final_size(tol=-1), "tol must be 0 or more"),
        (lambda: MODEL.final_size(tol=1), "must be below 1"),
        (lambda: MODEL.duration(max_minutes=0), "max_minutes must be above 0"),
        (lambda: MODEL.generator(max_memory="lots"), "such as '2GB'"),
        (lambda: MODEL.peak("E"), "quantity 'E' has the unknown name 'E'. The names are S, I, R"),
        (lambda: MODEL.time_to(), "one compartment"),
        (lambda: MODEL.time_to(I=3, R=3), "one compartment"),
        (lambda: MODEL.time_to(i=3), "Did you mean 'I'"),
        (lambda: MODEL.time_to(I=2.5), "I must be a whole number"),
        (lambda: MODEL.transient([1, -2]), "times must be 0 or more, not -2"),
        (lambda: MODEL.transient(math.nan), "times must be 0 or more, not nan"),
        (lambda: MODEL.transient([]), "times is empty"),
        (lambda: MODEL.transient([[1, 2]]), "flat sequence"),
        (lambda: MODEL.transient("soon"), "times must be a number"),
        (lambda: MODEL.transient(1, exact=True), "no fraction can hold"),
        (lambda: MODEL.duration(exact=True).cdf(1), "no fraction can hold"),
        (lambda: MODEL.transient(1).mean("X"), "quantity 'X' has the unknown name 'X'"),
        (lambda: MODEL.transient(1).probability(), "at least one compartment"),
        (lambda: MODEL.final_size().pmf("a"), "must be a number"),
        (lambda: MODEL.final_size().moment(-1), "order must be at least 0"),
        (lambda: MODEL.final_size().accuracy("men"), "Did you mean 'mean'"),
        (lambda: MODEL.simulate(0), "runs must be at least 1"),
        (lambda: MODEL.simulate(1, rng=-1), "rng must be"),
        (lambda: MODEL.simulate(1, exact=True), "floats only"),
        (lambda: MODEL.simulate(1, tol=0.1), "solves nothing, so it takes no tol="),
        (lambda: MODEL.simulate(1, seed=1), "takes its seed as rng="),
        (lambda: MODEL.simulate(1, speed=1), "unexpected keyword argument .speed.. It takes runs, rng"),
        (lambda: MODEL.final_size().plot("size.png"), r"ax must be Matplotlib's axes.*savefig"),
        (lambda: MODEL.replace(infected={1: 0.5}), "probabilities in infected must add up to 1"),
        (lambda: MODEL.simulate(1, times=[1], events=True), "times or events"),
        (lambda: MODEL.replace(beta=1e-200).final_size(), "beta=1e-200 is beyond what floats can solve"),
    ],
)
def test_bad_questions_are_named(call, message):
    assert_refused(call, message)


def test_numpy_scalars_and_whole_floats_make_the_same_model():
    model = ms.SIR(np.float64(1e1), beta=np.float32(2), gamma=np.int8(1), infected=np.uint64(1))
    assert model == MODEL
    assert type(model.population) is type(model.infected) is int


def test_models_are_frozen_hashable_and_picklable():
    MODEL.final_size()
    assert {pickle.loads(pickle.dumps(MODEL))} == {MODEL}
    assert MODEL.replace(beta=3) == ms.SIR(10, beta=3)
    with pytest.raises(dataclasses.FrozenInstanceError):
        MODEL.beta = 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda model: ms.validate(model, [1, 2]),
            r"only model by position. Give \[1, 2\] by name.*final_size=",
        ),
        (lambda model: ms.fit(model, "flu.csv", free="beta"), "Give 'flu.csv' by name.*counts=, events="),
        (lambda model: ms.Likelihood(model, "flu.csv"), r"Likelihood\(\) takes only model by position"),
        (
            lambda model: model.deterministic(exact=True),
            "unexpected keyword argument 'exact'.*takes no arguments",
        ),
        (lambda model: model.final_size().cdf(), "missing a required argument: 'x'"),
        (lambda model: ms.SIR(10, 2), "Give 2 by name, as one of beta="),
        (lambda model: ms.SIR(10, bta=2), "Did you mean 'beta'"),
    ],
)
def test_arguments_that_do_not_fit_get_the_signature_and_are_still_a_type_error(call, message):
    with pytest.raises(ms.InvalidModel, match=message) as error:
        call(ms.SIR(10, beta=2))
    assert isinstance(error.value, TypeError)


@pytest.mark.parametrize("goal", [{"I": 0}, {"I": 1}, {"R": 0}, {"S": 3}])
def test_a_goal_that_was_meant_as_a_fall_gets_a_warning(goal):
    with pytest.warns(UserWarning, match="so the time is 0") as caught:
        assert ms.SIR(10, beta=2, infected=2).time_to(**goal).mean() == 0
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("start", "more"), [({"V": 3}, {}), ({"V": 0}, {"S -> V": "S"}), ({"V": 0}, {"I -> V": "I"})]
)
def test_people_who_can_be_infected_but_are_not_counted_get_a_warning(start, more):
    declared = {"S": 3, "I": 1, "R": 0} | start, {"S -> I": "S*I", "V -> I": "V*I/4", "I -> R": "I"} | more
    with pytest.warns(UserWarning, match=r"People in V can be infected.*susceptible_in=\['S', 'V'\]"):
        ms.Compartmental(*declared)
    with warnings.catch_warnings(action="error"):
        ms.Compartmental(*declared, susceptible_in=["S", "V"])
        ms.Compartmental({"S": 3, "I": 1, "R": 0}, {"S -> I": "S*I", "I -> R": "I", "R -> I": "R/9"})
