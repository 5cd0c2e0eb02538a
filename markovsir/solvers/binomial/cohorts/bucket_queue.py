"""The order in which packets are taken. There may be millions, so none is a Python object.

Each level that has packets has a *box*, which points to the latest. A packet's first float points to the one before.
"""

from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.runtime.kernels import allocating, inlined, kernel
from markovsir.solvers.binomial.cohorts.memory_pool import NOWHERE

#: The columns of a box.
LEVEL, _PACKETS, _LATEST = range(3)


class Post(NamedTuple):
    #: By falling level. New levels are low, so few boxes have to make way for them.
    boxes: Ints
    #: The first box in use, and the one after the last.
    span: Ints

    @classmethod
    def empty(cls) -> "Post":
        return cls(np.empty((0, 3), np.int64), np.zeros(2, np.int64))

    @property
    def in_use(self) -> Ints:
        return self.boxes[self.span[0] : self.span[1]]

    def with_room(self, levels: int) -> "Post":
        if has_room(self, levels):
            return self
        count = len(self.in_use)
        return Post(np.resize(self.in_use, (2 * (count + levels) + 1000, 3)), np.array([0, count]))


@kernel
def has_room(post: Post, levels: int) -> bool:
    return bool(post.span[1] + levels <= len(post.boxes))


@inlined
def _place_of(level: int, post: Post, first: int) -> int:
    """From the first box on, the first that is not above the level. Mostly that is the very first."""
    probe, end = first, post.span[1]
    while first < end:
        first, end = (probe + 1, end) if post.boxes[probe, LEVEL] > level else (first, probe)
        probe = (first + end) >> 1
    return first


@kernel
def levels_due(post: Post) -> int:
    """Those with negative numbers are not."""
    return _place_of(-1, post, post.span[0]) - int(post.span[0])


@allocating
def highest_level(post: Post, packets: Floats) -> tuple[int, Ints]:
    """Its number, and the addresses of its packets in the order in which they were sent."""
    box = post.boxes[post.span[0]]
    addresses, address = np.empty(box[_PACKETS], np.int64), box[_LATEST]
    for place in range(addresses.size - 1, -1, -1):
        addresses[place], address = address, int(packets[address])
    return box[LEVEL], addresses


@kernel
def send(post: Post, packets: Floats, origin: int, falls: Ints, addresses: Ints) -> None:
    """The addresses come in rows, with a column for each level origin - fall. The falls must rise."""
    boxes, span = post
    for row in range(0, addresses.size, max(falls.size, 1)):
        place = span[0] - 1
        for column in range(falls.size):
            level, address = origin - falls[column], addresses[row + column]
            if address == NOWHERE:
                continue
            place = _place_of(level, post, place + 1)
            if place == span[1] or boxes[place, LEVEL] != level:
                for later in range(span[1], place, -1):
                    for entry in range(3):
                        boxes[later, entry] = boxes[later - 1, entry]
                boxes[place, LEVEL], boxes[place, _PACKETS], boxes[place, _LATEST] = level, 0, NOWHERE
                span[1] += 1
            packets[address], boxes[place, _LATEST] = boxes[place, _LATEST], address
            boxes[place, _PACKETS] += 1


@kernel
def remove_packets(post: Post, count: int) -> None:
    """The earliest of the highest level."""
    box = post.boxes[post.span[0]]
    box[_PACKETS] -= count
    if not box[_PACKETS]:
        post.span[0] += 1
