"""The order in which packets are taken. There may be millions, so none is a Python object."""

import numpy as np

from markovsir.arrays import Ints
from markovsir.kernels import inlined, kernel
from markovsir.solvers.binomial.store import NOWHERE

#: The columns of the heap.
_LEVEL, _TURN, _ADDRESS = range(3)


class Post:
    """A heap of packets. The highest level comes first, and its packets in the order in which they were sent."""

    def __init__(self) -> None:
        self._heap = np.empty((64, 3), np.int64)
        self._waiting = self._turn = 0

    def __len__(self) -> int:
        return self._waiting

    @property
    def bytes(self) -> int:
        return self._heap.nbytes

    def send(self, levels: Ints, addresses: Ints) -> None:
        """Each column of addresses goes to its level."""
        if (needed := self._waiting + addresses.size) > len(self._heap):
            heap, self._heap = self._heap, np.empty((2 * needed, 3), np.int64)
            self._heap[: self._waiting] = heap[: self._waiting]
        self._waiting = _push(self._heap, self._waiting, self._turn, levels, addresses)
        self._turn += addresses.size

    def take_highest(self) -> tuple[int, Ints]:
        """The level's number, and the addresses of its packets."""
        before = self._waiting
        level, self._waiting = _pop_level(self._heap, before)
        return level, self._heap[self._waiting : before, _ADDRESS][::-1].copy()

    def count_levels(self) -> int:
        return np.unique(self._heap[: self._waiting, _LEVEL]).size


@inlined
def _entry(heap: Ints, place: int) -> tuple[int, int, int]:
    return heap[place, _LEVEL], heap[place, _TURN], heap[place, _ADDRESS]


@inlined
def _put(heap: Ints, place: int, entry: tuple[int, int, int]) -> None:
    heap[place, _LEVEL], heap[place, _TURN], heap[place, _ADDRESS] = entry


@inlined
def _precedes(one: tuple[int, int, int], other: tuple[int, int, int]) -> bool:
    """Without a branch, which could not be predicted."""
    return (one[_LEVEL] > other[_LEVEL]) | ((one[_LEVEL] == other[_LEVEL]) & (one[_TURN] < other[_TURN]))


@inlined
def _rise(heap: Ints, gap: int, entry: tuple[int, int, int]) -> None:
    while gap and _precedes(entry, _entry(heap, (gap - 1) >> 1)):
        _put(heap, gap, _entry(heap, (gap - 1) >> 1))
        gap = (gap - 1) >> 1
    _put(heap, gap, entry)


@kernel
def _push(heap: Ints, size: int, turn: int, levels: Ints, addresses: Ints) -> int:
    for row in addresses:
        for column, address in enumerate(row):
            if address != NOWHERE:
                _rise(heap, size, (levels[column], turn, address))
                size, turn = size + 1, turn + 1
    return size


@kernel
def _pop_level(heap: Ints, size: int) -> tuple[int, int]:
    """The level, and the heap's new size. What was taken lies beyond that, in reverse."""
    level = heap[0, _LEVEL]
    while size and heap[0, _LEVEL] == level:
        size -= 1
        taken, displaced, gap = _entry(heap, 0), _entry(heap, size), 0
        while 2 * gap + 1 < size:
            child = 2 * gap + 1
            child += (child + 1 < size) & _precedes(_entry(heap, child + 1), _entry(heap, child))
            _put(heap, gap, _entry(heap, child))
            gap = child
        _rise(heap, gap, displaced)
        _put(heap, size, taken)
    return level, size
