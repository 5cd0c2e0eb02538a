import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")

# The first example of a test may compile a kernel, so there is no deadline.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


def pytest_make_parametrize_id(val, argname):
    """Packed files hold the time at which they were made, and workers must agree on each test's name."""
    return argname if isinstance(val, bytes) else None
