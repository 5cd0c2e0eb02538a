"""The kernel that moves the states of one level on by one step, and the format in which states are stored.

A *fibre* is a run of states that differ only in the size j of the oldest cohort. A *block* is a set of fibres that
differ only in the size a of the second oldest cohort. With m for the sum of the other cohorts,

    out[a, k] = sum over j of mass[a, j] * P(k infections | y = m + a + j)

sums over the oldest cohort, which recovers. For each k, out[:, k] is a fibre of the level x - k, in which a is now
the oldest cohort. The product is computed for a *band* of four values of a and a strip of eight values of k at a
time, so that the sums fit in registers.

A *batch* is a list of fibres that go to the same level, with the fibres of each block next to each other. It is
written from its middle. The headers, in int32, grow to the left. The values grow to the right, layer by layer for
each fibre, and are padded with zeros to whole registers. Two floats come before the headers: a link for the bucket
queue, and the number of fibres. To save memory, a batch may hold its values in float32. They are then unscaled and
rounded down, and the loss counts as dropped mass.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from markovsir.arrays import Floats, Ints
from markovsir.runtime.kernels import add_to, inlined, interrupted, kernel
from markovsir.runtime.vectors import REGISTER, Vector, filled, load, pushed, store, total
from markovsir.runtime.views import halves
from markovsir.solvers.binomial.engine_base import SCALE, Accumulators, update_peak
from markovsir.solvers.binomial.infection_tables import STRIP, InfectionTable

Headers: TypeAlias = NDArray[np.int32]

#: The positions in a batch of its number of fibres, which is negated for float32, and of its headers.
COUNT, HEADERS = 1, 2
#: A header holds the first value of the oldest cohort, the fibre's length, and then the other cohorts.
FIRST, LENGTH, COHORTS = range(3)
#: The columns of a level's list of fibres: the addresses of the header and of the values, in units of four bytes; a;
#: the first and last y; and whether the values are float32.
HEADER, VALUES, A, FIRST_Y, LAST_Y, IS_FLOAT32 = range(6)
#: The columns of a level's list of blocks: the first fibre, the lowest a, the number of values of a, and the most
#: floats that all earlier blocks can write to one output batch.
FIRST_FIBRE, LOWEST_A, ROWS, ROOM = range(4)

BAND = 4
#: If a band sends less than this many thresholds of mass into a strip, that product is skipped and its mass is
#: dropped.
_SKIP_FACTOR = 12
#: The largest relative loss of a value that is stored in float32.
FLOAT32_LOSS = 2.0**-23


class Scratch(NamedTuple):
    """Scratch space for one block. a counts from the block's lowest, and y from the level's."""

    lowest_y: int
    #: The mass by layer, a and y. Only each band's span, and one register after it, hold valid values.
    mass: Floats
    #: `spans` has each band's first y and the y after its last. `by_band` has the mass by band and y.
    spans: Ints
    by_band: Floats
    #: The product for one strip, by layer, a and column.
    out: Floats


class OutputBuffers(NamedTuple):
    """The batches that a step is writing, one for each column of the infection table."""

    batches: Floats
    #: Views of the same memory as int32 and as float32.
    headers: Headers
    singles: NDArray[np.float32]
    #: Where each column's batch begins and ends. The unit is four bytes, and eight after `_finish_batches`.
    spans: Ints
    middle: int
    #: The number of fields in a fibre's header.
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
    """Write the batches that these blocks send, and return the mass dropped.

    The mass before the step is added to `by_y`, by layer and y. States whose y is not in the table send nothing.
    """
    low, dropped = table.low - scratch.lowest_y, 0.0
    headers, singles = halves(batches, np.int32), halves(batches, np.float32)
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
    """Add a band's mass to `by_y`, and advance its accumulators by one step."""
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
    """The range of bands to keep for a strip, and the mass that the others would send into it.

    A band at either end is left out if it sends no more than `limit`.
    """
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
    """out[a, k] = sum over y of mass[a, y] * probabilities[y, k], for one band and one strip."""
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
    """The range of a column without the values at its ends that are at most `threshold`, and their mass."""
    # numba does not check an unsigned index for being negative, which saves time here and in `_pack`.
    k, trimmed = column & STRIP - 1, 0.0
    while first < end and out[0, np.uint64(first), k] <= threshold:
        first, trimmed = first + 1, trimmed + out[0, np.uint64(first), k]
    while first < end and out[0, np.uint64(end - 1), k] <= threshold:
        end, trimmed = end - 1, trimmed + out[0, np.uint64(end - 1), k]
    return first, end, trimmed


@inlined
def _write_header(
    source: Headers, infections: int, first_a: int, length: int, column: int, output: OutputBuffers
) -> None:
    """Add the header of a new fibre. Its cohorts are those of `source`, one step older, and the new cases."""
    output.spans[column, 0] -= output.fields
    header = output.headers[column, output.spans[column, 0] :]
    header[FIRST], header[LENGTH] = first_a if output.fields > COHORTS else infections, length
    for field in range(COHORTS, output.fields):
        header[field] = source[field - 1] if field > COHORTS else infections


@inlined
def _pack(out: Floats, first: int, end: int, column: int, output: OutputBuffers) -> None:
    """Add the values of a new fibre, which are the rows `first` to `end` of one column of `out`."""
    k, row = column & STRIP - 1, column * output.singles.shape[1]
    place = row + output.spans[column, 1]
    for layer in range(len(out)):
        for a in range(REGISTER):
            out[layer, np.uint64(end + a), k] = 0
        a = first
        while a < end:
            values = _down_a_column(out, layer, a, k)
            if output.is_float32:
                store(output.singles, place, (1 - FLOAT32_LOSS / 2) / SCALE * values)
            else:
                store(output.batches, place >> 1, values)
            a, place = a + REGISTER, place + REGISTER * (2 - output.is_float32)
    output.spans[column, 1] = place - row


@inlined
def _down_a_column(out: Floats, layer: int, first: int, k: int) -> Vector:
    """out[layer, first : first + REGISTER, k] as a vector."""
    values = filled(0.0, REGISTER)
    for a in range(REGISTER - 1, -1, -1):
        values = pushed(values, out[layer, np.uint64(first + a), k])
    return values


@inlined
def _finish_batches(output: OutputBuffers) -> None:
    for column, span in enumerate(output.spans):
        count = (output.middle - span[0]) // output.fields
        span[0], span[1] = span[0] >> 1, span[1] >> 1
        if count:
            span[0] -= HEADERS
            output.batches[column, span[0] + COUNT] = -count if output.is_float32 else count
