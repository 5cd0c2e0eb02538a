"""Kernels that call kernels: what is compiled for them, and that a cached caller finds its separate callee."""

import gc
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numba.core import event
from numba.core.errors import TypingError

from markovsir.runtime import kernels
from markovsir.runtime.compiler import Kernel
from markovsir.runtime.vectors import filled, total
from markovsir.runtime.views import halves


def uncached(function):
    return Kernel(function, {})


def test_a_callee_is_compiled_once_for_all_constants_and_can_still_be_called_from_python():
    @uncached
    def doubled(number):
        return 2 * number

    @uncached
    def caller(number):
        return doubled(1) + doubled(2) + doubled(number)

    with event.install_recorder("numba:compile") as recorder:
        assert caller(3) == 12
    names = [seen.data["dispatcher"].__name__ for _, seen in recorder.buffer if seen.is_start]
    assert names == ["caller", "doubled"]
    assert not doubled.signatures
    assert doubled(4) == 8


def test_a_callee_that_needs_a_constant_gets_it():
    @uncached
    def summed(value, width):
        return total(filled(value, width))

    assert uncached(lambda value: summed(value, 4) + summed(value, 8))(1.0) == 12


def test_garbage_is_collected_again_after_a_compile_fails():
    with pytest.raises(TypingError):
        uncached(lambda number: number.missing)(1)
    assert gc.isenabled()


def test_a_kernel_is_pickled_by_name():
    assert pickle.loads(pickle.dumps(kernels.padded)) is kernels.padded


@pytest.mark.parametrize("shape", [(6,), (2, 3)])
@pytest.mark.parametrize("number", [np.int32, np.float32])
def test_halves_is_a_view(shape, number):
    floats = np.arange(6.0).reshape(shape)
    view = uncached(lambda array: halves(array, number))(floats)
    np.testing.assert_array_equal(view, floats.view(number), strict=True)
    assert np.shares_memory(view, floats)


NESTED = """
from markovsir.runtime.kernels import kernel, separate

@separate
@kernel
def inner(number):
    return number + 1

@kernel
def between(number):
    return 2 * inner(number)

@kernel
def outer(number):
    return between(number) + 1
"""


@pytest.mark.slow
def test_a_separate_kernel_is_compiled_once_whichever_entries_are_cached(tmp_path):
    (tmp_path / "nested.py").write_text(NESTED)
    code = (
        "from nested import inner, outer\n"
        "assert (outer(1), inner(1)) == (5, 2)\n"
        "print(*(sum(each.stats.cache_misses.values()) for each in (outer, inner)))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}

    def compilations(without=None):
        if without:
            (entry,) = tmp_path.rglob(f"nested.{without}-*.kernel")
            entry.unlink()
        printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
        return tuple(map(int, printed.split()))

    assert compilations() == (1, 1)
    assert compilations() == (0, 0)
    assert compilations(without="inner") == (0, 1)
    assert compilations(without="outer") == (1, 0)
