"""What a diagnosis says it has tried, models too large to solve, and the test models of the docs."""

import doctest
import math
from functools import cache
from pathlib import Path

import node_runs
import numpy as np
import planted
import pytest
from planted import events, gillespie, grid, on_edges, only, reacting, runs_of, stepping

import markovsir as ms
from markovsir.models.faulty import people, rates, steps
from markovsir.validation.diagnosis.faults import FAULTS

DOCS = Path(__file__).parents[2] / "docs"
PAW = [(0, 1), (1, 2), (1, 3), (2, 3)]


def test_the_docs_list_every_fault():
    text = (DOCS / "diagnoses.md").read_text(encoding="utf-8")
    assert [fault.name for fault in planted.FAULTS if f"\n| `{fault.name}` |" not in text] == []


def test_a_report_says_what_was_not_tried():
    model = planted.sir()
    sizes = model.replace(beta=3).simulate(500, rng=1).final_size
    report = ms.validate(model, final_size=sizes)
    assert {"one-way-edges", "early-rows", "rate-factor"} <= report.untried.keys() <= FAULTS.keys()
    assert not {"parameter", "time-step", "missing-count", "missed-person"} & report.untried.keys()
    assert "one-way-edges" not in str(report)
    assert report.to_dict()["untried"] == report.untried
    passed = ms.validate(model.replace(beta=3), final_size=sizes)
    assert (passed.untried, "Not tried" in str(passed)) == ({}, False)


@pytest.mark.slow
def test_a_daily_seir_that_is_too_large_to_solve_is_told_of_its_step():
    runs = runs_of(lambda rng: stepping(rng, {"S": 299, "I": 1}, planted.latent(300), 1), 100, seed=1)
    report = ms.validate(planted.seir(300), **planted.every_step(runs), max_minutes=0.02)
    assert [(each.name, each.values) for each in report.diagnosis] == [
        ("time-step", {"dt": 1, "rule": "exponential"})
    ]


def test_the_faulty_models_have_the_probabilities_that_are_worked_out_by_hand():
    def second_case(model):
        return model.final_size().pmf(2)

    # With one susceptible and one infective, infection has the rate 0.3 and recovery 0.2.
    pair = ms.SIR(2, beta=0.6, gamma=0.2)
    first, second = (model for _, model in rates.chosen_without_total(pair))
    assert [second_case(first), second_case(second)] == pytest.approx([0.3, 0.8], rel=1e-10)
    ((*_, lacking),) = rates.without_a_count(ms.SIR(3, beta=0, gamma=0.2, infected=3))
    assert lacking.duration().mean() == pytest.approx(15, rel=1e-10)
    ((_, exchanged),) = rates.swapped(pair)
    assert second_case(exchanged) == pytest.approx(0.4, rel=1e-10)
    # Three recoveries at the rate 0.6, which is that of the initial I and of N - S.
    others = rates.with_another_count(ms.SIR(3, beta=0, gamma=0.2, infected=3))
    means = {used: model.duration().mean() for _, _, used, model in others}
    assert means == pytest.approx({"the initial I": 5, "N - S": 5}, rel=1e-10)
    # Both have recovered after one step only if the second is infected and recovers within it.
    at_once = steps.in_steps(pair, 1, "linear", ["I"])
    assert at_once.transient(1).marginal("R").pmf(2) == pytest.approx(0.3 * 0.2 * 0.2, rel=1e-10)
    assert second_case(at_once) == pytest.approx(0.3 / (1 - 0.7 * 0.8), rel=1e-10)
    (_, _, missed), _ = people.missing_one(ms.SIR(3, beta=0.9, gamma=0.2))
    assert missed.final_size().pmf([1, 2, 3]) == pytest.approx([0.4, 0.6, 0], rel=1e-10)


@cache
def suite():
    examples, names = (
        doctest.DocTestParser().get_examples((DOCS / "test-models.md").read_text(encoding="utf-8")),
        {},
    )
    exec("".join(each.source for each in examples[:2]), names)
    return names["SUITE"]


def three(rng, **faults):
    return gillespie(rng, 3, 1.5, 0.5, **faults)


def recovery(rng, rate=lambda s, e, i, r: 0.6 * i, **faults):
    return reacting(rng, {"S": 1, "I": 5}, [("I", "R", rate)], **faults)


def outbreak(rng, among=lambda s, i: 20, **faults):
    infection = "S", "I", lambda s, e, i, r: 0.5 * s * i / among(s, i) if i else 0
    return reacting(rng, {"S": 19, "I": 1}, [infection, ("I", "R", lambda s, e, i, r: i / 4)], **faults)


#: For each model, a correct simulator, and then one with each fault that the docs say it would catch.
SIMULATORS = {
    "three": [
        three,
        lambda rng: three(rng, force=lambda s, e, i: i / 2),
        lambda rng: three(rng, force=lambda s, e, i: i / 3 * (s - 1) / max(s, 1)),
        lambda rng: three(rng, infected=2),
        lambda rng: three(rng, infected=rng.randint(1, 2)),
    ],
    "recovery": [
        recovery,
        lambda rng: recovery(rng, lambda s, e, i, r: 0.6 * (i > 0)),
        lambda rng: recovery(rng, lambda s, e, i, r: i / 0.6),
        lambda rng: recovery(rng, log=math.log10),
        lambda rng: recovery(rng, lambda s, e, i, r: i * (1 - math.exp(-0.6))),
        lambda rng: gillespie(rng, 6, 0, infected=5, period=lambda rng: rng.gammavariate(2, 1 / 1.2)),
    ],
    "outbreak": [
        outbreak,
        lambda rng: outbreak(rng, divides=False),
        lambda rng: outbreak(rng, lambda s, i: s + i),
        only(lambda rows: rows[-1][4] >= 3, outbreak),
    ],
    "latent": [
        lambda rng: reacting(rng, planted.ONE, planted.latent()),
        lambda rng: gillespie(rng, 12, 1.2, 0.5, sigma=0.7, force=lambda s, e, i: (e + i) / 12),
        lambda rng: stepping(rng, planted.ONE, planted.latent(), 1),
        lambda rng: stepping(rng, planted.ONE, planted.latent(), 1, at_once=True),
    ],
    "paw": [
        lambda rng: on_edges(rng, PAW, 0.8, 0.5, seeds=[1]),
        lambda rng: on_edges(rng, PAW, 0.8, 0.5, seeds=[1], both_ways=False),
        lambda rng: on_edges(rng, PAW, 0.8, 0.5, seeds=[1], skips=3),
    ],
}


@pytest.mark.parametrize("name", SIMULATORS)
def test_a_test_model_catches_what_the_docs_say(name):
    logs = [
        events(runs_of(each, 500, seed=1), "SEIR" if name == "latent" else "SIR") for each in SIMULATORS[name]
    ]
    assert [ms.validate(suite()[name], **log).passed for log in logs] == [True] + [False] * (len(logs) - 1)


def test_a_grid_of_the_outbreak_catches_faults_in_recording():
    runs = runs_of(outbreak, 1000, seed=1)
    grids = grid(runs), grid(runs, late=True), planted.early_grid(runs)
    assert [ms.validate(suite()["outbreak"], **each).passed for each in grids] == [True, False, False]


@pytest.mark.parametrize(
    ("model", "simulate", "record"),
    [
        (
            planted.seir().stepped(1),
            lambda rng: stepping(rng, planted.ONE, planted.latent(), 1),
            planted.every_step,
        ),
        (planted.ring(), lambda rng: on_edges(rng, planted.RING, 1.5), planted.summaries),
        (planted.ring().stepped(0.5), lambda rng: on_edges(rng, planted.RING, 1.5, dt=0.5), planted.sizes),
        (
            planted.ward().stepped(1),
            lambda rng: stepping(rng, planted.BEDS, planted.admissions(), 1, until=4),
            planted.ward_grid,
        ),
    ],
)
def test_without_the_fault_stepped_and_graph_simulators_pass(model, simulate, record):
    assert ms.validate(model, **record(runs_of(simulate, 1000, seed=2))).passed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "fault", "layout"),
    [
        ("one-way-edges", {"weights": np.triu(node_runs.WEIGHTS)}, node_runs.as_log),
        (
            "missed-person",
            {"weights": node_runs.WEIGHTS * (np.array(node_runs.NODES) != "e")},
            node_runs.as_ends,
        ),
        ("random-start", {"infected": None}, node_runs.as_long),
    ],
)
def test_faults_are_named_from_each_node(name, fault, layout):
    runs = layout(node_runs.snapshots(500, np.random.default_rng(1), **fault))
    assert ms.validate(node_runs.model(), paths=runs).diagnosis[0].name == name
