"""Where people can move in a model, and so which totals can never rise."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from markovsir.arrays import Ints, Mask
from markovsir.declared import DeclaredChain
from markovsir.models.base import Model
from markovsir.spans import independent


@dataclass(frozen=True, eq=False)
class Flows:
    """People are in places: one for each coordinate of the state, and a last one for everybody else."""

    population: int
    #: Whether somebody in one place (the row) can ever be in another.
    leads: Mask
    #: The places that each compartment, or coordinate that is no compartment, adds up.
    columns: dict[str, Ints]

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
    if isinstance(chain, DeclaredChain):
        moves = tuple((transition.source, transition.target) for transition in chain.scheme.transitions)
    else:  # Each group of susceptibles enters the first stage, and each stage the next.
        moves = tuple((place, max(place + 1, chain.groups)) for place in range(size))
    return _flows(population, chain.states.names, sums, moves)


@lru_cache(32)
def _flows(
    population: int,
    coordinates: tuple[str, ...],
    compartments: tuple[tuple[str, tuple[int, ...]], ...],
    moves: tuple[tuple[int, int], ...],
) -> Flows:
    units = np.eye(len(coordinates) + 1, dtype=np.int64)
    columns = {name: np.array(places) for name, places in compartments}
    for name, unit in zip(coordinates, units, strict=False):
        if not any(np.array_equal(unit, places) for places in columns.values()):
            columns[name] = unit
    leads = units.astype(bool)
    for source, target in moves:
        leads[leads[:, source]] |= leads[target]
    return Flows(population, leads, columns)
