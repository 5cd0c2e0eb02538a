"""A hash table that numbers the distinct rows of an array of whole numbers. It uses open addressing."""

import numpy as np

from markovsir.arrays import Floats, Indices, Ints, Numbers
from markovsir.runtime.kernels import inlined, interrupted, kernel


class StateNumbers:
    """Numbers states in the order in which they are first entered. States are given as columns."""

    def __init__(self, coordinates: int) -> None:
        self._rows, self._slots, self.count = np.empty((1, coordinates), np.int64), empty_slots(1), 0

    @property
    def rows(self) -> Ints:
        """The states so far, one per row."""
        return self._rows[: self.count]

    def enter(self, states: Ints) -> Ints:
        """The number of each state, which is a new one if the state is new."""
        numbers = np.empty(states.shape[1], np.int64)
        if (needed := self.count + numbers.size + 1) > len(self._rows):
            self._rows = np.pad(self.rows, ((0, needed), (0, 0)))
            self._slots = empty_slots(len(self._rows))
            fill_slots(self._rows, self._slots, self.count, np.zeros(2))
        columns = np.ascontiguousarray(states, np.int64)
        self.count = _enter(self._rows, self._slots, self.count, columns, numbers)
        return numbers

    def find(self, states: Ints) -> Ints:
        """The number of each state, or -1. It changes nothing, so threads may call it together."""
        numbers = np.empty(states.shape[1], np.int64)
        _find(self._rows, self._slots, np.ascontiguousarray(states.T, np.int64), numbers)
        return numbers


def empty_slots(capacity: int) -> Indices:
    """An empty table for `capacity` rows. A slot holds the number of a row, or -1."""
    return np.full(1 << (capacity * 3 // 2).bit_length(), -1, np.int32)


@inlined
def _slot_of(rows: Numbers, slots: Indices, candidates: Numbers, candidate: int) -> int:
    """The slot of the row that equals the candidate, or else the empty slot where it belongs."""
    key = np.uint64(0)
    for column in range(rows.shape[1]):
        key = (key + np.uint64(candidates[candidate, column])) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)  # A key that is linear in the counts would cluster on a lattice.
    slot = np.int64(key >> np.uint64(32))
    while True:
        slot &= slots.size - 1
        number, is_same = slots[slot], True
        for column in range(rows.shape[1] if number >= 0 else 0):
            is_same &= rows[number, column] == candidates[candidate, column]
        if is_same:
            return int(slot)
        slot += 1


@inlined
def number_of(rows: Numbers, slots: Indices, candidate: int) -> int:
    """The number of the first row that equals the candidate. If no earlier row does, the candidate is entered."""
    slot = _slot_of(rows, slots, rows, candidate)
    if slots[slot] < 0:
        slots[slot] = candidate
    return int(slots[slot])


@kernel
def _enter(rows: Ints, slots: Indices, count: int, states: Ints, numbers: Ints) -> int:
    for k in range(numbers.size):
        for column in range(rows.shape[1]):
            rows[count, column] = states[column, k]
        numbers[k] = number_of(rows, slots, count)
        count += numbers[k] == count
    return count


@kernel
def _find(rows: Ints, slots: Indices, wanted: Ints, numbers: Ints) -> None:
    for k in range(numbers.size):
        numbers[k] = slots[_slot_of(rows, slots, wanted, k)]


@kernel
def fill_slots(rows: Numbers, slots: Indices, count: int, watch: Floats) -> None:
    """Enter the first `count` rows into the table. They must be distinct."""
    for row in range(count):
        number_of(rows, slots, row)
        if interrupted(watch, 0):
            break
