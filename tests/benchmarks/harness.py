"""Timing a job and its peer in one run, and checking that they agree."""

import functools
import inspect
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np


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
    #: The most bytes that a process doing our job may hold.
    memory_target: float | None = None
    shows_memory: bool = False


def within(*, rtol=0.0, atol=0.0):
    return lambda ours, theirs: np.max(np.abs(np.subtract(ours, theirs)) / (atol + rtol * np.abs(theirs)))


@functools.cache
def timed(call):
    """The answer, and the best warm time: of up to 200 calls in two seconds, and at least of two."""
    answer, times = None, []
    while len(times) < 2 or (sum(times[1:]) < 2 and len(times) < 200):
        start = time.perf_counter()
        answer = call()
        times.append(time.perf_counter() - start)
    return answer, min(times)


def peak_memory(call):
    """Of a fresh process that makes the call, Python and its libraries included."""
    module = inspect.getmodule(call).__name__
    # VmHWM starts afresh in the new program. ru_maxrss would inherit this process's peak.
    code = f"import {module}; {module}.{call.__name__}(); print(open('/proc/self/status').read())"
    status = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parent, check=True, capture_output=True
    )
    return 1024 * int(status.stdout.split(b"VmHWM:")[1].split()[0])


def report(rows):
    """Print a Markdown table. The exit status is 1 if answers disagree; a missed target is only printed."""
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Job | Beside | Ours | Theirs | Times faster | Target | Verdict |")
    print("| --- " * 7 + "|")
    status = 0
    for row in rows:
        try:
            theirs, their_time = timed(row.peer)
        except ModuleNotFoundError as missing:
            print(f"| {row.job} | {row.peer_name} | | | | {row.target:g} | skipped: no {missing.name} |")
            continue
        ours, our_time = timed(row.ours)
        ratio = their_time / our_time
        verdict = "met" if ratio >= row.target else "MISSED"
        if row.memory_target and sys.platform == "linux":
            memory = peak_memory(row.ours)
            met = "met" if memory <= row.memory_target else "MISSED"
            verdict += f"; {memory / 1e6:.0f} MB of {row.memory_target / 1e6:.0f}, {met}"
        elif row.shows_memory and sys.platform == "linux":
            verdict += f"; {peak_memory(row.ours) / 1e6:.0f} MB"
        if not row.disagreement(ours, theirs) <= 1:
            verdict, status = "ANSWERS DISAGREE", 1
        times = f"{_seconds(our_time)} | {_seconds(their_time)}"
        shown = f"{ratio:.0f}" if ratio >= 100 else f"{ratio:.3g}"
        print(
            f"| {row.job} | {row.peer_name} | {times} | {shown} | {row.target:.3g} | {verdict} |", flush=True
        )
    return status


def _seconds(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"
