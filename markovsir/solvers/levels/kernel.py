"""The kernel of a sweep. With q a state's exit rate, c a discount, and h = 1 / (q + c), it works out

    forwards:   value(x) = h(x) * the sum over reactions r of value(x - r) * rate_r(x - r)
    backwards:  value(x) = h(x) * the sum over reactions r of value(x + r) * rate_r(x).

If time runs at the rate v(x), that multiplies the discount, the frequencies and what a moment gains.

In a state that cannot be left, h is 1. A value has several *channels*. For moments, channel k holds E[T^k] / k!, and
its sum also gains channel k - 1. For a characteristic function, each pair of channels is one complex number, whose h
is 1 / (q + c + iω). In extended range, the channels of a state share one exponent of two.

Rows are made in the order of their keys. A reaction adds a constant to a key, so each reaction has a cursor that only
moves on, as in a merge. The rows that no cursor has passed are kept in a ring, and their values in another.
"""

from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.row_rates import Interpreter, Polynomials, fill_row, mark
from markovsir.runtime.kernels import inlined, interrupted, kernel
from markovsir.runtime.vectors import (
    LANE_NUMBERS,
    TILE,
    Vector,
    entry,
    exponents_of,
    filled,
    first_lane,
    if_above,
    lanes_above,
    larger,
    largest,
    load,
    powers_of_two,
    prefetch,
    short_loops,
    store,
)

#: The columns of a row: its key, its first position and the one after its last, and where its values are. Position j
#: of field f is at START + f * WIDTH + j - ORIGIN. The fields are the channels, the exponent if there is one, and the
#: rate of each reaction. The counts at position 0 come last.
KEY, LOW, HIGH, ORIGIN, START, WIDTH, COUNTS = range(7)
#: The columns of a reaction: what it adds to a key and to a position, its cursor, the key to which it leads from the
#: row there, and what it adds to the counts at position 0. The given rows count as a last reaction that adds nothing.
KEY_STEP, SHIFT, CURSOR, NEXT_KEY, CHANGE = range(5)
#: The entries of `tally`: the rows that were worked out and those of them that were kept, the end of the last one's
#: values, the states that are reported, the next of the `ends`, and the room that the next row needs.
TRIED, MADE, TOP, REPORTED, NEXT_END, WANTED = range(6)
#: The rows of the scratch: each state's weight for trimming, and a tile for each link. Backwards there are also the
#: value and the exponent of each state that cannot be left, and whether a state is reported.
_WEIGHTS, _FACTORS, _END_VALUES, _END_EXPONENTS, _IS_REPORTED, SCRATCH_ROWS = range(6)
#: The entries of `totals`: the weight that was dropped, the longest mean holding time of a state with a value, and the
#: states that no path reaches within the rows that are kept. Those are counted only if nothing may be dropped.
DROPPED, LONGEST_HOLD, HOLES = range(3)
#: Why the kernel has returned.
DONE, PAUSED, NEEDS_ROWS, NEEDS_POOL, NEEDS_WIDTH, NEEDS_RATES = range(6)
#: The exponent of 0.
NO_EXPONENT = -1e17

#: The columns of a link, which is a row that the present one reads: where its first channel and its rates are at the
#: present row's lane 0, and the distance between its fields.
_VALUES, _RATES, _STRIDE, LINK_SIZE = range(4)
_NO_KEY = 2**62
#: A pool of so many floats stays in the cache. Of a larger one, at most so many are fetched ahead for a row.
_CACHED, _MOST_FETCHED = 2**17, 2048


class Settings(NamedTuple):
    is_backward: bool
    is_extended: bool
    #: Whether all rows are kept, and not only those that are still to be read.
    keeps_rows: bool
    #: Whether a last field of each row has the rate at which time runs.
    has_clock: bool
    channels: int
    discount: float
    #: Holding times are multiplied by this in the moments.
    per_unit: float
    #: At most `tol` * 2**`tol_exponent` is dropped. Row n may drop `rows_expected` / (n + `rows_expected`)² of that.
    tol: float
    tol_exponent: float
    rows_expected: float
    #: Backwards, the rows from this key on are reported. Forwards, the states that cannot be left are.
    reported_from: int
    #: The rings start after the given rows and their values.
    given_rows: int
    given_values: int
    #: The kernel returns after so many states.
    pause: int


class Arrays(NamedTuple):
    reactions: Ints
    rows: Ints
    #: It can be read as far beyond each end as the scratch is wide.
    pool: Floats
    #: With any, the channels are their real and imaginary parts.
    frequencies: Floats
    #: Backwards, the states that cannot be left and have a value, by rising key. Each has a row in both arrays: its key
    #: and position, and its value and exponent.
    ends: Ints
    end_values: Floats
    #: Backwards, only the states that meet this condition are reported.
    reported: Floats
    reported_ends: Ints
    #: One column for each state that is reported: its counts, and its channels and exponent.
    states: Ints
    values: Floats
    tally: Ints
    totals: Floats
    links: Ints
    #: For each link, the lanes that it reaches lie strictly between two numbers.
    link_ends: Floats
    #: The first state of the present row.
    first: Floats
    #: Its rows are as long as any row of states may be.
    scratch: Floats


@kernel
def sweep(
    settings: Settings,
    arrays: Arrays,
    polynomials: Polynomials,
    interpreter: Interpreter | None,
    watch: Floats,
) -> int:
    """Make one row after another. A row for which something is lacking leaves no trace, and the next call makes it."""
    short_loops()
    reactions, tally, direction = arrays.reactions, arrays.tally, polynomials.direction
    count, rates_from, work = len(reactions) - 1, settings.channels + settings.is_extended, 0
    fields = count + settings.has_clock
    while work < settings.pause:
        key, oldest = _next_key(settings, arrays)
        if key == _NO_KEY:
            return DONE
        low, length, links = _link(settings, arrays, direction, key)
        width = (length + TILE - 1) & -TILE
        if length:
            at = _allocate(settings, arrays, oldest, width * (rates_from + fields))
            tally[WANTED] = width
            if width > arrays.scratch.shape[1] or tally[REPORTED] + length > arrays.states.shape[1]:
                return NEEDS_WIDTH
            if tally[MADE] - (0 if settings.keeps_rows else oldest) == len(arrays.rows) - settings.given_rows:
                return NEEDS_ROWS
            if at < 0:
                return NEEDS_POOL
            rates = at + rates_from * width
            if not fill_row(
                polynomials,
                interpreter,
                arrays.first,
                length,
                fields,
                arrays.pool,
                rates,
                width,
                arrays.scratch,
            ):
                return NEEDS_RATES
            _fetch_next(arrays, links, at, width * (rates_from + fields))
            _fill_values(settings, arrays, direction, key, low, length, links, at, width)
            _keep(settings, arrays, direction, key, low, length, at, width)
        for reaction in range(count + 1):
            reactions[reaction, CURSOR] += reactions[reaction, NEXT_KEY] == key
        work += width + 4 * TILE
        if interrupted(watch, length):
            break
    return PAUSED


@inlined
def _row_at(settings: Settings, arrays: Arrays, number: int) -> int:
    """Where in the flattened rows the one that was made as this number is. The ring's length is a power of two."""
    ring = len(arrays.rows) - settings.given_rows
    return int((settings.given_rows + (number & (ring - 1))) * arrays.rows.shape[1])


@inlined
def _next_key(settings: Settings, arrays: Arrays) -> tuple[int, int]:
    """The next row's key, and the number of the oldest row that is still to be read. Backwards, all keys are given."""
    short_loops()
    reactions = arrays.reactions
    rows = arrays.rows
    made = arrays.tally[MADE]
    given = len(arrays.reactions) - 1
    cursor, oldest = reactions[given, CURSOR], made
    key = reactions[given, NEXT_KEY] = (
        entry(rows, cursor * rows.shape[1]) if cursor < settings.given_rows else _NO_KEY
    )
    for reaction in range(given):
        cursor = reactions[reaction, CURSOR]
        while True:
            after = entry(rows, _row_at(settings, arrays, cursor)) + reactions[reaction, KEY_STEP]
            after = after if cursor < made else _NO_KEY
            if not settings.is_backward or after >= key:
                break
            cursor += 1
        reactions[reaction, CURSOR], reactions[reaction, NEXT_KEY] = cursor, after
        key, oldest = min(key, after), min(oldest, cursor)
    return key, oldest


@inlined
def _link(settings: Settings, arrays: Arrays, direction: Floats, key: int) -> tuple[int, int, int]:
    """Link a row to those that it reads, and set `first`. Returns its first position, its length and its links."""
    short_loops()
    reactions = arrays.reactions
    rows = arrays.rows
    links = arrays.links
    ends = arrays.link_ends
    first = arrays.first
    low, high, found, given, row, last = _NO_KEY, -_NO_KEY, 0, len(reactions) - 1, 0, 0
    if settings.is_backward:
        row = reactions[given, CURSOR] * rows.shape[1]
        low, high = entry(rows, row + LOW), entry(rows, row + HIGH)
    for reaction in range(given + 1):
        if reactions[reaction, NEXT_KEY] == key:
            cursor, shift, last = reactions[reaction, CURSOR], reactions[reaction, SHIFT], reaction
            row = cursor * rows.shape[1] if reaction == given else _row_at(settings, arrays, cursor)
            begin = entry(rows, row + LOW) + shift
            end = entry(rows, row + HIGH) + shift
            stride = entry(rows, row + WIDTH)
            if settings.is_backward:
                # Beyond its ends, this row's rates mean nothing. A row that it does not meet may lie anywhere.
                begin, end = max(begin, low), min(end, high)
            else:
                low, high = min(low, begin), max(high, end)
            if begin < end and (reaction < given or not settings.is_backward):
                values = entry(rows, row + START) - entry(rows, row + ORIGIN) - shift
                field = settings.channels + settings.is_extended + reaction * (reaction < given)
                link = np.uint64(found)
                links[link, _VALUES], links[link, _STRIDE] = values, stride
                links[link, _RATES] = field if settings.is_backward else values + field * stride
                ends[link, 0], ends[link, 1] = begin - 1, end
                found += 1
    length = high - low
    for k in range(found):
        links[k, _VALUES] += low
        links[k, _RATES] += 0 if settings.is_backward else low
    for species in range(first.size - 1):
        count = entry(rows, row + COUNTS + species) + entry(
            reactions, last * reactions.shape[1] + CHANGE + species
        )
        first[species] = count + low * direction[species]
        if count < 0 and direction[species] == 0:  # Every reaction that leads here has the rate 0.
            length = 0
    return low, length, found


@inlined
def _allocate(settings: Settings, arrays: Arrays, oldest: int, size: int) -> int:
    """Where there is room for so many values, or -1."""
    start, top = settings.given_values, arrays.tally[TOP]
    if oldest == arrays.tally[MADE]:
        return start if start + size <= arrays.pool.size else -1
    in_use = entry(arrays.rows, _row_at(settings, arrays, oldest) + START)
    if top > in_use and top + size <= arrays.pool.size:
        return int(top)
    at = start if top > in_use else top
    return int(at) if at + size < in_use else -1


@inlined
def _fetch_next(arrays: Arrays, links: int, at: int, size: int) -> None:
    """Start to bring into the cache what the next row will write and read, which follows what this one does.

    A processor does not foresee that, as it is read a tile of each field at a time.
    """
    short_loops()
    lines = min(size, _MOST_FETCHED) // 8 if arrays.pool.size > _CACHED else 0
    for line in range(lines):
        prefetch(arrays.pool, at + size + 8 * line)
    for k in range(links):
        for line in range(lines):
            prefetch(arrays.pool, entry(arrays.links, k * LINK_SIZE + _VALUES) + size + 8 * line)


@inlined
def _fill_values(
    settings: Settings,
    arrays: Arrays,
    direction: Floats,
    key: int,
    low: int,
    length: int,
    links: int,
    at: int,
    width: int,
) -> None:
    """Work out a row from its links and its rates."""
    short_loops()
    pool, scratch, channels = arrays.pool, arrays.scratch, settings.channels
    rates = at + (channels + settings.is_extended) * width
    positions = load(LANE_NUMBERS, 0, TILE) + float(low)
    stride, count = scratch.shape[1], len(arrays.reactions) - 1
    has_ends = settings.is_backward and _place_ends(arrays, key, low, length)
    reports = (
        settings.is_backward
        and key >= settings.reported_from
        and mark(
            arrays.reported, arrays.reported_ends, arrays.first, direction, length, scratch[_IS_REPORTED]
        )
    )
    for tile in range(0, length, TILE):
        exit_rate, ended = filled(0.0, TILE), filled(0.0, TILE)
        for reaction in range(count):
            exit_rate = exit_rate + load(pool, rates + reaction * width + tile, TILE)
        speed = load(pool, rates + count * width + tile, TILE) if settings.has_clock else filled(1.0, TILE)
        speed, exponent = if_above(exit_rate, 0.0, speed, 0.0), filled(NO_EXPONENT, TILE)
        if has_ends:
            ended = if_above(exit_rate, 0.0, 0.0, load(scratch, _END_VALUES * stride + tile, TILE))
            exponent = if_above(ended, 0.0, load(scratch, _END_EXPONENTS * stride + tile, TILE), NO_EXPONENT)
        _fill_factors(settings, arrays, links, tile, positions, at, width)
        if settings.is_extended:
            exponent = _align_exponents(settings, arrays, links, tile, exponent)
        weight, hold = _fill_channels(settings, arrays, links, tile, at, width, exit_rate, speed, ended)
        weight = if_above(float(low + length), positions, weight, 0.0)
        reported = lanes_above(if_above(exit_rate, 0.0, 0.0, weight), 0.0)
        if settings.is_backward:
            reported = lanes_above(weight * load(scratch, _IS_REPORTED * stride + tile, TILE), 0.0) * reports
            longest = largest(if_above(weight, 0.0, hold * speed, 0.0))
            arrays.totals[LONGEST_HOLD] = max(arrays.totals[LONGEST_HOLD], longest)
        if settings.is_extended:
            shift = exponents_of(weight) + exponents_of(hold)
            scale = if_above(weight, 0.0, powers_of_two(0.0 - shift), 0.0)
            for channel in range(channels):
                cell = at + channel * width + tile
                store(pool, cell, load(pool, cell, TILE) * scale)
            store(pool, at + channels * width + tile, if_above(weight, 0.0, exponent + shift, NO_EXPONENT))
            weight = weight * powers_of_two(exponent - settings.tol_exponent)
        # A state that cannot be left is of no more use, unless a sweep backwards starts from it.
        at_rest = if_above(weight, 0.0, np.inf if settings.keeps_rows or settings.is_backward else 0.0, 0.0)
        store(scratch, _WEIGHTS * stride + tile, if_above(exit_rate, 0.0, weight, at_rest))
        while reported:
            _report(arrays, direction, tile + first_lane(reported), at, width)
            reported &= reported - 1
        positions = positions + float(TILE)


@inlined
def _place_ends(arrays: Arrays, key: int, low: int, length: int) -> bool:
    """Put the values and the exponents of a row's ends in the scratch. Returns whether it has any."""
    short_loops()
    ends, scratch, end, found = arrays.ends, arrays.scratch, arrays.tally[NEXT_END], False
    while end < len(ends) and ends[end, 0] <= key:
        lane = ends[end, 1] - low
        if ends[end, 0] == key and 0 <= lane < length:
            for tile in range(0, 0 if found else length, TILE):
                store(scratch, _END_VALUES * scratch.shape[1] + tile, filled(0.0, TILE))
            scratch[_END_VALUES, lane] = arrays.end_values[end, 0]
            scratch[_END_EXPONENTS, lane] = arrays.end_values[end, 1]
            found = True
        end += 1
    arrays.tally[NEXT_END] = end
    return found


@inlined
def _fill_factors(
    settings: Settings, arrays: Arrays, links: int, tile: int, positions: Vector, at: int, width: int
) -> None:
    """Put each link's rates in the scratch, with 0 outside its row."""
    short_loops()
    for k in range(links):
        rates = entry(arrays.links, k * LINK_SIZE + _RATES)
        factor = load(arrays.pool, (at + rates * width if settings.is_backward else rates) + tile, TILE)
        before, after = entry(arrays.link_ends, 2 * k), entry(arrays.link_ends, 2 * k + 1)
        factor = if_above(positions, before, if_above(after, positions, factor, 0.0), 0.0)
        store(arrays.scratch, _FACTORS * arrays.scratch.shape[1] + k * TILE, factor)


@inlined
def _align_exponents(settings: Settings, arrays: Arrays, links: int, tile: int, top: Vector) -> Vector:
    """Scale the factors to the exponent of the largest term in each lane, which is at least `top` and is returned."""
    short_loops()
    for turn in range(2):
        for k in range(links):
            cell, link = _FACTORS * arrays.scratch.shape[1] + k * TILE, arrays.links[k]
            factor = load(arrays.scratch, cell, TILE)
            exponent = load(arrays.pool, link[_VALUES] + settings.channels * link[_STRIDE] + tile, TILE)
            if turn:
                store(arrays.scratch, cell, factor * powers_of_two(exponent - top))
            else:
                top = larger(top, if_above(factor, 0.0, exponent + exponents_of(factor), NO_EXPONENT))
    return top


@inlined
def _fill_channels(
    settings: Settings,
    arrays: Arrays,
    links: int,
    tile: int,
    at: int,
    width: int,
    exit_rate: Vector,
    speed: Vector,
    ended: Vector,
) -> tuple[Vector, Vector]:
    """One tile of each channel. Returns h, after the weight: the sum of channel 0, or the largest sum of any pair."""
    short_loops()
    pool, scratch, factors = arrays.pool, arrays.scratch, _FACTORS * arrays.scratch.shape[1]
    leaving = if_above(exit_rate, 0.0, exit_rate + speed * settings.discount, 1.0)
    hold = if_above(leaving, 0.0, 1.0 / leaving, 0.0)
    weight, value = filled(0.0, TILE), ended
    for channel in range(0 if arrays.frequencies.size else settings.channels):
        for k in range(links):
            cell = entry(arrays.links, k * LINK_SIZE + _VALUES) + channel * entry(
                arrays.links, k * LINK_SIZE + _STRIDE
            )
            value = value + load(scratch, factors + k * TILE, TILE) * load(pool, cell + tile, TILE)
        weight, value = weight if channel else value, value * hold
        store(pool, at + channel * width + tile, value)
        value = value * (speed * settings.per_unit)
    for pair in range(arrays.frequencies.size):
        real, imaginary = ended, filled(0.0, TILE)
        for k in range(links):
            stride = entry(arrays.links, k * LINK_SIZE + _STRIDE)
            cell = entry(arrays.links, k * LINK_SIZE + _VALUES) + 2 * pair * stride + tile
            factor = load(scratch, factors + k * TILE, TILE)
            real = real + factor * load(pool, cell, TILE)
            imaginary = imaginary + factor * load(pool, cell + stride, TILE)
        weight = larger(weight, larger(larger(real, imaginary), larger(0.0 - real, 0.0 - imaginary)))
        angle = speed * hold * entry(arrays.frequencies, pair)
        shrink = hold / (angle * angle + 1.0)
        store(pool, at + 2 * pair * width + tile, (real + imaginary * angle) * shrink)
        store(pool, at + (2 * pair + 1) * width + tile, (imaginary - real * angle) * shrink)
    return weight, hold


@inlined
def _report(arrays: Arrays, direction: Floats, lane: int, at: int, width: int) -> None:
    short_loops()
    column = arrays.tally[REPORTED]
    for species in range(len(arrays.states)):
        arrays.states[species, column] = arrays.first[species] + lane * direction[species]
    for field in range(len(arrays.values)):
        arrays.values[field, column] = entry(arrays.pool, at + field * width + lane)
    arrays.tally[REPORTED] += 1


@inlined
def _keep(
    settings: Settings,
    arrays: Arrays,
    direction: Floats,
    key: int,
    low: int,
    length: int,
    at: int,
    width: int,
) -> None:
    """Trim a row, and enter it in the ring if anything is left."""
    short_loops()
    tally, weights = arrays.tally, arrays.scratch
    tally[TRIED] += 1
    allowed = settings.tol * settings.rows_expected / (2 * (tally[TRIED] + settings.rows_expected) ** 2)
    first, end, before, after = 0, length, 0.0, 0.0
    while first < end and before + entry(weights, first) <= allowed:
        first, before = first + 1, before + entry(weights, first)
    while first < end and after + entry(weights, end - 1) <= allowed:
        end, after = end - 1, after + entry(weights, end - 1)
    arrays.totals[DROPPED] += before + after
    for lane in range(first, end if settings.keeps_rows and not settings.tol else first):
        arrays.totals[HOLES] += entry(weights, lane) == 0
    if first < end:
        row = arrays.rows[
            np.uint64(settings.given_rows + (tally[MADE] & (len(arrays.rows) - settings.given_rows - 1)))
        ]
        row[KEY], row[LOW], row[HIGH] = key, low + first, low + end
        row[ORIGIN], row[START], row[WIDTH] = low, at, width
        for species in range(len(arrays.states)):
            row[COUNTS + species] = arrays.first[species] - low * direction[species]
        tally[MADE] += 1
        fields = settings.channels + settings.is_extended + len(arrays.reactions) - 1 + settings.has_clock
        tally[TOP] = at + width * fields
