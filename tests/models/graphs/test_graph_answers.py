"""Models on graphs, against a chain that follows each node, the well-mixed models, and formulas."""

import math
import pickle
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
import sympy
from assertions import assert_law, close, pvalue
from graph_oracle import NodeChain, anywhere, by_node, count, random_weights
from scipy import stats

import markovsir as ms

HALF = Fraction(1, 2)
#: The model's class and arguments, and the same for the oracle.
KINDS = {
    "SI": (ms.SI, {}, {}),
    "SIS": (ms.SIS, {"gamma": 3}, {"gamma": 3, "immune": False}),
    "SIR": (ms.SIR, {"gamma": 3}, {"gamma": 3}),
    "stages": (ms.SIR, {"stages": 2, "infectivity": (2, HALF)}, {"gamma": 1, "infectivity": (2, HALF)}),
    "SEIR": (ms.SEIR, {"sigma": 2}, {"gamma": 1, "sigma": 2}),
    "latent stages": (
        ms.SEIR,
        {"sigma": 2, "latent_stages": 2},
        {"gamma": 1, "sigma": 2, "latent_stages": 2},
    ),
}
WITH_IMMUNITY = ["SIR", "stages", "SEIR", "latent stages"]
PATH = [(0, 1), (1, 2), (2, 3)]


def pair(kind, weights, infected):
    model, arguments, plain = KINDS[kind]
    size = len(weights)
    start = anywhere(["I0"] * (infected is None), size, infected or ())
    oracle = NodeChain(weights.tolist(), start, HALF, **plain)
    return model(size, beta=HALF, scaling="none", **arguments).on_graph(weights, infected), oracle


@pytest.mark.parametrize("infected", [None, [0], [1, 3]])
@pytest.mark.parametrize(("seed", "sizes"), [(1, (1, 1, 1, 1)), (2, (3, 2)), (4, (1, 2, 2))])
@pytest.mark.parametrize("kind", ["SI", *WITH_IMMUNITY])
def test_the_end(kind, seed, sizes, infected):
    model, oracle = pair(kind, random_weights(seed, sizes), infected)
    assert_law(model.final_size(), oracle.final_size())
    assert model.node_probabilities().tolist() == close(map(float, by_node(oracle.ends(), "EIR")))


@pytest.mark.parametrize("infected", [None, [2]])
@pytest.mark.parametrize("kind", KINDS)
def test_the_course(kind, infected):
    model, oracle = pair(kind, random_weights(4, (1, 2, 1)) + (kind == "SI"), infected)
    state = oracle.at(0.7)
    assert model.node_probabilities([0.7, 0], "I").loc[0.7].tolist() == close(by_node(state, "I"), 1e-10)
    assert model.transient(0.7).mean("S") == close(sum(by_node(state, "S")), 1e-10)
    duration = model.duration()
    assert duration.mean() == close(oracle.mean_time(), 1e-10)
    assert duration.cdf(0.7) == close(sum(p for each, p in state.items() if not oracle.moves[each]), 1e-8)


@pytest.mark.parametrize("kind", WITH_IMMUNITY)
def test_exact_answers_and_the_peak(kind):
    model, oracle = pair(kind, random_weights(4, (1, 2, 1)), None)
    assert list(model.final_size(exact=True).probabilities) == oracle.final_size()
    assert model.node_probabilities(exact=True).tolist() == by_node(oracle.ends(), "R")
    reached = oracle.ends(lambda state: count(state, "I") >= 3)
    assert model.peak().sf(2) == close(float(sum(p for each, p in reached.items() if count(each, "I") >= 3)))


@pytest.mark.parametrize("infected", [None, [1]])
def test_the_exposed_and_the_immune_are_placed_at_random(infected):
    weights = random_weights(4, (1, 2, 2))
    model = ms.SEIR(5, beta=1, sigma=2, exposed=1, recovered=1, scaling="none").on_graph(weights, infected)
    start = anywhere(["E0", "V", *["I0"] * (not infected)], 5, infected or ())
    oracle = NodeChain(weights.tolist(), start, 1, 1, 2)
    assert_law(model.final_size(), oracle.final_size())
    assert model.node_probabilities().tolist() == close(map(float, by_node(oracle.ends(), "R")))
    large = {state: p for state, p in oracle.ends().items() if count(state, "R") > 2}
    expected = [float(each / sum(large.values())) for each in by_node(large, "R")]
    assert model.given("cases > 2").node_probabilities().tolist() == close(expected, 1e-11)
    with pytest.raises(ms.InvalidModel, match="which of the recovered were cases"):
        model.starting_from(model.transient(1)).node_probabilities()


def test_a_random_number_of_cases_and_a_table_of_totals():
    weights, chances = (
        random_weights(4, (1, 2, 1)),
        [Fraction(math.comb(4, k) * 3 ** (4 - k), 256) for k in range(5)],
    )
    start = {state: p * chances[k] for k in range(5) for state, p in anywhere(["I0"] * k, 4).items()}
    expected, model = NodeChain(weights.tolist(), start, 1, 1).final_size(), ms.SIR(4, beta=4)
    assert_law(model.replace(infected=stats.binom(4, 0.25)).on_graph(weights).final_size(), expected)
    table = {"S": [4, 3, 2, 1, 0], "I": [0, 1, 2, 3, 4], "probability": chances}
    assert (
        list(model.on_graph(weights, [0]).starting_from(table).final_size(exact=True).probabilities)
        == expected
    )


def test_going_on_from_a_transient():
    model = ms.SIR(4, beta=2, stages=2).on_graph(PATH, [1])
    later = model.starting_from(model.transient(0.5))
    assert later.node_probabilities().tolist() == close(model.node_probabilities(), 1e-10)
    assert later.final_size().mean() == close(model.final_size().mean(), 1e-10)


@pytest.mark.parametrize("infected", [None, [3]])
@pytest.mark.parametrize(
    "model",
    [
        ms.SI(6, scaling="N-1"),
        ms.SIS(6, beta=2),
        ms.SIR(6, beta={0: 2, 1: 0.5}),
        ms.SIR(6, beta="3*exp(-I/N)", recovered=1),
        ms.SEIR(6, beta=2, sigma=0.5, stages=2),
    ],
    ids=repr,
)
def test_the_complete_graph_changes_nothing(model, infected):
    on_graph = model.on_graph(nx.complete_graph(6), infected)
    assert on_graph.duration().mean() == close(model.duration().mean(), 1e-9)
    assert on_graph.transient(1.5).mean("I") == close(model.transient(1.5).mean("I"), 1e-9)
    assert on_graph.peak().mean() == close(model.peak().mean(), 1e-9)


def test_the_endemic_level():
    model, oracle = pair("SIS", random_weights(4, (1, 2, 1)) + 1, [0])
    live = [k for k, state in enumerate(oracle.states) if count(state, "I")]
    decay = -np.linalg.eigvals(oracle.generator()[np.ix_(live, live)]).real.max()
    assert model.quasi_stationary().decay_rate == close(decay, 1e-9)


@pytest.mark.parametrize(
    ("graph", "size", "duration"),
    [(nx.cycle_graph(8), 4.43813443073, 2.18794812391), (nx.star_graph(7), 4.33333333333, 2.01457272886)],
)
def test_a_ring_and_a_star(graph, size, duration):
    model = ms.SIR(8, beta=2, scaling="none").on_graph(graph, infected=[1])
    assert [model.final_size().mean(), model.duration().mean()] == close([size, duration], 1e-11)


def test_alike_nodes_are_counted_together():
    """On a star from a leaf, the hub is infected with the chance p, and then each other leaf is."""
    star = ms.SIR(300, beta=2, scaling="none").on_graph(nx.star_graph(299), infected=[1])
    assert star.final_size().mean() == close(1 + 2 / 3 + 298 * 4 / 9)
    assert len(ms.SIS(7, beta=2).on_graph(nx.complete_bipartite_graph(3, 4)).states) == 4 * 5


def test_formulas():
    b, g, w = sympy.symbols("b g w", positive=True)
    model = ms.SIR(3, beta=b, gamma=g, scaling="none").on_graph([("x", "y", w), ("y", "z")], ["x"])
    first, second = b * w / (b * w + g), b / (b + g)
    assert model.node_probabilities().to_dict() == {"x": 1, "y": first, "z": first * second}
    assert sympy.cancel(model.final_size().mean() - (1 + first + first * second)) == 0
    assert ms.SI(2, scaling="none").on_graph([(0, 1, w)]).duration().mean() == 1 / w


def test_a_far_node_keeps_its_digits():
    model = ms.SIR(7, beta=1e-20, scaling="none").on_graph(nx.path_graph(7), [0])
    table = model.node_probabilities()
    assert table.tolist() == close([1e-20**k for k in range(7)])
    assert table.attrs["certified"]
    assert 0 < table.attrs["error_bound"] < 1e-11


@pytest.mark.parametrize("infected", [None, [2]])
def test_simulation(infected):
    model = ms.SEIR(5, beta=2, sigma=2).on_graph(random_weights(4, (1, 2, 2)), infected)
    runs = model.simulate(3000, rng=1)
    assert pvalue(runs.final_size, model.final_size()) > 1e-3
    assert pvalue(runs.peak, model.peak()) > 1e-3


@pytest.mark.parametrize("infected", [None, [2]])
@pytest.mark.parametrize("kind", ["SI", "SIS", "SIR", "stages", "SEIR"])
def test_steps(kind, infected):
    model, oracle = pair(kind, random_weights(4, (1, 2, 1)) + (kind == "SI"), infected)
    model, laws = model.stepped(0.5), oracle.after_steps(120, lambda rate: -math.expm1(-rate / 2))
    assert model.node_probabilities(1.5, "I").tolist() == close(by_node(laws[3], "I"), 1e-10)
    going = [sum(p for state, p in law.items() if oracle.moves[state]) for law in laws]
    assert model.duration().sf(2) == close(going[4], 1e-10)
    if kind != "SIS":
        assert model.duration().mean() == close(sum(going) / 2, 1e-10)
        assert model.node_probabilities().tolist() == close(by_node(laws[-1], "EIR"), 1e-10)
        assert model.final_size().mean() == close(sum(by_node(laws[-1], "EIR")), 1e-10)


def test_linear_steps_with_a_start_and_a_condition():
    weights, dt = random_weights(4, (1, 2, 1)), Fraction(1, 20)
    model = ms.SIR(4, beta=1, scaling="none").on_graph(weights).stepped(dt, "linear")
    started = model.starting_from({"S": [2], "I": [1], "probability": [1]})
    oracle = NodeChain(weights.tolist(), anywhere(["I0", "V"], 4), 1, 1)
    early = oracle.after_steps(2, lambda rate: rate * dt)[-1]
    assert started.node_probabilities(2 * dt, exact=True).tolist() == by_node(early, "IR")
    ends = oracle.after_steps(700, lambda rate: rate / 20)[-1]
    large = {state: p for state, p in ends.items() if count(state, "R") > 1}
    expected = [each / sum(large.values()) for each in by_node(large, "R")]
    assert started.given("cases > 1").node_probabilities().tolist() == close(expected, 1e-10)
    assert pvalue(model.simulate(3000, rng=1).final_size, model.final_size()) > 1e-3
    with pytest.raises(ms.InvalidModel, match="at most 1"):
        model.replace(dt=0.5).final_size()


def test_it_is_a_value():
    model = ms.SIR(4, beta=2).on_graph(PATH, [2, 0])
    assert pickle.loads(pickle.dumps(model)) == model == ms.SIR(4, beta=2).on_graph(nx.path_graph(4), {0, 2})
    assert len({model, model.replace(beta=2), model.replace(beta=3), model.model.on_graph(PATH)}) == 3
    assert (model.beta, model.infected, model.infected_nodes, model.nodes) == (2, 2, (0, 2), (0, 1, 2, 3))
    assert repr(model).endswith(".on_graph(<4 nodes, 3 edges>, infected=[0, 2])")
