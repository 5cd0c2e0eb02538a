"""A memory pool for batches of floats: one large array, in which kernels can allocate and free.

The pool reuses its pages, because getting new pages from the system costs more than the arithmetic on them. The array
is divided into *segments*. Each has its size at both ends, negated if it is free, so that free neighbours can be
joined (Knuth's boundary tags). Free segments of similar size are kept in one linked list.
"""

from collections.abc import Callable
from contextlib import suppress
from threading import Lock
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.runtime.kernels import inlined, kernel, separate

#: The address of an empty batch, and the end of a linked list.
NOWHERE = -1

#: The positions of the two links in a free segment. The smallest segment has only these and its two sizes.
_NEXT, _PREVIOUS, _SMALLEST = 1, 2, 4
#: The number of free lists. There are four for each doubling of the size.
_LISTS = 200
#: The pool is copied this many floats at a time, so that Ctrl-C is seen in between.
_COPIED = 2**23


class PoolArrays(NamedTuple):
    """The arrays of a `MemoryPool`, in a form that kernels can take."""

    #: The first and last floats are marked as segments in use, so that no free segment is joined to them.
    floats: Floats
    #: The first segment of each free list.
    lists: Ints
    #: One entry: the most floats that were ever in use, with the gaps between them.
    extent: Ints


class MemoryPool:
    def __init__(self, room: float, check_memory: Callable[[float], None]) -> None:
        """Reserve `room` bytes. They cost nothing until they are used, but growing beyond them needs a copy."""
        self.arrays = PoolArrays(np.ones(2), np.full(_LISTS, NOWHERE), np.zeros(1, np.int64))
        #: Only writers take the lock. A reader may go on using the old array after the pool has grown.
        self._lock = Lock()
        self._check_memory = check_memory
        with suppress(MemoryError):  # If the system refuses this much, the pool grows on demand.
            self._grow(int(room) // 8 + _SMALLEST)

    @property
    def bytes(self) -> int:
        return 8 * int(self.arrays.extent[0])

    def add(self, rows: Floats, spans: Ints) -> Ints:
        """Like `try_to_add`, but the pool grows if it must. Returns the addresses."""
        addresses = np.empty(len(rows), np.int64)
        with self._lock:
            while not try_to_add(self.arrays, rows, spans, addresses):
                self._check_memory(2 * self.arrays.floats.nbytes)
                self._grow(self.arrays.floats.size + 2 * int(np.diff(spans).sum()) + _SMALLEST)
        return addresses

    def _grow(self, more: int) -> None:
        old, floats = self.arrays.floats, np.empty(self.arrays.floats.size + more)
        for first in range(0, old.size, _COPIED):
            floats[: old.size][first : first + _COPIED] = old[first : first + _COPIED]
        floats[old.size - 1], floats[-1] = more, 1
        self.arrays = self.arrays._replace(floats=floats)
        release(self.arrays, np.array([old.size]))


@inlined
def _list_of(size: int) -> int:
    doublings = 0
    while size >> doublings >= 8:
        doublings += 1
    return 4 * doublings + (size >> doublings)


@inlined
def _link(floats: Floats, lists: Ints, segment: int, size: int) -> None:
    own = _list_of(size)
    floats[segment] = floats[segment + size - 1] = -size
    floats[segment + _NEXT], floats[segment + _PREVIOUS] = lists[own], NOWHERE
    if lists[own] != NOWHERE:
        floats[lists[own] + _PREVIOUS] = segment
    lists[own] = segment


@inlined
def _unlink(floats: Floats, lists: Ints, segment: int) -> int:
    """Remove a free segment from its list, and return its size."""
    size, following, previous = (
        -int(floats[segment]),
        int(floats[segment + _NEXT]),
        int(floats[segment + _PREVIOUS]),
    )
    if previous == NOWHERE:
        lists[_list_of(size)] = following
    else:
        floats[previous + _NEXT] = following
    if following != NOWHERE:
        floats[following + _PREVIOUS] = previous
    return size


@inlined
def _reserve(floats: Floats, lists: Ints, size: int) -> int:
    """Allocate a segment of at least this size. Returns NOWHERE if there is none."""
    fitting = _list_of(size - 1) + 1
    while lists[fitting] == NOWHERE:
        fitting += 1
        if fitting == _LISTS:
            return NOWHERE
    segment = int(lists[fitting])
    spare = _unlink(floats, lists, segment) - size
    if spare >= _SMALLEST:
        _link(floats, lists, segment + size, spare)
    else:
        size += spare
    floats[segment] = floats[segment + size - 1] = size
    return segment


@separate
@kernel
def try_to_add(arrays: PoolArrays, rows: Floats, spans: Ints, addresses: Ints) -> bool:
    """Copy each row's span into the pool, and write its address. An empty span gets the address NOWHERE.

    If the pool is too full, nothing is added and the result is False.
    """
    for row in range(len(rows)):
        batch, addresses[row] = rows[row, spans[row, 0] : spans[row, 1]], NOWHERE
        if batch.size:
            segment = _reserve(arrays.floats, arrays.lists, max(batch.size + 2, _SMALLEST))
            if segment == NOWHERE:
                release(arrays, addresses[:row])
                return False
            addresses[row], arrays.extent[0] = segment + 1, max(arrays.extent[0], segment + batch.size + 2)
            into = arrays.floats[segment + 1 :]
            for k in range(batch.size):
                into[k] = batch[k]
    return True


@separate
@kernel
def release(arrays: PoolArrays, addresses: Ints) -> None:
    floats, lists, _ = arrays
    for address in addresses:
        if address != NOWHERE:
            segment, end = address - 1, address - 1 + int(floats[address - 1])
            if floats[end] < 0:
                end += _unlink(floats, lists, end)
            if floats[segment - 1] < 0:
                segment -= _unlink(floats, lists, segment + int(floats[segment - 1]))
            _link(floats, lists, segment, end - segment)
