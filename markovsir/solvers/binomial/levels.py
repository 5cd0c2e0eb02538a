"""A level of a chain with cohorts: its packets sorted into blocks, and those shared out among threads."""

from functools import partial
from itertools import pairwise

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.jobs import Job
from markovsir.kernels import inlined, kernel
from markovsir.solvers.binomial.engine import ROUNDINGS_PER_ENTRY, Riders
from markovsir.solvers.binomial.fibres import (
    COHORTS,
    FIRST,
    FIRST_FIBRE,
    FIRST_Y,
    HEADER,
    LAST_Y,
    LENGTH,
    LOWEST_A,
    ROOM,
    ROWS,
    VALUES,
    A,
    Outbox,
    Work,
    in_registers,
    step_blocks,
)
from markovsir.solvers.binomial.store import Store
from markovsir.solvers.binomial.tables import Table
from markovsir.vectors import REGISTER

#: A thread takes as many blocks at a time as may send so many floats.
_CHUNK = 500_000
#: So many multiply-adds are over in a few hundredths of a second.
_QUICK = 2e8


class Level:
    def __init__(
        self, store: Store, addresses: Ints, period: int, riders: Riders, *, is_sorted: bool
    ) -> None:
        self._store, self._riders, self._header = store, riders, COHORTS + period - 1
        fibres = np.empty((_count_fibres(store.floats, addresses), 5), np.int64)
        self.states, self.lowest, self.highest = _list_fibres(
            store.floats, addresses, self._header, riders.layers, fibres
        )
        if not is_sorted and period > 2:
            keys = [store.floats[fibres[:, HEADER] + field] for field in range(COHORTS, self._header - 1)]
            fibres = fibres[np.lexsort(keys[::-1])]
        blocks = np.empty((len(fibres) + 1, 4), np.int64)
        count, self._rows = _list_blocks(store.floats, fibres, self._header, riders.layers, blocks)
        self._fibres, self._blocks = fibres, blocks[: count + 1]

    def roundings(self, table: Table) -> float:
        """In a step of a state's mass: its binomial row, the sum over j, and the sums that tally it."""
        return ROUNDINGS_PER_ENTRY * (table.infections.size + 4) + 2 * (self.highest - self.lowest) + 16

    def advance(self, table: Table, threshold: float, job: Job) -> tuple[Floats, Ints, float]:
        """The mass by layer and y from `lowest`, the packets sent by chunk and column, and the mass dropped."""
        columns = table.infections.size
        tasks = [partial(self._step, blocks, table, threshold) for blocks in self._chunks(columns)]
        is_quick = len(tasks) == 1 and self.states * self._riders.layers * columns < _QUICK
        done = job.run_all(tasks, is_quick=is_quick)
        if len(done) == 1:
            return done[0]
        by_y, sent, dropped = zip(*done, strict=True)
        return np.sum(by_y, axis=0), np.concatenate(sent), sum(dropped)

    def _chunks(self, columns: int) -> list[Ints]:
        """They do not depend on the number of cores, and so neither does the order of any sum."""
        room = self._blocks[:, ROOM]
        count = min(1 + int(room[-1]) * columns // _CHUNK, len(room) - 1)
        if count == 1:
            return [self._blocks]
        count += count % 2
        edges = np.searchsorted(room, np.arange(count + 1) * room[-1] // count).tolist()
        return [self._blocks[start : end + 1] for start, end in pairwise(edges) if start < end]

    def _step(
        self, blocks: Ints, table: Table, threshold: float, watch: Floats
    ) -> tuple[Floats, Ints, float]:
        store, riders, columns = self._store, self._riders, table.infections.size
        by_y = np.zeros((riders.layers, self.highest - self.lowest + 2 * REGISTER))
        work = Work.of(riders.layers, self._rows, self.lowest, by_y.shape[1])
        outbox = Outbox(
            np.empty((columns, len(blocks) - 1, self._header)),
            np.empty((columns, blocks[-1, ROOM] - blocks[0, ROOM])),
            np.zeros(columns, np.int64),
            np.zeros(columns, np.int64),
        )
        dropped = step_blocks(
            store.floats, self._fibres, blocks, table, riders, threshold, work, outbox, by_y, watch
        )
        sizes = np.empty(columns, np.int64)
        _measure(outbox, sizes)
        with store.lock:
            sent = store.reserve(sizes)
            _empty(outbox, store.floats, sent)
        return by_y, sent[None], dropped


@kernel
def _count_fibres(packets: Floats, addresses: Ints) -> int:
    count = 0
    for address in addresses:
        count += int(packets[address])
    return count


@kernel
def _list_fibres(
    packets: Floats, addresses: Ints, fields: int, layers: int, fibres: Ints
) -> tuple[int, int, int]:
    """Returns the number of states, and their lowest and highest y. With only one cohort, a is 0."""
    listed, states, lowest, highest = 0, 0, 2**62, 0
    for address in addresses:
        end = values = address + 1 + fields * int(packets[address])
        for start in range(address + 1, end, fields):
            header, fibre = packets[start:], fibres[listed]
            a, y, length = 0, int(header[FIRST]), int(header[LENGTH])
            for field in range(COHORTS, fields):
                a = int(header[field])
                y += a
            fibre[HEADER], fibre[VALUES], fibre[A] = start, values, a
            fibre[FIRST_Y], fibre[LAST_Y] = y, y + length - 1
            listed, states, values = listed + 1, states + length, values + layers * in_registers(length)
            lowest, highest = min(lowest, y), max(highest, y + length - 1)
    return states, lowest, highest


@inlined
def _share_block(one: Floats, other: Floats, fields: int) -> bool:
    is_same = True
    for field in range(COHORTS, fields - 1):
        is_same &= one[field] == other[field]
    return is_same


@kernel
def _list_blocks(packets: Floats, fibres: Ints, fields: int, layers: int, blocks: Ints) -> tuple[int, int]:
    """Returns how many there are, and the most rows in any. One more entry marks the end of the last."""
    count = most = room = end = 0
    while end < len(fibres):
        first = end
        header, lowest, highest = packets[fibres[first, HEADER] :], fibres[first, A], fibres[first, A]
        while end < len(fibres) and _share_block(header, packets[fibres[end, HEADER] :], fields):
            lowest, highest, end = min(lowest, fibres[end, A]), max(highest, fibres[end, A]), end + 1
        block, rows = blocks[count], highest - lowest + 1
        block[FIRST_FIBRE], block[LOWEST_A], block[ROWS], block[ROOM] = first, lowest, rows, room
        count, most, room = count + 1, max(most, rows), room + layers * in_registers(rows)
    blocks[count, FIRST_FIBRE], blocks[count, ROOM] = len(fibres), room
    return count, most


@kernel
def _measure(outbox: Outbox, sizes: Ints) -> None:
    for column, fibres in enumerate(outbox.fibres):
        sizes[column] = 1 + fibres * outbox.headers.shape[2] + outbox.floats[column] if fibres else 0


@inlined
def _copy(source: Floats, into: Floats) -> None:
    for k in range(source.size):
        into[k] = source[k]


@kernel
def _empty(outbox: Outbox, packets: Floats, addresses: Ints) -> None:
    fields = outbox.headers.shape[2]
    for column, fibres in enumerate(outbox.fibres):
        if fibres:
            packet = packets[addresses[column] :]
            packet[0] = fibres
            for fibre in range(fibres):
                _copy(outbox.headers[column, fibre], packet[1 + fibre * fields :])
            _copy(outbox.values[column, : outbox.floats[column]], packet[1 + fibres * fields :])
