"""A hash table that numbers the distinct rows of an array of whole numbers. It uses open addressing."""

import numpy as np

from markovsir.arrays import Floats, Indices, Numbers
from markovsir.runtime.kernels import inlined, interrupted, kernel


def empty_slots(capacity: int) -> Indices:
    """An empty table for `capacity` rows. A slot holds the number of a row, or -1."""
    return np.full(1 << (capacity * 3 // 2).bit_length(), -1, np.int32)


@inlined
def number_of(rows: Numbers, slots: Indices, candidate: int) -> int:
    """The number of the first row that equals the candidate. If no earlier row does, the candidate is entered."""
    key = np.uint64(0)
    for column in range(rows.shape[1]):
        key = (key + np.uint64(rows[candidate, column])) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)  # A key that is linear in the counts would cluster on a lattice.
    slot = np.int64(key >> np.uint64(32))
    while True:
        slot &= slots.size - 1
        if slots[slot] < 0:
            slots[slot] = candidate
        number, is_same = slots[slot], True
        for column in range(rows.shape[1]):
            is_same &= rows[number, column] == rows[candidate, column]
        if is_same:
            return int(number)
        slot += 1


@kernel
def fill_slots(rows: Numbers, slots: Indices, count: int, watch: Floats) -> None:
    """Enter the first `count` rows into the table. They must be distinct."""
    for row in range(count):
        number_of(rows, slots, row)
        if interrupted(watch, 0):
            break
