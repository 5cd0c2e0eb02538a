"""Validation against models on graphs, from totals and from each node."""

import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
from node_runs import (
    EDGES,
    LAYOUTS,
    NODES,
    WEIGHTS,
    as_log,
    as_long,
    as_transmissions,
    model,
    on_grid,
    snapshots,
)

import markovsir as ms

QUICK = {"max_minutes": 0.005}
CHANGES = "each node's changes"


@cache
def runs(beta=1, **options):
    return snapshots(600, np.random.default_rng(1), beta=beta, **options)


def failed(report):
    return {test.test for test in report.tests if not test.passed}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("layout", "options", "tested"),
    [
        ("a column for each node", {}, "events"),
        ("every node in every row", {}, "events"),
        (CHANGES, {}, "events"),
        ("each node's changes, rounded to 0.01", {}, "events"),
        ("each node on a grid", {}, "nodes"),
        ("each node's end", {}, "nodes"),
        ("transmissions", {}, "nodes"),
        ("totals", {}, "course"),
        (CHANGES, {"infected": None}, "start"),
        (CHANGES, {"dt": 0.5}, "steps"),
        ("a column for each node", {"dt": 0.5}, "steps"),
        slow("each node on a grid", {"dt": 0.5}, "nodes"),
        slow("totals", {"dt": 0.5}, "course"),
        slow(CHANGES, {"stages": 2}, "course"),
    ],
)
def test_a_right_simulator_passes_and_a_wrong_rate_fails(layout, options, tested):
    right, wrong = (LAYOUTS[layout](runs(beta, **options)) for beta in (1, 1.5))
    report = ms.validate(model(**options), paths=right, max_minutes=0.02)
    assert report.passed
    assert tested in {test.data for test in report.tests}
    assert not ms.validate(model(**options), paths=wrong, max_minutes=0.02).passed


def test_totals_are_not_tested_as_a_markov_chain():
    report = ms.validate(model(), paths=LAYOUTS["totals"](runs()), **QUICK)
    assert "events" not in {test.data for test in report.tests}


@pytest.mark.parametrize("dt", [None, 0.5])
def test_a_log_that_was_cut_off_passes(dt):
    log = as_log(snapshots(3000, np.random.default_rng(2), kind="SIS", dt=dt, until=1.5))
    assert ms.validate(model("SIS", dt=dt), paths=log, **QUICK).passed


def test_the_expected_infections_are_those_worked_out_by_hand():
    # With the weights 1 and 2, b is at risk for 0.53 and then for 0.71, and c for 0.71 and then for 0.37.
    path = ms.SI(3, beta=3, scaling="none").on_graph([("a", "b", 1), ("a", "c", 2), ("b", "c", 1)], ["a"])
    log = {"time": [0, 0.5312345678901, 1.2412345678923], "node": ["a", "b", "c"], "state": ["I"] * 3}
    (test,) = (each for each in ms.validate(path, paths=log).tests if each.test == "rate of S → I")
    assert test.detail == f"S → I transitions: 2, where {3 * (0.53123 * 3 + 0.71 * 3):.3g} are expected"


def test_a_fault_that_totals_hide_is_found_in_the_nodes():
    swapped = runs().rename(columns={"b": "d", "d": "b"})
    assert ms.validate(model(), paths=LAYOUTS["totals"](swapped), **QUICK).passed
    assert failed(ms.validate(model(), paths=on_grid(swapped))) == {"each node"}
    assert "has no infected neighbour" in ms.validate(model(), paths=swapped).impossible[0]


def test_weights_that_are_ignored_fail():
    report = ms.validate(model(), paths=snapshots(600, np.random.default_rng(1), weights=1.0 * (WEIGHTS > 0)))
    assert "rates by node" in failed(report)


def test_a_period_of_another_shape_fails():
    assert "lengths of stays" in failed(ms.validate(model(), paths=runs(stages=2)))


def test_the_nodes_at_the_start_are_tested():
    assert "The node 'a' starts in I" in " ".join(ms.validate(model(infected=["b"]), paths=runs()).impossible)
    assert "each node" in failed(ms.validate(model(infected=None), paths=runs()))


def test_the_detectable_error_is_found_from_the_nodes():
    assert 0.05 < ms.validate(model(), paths=runs(), **QUICK).detectable < 0.2


def test_any_labels_are_read_from_frames_and_files(tmp_path):
    labels = dict(zip(NODES, [(0, 1), 7, "S", "time", 2.5, "two words"], strict=True))
    edges = [(labels[one], labels[other], weight) for one, other, weight in EDGES]
    relabelled = ms.SIR(6, beta=1, scaling="none").on_graph(edges, [(0, 1)])
    words = {"S": "susceptible", "I": "infected", "R": "recovered"}
    log = as_log(runs()).assign(
        node=lambda t: t["node"].map(labels.get), state=lambda t: t["state"].map(words)
    )
    log.to_csv(tmp_path / "log.csv", index=False)
    runs().rename(columns={"time": "t"}).rename(columns=labels).to_csv(tmp_path / "wide.csv", index=False)
    expected = [
        test.detail for test in ms.validate(model(), paths=runs()).tests if test.test.startswith("rate of")
    ]
    for source in log, tmp_path / "log.csv", tmp_path / "wide.csv":
        report = ms.validate(relabelled, paths=source)
        assert [test.detail for test in report.tests if test.test.startswith("rate of")] == expected


def test_codes_for_states_are_named_with_columns():
    log = as_log(runs()).assign(state=lambda t: t["state"].map({"I": 1, "R": 2}))
    with pytest.raises(ms.InvalidData, match="a node's state must be one of 'S', 'I', 'R', not '1'"):
        ms.validate(model(), paths=log)
    assert ms.validate(model(), paths=log, columns={1: "I", 2: "R"}, **QUICK).passed


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda wide: as_log(wide).replace({"node": {"c": "z"}}), "one of the graph's nodes, .* not 'z'"),
        (lambda wide: wide.drop(columns="c"), "none for the node 'c'"),
        (lambda wide: as_long(on_grid(wide)).drop(index=5000), "not every node is listed once"),
        (lambda wide: as_log(wide).round(1).sort_values("node"), "the order of the events is lost"),
        (lambda wide: as_transmissions(wide).dropna(), "no initial case"),
        (lambda wide: as_log(wide).drop(columns="run"), "Add a column that numbers the runs"),
        (lambda wide: wide.query("time == 0").drop(columns="time"), "a node is still infected"),
    ],
)
def test_bad_tables_are_refused(edit, message):
    with pytest.raises(ms.InvalidData, match=message):
        ms.validate(model(), paths=edit(runs()))


def test_a_transmission_along_no_edge_is_impossible():
    rows = pd.DataFrame({"time": [0, 0.3], "source": [None, "a"], "target": ["a", "c"]})
    assert "no edge leads to it" in ms.validate(model(), paths=rows).impossible[0]


def test_a_graph_that_is_too_large_to_solve_is_tested_node_by_node():
    ring = [(k, (k + 1) % 40) for k in range(40)]
    log = {"time": [0, 0.3141, 0.9926], "node": [0, 1, 20], "state": ["I"] * 3}
    report = ms.validate(ms.SIR(40, beta=1, scaling="none").on_graph(ring, [0]), paths=log)
    assert "the node 20 has no infected neighbour" in report.impossible[0]


def test_an_exposed_initial_case_is_a_case_in_transmissions():
    pair = ms.SEIR(2, beta=1, sigma=1, exposed=1, infected=0).on_graph([(0, 1)])
    assert ms.validate(pair, paths={"run": [1, 2], "source": [None, None], "target": [0, 1]}).passed


@pytest.mark.slow
def test_the_command_takes_each_node_in_steps(tmp_path):
    as_log(runs(dt=0.5)).to_csv(tmp_path / "log.csv", index=False)
    pd.DataFrame(EDGES).to_csv(tmp_path / "edges.csv", index=False, header=False)
    words = [
        "validate",
        "sir",
        "--population",
        "6",
        "--beta",
        "1",
        "--scaling",
        "none",
        "--infected-nodes",
        "a",
    ]
    words += ["--graph", tmp_path / "edges.csv", "--data", tmp_path / "log.csv", "--dt", "0.5"]
    done = subprocess.run(
        [sys.executable, "-m", "markovsir", *words], capture_output=True, text=True, check=True
    )
    assert "rates by neighbours" in done.stdout
