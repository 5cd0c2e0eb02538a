"""Every notebook runs from the top, uses only the public interface, and gives the numbers that it shows."""

import ast
import copy
import re
import shutil

import nbformat
import pytest
from folders import ROOT
from nbclient import NotebookClient

FOLDER = ROOT / "notebooks"
NUMBER = re.compile(r"[-+]?\d+\.?\d*(?:e[-+]?\d+)?")
PUBLIC = {"markovsir", "markovsir.approximations", "markovsir.closed_forms", "markovsir.testing"}

each_notebook = pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def text(output):
    """Standard error holds only the progress bars of solves that were slow this time."""
    if "image/png" in output.get("data", {}) or output.get("name") == "stderr":
        return ""
    return output.get("text") or output.get("data", {}).get("text/plain", "")


def numbers(cell):
    return [float(number) for number in NUMBER.findall("".join(map(text, cell.outputs)))]


def pictures(cell):
    return sum("image/png" in output.get("data", {}) for output in cell.outputs)


@pytest.mark.slow
@each_notebook
def test_a_run_gives_what_is_stored(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True)
    stored = nbformat.read(path, as_version=4)
    client = NotebookClient(copy.deepcopy(stored), timeout=600, resources={"metadata": {"path": tmp_path}})
    for before, now in zip(code_cells(stored), code_cells(client.execute()), strict=True):
        # Error bounds and residuals, all far below 1e-9, may move with the processor.
        assert numbers(now) == pytest.approx(numbers(before), rel=1e-5, abs=1e-9), before.source
        assert pictures(now) == pictures(before), before.source


@each_notebook
def test_it_was_run_from_the_top_without_complaint(path):
    cells = code_cells(nbformat.read(path, as_version=4))
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    for output in (output for cell in cells for output in cell.outputs):
        assert output.output_type != "error"
        assert output.get("name") != "stderr"
        assert not re.search(r"(?<![\w.])/(home|root|tmp|Users|work)/| at 0x", text(output))


@each_notebook
def test_the_readme_lists_it(path):
    assert f"(notebooks/{path.name})" in (FOLDER.parent / "README.md").read_text(encoding="utf-8")


@each_notebook
def test_it_uses_only_the_public_interface(path):
    source = "\n".join(cell.source for cell in code_cells(nbformat.read(path, as_version=4)))
    nodes = list(ast.walk(ast.parse(source)))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    assert {module for module in modules if module.startswith("markovsir")} <= PUBLIC
    assert not [
        node.attr for node in nodes if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr)
    ]
