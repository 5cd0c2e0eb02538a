"""The layers of the package, and what importing it costs."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import markovsir

PACKAGE = Path(markovsir.__file__).parent
#: A module may import only from its own layer and from those before it.
LAYERS = [
    "errors",
    "arrays",
    "runtime",
    "checks",
    "numbers",
    "jobs",
    "expressions",
    "chains",
    "solvers",
    "epidemic",
    "observations",
    "results",
    "simulation",
    "deterministic",
    "descriptions",
    "models",
    "closed_forms",
    "approximations",
    "files",
    "validation",
    "testing",
    "inference",
    "sweeps",
    "__init__",
    "cli",
    "__main__",
]


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, layer, *_ = f"{prefix}{alias.name}.".split(".")
                if package == "markovsir":
                    yield layer if layer in LAYERS else "__init__"


@pytest.mark.parametrize(
    "path", sorted(PACKAGE.rglob("*.py")), ids=lambda path: str(path.relative_to(PACKAGE))
)
def test_a_module_imports_only_from_earlier_layers(path):
    own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
    allowed = set(LAYERS[: LAYERS.index(own) + 1]) - ({"solvers"} if own == "simulation" else set())
    assert set(imported_layers(path)) <= allowed


@pytest.mark.slow
def test_heavy_libraries_wait_until_they_are_needed():
    code = "import sys, markovsir; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {
        "pandas",
        "matplotlib",
        "sympy",
        "mpmath",
        "flint",
        "scipy.stats",
        "scipy.sparse",
        "rich",
    } & set(loaded)


def names_imported(path):
    nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    return {
        f"{node.module}.{each.name}"
        for node in nodes
        if isinstance(node, ast.ImportFrom)
        for each in node.names
    }


def test_the_reference_solver_uses_no_other():
    shared = ("reference", "problems", "protocol", "solutions", "trivial", "conditioning", "goals")
    imported = {name for path in PACKAGE.glob("solvers/reference/*.py") for name in names_imported(path)}
    assert {name.split(".")[2] for name in imported if name.startswith("markovsir.solvers.")} <= set(shared)


@pytest.mark.parametrize(
    "folder", ["validation", "inference", "sweeps", "cli", "files", "closed_forms", "approximations"]
)
def test_only_the_interface_reaches_into_a_model(folder):
    kinds = [kind for kind in map(vars(markovsir).get, markovsir.__all__) if isinstance(kind, type)]
    members = {name for kind in kinds if issubclass(kind, markovsir.Model) for name in dir(kind)}
    private = {name for name in members if name.startswith("_") and not name.endswith("__")}
    assert {"_epidemic", "_parameters"} <= private
    # These are no models, but have members of the same names.
    others = {"self", "likelihood", "self.likelihood", "Result", "Accuracy"}
    reached = [
        f"{path.name}: {ast.unparse(node)}"
        for path in (PACKAGE / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and node.attr in private and ast.unparse(node.value) not in others
    ]
    assert not reached
