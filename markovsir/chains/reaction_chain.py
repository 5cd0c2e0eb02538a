"""The chain of a scheme. What cannot be told from the scheme itself is read off its network."""

import math
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Self

import numpy as np

from markovsir.arrays import Ints, Mask, Numbers
from markovsir.chains.chain import ContinuousChain, Goal, Moves, possible
from markovsir.chains.reactions import Scheme
from markovsir.chains.search import Exploration, cost_of, explore
from markovsir.chains.state_graph import Network
from markovsir.chains.states import Reachable, State, StateSpace
from markovsir.errors import InvalidModel
from markovsir.expressions import trees
from markovsir.jobs.budget import Budget
from markovsir.numbers.arithmetic import Arithmetic, bits_of
from markovsir.runtime.thread_safety import cached_property


@dataclass(eq=False)
class _Explorer:
    """Explores once, within the limits of the first question that needs it."""

    scheme: Scheme
    _found: Exploration | None = field(default=None, repr=False)

    def explored(self, budget: Budget | None = None) -> Exploration:
        if self._found is None:
            self._found = explore(self.scheme, budget or Budget.of({}, sum(self.scheme.initial)))
        elif budget:
            size = len(self._found.network)
            budget.admit(f"A chain of {size:,} states", cost_of(self.scheme, size)._replace(seconds=0))
        return self._found

    def states(self) -> Numbers:
        return self.explored().network.states

    def __reduce__(self) -> tuple[type, tuple[Scheme]]:
        return _Explorer, (self.scheme,)


@dataclass(frozen=True, eq=False)
class DeclaredChain(ContinuousChain):
    """A state counts each place. Where the space is full, the last place holds the rest and is left out."""

    scheme: Scheme
    _explorer: _Explorer

    @classmethod
    def on_full_space(cls, scheme: Scheme) -> Self:
        states = StateSpace(scheme.places[:-1], sum(scheme.initial))
        return cls(states, scheme.start[:-1], scheme, _Explorer(scheme))

    @classmethod
    def on_reachable_states(cls, scheme: Scheme) -> Self:
        explorer, names = _Explorer(scheme), scheme.places + ("cases",) * scheme.has_counter
        return cls(Reachable(names, sum(scheme.initial), explorer.states), scheme.start, scheme, explorer)

    def prepare(self, budget: Budget, *, every_state: bool) -> None:
        if isinstance(self.states, Reachable) or not every_state:  # A full space is known without a search.
            self.explored(budget)

    def started_at(self, state: State) -> Self:
        scheme = replace(self.scheme, initial=tuple(self._in_full(np.array(state)).tolist()))
        return (self.on_reachable_states if isinstance(self.states, Reachable) else self.on_full_space)(
            scheme
        )

    def while_lasting(self, budget: Budget) -> Self:
        """With a network that stops where the epidemic is first over."""
        network, refusal = self.explored(budget)
        lasting = network.until(self.is_over, budget)
        return replace(self, _explorer=_Explorer(self.scheme, Exploration(lasting, refusal)))

    @property
    def is_over(self) -> Mask:
        """In each state of the network."""
        return self.reached(None, self.coordinates(self.network))

    def explored(self, budget: Budget | None = None) -> Exploration:
        return self._explorer.explored(budget)

    @property
    def network(self) -> Network:
        """For its shape only: in symbols, or beyond floats, its rates are stand-ins."""
        return self.explored().network

    def network_in_floats(self, budget: Budget) -> Network:
        return _in_floats(self.explored(budget))

    def whole_network(self, budget: Budget) -> Network:
        """Of all of `states`, in floats."""
        if isinstance(self.states, Reachable):
            return self.network_in_floats(budget)
        size = min(self.states.size, 10**200)
        budget.admit(f"A chain of {size:.3g} states", cost_of(self.scheme, size))
        return _in_floats(
            explore(self.scheme, budget, self._in_full(self.states._states_at(np.arange(size))).T)
        )

    def coordinates(self, network: Network) -> Ints:
        """Its states as the chain's, one per column."""
        return network.states.T[: len(self.start)]

    @cached_property
    def counting_cases(self) -> Self:
        """A chain whose state tells the number of cases."""
        if self.scheme.case_weights is not None:
            return self
        return self.on_reachable_states(replace(self.scheme, has_counter=True))

    def moves(self, states: Ints, arithmetic: Arithmetic) -> Moves:
        rates = self.scheme.rates(self._in_full(states).T, arithmetic)
        source, kind = np.nonzero(possible(rates))
        return Moves(
            source, states[:, source] + self.scheme.changes.T[: len(states), kind], rates[source, kind]
        )

    def infections(self, states: Ints, arithmetic: Arithmetic) -> Numbers:
        rates = self.scheme.rates(self._in_full(states).T, arithmetic)
        return np.asarray(rates[:, self.scheme.infects].sum(axis=1) + arithmetic.number(0))

    @property
    def compartments(self) -> tuple[str, ...]:
        return tuple(self.scheme.compartments)

    @property
    def totals(self) -> tuple[str, ...]:
        return tuple(self.scheme.totals)

    def count(self, compartment: str, states: Ints) -> Ints:
        return self._people_in(self.scheme.totals[compartment], states)

    def can_fall(self, compartment: str) -> bool:
        return bool((self.scheme.changes[:, self.scheme.totals[compartment]].sum(axis=1) < 0).any())

    def cases(self, states: Ints) -> Ints:
        weights = self.scheme.case_weights
        assert weights is not None
        at_start = sum(self.scheme.initial[place] for place in self.scheme.infected)
        full = self._in_full(states)
        return np.asarray(
            at_start - weights @ self.scheme.start + sum(w * full[k] for k, w in enumerate(weights))
        )

    def reached(self, goal: Goal | None, states: Ints) -> Mask:
        if goal:
            return super().reached(goal, states)
        return np.asarray(self._people_in(self.scheme.unfinished, states) == 0)

    @property
    def recovers(self) -> bool:
        return self.scheme.unfinished == self.scheme.infected

    def bounds(self, compartment: str) -> tuple[int, int]:
        counts = self.count(compartment, self.coordinates(self.network))
        return int(counts.min()), int(counts.max())

    def peak_bounds(self, compartment: str) -> tuple[int, int]:
        counts = self.count(compartment, self.coordinates(self.network))
        return max(self.at_start(compartment), int(counts[self.network.is_closed].min())), int(counts.max())

    @property
    def size_bounds(self) -> tuple[int, int]:
        sizes = self.cases(self.coordinates(self.network)[:, self.network.is_closed])
        return int(sizes.min()), int(sizes.max())

    @property
    def move_count(self) -> int:
        if isinstance(self.states, Reachable):
            return max(int(self.network.moves.rate.size), 1)
        # A transition needs somebody in its source.
        occupied = math.comb(self.states.population - 1 + len(self.start), len(self.start))
        return len(self.scheme.transitions) * occupied

    @property
    def depth(self) -> int:
        return self.network.depth

    @property
    def fastest_rate(self) -> float:
        if not self.explored().refusal:
            return float(self.network.exit_rates.max())
        states, transitions = self.network.states.tolist(), self.scheme.transitions
        return max(
            float(sum(float(self.scheme.checked_rate(t, state)) for t in transitions)) for state in states
        )

    @property
    def roundings(self) -> float:
        per_move = 2 * (self.scheme.rate_roundings + len(self.scheme.transitions)) + 3
        return float(self.depth * per_move + 4 * self.elimination_work)

    @cached_property
    def elimination_work(self) -> float:
        """In the order of their counts, the states of a block have their moves within a band."""
        network = self.network
        if not network.has_cycles:
            return 0.0
        block, place = network.block_of, np.empty(len(network), np.int64)
        place[np.lexsort((*network.states.T[::-1], block))] = np.arange(len(network))
        sources, targets = network.sources, network.moves.target
        inside, widths = block[sources] == block[targets], np.zeros(network.blocks.size - 1, np.int64)
        np.maximum.at(widths, block[sources[inside]], np.abs(place[sources] - place[targets])[inside])
        return float(np.diff(network.blocks) @ (widths * (widths + 4.0)))

    @property
    def denominator_size(self) -> tuple[float, float]:
        parts = [part for transition in self.scheme.transitions for part in trees.parts(transition.rate)]
        bits = bits_of(Fraction(1), *(part for part in parts if isinstance(part, Fraction)))
        # States with the same exit rate share their factor, but a block's determinant has one for each.
        # On a line, as in SIS, the pivots are plain rates.
        has_determinants = self.network.has_cycles and len(self.start) > 1
        factors = 2 * len(self.network) if has_determinants else np.unique(self.network.exit_rates).size
        return max(factors, self.depth) / 4, bits + 2 * math.log2(self.states.population + 1)

    @property
    def rate_roundings(self) -> int:
        return self.scheme.rate_roundings

    @property
    def is_rational(self) -> bool:
        return self.scheme.operations.isdisjoint({"exp", "log", "sqrt", "**"})

    def _in_full(self, states: Ints) -> Ints:
        if len(states) == len(self.scheme.start):
            return states
        return np.concatenate([states, [self.states.population - states.sum(axis=0)]])

    def _people_in(self, places: tuple[int, ...], states: Ints) -> Ints:
        full = self._in_full(states) if len(states) in places else states
        return np.asarray(full[list(places)].sum(axis=0, dtype=np.int64))


def _in_floats(exploration: Exploration) -> Network:
    if exploration.refusal:
        raise InvalidModel(exploration.refusal)
    return exploration.network
