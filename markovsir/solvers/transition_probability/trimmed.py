"""Uniformization in ordinary floats, over the window of states that hold mass.

It is the quick way across a bridge with cycles. What is trimmed is added up, and the result stands only if
that is negligible beside it.
"""

import math
from functools import partial

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.jobs.running import Job
from markovsir.numbers.stirling import log_poisson
from markovsir.runtime.kernels import interrupted, kernel
from markovsir.solvers.transition_probability.between import Bridge, longest_move
from markovsir.solvers.transition_probability.series import uniform_rate

#: Mass below these is trimmed: the first suits data that the model fits, and the second spares subnormal numbers.
_CUTS = 1e-32, 1e-280
_NEGLIGIBLE = 1e-14


def log_chance(bridge: Bridge, time: float, job: Job) -> float | None:
    """None if the chance is too small."""
    rate, reach = uniform_rate(bridge), longest_move(bridge.first, bridge.sources)
    steps = bridge.first, bridge.sources, bridge.rates / rate, (rate - bridge.exits) / rate, reach
    mean = rate * time
    for cut in _CUTS:
        # By Bernstein's inequality, the weights beyond these add up to less than the cut.
        count = math.ceil(mean + math.sqrt(-2 * mean * math.log(cut)) - math.log(cut))
        weights = np.exp(log_poisson(np.arange(count), mean))
        laws = np.zeros(bridge.size), np.zeros(bridge.size)
        chance, trimmed = job.run(partial(_sum, *steps, bridge.start, bridge.end, weights, cut, *laws))
        if trimmed + count * cut < _NEGLIGIBLE * chance:
            return math.log(chance)
    return None


@kernel
def _sum(
    first: Ints,
    sources: Ints,
    chances: Floats,
    stay: Floats,
    reach: int,
    start: int,
    end: int,
    weights: Floats,
    cut: float,
    law: Floats,
    after: Floats,
    watch: Floats,
) -> tuple[float, float]:
    """The sum over n of weights[n] v_n[end], and the mass trimmed. No move spans more than `reach` states."""
    law[start], low, high = 1, start, start
    chance = trimmed = 0.0
    for weight in weights:
        chance += weight * law[end]
        begin, stop = np.uint64(max(low - reach, 0)), np.uint64(min(high + reach + 1, law.size))
        for state in range(begin, stop):
            mass = law[state] * stay[state]
            for move in range(np.uint64(first[state]), np.uint64(first[1:][state])):
                mass += law[np.uint64(sources[move])] * chances[move]  # Unsigned, an index needs no wrapping.
            after[state] = mass
        low, high = law.size, -1
        for state in range(np.int64(begin), np.int64(stop)):
            if after[state] < cut:
                law[state] = 0
                trimmed += after[state]
            else:
                law[state], low, high = after[state], min(low, state), state
        if high < 0 or interrupted(watch, sources.size):
            break
    return chance, trimmed
