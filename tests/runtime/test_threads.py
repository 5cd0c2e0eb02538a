"""Models and results that threads share give what they give to one thread, and are not spoiled afterwards."""

import copy
import math
import pickle
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from oracles import assert_close

import markovsir as ms
from markovsir.runtime.thread_safety import cached_property

TIMES = [0.5, 1, 2, 4, 8, 16, 30, 50]
SIRS = ms.Compartmental({"S": 11, "I": 1, "R": 0}, {"S -> I": "3*S*I/N", "I -> R": "I", "R -> S": "R/2"})


@pytest.fixture(autouse=True)
def _switch_often():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(before)


def at_once(function, arguments):
    """Each in a thread of its own, all started together."""
    barrier = threading.Barrier(len(arguments))

    def call(argument):
        barrier.wait()
        return function(argument)

    with ThreadPoolExecutor(len(arguments)) as pool:
        return list(pool.map(call, arguments))


def assert_shareable(make, ask, arguments, *, trials=4, rel=1e-7):
    alone = [ask(make(), each) for each in arguments]
    for _ in range(trials):
        shared = make()
        assert_close(at_once(lambda each, shared=shared: ask(shared, each), arguments), alone, rel=rel)
        assert_close([ask(shared, each) for each in arguments], alone, rel=rel)


@pytest.mark.parametrize(
    "model",
    [
        ms.SIS(40, beta=1.4),
        ms.SEIR(10, beta=2, sigma=1),
        SIRS,
        ms.SIR(30, beta=2),
        ms.SteppedSIR(8, beta=2, dt=0.25),
        ms.TuckwellWilliams(12, p=0.2, contacts=3, infectious_period=1),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_law_of_a_time(model):
    assert_shareable(model.duration, lambda law, time: law.sf(time), TIMES)
    assert_shareable(lambda: model.time_to(I=4), lambda law, order: law.moment(order), [4, 1, 3, 2], trials=2)


def test_a_law_and_its_conditional_laws_share_one_solver():
    def make():
        law = ms.SIS(40, beta=1.4).duration()
        return [law, law.conditional(1), law.conditional(0.25, 60)]

    assert_shareable(make, lambda laws, k: laws[k % 3].sf(TIMES[k]), range(8))


def test_one_model_answers_different_questions_in_different_numbers():
    questions = [
        lambda model: model.duration().mean(),
        lambda model: model.duration(exact=True).mean(),
        lambda model: model.duration(digits=40).std(),
        lambda model: model.peak(digits=200).logsf(1),
        lambda model: model.transient(2, digits=20).mean("I"),
        lambda model: model.states.index((0, 3, 0)),
    ]
    assert_shareable(lambda: SIRS.replace(S=2), lambda model, ask: ask(model), questions, trials=2, rel=1e-14)


def test_the_tails_of_a_state_law():
    def make():
        return ms.SIR(120, beta=2).transient([0.1, 1])

    assert_shareable(make, lambda state, k: state.marginal("I")[k % 2].logpmf(10 * k), range(1, 7), trials=2)


def test_the_ode_and_the_warning_filters():
    filters = list(warnings.filters)
    assert_shareable(SIRS.deterministic, lambda ode, time: ode.solve(time).I, TIMES[:4], trials=1)
    at_once(lambda count: SIRS.replace(S=count).deterministic().solve(2), [5, 6, 7, 8])
    assert warnings.filters == filters


def test_a_likelihood_whose_parameters_switch_moves_off():
    model = ms.Compartmental(
        {"S": 5, "I": 2, "R": 0}, {"S -> I": "S*I/N", "I -> R": "I", "R -> S": "w*R"}, {"w": 1}
    )
    counts = pd.DataFrame({"time": [0, 1, 2], "S": [5, 3, 2], "I": [2, 2, 1]})
    assert_shareable(
        lambda: ms.Likelihood(model, counts=counts),
        lambda loglik, w: loglik(w=w),
        [0, 1, 0, 2, 0, 3],
        rel=1e-12,
    )


def test_a_fit_and_a_report():
    households = pd.DataFrame({"cases": [0, 1, 2], "households": [20, 9, 6]})
    assert_shareable(
        lambda: ms.fit(ms.SIR(3, beta=1), households=households, free="beta"),
        lambda fit, level: fit.interval("beta", level),
        [0.5, 0.9, 0.5, 0.99],
        trials=1,
    )
    sizes = ms.SIR(8, beta=3).simulate(500, rng=1).final_size
    report, alone = (ms.validate(ms.SIR(8, beta=2), final_size=sizes) for _ in range(2))
    assert at_once(lambda ask: ask(report), [str, lambda each: each.diagnosis, str]) == [
        str(alone),
        alone.diagnosis,
        str(alone),
    ]


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda law: pickle.loads(pickle.dumps(law))])
def test_a_lock_does_not_stop_a_copy(copied):
    assert_close(copied(ms.SI(2).duration()).sf(3), math.exp(-3 / 2), rel=1e-9)


def test_threads_that_work_a_value_out_together_get_the_same_object():
    barrier = threading.Barrier(2, timeout=60)

    class Lazy:
        @cached_property
        def value(self):
            barrier.wait()  # Neither thread gets past this if the other has to wait for it.
            return np.zeros(1)

    lazy = Lazy()
    first, second = at_once(lambda _: lazy.value, range(2))
    assert first is second is lazy.value
