"""The forms in which a graph may be given, and the errors for what is no graph or too large a one."""

import math
import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import sympy
from assertions import assert_refused
from scipy import sparse, stats

import markovsir as ms

SIR = ms.SIR(4, beta=2)
EDGES = [(0, 1, 0.5), (1, 2), (1, 3, 2)]
ARRAY = np.array([[0, 0.5, 0, 0], [0.5, 0, 1, 2], [0, 1, 0, 0], [0, 2, 0, 0]])


@pytest.mark.parametrize(
    "graph",
    [
        ARRAY,
        ARRAY + 7 * np.eye(4),
        ARRAY.tolist(),
        sympy.Matrix(ARRAY),
        sparse.csr_array(ARRAY),
        sparse.coo_matrix(ARRAY),
        pd.DataFrame(ARRAY)[[3, 1, 2, 0]],
        nx.from_numpy_array(ARRAY),
        nx.from_numpy_array(ARRAY).to_directed(),
        nx.from_numpy_array(ARRAY).edges(data=True),
        nx.MultiGraph([(0, 1, {"weight": "1/2"}), (1, 2), (1, 3), (3, 1), (2, 2)]),
        [(3, 1, 2), [2, 1], (np.int64(1), 0, "1/2"), (2, 2), (0, 3, 0)],
    ],
    ids=lambda graph: type(graph).__name__,
)
def test_every_form_gives_the_same_model(graph):
    assert SIR.on_graph(graph) == SIR.on_graph(iter(EDGES))


def test_directions():
    chain = np.eye(4, k=1, dtype=bool)
    model = ms.SIR(4, beta=1, scaling="none").on_graph(chain, [1])
    assert model.node_probabilities().tolist() == [0, 1, 0.5, 0.25]
    assert model == model.model.on_graph(nx.path_graph(4, nx.DiGraph), [1])


def test_any_labels_and_a_node_without_edges():
    model = ms.SIR(4, beta=1, scaling="none").on_graph([((0, 0), "1"), ("1", 1), (frozenset(),)], [(0, 0)])
    assert model.node_probabilities().to_dict() == {(0, 0): 1, "1": 0.5, 1: 0.25, frozenset(): 0}
    assert ms.SIR(1, beta=1).on_graph([(0,)]).final_size().mean() == 1
    assert ms.SIR(4, beta=1).on_graph(nx.grid_2d_graph(2, 2).edges).nodes[0] == (0, 0)


def test_a_repeated_edge_in_a_list_adds_up_with_a_warning():
    with pytest.warns(UserWarning, match=r"edge \(3, 1\) is listed more than once"):
        assert SIR.on_graph([(0, 1, 0.5), (1, 2), (1, 3), (3, 1)]) == SIR.on_graph(EDGES)


def test_three_short_rows():
    model = ms.SIR(3, beta=2)
    assert model.on_graph([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) == model.on_graph([[0, 1], [1, 2]])
    assert model.on_graph([(0, 1, 1), (1, 2, 1), (2, 0, 1)]) == model.on_graph(np.ones((3, 3)))
    assert_refused(lambda: model.on_graph([[0, 1, 1], [1, 2, 1], [2, 0, 1]]), "could be an array or a list")


def test_a_later_change_to_the_graph_has_no_effect():
    model = SIR.on_graph(array := ARRAY.copy())
    array[:] = 0
    assert model == SIR.on_graph(EDGES)


@pytest.mark.parametrize(
    ("graph", "infected", "message"),
    [
        (nx.path_graph(5), None, "has 5 nodes, but the model has population=4.* population=5"),
        ([(0, 1), (1, 2)], None, r"has 3 nodes.* as \(node,\)"),
        ([], None, "has 0 nodes"),
        ([(0, 1, -1), (2, 3)], None, "weight of the edge from 0 to 1 must be 0 or more, not -1"),
        (-ARRAY, None, "weight of the edge from 0 to 1 must be 0 or more, not -0.5"),
        (ARRAY * math.nan, None, "must be a finite number"),
        ([(0, 1, "near"), (2, 3)], None, "must be a number"),
        ([(0, 1), (2, None)], None, "None cannot name a node"),
        ([(0, 1), (2, [3])], None, r"\[3\] cannot name a node"),
        ([(0, 1), 2, 3], None, "Edge 1 of the graph must be"),
        (np.array([[0, 1], [1, 2], [2, 3]]), None, r"must be square.*list\(map\(tuple"),
        (pd.DataFrame({"a": [0, 2], "b": [1, 3]}), None, "itertuples"),
        ("edges.csv", None, "graph must be a NetworkX graph"),
        ({0: [1], 2: [3]}, None, "graph must be a NetworkX graph"),
        (None, None, "graph must be a NetworkX graph"),
        (EDGES, [4], r"infected has 4, which is no node.*\[0, 1, 2, 3\]"),
        (EDGES, ["1"], "infected has '1', which is no node"),
        (EDGES, 2, r"a list of nodes, such as \[2\]"),
        (EDGES, [1, 1], "twice"),
        (EDGES, [True, False, False, False], "not True or False"),
    ],
)
def test_bad_graphs_and_nodes(graph, infected, message):
    assert_refused(lambda: SIR.on_graph(graph, infected), message)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SIR.given("cases > 1").on_graph(EDGES), "on_graph comes first"),
        (lambda: SIR.starting_from(SIR.transient(1)).on_graph(EDGES), "on_graph comes first"),
        (lambda: SIR.stepped(1).on_graph(EDGES), r"on_graph\(.*\).stepped"),
        (lambda: SIR.on_graph(EDGES).given("cases > 1").stepped(1), r"on_graph\(.*\).stepped"),
        (lambda: SIR.on_graph(EDGES).stepped(1).deterministic(), "no ODE"),
        (lambda: SIR.on_graph(EDGES).on_graph(EDGES), "only once"),
        (lambda: ms.ReedFrost(4, p=0.5).on_graph(EDGES), r"on_graph\(graph\).stepped\(dt\)"),
        (lambda: ms.Compartmental({"S": 3, "I": 1}, {"S -> I": "S*I"}).on_graph(EDGES), "SI, SIS, SIR and"),
        (lambda: SIR.replace(stages=math.inf).on_graph(EDGES), "such as stages=3"),
        (lambda: SIR.replace(infected=3).on_graph(EDGES, [0]), "cannot have infected=3"),
        (lambda: SIR.replace(infected=stats.binom(4, 0.5)).on_graph(EDGES, [0]), "only one of the two"),
        (lambda: SIR.on_graph(EDGES, [0, 1]).replace(infected=1), "cannot have infected=1"),
        (lambda: SIR.replace(recovered=3).on_graph(EDGES, [0, 1]), "more than population=4"),
        (lambda: SIR.on_graph(EDGES).replace(population=5), "has 4 nodes"),
        (lambda: SIR.on_graph(EDGES).starting_from(SIR.transient(1)), "same nodes"),
        (lambda: SIR.node_probabilities(), "no nodes"),
        (lambda: SIR.on_graph(EDGES).node_probabilities(of="E"), "of must be one of"),
        (lambda: SIR.on_graph(EDGES).deterministic(), "no ODE"),
        (lambda: ms.SIS(4, beta=2).on_graph(EDGES).node_probabilities(), "of='I'"),
        (lambda: ms.SIS(4, beta=2).on_graph(EDGES).final_size(), "no final size"),
        (lambda: ms.SI(4).on_graph([(0, 1), (2, 3)]).duration(), "go on for ever"),
    ],
)
def test_what_makes_no_sense(call, message):
    assert_refused(call, message)


def test_too_many_classes_or_placements():
    with pytest.raises(ms.TooLarge, match=r"graph is too large.*alike"):
        ms.SIR(5000, beta=2).on_graph(nx.cycle_graph(5000))
    with pytest.raises(ms.TooLarge, match=r"ways to place.*infected=\[0\]"):
        ms.SIR(60, beta=2, infected=20).on_graph(nx.cycle_graph(60))


@pytest.mark.slow
def test_networkx_is_not_needed():
    code = "import sys, markovsir as ms; sys.modules['networkx'] = None; ms.SI(2).on_graph([(0, 1)])"
    subprocess.run([sys.executable, "-c", code], check=True)
