"""Timing a job and its peer in one run, and checking that they agree."""

import contextlib
import ctypes
import functools
import gc
import math
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

_IMPORT = "import time; start = time.perf_counter(); import scipy.stats; print(time.perf_counter() - start)"


@dataclass(frozen=True)
class Row:
    job: str
    peer_name: str
    ours: Callable
    peer: Callable
    #: The least ratio of the peer's time to ours.
    target: float
    #: From our answer and the peer's, the difference as a part of what is allowed.
    disagreement: Callable
    #: The most bytes that our job may add to the process.
    memory_target: float | None = None


@dataclass(frozen=True)
class SelfTimed:
    """A peer in another process, which gives its answer and its own seconds."""

    call: Callable


def within(*, rtol=0.0, atol=0.0):
    return lambda ours, theirs: np.max(np.abs(np.subtract(ours, theirs)) / (atol + rtol * np.abs(theirs)))


def _status(key):
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{key}:")[1].split()[0])


def once(call):
    """The answer, the seconds, and the most bytes that the call adds to the process. Those are NaN off Linux."""
    gc.collect()
    before = math.nan
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)  # Memory that is free but still held would hide the call's own.
        Path("/proc/self/clear_refs").write_text("5")  # This resets the high-water mark.
        before = _status("VmRSS")
    start = time.perf_counter()
    answer = call()
    seconds = time.perf_counter() - start
    return answer, seconds, math.nan if math.isnan(before) else max(_status("VmHWM") - before, 0)


@functools.cache
def timed(call):
    """The answer, the best time of as many calls as fit in two seconds but at least two, and the warm memory."""
    if isinstance(call, SelfTimed):
        return *call.call(), math.nan
    (_, first, _), (answer, second, memory) = once(call), once(call)
    times = [second]
    while sum(times) < 2:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return answer, min(first, *times), memory


def import_seconds():
    """The best of three times that a new process takes to import scipy.stats."""
    return min(float(subprocess.check_output([sys.executable, "-c", _IMPORT])) for _ in range(3))


def compared(row):
    record = {"job": row.job, "beside": row.peer_name, "target": row.target}
    try:
        theirs, their_seconds, _ = timed(row.peer)
    except ModuleNotFoundError as missing:
        return record | {"verdict": f"skipped: no {missing.name}"}
    ours, seconds, memory = timed(row.ours)
    agree = bool(row.disagreement(ours, theirs) <= 1)
    is_met = their_seconds / seconds >= row.target and not memory > (row.memory_target or math.inf)
    return record | {
        "our_seconds": seconds,
        "their_seconds": their_seconds,
        "times_faster": their_seconds / seconds,
        "peak_bytes": memory,
        "answers": "agree" if agree else "DISAGREE",
        "verdict": "met" if is_met and agree else "MISSED",
    }


def printed(records, columns):
    """Print a Markdown table as its rows come in, and return them. `columns` maps each key to its heading."""
    print(f"\n| {' | '.join(columns.values())} |\n{'| --- ' * len(columns)}|")
    kept = []
    for record in records:
        print(f"| {' | '.join(_cell(key, record.get(key, '')) for key in columns)} |", flush=True)
        kept.append(record)
    return kept


def _cell(key, value):
    if isinstance(value, str) or math.isnan(value):
        return value if isinstance(value, str) else ""
    if key.endswith("seconds"):
        size, unit = (1, "s") if value >= 1 else (1e-3, "ms") if value >= 1e-3 else (1e-6, "µs")
        return f"{value / size:.3g} {unit}"
    if key.endswith("bytes"):
        return f"{value / 1e6:.0f} MB" if value >= 1e6 else "< 1 MB"
    if key.endswith("share"):
        return f"{value:.0%}"
    return f"{value:.0f}" if 100 <= value < 1e6 else f"{value:.3g}"
