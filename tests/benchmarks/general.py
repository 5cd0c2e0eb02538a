"""The solvers for any declared model: beside simulation, beside the first release, and beside the special solvers."""

import functools
import inspect
import io
import json
import math
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import seir_peer
from harness import Row, SelfTimed, within

import markovsir as ms
from markovsir.solvers import select
from markovsir.solvers.sir.solver import SIRSolver
from markovsir.solvers.sir.stages import StagesSolver

FIRST_RELEASE = "391f54d"
GILLESPIE = "a million Gillespie runs in numba"
TIMES = np.linspace(0.4, 80, 200)


def seir(n):
    return ms.Compartmental(
        {"S": n - 1, "E": 0, "I": 1, "R": 0},
        {"S -> E": "beta*S*I/N", "E -> I": "sigma*E", "I -> R": "gamma*I"},
        {"beta": 2, "sigma": 0.5, "gamma": 1},
        infected_in=["E", "I"],
    )


def sirs(n):
    return ms.Compartmental(
        {"S": n - 1, "I": 1, "R": 0},
        {"S -> I": "beta*S*I/N", "I -> R": "gamma*I", "R -> S": "omega*R"},
        {"beta": 3, "gamma": 1, "omega": 0.5},
    )


def sirs_peak(n=200):
    return float(sirs(n).peak().mean())


def sirs_median(n=200):
    return float(sirs(n).duration().median())


def sirs_fit(n=100):
    susceptible, infected = [95, 62, 38, 31, 36, 33, 40, 35, 29, 34], [5, 26, 33, 27, 19, 24, 18, 23, 26, 21]
    counts = {
        "time": range(10),
        "S": np.array(susceptible) * n // 100,
        "I": -(-np.array(infected) * n // 100),
    }
    fitted = ms.fit(sirs(n), counts=pd.DataFrame(counts), free=["beta", "gamma", "omega"]).to_frame()
    return fitted[["estimate", "low", "high"]].to_numpy().tolist()


@functools.cache
def first_release():
    """A folder with its source, from the repository's history."""
    folder = tempfile.TemporaryDirectory()
    command = ["git", "-C", Path(__file__).parents[2], "archive", FIRST_RELEASE, "markovsir"]
    try:
        archive = subprocess.run(command, check=True, capture_output=True).stdout
    except (OSError, subprocess.CalledProcessError):
        raise ModuleNotFoundError(name="git history") from None
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def in_first_release(job, small):
    """The job is first run for a small population, which compiles its kernels."""

    def answer_and_seconds():
        code = "\n".join(
            [
                "import json, time, numpy as np, pandas as pd, markovsir as ms",
                inspect.getsource(sirs),
                inspect.getsource(job),
                f"{job.__name__}({small})",
                "start = time.perf_counter()",
                f"print(json.dumps([{job.__name__}(), time.perf_counter() - start]))",
            ]
        )
        folder = first_release().name
        environment = os.environ | {"PYTHONPATH": folder}
        return json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=folder, env=environment))

    return SelfTimed(answer_and_seconds)


def as_simulated(column, of=lambda values: values):
    """Our mean of a function of one column of the runs is within five standard errors of theirs."""

    def disagreement(ours, runs):
        values = np.atleast_2d(of(runs[column]))
        errors = (values.std(axis=1) + 1 / math.sqrt(seir_peer.RUNS)) / math.sqrt(seir_peer.RUNS)
        return np.max(np.abs(ours - values.mean(axis=1)) / (5 * errors))

    return disagreement


def beside_general(job, call, agreement):
    def general():
        others = tuple(solver for solver in select.SOLVERS if solver not in (SIRSolver, StagesSolver))
        with mock.patch.object(select, "SOLVERS", others):
            return call()

    return Row(f"special solver: {job}", "the general one", call, general, 2, agreement)


def many_stages(**options):
    return ms.SIR(6, beta=2, stages=12).duration(**options).cdf([1, 2, 4])


def many_stages_by_rows():
    with mock.patch("markovsir.solvers.levels.solver._MANY_SPECIES", math.inf):
        return many_stages(method="inversion")


def sir(n, **more):
    return ms.SIR(n, beta=2, **more)


THOUSAND = partial(seir_peer.runs, 1000)
ROWS = (
    [
        Row(f"declared SEIR: {job}", GILLESPIE, ours, peer, target, agreement, 1e9)
        for job, ours, peer, target, agreement in [
            ("mean duration, N = 1000", lambda: seir(1000).duration().mean(), THOUSAND, 100, as_simulated(0)),
            (
                "duration cdf at 200 times up to 80, N = 1000",
                lambda: seir(1000).duration().cdf(TIMES),
                THOUSAND,
                3,
                as_simulated(0, lambda durations: durations <= TIMES[:, None]),
            ),
            (
                "peak, N = 300",
                lambda: seir(300).peak().mean(),
                partial(seir_peer.runs, 300, needs_times=False),
                3,
                as_simulated(1),
            ),
            (
                "state at t = 10, N = 200",
                lambda: seir(200).transient(10).mean("I"),
                partial(seir_peer.runs, 200, 10),
                1,
                as_simulated(2),
            ),
            (
                "state at t = 5, N = 1e6",
                lambda: seir(10**6).transient(5).mean("I"),
                partial(seir_peer.runs, 10**6, 5),
                1 / 3,
                as_simulated(2),
            ),
        ]
    ]
    + [
        Row(
            f"declared SIRS: {name}",
            "the first release",
            job,
            in_first_release(job, small),
            10,
            within(rtol=rtol),
            1e9,
        )
        for name, job, small, rtol in [
            ("peak, N = 200", sirs_peak, 10, 1e-10),
            ("median duration, N = 200", sirs_median, 60, 1e-8),
            ("fit of three rates to ten rows, with intervals, N = 100", sirs_fit, 8, 1e-5),
        ]
    ]
    + [
        beside_general("SIR final size, N = 1e4", lambda: sir(10**4).final_size().mean(), within(rtol=1e-10)),
        beside_general("SIR peak, N = 300", lambda: sir(300).peak().mean(), within(rtol=1e-10)),
        beside_general(
            "SIR duration cdf at 200 times, N = 1000",
            lambda: sir(1000).duration().cdf(np.linspace(0.125, 25, 200)),
            within(atol=1e-10),
        ),
        beside_general(
            "SIR state at t = 5, N = 1000", lambda: sir(1000).transient(5).mean("I"), within(rtol=1e-9)
        ),
        beside_general(
            "SIR `expected_durations`, N = 1000",
            lambda: sir(1000).expected_durations(),
            within(rtol=1e-10, atol=1e-300),
        ),
        beside_general(
            "final size with 3 stages, N = 200",
            lambda: sir(200, stages=3).final_size().mean(),
            within(rtol=1e-10),
        ),
        Row(
            "special solver: duration cdf on a list of the states, 12 stages, N = 6",
            "the general one",
            partial(many_stages, method="inversion"),
            many_stages_by_rows,
            2,
            within(atol=1e-10),
        ),
    ]
)
