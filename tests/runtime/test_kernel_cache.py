"""A compiled kernel is never used with other source, and a cache in any state costs a compile at most."""

import os
import shutil
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import pytest
from folders import ROOT

import markovsir as ms
from markovsir.runtime import kernels

pytestmark = pytest.mark.slow

#: This solver's kernel freezes the constant SCALE of another file, by which Python then divides.
QUESTION = "ms.SIR(12, beta=2, stages=3).final_size().mean()"
#: The first release left caching to numba.
AS_RELEASED = "dispatcher = kind(function, options)\n    kernel_cache.attach(dispatcher, function)"


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert text.count(old) == 1
    path.write_text(text.replace(old, new), encoding="utf-8")


def test_an_upgrade_compiles_afresh(tmp_path):
    """pip installs over the last copy as it does for a user, and leaves that copy's cache behind."""
    source, prefix = tmp_path / "source", tmp_path / "environment"
    shutil.copytree(ROOT / "markovsir", source / "markovsir", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", prefix], check=True)
    python = next(prefix.glob("*/python.exe"), prefix / "bin" / "python")
    # The libraries, and pip itself, come from the environment of the tests.
    libraries = os.pathsep.join(path for path in sys.path if path.endswith("-packages"))
    (site,) = {path.resolve() for path in prefix.rglob("site-packages")}
    (site / "libraries.pth").write_text(libraries.replace(os.pathsep, "\n"))
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "PYTHON"))
    }

    def run(*arguments):
        done = subprocess.run(
            [python, *arguments], capture_output=True, text=True, cwd=prefix, env=environment
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def installed_answer():
        run("-m", "pip", "install", "--no-deps", "--no-build-isolation", "--no-index", "--no-compile", source)
        answer, place = run("-c", f"import markovsir as ms; print({QUESTION}, ms.__file__)").split(maxsplit=1)
        assert Path(place.strip()).resolve().is_relative_to(site)
        return float(answer)

    right = pytest.approx(float(ms.SIR(12, beta=2, stages=3).final_size(exact=True).mean()), rel=1e-13, abs=0)
    kernels_file, constants = (
        source / "markovsir/runtime/kernels.py",
        source / "markovsir/solvers/sir/front.py",
    )
    edit(kernels_file, AS_RELEASED, released := "dispatcher = numba.njit(cache=True, **options)(function)")
    assert installed_answer() == right
    assert list(site.rglob("*.nbi"))
    edit(kernels_file, released, AS_RELEASED)
    for before, after in (600, 599), (599, 598):
        edit(constants, f"2.0**{before}", f"2.0**{after}")
        assert installed_answer() == right
        assert list(site.rglob("*.kernel"))


def halved(number):
    return number / 2


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(kernels.numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def compilations():
    """How many it takes for a kernel that is made anew, as in a new process, to give the right answer."""
    kernel = kernels.kernel(halved)
    assert kernel(3) == Fraction(3, 2)
    return sum(kernel.stats.cache_misses.values())


@pytest.mark.parametrize(
    "damage",
    [
        pytest.param(lambda entry: b"", id="empty"),
        pytest.param(lambda entry: entry[: len(entry) // 2], id="cut short"),
        pytest.param(lambda entry: bytes(len(entry)), id="zeros"),
        pytest.param(lambda entry: entry[:900] + bytes([entry[900] ^ 1]) + entry[901:], id="one bit"),
    ],
)
def test_a_damaged_entry_costs_one_compile(cache, damage):
    assert [compilations(), compilations()] == [1, 0]
    (entry,) = cache.rglob("*.kernel")
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compilations(), compilations()] == [1, 0]


def test_an_entry_that_cannot_be_read_or_replaced_costs_a_compile_each_time(cache):
    compilations()
    (entry,) = cache.rglob("*.kernel")
    entry.unlink()
    entry.mkdir()
    assert [compilations(), compilations()] == [1, 1]
    assert list(entry.parent.iterdir()) == [entry]


def test_a_full_disk_costs_a_compile_and_leaves_no_file(cache, monkeypatch):
    def write_some(path, data):
        path.write_text("some")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_some)
    assert compilations() == 1
    assert not [path for path in cache.rglob("*") if path.is_file()]


def test_a_process_whose_files_were_replaced_saves_nothing(tmp_path):
    shutil.copytree(ROOT / "markovsir", tmp_path / "markovsir", ignore=shutil.ignore_patterns("__pycache__"))
    code = (
        "import pathlib\n"
        "from markovsir.numbers import extended\n"
        "from markovsir.runtime import kernels\n"
        "kernels.padded(1)\n"
        "pathlib.Path('markovsir/errors.py').write_text('')\n"
        "extended.power_of_two(1)"
    )
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "PYTHON"))
    }
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
    assert [path.name.partition("-")[0] for path in tmp_path.rglob("*.kernel")] == ["kernels.padded"]
