"""Where people can move in a model, and so which totals can never rise."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from markovsir.arrays import Ints, Mask
from markovsir.chains.reaction_chain import DeclaredChain
from markovsir.chains.reactions import Scheme
from markovsir.models.base import Model
from markovsir.numbers.linear_algebra import independent
from markovsir.runtime.thread_safety import cached_property


@dataclass(frozen=True, eq=False)
class Flows:
    """People are in places: one for each coordinate of the state, and a last one for everybody else."""

    population: int
    #: Whether somebody in one place (the row) can ever be in another.
    leads: Mask
    #: The places that each compartment, coordinate that is no compartment, or total of compartments adds up.
    columns: dict[str, Ints]
    #: The names of those totals.
    derived: tuple[str, ...]
    #: From which place to which one event can move a person.
    moves: tuple[tuple[int, int], ...]

    def places(self, states: Ints) -> Ints:
        return np.concatenate([states, self.population - states.sum(axis=0, keepdims=True)])

    @cached_property
    def falling(self) -> Ints:
        """Totals that cannot rise, one per row: all that lead to a place, and minus all that it leads to."""
        totals = dict.fromkeys(map(tuple, [*self.leads.T.astype(int).tolist(), *(-1 * self.leads).tolist()]))
        return np.array(sorted(totals, key=np.count_nonzero))

    @cached_property
    def conserved(self) -> Ints:
        """Totals that cannot change, one per row."""
        linked = self.leads | self.leads.T
        for _ in range(len(linked).bit_length()):
            linked = linked @ linked
        return np.array(list(dict.fromkeys(map(tuple, linked.tolist()))), np.int64)

    def totals(self, states: Ints) -> Ints:
        """The values of those that cannot rise."""
        return np.asarray(self.falling @ self.places(states))

    def may_reach(self, states: Ints, end: Ints) -> Mask:
        return np.asarray((self.totals(states) >= self.totals(end)[:, None]).all(axis=0))

    def states_between(self, start: Ints, end: Ints) -> float:
        """At most so many. They are told apart by how far each total has fallen, and by who is where in a cycle."""
        falls = self.totals(start) - self.totals(end)
        order = np.argsort(falls)
        ways = math.prod(int(falls[order[k]]) + 1 for k in independent(self.falling[order], self.conserved))
        cycles = self.leads & self.leads.T
        for place in np.unique(cycles.argmax(axis=1)):
            others = int(cycles[place].sum()) - 1
            ways *= math.comb(int(self.leads[:, place] @ self.places(start)) + others, others)
        return float(min(ways, 10**100))

    def name(self, total: Ints) -> str:
        """Such as "S + I"."""
        names, left = [], np.abs(total)
        for name, places in self.columns.items():
            if places.any() and (places <= left).all():
                names.append(name)
                left = left - places
        return " + ".join(names + ["everybody else"] * bool(left.any()))


def flows_of(model: Model[Any]) -> Flows:
    chain = model._chain
    size, population = len(chain.start), model.population
    # Everybody in one place, for each place in turn.
    crowds = population * np.eye(size, size + 1, dtype=np.int64)
    sums = tuple(
        (name, tuple((chain.count(name, crowds) // population).tolist())) for name in chain.compartments
    )
    totals: dict[str, tuple[int, ...]] = {}
    if isinstance(chain, DeclaredChain):
        totals = _totals_by_letter(chain.scheme)
        moves = tuple((transition.source, transition.target) for transition in chain.scheme.transitions)
    else:  # Each group of susceptibles enters the first stage, and each stage the next.
        moves = tuple((place, max(place + 1, chain.groups)) for place in range(size))
    return _flows(population, chain.states.names, sums, tuple(totals.items()), moves)


def _totals_by_letter(scheme: Scheme) -> dict[str, tuple[int, ...]]:
    """The places that a column S, E, I or R counts, where no compartment has that name.

    E is the infected whose names start with that letter, and I is the other infected. R is those who are neither
    susceptible nor infected and whose names start with R or, if there are none, all that the infected can become.
    """

    def starting(letter: str, places: Iterable[int]) -> tuple[int, ...]:
        return tuple(place for place in places if scheme.places[place][0].upper() == letter)

    latent = starting("E", scheme.infected) if starting("E", scheme.infected) != scheme.infected else ()
    others = [
        place for place in range(len(scheme.places)) if place not in scheme.susceptible + scheme.infected
    ]
    later = scheme.downstream(scheme.infected, np.ones(len(scheme.transitions), bool))
    totals = {
        "S": scheme.susceptible,
        "E": latent,
        "I": tuple(place for place in scheme.infected if place not in latent),
        "R": starting("R", others) or tuple(place for place in others if place in later),
    }
    return {name: places for name, places in totals.items() if places and name not in scheme.compartments}


@lru_cache(32)
def _flows(
    population: int,
    coordinates: tuple[str, ...],
    compartments: tuple[tuple[str, tuple[int, ...]], ...],
    totals: tuple[tuple[str, tuple[int, ...]], ...],
    moves: tuple[tuple[int, int], ...],
) -> Flows:
    units = np.eye(len(coordinates) + 1, dtype=np.int64)
    columns = {name: np.array(places) for name, places in compartments}
    for name, unit in zip(coordinates, units, strict=False):
        if not any(np.array_equal(unit, places) for places in columns.values()):
            columns[name] = unit
    columns |= {name: units[list(places)].sum(axis=0) for name, places in totals}
    leads = units.astype(bool)
    for source, target in moves:
        leads[leads[:, source]] |= leads[target]
    return Flows(population, leads, columns, tuple(name for name, _ in totals), moves)
