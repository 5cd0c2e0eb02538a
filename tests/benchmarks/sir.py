"""SIR with β = 2 and γ = 1. Each job makes its model anew, so that nothing is cached."""

import subprocess
import sys
from functools import partial

import numpy as np
import sir_peers as peers
from harness import Row, within
from scipy import stats

import markovsir as ms


def final_size(n):
    return ms.SIR(n, beta=2).final_size().probabilities


def mean_is_as_published(ours, _):
    """The peer cannot reach N = 1e6, so this row is held against the reference value."""
    return within(atol=5e-4)(ours @ np.arange(ours.size), 398404.765)


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], check=True, capture_output=True, text=True).stdout


OVER_BY_FIVE = partial(peers.storm, 1000, "P=? [F<=5 i=0]")
IMPORT_STATS = partial(python, "-c", "import scipy.stats")


ROWS = [
    Row(
        "final size, N = 1000",
        "SciPy, build and `spsolve_triangular`",
        partial(final_size, 1000),
        partial(peers.scipy_final_size, 1000),
        2000,
        within(rtol=1e-11, atol=1e-300),
    ),
    Row(
        "final size, N = 1e4",
        "row-by-row recursion in numba",
        partial(final_size, 10**4),
        partial(peers.row_by_row, 10**4),
        20,
        within(rtol=1e-10, atol=1e-280),
    ),
    Row(
        "final size, N = 20, model made and solved",
        "`scipy.stats.binom.pmf` on 21 values",
        partial(final_size, 20),
        partial(stats.binom.pmf, np.arange(21), 20, 0.3),
        1 / 2,
        lambda ours, _: within(rtol=1e-13, atol=1e-300)(ours, peers.row_by_row(20)),
    ),
    Row(
        "mean duration, N = 1000",
        "Storm",
        lambda: ms.SIR(1000, beta=2).duration().mean(),
        partial(peers.storm, 1000, "T=? [F i=0]"),
        200,
        within(rtol=1e-6),
    ),
    Row(
        "P(duration ≤ 5), N = 1000",
        "Storm",
        lambda: ms.SIR(1000, beta=2).duration().cdf(5),
        OVER_BY_FIVE,
        50,
        within(atol=1e-6),
    ),
    Row(
        "duration cdf at 200 times up to 25, N = 1000",
        "Storm at the one time t = 5",
        lambda: ms.SIR(1000, beta=2).duration().cdf(np.arange(1, 201) / 8)[39],
        OVER_BY_FIVE,
        100,
        within(atol=1e-6),
    ),
    Row(
        "distribution of the state at t = 5, N = 1000",
        "Storm's P(duration ≤ 5)",
        lambda: ms.SIR(1000, beta=2).transient(5).probabilities[:1001].sum(),
        OVER_BY_FIVE,
        20,
        within(atol=1e-6),
    ),
    Row(
        "distribution of the state at t = 5, N = 300",
        "SciPy, `expm_multiply`",
        lambda: ms.SIR(300, beta=2).transient(5).probabilities,
        partial(peers.scipy_state_law, 300, 5),
        100,
        within(atol=1e-12),
    ),
    Row(
        "final size, N = 1e6",
        "that recursion at N = 3e4",
        partial(final_size, 10**6),
        partial(peers.row_by_row, 30_000),
        1,
        mean_is_as_published,
        memory_target=500e6,
    ),
    Row(
        "`import markovsir`",
        "`import scipy.stats`",
        partial(python, "-c", "import markovsir"),
        IMPORT_STATS,
        1,
        lambda ours, theirs: 2 * (ours != theirs),
    ),
    Row(
        "the README's main command",
        "`import scipy.stats`",
        partial(python, "-m", "markovsir", "final-size", "sir", "--population", "1000", "--beta", "2"),
        IMPORT_STATS,
        1 / 2,
        lambda ours, _: 2 * ("397.066" not in ours),
    ),
]
