"""Dτ = d, which is triangular in the order of the fronts: one sweep back from the end solves it."""

import numpy as np

from markovsir.arrays import Floats
from markovsir.kernels import interrupted, kernel
from markovsir.solvers.lattice.geometry import Lattice

SECONDS_PER_STATE = 6e-9


def expected_durations(lattice: Lattice, population: int, watch: Floats) -> Floats:
    """The mean time to the end from every state with s + i <= population, in the order of the states."""
    recover, infect = lattice._replace(susceptible=population).step_chances()
    durations = np.zeros((population + 1) * (population + 2) // 2)
    _sweep_back(
        recover,
        infect,
        lattice.recovery,
        population,
        np.zeros(population + 2),
        np.zeros(population + 2),
        durations,
        watch,
    )
    return durations


def without_recovery(infection: float, population: int) -> Floats:
    """The mean time until nobody is susceptible, for s = population, ..., 0. With no infective it counts as 0."""
    s = np.arange(1.0, population)
    return np.concatenate([[0], np.cumsum(1 / (infection * s * (population - s)))[::-1], [0]])


@kernel
def _sweep_back(
    recover: Floats,
    infect: Floats,
    recovery: float,
    population: int,
    before: Floats,
    after: Floats,
    durations: Floats,
    watch: Floats,
) -> None:
    """τ(s, i) = P(recovery | s) (1 / (γi) + τ(s, i - 1)) + P(infection | s) τ(s - 1, i + 1).

    The fronts keep s at index s + 1, so that s - 1 can be read at s = 0, where it weighs nothing.
    """
    for front in range(1, 2 * population):
        low, high = max(0, front - population), (front - 1) // 2
        for s in range(low, high + 1):
            i = front - 2 * s
            before[s + 1] = recover[s] * (1 / (recovery * i) + after[s + 1]) + infect[s] * after[s]
            durations[i * (2 * population + 3 - i) // 2 + population - i - s] = before[s + 1]
        before, after = after, before
        if interrupted(watch, high - low + 1):
            break
