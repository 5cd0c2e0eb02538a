"""Room for packets of floats in one large array, which kernels can hand out and take back.

Its pages are used again and again, as fresh ones cost more than the arithmetic on them. The array is cut into
*lots*. Each has its size at both ends, negative if it is free, so that free neighbours can be joined (Knuth's
boundary tags). The free lots of about one size are in one linked list.
"""

from collections.abc import Callable
from contextlib import suppress
from threading import Lock

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.kernels import inlined, kernel

#: The address of no packet, and the end of a list.
NOWHERE = -1

#: Where a free lot has its links. With its two sizes, they make the smallest lot.
_NEXT, _PREVIOUS, _SMALLEST = 1, 2, 4
#: Four for each doubling of the size.
_LISTS = 200
#: Ctrl-C is seen between copies of so many floats.
_COPIED = 2**23


class Store:
    def __init__(self, room: float, check_memory: Callable[[float], None]) -> None:
        """Room for so many bytes costs nothing until it is used. To outgrow it costs a copy."""
        #: The first and last look like lots in use, so that nothing is joined to them.
        self.floats = np.ones(2)
        #: The most that were ever in use, with the gaps between them.
        self.bytes = 0
        #: A thread that writes holds this from `reserve` on. One that reads may keep floats that were outgrown.
        self.lock = Lock()
        self._lists, self._check_memory = np.full(_LISTS, NOWHERE), check_memory
        with suppress(MemoryError):  # The system may not promise so much, and less may do.
            self._grow(int(room) // 8 + _SMALLEST)

    def reserve(self, sizes: Ints) -> Ints:
        """The address of room for each size that is above 0."""
        addresses = np.empty(sizes.size, np.int64)
        addresses.fill(NOWHERE)
        while (end := _reserve(self.floats, self._lists, sizes, addresses)) == NOWHERE:
            self._check_memory(2 * self.floats.nbytes)
            self._grow(self.floats.size + 2 * int(sizes.sum()) + _SMALLEST)
        self.bytes = max(self.bytes, 8 * end)
        return addresses

    def release(self, addresses: Ints) -> None:
        _release(self.floats, self._lists, addresses.ravel())

    def _grow(self, more: int) -> None:
        old, floats = self.floats, np.empty(self.floats.size + more)
        for first in range(0, old.size, _COPIED):
            floats[: old.size][first : first + _COPIED] = old[first : first + _COPIED]
        floats[old.size - 1], floats[-1] = more, 1
        self.floats = floats
        self.release(np.array([old.size]))


@inlined
def _list_of(size: int) -> int:
    doublings = 0
    while size >> doublings >= 8:
        doublings += 1
    return 4 * doublings + (size >> doublings)


@inlined
def _link(floats: Floats, lists: Ints, lot: int, size: int) -> None:
    own = _list_of(size)
    floats[lot] = floats[lot + size - 1] = -size
    floats[lot + _NEXT], floats[lot + _PREVIOUS] = lists[own], NOWHERE
    if lists[own] != NOWHERE:
        floats[lists[own] + _PREVIOUS] = lot
    lists[own] = lot


@inlined
def _unlink(floats: Floats, lists: Ints, lot: int) -> int:
    """Returns its size."""
    size, following, previous = -int(floats[lot]), int(floats[lot + _NEXT]), int(floats[lot + _PREVIOUS])
    if previous == NOWHERE:
        lists[_list_of(size)] = following
    else:
        floats[previous + _NEXT] = following
    if following != NOWHERE:
        floats[following + _PREVIOUS] = previous
    return size


@kernel
def _reserve(floats: Floats, lists: Ints, sizes: Ints, addresses: Ints) -> int:
    """Fill in the addresses that are missing. Returns where the last lot ends, or NOWHERE if room runs out."""
    end = 0
    for k in range(sizes.size):
        if sizes[k] == 0 or addresses[k] != NOWHERE:
            continue
        size = max(sizes[k] + 2, _SMALLEST)
        fitting = _list_of(size - 1) + 1
        while lists[fitting] == NOWHERE:
            fitting += 1
            if fitting == _LISTS:
                return NOWHERE
        lot = lists[fitting]
        spare = _unlink(floats, lists, lot) - size
        if spare >= _SMALLEST:
            _link(floats, lists, lot + size, spare)
        else:
            size += spare
        floats[lot] = floats[lot + size - 1] = size
        addresses[k], end = lot + 1, max(end, lot + size)
    return end


@kernel
def _release(floats: Floats, lists: Ints, addresses: Ints) -> None:
    for address in addresses:
        if address != NOWHERE:
            lot, end = address - 1, address - 1 + int(floats[address - 1])
            if floats[end] < 0:
                end += _unlink(floats, lists, end)
            if floats[lot - 1] < 0:
                lot -= _unlink(floats, lists, lot + int(floats[lot - 1]))
            _link(floats, lists, lot, end - lot)
