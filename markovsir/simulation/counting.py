"""What a run of a reaction network counts: the people in each compartment, and counters of its transitions.

The first counter has the cases. The others are logged after the compartments.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from markovsir.arrays import Ints, Mask
from markovsir.chains.chain import Hidden
from markovsir.chains.structure import Move
from markovsir.epidemic.roles import Roles
from markovsir.epidemic.words import CASES
from markovsir.runtime.kernels import inlined


class Counting(NamedTuple):
    compartments: int
    #: For each species: its compartment or -1, whether it is part of "I", and whether the epidemic goes on while
    #: anybody is in it.
    compartment: Ints
    in_peak: Mask
    keeps_going: Mask
    #: What each kind of event (the row) adds to each counter.
    counted: Ints
    #: For each counter: the species that it starts from, and those whose rise and fall by a trigger it counts.
    begins: Mask
    entered: Mask
    left: Mask

    @classmethod
    def of(
        cls, roles: Roles, size: int, events: Sequence[Sequence[Move]], counters: Sequence[Hidden]
    ) -> Self:
        """`size` is the number of species, and `events` has the moves of each kind of event."""
        species, compartment = np.arange(size), np.full(size, -1)
        for number, members in enumerate(roles.compartments.values()):
            compartment[list(members)] = number
        counted = [[sum(move in each.counted for move in moves) for each in counters] for moves in events]
        return cls(
            len(roles.compartments),
            compartment,
            in_peak=np.isin(species, roles.totals.get("I", ())),
            keeps_going=np.isin(species, roles.unfinished),
            counted=np.array(counted, np.int64).reshape(len(events), len(counters)),
            begins=np.array([np.isin(species, roles.infected) & (each.name == CASES) for each in counters]),
            entered=np.array([np.isin(species, each.entered) for each in counters]),
            left=np.array([np.isin(species, each.left) for each in counters]),
        )

    def new_counts(self) -> Ints:
        """Room for one row of a log."""
        return np.zeros(self.compartments + len(self.begins) - 1, np.int64)


@inlined
def begin_run(counting: Counting, start: Ints, state: Ints, counters: Ints) -> None:
    counters[:] = 0
    for species in range(counting.compartment.size):
        state[species] = start[species]
        for counter in range(counters.size):
            counters[counter] += state[species] * counting.begins[counter, species]


@inlined
def write_counts(counting: Counting, state: Ints, counters: Ints, counts: Ints) -> tuple[int, int]:
    """Write a row of the log. Returns the number in "I", and the number of those who keep the epidemic going."""
    counts[:] = peaking = unfinished = 0
    for species in range(counting.compartment.size):
        if counting.compartment[species] >= 0:
            counts[counting.compartment[species]] += state[species]
        peaking += state[species] * counting.in_peak[species]
        unfinished += state[species] * counting.keeps_going[species]
    for counter in range(1, counters.size):
        counts[counting.compartments + counter - 1] = counters[counter]
    return peaking, unfinished
