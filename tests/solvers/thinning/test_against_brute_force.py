"""Every question about a stepped model, by each solver, against an enumeration of all the draws of each step."""

import functools
import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from assertions import pvalue
from stepped_oracle import Oracle, table

import markovsir as ms


class Case(NamedTuple):
    model: ms.Model
    oracle: Oracle
    #: The species of I, those of the infected, and the last step at which infection can come from outside.
    i: int = 1
    infected: tuple = (1,)
    open_until: int = 0
    methods: tuple = (None, "thinning", "reference")

    def is_over(self, state, step):
        return (step >= self.open_until or not state[0]) and not any(state[k] for k in self.infected)


def declared(start, transitions, dt, rule="exponential", **options):
    return ms.Compartmental(start, transitions, **options).stepped(dt, rule)


RECOVERY = (1, 2, lambda x, _: 2 * x[1])
CASES = {
    "SEIR": Case(
        ms.SEIR(4, beta=3, sigma=1.5, gamma=2).stepped(0.5),
        Oracle(
            (3, 0, 1, 0),
            [
                (0, 1, lambda x, _: 3 * x[0] * x[2] / 4),
                (1, 2, lambda x, _: 1.5 * x[1]),
                (2, 3, lambda x, _: 2 * x[2]),
            ],
            0.5,
        ),
        2,
        (1, 2),
    ),
    "competing exits by the linear rule": Case(
        declared(
            {"S": 3, "I": 1, "R": 0, "V": 0},
            {"S + I -> 2 I": "S*I/2", "I -> R": "2*I", "S -> V": "S/2", "I -> V": "I**2/8"},
            0.375,
            "linear",
        ),
        Oracle(
            (3, 1, 0, 0),
            [
                (0, 1, lambda x, _: x[0] * x[1] / 2),
                RECOVERY,
                (0, 3, lambda x, _: x[0] / 2),
                (1, 3, lambda x, _: x[1] ** 2 / 8),
            ],
            0.375,
            "linear",
        ),
    ),
    "SIRS": Case(
        declared({"S": 2, "I": 1, "R": 0}, {"S -> I": "S*I/2", "I -> R": "2*I", "R -> S": "R"}, 1),
        Oracle((2, 1, 0), [(0, 1, lambda x, _: x[0] * x[1] / 2), RECOVERY, (2, 0, lambda x, _: x[2])], 1),
    ),
    "deaths that change N": Case(
        declared({"S": 3, "I": 1, "R": 0}, {"S -> I": "3*S*I/N", "I -> R": "2*I", "I ->": "I"}, 0.5),
        Oracle(
            (3, 1, 0),
            [(0, 1, lambda x, _: 3 * x[0] * x[1] / (sum(x) or 1)), RECOVERY, (1, None, lambda x, _: x[1])],
            0.5,
        ),
    ),
    "a lockdown": Case(
        ms.SIR(4, beta={0: 4, 1.25: 1}, gamma=2).stepped(0.5),
        Oracle((3, 1, 0), [(0, 1, lambda x, t: (4 if t < 1.25 else 1) * x[0] * x[1] / 4), RECOVERY], 0.5),
    ),
    "seasons": Case(
        ms.SIR(4, beta="3 + 2*cos(t)", gamma=2).stepped(0.5),
        Oracle((3, 1, 0), [(0, 1, lambda x, t: (3 + 2 * math.cos(t)) * x[0] * x[1] / 4), RECOVERY], 0.5),
        methods=(None,),
    ),
    "importation up to and at a step": Case(
        declared({"S": 3, "I": 1, "R": 0}, {"S -> I": "S*(I + (1 if t <= 1 else 0))", "I -> R": "2*I"}, 0.5),
        Oracle((3, 1, 0), [(0, 1, lambda x, t: x[0] * (x[1] + (t <= 1))), RECOVERY], 0.5),
        open_until=3,
    ),
    "a trigger on the state": Case(
        declared(
            {"S": 4, "I": 1, "R": 0},
            {"S -> I": "S*I", "I -> R": "2*I"},
            0.5,
            triggers={"I >= 2": {"S": "S - min(S, 1)", "R": "R + min(S, 1)"}},
        ),
        Oracle(
            (4, 1, 0),
            [(0, 1, lambda x, _: x[0] * x[1]), RECOVERY],
            0.5,
            triggers=[(lambda x, _: x[1] >= 2, lambda x: (x[0] - min(x[0], 1), x[1], x[2] + min(x[0], 1)))],
        ),
        methods=(None, "thinning"),
    ),
    "births": Case(
        declared({"S": 1, "I": 1}, {"S -> I": "S*I/4", "I ->": "6*I", "-> S": "0.1", "S ->": "2*S"}, 1),
        Oracle(
            (1, 1),
            [
                (0, 1, lambda x, _: x[0] * x[1] / 4),
                (1, None, lambda x, _: 6 * x[1]),
                (None, 0, lambda *_: 0.1),
                (0, None, lambda x, _: 2 * x[0]),
            ],
            1,
        ),
        methods=(None,),
    ),
}
every_case = pytest.mark.parametrize("name", CASES)
every_method = pytest.mark.parametrize(
    ("name", "method"), [(name, each) for name in CASES for each in CASES[name].methods]
)


def assert_table(actual, expected):
    """The oracle is right to about 1e-14, and a solver may drop 1e-12."""
    size = max(len(actual), len(expected))
    actual, expected = (np.pad(np.array(each, float), (0, size - len(each))) for each in (actual, expected))
    assert np.abs(actual - expected).sum() < 1e-11


@functools.cache
def outbreaks(name, kind):
    """The paths until they are over, with what one question needs: its value, and the steps so far."""
    case = CASES[name]
    start, remember = {
        "cases": (1, lambda cases, _, counts: cases + counts[0]),
        "total": (1, lambda total, x, _: total + x[case.i]),
        "peak": (
            (1, 0, 0),
            lambda m, x, _: (x[case.i], m[2] + 1, m[2] + 1) if x[case.i] > m[0] else (*m[:2], m[2] + 1),
        ),
        "steps and cases": ((0, 1), lambda m, _, counts: (m[0] + 1, m[1] + counts[0])),
    }[kind]
    return case.oracle.walk(200, start, remember, lambda x, _, step: case.is_over(x, step))


@every_method
def test_the_state_and_the_counters_at_a_time(name, method):
    case = CASES[name]
    paths = case.oracle.walk(3, 0, lambda new, _, counts: new + counts[0])
    # The time is between two steps.
    state = case.model.transient(3.5 * case.model.dt, method=method)
    assert_table(state.marginal("I").probabilities, table(paths, lambda x, _: x[case.i]))
    assert state.probability("S == 1 and I >= 1") == pytest.approx(
        sum(p for (x, _), p in paths.items() if x[0] == 1 and x[case.i]), abs=1e-11
    )
    assert state.probability("cases >= 3") == pytest.approx(
        sum(p for (_, n), p in paths.items() if n >= 2), abs=1e-11
    )
    new = sum(p * q * counts[0] for (x, _), p in paths.items() for _, counts, q in case.oracle.step(x, 3))
    assert state.incidence() == pytest.approx(new / case.model.dt, abs=1e-10)


@every_method
def test_the_final_size_the_peak_and_the_duration(name, method):
    model = CASES[name].model
    if name != "SIRS":
        assert_table(
            model.final_size(method=method).probabilities, table(outbreaks(name, "cases"), lambda _, n: n)
        )
    paths = outbreaks(name, "peak")
    assert_table(model.peak(method=method).probabilities, table(paths, lambda _, m: m[0]))
    duration, steps = model.duration(method=method), np.array(table(paths, lambda _, m: m[2]))
    times = np.arange(steps.size) * model.dt
    assert_table(duration.pmf(times), steps)
    assert duration.mean() == pytest.approx(steps @ times, rel=1e-9)
    assert duration.var() == pytest.approx(steps @ times**2 - (steps @ times) ** 2, rel=1e-8)
    assert duration.pgf(0.5) == pytest.approx(steps @ 0.5 ** np.arange(steps.size), rel=1e-10)


@every_case
def test_the_total_and_the_time_of_the_peak(name):
    model = CASES[name].model
    assert_table(model.peak_time().probabilities, table(outbreaks(name, "peak"), lambda _, m: m[1]))
    totals = table(outbreaks(name, "total"), lambda _, total: total)
    assert_table(model.total("I").probabilities, totals)
    assert model.total("I").mean() == pytest.approx(model.dt * np.arange(len(totals)) @ totals, rel=1e-9)


@pytest.mark.parametrize("name", ["SIRS", "a lockdown", "a trigger on the state"])
def test_a_total_in_digits(name):
    model, totals = CASES[name].model, np.array(table(outbreaks(name, "total"), lambda _, total: total))
    law, values = model.total("I", digits=20), np.arange(totals.size)
    assert float(law.moment(2)) == pytest.approx((model.dt * values) ** 2 @ totals, rel=1e-11)
    assert float(law.pgf(0.5)) == pytest.approx(0.5**values @ totals, rel=1e-11)


@every_method
def test_the_time_to_a_goal_that_may_be_missed(name, method):
    case = CASES[name]
    paths = case.oracle.walk(
        200, 0, lambda n, *_: n + 1, lambda x, _, n: x[case.i] >= 2 or case.is_over(x, n)
    )
    steps = np.array(table(paths, lambda x, n: n if x[case.i] >= 2 else None))
    law = case.model.time_to("I >= 2", method=method)
    assert law.probability == pytest.approx(steps.sum(), rel=1e-10)
    assert_table(law.pmf(np.arange(steps.size) * case.model.dt), steps / steps.sum())


@every_case
def test_the_duration_given_the_cases(name):
    given = CASES[name].model.given("cases >= 2")
    steps = np.array(table(outbreaks(name, "steps and cases"), lambda _, m: m[0] if m[1] >= 2 else None))
    assert given.probability == pytest.approx(steps.sum(), rel=1e-10)
    assert_table(given.duration().probabilities, steps / steps.sum())


@pytest.mark.parametrize("name", ["SIRS", "competing exits by the linear rule", "births"])
def test_a_condition_that_may_change_after_the_end(name):
    paths, given = outbreaks(name, "peak"), CASES[name].model.given("S >= 1")
    peaks = np.array(table(paths, lambda x, m: m[0] if x[0] else None))
    assert given.probability == pytest.approx(peaks.sum(), rel=1e-10)
    assert_table(given.peak().probabilities, peaks / peaks.sum())


@pytest.mark.parametrize("method", [None, "thinning"])
@pytest.mark.parametrize("name", ["SEIR", "a lockdown", "seasons", "SIRS", "births"])
def test_the_state_given_the_cases(name, method):
    case = CASES[name]

    def remember(memory, x, counts):
        step, cases, seen = memory
        return min(step + 1, 2), min(cases + counts[0], 2), x[case.i] if step == 1 else seen

    paths = case.oracle.walk(
        200, (0, 1, 0), remember, lambda x, m, _: m[0] == 2 and (m[1] == 2 or case.is_over(x, 2))
    )
    expected = np.array(table(paths, lambda _, m: m[2] if m[1] == 2 else None))
    state = case.model.given("cases >= 2").transient(2 * case.model.dt, method=method)
    assert_table(state.marginal("I").probabilities, expected / expected.sum())


@every_case
def test_a_start_from_a_later_time_goes_on_as_the_model_does(name):
    model = CASES[name].model
    later = model.starting_from(model.transient(2 * model.dt)).transient(2 * model.dt)
    for quantity in "I", "cases":
        assert_table(
            later.marginal(quantity).probabilities,
            model.transient(4 * model.dt).marginal(quantity).probabilities,
        )


@every_case
def test_simulated_runs(name):
    model = CASES[name].model
    runs, state = model.simulate(4000, rng=1, times=[3 * model.dt]), model.transient(3 * model.dt)
    assert pvalue(runs.duration, model.duration()) > 1e-4
    assert pvalue(runs.peak, model.peak()) > 1e-4
    assert pvalue(runs.paths["S"].to_numpy(), state.marginal("S")) > 1e-4
    assert pvalue(runs.value_at(3 * model.dt, "new(I)"), state.marginal("new(I)")) > 1e-4
    assert pvalue(runs.value_at(12 * model.dt, "S"), model.transient(12 * model.dt).marginal("S")) > 1e-4
    assert pvalue(runs.final_size, model.final_size(of="cases")) > 1e-4


def test_the_long_run_of_a_conditioned_chain_with_cycles():
    model = ms.SIS(3, beta=1.5).stepped(0.5)
    oracle = Oracle((2, 1), [(0, 1, lambda x, _: x[0] * x[1] / 2), (1, 0, lambda x, _: x[1])], 0.5)
    paths = oracle.walk(400, 1, lambda cases, _, counts: cases + counts[0], lambda x, *_: not x[1])
    cases = np.array(table(paths, lambda _, n: n if n >= 3 else None))
    mean = model.given("cases >= 3").transient(math.inf).mean("cases")
    assert mean == pytest.approx(cases @ np.arange(cases.size) / cases.sum(), rel=1e-8)


def test_a_step_that_outgrows_the_time_limit_is_stopped_before_it_outgrows_the_memory():
    ring = ms.SIR(8, beta=2, stages=10).on_graph([(k, (k + 1) % 8) for k in range(8)], infected=[0])
    with pytest.raises(ms.TooLarge, match="outgrew max_minutes"):
        ring.stepped(0.1).transient(2, max_minutes=0.002, max_memory="500MB")


def test_counts_that_change_in_a_model_where_nothing_can_happen_are_impossible():
    counts = pd.DataFrame({"time": [0, 2], "S": [3, 2], "E": [0, 1], "I": [1, 1], "R": [0, 0]})
    assert ms.loglik(ms.SEIR(4, beta=0, sigma=0, gamma=0).stepped(1), counts=counts) == -math.inf
