"""Chains in which each step draws the number infected and the number who recover."""

import math
from functools import partial

import numpy as np

from markovsir.arrays import Floats
from markovsir.runtime.kernels import interrupted, kernel
from markovsir.simulation.record import Record, Simulator, record_state

_SECONDS_PER_STEP = 1.5e-7


def binomial_steps(infection: Floats, recover: float, community: float = 0) -> Simulator:
    """In a step with i infectives, each susceptible is infected with probability infection[i].

    Each infective recovers with probability `recover`.
    """
    slowest = recover or infection[min(1, infection.size - 1)] * infection.size or 1
    steps = 2 * (1 + math.log(infection.size)) / slowest
    return Simulator(partial(_fill, infection, recover, float(community)), steps, steps * _SECONDS_PER_STEP)


@kernel
def _fill(
    infection: Floats,
    recover: float,
    community: float,
    rng: np.random.Generator,
    record: Record,
    watch: Floats,
) -> None:
    row = 0
    for run in range(record.peak.size):
        susceptible, infected = record.starts[record.start[run], 0], record.starts[record.start[run], 1]
        outside = rng.binomial(susceptible, community)
        s, i, step, seen = susceptible - outside, infected + outside, 0, 0
        while True:
            is_over = i == 0 or (recover == 0 and s * infection[i] == 0)
            counts = s, i, infection.size - 1 - s - i
            seen = record_state(record, run, row, seen, step, np.inf if is_over else step + 1, counts, i)
            row += 1
            if interrupted(watch, 1):
                return
            if is_over:
                break
            new = rng.binomial(s, infection[i]) if s else 0
            s, i, step = s - new, i + new - rng.binomial(i, recover), step + 1
        record.final_size[run] = susceptible + infected - s
        record.duration[run] = step if i == 0 else np.inf
