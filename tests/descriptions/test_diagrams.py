"""What the diagrams of the compartments and of the states show, and that their texts keep clear of one another."""

import itertools
import math

import matplotlib.pyplot as plt
import pandas as pd
import pytest
import sympy

import markovsir as ms

ISLAND = ms.Compartmental(
    {"S": 2, "I": 1},
    {"-> S": "mu*3", "S ->": "mu*S", "S + I -> 2 I": "beta*S*I/N", "I ->": "(gamma + mu)*I"},
    {"beta": 3, "gamma": 1, "mu": 0.1},
    triggers={"I >= 3": {"I": "I - 2"}},
)
ODD = ms.Compartmental(
    {"_a": 2, "b__c_": 1, "Inorm": 0, "Ψ2": 0},
    {
        "2 _a -> b__c_": "_a*(_a - 1)*(not (Inorm > 1 or Ψ2 == 2))",
        "b__c_ -> Inorm": "abs(sin(b__c_))*sqrt(k)*log(2 + N)**2",
        "Inorm -> Ψ2": "floor(Inorm/2) + Inorm % 2 + exp(-1/(2*k))*min(Inorm, k)",
    },
    {"k": 1e-7},
)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def texts(ax):
    return [each.get_text() for each in ax.texts]


def arrows(ax, states):
    """The label of each arrow, by the labels of the nodes nearest to its two ends."""
    nodes = ax.texts[:states]

    def nearest(point):
        return min(nodes, key=lambda node: math.dist(node.get_position(), point)).get_text()

    ends = [tuple(map(nearest, line.get_xydata()[[0, -1]])) for line in ax.lines]
    return dict(zip(ends, texts(ax)[states:], strict=False))


def test_the_compartments():
    assert arrows(ms.SEIR(9, beta=2, sigma=1).plot(), 4) == {
        ("$S$", "$E$"): r"$\dfrac{\beta\,S\,I}{N}$",
        ("$E$", "$I$"): r"$\sigma\,E$",
        ("$I$", "$R$"): r"$\gamma\,I$",
    }
    assert r"$\mathrm{when}\ I \geq 3\mathrm{:}\ \ I \leftarrow I - 2$" in texts(ISLAND.plot())


def test_the_states():
    assert arrows(ms.SIR(2, beta=3).plot_states(), 5) == {
        ("1, 1", "0, 2"): "1.5",
        ("1, 1", "1, 0"): "1",
        ("0, 2", "0, 1"): "2",
        ("0, 1", "0, 0"): "1",
    }
    assert arrows(ms.SI(2, beta=sympy.Symbol("b")).plot_states(), 2) == {("1, 1", "0, 2"): r"$\dfrac{b}{2}$"}
    assert arrows(ms.SIR(2, beta=3).given("cases > 1").plot_states(), 4)["1, 1", "0, 2"] == "2.5"
    assert arrows(ISLAND.plot_states(depth=2), 11)["1, 2", "0, 1"] == "2"  # The trigger has fired.
    assert arrows(ms.SI(3, beta=3).on_graph([(0, 1), (1, 2)], infected=[0]).plot_states(), 3) == {
        ("I S S", "I I S"): "1",
        ("I I S", "I I I"): "1",
    }


def test_the_probabilities_of_a_step_include_that_of_staying():
    found = arrows(ms.SteppedSIR(2, beta=2, dt=0.25).plot_states(), 5)
    assert {target: each for (source, target), each in found.items() if source == "0, 2"} == {
        "0, 2": "9/16",
        "0, 1": "3/8",
        "0, 0": "1/16",
    }


@pytest.mark.parametrize(
    "model",
    [
        ms.SEIR(3, beta=2, sigma=1),
        ms.SIS(3, beta=2).starting_from(pd.DataFrame({"S": [1, 2], "I": [2, 1], "probability": 0.5})),
        ms.ReedFrost(3, p=0.3, community=0.1).given("cases > 1"),
        ms.TuckwellWilliams(3, p=0.3, contacts={1: 0.5, 3: 0.5}, infectious_period=2),
        ms.SIR(3, beta=2).on_graph([(0, 1), (1, 2)]),
        ms.SIS(2, beta=2).on_graph([(0, 1)]).stepped(0.5),
        ISLAND,
        ODD,
    ],
    ids=lambda model: repr(model)[:60],
)
def test_no_text_overlaps_another_or_leaves_the_figure(model):
    for ax in (model.plot(), model.plot_states(depth=2)):
        boxes = [each.get_window_extent().padded(-1) for each in ax.texts]
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
        assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.get_points())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (ms.SIR(10**9, beta=2).plot_states, r"70 states.*depth=\d+"),
        (ms.ReedFrost(10**9, p=0.1).plot_states, "70 states"),
        (ISLAND.plot_states, "70 states"),
        (ISLAND.stepped(1).plot_states, "any number of people"),
        (ms.SIR(3, beta={0: 2, 1: 1}).plot_states, "change in time"),
        (ms.SIR(3, beta=2, stages=math.inf).plot_states, "no finite chain"),
        (ms.SIR(3, beta=2, stages=50).plot, "30 compartments"),
        (lambda: ISLAND.plot_states(depth=0), "depth"),
        (lambda: ISLAND.plot("a.png"), "savefig"),
        (lambda: ms.Multitype(2, 1, beta=1).plot(), "no Markov chain"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ms.InvalidModel, match=message):
        call()
