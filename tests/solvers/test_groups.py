"""The solvers for many small groups, against a chain that follows each node and against formulas."""

import math
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
import sympy
from assertions import assert_digits, assert_law, close, close_log
from graph_oracle import NodeChain, anywhere, by_node, count, random_weights

import markovsir as ms
from markovsir.chains.groups import estimated_states, groups_of
from markovsir.models.interface import epidemic_of
from markovsir.solvers.groups import solver

METHOD = "one at a time"


@pytest.fixture
def always(monkeypatch):
    """The solvers take small chains too, which the oracle can follow."""
    monkeypatch.setattr(solver, "_FEW_STATES", 0)


def sparse_weights(seed, sizes):
    return np.maximum(random_weights(seed, sizes) - 1, 0)


@pytest.mark.usefixtures("always")
@pytest.mark.parametrize("infected", [None, [0, 4]])
@pytest.mark.parametrize(("seed", "sizes"), [(0, (1,) * 5), (1, (1,) * 5), (5, (1, 2, 1, 1, 1))])
@pytest.mark.parametrize(
    ("kind", "arguments", "plain"),
    [
        (ms.SI, {}, {}),
        (ms.SIR, {"gamma": 2}, {"gamma": 2}),
        (ms.SIR, {"gamma": 0, "stages": 2, "infectivity": (1, 2)}, {"infectivity": (1, 2)}),
        (ms.SIR, {"stages": 2, "infectivity": (3, 1)}, {"gamma": 1, "infectivity": (3, 1)}),
        (ms.SIR, {"stages": 2, "infectivity": (0, 1)}, {"gamma": 1, "infectivity": (0, 1)}),
        (ms.SIR, {"stages": 2, "infectivity": (1, 0)}, {"gamma": 1, "infectivity": (1, 0)}),
        (ms.SEIR, {"sigma": 3}, {"gamma": 1, "sigma": 3}),
    ],
)
def test_the_end(kind, arguments, plain, seed, sizes, infected):
    weights, size = sparse_weights(seed, sizes), sum(sizes)
    oracle = NodeChain(weights.tolist(), anywhere(["I0"] * (not infected), size, infected or ()), 1, **plain)
    model, exact = (
        kind(size, beta=1, scaling="none", **arguments).on_graph(weights, infected),
        oracle.final_size(),
    )
    law = model.final_size()
    assert law.method == METHOD
    assert_law(law, exact, bound=1e-13)
    assert law.support() == tuple(np.flatnonzero(exact)[[0, -1]])
    assert list(model.final_size(exact=True).probabilities) == exact


@pytest.mark.usefixtures("always")
def test_three_stages_the_immune_and_other_numbers():
    weights = sparse_weights(0, (1,) * 5)
    model = ms.SIR(5, beta=1, recovered=1, stages=3, infectivity=(1, 0, 2), scaling="none").on_graph(weights)
    oracle = NodeChain(weights.tolist(), anywhere(["I0", "V"], 5), 1, 1, infectivity=(1, 0, 2))
    table, exact = model.node_probabilities(), oracle.final_size()
    assert table.attrs["method"] == METHOD
    assert table.tolist() == close(map(float, by_node(oracle.ends(), "R")))
    assert_digits(model.final_size(digits=30).probabilities, exact, 30)
    beta = sympy.Symbol("beta")
    given = model.replace(beta=beta).given("cases > 1").final_size("R")
    assert given.pmf(3).subs(beta, 1) == exact[2] / sum(exact[2:])
    assert [each.subs(beta, 1) for each in model.replace(beta=beta).final_size().probabilities] == exact


@pytest.mark.usefixtures("always")
def test_a_start_in_a_later_stage_or_a_latent_period_without_end():
    model = ms.SIR(5, beta=4, stages=2).on_graph(nx.path_graph(5), [1])
    assert model.starting_from(model.transient(1)).final_size().mean() == close(
        model.final_size().mean(), 1e-10
    )
    stuck = ms.SEIR(5, beta=1, sigma=0, scaling="none").on_graph(nx.path_graph(5), [1]).final_size()
    assert_law(stuck, [0, Fraction(1, 3), Fraction(1, 3), Fraction(1, 3), 0, 0])
    assert stuck.support() == (1, 3)


@pytest.mark.usefixtures("always")
def test_declared_groups_with_a_quantity_that_is_not_monotone():
    initial = {
        f"{name}{k}": n for k in range(5) for name, n in (("S", 1 + (k == 2)), ("I", int(k == 0)), ("R", 0))
    }
    moves = {f"S{k} -> I{k}": f"S{k}*(I{k} + 2*I{(k - 1) % 5})" for k in range(5)}
    model = ms.Compartmental(
        initial,
        moves | {f"I{k} -> R{k}": f"I{k}" for k in range(5)},
        susceptible_in=[f"S{k}" for k in range(5)],
        infected_in=[f"I{k}" for k in range(5)],
    )
    law = model.final_size("R2 + S3")
    assert (law.method, law.support()) == (METHOD, (1, 3))
    assert_law(law, model.final_size("R2 + S3", exact=True, method="reference").probabilities)


@pytest.mark.usefixtures("always")
@pytest.mark.parametrize("infected", [None, [0]])
@pytest.mark.parametrize(
    ("condition", "holds"),
    [
        ("cases > 2", {3, 4, 5}),
        ("R <= 2", {1, 2}),
        ("S == 1 or R < 2", {1, 4}),
        ("cases % 2 == 1", {1, 3, 5}),
    ],
)
def test_given_the_end(condition, holds, infected):
    weights = sparse_weights(0, (1,) * 5) + np.eye(5, k=1, dtype=int)
    oracle = NodeChain(weights.tolist(), anywhere(["I0"] * (not infected), 5, infected or ()), 1, 1, 2)
    ends = {state: p for state, p in oracle.ends().items() if count(state, "R") in holds}
    ends = {state: p / sum(ends.values()) for state, p in ends.items()}
    model = ms.SEIR(5, beta=1, sigma=2, scaling="none").on_graph(weights, infected).given(condition)
    assert model.node_probabilities(exact=True).tolist() == by_node(ends, "R")
    law = model.final_size("R")
    assert law.method == METHOD
    assert_law(law, [sum(p for state, p in ends.items() if count(state, "R") == k) for k in range(6)])


def test_a_long_path_needs_more_than_one_word_for_a_state():
    law = ms.SIR(70, beta=3, scaling="none").on_graph(nx.path_graph(70), [0]).final_size()
    passed = Fraction(3, 4)
    assert law.method == METHOD
    assert_law(law, [0, *(passed**k * (1 - passed) for k in range(69)), passed**69])


def test_probabilities_below_the_floats():
    law = ms.SIR(10, beta=1e-60, scaling="none").on_graph(nx.path_graph(10), [0]).final_size(method=METHOD)
    assert law.pmf(4) == close(1e-180)
    rare = law.model.given("cases >= 8").final_size("R", method=METHOD)
    assert rare.pmf([8, 9]) == close([1, 1e-60], 1e-10)
    assert law.logpmf(10) == close_log(-540 * math.log(10))


def test_graphs_whose_states_are_too_many_to_list():
    """Tiny differences in the weights keep the nodes of the complete graph apart."""
    weights = [(i, j, 1 + Fraction(16 * i + j, 10**25)) for i in range(13) for j in range(i)]
    assert_law(
        ms.SIR(13, beta=2).on_graph(weights).final_size(),
        ms.SIR(13, beta=2).final_size(exact=True).probabilities,
    )
    model = ms.SIR(16, beta=1, scaling="none").on_graph(nx.gnm_random_graph(16, 32, seed=1))
    large = model.given("cases > 4").final_size(max_memory="100MB")
    assert large.support() == (5, 16)
    assert model.given("cases > 4").node_probabilities(max_memory="100MB").sum() == close(large.mean())
    assert model.node_probabilities(max_memory="100MB").sum() == close(model.final_size().mean())


@pytest.mark.usefixtures("always")
@pytest.mark.parametrize("infected", [None, [3]])
@pytest.mark.parametrize(("kind", "immune"), [(ms.SIR, True), (ms.SIS, False)])
def test_the_course(kind, immune, infected):
    weights, times = sparse_weights(0, (1,) * 5), [0, 0.3, 4]
    start = anywhere(["I0"] * (not infected), 5, infected or ())
    oracle = NodeChain(weights.tolist(), start, 1, 1, immune=immune)
    state = kind(5, beta=1, scaling="none").on_graph(weights, infected).transient(times)
    assert state.error_bound < 1e-11
    for time, law in zip(times, state.marginal("I"), strict=True):
        expected = [sum(p for each, p in oracle.at(time).items() if count(each, "I") == k) for k in range(6)]
        assert np.abs(law.probabilities - expected).sum() <= law.error_bound + 1e-14


@pytest.mark.usefixtures("always")
def test_far_tails_and_long_times():
    model = ms.SIR(9, beta=1, scaling="none").on_graph(nx.path_graph(9), [0])
    exact = model.transient(60, digits=20).marginal("I").logsf(0)
    assert model.transient(60).marginal("I").logsf(0) == close_log(float(exact))
    assert model.transient(1e6).mean("R") == close(2 - 2.0**-8, 1e-10)


@pytest.mark.parametrize("kind", [ms.SI, ms.SIS, ms.SIR, lambda n, beta: ms.SEIR(n, beta=beta, sigma=1)])
def test_the_states_are_foreseen(kind):
    model = kind(7, beta=1).on_graph(nx.gnm_random_graph(7, 10, seed=2), [0])
    chain = epidemic_of(model).chain
    assert 0.2 < estimated_states(groups_of(chain.rates), chain.initial) / len(model.states) < 1.3


def test_a_large_graph_is_refused_before_any_search_but_an_early_goal_is_not():
    model = ms.SIR(60, beta=1, scaling="none").on_graph(nx.random_regular_graph(4, 60, seed=1), [0])
    for question in (
        model.final_size,
        model.peak,
        model.stepped(1).final_size,
        lambda: model.duration().mean(),
    ):
        with pytest.raises(ms.TooLarge, match=r"would take about .* fewer nodes"):
            question()
    assert model.time_to("cases >= 2").probability == close(4 / 5)


def test_an_end_that_outgrows_its_estimate_is_stopped_at_the_time_limit():
    edges = [(i, j) for i in range(13) for j in range(i) if (i * j + i + j) % 3 or i == j + 1]
    weights = np.zeros((13, 13))
    for k, (i, j) in enumerate(edges):
        weights[i, j] = weights[j, i] = 1 + k % 5
    model = ms.SIR(13, beta=2, stages=10).on_graph(weights, infected=[0])
    with pytest.raises(ms.TooLarge, match="outgrew max_minutes"):
        model.final_size(max_minutes=0.004)
