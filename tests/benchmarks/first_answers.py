"""The first answer after installing: the CPU time of a new process, with its imports and all its compiling."""

import os
import subprocess
import sys
import tempfile
from typing import NamedTuple

TARGET_SECONDS = 10
COLUMNS = {"job": "Job", "cpu_seconds": "CPU time", "target_seconds": "Target", "verdict": "Verdict"}


class FirstAnswer(NamedTuple):
    job: str
    #: Both are Python code. The question is asked of `model`.
    model: str
    question: str


def measured(row):
    code = f"import time, markovsir as ms\nmodel = {row.model}\n{row.question}\nprint(time.process_time())"
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        seconds = float(subprocess.check_output([sys.executable, "-c", code], env=environment))
    return {
        "job": row.job,
        "cpu_seconds": seconds,
        "target_seconds": TARGET_SECONDS,
        "verdict": "met" if seconds <= TARGET_SECONDS else "MISSED",
    }


# The populations are small, so that nearly all of the time goes into importing and compiling.
SIR = "ms.SIR(100, beta=2)"
SEIR = "ms.SEIR(30, beta=2, sigma=1)"
SIS = "ms.SIS(30, beta=1.2)"
DECLARED = (
    "ms.Compartmental({'S': 29, 'I': 1, 'R': 0}, {'S -> I': '2*S*I/N', 'I -> R': 'I', 'S -> R': 'S/10'})"
)
REED_FROST = "ms.ReedFrost(50, p=0.04)"
STEPPED = "ms.SteppedSIR(50, beta=2, dt=0.1)"
CONTACTS = "ms.TuckwellWilliams(60, p=0.1, contacts=range(5, 16), infectious_period=2)"

LOGLIK = "ms.loglik(model, counts={'time': [0, 1, 2], 'S': [99, 95, 85], 'I': [1, 3, 9]})"
VALIDATION = (
    "runs = model.simulate(300, rng=1, times=range(6))\n"
    "ms.validate(model, final_size=runs.final_size, duration=runs.duration, peak=runs.peak, paths=runs.paths)"
)
QUESTIONS = [
    FirstAnswer(f"first answer: {job}", model, question)
    for job, model, question in [
        ("SIR, final size", SIR, "model.final_size()"),
        ("SIR, duration cdf", SIR, "model.duration().cdf(5)"),
        ("SIR, log-likelihood", SIR, LOGLIK),
        ("SIR, simulating and validating", SIR, VALIDATION),
        ("SEIR, duration cdf", SEIR, "model.duration().cdf(5)"),
        ("SEIR, ODE", SEIR, "model.deterministic().solve([1, 2])"),
        ("SIS, mean duration", SIS, "model.duration().mean()"),
        ("declared, state at a time", DECLARED, "model.transient(3)"),
        ("declared, simulating and validating", DECLARED, VALIDATION),
        ("Reed-Frost, peak", REED_FROST, "model.peak()"),
        ("stepped SIR, time to 5 infected", STEPPED, "model.time_to(I=5).cdf(3)"),
        ("Tuckwell–Williams, final size", CONTACTS, "model.final_size()"),
        ("Tuckwell–Williams, simulating and validating", CONTACTS, VALIDATION),
    ]
]
