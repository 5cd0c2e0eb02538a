import gc
import os

# The workers fill the cores, and BLAS's threads would only spin beside them. Each worker inherits this.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")

# The first example of a test may compile a kernel, so there is no deadline.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The modules and the tests live to the end, so the collector need not walk through them again and again."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


def pytest_make_parametrize_id(val, argname):
    """Packed files hold the time at which they were made, and workers must agree on each test's name."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture
def solved(monkeypatch):
    """The changes of each point that is solved, which is done in this process."""
    changes = []

    def solve(tasks, _):
        for index, task in tasks.items():
            changes.append(task.changes)
            yield {index: task.solve(1)}

    monkeypatch.setattr("markovsir.sweeps.local_pool.solve", solve)
    return changes
