"""State spaces: from a state to its index and back, by formula."""

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, overload

import numpy as np

from markovsir import checks
from markovsir.arrays import Ints
from markovsir.budget import Budget, Cost
from markovsir.errors import InvalidModel

State: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class StateSpace(Sequence[State]):
    """Every tuple of counts that add up to at most the population.

    States are ordered by the last coordinate rising, then the one before it, and so on, and by the first
    coordinate falling. For (s, i) that is (N, 0), (N-1, 0), ..., (0, 0), (N-1, 1), ..., (0, N), as in
    equation 10 of Hernandez.

    There are C(n + d, d) ways to put at most n people in d places. So C(n + d, d) - C(n - v + d, d) of
    them have fewer than v in the last place, and an index is the sum of one such term per coordinate.
    """

    names: tuple[str, ...]
    population: int

    @property
    def size(self) -> int:
        """The number of states. Unlike `len`, it may pass 2**63."""
        return _ways(self.population, len(self.names))

    def __len__(self) -> int:
        return self.size

    def __contains__(self, state: Any) -> bool:
        try:
            counts = [checks.count("a state", value) for value in state]
        except (TypeError, InvalidModel):
            return False
        return len(counts) == len(self.names) and sum(counts) <= self.population

    def index(self, state: Any, start: int = 0, stop: int | None = None) -> int:
        """The position of a state, which is its row in the matrices."""
        if state not in self:
            raise InvalidModel(
                f"{checks.shown(state)} is not a state: ({', '.join(self.names)}) must be whole numbers "
                f"from 0 up that add up to at most {self.population}."
            )
        counts = [int(value) for value in state]
        index, left = 0, self.population
        for places in range(len(counts), 1, -1):
            index += _ways(left, places) - _ways(left - counts[places - 1], places)
            left -= counts[places - 1]
        index += left - counts[0]
        if index not in range(self.size)[start:stop]:
            raise InvalidModel(f"{checks.shown(state)} is state {index}, which is outside the range given.")
        return index

    @overload
    def __getitem__(self, index: int) -> State: ...
    @overload
    def __getitem__(self, index: slice) -> list[State]: ...
    def __getitem__(self, index: int | slice) -> State | list[State]:
        if isinstance(index, slice):
            return [self[k] for k in range(self.size)[index]]
        position = operator.index(index)
        if not -self.size <= position < self.size:
            raise IndexError(f"there are {self.size} states, so there is no state {position}")
        position %= self.size
        counts, left = [], self.population
        for places in range(len(self.names), 1, -1):
            from_end = _ways(left, places) - position
            rest = _people_for(from_end, places, left)
            counts.append(left - rest)
            position, left = _ways(rest, places) - from_end, rest
        return (left - position, *reversed(counts))

    def __iter__(self) -> Iterator[State]:
        return (self[k] for k in range(self.size))

    def to_array(self) -> Ints:
        """All states, one per row."""
        memory = 16.0 * min(self.size, 10**200) * (len(self.names) + 2)
        Budget.of({}, self.population).admit(
            "The array of all states", Cost(0, 0, memory, (0, len(self.names)))
        )
        return self._states_at(np.arange(self.size)).T

    def _indices_of(self, states: Ints) -> Ints:
        """`index` for many states, one per column."""
        indices, left = np.zeros(states.shape[1], np.int64), np.full(states.shape[1], self.population)
        for places in range(len(self.names), 1, -1):
            ways = self._ways_table(places)
            indices += ways[left]
            left -= states[places - 1]
            indices -= ways[left]
        return np.asarray(indices + left - states[0])

    def _states_at(self, indices: Ints) -> Ints:
        """`self[k]` for many indices, one state per column."""
        states = np.empty((len(self.names), indices.size), np.int64)
        left = np.full(indices.size, self.population)
        for places in range(len(self.names), 1, -1):
            ways = self._ways_table(places)
            from_end = ways[left] - indices
            rest = np.searchsorted(ways, from_end)
            states[places - 1] = left - rest
            indices, left = ways[rest] - from_end, rest
        states[0] = left - indices
        return states

    def _ways_table(self, places: int) -> Ints:
        ways = np.ones(self.population + 1, np.int64)
        for _ in range(places):
            ways = ways.cumsum()
        return ways


def _ways(people: int, places: int) -> int:
    return math.comb(people + places, places)


def _people_for(ways: int, places: int, most: int) -> int:
    """The fewest people that can be placed in at least so many ways."""
    low, high = 0, most
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if _ways(middle, places) >= ways else (middle + 1, high)
    return low
