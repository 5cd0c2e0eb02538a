"""One step from one level of a chain with cohorts.

A *fibre* is the states that differ only in the oldest cohort, over the range in which they hold mass. A
*block* is the fibres that differ only in the cohort before that, a. With j for the oldest and m for the
sum of the others,

    out[a, k] = sum over j of mass[a, j] * P(k infections | y = m + a + j)

sums the oldest cohort out. For each k, out[:, k] is a fibre of the level x - k, in which a is now oldest.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.jobs import Job
from markovsir.kernels import LANES, add_to, inlined, interrupted, kernel, padded
from markovsir.solvers.binomial.engine import ROUNDINGS_PER_ENTRY, Riders, touch_cap
from markovsir.solvers.binomial.products import multiply
from markovsir.solvers.binomial.tables import Table

#: Fibres one after another, in an order that keeps each block together. Each is a header, and then its
#: layers of values in turn.
Packet: TypeAlias = Floats

#: A header holds the first value of the oldest cohort, the fibre's length, and then the other cohorts.
_FIRST, _LENGTH, _COHORTS = 0, 1, 2
#: A thread takes about so many values at a time.
_CHUNK = 200_000


def of_one_state(cohorts: Sequence[int], layers: Floats) -> Packet:
    return np.array([cohorts[-1], 1, *cohorts[:-1], *layers])


class _Work(NamedTuple):
    """Scratch space for one block. a and y count from the level's lowest."""

    lowest_a: int
    lowest_y: int
    #: By layer, a and y; and for each a its first and last y.
    mass: Floats
    spans: Ints
    by_y: Floats
    by_column: Floats
    #: By layer, a and column.
    out: Floats


class _Output(NamedTuple):
    #: By column, room for a packet, and how much of it is filled.
    packets: Floats
    filled: Ints
    #: By layer and y, the mass that came in.
    by_y: Floats


class _Fibres(NamedTuple):
    data: Packet
    #: Where each one starts.
    starts: Ints
    header: int


class Level:
    def __init__(self, packets: list[Packet], period: int, riders: Riders, *, is_sorted: bool) -> None:
        data, header = np.concatenate(packets), _COHORTS + period - 1
        starts = np.empty(data.size // (header + riders.layers), np.int64)
        starts = starts[: _find_starts(data, header, riders.layers, starts)]
        if not is_sorted and period > 1:
            starts = starts[np.lexsort([data[starts + field] for field in reversed(range(_COHORTS, header))])]
        self._fibres, self._riders = _Fibres(data, starts, header), riders
        #: For each block: its first fibre, and its lowest and highest a. The last holds the number of fibres.
        blocks = np.empty((starts.size + 1, 3), np.int64)
        count, self.lowest, self.highest = _find_blocks(self._fibres, blocks)
        self._blocks = blocks[: count + 1]
        self.states = (data.size - header * starts.size) // riders.layers

    def roundings(self, table: Table) -> float:
        """In a step of a state's mass: its binomial row, the sum over j, and the sums that tally it."""
        return ROUNDINGS_PER_ENTRY * (table.totals.size + 4) + 2 * (self.highest - self.lowest) + 16

    def advance(
        self, table: Table, low: int, threshold: float, job: Job
    ) -> tuple[Floats, list[tuple[int, Packet]], float]:
        """The mass by layer and y from `lowest`, the packets sent with their columns, and the mass dropped.

        The table starts at y = low. States whose y is outside it stop here.
        """
        count = len(self._blocks) - 1
        chunks = min(count, 1 + self._fibres.data.size // _CHUNK)
        edges = np.searchsorted(self._blocks[:, 0], np.arange(chunks + 1) * self._fibres.starts.size / chunks)
        tasks = [
            partial(self._advance_blocks, self._blocks[start : end + 1], table, low, threshold)
            for start, end in pairwise(edges.tolist())
            if start < end
        ]
        done = job.run_all(
            tasks, is_quick=len(tasks) == 1 and self._fibres.data.size * table.totals.size < 2e8
        )
        tallies, sent, dropped = zip(*done, strict=True)
        return np.sum(tallies, axis=0), [packet for chunk in sent for packet in chunk], sum(dropped)

    def _advance_blocks(
        self, blocks: Ints, table: Table, low: int, threshold: float, watch: Floats
    ) -> tuple[Floats, list[tuple[int, Packet]], float]:
        layers, columns = self._riders.layers, table.totals.size
        lowest_a = int(blocks[:-1, 1].min())
        a_count, y_count = int(blocks[:-1, 2].max()) - lowest_a + 1, self.highest - self.lowest + 1
        work = _Work(
            lowest_a,
            self.lowest,
            np.zeros((layers, a_count, y_count)),
            np.empty((a_count, 2), np.int64),
            np.zeros(y_count),
            np.empty(columns + LANES),
            np.empty((layers, a_count, columns + LANES)),
        )
        room = int((self._fibres.header + layers * (blocks[:-1, 2] - blocks[:-1, 1] + 1)).sum())
        packets, filled = np.empty((columns, room)), np.zeros(columns, np.int64)
        output = _Output(packets, filled, np.zeros((layers, y_count)))
        dropped = _step_blocks(self._fibres, blocks, table, low, self._riders, threshold, work, output, watch)
        sent = [
            (column, packets[column, :size].copy()) for column, size in enumerate(filled.tolist()) if size
        ]
        return output.by_y, sent, dropped


@kernel
def _find_starts(data: Packet, header: int, layers: int, starts: Ints) -> int:
    count = start = 0
    while start < data.size:
        starts[count] = start
        count, start = count + 1, start + header + layers * int(data[start + _LENGTH])
    return count


@inlined
def _locate(fibres: _Fibres, start: int) -> tuple[int, int, int]:
    """A fibre's a, which is 0 where there is only one cohort, its first y, and its length."""
    a, y = 0.0, fibres.data[start + _FIRST]
    for field in range(_COHORTS, fibres.header):
        a = fibres.data[start + field]
        y += a
    return int(a), int(y), int(fibres.data[start + _LENGTH])


@kernel
def _find_blocks(fibres: _Fibres, blocks: Ints) -> tuple[int, int, int]:
    """Returns how many there are, and the level's lowest and highest y."""
    data, starts, header = fibres
    count, lowest, highest = 0, 2**62, 0
    for fibre in range(starts.size):
        a, y, length = _locate(fibres, starts[fibre])
        lowest, highest = min(lowest, y), max(highest, y + length - 1)
        is_new = fibre == 0
        for field in range(_COHORTS, header - 1):
            is_new |= data[starts[fibre] + field] != data[starts[fibre - 1] + field]
        if is_new:
            blocks[count, 0], blocks[count, 1], blocks[count, 2] = fibre, a, a
            count += 1
        blocks[count - 1, 1], blocks[count - 1, 2] = (
            min(blocks[count - 1, 1], a),
            max(blocks[count - 1, 2], a),
        )
    blocks[count, 0] = starts.size
    return count, lowest, highest


@inlined
def _load(fibres: _Fibres, starts: Ints, work: _Work) -> None:
    """Add a block's fibres into the dense scratch space."""
    for start in starts:
        a, y, length = _locate(fibres, start)
        a, y = a - work.lowest_a, y - work.lowest_y
        for layer in range(work.mass.shape[0]):
            values = fibres.data[start + fibres.header + layer * length :]
            add_to(work.mass[layer, a, y:], values[:length])
        work.spans[a, 0], work.spans[a, 1] = min(work.spans[a, 0], y), max(work.spans[a, 1], y + length - 1)


@inlined
def _tally(a: int, low: int, high: int, riders: Riders, work: _Work, by_y: Floats) -> None:
    """Count a row's mass, clear what stops because its y is not from low to high, and step the riders on."""
    first, last = work.spans[a, 0], work.spans[a, 1]
    if riders.first_cap >= 0:
        for y in range(max(first, riders.first_cap - work.lowest_y), last + 1):
            touch_cap(work.mass[:, a, y], y + work.lowest_y, riders)
    for layer in range(riders.layers):
        row = work.mass[layer, a]
        add_to(by_y[layer, first:], row[first : last + 1])
        row[first : min(low, last + 1)] = 0
        row[max(high + 1, first) : last + 1] = 0
    first, last = max(first, low), min(last, high)
    work.spans[a, 0], work.spans[a, 1] = first, max(last, first - 1)
    if first <= last:
        add_to(work.by_y[first:], work.mass[0, a, first : last + 1])
        if riders.first_cap < 0:  # C(T + 1, l) = C(T, l) + C(T, l - 1).
            for layer in range(riders.layers - 1, 0, -1):
                add_to(work.mass[layer, a, first:], work.mass[layer - 1, a, first : last + 1])


@inlined
def _send(
    template: Floats,
    infections: int,
    column: int,
    out: Floats,
    first_a: int,
    threshold: float,
    output: _Output,
) -> float:
    """Write out[layer, a] as a fibre, one step on from the header given. Returns its trimmed ends' mass."""
    first, last, dropped = 0, out.shape[1] - 1, 0.0
    while first <= last and out[0, first] <= threshold:
        dropped += out[0, first]
        first += 1
    if first > last:
        return dropped
    while out[0, last] <= threshold:
        dropped += out[0, last]
        last -= 1
    fibre, length, header = output.packets[column, output.filled[column] :], last - first + 1, template.size
    fibre[_FIRST], fibre[_LENGTH] = first_a + first if header > _COHORTS else infections, length
    for field in range(_COHORTS, header):
        fibre[field] = template[field - 1] if field > _COHORTS else infections
    for layer in range(out.shape[0]):
        source, into = out[layer, first:], fibre[header + layer * length :]
        for a in range(length):
            into[a] = source[a]
    output.filled[column] += header + out.shape[0] * length
    return dropped


@kernel
def _step_blocks(
    fibres: _Fibres,
    blocks: Ints,
    table: Table,
    table_low: int,
    riders: Riders,
    threshold: float,
    work: _Work,
    output: _Output,
    watch: Floats,
) -> float:
    low = table_low - work.lowest_y
    high, dropped = low + table.lost.size - 1, 0.0
    for block in range(len(blocks) - 1):
        start, end = blocks[block, 0], blocks[block + 1, 0]
        first_a, end_a = blocks[block, 1] - work.lowest_a, blocks[block, 2] - work.lowest_a + 1
        work.spans[first_a:end_a, 0], work.spans[first_a:end_a, 1] = work.by_y.size, -1
        _load(fibres, fibres.starts[start:end], work)
        first_y, end_y = work.by_y.size, 0
        for a in range(first_a, end_a):
            if work.spans[a, 0] <= work.spans[a, 1]:
                _tally(a, low, high, riders, work, output.by_y)
            if work.spans[a, 0] <= work.spans[a, 1]:
                first_y, end_y = min(first_y, work.spans[a, 0]), max(end_y, work.spans[a, 1] + 1)
        if first_y >= end_y:
            continue

        # The block's own law of the infections says which columns are worth working out.
        first, last = 0, table.totals.size - 1
        multiply(
            work.by_y[first_y:end_y], table.chances, first_y - low, 0, work.by_column[: padded(last + 1)]
        )
        for y in range(first_y, end_y):
            dropped += work.by_y[y] * table.lost[y - low]
            work.by_y[y] = 0
        while first <= last and min(work.by_column[first], work.by_column[last]) <= 2 * threshold:
            light = first if work.by_column[first] < work.by_column[last] else last
            dropped += work.by_column[light]
            first, last = (first + 1, last) if light == first else (first, last - 1)

        for a in range(first_a, end_a):
            y, end_of_row = work.spans[a, 0], max(work.spans[a, 1] + 1, 0)
            for layer in range(riders.layers):
                mass = work.mass[layer, a, y:end_of_row]
                multiply(mass, table.chances, y - low, first, work.out[layer, a, : padded(last - first + 1)])
                mass[:] = 0
        template = fibres.data[fibres.starts[start] :][: fibres.header]
        for column in range(first, last + 1):
            out = work.out[:, first_a:end_a, column - first]
            dropped += _send(template, table.totals[column], column, out, blocks[block, 1], threshold, output)
        if interrupted(watch, (last - first + 1) * (end_a - first_a)):
            break
    return dropped
