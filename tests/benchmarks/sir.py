"""SIR with β = 2 and γ = 1. Each job makes its model anew, so that nothing is cached."""

import subprocess
import sys
from functools import partial

import numpy as np
import sir_peers as peers
from harness import Row, within

import markovsir as ms


def final_size(n):
    return ms.SIR(n, beta=2).final_size().probabilities


def final_size_of_a_million():
    return final_size(10**6)


def mean_is_as_published(ours, _):
    """The peer cannot reach N = 1e6, so this row is held against the reference value."""
    return within(atol=5e-4)(ours @ np.arange(ours.size), 398404.765)


def importing(module):
    return subprocess.run([sys.executable, "-c", f"import {module}"], check=True).returncode


ROWS = [
    Row(
        "final size, N = 1000",
        "SciPy, build and `spsolve_triangular`",
        partial(final_size, 1000),
        partial(peers.scipy_final_size, 1000),
        200,
        within(rtol=1e-11, atol=1e-300),
    ),
    Row(
        "final size, N = 1e4",
        "row-by-row recursion in numba",
        partial(final_size, 10**4),
        partial(peers.row_by_row, 10**4),
        8,
        within(rtol=1e-10, atol=1e-280),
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
        partial(peers.storm, 1000, "P=? [F<=5 i=0]"),
        50,
        within(atol=1e-6),
    ),
    Row(
        "whole state law at t = 5, N = 300",
        "SciPy, `expm_multiply`",
        lambda: ms.SIR(300, beta=2).transient(5).probabilities,
        partial(peers.scipy_state_law, 300, 5),
        20,
        within(atol=1e-12),
    ),
    Row(
        "final size, N = 1e6",
        "that recursion at N = 3e4",
        final_size_of_a_million,
        partial(peers.row_by_row, 30_000),
        1 / 4,
        mean_is_as_published,
        memory_target=500e6,
    ),
    Row(
        "`import markovsir`",
        "`import scipy.stats`",
        partial(importing, "markovsir"),
        partial(importing, "scipy.stats"),
        1,
        within(atol=0.5),
    ),
]
