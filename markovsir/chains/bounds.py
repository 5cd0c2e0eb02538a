"""What no path of a reaction network can pass: bounds on its counts, its states and its rates. No state is listed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from markovsir.arrays import Ints, Mask
from markovsir.chains.rates import FASTEST, SLOWEST, Rates
from markovsir.chains.structure import Structure, ways_to_place
from markovsir.expressions import trees
from markovsir.expressions.intervals import interval
from markovsir.expressions.signs import Sign, sign_of
from markovsir.expressions.trees import Expression
from markovsir.numbers.linear_algebra import independent
from markovsir.runtime.thread_safety import cached_property


@dataclass(frozen=True, eq=False)
class Bounds:
    rates: Rates
    #: The states in which paths may start, one per column, with the count of every species.
    starts: Ints
    #: What else is known of the most that each species can hold. An open network must have it.
    ceilings: Sequence[float] | None = None

    @cached_property
    def structure(self) -> Structure:
        return Structure.of(len(self.starts) + 2 * self.rates.network.is_open, self.rates.possible_moves)

    @cached_property
    def levels(self) -> Ints | None:
        """Weights of the species whose total rises by at least 1 with every reaction. With cycles there are none."""
        return None if self.rates.network.is_open else self.structure.depths

    @property
    def dimension(self) -> int:
        """Of the lattice on which the reactions move the state."""
        if not self.rates.network.is_simple:
            return len(independent(self.rates.changes))
        return self.structure.size - len(self.structure.conserved)

    @property
    def is_passed(self) -> Mask:
        return is_passed(self.rates.changes)

    @cached_property
    def is_on_one_lattice(self) -> bool:
        """Whether the starts differ only by sums and differences of reactions."""
        if self.starts.shape[1] == 1:
            return True
        return bool(
            np.linalg.matrix_rank(np.vstack([self.rates.changes, np.diff(self.starts).T])) <= self.dimension
        )

    @cached_property
    def events(self) -> float:
        """The most reactions on a path."""
        if self.levels is None:
            return math.inf
        ahead = (self.structure.leads * self.levels).max(axis=1) - self.levels
        return float((ahead.astype(float) @ self.starts).max())

    @cached_property
    def counts(self) -> list[float]:
        """The most that each species can hold. A counter gains from reactions that move nobody into it."""
        if self.rates.network.is_open:
            assert self.ceilings is not None
            return list(self.ceilings)
        moved = (self.structure.leads.T.astype(float) @ self.starts).max(axis=1).tolist()
        counters = {species for k in self.rates.possible for species in self.rates.reactions[k].counters}
        counts = [most + self.events if species in counters else most for species, most in enumerate(moved)]
        return list(map(min, counts, self.ceilings)) if self.ceilings else counts

    @cached_property
    def states(self) -> float:
        """At least the number of states that can be reached."""
        if self.rates.network.is_open:
            changing = [
                k
                for k in range(len(self.starts))
                if self.rates.changes[:, k].any() or k in self.rates.network.assigned
            ]
            largest = sorted(min(self.counts[k] + 1, 1e40) for k in changing)[::-1]
            free = len(changing) if self.rates.network.triggers else self.dimension
            return min(self.starts.shape[1] * math.prod(largest[:free][:5], start=1.0), 1e200)
        reach, people = self.structure.leads.sum(axis=1).tolist(), self.starts.max(axis=1).tolist()
        # Either the people of each species are placed by themselves, or all those who can move at all together.
        apart = self.starts.shape[1] * math.prod(map(ways_to_place, people, reach))
        together = 1
        for group in self.structure.conserved.astype(bool):
            moving = group & (np.array(reach) > 1)
            totals = self.starts[group].sum(axis=0)
            movers = self.starts[moving if totals.size == 1 else group].sum(axis=0).max()
            places = np.count_nonzero(self.structure.leads[group & (np.array(people) > 0)].any(axis=0))
            together *= ways_to_place(int(movers), int(places) + bool(np.ptp(totals)))
        return float(min(apart, together, 10**200))

    @cached_property
    def fastest_rate(self) -> float:
        """At least the exit rate of any state."""
        fewest = [0] * len(self.starts)
        return sum(
            min(max(interval(self.rates.reactions[k].rate, fewest, self.counts).most, 0), FASTEST)
            for k in self.rates.possible
        ) * (1 + 1e-12)

    @cached_property
    def slowest_rate(self) -> float:
        """At most the exit rate of any state that can be left.

        Some reaction is possible there, which needs some species to be occupied. Those may make others possible too.
        """
        rates, least = self.rates, math.inf
        for k in rates.possible:
            for occupied in self._needs(k):
                fewest = [int(species in occupied) for species in range(len(self.starts))]
                bounds = {
                    each: interval(rates.reactions[each].rate, fewest, self.counts) for each in rates.possible
                }
                own = max(bounds.pop(k).least_positive, SLOWEST)
                least = min(least, own + sum(max(each.least, 0) for each in bounds.values()))
        return least * (1 - 1e-12)

    def _needs(self, reaction: int) -> set[frozenset[int]]:
        """Sets of species, of which one is all occupied wherever the reaction is possible."""
        source, rate = self.rates.reactions[reaction].source, self.rates.reactions[reaction].rate
        if polynomial := self.rates.polynomials[reaction]:
            return {frozenset([source, *monomial]) for monomial in polynomial}
        return {frozenset([source, *(k for k in trees.counts_in(rate) if _vanishes_without(rate, k))])}


def _vanishes_without(rate: Expression, species: int) -> bool:
    """Whether the rate is 0 where a species is empty, as 1 - exp(-I) is."""
    try:
        return sign_of(trees.substituted(rate, {species: Fraction(0)})) == Sign.ZERO
    except trees.Undefined:
        return False


def is_passed(changes: Ints) -> Mask:
    """For each species, whether these reactions both add to it and take from it."""
    return np.asarray((changes > 0).any(axis=0) & (changes < 0).any(axis=0))
