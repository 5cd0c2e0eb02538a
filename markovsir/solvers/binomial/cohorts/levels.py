"""One level of a chain with cohorts: sorting its batches into blocks, and setting up the step from those."""

from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.runtime.kernels import allocating, inlined, kernel, separate
from markovsir.runtime.vectors import REGISTER
from markovsir.runtime.views import halves
from markovsir.solvers.binomial.cohorts.step_kernel import (
    BAND,
    COHORTS,
    COUNT,
    FIRST,
    FIRST_FIBRE,
    FIRST_Y,
    HEADER,
    HEADERS,
    IS_FLOAT32,
    LAST_Y,
    LENGTH,
    LOWEST_A,
    ROOM,
    ROWS,
    VALUES,
    A,
    Headers,
    OutputBuffers,
    Scratch,
    in_registers,
    step_blocks,
)
from markovsir.solvers.binomial.engine_base import Accumulators
from markovsir.solvers.binomial.infection_tables import STRIP, InfectionTable


class Level(NamedTuple):
    """An index of the fibres and blocks in one level's batches. `step_kernel` defines these terms and the columns."""

    addresses: Ints
    accumulators: Accumulators
    #: The number of fields in a fibre's header.
    fields: int
    fibres: Ints
    #: One row for each block, and one more row that marks the end of the last block.
    blocks: Ints
    states: int
    #: The largest number of values of a, the second oldest cohort, in any block.
    rows: int
    #: The lowest and the highest number infected, y.
    lowest: int
    highest: int


@allocating
def level_of(
    batches: Floats, addresses: Ints, period: int, accumulators: Accumulators, is_sorted: bool
) -> Level:
    headers, fields, count = halves(batches, np.int32), COHORTS + period - 1, 0
    for address in addresses:
        count += int(abs(batches[address + COUNT]))
    fibres, blocks = np.empty((count, IS_FLOAT32 + 1), np.int64), np.empty((count + 1, 4), np.int64)
    states, lowest, highest = _list_fibres(batches, headers, addresses, fields, accumulators.layers, fibres)
    if not is_sorted:
        for field in range(fields - 2, COHORTS - 1, -1):
            unsorted, fibres = fibres, np.empty((count, IS_FLOAT32 + 1), np.int64)
            _sort(headers, unsorted, field, np.empty(highest + 2, np.int64), fibres)
    count, rows = _list_blocks(headers, fibres, fields, accumulators.layers, blocks)
    return Level(addresses, accumulators, fields, fibres, blocks[: count + 1], states, rows, lowest, highest)


@separate
@allocating
def step(
    batches: Floats,
    level: Level,
    blocks: Ints,
    table: InfectionTable,
    threshold: float,
    is_float32: bool,
    watch: Floats,
) -> tuple[Floats, OutputBuffers, float]:
    """Move these blocks on by one step.

    Returns their mass before the step, by layer and by y - level.lowest; the new batches; and the mass dropped.
    """
    layers, columns = level.accumulators.layers, table.decrements.size
    bands, width = (level.rows + BAND - 1) // BAND, level.highest - level.lowest + 2 * REGISTER
    scratch = Scratch(
        level.lowest,
        np.empty((layers, BAND * bands, width)),
        np.empty((bands, 2), np.int64),
        np.empty((bands, width)),
        np.empty((layers, BAND * (bands + 1), STRIP)),
    )
    middle, room = HEADERS + ((len(blocks) - 1) * level.fields + 1) // 2, blocks[-1, ROOM] - blocks[0, ROOM]
    sent, spans = np.empty((columns, middle + room)), np.empty((columns, 2), np.int64)
    output = OutputBuffers(
        sent, halves(sent, np.int32), halves(sent, np.float32), spans, 2 * middle, level.fields, is_float32
    )
    by_y = np.zeros((layers, width))
    dropped = step_blocks(
        batches, level.fibres, blocks, table, level.accumulators, threshold, scratch, output, by_y, watch
    )
    return by_y, output, dropped


@kernel
def _list_fibres(
    batches: Floats, headers: Headers, addresses: Ints, fields: int, layers: int, fibres: Ints
) -> tuple[int, int, int]:
    """Fill in `fibres`. Returns the number of states, and their lowest and highest y. With one cohort, a is 0."""
    listed, states, lowest, highest = 0, 0, 2**62, 0
    for address in addresses:
        count, is_float32 = int(abs(batches[address + COUNT])), batches[address + COUNT] < 0
        middle = values = 2 * (address + HEADERS) + (fields * count + 1 & -2)
        for place in range(count):
            start, fibre = middle - fields * (place + 1), fibres[listed]
            header = headers[start:]
            a, y, length = 0, header[FIRST], header[LENGTH]
            for field in range(COHORTS, fields):
                a = header[field]
                y += a
            fibre[HEADER], fibre[VALUES], fibre[A], fibre[IS_FLOAT32] = start, values, a, is_float32
            fibre[FIRST_Y], fibre[LAST_Y] = y, y + length - 1
            listed, states = listed + 1, states + length
            values += layers * in_registers(length) * (2 - is_float32)
            lowest, highest = min(lowest, y), max(highest, y + length - 1)
    return states, lowest, highest


@kernel
def _sort(headers: Headers, fibres: Ints, field: int, places: Ints, into: Ints) -> None:
    """A stable counting sort of the fibres by the size of one cohort."""
    places[:] = 0
    for fibre in fibres:
        places[headers[fibre[HEADER] + field] + 1] += 1
    for size in range(1, places.size):
        places[size] += places[size - 1]
    for fibre in fibres:
        size = headers[fibre[HEADER] + field]
        for column in range(fibre.size):
            into[places[size], column] = fibre[column]
        places[size] += 1


@inlined
def _share_block(one: Headers, other: Headers, fields: int) -> bool:
    is_same = True
    for field in range(COHORTS, fields - 1):
        is_same &= one[field] == other[field]
    return is_same


@kernel
def _list_blocks(headers: Headers, fibres: Ints, fields: int, layers: int, blocks: Ints) -> tuple[int, int]:
    """Fill in `blocks`. Returns the number of blocks, and the most rows in any block."""
    count = most = room = end = 0
    while end < len(fibres):
        first = end
        header, lowest, highest = headers[fibres[first, HEADER] :], fibres[first, A], fibres[first, A]
        while end < len(fibres) and _share_block(header, headers[fibres[end, HEADER] :], fields):
            lowest, highest, end = min(lowest, fibres[end, A]), max(highest, fibres[end, A]), end + 1
        block, rows = blocks[count], highest - lowest + 1
        block[FIRST_FIBRE], block[LOWEST_A], block[ROWS], block[ROOM] = first, lowest, rows, room
        count, most, room = count + 1, max(most, rows), room + layers * in_registers(rows)
    blocks[count, FIRST_FIBRE], blocks[count, ROOM] = len(fibres), room
    return count, most
