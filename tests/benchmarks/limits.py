"""Each kernel on one core, beside the most multiply-adds that the core can do, and how its cost grows.

A kernel's share of the limit counts the multiply-adds of its recurrence alone, as two flops each, and the time of the
whole public call. So extended range, divisions, trimming and Python all lower it.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
import pandas as pd
from estimates import contacts, jobs_seen, seir, sir, sirs, stepped
from harness import once, timed

import markovsir as ms
from markovsir.jobs.budget import Budget
from markovsir.models.interface import epidemic_of
from markovsir.runtime.kernels import thread_share
from markovsir.runtime.vectors import load, store
from markovsir.solvers.binomial.runner import Runner
from markovsir.solvers.transition_probability import contour

COLUMNS = {
    "job": "Kernel",
    "sizes": "Sizes",
    "states_per_second": "States a second",
    "multiply_adds": "Multiply-adds a state",
    "limit_share": "Share of the limit",
    "time_growth": "Time grows",
    "memory_growth": "Memory grows",
    "peak_bytes": "To",
}
_WIDTH, _TURNS = 40, 10**7


class Kernel(NamedTuple):
    job: str
    #: Takes the population.
    call: Callable
    #: The larger of two that differ tenfold.
    population: int
    #: For each state. Where that depends on the population, a function of it.
    multiply_adds: float | Callable
    #: What the kernel reports to its progress bar for each state that it updates.
    work_per_state: float = 1


@numba.njit(fastmath={"contract"})
def _multiply_adds(values, factor):
    vector = load(values, 0, _WIDTH)
    for _ in range(_TURNS):
        vector = vector * factor + factor
    store(values, 0, vector)


@functools.cache
def limit():
    """Multiply-adds a second, on ten registers and with no memory at all."""
    return _WIDTH * _TURNS / timed(lambda: _multiply_adds(np.ones(_WIDTH), 0.5))[1]


def measured(kernel):
    share = thread_share.set(1)
    try:
        _, seconds_before, memory_before = timed(lambda: kernel.call(kernel.population // 10))
        with jobs_seen() as (finished, _):
            _, first, memory = once(lambda: kernel.call(kernel.population))
        seconds = min(first, once(lambda: kernel.call(kernel.population))[1])
    finally:
        thread_share.reset(share)
    rate = sum(job.work for job in finished) / kernel.work_per_state / seconds
    each = kernel.multiply_adds(kernel.population) if callable(kernel.multiply_adds) else kernel.multiply_adds
    return {
        "job": kernel.job,
        "sizes": f"{kernel.population // 10:,} to {kernel.population:,}",
        "states_per_second": rate,
        "multiply_adds": each,
        "limit_per_second": limit(),
        "limit_share": rate * each / limit(),
        "time_growth": seconds / seconds_before,
        "memory_growth": memory / memory_before if memory_before > 1e6 else math.nan,
        "peak_bytes": memory,
    }


def in_steps(job, model_of, population):
    """A state has one multiply-add for each outcome of its step. They are counted by the solver's work estimate."""

    def outcomes(n):
        model = model_of(n)
        work = Runner(epidemic_of(model).chain, Budget.of({})).estimator(1e-12).sweep
        return work.transitions / work.states

    return Kernel(job, lambda n: model_of(n).final_size(tol=1e-12), population, outcomes)


def one_interval(n):
    """A step along the ODE's course, in which there are n/10 infections and n/15 recoveries."""
    counts = pd.DataFrame({"time": [0, 0.57], "S": [0.8 * n, 0.7 * n], "I": [0.1 * n, n * 2 // 15]})
    return ms.loglik(sir(n), counts=counts.round({"S": 0, "I": 0}))


KERNELS = [
    Kernel("SIR final size, in strips", lambda n: sir(n).final_size(), 10**6, 1),
    Kernel("SIR peak, by fronts", lambda n: sir(n).peak(), 3000, 2),
    Kernel("SIR moments, in extended range", lambda n: sir(n).duration().mean(), 50_000, 6, 10),
    Kernel("SIR duration, each frequency of a state", lambda n: sir(n).duration().cdf(10), 5000, 10, 2.1),
    Kernel("SIR state at a time, by a stencil", lambda n: sir(n).transient(5), 2000, 4),
    Kernel("Stages, one at a time", lambda n: sir(n, stages=20).final_size(), 100_000, 2),
    in_steps("Cohorts: Tuckwell–Williams, R = 2", lambda n: contacts(n, 2), 3000),
    in_steps("A plane: the stepped SIR", stepped, 3000),
    Kernel("A likelihood, each node of a state", one_interval, 15_000, 12, 1 / contour._NODES),
    Kernel("Any network: level sweep, SEIR's mean duration", lambda n: seir(n).duration().mean(), 3000, 13),
    Kernel(
        "Any network: level sweep, each frequency of a state",
        lambda n: seir(n).duration().cdf(30),
        400,
        12,
        1 / 20,
    ),
    Kernel("Any network: moving window, SEIR", lambda n: seir(n).transient(10), 200, 9),
    Kernel("Any network: moving window, SIRS", lambda n: sirs(n).transient(10), 600, 10),
    Kernel("Cycles: the peak, by a dense front", lambda n: sirs(n).peak(), 300, 1),
    Kernel("Cycles: elimination in extended range", lambda n: sirs(n).duration().mean(), 300, 1),
]

CURVES = {
    "SIR, final size": (lambda n: sir(n).final_size(), 10**6),
    "SIR, mean duration": (lambda n: sir(n).duration().mean(), 10**5),
    "SIR, P(duration ≤ 5)": (lambda n: sir(n).duration().cdf(5), 10**4),
    "SIR, state at t = 5": (lambda n: sir(n).transient(5), 3000),
    "Tuckwell–Williams, R = 2, final size": (lambda n: contacts(n, 2).final_size(), 3000),
    "SIRS, mean duration": (lambda n: sirs(n).duration().mean(), 300),
    "SEIR, mean duration": (lambda n: seir(n).duration().mean(), 3000),
}


def draw_scaling(path):
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7, 4.8), layout="constrained")
    for name, (call, largest) in CURVES.items():
        sizes = [
            n
            for n in (10, 30, 100, 300, 1000, 3000, 10**4, 3 * 10**4, 10**5, 3 * 10**5, 10**6)
            if n <= largest
        ]
        seconds = [
            min(once(functools.partial(call, n))[1] for _ in range(2 if n == largest else 4)) for n in sizes
        ]
        ax.loglog(sizes, seconds, marker="o", markersize=3, label=name)
    ax.set(xlabel="population", ylabel="seconds")
    ax.grid(alpha=0.3)
    figure.legend(fontsize="small", loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=110)
