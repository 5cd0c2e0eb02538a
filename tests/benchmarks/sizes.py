"""Large jobs that are simply run, once each, to show what is in reach."""

import math
from collections.abc import Callable
from typing import NamedTuple

from estimates import contacts, seir, sir, sirs, stepped
from harness import once

import markovsir as ms

COLUMNS = {
    "model": "Model",
    "question": "Question",
    "population": "Population",
    "seconds": "Time",
    "peak_bytes": "Memory",
}


class Sized(NamedTuple):
    model: str
    question: str
    population: int
    #: Takes the population.
    call: Callable

    @property
    def job(self):
        return f"size: {self.model}, {self.question}"


def measured(row):
    row.call(min(12, row.population // 4))  # Compiles.
    _, seconds, memory = once(lambda: row.call(row.population))
    return row._asdict() | {
        "call": "",
        "population": f"{row.population:,}",
        "seconds": seconds,
        "peak_bytes": memory,
    }


def two_groups(n):
    return ms.Compartmental(
        {"S1": n // 2 - 1, "I1": 1, "R1": 0, "S2": n // 2, "I2": 0, "R2": 0},
        {"S1 -> I1": "S1*(3*I1 + I2)/N", "S2 -> I2": "S2*(I1 + 3*I2)/N", "I1 -> R1": "I1", "I2 -> R2": "I2"},
        susceptible_in=["S1", "S2"],
        infected_in=["I1", "I2"],
    )


def with_births(n):
    """R₀ is about 2.6, and an animal lives for about seven infectious periods."""
    deaths = {f"{name} ->": f"0.05*{name}" for name in "SIR"}
    return ms.Compartmental(
        {"S": n - 2, "I": 2, "R": 0}, {"-> S": f"0.05*{n}", "S -> I": "0.9*S*I/N", "I -> R": "0.3*I"} | deaths
    )


QUESTIONS = {
    "final size": lambda model, **options: model.final_size(**options),
    "mean duration": lambda model, **options: model.duration(**options).mean(),
    "peak": lambda model, **options: model.peak(**options),
    "state at t = log N": lambda model, **options: model.transient(math.log(model.population), **options),
    "state at t = 10": lambda model, **options: model.transient(10, **options),
}
#: Each model, its options, and its populations in the order of the questions.
_MODELS = [
    ("SIR", sir, {}, [5 * 10**6, 300_000, 15_000, 4000, None]),
    ("SIR, 4 stages", lambda n: sir(n, stages=4), {}, [300_000, 200, 60, None, 40]),
    ("SIR, fixed period", lambda n: sir(n, stages=math.inf), {}, [3000, None, None, None, None]),
    ("SEIR", seir, {}, [None, 10_000, 1000, None, 500]),
    ("Two equal groups", two_groups, {}, [300, 300, 150, None, 100]),
    ("SIS", lambda n: ms.SIS(n, beta=2), {}, [None, 3000, 30_000, None, 30_000]),
    ("SIRS", sirs, {}, [None, 500, 500, None, 2000]),
    ("SIR with births and deaths", with_births, {}, [12, 40, 12, None, 200]),
    ("Tuckwell–Williams, R = 2", lambda n: contacts(n, 2), {"tol": 1e-9}, [4000, None, 800, None, None]),
    ("Tuckwell–Williams, R = 3", lambda n: contacts(n, 3), {"tol": 1e-9}, [600, None, None, None, None]),
    ("Reed-Frost", lambda n: ms.ReedFrost(n, p=2 / n), {"tol": 1e-9}, [4000, None, 1200, None, None]),
    ("Stepped SIR, dt = 0.1", stepped, {"tol": 1e-9}, [3000, None, 500, None, None]),
]
JOBS = [
    Sized(
        name, question, population, lambda n, ask=ask, model=model, options=options: ask(model(n), **options)
    )
    for name, model, options, populations in _MODELS
    for (question, ask), population in zip(QUESTIONS.items(), populations, strict=True)
    if population
]
