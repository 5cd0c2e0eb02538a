"""Properties of a chain that depend only on which species people can move between."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from markovsir.arrays import Ints, Mask
from markovsir.numbers.linear_algebra import independent
from markovsir.runtime.thread_safety import cached_property

#: The indices of the species that a person leaves and enters.
Move: TypeAlias = tuple[int, int]
#: They stand for where the newborn come from and where the dead go. An open structure has them as its last species.
BIRTH, DEATH = -1, -2


@dataclass(frozen=True, eq=False)
class Structure:
    """People are in *species*: one for each coordinate of the state, and a last one for everybody else."""

    size: int
    moves: tuple[Move, ...]

    @staticmethod
    @lru_cache(256)
    def of(size: int, moves: tuple[Move, ...]) -> "Structure":
        """The same object for all chains of one shape, so that each property is worked out once."""
        return Structure(size, moves)

    @cached_property
    def leads(self) -> Mask:
        """Whether somebody in one species (the row) can ever be in another."""
        leads = np.eye(self.size, dtype=bool)
        for source, target in self.moves:
            leads[leads[:, source]] |= leads[target]
        return leads

    @cached_property
    def depths(self) -> Ints | None:
        """For each species, the most moves by which somebody can have come to it. None if there are cycles."""
        depths = [0] * self.size
        for source, target in sorted(self.moves, key=lambda move: self.leads[:, move[0]].sum()):
            if self.leads[target, source]:
                return None
            depths[target] = max(depths[target], depths[source] + 1)
        return np.array(depths)

    @cached_property
    def falling(self) -> Ints:
        """Weights of totals that cannot rise, one per row.

        Each species gives two: the total of the species that lead to it, and minus the total of those that it leads
        to.
        """
        totals = dict.fromkeys(map(tuple, [*self.leads.T.astype(int).tolist(), *(-1 * self.leads).tolist()]))
        return np.array(sorted(totals, key=np.count_nonzero))

    @cached_property
    def conserved(self) -> Ints:
        """Totals that cannot change, one per row."""
        linked = self.leads | self.leads.T
        for _ in range(self.size.bit_length()):
            linked = linked @ linked
        return np.array(list(dict.fromkeys(map(tuple, linked.tolist()))), np.int64)

    def states_between(self, start: Ints, end: Ints) -> float:
        """An upper bound on the number of states on the paths between two counts of all the species.

        Those states differ in how far each total has fallen, and in who is where on a cycle.
        """
        falls = self.falling @ (start - end)
        order = np.argsort(falls)
        ways = math.prod(int(falls[order[k]]) + 1 for k in independent(self.falling[order], self.conserved))
        cycles = self.leads & self.leads.T
        for species in np.unique(cycles.argmax(axis=1)):
            ways *= ways_to_place(int(self.leads[:, species] @ start), int(cycles[species].sum()))
        return float(min(ways, 10**100))


def ways_to_place(people: int, places: int) -> int:
    """The number of ways to divide people among so many places."""
    return math.comb(people + places - 1, places - 1) if places else 1


def downstream(species: Iterable[int], moves: Iterable[Move]) -> set[int]:
    """The species that people can reach from these species by these moves, including these species."""
    onward = defaultdict(list)
    for source, target in moves:
        onward[source].append(target)
    found = set(species)
    waiting = list(found)
    while waiting:
        new = set(onward[waiting.pop()]) - found
        found |= new
        waiting += new
    return found


def upstream(species: Iterable[int], moves: Iterable[Move]) -> set[int]:
    """The species from which people can reach these species by these moves, including these species."""
    return downstream(species, ((target, source) for source, target in moves))


def has_cycles(moves: Sequence[Move]) -> bool:
    """Whether a person can come back to a species."""
    return any(source in downstream([target], moves) for source, target in moves if target < source)
