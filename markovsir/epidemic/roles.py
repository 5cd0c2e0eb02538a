"""The part that each species plays in an epidemic. It is the same for all models of one shape."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress
from typing import TypeAlias

import numpy as np

from markovsir.arrays import Mask
from markovsir.chains.structure import BIRTH, DEATH, Move, downstream
from markovsir.runtime.thread_safety import cached_property

#: The indices of some species.
Members: TypeAlias = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Roles:
    #: The names of the species. One that the chain's states leave out comes last.
    species: tuple[str, ...]
    moves: tuple[Move, ...]
    #: A compartment is one species, or several where it has stages or groups.
    compartments: Mapping[str, Members]
    susceptible: Members
    #: The species that are latent or infectious.
    infected: Members

    @cached_property
    def totals(self) -> dict[str, Members]:
        """All that a question can name. "S" and "I" are totals where no compartment has the name."""
        roles = {name: each for name, each in (("S", self.susceptible), ("I", self.infected)) if each}
        return dict(self.compartments) | roles | dict(self.compartments)

    @cached_property
    def infects(self) -> Mask:
        """Which moves make a new case."""
        return np.array(list(map(self.is_case, self.moves)), bool)

    def is_case(self, move: Move) -> bool:
        """Whether somebody becomes infected who was susceptible, or arrives infected."""
        return move[0] in (*self.susceptible, BIRTH) and move[1] in self.infected

    @cached_property
    def recovers(self) -> bool:
        """Whether any move leads out of the infected."""
        return any(source in self.infected and target not in self.infected for source, target in self.moves)

    @property
    def unfinished(self) -> Members:
        """The epidemic is over when these are empty: the infected or, if nobody recovers, the susceptible."""
        return self.infected if self.recovers else self.susceptible

    @cached_property
    def case_weights(self) -> tuple[int, ...] | None:
        return self.weights_counting(set(compress(self.moves, self.infects)))

    def weights_counting(self, counted: Collection[Move]) -> tuple[int, ...] | None:
        """Weights w such that w · counts rises by 1 with each counted move and never changes otherwise, or None."""
        steps = defaultdict(list)
        for source, target in self.moves:
            step = int((source, target) in counted)
            steps[source].append((target, step))
            steps[target].append((source, -step))
        weights: dict[int, int] = {}
        steps[BIRTH].append((DEATH, 0))
        steps[DEATH].append((BIRTH, 0))
        for root in (BIRTH, *reversed(range(len(self.species)))):
            waiting = [] if root in weights else [(root, 0)]
            for species, weight in waiting:
                if species not in weights:
                    weights[species] = weight
                    waiting += [(other, weight + step) for other, step in steps[species]]
                elif weights[species] != weight:
                    return None
        return tuple(weights[species] for species in range(len(self.species)))

    @cached_property
    def derived(self) -> dict[str, Members]:
        """What a column of data named S, E, I or R counts, where no compartment has that name.

        E is the infected whose names start with that letter, and I is the other infected. R is those who are neither
        susceptible nor infected and whose names start with R or, if there are none, all that the infected can become.
        """

        def starting(letter: str, members: Iterable[int]) -> Members:
            return tuple(k for k in members if self.species[k][0].upper() == letter)

        latent = starting("E", self.infected) if starting("E", self.infected) != self.infected else ()
        others = [k for k in range(len(self.species)) if k not in self.susceptible + self.infected]
        later = downstream(self.infected, self.moves)
        totals = {
            "S": self.susceptible,
            "E": latent,
            "I": tuple(k for k in self.infected if k not in latent),
            "R": starting("R", others) or tuple(k for k in others if k in later),
        }
        return {
            name: members for name, members in totals.items() if members and name not in self.compartments
        }

    def weights(self, members: Iterable[int]) -> tuple[int, ...]:
        """1 for each of these species, and 0 for each other."""
        chosen = set(members)
        return tuple(int(k in chosen) for k in range(len(self.species)))

    @staticmethod
    @lru_cache(64)
    def in_cohorts(names: tuple[str, ...], groups: int, moves: tuple[Move, ...]) -> "Roles":
        """The roles in a binomial chain. People in no coordinate have recovered or, without cohorts, are infected."""
        rest, susceptible = len(names), tuple(range(groups))
        infected, removed = (tuple(range(groups, rest)), (rest,)) if groups < rest else ((rest,), ())
        return Roles(
            (*names, "rest"), moves, {"S": susceptible, "I": infected, "R": removed}, susceptible, infected
        )
