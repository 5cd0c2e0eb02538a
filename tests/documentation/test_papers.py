"""The map of the papers has no gap and leads to what exists, and Peskin's stored course is the command's output."""

import ast
import math
import re
import shlex

import nbformat
import pandas as pd
import pytest
from folders import ROOT

import markovsir as ms
from markovsir.cli import main

PAGE = (ROOT / "docs" / "papers.md").read_text(encoding="utf-8")
PARTS = dict(re.findall(r"(?ms)^## (.*?)\n(.*?)(?=^## |\Z)", PAGE))

#: A model of each paper, and how many equations, tables and figures the paper numbers.
PAPERS = {
    "Hernandez": (ms.SIR(3, beta=2), 21, 2, 4),
    "Tuckwell and Williams": (ms.TuckwellWilliams(3, p=0.5, contacts=2, infectious_period=2), 19, 0, 14),
    "Gani and Swift": (ms.SI(3), 11, 1, 4),
    "Peskin": (ms.SIR(3, beta=2), 29, 0, 0),
}

each_paper = pytest.mark.parametrize("paper", PAPERS)


def rows(paper):
    lines = [line for line in PARTS[paper].splitlines() if line.startswith("|")]
    assert lines[0] == "| In the paper | What it is | Function | Notebook section |"
    return [[cell.strip() for cell in line[1:-1].split("|")] for line in lines[2:]]


def prose(notebook):
    cells = nbformat.read(ROOT / "notebooks" / notebook, as_version=4).cells
    return "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")


def test_the_page_has_each_paper():
    assert PARTS.keys() == PAPERS.keys()


@each_paper
def test_no_number_is_skipped(paper):
    _, *counts = PAPERS[paper]
    for pattern, count in zip((r"\((\d+)\)", r"Table (\d+)", r"Figure (\d+)"), counts, strict=True):
        found = [int(match[1]) for place, *_ in rows(paper) if (match := re.fullmatch(pattern, place))]
        assert found == list(range(1, count + 1))


@each_paper
def test_no_cell_is_blank(paper):
    assert [row for row in rows(paper) if len(row) != 4 or not all(row)] == []


@each_paper
def test_each_section_is_in_the_notebook(paper):
    (notebook,) = re.findall(r"\(\.\./notebooks/(.*?)\)", PARTS[paper])
    assert {section for *_, section in rows(paper)} <= set(re.findall(r"(?m)^#+ (.*)", prose(notebook)))


@each_paper
def test_each_function_is_public(paper):
    model = PAPERS[paper][0]
    names = {"ms": ms, "model": model, "math": math, "N": 3, "a": 2, "b": 1, "m": 2, "factors": [2, 1]}
    names |= {"s": 1, "i": 1, "k": 2, "n": 3, "z": 0.5, "t": 1, "times": [1], "dt": 0.25, "runs": 1}
    if hasattr(model, "deterministic"):
        names["ode"] = model.deterministic()
    for place, _, functions, _ in rows(paper):
        spans = re.findall(r"`(.*?)`", functions)
        assert spans, place
        for span in spans:
            assert re.match(r"(ms|model|ode)\.", span), span
            for node in ast.walk(ast.parse(span)):
                if isinstance(node, ast.Attribute):
                    owner = eval(ast.unparse(node.value), names)
                    assert not node.attr.startswith("_"), span
                    assert node.attr in getattr(owner, "__all__", [node.attr]), span
                    assert hasattr(owner, node.attr), span


def test_peskins_course_starts_as_its_command_gives_it(tmp_path, monkeypatch):
    (command,) = re.findall(r"(?m)^markovsir (.*)", prose("peskin.ipynb"))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    assert main(shlex.split(command.replace("--times 0..200", "--times 0..3"))) == 0
    now, stored = (pd.read_csv(at / "data" / "peskin-course.csv") for at in (tmp_path, ROOT / "notebooks"))
    assert stored["time"].tolist() == list(range(201))
    # Each run drops up to 1e-6 of the probability, spread over its own number of steps.
    pd.testing.assert_frame_equal(now, stored.head(4), rtol=1e-4, atol=0)


def test_peskins_course_ends_at_the_final_size():
    last = pd.read_csv(ROOT / "notebooks" / "data" / "peskin-course.csv").iloc[-1]
    model = ms.SteppedSIR(1000, beta="23/70", gamma="1/7", dt="1/24", infected=3)
    # The dropped 1e-6 holds at most 0.001 people, and hardly any case is still to come.
    assert last["mean_I"] + last["mean_R"] == pytest.approx(
        model.final_size(tol=1e-9).mean(), abs=1e-3, rel=0
    )
