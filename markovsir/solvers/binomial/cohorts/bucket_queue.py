"""A bucket queue of batches, ordered by level. There may be millions of batches, so none is a Python object.

Each level that has batches has a bucket, which is a linked list. The bucket points to the latest batch, and the first
float of each batch points to the batch before it.
"""

from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.runtime.kernels import allocating, inlined, kernel, separate
from markovsir.solvers.binomial.cohorts.memory_pool import NOWHERE

#: The columns of a bucket: its level, its number of batches, and the address of the latest.
LEVEL, _BATCHES, _LATEST = range(3)


class BucketQueue(NamedTuple):
    #: The buckets, from the highest level down. New levels are low, so an insertion shifts few buckets.
    buckets: Ints
    #: The first bucket in use, and the one after the last.
    span: Ints

    @classmethod
    def empty(cls) -> "BucketQueue":
        return cls(np.empty((0, 3), np.int64), np.zeros(2, np.int64))

    @property
    def in_use(self) -> Ints:
        return self.buckets[self.span[0] : self.span[1]]

    def with_room(self, levels: int) -> "BucketQueue":
        if has_room(self, levels):
            return self
        count = len(self.in_use)
        return BucketQueue(np.resize(self.in_use, (2 * (count + levels) + 1000, 3)), np.array([0, count]))


@kernel
def has_room(queue: BucketQueue, levels: int) -> bool:
    return bool(queue.span[1] + levels <= len(queue.buckets))


@inlined
def _place_of(level: int, queue: BucketQueue, first: int) -> int:
    """The first bucket from `first` on that is not above `level`. The binary search tries `first` before all others."""
    probe, end = first, queue.span[1]
    while first < end:
        first, end = (probe + 1, end) if queue.buckets[probe, LEVEL] > level else (first, probe)
        probe = (first + end) >> 1
    return first


@kernel
def levels_due(queue: BucketQueue) -> int:
    """The number of levels to visit now. Levels with negative numbers wait for the next step of a walk."""
    return _place_of(-1, queue, queue.span[0]) - int(queue.span[0])


@allocating
def highest_level(queue: BucketQueue, batches: Floats) -> tuple[int, Ints]:
    """The highest level's number, and the addresses of its batches in the order in which they were added."""
    bucket = queue.buckets[queue.span[0]]
    addresses, address = np.empty(bucket[_BATCHES], np.int64), bucket[_LATEST]
    for place in range(addresses.size - 1, -1, -1):
        addresses[place], address = address, int(batches[address])
    return bucket[LEVEL], addresses


@separate
@kernel
def enqueue(queue: BucketQueue, batches: Floats, origin: int, decrements: Ints, addresses: Ints) -> None:
    """Add batches. `addresses` is a flattened table whose column k is for the level origin - decrements[k].

    The decrements must be in increasing order.
    """
    buckets, span = queue
    for row in range(0, addresses.size, max(decrements.size, 1)):
        place = span[0] - 1
        for column in range(decrements.size):
            level, address = origin - decrements[column], addresses[row + column]
            if address == NOWHERE:
                continue
            place = _place_of(level, queue, place + 1)
            if place == span[1] or buckets[place, LEVEL] != level:
                for later in range(span[1], place, -1):
                    for entry in range(3):
                        buckets[later, entry] = buckets[later - 1, entry]
                buckets[place, LEVEL], buckets[place, _BATCHES], buckets[place, _LATEST] = level, 0, NOWHERE
                span[1] += 1
            batches[address], buckets[place, _LATEST] = buckets[place, _LATEST], address
            buckets[place, _BATCHES] += 1


@kernel
def remove_batches(queue: BucketQueue, count: int) -> None:
    """Remove the `count` earliest batches of the highest level."""
    bucket = queue.buckets[queue.span[0]]
    bucket[_BATCHES] -= count
    if not bucket[_BATCHES]:
        queue.span[0] += 1
