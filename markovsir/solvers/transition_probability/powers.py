"""A distribution advanced step by step in extended-range floats, so that every entry has a small relative error."""

import math
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.jobs.running import Job
from markovsir.numbers import extended
from markovsir.runtime.kernels import interrupted, kernel
from markovsir.solvers.transition_probability.bridges import Bridge, grouped

SECONDS_PER_MOVE = 2.5e-9


class StepMatrix(NamedTuple):
    """A sparse one-step transition matrix, with its diagonal, in extended-range floats.

    The transitions into state j are the entries from first[j] up to first[j + 1].
    """

    first: Ints
    sources: Ints
    mantissas: Floats
    exponents: Ints

    @classmethod
    def from_logs(cls, first: Ints, sources: Ints, logs: Floats) -> Self:
        is_possible = logs > extended.ZERO / 2
        exponents = np.floor(np.where(is_possible, logs, 0) / math.log(2))
        mantissas = np.exp(np.minimum(logs - exponents * math.log(2), 1))
        return cls(
            first, sources, mantissas, np.where(is_possible, exponents.astype(np.int64), extended.ZERO)
        )

    @classmethod
    def uniformized(cls, bridge: Bridge, rate: float) -> Self:
        """I + Q / rate, for a rate above every exit rate."""
        states = np.arange(bridge.size)
        first, order = grouped(np.concatenate([bridge.targets, states]), bridge.size)
        mantissas, exponents = np.frexp(np.concatenate([bridge.rates, rate - bridge.exits])[order])
        divisor, shift = math.frexp(rate)
        sources = np.concatenate([bridge.sources, states])[order]
        return cls(first, sources, mantissas / divisor, exponents.astype(np.int64) - shift)

    def certain(self, state: int) -> extended.ExtendedArray:
        """The distribution that has all its mass in one state."""
        law = extended.zeros(self.first.size - 1)
        law[0][state], law[1][state] = 1, 0
        return law

    def advance(self, law: extended.ExtendedArray, steps: int, watched: int, job: Job) -> Floats:
        """Advance `law` in place. Returns the log probability of the state `watched` before each step."""
        seen = extended.zeros(steps)
        job.run(partial(_advance, *self, *law, *extended.zeros(law[0].size), watched, *seen))
        return extended.logs(*seen)


@kernel
def step(
    first: Ints,
    sources: Ints,
    weights: Floats,
    weight_exponents: Ints,
    law: Floats,
    exponents: Ints,
    after: Floats,
    after_exponents: Ints,
) -> None:
    """after[j] = sum over i of law[i] * P[i, j], where the first four arguments are P as in `StepMatrix`."""
    for state in range(law.size):
        # numba does not check an unsigned index for being negative, which saves time.
        begin, end = np.uint64(first[state]), np.uint64(first[state + 1])
        top, total = extended.ZERO, 0.0
        for edge in range(begin, end):
            source = np.uint64(sources[edge])
            exponent = exponents[source] + weight_exponents[edge]
            if exponent > top:
                top, total = exponent, total * extended.power_of_two(top - exponent)
            total += law[source] * weights[edge] * extended.power_of_two(exponent - top)
        after[state], after_exponents[state] = extended.widen(total, top)


@kernel
def _advance(
    first: Ints,
    sources: Ints,
    weights: Floats,
    weight_exponents: Ints,
    law: Floats,
    exponents: Ints,
    after: Floats,
    after_exponents: Ints,
    watched: int,
    seen: Floats,
    seen_exponents: Ints,
    watch: Floats,
) -> None:
    for n in range(seen.size):
        seen[n], seen_exponents[n] = law[watched], exponents[watched]
        step(first, sources, weights, weight_exponents, law, exponents, after, after_exponents)
        for state in range(law.size):
            law[state], exponents[state] = after[state], after_exponents[state]
        if interrupted(watch, sources.size):
            return
