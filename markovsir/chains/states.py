"""State spaces: from a state to its index and back, by formula where there is one."""

import math
import operator
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, overload

import numpy as np

from markovsir import checks
from markovsir.arrays import Ints, Numbers
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.runtime.thread_safety import cached_property

State: TypeAlias = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class States(Sequence[State]):
    """The states of a chain.

    They are ordered by the last coordinate rising, then the one before it, and so on, and by the first
    coordinate falling. For (s, i) that is (N, 0), (N-1, 0), ..., (0, 0), (N-1, 1), ..., (0, N), as in
    equation 10 of Hernandez.
    """

    names: tuple[str, ...]
    population: int

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of states. Unlike `len`, it may pass 2**63."""

    @abstractmethod
    def _index_of(self, counts: list[int]) -> int | None: ...

    @abstractmethod
    def _state_at(self, index: int) -> State: ...

    @abstractmethod
    def _indices_of(self, states: Ints) -> Ints:
        """`index` for many states, one per column."""

    @abstractmethod
    def _states_at(self, indices: Ints) -> Ints:
        """`self[k]` for many indices, one state per column."""

    @property
    @abstractmethod
    def _rule(self) -> str:
        """What the counts of a state must be."""

    def __len__(self) -> int:
        return self.size

    def __contains__(self, state: Any) -> bool:
        return self._find(state) is not None

    def index(self, state: Any, start: int = 0, stop: int | None = None) -> int:
        """The position of a state, which is its row in the matrices."""
        if (index := self._find(state)) is None:
            raise InvalidModel(
                f"{checks.shown(state)} is not a state: ({', '.join(self.names)}) must be {self._rule}."
            )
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
        return self._state_at(position % self.size)

    def __iter__(self) -> Iterator[State]:
        return (self[k] for k in range(self.size))

    def to_array(self) -> Ints:
        """All states, one per row."""
        memory = 16.0 * min(self.size, 10**200) * (len(self.names) + 2)
        Budget.by_default().admit("The array of all states", Cost.of_memory(memory))
        return self._states_at(np.arange(self.size)).T

    def _find(self, state: Any) -> int | None:
        try:
            counts = [checks.count("a state", value) for value in state]
        except (TypeError, InvalidModel):
            return None
        return (
            self._index_of(counts)
            if len(counts) == len(self.names) and sum(counts) <= self.population
            else None
        )


@dataclass(frozen=True, eq=False)
class Reachable(States):
    """The states that can be reached from the start. They are found when they are first needed."""

    #: Gives them one per row, in any order.
    _find_all: Callable[[], Numbers] = field(repr=False)

    @property
    def size(self) -> int:
        return len(self._find_all())

    @property
    def _rule(self) -> str:
        return "counts that can be reached from the start"

    def _index_of(self, counts: list[int]) -> int | None:
        index = int(self._indices_of(np.array([counts]).T)[0])
        return index if index < self.size and self._state_at(index) == tuple(counts) else None

    def _state_at(self, index: int) -> State:
        return tuple(self._states_at(np.array([index]))[:, 0].tolist())

    def _indices_of(self, states: Ints) -> Ints:
        return np.searchsorted(self._sorted[0], self._keys(states))

    def _states_at(self, indices: Ints) -> Ints:
        return np.asarray(self._find_all()[self._sorted[1][indices]].T, np.int64)

    @cached_property
    def _sorted(self) -> tuple[Numbers, Ints]:
        keys = self._keys(self._find_all().T)
        order = np.argsort(keys)
        return keys[order], order

    def _keys(self, states: Ints) -> Numbers:
        """Strings of bytes that sort as the states do. The first coordinate follows from the others."""
        digits = np.ascontiguousarray(states[::-1].T, np.min_scalar_type(self.population).newbyteorder(">"))
        return digits.view(f"S{digits.itemsize * len(states)}").ravel()


@dataclass(frozen=True)
class StateSpace(States):
    """Every tuple of counts that add up to at most the population.

    There are C(n + d, d) ways to put at most n people in d places. So C(n + d, d) - C(n - v + d, d) of
    them have fewer than v in the last place, and an index is the sum of one such term per coordinate.
    """

    @property
    def size(self) -> int:
        return _ways(self.population, len(self.names))

    @property
    def _rule(self) -> str:
        return f"whole numbers from 0 up that add up to at most {self.population}"

    def _index_of(self, counts: list[int]) -> int:
        index, left = 0, self.population
        for places in range(len(counts), 1, -1):
            index += _ways(left, places) - _ways(left - counts[places - 1], places)
            left -= counts[places - 1]
        return index + left - counts[0]

    def _state_at(self, index: int) -> State:
        counts, left = [], self.population
        for places in range(len(self.names), 1, -1):
            from_end = _ways(left, places) - index
            rest = _people_for(from_end, places, left)
            counts.append(left - rest)
            index, left = _ways(rest, places) - from_end, rest
        return (left - index, *reversed(counts))

    def _indices_of(self, states: Ints) -> Ints:
        indices, left = np.zeros(states.shape[1], np.int64), np.full(states.shape[1], self.population)
        for places in range(len(self.names), 1, -1):
            ways = self._ways_table(places)
            indices += ways[left]
            left -= states[places - 1]
            indices -= ways[left]
        return np.asarray(indices + left - states[0])

    def _states_at(self, indices: Ints) -> Ints:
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


def numbered(states: Ints) -> tuple[Ints, Ints]:
    """The distinct columns, sorted from the last coordinate to the first, and each column's number among them."""
    order = np.lexsort(states)
    is_new = np.ones(order.size, bool)
    is_new[1:] = np.diff(states[:, order]).any(axis=0)
    numbers = np.empty(order.size, np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return states[:, order[is_new]], numbers
