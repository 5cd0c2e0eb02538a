"""Sweeps and likelihoods of models on graphs, and what other layers may ask of such a model."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from assertions import assert_refused, close
from graph_oracle import NodeChain, anywhere, count, random_weights

import markovsir as ms
from markovsir.models import interface

WEIGHTS = random_weights(4, (1, 2, 1))
SIR = ms.SIR(4, beta=1, scaling="none")
THREADS = ThreadPoolExecutor(1)


def oracle(beta, start=None):
    return NodeChain(WEIGHTS.tolist(), start or anywhere(["I0"], 4), beta, 1)


def test_a_sweep(tmp_path):
    model, path = SIR.on_graph(WEIGHTS), tmp_path / "grid.csv"
    table = ms.sweep(model, "final_size", over={"beta": [1, 2]}, output=path, executor=THREADS)
    assert table["mean"].tolist() == close(float(np.dot(oracle(b).final_size(), range(5))) for b in (1, 2))
    for other in SIR, SIR.on_graph(WEIGHTS.T), SIR.on_graph(WEIGHTS, [0]):
        with pytest.raises(ValueError, match="different sweep"):
            ms.sweep(other, "final_size", over={"beta": [1, 2]}, output=path, executor=THREADS)
    assert_refused(
        lambda: ms.sweep(SIR.on_graph(WEIGHTS, [0]), "peak", over={"infected": [1, 2]}), "cannot be swept"
    )


def test_steps_in_a_sweep_and_a_likelihood(tmp_path):
    model, path = SIR.on_graph(WEIGHTS).stepped(0.5), tmp_path / "grid.csv"
    ends = oracle(2).after_steps(100, lambda rate: -math.expm1(-rate / 2))[-1]
    table = ms.sweep(model, "final_size", over={"beta": [2]}, output=path, executor=THREADS)
    assert table["mean"][0] == close(sum(p * count(state, "R") for state, p in ends.items()), 1e-10)
    with pytest.raises(ValueError, match="different sweep"):
        ms.sweep(
            SIR.on_graph(WEIGHTS.T).stepped(0.5),
            "final_size",
            over={"beta": [2]},
            output=path,
            executor=THREADS,
        )
    everybody = pd.DataFrame({"susceptible": [3], "infected": [1], "cases": [3]})
    assert ms.Likelihood(model, households=everybody)(beta=2) == close(math.log(ends[("R",) * 4]), 1e-9)
    reverse = [(target, source, weight) for source, target, weight in interface.nodes_of(model).graph.edges]
    assert interface.on_other_edges(model, reverse) == SIR.on_graph(WEIGHTS.T).stepped(0.5)


def test_the_likelihood_of_final_sizes():
    table = pd.DataFrame({"susceptible": [3, 3, 2], "infected": [1, 1, 2], "cases": [0, 3, 1]})
    one, two = oracle(2).final_size(), oracle(2, anywhere(["I0"] * 2, 4)).final_size()
    likelihood = ms.Likelihood(SIR.on_graph(WEIGHTS), households=table)
    assert likelihood(beta=2) == close(math.log(one[1] * one[4] * two[3]))
    with pytest.raises(ValueError, match="4 nodes"):
        ms.loglik(SIR.on_graph(WEIGHTS), households=table.assign(susceptible=[3, 4, 2]))


def test_the_likelihood_of_totals_and_a_forecast():
    model, counts = SIR.on_graph(WEIGHTS), pd.DataFrame({"time": [0.5, 1.0], "I": [2, 1]})
    first = {state: p for state, p in oracle(1).at(0.5).items() if count(state, "I") == 2}
    second = {state: p for state, p in oracle(1, first).at(0.5).items() if count(state, "I") == 1}
    evidence, seen = sum(second.values()), {"I": "I"}
    assert ms.loglik(model, counts=counts, observe=seen, tol=1e-13) == close(math.log(evidence), 1e-10)
    escaping = sum(p for state, p in second.items() if state[3] == "S") / evidence
    now = ms.forecast(model, counts=counts, observe=seen, tol=1e-13)
    assert now.node_probabilities(0, "S")[3] == close(escaping, 1e-10)
    with pytest.raises(ms.InvalidData, match="observe="):
        ms.loglik(model, counts=counts.assign(S=[2, 1]))


def test_the_nodes_and_other_edges():
    assert interface.nodes_of(SIR) is None
    model = (
        ms.SEIR(4, beta=2, sigma=1, stages=2).on_graph([("hub", k) for k in "abc"], ["b"]).given("cases > 0")
    )
    graph, infected, classes, coordinates = interface.nodes_of(model)
    assert (graph.nodes, infected, classes.tolist()) == (("hub", "a", "b", "c"), ("b",), [0, 1, 2, 1])
    start = np.array(interface.epidemic_of(model).chain.start)
    assert start[coordinates["S"]].tolist() == [[1], [2], [0]]
    assert start[coordinates["I"]].tolist() == [[0, 0], [0, 0], [1, 0]]
    inwards = interface.on_other_edges(model, [edge for edge in graph.edges if edge[1] == "hub"])
    assert (inwards.condition, inwards.final_size().support()) == ("cases > 0", (1, 2))
