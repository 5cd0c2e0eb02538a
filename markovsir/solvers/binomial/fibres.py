"""One step from one level of a chain with cohorts.

A *fibre* is the states that differ only in the oldest cohort, over the range in which they hold mass. A
*block* is the fibres that differ only in the cohort before that, a. With j for the oldest and m for the
sum of the others,

    out[a, k] = sum over j of mass[a, j] * P(k infections | y = m + a + j)

sums the oldest cohort out. For each k, out[:, k] is a fibre of the level x - k, in which a is now oldest.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from markovsir.arrays import Floats, Ints
from markovsir.jobs import Job
from markovsir.kernels import LANES, interrupted, kernel, padded
from markovsir.solvers.binomial.engine import ROUNDINGS_PER_ENTRY, Riders, binomial, touch_cap

_Rows: TypeAlias = NDArray[np.int32]

#: A fibre's row: its first value of the oldest cohort, its length, and then the other cohorts.
_FIRST, _LENGTH, _COHORTS = 0, 1, 2
#: A thread takes about so many values at a time.
_CHUNK = 200_000
#: Rows of the table that are added in one pass over the output.
_UNROLL = 4


class Packet(NamedTuple):
    """Fibres, in an order that keeps each block together. Each one's values are its layers in turn."""

    rows: _Rows
    values: Floats


class Table(NamedTuple):
    """The law of a step's infections, for each y in a range."""

    #: By y and column, with spare zeros after both.
    chances: Floats
    #: By y, the chance that is in no column.
    lost: Floats
    #: By column, the number infected in each group, and in all.
    infections: Ints
    totals: Ints


def of_one_state(cohorts: Sequence[int], layers: Floats) -> Packet:
    return Packet(np.array([[cohorts[-1], 1, *cohorts[:-1]]], np.int32), layers.copy())


def infection_table(
    x: tuple[int, ...], odds: Floats, cut: float, check_memory: Callable[[float], None]
) -> Table:
    """Groups are infected independently, so the table is the outer product of theirs."""
    count = odds.shape[1]
    chances, lost = np.ones((count, 1)), np.zeros(count)
    ranges: list[Ints] = []
    for trials, group_odds in zip(x, odds, strict=True):
        row = np.empty(trials + 1)
        # The more infectives, the more infections, so the first and last rows reach furthest.
        low = binomial(trials, group_odds[0], cut, row)[0] if count else 0
        high = binomial(trials, group_odds[-1], cut, row)[1] if count else 0
        check_memory(24.0 * chances.size * (high - low + 1))
        own = np.zeros((count, high - low + 1))
        _fill_table(trials, group_odds, cut, low, row, own, lost)
        chances = (
            (chances[:, :, None] * own[:, None, :]).reshape(count, chances.shape[1] * own.shape[1])
            if ranges
            else own
        )
        ranges.append(np.arange(low, high + 1))
    infections = np.stack(np.meshgrid(*ranges, indexing="ij", copy=False), axis=-1).reshape(-1, len(x))
    spacious = np.zeros((count + _UNROLL, len(infections) + LANES))
    spacious[:count, : len(infections)] = chances
    return Table(spacious, lost, infections, infections.sum(axis=1))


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
    """Room for one packet per column."""

    rows: _Rows
    values: Floats
    #: By column, how many rows and values there are.
    filled: Ints
    #: By layer and y, the mass that came in.
    by_y: Floats


class Level:
    def __init__(self, packets: list[Packet], riders: Riders, *, is_sorted: bool) -> None:
        rows = np.concatenate([packet.rows for packet in packets])
        self._values = np.concatenate([packet.values for packet in packets])
        sizes = rows[:, _LENGTH] * np.int64(riders.layers)
        offsets = np.cumsum(sizes) - sizes
        if not is_sorted and rows.shape[1] > _COHORTS:
            order = np.lexsort(rows[:, : _COHORTS - 1 : -1].T)
            rows, offsets = rows[order], offsets[order]
        self._rows, self._offsets, self._riders = rows, offsets, riders
        #: For each block: its first row, and its lowest and highest a. The last holds the end of the rows.
        blocks = np.empty((len(rows) + 1, 3), np.int64)
        count, self.lowest, self.highest = _find_blocks(rows, blocks)
        self._blocks = blocks[: count + 1]
        self.states = self._values.size // riders.layers

    def roundings(self, table: Table) -> float:
        """In a step of a state's mass: its binomial row, the sum over j, and the sums that tally it."""
        return ROUNDINGS_PER_ENTRY * table.totals.size + 2 * (self.highest - self.lowest) + 16

    def advance(
        self, table: Table, low: int, threshold: float, job: Job
    ) -> tuple[Floats, list[tuple[int, Packet]], float]:
        """The mass by layer and y from `lowest`, the packets sent with their columns, and the mass dropped.

        The table starts at y = low. States whose y is outside it stop here.
        """
        count = len(self._blocks) - 1
        chunks = min(count, 1 + self._values.size // _CHUNK)
        edges = np.searchsorted(self._blocks[:, 0], np.arange(chunks + 1) * len(self._rows) / chunks)
        tasks = [
            partial(self._advance_blocks, self._blocks[start : end + 1], table, low, threshold)
            for start, end in pairwise(edges.tolist())
            if start < end
        ]
        done = job.run_all(tasks, is_quick=len(tasks) == 1 and self._values.size * table.totals.size < 2e8)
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
            np.zeros((layers, a_count, y_count + _UNROLL)),
            np.empty((a_count, 2), np.int64),
            np.zeros(y_count + _UNROLL),
            np.empty(columns + LANES),
            np.empty((layers, a_count, columns + LANES)),
        )
        room = layers * int((blocks[:-1, 2] - blocks[:-1, 1] + 1).sum())
        rows = np.empty((columns, len(blocks) - 1, self._rows.shape[1]), np.int32)
        output = _Output(
            rows, np.empty((columns, room)), np.zeros((columns, 2), np.int64), np.zeros((layers, y_count))
        )
        dropped = _step_blocks(
            self._rows,
            self._offsets,
            self._values,
            blocks,
            table,
            low,
            self._riders,
            threshold,
            work,
            output,
            watch,
        )
        sent = [
            (column, Packet(rows[column, :count].copy(), output.values[column, :size].copy()))
            for column, (count, size) in enumerate(output.filled.tolist())
            if count
        ]
        return output.by_y, sent, dropped


@kernel
def _fill_table(
    trials: int, odds: Floats, cut: float, first: int, row: Floats, table: Floats, lost: Floats
) -> None:
    for y in range(odds.size):
        low, high, outside = binomial(trials, odds[y], cut, row)
        lost[y] += outside
        for k in range(low, high + 1):
            if 0 <= k - first < table.shape[1]:
                table[y, k - first] = row[k]
            else:
                lost[y] += row[k]


@kernel
def _locate(row: _Rows) -> tuple[int, int]:
    """A fibre's a, which is 0 where there is only one cohort, and its first y."""
    y = row[_FIRST]
    for cohort in range(_COHORTS, row.size):
        y += row[cohort]
    return row[-1] if row.size > _COHORTS else 0, y


@kernel
def _find_blocks(rows: _Rows, blocks: Ints) -> tuple[int, int, int]:
    """Returns how many there are, and the level's lowest and highest y."""
    count, lowest, highest = 0, 2**62, 0
    for fibre in range(len(rows)):
        a, y = _locate(rows[fibre])
        lowest, highest = min(lowest, y), max(highest, y + rows[fibre, _LENGTH] - 1)
        is_new = fibre == 0
        for cohort in range(_COHORTS, rows.shape[1] - 1):
            is_new |= rows[fibre, cohort] != rows[fibre - 1, cohort]
        if is_new:
            blocks[count, 0], blocks[count, 1], blocks[count, 2] = fibre, a, a
            count += 1
        blocks[count - 1, 1], blocks[count - 1, 2] = (
            min(blocks[count - 1, 1], a),
            max(blocks[count - 1, 2], a),
        )
    blocks[count, 0] = len(rows)
    return count, lowest, highest


@kernel
def _add_to(total: Floats, values: Floats) -> None:
    for k in range(values.size):
        total[k] += values[k]


@kernel
def _multiply(mass: Floats, chances: Floats, row: int, column: int, out: Floats) -> None:
    """out = mass times the table from (row, column) on. `mass` may be read up to a multiple of _UNROLL."""
    out[:] = 0
    for j in range(0, mass.size, _UNROLL):
        m0, m1, m2, m3 = mass[j], mass[j + 1], mass[j + 2], mass[j + 3]
        c0, c1 = chances[row + j, column:], chances[row + j + 1, column:]
        c2, c3 = chances[row + j + 2, column:], chances[row + j + 3, column:]
        for k in range(out.size):
            out[k] = out[k] + m0 * c0[k] + m1 * c1[k] + m2 * c2[k] + m3 * c3[k]


@kernel
def _load(rows: _Rows, offsets: Ints, values: Floats, work: _Work) -> None:
    """Add a block's fibres into the dense scratch space."""
    for fibre in range(len(rows)):
        a, y = _locate(rows[fibre])
        a, y, length = a - work.lowest_a, y - work.lowest_y, rows[fibre, _LENGTH]
        for layer in range(work.mass.shape[0]):
            start = offsets[fibre] + layer * length
            _add_to(work.mass[layer, a, y:], values[start : start + length])
        work.spans[a, 0], work.spans[a, 1] = min(work.spans[a, 0], y), max(work.spans[a, 1], y + length - 1)


@kernel
def _tally(a: int, low: int, high: int, riders: Riders, work: _Work, by_y: Floats) -> None:
    """Count a row's mass, clear what stops because its y is not from low to high, and step the riders on."""
    first, last = work.spans[a, 0], work.spans[a, 1]
    if riders.first_cap >= 0:
        for y in range(max(first, riders.first_cap - work.lowest_y), last + 1):
            touch_cap(work.mass[:, a, y], y + work.lowest_y, riders)
    for layer in range(riders.layers):
        row = work.mass[layer, a]
        _add_to(by_y[layer, first:], row[first : last + 1])
        row[first : min(low, last + 1)] = 0
        row[max(high + 1, first) : last + 1] = 0
    first, last = max(first, low), min(last, high)
    work.spans[a, 0], work.spans[a, 1] = first, max(last, first - 1)
    if first <= last:
        _add_to(work.by_y[first:], work.mass[0, a, first : last + 1])
        if riders.first_cap < 0:  # C(T + 1, l) = C(T, l) + C(T, l - 1).
            for layer in range(riders.layers - 1, 0, -1):
                _add_to(work.mass[layer, a, first:], work.mass[layer - 1, a, first : last + 1])


@kernel
def _send(
    template: _Rows,
    infections: int,
    column: int,
    out: Floats,
    first_a: int,
    threshold: float,
    output: _Output,
) -> float:
    """Write out[layer, a] as a fibre, less its light ends. Returns their mass."""
    first, last, dropped = 0, out.shape[1] - 1, 0.0
    while first <= last and out[0, first] <= threshold:
        dropped += out[0, first]
        first += 1
    if first > last:
        return dropped
    while out[0, last] <= threshold:
        dropped += out[0, last]
        last -= 1
    row, values = (
        output.rows[column, output.filled[column, 0]],
        output.values[column, output.filled[column, 1] :],
    )
    length = last - first + 1
    row[_FIRST], row[_LENGTH] = first_a + first if row.size > _COHORTS else infections, length
    for cohort in range(_COHORTS, row.size):
        row[cohort] = template[cohort - 1] if cohort > _COHORTS else infections
    for layer in range(out.shape[0]):
        source, into = out[layer, first:], values[layer * length :]
        for a in range(length):
            into[a] = source[a]
    output.filled[column, 0] += 1
    output.filled[column, 1] += out.shape[0] * length
    return dropped


@kernel
def _step_blocks(
    rows: _Rows,
    offsets: Ints,
    values: Floats,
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
        _load(rows[start:end], offsets[start:end], values, work)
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
        _multiply(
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
                _multiply(mass, table.chances, y - low, first, work.out[layer, a, : padded(last - first + 1)])
                mass[:] = 0
        for column in range(first, last + 1):
            out = work.out[:, first_a:end_a, column - first]
            dropped += _send(
                rows[start], table.totals[column], column, out, blocks[block, 1], threshold, output
            )
        if interrupted(watch, (last - first + 1) * (end_a - first_a)):
            break
    return dropped
