"""SIR in continuous time, event by event (Gillespie's direct method)."""

import math
from functools import partial

import numpy as np

from markovsir.arrays import Floats
from markovsir.runtime.kernels import interrupted, kernel
from markovsir.simulation.record import Record, Simulator, record_state

_SECONDS_PER_EVENT = 2.5e-8


def simulator(
    population: int,
    susceptible: int,
    infected: int,
    infection: float,
    recovery: float,
    *,
    ends_with_everybody: bool,
) -> Simulator:
    """The rates are infection * S * I and recovery * I. SI ends when everybody is infected.

    The numbers susceptible and infected serve only to estimate the cost.
    """
    ratio = infection * susceptible / recovery if recovery else math.inf
    # A rough mean number of cases, for the cost estimate: from a branching process below the epidemic
    # threshold, and a share of the susceptibles above it.
    cases = min(susceptible, 2 * math.sqrt(infected * susceptible))
    if ratio < 1:
        cases = min(cases, infected * ratio / (1 - ratio))
    else:
        cases = max(cases, susceptible * (1 - ratio**-infected) * (1 - ratio**-2))
    length = 2 * cases + infected + 1
    return Simulator(
        partial(_fill, population, infection, recovery, ends_with_everybody),
        length,
        length * _SECONDS_PER_EVENT,
    )


@kernel
def _fill(
    population: int,
    infection: float,
    recovery: float,
    ends_with_everybody: bool,
    rng: np.random.Generator,
    record: Record,
    watch: Floats,
) -> None:
    row = 0
    for run in range(record.peak.size):
        susceptible, infected = record.starts[record.start[run], 0], record.starts[record.start[run], 1]
        s, i, now, seen = susceptible, infected, 0.0, 0
        while True:
            infecting, recovering = infection * s * i, recovery * i
            total = infecting + recovering
            later = now + rng.standard_exponential() / total if total > 0 else np.inf
            seen = record_state(record, run, row, seen, now, later, (s, i, population - s - i), i)
            row += 1
            if interrupted(watch, 1):
                return
            if total == 0:
                break
            now = later
            if rng.random() * total < infecting:
                s, i = s - 1, i + 1
            else:
                i -= 1
        record.final_size[run] = susceptible + infected - s
        record.duration[run] = now if (s if ends_with_everybody else i) == 0 else np.inf
