"""Edge lists in the command and in model files."""

import json
from pathlib import Path

import networkx as nx
import pytest
from commands import is_refused

import markovsir as ms

SIR = "sir --population 4 --beta 2 --scaling none"
MODEL = ms.SIR(4, beta=2, scaling="none")
EDGES = [("ann", "bo", 2), ("bo", 7, 0.5), (7, "di")]


@pytest.fixture(autouse=True)
def edges(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("edges.csv").write_text("Source,Target,Weight\nann,bo,2\nbo,7,1/2\n7,di,\n")


def loaded(lines, **changes):
    Path("model.toml").write_text(f'model = "sir"\npopulation = 4\nbeta = 2\nscaling = "none"\n{lines}')
    return ms.load_model("model.toml", **changes)


@pytest.mark.parametrize(
    "text",
    [
        "# Contacts\nann bo  2\n\nbo 7 0.5\n7 di\n",
        '\ufefffrom;to;weight\r\n"ann";bo;2\r\nbo;7;0.5\r\n7;di;1\r\n',
        "ann\tbo\t2\nbo\t7\t.5\n7\tdi\ndi\n",
    ],
)
def test_the_forms_of_a_file(text):
    Path("edges.csv").write_bytes(text.encode())
    assert loaded('graph = "edges.csv"') == MODEL.on_graph(EDGES)


def test_what_networkx_writes():
    graph = nx.Graph([("ann", "bo", {"weight": 2, "kind": "a, b"}), ("bo", 7, {"weight": 0.5}), (7, "di")])
    nx.write_edgelist(graph, "edges.csv")
    assert loaded('graph = "edges.csv"') == MODEL.on_graph(EDGES)


def test_a_model_file(monkeypatch, tmp_path_factory):
    inline = 'graph = [["ann", "bo", 2], ["bo", 7, "1/2"], [7, "di"]]\ninfected-nodes = ["7", "bo"]'
    assert loaded(inline) == MODEL.on_graph(EDGES, [7, "bo"])
    assert loaded(inline, infected_nodes=None, beta=3) == MODEL.replace(beta=3).on_graph(EDGES)
    assert loaded("", graph=nx.path_graph(4)) == MODEL.on_graph(nx.path_graph(4))
    directed = loaded('graph = "edges.csv"\ndirected = true\ninfected_nodes = [7]\ngiven = "cases > 1"')
    assert directed.node_probabilities().tolist() == pytest.approx([0, 0, 1, 1], abs=1e-14)
    path = Path("model.toml").resolve()
    monkeypatch.chdir(tmp_path_factory.mktemp("elsewhere"))
    assert ms.load_model(path) == directed


def test_questions(ask):
    printed = ask(f"node-probabilities {SIR} --graph edges.csv --infected-nodes ann --exact --format csv")
    assert printed.split() == ["time,node,probability", "inf,ann,1", "inf,bo,4/5", "inf,7,2/5", "inf,di,4/15"]
    loaded('graph = "edges.csv"\ninfected_nodes = ["ann"]')
    answer = json.loads(ask("final-size model.toml --infected-nodes bo,di --directed --format json"))
    assert answer["mean"] == pytest.approx(2.5, rel=1e-13)


def test_a_sweep_and_a_fit(ask, run):
    command = f"sweep {SIR} --graph edges.csv --over gamma=1,2 --output grid.csv"
    ask(command)
    is_refused(run(f"{command} --directed"), "from a different sweep")
    Path("sizes.csv").write_text("cases,households\n0,1\n1,2\n")
    Path("pair.csv").write_text("0,1,3\n")
    fitted = "fit sir --population 2 --beta 1 --scaling none --graph pair.csv --data sizes.csv --free beta"
    assert "0.666667" in ask(fitted)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("0,1\n2,3,-1\n", "", "edges.csv, line 2: the weight must be 0 or more, not -1"),
        ("0,1\n2,3,1,5\n", "", "edges.csv, line 2: an edge is two nodes"),
        ("0,1\n,3\n", "", "edges.csv, line 2: an edge is two nodes"),
        ("source,target,day\n0,1,5\n", "", "may be weight, not 'day'"),
        ("a,b\n0,1\n2,3\n", "", "A line of headings must be source,target"),
        ("0,1\n2,3\n", "--infected-nodes 4", "infected has 4, which is no node"),
        ("0,1\n2,3\n", "--graph edges.csv", "--graph takes one path"),
        ("0,1\n2,3\n", "--output edges.csv", "edges.csv"),
    ],
)
def test_bad_files(run, text, options, words):
    Path("edges.csv").write_text(text)
    is_refused(run(f"final-size {SIR} --graph edges.csv {options}"), words)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (f"peak {SIR} --graph missing.csv", "missing.csv"),
        (f"peak {SIR} --infected-nodes 1", "needs a graph"),
        (f"node-probabilities {SIR}", "--graph FILE"),
        ("peak reed-frost --population 4 --p 0.1 --graph edges.csv", "takes no graph"),
    ],
)
def test_refusals(run, command, words):
    is_refused(run(command), words)
