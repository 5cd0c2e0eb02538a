"""One step from the states of one level of a chain with cohorts.

A *fibre* is the states that differ only in the oldest cohort, over the range in which they hold mass. A
*block* is the fibres that differ only in the cohort before that, a. With j for the oldest and m for the
sum of the others,

    out[a, k] = sum over j of mass[a, j] * P(k infections | y = m + a + j)

sums the oldest cohort out. For each k, out[:, k] is a fibre of the level x - k, in which a is now oldest.
The product is taken for a *band* of four a and a strip of eight k at a time, whose sums fit in registers.

A *packet* is fibres on their way to one level, in an order that keeps each block together. It grows from its
middle: their headers go to the left, and each one's layers of values to the right, filled with zeros to whole
registers. Headers are int32. Before them all stand a float for the post, and the number of fibres. The values
of a *narrow* packet are float32, unscaled and rounded down, and what that loses counts as dropped.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from markovsir.arrays import Floats, Ints
from markovsir.runtime.kernels import add_to, inlined, interrupted, kernel
from markovsir.runtime.vectors import REGISTER, filled, load, store, total
from markovsir.solvers.binomial.engine_base import SCALE, Accumulators, update_peak
from markovsir.solvers.binomial.infection_tables import STRIP, InfectionTable

Headers: TypeAlias = NDArray[np.int32]

#: Where a packet has its number of fibres, which is negative if it is narrow, and where its headers begin.
COUNT, HEADERS = 1, 2
#: A header holds the first value of the oldest cohort, the fibre's length, and then the other cohorts.
FIRST, LENGTH, COHORTS = range(3)
#: The columns of a level's list of fibres: two addresses in units of four bytes, its a, and its first and last y.
HEADER, VALUES, A, FIRST_Y, LAST_Y, IS_FLOAT32 = range(6)
#: And of its list of blocks: the first fibre, the lowest a, the number of a, and the room that the output
#: of all the blocks before it may take in one column.
FIRST_FIBRE, LOWEST_A, ROWS, ROOM = range(4)

BAND = 4
#: A band's share of a strip is dropped unseen if it is below so many thresholds.
_SKIP_FACTOR = 12
#: The part of its value that a number may lose in a narrow packet.
FLOAT32_LOSS = 2.0**-23


class Scratch(NamedTuple):
    """Scratch space for one block. a counts from the block's lowest, and y from the level's."""

    lowest_y: int
    #: By layer, a and y. Only each band's span is valid, and a register after it.
    mass: Floats
    #: By band, its first y and the one after its last; and by band and y, the mass.
    spans: Ints
    by_band: Floats
    #: By layer, a and column of one strip.
    out: Floats


class OutputBuffers(NamedTuple):
    """A packet for each column, while it is being written."""

    batches: Floats
    #: The same memory.
    headers: Headers
    singles: NDArray[np.float32]
    #: By column, where its packet begins and ends: in units of four bytes, and of eight once it is sealed.
    spans: Ints
    middle: int
    #: In a header.
    fields: int
    is_float32: bool


def batch_of_one_state(cohorts: Sequence[int], layers: Floats) -> Floats:
    values = np.zeros((layers.size, REGISTER))
    values[:, 0] = layers
    header = np.array([0] * (1 - len(cohorts) % 2) + [cohorts[-1], 1, *cohorts[:-1]], np.int32)
    return np.concatenate([[0, 1], header.view(float), values.ravel()])


@inlined
def in_registers(length: int) -> int:
    return (length + REGISTER - 1) & -REGISTER


@kernel
def step_blocks(
    batches: Floats,
    fibres: Ints,
    blocks: Ints,
    table: InfectionTable,
    accumulators: Accumulators,
    threshold: float,
    scratch: Scratch,
    output: OutputBuffers,
    by_y: Floats,
    watch: Floats,
) -> float:
    """Returns the mass dropped. `by_y` gets what came in, by layer. States whose y is not in the table stop."""
    low, dropped = table.low - scratch.lowest_y, 0.0
    headers, singles = batches.view(np.int32), batches.view(np.float32)
    output.spans[:] = output.middle
    for block in range(len(blocks) - 1):
        own = fibres[blocks[block, FIRST_FIBRE] : blocks[block + 1, FIRST_FIBRE]]
        lowest_a, bands = blocks[block, LOWEST_A], (blocks[block, ROWS] + BAND - 1) // BAND
        states = _unpack(batches, singles, own, lowest_a, bands, scratch)
        for band in range(bands):
            _tally(band, accumulators, scratch, by_y)
        header = headers[own[0, HEADER] :]
        for strip in range(len(table.by_strip)):
            first, end, trimmed = _bands_to_keep(
                bands, table.by_strip[strip], low, _SKIP_FACTOR * threshold, scratch
            )
            dropped += trimmed
            if first < end:
                for layer in range(accumulators.layers):
                    for band in range(first, end):
                        _multiply(layer, band, strip, table, scratch)
                for column in range(STRIP * strip, min(STRIP * (strip + 1), table.infections.size)):
                    top, bottom, trimmed = _rows_to_keep(
                        BAND * first, BAND * end, column, threshold, scratch.out
                    )
                    dropped += trimmed
                    if top < bottom:
                        _write_header(
                            header, table.infections[column], lowest_a + top, bottom - top, column, output
                        )
                        _pack(scratch.out, top, bottom, column, output)
            if interrupted(watch, 0):
                return dropped
        if interrupted(watch, states):
            return dropped
    _finish_batches(output)
    for y in range(table.lost.size):
        dropped += by_y[0, low + y] * (table.lost[y] + FLOAT32_LOSS * output.is_float32)
    return dropped


@inlined
def _unpack(
    batches: Floats, singles: NDArray[np.float32], fibres: Ints, lowest_a: int, bands: int, scratch: Scratch
) -> int:
    """Add a block's fibres into the scratch space. Returns the number of states."""
    layers, rows, width = scratch.mass.shape
    for band in range(bands):
        scratch.spans[band, 0], scratch.spans[band, 1] = width, 0
    for fibre in fibres:
        span = scratch.spans[(fibre[A] - lowest_a) // BAND]
        span[0] = min(span[0], fibre[FIRST_Y] - scratch.lowest_y)
        span[1] = max(span[1], fibre[LAST_Y] + 1 - scratch.lowest_y)
    for band in range(bands):
        _clear(band, scratch)
    states = 0
    for fibre in fibres:
        a, first, end = (
            fibre[A] - lowest_a,
            fibre[FIRST_Y] - scratch.lowest_y,
            fibre[LAST_Y] + 1 - scratch.lowest_y,
        )
        source, is_float32 = fibre[VALUES], fibre[IS_FLOAT32]
        for layer in range(layers):
            row = (layer * rows + a) * width
            for place in range(row + first, row + end, REGISTER):
                if is_float32:
                    values, source = SCALE * load(singles, source, REGISTER), source + REGISTER
                else:
                    values, source = load(batches, source >> 1, REGISTER), source + 2 * REGISTER
                store(scratch.mass, place, load(scratch.mass, place, REGISTER) + values)
        states += end - first
    return states


@inlined
def _clear(band: int, scratch: Scratch) -> None:
    layers, rows, width = scratch.mass.shape
    for layer in range(layers):
        top = (layer * rows + BAND * band) * width
        for y in range(scratch.spans[band, 0], scratch.spans[band, 1] + REGISTER - 1, REGISTER):
            for a in range(BAND):
                store(scratch.mass, top + a * width + y, filled(0.0, REGISTER))


@inlined
def _tally(band: int, accumulators: Accumulators, scratch: Scratch, by_y: Floats) -> None:
    """Count a band's mass, and step its riders on."""
    mass, (first, end) = scratch.mass, scratch.spans[band]
    layers, rows, width = mass.shape
    if accumulators.first_peak >= 0:
        for a in range(BAND * band, BAND * (band + 1)):
            for y in range(max(first, accumulators.first_peak - scratch.lowest_y), end):
                update_peak(mass[:, a, y], y + scratch.lowest_y, accumulators)
    for layer in range(layers - 1, -1, -1):  # Layer 0 comes last, and stays in `by_band`.
        top = (layer * rows + BAND * band) * width
        for y in range(first, end + REGISTER - 1, REGISTER):
            sums = load(mass, top + y, REGISTER)
            for a in range(1, BAND):
                sums = sums + load(mass, top + a * width + y, REGISTER)
            store(scratch.by_band, band * width + y, sums)
            store(by_y, layer * width + y, load(by_y, layer * width + y, REGISTER) + sums)
        if layer and accumulators.first_peak < 0:  # C(T + 1, l) = C(T, l) + C(T, l - 1).
            for a in range(BAND * band, BAND * (band + 1)):
                add_to(mass[layer, a, first:], mass[layer - 1, a, first:end])


@inlined
def _bands_to_keep(
    bands: int, probabilities: Floats, low: int, limit: float, scratch: Scratch
) -> tuple[int, int, float]:
    """The range of bands that send more than the limit into a strip, and what the others send."""
    first, end, trimmed = 0, bands, 0.0
    while first < end:
        sent = _sent(first, probabilities, low, scratch)
        if sent > limit:
            break
        first, trimmed = first + 1, trimmed + sent
    while first < end - 1:
        sent = _sent(end - 1, probabilities, low, scratch)
        if sent > limit:
            break
        end, trimmed = end - 1, trimmed + sent
    return first, end, trimmed


@inlined
def _sent(band: int, probabilities: Floats, low: int, scratch: Scratch) -> float:
    sums, row = filled(0.0, REGISTER), band * scratch.by_band.shape[1]
    for y in range(
        max(scratch.spans[band, 0], low),
        min(scratch.spans[band, 1], low + probabilities.size - STRIP),
        REGISTER,
    ):
        sums = sums + load(scratch.by_band, row + y, REGISTER) * load(probabilities, y - low, REGISTER)
    return float(total(sums))


@inlined
def _multiply(layer: int, band: int, strip: int, table: InfectionTable, scratch: Scratch) -> None:
    """out[a, k] = sum over y of mass[a, y] * chances[y, k], for one band and one strip."""
    a, low, stride = BAND * band, table.low - scratch.lowest_y, table.probabilities.shape[1]
    first, end = max(scratch.spans[band, 0], low), min(scratch.spans[band, 1], low + table.lost.size)
    mass, place = scratch.mass[layer], (first - low) * stride + STRIP * strip
    row0, row1, row2, row3 = mass[a, first:], mass[a + 1, first:], mass[a + 2, first:], mass[a + 3, first:]
    sum0 = sum1 = sum2 = sum3 = filled(0.0, STRIP)
    for y in range(end - first):
        probabilities = load(table.probabilities, place + y * stride, STRIP)
        sum0, sum1 = sum0 + row0[y] * probabilities, sum1 + row1[y] * probabilities
        sum2, sum3 = sum2 + row2[y] * probabilities, sum3 + row3[y] * probabilities
    out = scratch.out[layer]
    store(out, STRIP * a, sum0)
    store(out, STRIP * (a + 1), sum1)
    store(out, STRIP * (a + 2), sum2)
    store(out, STRIP * (a + 3), sum3)


@inlined
def _rows_to_keep(first: int, end: int, column: int, threshold: float, out: Floats) -> tuple[int, int, float]:
    """A column's range without its light ends, and their mass."""
    mass, trimmed = out[0, :, column % STRIP], 0.0
    while first < end and mass[first] <= threshold:
        first, trimmed = first + 1, trimmed + mass[first]
    while first < end and mass[end - 1] <= threshold:
        end, trimmed = end - 1, trimmed + mass[end - 1]
    return first, end, trimmed


@inlined
def _write_header(
    source: Headers, infections: int, first_a: int, length: int, column: int, output: OutputBuffers
) -> None:
    """Add a header that is one step on from the source's."""
    output.spans[column, 0] -= output.fields
    header = output.headers[column, output.spans[column, 0] :]
    header[FIRST], header[LENGTH] = first_a if output.fields > COHORTS else infections, length
    for field in range(COHORTS, output.fields):
        header[field] = source[field - 1] if field > COHORTS else infections


@inlined
def _pack(out: Floats, first: int, end: int, column: int, output: OutputBuffers) -> None:
    length, k = end - first, column & STRIP - 1
    for layer in range(len(out)):
        source, start = out[layer, first:], output.spans[column, 1]
        for a in range(REGISTER):
            source[length + a, k] = 0
        if output.is_float32:
            _gather(source, k, length, (1 - FLOAT32_LOSS / 2) / SCALE, output.singles[column, start:])
        else:
            _gather(source, k, length, 1.0, output.batches[column, start >> 1 :])
        output.spans[column, 1] += in_registers(length) * (2 - output.is_float32)


@inlined
def _gather(source: Floats, k: int, length: int, factor: float, into: NDArray[np.floating]) -> None:
    for register in range(in_registers(length) // REGISTER):
        for a in range(REGISTER):
            into[REGISTER * register + a] = factor * source[REGISTER * register + a, k]


@inlined
def _finish_batches(output: OutputBuffers) -> None:
    for column, span in enumerate(output.spans):
        count = (output.middle - span[0]) // output.fields
        span[0], span[1] = span[0] >> 1, span[1] >> 1
        if count:
            span[0] -= HEADERS
            output.batches[column, span[0] + COUNT] = -count if output.is_float32 else count
