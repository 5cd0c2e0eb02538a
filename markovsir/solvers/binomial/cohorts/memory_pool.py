"""Room for packets of floats in one large array, which kernels can hand out and take back.

Its pages are used again and again, as fresh ones cost more than the arithmetic on them. The array is cut into
*lots*. Each has its size at both ends, negative if it is free, so that free neighbours can be joined (Knuth's
boundary tags). The free lots of about one size are in one linked list.
"""

from collections.abc import Callable
from contextlib import suppress
from threading import Lock
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.runtime.kernels import inlined, kernel

#: The address of no packet, and the end of a list.
NOWHERE = -1

#: Where a free lot has its links. With its two sizes, they make the smallest lot.
_NEXT, _PREVIOUS, _SMALLEST = 1, 2, 4
#: Four for each doubling of the size.
_LISTS = 200
#: Ctrl-C is seen between copies of so many floats.
_COPIED = 2**23


class PoolArrays(NamedTuple):
    """What kernels see of a store."""

    #: The first and last look like lots in use, so that nothing is joined to them.
    floats: Floats
    lists: Ints
    #: One entry: the most floats that were ever in use, with the gaps between them.
    extent: Ints


class MemoryPool:
    def __init__(self, room: float, check_memory: Callable[[float], None]) -> None:
        """Room for so many bytes costs nothing until it is used. To outgrow it costs a copy."""
        self.arrays = PoolArrays(np.ones(2), np.full(_LISTS, NOWHERE), np.zeros(1, np.int64))
        #: Only to write. A thread that reads may keep floats that were outgrown.
        self._lock = Lock()
        self._check_memory = check_memory
        with suppress(MemoryError):  # The system may not promise so much, and less may do.
            self._grow(int(room) // 8 + _SMALLEST)

    @property
    def bytes(self) -> int:
        return 8 * int(self.arrays.extent[0])

    def add(self, rows: Floats, spans: Ints) -> Ints:
        """As `try_to_keep`, but it makes room. Returns the addresses."""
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
    """Returns its size."""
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
    """A lot of at least this size, or NOWHERE."""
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


@kernel
def try_to_add(arrays: PoolArrays, rows: Floats, spans: Ints, addresses: Ints) -> bool:
    """Copy in each row's span, or none if room runs out. An empty span gets no address."""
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
