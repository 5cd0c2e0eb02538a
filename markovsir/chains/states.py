"""State spaces: from a state to its index and back, by formula where there is one."""

import math
import operator
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, overload

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints, Numbers
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.numbers.columns import distinct_columns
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
        """The condition that a state must meet, in words for an error message."""

    def __len__(self) -> int:
        return self.size

    def __contains__(self, state: Any) -> bool:
        return self._find(state) is not None

    def index(self, state: Any, start: int = 0, stop: int | None = None) -> int:
        """The position of a state in this sequence, which is also its row and column in the model's matrices.

        Parameters
        ----------
        state : tuple of int
            One count for each of `names`.
        start : int, default 0
            The first position to accept, as for a list.
        stop : int, optional
            The position before which the state must lie, as for a list.

        Returns
        -------
        int
            The position, counted from 0.

        Raises
        ------
        InvalidModel
            If this is not a state, or if its position is outside the range given.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(2, beta=2).states.index((1, 1))
        3
        """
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
        """All states as an array.

        Returns
        -------
        numpy.ndarray of int, shape (size, len(names))
            One state per row, in the order of this sequence.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(2, beta=2).states.to_array().tolist()
        [[2, 0], [1, 0], [0, 0], [1, 1], [0, 1], [0, 2]]
        """
        memory = 16.0 * min(self.size, 10**200) * (len(self.names) + 2)
        Budget.by_default().admit("The array of all states", Cost.of_memory(memory))
        return self._states_at(np.arange(self.size)).T

    def _find(self, state: Any) -> int | None:
        try:
            counts = [checks.count("a state", value) for value in state]
        except (TypeError, InvalidModel):
            return None
        return self._index_of(counts) if len(counts) == len(self.names) else None


@dataclass(frozen=True, eq=False)
class Reachable(States):
    """The `states` of a `Compartmental` model: those that can be reached from the start.

    It is a sequence of tuples, each with one count for each compartment. They are sorted by the last count,
    then by the one before it, and so on. The search for them runs when they are first needed.

    Attributes
    ----------
    names : tuple of str
        The compartments, in the order of the counts.
    population : int
        The sum of the counts of any state.
    size : int
        The number of states.

    Examples
    --------
    >>> import markovsir as ms
    >>> states = ms.Compartmental({"S": 2, "I": 1}, {"S -> I": "S*I"}).states
    >>> states.names, list(states)
    (('S', 'I'), [(2, 1), (1, 2), (0, 3)])
    """

    #: Returns the states, one per row, in any order.
    _find_all: Callable[[], Numbers] = field(repr=False)

    @property
    def size(self) -> int:
        """The number of states. The first use searches for them."""
        return len(self._find_all())

    @property
    def _rule(self) -> str:
        return "counts that can be reached from the start"

    def _index_of(self, counts: list[int]) -> int | None:
        if max(counts) > self._largest:
            return None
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

    @cached_property
    def _largest(self) -> int:
        return int(self._find_all().max())

    def _keys(self, states: Ints) -> Numbers:
        """Strings of bytes that sort as the states do."""
        digits = np.ascontiguousarray(states[::-1].T, np.min_scalar_type(self._largest).newbyteorder(">"))
        return digits.view(f"S{digits.itemsize * len(states)}").ravel()


@dataclass(frozen=True)
class StateSpace(States):
    """The `states` of a named model, such as `SIR`: all tuples of counts that add up to at most the
    population.

    It is a sequence, and includes the states that cannot be reached from the start. They are sorted by the
    last count rising, then by the one before it, and so on, and by the first count falling. They are computed
    by formula, so a large space takes no memory.

    Attributes
    ----------
    names : tuple of str
        The name of each count. The people who are in none of them make up the last compartment.
    population : int
        The most that the counts of a state add up to.
    size : int
        The number of states.

    Examples
    --------
    >>> import markovsir as ms
    >>> states = ms.SIR(2, beta=2).states
    >>> states.names
    ('s', 'i')
    >>> list(states)
    [(2, 0), (1, 0), (0, 0), (1, 1), (0, 1), (0, 2)]
    """

    @property
    def size(self) -> int:
        """The number of states. Unlike `len`, it may exceed 2**63."""
        return _ways(self.population, len(self.names))

    @property
    def _rule(self) -> str:
        return f"whole numbers from 0 up that add up to at most {self.population}"

    def _index_of(self, counts: list[int]) -> int | None:
        """There are C(n + d, d) ways to put at most n people in d compartments.

        So C(n + d, d) - C(n - v + d, d) of them have fewer than v people in the last compartment, and an
        index is the sum of one such term per coordinate.
        """
        if sum(counts) > self.population:
            return None
        index, left = 0, self.population
        for dimension in range(len(counts), 1, -1):
            index += _ways(left, dimension) - _ways(left - counts[dimension - 1], dimension)
            left -= counts[dimension - 1]
        return index + left - counts[0]

    def _state_at(self, index: int) -> State:
        counts, left = [], self.population
        for dimension in range(len(self.names), 1, -1):
            from_end = _ways(left, dimension) - index
            rest = _people_for(from_end, dimension, left)
            counts.append(left - rest)
            index, left = _ways(rest, dimension) - from_end, rest
        return (left - index, *reversed(counts))

    def _indices_of(self, states: Ints) -> Ints:
        indices, left = np.zeros(states.shape[1], np.int64), np.full(states.shape[1], self.population)
        for dimension in range(len(self.names), 1, -1):
            ways = self._ways_table(dimension)
            indices += ways[left]
            left -= states[dimension - 1]
            indices -= ways[left]
        return np.asarray(indices + left - states[0])

    def _states_at(self, indices: Ints) -> Ints:
        states = np.empty((len(self.names), indices.size), np.int64)
        left = np.full(indices.size, self.population)
        for dimension in range(len(self.names), 1, -1):
            ways = self._ways_table(dimension)
            from_end = ways[left] - indices
            rest = np.searchsorted(ways, from_end)
            states[dimension - 1] = left - rest
            indices, left = ways[rest] - from_end, rest
        states[0] = left - indices
        return states

    def _ways_table(self, dimension: int) -> Ints:
        ways = np.ones(self.population + 1, np.int64)
        for _ in range(dimension):
            ways = ways.cumsum()
        return ways


def _ways(people: int, dimension: int) -> int:
    return math.comb(people + dimension, dimension)


def _people_for(ways: int, dimension: int, most: int) -> int:
    """The least number of people, up to `most`, for which `_ways(people, dimension)` is at least `ways`."""
    low, high = 0, most
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if _ways(middle, dimension) >= ways else (middle + 1, high)
    return low


def summed(states: Ints, values: Numbers) -> tuple[Ints, Numbers]:
    """The distinct states, and for each the sum of its values."""
    distinct, numbers = numbered(states)
    totals = np.zeros(distinct.shape[1], values.dtype)
    np.add.at(totals, numbers, values)
    return distinct, totals


def numbered(states: Ints) -> tuple[Ints, Ints]:
    """The distinct columns, sorted by the last coordinate first, and the index of each given column among them."""
    firsts, numbers = distinct_columns(states)
    return states[:, firsts], numbers


def places_among(wanted: Ints, states: Ints) -> Ints:
    """For each wanted column, its index among the distinct columns of `states`, or -1."""
    distinct, numbers = numbered(np.hstack([states, wanted]))
    indices = np.full(distinct.shape[1], -1)
    indices[numbers[: states.shape[1]]] = np.arange(states.shape[1])
    return indices[numbers[states.shape[1] :]]


def values_at(wanted: Ints, states: Ints, values: Floats) -> Floats:
    """The value of each wanted column, which is 0 if it is not among the distinct columns of `states`."""
    return np.append(values, 0)[places_among(wanted, states)]
