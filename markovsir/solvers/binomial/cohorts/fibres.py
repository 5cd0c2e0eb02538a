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
from markovsir.solvers.binomial.engine import SCALE, Riders, touch_cap
from markovsir.solvers.binomial.tables import STRIP, Table

Headers: TypeAlias = NDArray[np.int32]

#: Where a packet has its number of fibres, which is negative if it is narrow, and where its headers begin.
COUNT, HEADERS = 1, 2
#: A header holds the first value of the oldest cohort, the fibre's length, and then the other cohorts.
FIRST, LENGTH, COHORTS = range(3)
#: The columns of a level's list of fibres: two addresses in units of four bytes, its a, and its first and last y.
HEADER, VALUES, A, FIRST_Y, LAST_Y, IS_NARROW = range(6)
#: And of its list of blocks: the first fibre, the lowest a, the number of a, and the room that the output
#: of all the blocks before it may take in one column.
FIRST_FIBRE, LOWEST_A, ROWS, ROOM = range(4)

BAND = 4
#: A band's share of a strip is dropped unseen if it is below so many thresholds.
_LIGHT = 12
#: The part of its value that a number may lose in a narrow packet.
NARROWING = 2.0**-23


class Work(NamedTuple):
    """Scratch space for one block. a counts from the block's lowest, and y from the level's."""

    lowest_y: int
    #: By layer, a and y. Only each band's span is valid, and a register after it.
    mass: Floats
    #: By band, its first y and the one after its last; and by band and y, the mass.
    spans: Ints
    by_band: Floats
    #: By layer, a and column of one strip.
    out: Floats


class Outbox(NamedTuple):
    """A packet for each column, while it is being written."""

    packets: Floats
    #: The same memory.
    headers: Headers
    singles: NDArray[np.float32]
    #: By column, where its packet begins and ends: in units of four bytes, and of eight once it is sealed.
    spans: Ints
    middle: int
    #: In a header.
    fields: int
    is_narrow: bool


def packet_of_one_state(cohorts: Sequence[int], layers: Floats) -> Floats:
    values = np.zeros((layers.size, REGISTER))
    values[:, 0] = layers
    header = np.array([0] * (1 - len(cohorts) % 2) + [cohorts[-1], 1, *cohorts[:-1]], np.int32)
    return np.concatenate([[0, 1], header.view(float), values.ravel()])


@inlined
def in_registers(length: int) -> int:
    return (length + REGISTER - 1) & -REGISTER


@kernel
def step_blocks(
    packets: Floats,
    fibres: Ints,
    blocks: Ints,
    table: Table,
    riders: Riders,
    threshold: float,
    work: Work,
    outbox: Outbox,
    by_y: Floats,
    watch: Floats,
) -> float:
    """Returns the mass dropped. `by_y` gets what came in, by layer. States whose y is not in the table stop."""
    low, dropped = table.low - work.lowest_y, 0.0
    headers, singles = packets.view(np.int32), packets.view(np.float32)
    outbox.spans[:] = outbox.middle
    for block in range(len(blocks) - 1):
        own = fibres[blocks[block, FIRST_FIBRE] : blocks[block + 1, FIRST_FIBRE]]
        lowest_a, bands = blocks[block, LOWEST_A], (blocks[block, ROWS] + BAND - 1) // BAND
        states = _unpack(packets, singles, own, lowest_a, bands, work)
        for band in range(bands):
            _tally(band, riders, work, by_y)
        header = headers[own[0, HEADER] :]
        for strip in range(len(table.by_strip)):
            first, end, light = _heavy_bands(bands, table.by_strip[strip], low, _LIGHT * threshold, work)
            dropped += light
            if first < end:
                for layer in range(riders.layers):
                    for band in range(first, end):
                        _multiply(layer, band, strip, table, work)
                for column in range(STRIP * strip, min(STRIP * (strip + 1), table.infections.size)):
                    top, bottom, light = _heavy_rows(BAND * first, BAND * end, column, threshold, work.out)
                    dropped += light
                    if top < bottom:
                        _address(
                            header, table.infections[column], lowest_a + top, bottom - top, column, outbox
                        )
                        _pack(work.out, top, bottom, column, outbox)
            if interrupted(watch, 0):
                return dropped
        if interrupted(watch, states):
            return dropped
    _seal(outbox)
    for y in range(table.lost.size):
        dropped += by_y[0, low + y] * (table.lost[y] + NARROWING * outbox.is_narrow)
    return dropped


@inlined
def _unpack(
    packets: Floats, singles: NDArray[np.float32], fibres: Ints, lowest_a: int, bands: int, work: Work
) -> int:
    """Add a block's fibres into the scratch space. Returns the number of states."""
    layers, rows, width = work.mass.shape
    for band in range(bands):
        work.spans[band, 0], work.spans[band, 1] = width, 0
    for fibre in fibres:
        span = work.spans[(fibre[A] - lowest_a) // BAND]
        span[0] = min(span[0], fibre[FIRST_Y] - work.lowest_y)
        span[1] = max(span[1], fibre[LAST_Y] + 1 - work.lowest_y)
    for band in range(bands):
        _clear(band, work)
    states = 0
    for fibre in fibres:
        a, first, end = fibre[A] - lowest_a, fibre[FIRST_Y] - work.lowest_y, fibre[LAST_Y] + 1 - work.lowest_y
        source, is_narrow = fibre[VALUES], fibre[IS_NARROW]
        for layer in range(layers):
            row = (layer * rows + a) * width
            for place in range(row + first, row + end, REGISTER):
                if is_narrow:
                    values, source = SCALE * load(singles, source, REGISTER), source + REGISTER
                else:
                    values, source = load(packets, source >> 1, REGISTER), source + 2 * REGISTER
                store(work.mass, place, load(work.mass, place, REGISTER) + values)
        states += end - first
    return states


@inlined
def _clear(band: int, work: Work) -> None:
    layers, rows, width = work.mass.shape
    for layer in range(layers):
        top = (layer * rows + BAND * band) * width
        for y in range(work.spans[band, 0], work.spans[band, 1] + REGISTER - 1, REGISTER):
            for a in range(BAND):
                store(work.mass, top + a * width + y, filled(0.0, REGISTER))


@inlined
def _tally(band: int, riders: Riders, work: Work, by_y: Floats) -> None:
    """Count a band's mass, and step its riders on."""
    mass, (first, end) = work.mass, work.spans[band]
    layers, rows, width = mass.shape
    if riders.first_cap >= 0:
        for a in range(BAND * band, BAND * (band + 1)):
            for y in range(max(first, riders.first_cap - work.lowest_y), end):
                touch_cap(mass[:, a, y], y + work.lowest_y, riders)
    for layer in range(layers - 1, -1, -1):  # Layer 0 comes last, and stays in `by_band`.
        top = (layer * rows + BAND * band) * width
        for y in range(first, end + REGISTER - 1, REGISTER):
            sums = load(mass, top + y, REGISTER)
            for a in range(1, BAND):
                sums = sums + load(mass, top + a * width + y, REGISTER)
            store(work.by_band, band * width + y, sums)
            store(by_y, layer * width + y, load(by_y, layer * width + y, REGISTER) + sums)
        if layer and riders.first_cap < 0:  # C(T + 1, l) = C(T, l) + C(T, l - 1).
            for a in range(BAND * band, BAND * (band + 1)):
                add_to(mass[layer, a, first:], mass[layer - 1, a, first:end])


@inlined
def _heavy_bands(bands: int, chances: Floats, low: int, limit: float, work: Work) -> tuple[int, int, float]:
    """The range of bands that send more than the limit into a strip, and what the others send."""
    first, end, light = 0, bands, 0.0
    while first < end:
        sent = _sent(first, chances, low, work)
        if sent > limit:
            break
        first, light = first + 1, light + sent
    while first < end - 1:
        sent = _sent(end - 1, chances, low, work)
        if sent > limit:
            break
        end, light = end - 1, light + sent
    return first, end, light


@inlined
def _sent(band: int, chances: Floats, low: int, work: Work) -> float:
    sums, row = filled(0.0, REGISTER), band * work.by_band.shape[1]
    for y in range(
        max(work.spans[band, 0], low), min(work.spans[band, 1], low + chances.size - STRIP), REGISTER
    ):
        sums = sums + load(work.by_band, row + y, REGISTER) * load(chances, y - low, REGISTER)
    return float(total(sums))


@inlined
def _multiply(layer: int, band: int, strip: int, table: Table, work: Work) -> None:
    """out[a, k] = sum over y of mass[a, y] * chances[y, k], for one band and one strip."""
    a, low, stride = BAND * band, table.low - work.lowest_y, table.chances.shape[1]
    first, end = max(work.spans[band, 0], low), min(work.spans[band, 1], low + table.lost.size)
    mass, place = work.mass[layer], (first - low) * stride + STRIP * strip
    row0, row1, row2, row3 = mass[a, first:], mass[a + 1, first:], mass[a + 2, first:], mass[a + 3, first:]
    sum0 = sum1 = sum2 = sum3 = filled(0.0, STRIP)
    for y in range(end - first):
        chances = load(table.chances, place + y * stride, STRIP)
        sum0, sum1 = sum0 + row0[y] * chances, sum1 + row1[y] * chances
        sum2, sum3 = sum2 + row2[y] * chances, sum3 + row3[y] * chances
    out = work.out[layer]
    store(out, STRIP * a, sum0)
    store(out, STRIP * (a + 1), sum1)
    store(out, STRIP * (a + 2), sum2)
    store(out, STRIP * (a + 3), sum3)


@inlined
def _heavy_rows(first: int, end: int, column: int, threshold: float, out: Floats) -> tuple[int, int, float]:
    """A column's range without its light ends, and their mass."""
    mass, light = out[0, :, column % STRIP], 0.0
    while first < end and mass[first] <= threshold:
        first, light = first + 1, light + mass[first]
    while first < end and mass[end - 1] <= threshold:
        end, light = end - 1, light + mass[end - 1]
    return first, end, light


@inlined
def _address(
    source: Headers, infections: int, first_a: int, length: int, column: int, outbox: Outbox
) -> None:
    """Add a header that is one step on from the source's."""
    outbox.spans[column, 0] -= outbox.fields
    header = outbox.headers[column, outbox.spans[column, 0] :]
    header[FIRST], header[LENGTH] = first_a if outbox.fields > COHORTS else infections, length
    for field in range(COHORTS, outbox.fields):
        header[field] = source[field - 1] if field > COHORTS else infections


@inlined
def _pack(out: Floats, first: int, end: int, column: int, outbox: Outbox) -> None:
    length, k = end - first, column & STRIP - 1
    for layer in range(len(out)):
        source, start = out[layer, first:], outbox.spans[column, 1]
        for a in range(REGISTER):
            source[length + a, k] = 0
        if outbox.is_narrow:
            _gather(source, k, length, (1 - NARROWING / 2) / SCALE, outbox.singles[column, start:])
        else:
            _gather(source, k, length, 1.0, outbox.packets[column, start >> 1 :])
        outbox.spans[column, 1] += in_registers(length) * (2 - outbox.is_narrow)


@inlined
def _gather(source: Floats, k: int, length: int, factor: float, into: NDArray[np.floating]) -> None:
    for register in range(in_registers(length) // REGISTER):
        for a in range(REGISTER):
            into[REGISTER * register + a] = factor * source[REGISTER * register + a, k]


@inlined
def _seal(outbox: Outbox) -> None:
    for column, span in enumerate(outbox.spans):
        count = (outbox.middle - span[0]) // outbox.fields
        span[0], span[1] = span[0] >> 1, span[1] >> 1
        if count:
            span[0] -= HEADERS
            outbox.packets[column, span[0] + COUNT] = -count if outbox.is_narrow else count
