"""Dτ = d, which is triangular in the order of the fronts: one sweep back from the end solves it."""

import numpy as np

from markovsir.arrays import Floats
from markovsir.runtime.kernels import interrupted, kernel
from markovsir.solvers.sir.geometry import Lattice

SECONDS_PER_STATE = 1e-8
_STRIP = 256


def expected_durations(lattice: Lattice, population: int, watch: Floats) -> Floats:
    """The mean time to the end from every state with s + i <= population, in the order of the states."""
    recover, infect = lattice._replace(susceptible=population).step_probabilities()
    durations = np.zeros((population + 1) * (population + 2) // 2)
    _sweep_back(recover, infect, lattice.recovery, population, durations, watch)
    return durations


def without_recovery(infection: float, population: int) -> Floats:
    """The mean time until nobody is susceptible, for s = population, ..., 0. With no infective it counts as 0."""
    s = np.arange(1.0, population)
    return np.concatenate([[0], np.cumsum(1 / (infection * s * (population - s)))[::-1], [0]])


@kernel
def _sweep_back(
    recover: Floats, infect: Floats, recovery: float, population: int, durations: Floats, watch: Floats
) -> None:
    """τ(s, i) = P(recovery | s) (1 / (γi) + τ(s, i - 1)) + P(infection | s) τ(s - 1, i + 1).

    The fronts are swept a strip at a time, since a whole front has each of its states on another page of memory.
    """
    for bottom in range(0, population, _STRIP):
        for front in range(2 * bottom + 1, population + bottom + _STRIP):
            for s in range(max(bottom, front - population), min(bottom + _STRIP, (front + 1) // 2)):
                i = front - 2 * s
                here = i * (2 * population + 3 - i) // 2 + population - i - s
                infected = infect[s] * durations[here + population - i + 1] if s else 0.0
                durations[here] = (
                    recover[s] * (1 / (recovery * i) + durations[here - population + i - 1]) + infected
                )
        if interrupted(watch, _STRIP * (population - bottom)):
            break
