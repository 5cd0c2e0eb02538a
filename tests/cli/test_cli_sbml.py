"""SBML files in the command."""

from pathlib import Path

import pytest
from commands import is_refused
from sbml_text import document, initially, parameter, reaction, species

ELEMENTS = species("X"), parameter("k", 0.5), parameter("size", 3), initially("X", "size")


@pytest.fixture(autouse=True)
def files(run):
    for name, is_reversible in (("decay.xml", False), ("net.sbml", True)):
        Path(name).write_text(
            document(*ELEMENTS, reaction("decay", {"X": 1}, {}, "k*X", reversible=is_reversible))
        )


def test_set_changes_the_file(ask_json):
    answer = ask_json("duration decay.xml --set infected_in=X --set k=1/4 --set size=2")
    assert answer["mean"] == pytest.approx(4 + 2, rel=1e-12)


def test_a_refusal_is_one_line(run):
    is_refused(run("duration net.sbml"), "net.sbml: The reaction decay (line 8) is reversible")


@pytest.mark.slow
def test_a_sweep_changes_a_rate(ask_csv):
    table = ask_csv("sweep decay.xml --set infected_in=X --set size=2 --over k=1..2 --question duration")
    assert list(map(float, table["mean"])) == pytest.approx([1.5, 0.75], rel=1e-12)


def test_set_takes_a_table(ask_json):
    answer = ask_json("duration decay.xml --set infected_in=X --set size=1 --set k=0:0,3:2")
    assert answer["mean"] == pytest.approx(3.5, rel=1e-10)
