"""The estimates behind TooLarge and the progress bars, beside what the jobs take. Each should be within 3 times."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import sympy
from harness import once

import markovsir as ms
from markovsir.jobs.budget import Budget
from markovsir.jobs.running import Job

#: Below this, memory is the allocator's noise.
LEAST_MEMORY = 50e6
COLUMNS = {
    "job": "Job",
    "seconds": "Time",
    "time_ratio": "Estimate over time",
    "peak_bytes": "Memory",
    "memory_ratio": "Estimate over memory",
    "work_ratio": "The bar's length over the work",
    "verdict": "Verdict",
}


class Estimated(NamedTuple):
    job: str
    #: Takes the population.
    call: Callable
    population: int


class Finished(NamedTuple):
    seconds: float
    estimate: object
    work: float


@contextlib.contextmanager
def jobs_seen():
    """Collects each job as it ends, and every cost that is put to a budget."""
    finished, costs, leave, admit = [], [], Job.__exit__, Budget.admit

    def note_job(job, *error):
        finished.append(Finished(time.monotonic() - job._started, job._cost, job._done))
        return leave(job, *error)

    def note_cost(budget, what, cost, *remedy, **kind):
        costs.append(cost)
        return admit(budget, what, cost, *remedy, **kind)

    with mock.patch.object(Job, "__exit__", note_job), mock.patch.object(Budget, "admit", note_cost):
        yield finished, costs


def measured(row):
    row.call(max(row.population // 10, 4))  # Compiles.
    with jobs_seen() as (finished, costs):
        _, seconds, memory = once(lambda: row.call(row.population))
    longest = max(finished, key=lambda job: job.seconds)
    ratios = {
        "time_ratio": sum(job.estimate.seconds for job in finished) / seconds,
        "memory_ratio": max(LEAST_MEMORY, *(cost.memory for cost in costs)) / max(memory, LEAST_MEMORY),
        "work_ratio": longest.estimate.work / max(longest.work, 1),
    }
    is_met = all(1 / 3 <= ratio <= 3 or math.isnan(ratio) for ratio in ratios.values())
    return {
        "job": row.job,
        "seconds": seconds,
        "peak_bytes": memory,
        **ratios,
        "verdict": "met" if is_met else "MISSED",
    }


def sir(n, beta=2, **more):
    return ms.SIR(n, beta=beta, **more)


def seir(n):
    return ms.SEIR(n, beta=2, sigma=0.5)


def sirs(n):
    return ms.Compartmental(
        {"S": n - 1, "I": 1, "R": 0}, {"S -> I": "2*S*I/N", "I -> R": "I", "R -> S": "R/2"}
    )


def contacts(n, period):
    return ms.TuckwellWilliams(
        n, infected=max(n // 100, 1), p=0.1, contacts=range(5, 16), infectious_period=period
    )


def stepped(n):
    return ms.SteppedSIR(n, beta=2, dt=0.1)


JOBS = [
    Estimated(f"{name}, N = {population:,}", call, population)
    for name, call, population in [
        ("SIR, final size", lambda n: sir(n).final_size(), 10**6),
        ("SIR, its logarithm in a tail", lambda n: sir(n, 0.5).final_size().logpmf(n), 14_000),
        ("SIR, mean duration", lambda n: sir(n).duration().mean(), 50_000),
        ("SIR, duration cdf", lambda n: sir(n).duration().cdf(10), 10_000),
        ("SIR, peak", lambda n: sir(n).peak(), 4000),
        ("SIR, state at t = 5", lambda n: sir(n).transient(5), 2000),
        ("SIR, state at 20 times", lambda n: sir(n).transient(range(20)), 700),
        ("SIR at the threshold, state at t = 15", lambda n: sir(n, 1).transient(15), 10_000),
        ("SIR from half infected, state at t = 5", lambda n: sir(n, 0.5, infected=n // 2).transient(5), 8000),
        ("SIR with R₀ = 50, state at t = 0.2", lambda n: sir(n, 50).transient(0.2), 4000),
        ("SIR, time to a twentieth infected", lambda n: sir(n).time_to(I=n // 20 + 2).mean(), 400_000),
        ("SI, state at t = 10", lambda n: ms.SI(n).transient(10), 10_000),
        ("SIR, expected durations", lambda n: sir(n).expected_durations(), 14_000),
        ("SIR, generator", lambda n: sir(n).generator(), 2000),
        ("SIR, 100,000 runs", lambda n: sir(n).simulate(10**5, rng=1), 1000),
        ("SIR, final size in fractions", lambda n: sir(n).final_size(exact=True), 200),
        ("SIR, mean duration in fractions", lambda n: sir(n).duration(exact=True).mean(), 150),
        ("SIR, mean duration in 50 digits", lambda n: sir(n).duration(digits=50).mean(), 300),
        ("SIR, final size in symbols", lambda n: sir(n, sympy.Symbol("b")).final_size(), 40),
        ("SIR, mean duration in symbols", lambda n: sir(n, sympy.Symbol("b")).duration().mean(), 20),
        ("SIR, peak in fractions", lambda n: sir(n).peak(exact=True), 70),
        ("20 stages, final size", lambda n: sir(n, stages=20).final_size(), 100_000),
        ("2 stages, final size in fractions", lambda n: sir(n, stages=2).final_size(exact=True), 75),
        ("SEIR, mean duration", lambda n: seir(n).duration().mean(), 3000),
        ("SEIR, duration cdf", lambda n: seir(n).duration().cdf([5, 20]), 400),
        ("SEIR, peak", lambda n: seir(n).peak(), 400),
        ("SEIR, state at t = 20", lambda n: seir(n).transient(20), 150),
        ("SEIR, state at t = 5", lambda n: seir(n).transient(5), 10**6),
        ("4 stages, mean duration", lambda n: sir(n, stages=4).duration().mean(), 80),
        ("SEIR, 100,000 runs", lambda n: seir(n).simulate(10**5, rng=1), 200),
        ("SIS, mean duration in fractions", lambda n: ms.SIS(n, beta=2).duration(exact=True).mean(), 2500),
        ("SEIR, mean duration in fractions", lambda n: seir(n).duration(exact=True).mean(), 35),
        ("SIRS, mean duration in fractions", lambda n: sirs(n).duration(exact=True).mean(), 24),
        ("SIS, state at t = 50", lambda n: ms.SIS(n, beta=2).transient(50), 4000),
        ("SIRS, mean duration", lambda n: sirs(n).duration().mean(), 300),
        ("SIRS, duration cdf", lambda n: sirs(n).duration().cdf(30), 200),
        ("SIRS, quasi-stationary distribution", lambda n: sirs(n).quasi_stationary(), 200),
        ("SIRS, peak", lambda n: sirs(n).peak(), 250),
        ("SIRS, mean duration in 50 digits", lambda n: sirs(n).duration(digits=50).mean(), 50),
        ("Reed-Frost, final size", lambda n: ms.ReedFrost(n, p=2 / n).final_size(), 2000),
        ("Tuckwell–Williams, R = 2, final size", lambda n: contacts(n, 2).final_size(), 2000),
        ("Tuckwell–Williams, R = 3, final size", lambda n: contacts(n, 3).final_size(tol=1e-9), 400),
        ("Tuckwell–Williams, R = 4, final size", lambda n: contacts(n, 4).final_size(tol=1e-4), 250),
        (
            "Tuckwell–Williams, R = 4 and p = 0.3, final size",
            lambda n: contacts(n, 4).replace(p=0.3).final_size(tol=1e-4),
            450,
        ),
        ("Tuckwell–Williams, R = 2, course", lambda n: contacts(n, 2).transient(range(40)), 400),
        ("stepped SIR, final size", lambda n: stepped(n).final_size(), 800),
    ]
]
