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


class Lots(NamedTuple):
    """What kernels see of a store."""

    #: The first and last look like lots in use, so that nothing is joined to them.
    floats: Floats
    lists: Ints
    #: One entry: the most floats that were ever in use, with the gaps between them.
    extent: Ints


class Store:
    def __init__(self, room: float, check_memory: Callable[[float], None]) -> None:
        """Room for so many bytes costs nothing until it is used. To outgrow it costs a copy."""
        self.lots = Lots(np.ones(2), np.full(_LISTS, NOWHERE), np.zeros(1, np.int64))
        #: Only to write. A thread that reads may keep floats that were outgrown.
        self._lock = Lock()
        self._check_memory = check_memory
        with suppress(MemoryError):  # The system may not promise so much, and less may do.
            self._grow(int(room) // 8 + _SMALLEST)

    @property
    def bytes(self) -> int:
        return 8 * int(self.lots.extent[0])

    def keep(self, rows: Floats, spans: Ints) -> Ints:
        """As `try_to_keep`, but it makes room. Returns the addresses."""
        addresses = np.empty(len(rows), np.int64)
        with self._lock:
            while not try_to_keep(self.lots, rows, spans, addresses):
                self._check_memory(2 * self.lots.floats.nbytes)
                self._grow(self.lots.floats.size + 2 * int(np.diff(spans).sum()) + _SMALLEST)
        return addresses

    def _grow(self, more: int) -> None:
        old, floats = self.lots.floats, np.empty(self.lots.floats.size + more)
        for first in range(0, old.size, _COPIED):
            floats[: old.size][first : first + _COPIED] = old[first : first + _COPIED]
        floats[old.size - 1], floats[-1] = more, 1
        self.lots = self.lots._replace(floats=floats)
        release(self.lots, np.array([old.size]))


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


@inlined
def _reserve(floats: Floats, lists: Ints, size: int) -> int:
    """A lot of at least this size, or NOWHERE."""
    fitting = _list_of(size - 1) + 1
    while lists[fitting] == NOWHERE:
        fitting += 1
        if fitting == _LISTS:
            return NOWHERE
    lot = int(lists[fitting])
    spare = _unlink(floats, lists, lot) - size
    if spare >= _SMALLEST:
        _link(floats, lists, lot + size, spare)
    else:
        size += spare
    floats[lot] = floats[lot + size - 1] = size
    return lot


@kernel
def try_to_keep(lots: Lots, rows: Floats, spans: Ints, addresses: Ints) -> bool:
    """Copy in each row's span, or none if room runs out. An empty span gets no address."""
    for row in range(len(rows)):
        packet, addresses[row] = rows[row, spans[row, 0] : spans[row, 1]], NOWHERE
        if packet.size:
            lot = _reserve(lots.floats, lots.lists, max(packet.size + 2, _SMALLEST))
            if lot == NOWHERE:
                release(lots, addresses[:row])
                return False
            addresses[row], lots.extent[0] = lot + 1, max(lots.extent[0], lot + packet.size + 2)
            into = lots.floats[lot + 1 :]
            for k in range(packet.size):
                into[k] = packet[k]
    return True


@kernel
def release(lots: Lots, addresses: Ints) -> None:
    floats, lists, _ = lots
    for address in addresses:
        if address != NOWHERE:
            lot, end = address - 1, address - 1 + int(floats[address - 1])
            if floats[end] < 0:
                end += _unlink(floats, lists, end)
            if floats[lot - 1] < 0:
                lot -= _unlink(floats, lists, lot + int(floats[lot - 1]))
            _link(floats, lists, lot, end - lot)
