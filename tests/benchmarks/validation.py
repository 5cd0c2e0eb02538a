"""Validating a file from its path to the printed verdict, beside only reading it."""

import atexit
import functools
import shutil
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Row

import markovsir as ms

SMALL, LARGE = ms.SIR(30, beta=2), ms.SIR(50_000, beta=2, infected=50)
#: A million rows of each kind, or that many times over.
KINDS = {
    "a grid": (SMALL, lambda times: SMALL.simulate(40_000 * times, rng=1, times=np.arange(25)).paths),
    "an event log": (SMALL, lambda times: SMALL.simulate(47_000 * times, rng=1, events=True).paths),
    "an event log at N = 50,000": (LARGE, lambda times: LARGE.simulate(13 * times, rng=1, events=True).paths),
    "one row a run": (SMALL, lambda times: SMALL.simulate(10**6 * times, rng=1).to_frame()),
}


@functools.cache
def file(kind, times=1):
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    KINDS[kind][1](times).to_csv(path := Path(folder, "runs.csv"), index=False)
    return path


def validated(kind, times=1):
    report = ms.validate(KINDS[kind][0], paths=file(kind, times))
    return report.runs if str(report).startswith("PASSED") else -1


def read(kind):
    return pd.read_csv(file(kind))["run"].iloc[-1] + 1


def differ(ours, theirs):
    return 2 * (ours != theirs)


ROWS = [
    *(
        Row(
            f"Validate a million rows: {kind}",
            "`pandas.read_csv`",
            partial(validated, kind),
            partial(read, kind),
            1 / 5,
            differ,
        )
        for kind in KINDS
    ),
    *(
        Row(
            f"Validate ten million rows: {kind}",
            "a million rows",
            partial(validated, kind, 10),
            partial(validated, kind),
            1 / 12,
            lambda ours, theirs: differ(ours, 10 * theirs),
        )
        for kind in ("a grid", "an event log")
    ),
]


def memory(kind, times):
    """The most bytes that validating holds at once, beyond Python and its libraries."""
    import tracemalloc

    file(kind, times)
    tracemalloc.start()
    validated(kind, times)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


if __name__ == "__main__":
    print(
        "| Memory to validate | A million rows | Ten million | Times more | Target |\n" + "| --- " * 5 + "|"
    )
    for each in ("a grid", "an event log"):
        validated(each)
        less, more = memory(each, 1), memory(each, 10)
        print(f"| {each} | {less / 1e6:.0f} MB | {more / 1e6:.0f} MB | {more / less:.1f} | 12 |")
