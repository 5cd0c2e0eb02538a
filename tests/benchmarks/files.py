"""Reading and checking a million rows of simulator output, beside pandas's reading alone."""

import functools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Row, within

import markovsir as ms

FOLDER = tempfile.TemporaryDirectory()
TIMES = np.arange(100) / 8


@functools.cache
def saved(order, **dialect):
    path = Path(FOLDER.name, f"by-{order}.csv")
    paths = ms.SIR(100, beta=2).simulate(10**6 // TIMES.size, rng=1, times=TIMES).paths
    paths.sort_values(order, kind="stable").to_csv(path, index=False, **dialect)
    return path


def row(job, order, **dialect):
    return Row(
        job,
        "pandas.read_csv, told the format",
        lambda: ms.read_runs(saved(order, **dialect)),
        lambda: pd.read_csv(saved(order, **dialect), **dialect),
        0.5,
        lambda ours, theirs: within(atol=1e-12)(
            ours.to_numpy(), theirs.sort_values(["run", "time"]).to_numpy()
        ),
    )


ROWS = [
    row("reading a million rows of runs", "run"),
    row("the same by time, with decimal commas", "time", sep=";", decimal=","),
]
