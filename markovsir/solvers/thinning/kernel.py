"""One binomial or Poisson draw, applied to every state of a window.

A window is a list of *tiles*. A tile has a key, which is a vector of whole numbers, and holds the masses of the TILE
keys that follow it in one direction. A draw with n trials and the odds r sends the mass m from a key to that key plus
k times a change, with the terms

    t(0) = m (1 + r)^-n,    t(k + 1) = t(k) r (n - k) / (k + 1).

For a Poisson draw with the mean r, t(0) = m exp(-r) and n - k is replaced by 1. All lanes of a tile run this together.
Terms below a threshold are dropped and added up. The ratio of two terms falls with k, so a geometric series bounds
those that are never computed.
"""

import math
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Indices, Ints
from markovsir.runtime.kernels import inlined, kernel
from markovsir.runtime.vectors import (
    LANE_NUMBERS,
    TILE,
    Vector,
    end_lane,
    entry,
    filled,
    first_lane,
    if_above,
    lanes_above,
    larger,
    largest,
    load,
    powers_of_two,
    short_loops,
    store,
    total,
)

DONE, FULL, LONG, INVALID = range(4)
#: The entries of `tally`: the next source tile, the number of target tiles, and the lane that is INVALID.
NEXT, COUNT, LANE = range(3)
#: The entries of `sums`: the mass that is dropped, the largest draw, the largest -log t(0)/m, and the terms computed.
DROPPED, LARGEST, DEPTH, TERMS = range(4)
#: A row of terms has zeros on both sides, so that it can be read with a shift.
TERM_ROW = 2 * TILE
#: Below exp(-this), the first term could underflow.
_DEEPEST = 600.0
_LOG2_E, _LOG_2, _ROUNDER = 1 / math.log(2), math.log(2), 1.5 * 2.0**52
_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))


class Tiles(NamedTuple):
    """The first key of each tile, and its masses. The entry `pivot` of a key is a multiple of TILE."""

    keys: Ints
    masses: Floats


class TileTable(NamedTuple):
    """Tiles that can be found by their keys."""

    keys: Ints
    masses: Floats
    slots: Indices
    #: For each tile: the tile that is one change on, and the next along the lanes, or -1; and the terms added to it.
    links: Indices


class Draw(NamedTuple):
    #: The direction of the lanes in a target's key. Its entry `pivot` is 1.
    direction: Ints
    pivot: int
    #: 1 for each entry of a key that the targets keep, and 0 for the others.
    kept: Ints
    #: What one hit adds to a key, less the `shift` lanes that it moves the pivot by.
    change: Ints
    shift: int
    #: The entry of a key that holds the number of trials, or -1 for a Poisson draw, and its change from lane to lane.
    trials: int
    slope: int


@inlined
def _tile(table: TileTable, tally: Ints) -> int:
    """The tile whose key is in the first free row of the table. It is a new one if there is none."""
    keys, slots, count, width = table.keys, table.slots, tally[COUNT], table.keys.shape[1]
    code = np.uint64(0)
    for column in range(width):
        code = code * np.uint64(0x9E3779B97F4A7C15) + np.uint64(entry(keys, count * width + column))
    code = (code ^ (code >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    slot = np.int64(code >> np.uint64(33))
    while True:
        slot &= slots.size - 1
        number = np.int64(entry(slots, slot))
        if number < 0:
            slots[slot], tally[COUNT] = count, count + 1
            table.links[count, 0], table.links[count, 1], table.links[count, 2] = -1, -1, 0
            store(table.masses, count * TILE, filled(0.0, TILE))
            return int(count)
        differs = 0
        for column in range(width):
            differs |= entry(keys, number * width + column) ^ entry(keys, count * width + column)
        if not differs:
            return int(number)
        slot += 1


@inlined
def _moved(table: TileTable, tally: Ints, draw: Draw, tile: int, changes: int, lanes: int) -> int:
    """The tile that is so many changes and lanes on from this one."""
    width = draw.kept.size
    for column in range(width):
        key = entry(table.keys, tile * width + column) + changes * entry(draw.change, column)
        table.keys[np.uint64(tally[COUNT]), np.uint64(column)] = key + lanes * entry(draw.direction, column)
    return _tile(table, tally)


@inlined
def _linked(table: TileTable, tally: Ints, draw: Draw, tile: int, link: int) -> int:
    other = np.int64(entry(table.links, 3 * tile + link))
    if other < 0:
        other = np.int64(_moved(table, tally, draw, tile, 1 - link, link * TILE))
        table.links[tile, link] = other
    return int(other)


@inlined
def _add(table: TileTable, tile: int, terms: Vector) -> None:
    store(table.masses, tile * TILE, load(table.masses, tile * TILE, TILE) + terms)
    table.links[np.uint64(tile), 2] += 1


@inlined
def _exp(x: Vector) -> Vector:
    """For x from -_DEEPEST to 0, to 8 roundings and the 2 that x gains."""
    y = x * _LOG2_E
    whole = (y + _ROUNDER) - _ROUNDER
    rest, value = (y - whole) * _LOG_2, filled(0.0, TILE)
    for coefficient in _SERIES:
        value = value * rest + coefficient
    return value * powers_of_two(whole)


@kernel
def thin(
    source: Tiles,
    classes: Ints,
    odds: Floats,
    log_miss: Floats,
    draw: Draw,
    threshold: float,
    table: TileTable,
    terms: Floats,
    pulled: Floats,
    tally: Ints,
    sums: Floats,
) -> int:
    """Add the draw's outcomes to the table. Row `classes[tile]` of `odds` and `log_miss` has that tile's values.

    It stops before a tile for which the table is too small (FULL), `terms` is too short (LONG), or the odds are NaN.
    If `pulled` has a row for each tile, the draw is run backwards on a table that it has filled before: each row gets
    the sum of its terms times the table's entries.
    """
    short_loops()
    zero, lanes, counts = filled(0.0, TILE), load(LANE_NUMBERS, 0, TILE), 1.0 if draw.trials >= 0 else 0.0
    room, dropped, deepest, outcome = terms.size // TERM_ROW - 1, zero, zero, DONE
    known, none = zero, zero + 1.0  # The last depths, and the first terms that they gave.
    for tile in range(tally[NEXT], source.keys.shape[0]):
        given = load(source.masses, tile * TILE, TILE)
        masses, first, end = if_above(given, threshold, given, zero), 0, 0
        lost = given - masses
        if lanes_above(masses, 0.0):
            trials = (
                float(source.keys[tile, draw.trials]) + lanes * float(draw.slope) if counts else zero + 1.0
            )
            trials, row = if_above(masses, zero, trials, zero), entry(classes, tile) * TILE
            ratio = if_above(trials, zero, load(odds, row, TILE), zero)
            depth = if_above(trials, zero, zero - trials * load(log_miss, row, TILE), zero)
            if lanes_above(_DEEPEST - depth, 0.0) != (1 << TILE) - 1:
                store(terms, TILE, masses)
                store(terms, TILE + TERM_ROW, trials)
                outcome, first, end = _from_the_modes(odds, row, counts, threshold, terms, tally, sums)
            else:
                if lanes_above(if_above(masses, zero, larger(depth - known, known - depth), zero), 0.0):
                    # The next tiles often have the same trials and odds, so the empty lanes are filled in too.
                    known = if_above(masses, zero, depth, filled(largest(depth), TILE))
                    deepest, none = larger(deepest, depth), _exp(zero - known)
                term, outcome = masses * none, LONG
                for k in range(room):
                    factor = ratio * (trials * (1.0 / (k + 1)))
                    if lanes_above(term, threshold):
                        first, end = k if not end else first, k + 1
                    elif not lanes_above(if_above(term, zero, factor, zero), 0.875):
                        worst = max(largest(factor * if_above(term, zero, zero + 1.0, zero)), 0.0)
                        lost, outcome = lost + term * (1.0 / (1.0 - worst)), DONE
                        for between in range(end, k):
                            lost = lost + load(terms, TILE + between * TERM_ROW, TILE)
                        break
                    store(terms, TILE + k * TERM_ROW, term)
                    term, trials = term * factor, larger(trials - counts, zero)
                for k in range(first):
                    lost = lost + load(terms, TILE + k * TERM_ROW, TILE)
            if (
                outcome == DONE
                and not pulled.size
                and tally[COUNT] + 2 * (end - first) + 3 > table.keys.shape[0]
            ):
                outcome = FULL
            if outcome != DONE:
                tally[NEXT] = tile
                break
            _scatter(source, tile, draw, first, end, table, terms, pulled, tally)
        dropped = dropped + lost
        sums[LARGEST], sums[TERMS] = max(sums[LARGEST], end), sums[TERMS] + end + 1
    sums[DROPPED], sums[DEPTH] = sums[DROPPED] + total(dropped), max(sums[DEPTH], largest(deepest))
    return outcome


@inlined
def _scatter(
    source: Tiles,
    tile: int,
    draw: Draw,
    first: int,
    end: int,
    table: TileTable,
    terms: Floats,
    pulled: Floats,
    tally: Ints,
) -> None:
    """A hit that moves the pivot moves the terms along the lanes, so they straddle two tiles."""
    if first == end:
        return
    shift, width = draw.shift, draw.kept.size
    for column in range(width):
        key = entry(draw.kept, column) * entry(source.keys, tile * width + column)
        key += first * entry(draw.change, column)
        key += (first * shift & -TILE) * entry(draw.direction, column)
        table.keys[np.uint64(tally[COUNT]), np.uint64(column)] = key
    target = _tile(table, tally)
    for k in range(first, end):
        passed = (k * shift & -TILE) - ((k - 1) * shift & -TILE)
        if k > first:
            target = (
                _moved(table, tally, draw, target, 1, passed)
                if passed
                else _linked(table, tally, draw, target, 0)
            )
        at = TILE + k * TERM_ROW - (k * shift & (TILE - 1))
        straddles = shift != 0 and lanes_above(load(terms, at + TILE, TILE), 0.0) != 0
        beside = _linked(table, tally, draw, target, 1) if straddles else target
        if pulled.size:
            store(terms, at, load(terms, at, TILE) * load(table.masses, target * TILE, TILE))
            if straddles:
                store(
                    terms, at + TILE, load(terms, at + TILE, TILE) * load(table.masses, beside * TILE, TILE)
                )
            store(
                pulled, tile * TILE, load(pulled, tile * TILE, TILE) + load(terms, TILE + k * TERM_ROW, TILE)
            )
            continue
        _add(table, target, load(terms, at, TILE))
        if straddles:
            _add(table, beside, load(terms, at + TILE, TILE))


@kernel
def _from_the_modes(
    odds: Floats, row: int, counts: float, threshold: float, terms: Floats, tally: Ints, sums: Floats
) -> tuple[int, int, int]:
    """The terms where the first would underflow. Rows 0 and 1 of `terms` bring the masses and the trials.

    Each lane goes outwards from its mode until what is left is below a rounding of the whole, and is then divided by
    its sum. Returns the outcome, and the range of k.
    """
    room, first, end, cleared = terms.size // TERM_ROW - 1, terms.size, 0, 0
    all_masses, all_trials = load(terms, TILE, TILE), load(terms, TILE + TERM_ROW, TILE)
    lanes, lost = load(LANE_NUMBERS, 0, TILE), 0.0
    for lane in range(TILE):
        is_own = if_above(
            lanes, lane - 0.5, if_above(lanes, lane + 0.5, lanes * 0.0, lanes * 0.0 + 1.0), lanes * 0.0
        )
        mass, trials = total(all_masses * is_own), total(all_trials * is_own)
        if not mass:
            continue
        ratio = entry(odds, row + lane) if trials else 0.0
        if ratio != ratio:
            tally[LANE] = lane
            return INVALID, 0, 0
        mode = ratio
        if counts:
            mode = trials if ratio > 1e300 else min((trials + 1) * ratio / (1 + ratio), trials)
        if mode + 45 * math.sqrt(mode) + 500 > room:
            return LONG, 0, 0
        at, least = int(mode), min(threshold / mass, 2.0**-60)
        low, high, whole, left = at, at + 1, 1.0, 0.0
        for side in (-1, 1):
            k, term = at, 1.0
            while True:
                if side > 0:
                    factor = ratio * (trials - k * counts) / (k + 1) if trials > k * counts else 0.0
                else:
                    factor = k / (ratio * (trials - (k - 1) * counts)) if k else 0.0
                while cleared <= k:
                    store(terms, TILE + cleared * TERM_ROW, filled(0.0, TILE))
                    cleared += 1
                terms[TILE + k * TERM_ROW + lane], low, high = term, min(low, k), max(high, k + 1)
                k, term = k + side, term * factor
                if factor < 1 and term <= least * (1 - factor):
                    left += term / (1 - factor)
                    break
                whole += term
        for k in range(low, high):
            terms[TILE + k * TERM_ROW + lane] *= mass / whole
        first, end, lost = min(first, low), max(end, high), lost + left * mass / whole
    sums[DROPPED] += lost
    return DONE, first, end


@kernel
def gather(keys: Ints, masses: Floats, direction: Ints, pivot: int, table: TileTable, tally: Ints) -> int:
    """Add single states, whose keys are columns, to the table. It stops if that is FULL."""
    short_loops()
    for state in range(tally[NEXT], masses.size):
        if tally[COUNT] + 1 >= table.keys.shape[0]:
            tally[NEXT] = state
            return FULL
        lane = keys[pivot, state] & (TILE - 1)
        for column in range(direction.size):
            table.keys[tally[COUNT], column] = keys[column, state] - lane * direction[column]
        tile = _tile(table, tally)
        table.masses[tile, lane] += masses[state]
        table.links[tile, 2] += 1
    return DONE


@kernel
def join(tiles: Tiles, table: TileTable, tally: Ints) -> None:
    """Add tiles to a table that has room for all of them."""
    short_loops()
    for tile in range(tiles.keys.shape[0]):
        for column in range(tiles.keys.shape[1]):
            table.keys[tally[COUNT], column] = tiles.keys[tile, column]
        _add(table, _tile(table, tally), load(tiles.masses, tile * TILE, TILE))


@kernel
def enter_all(table: TileTable, tally: Ints) -> None:
    """Fill the empty slots of a table whose tiles have been copied from a smaller one."""
    count, tally[COUNT] = tally[COUNT], 0
    for tile in range(count):
        masses = load(table.masses, tile * TILE, TILE)
        onward, beside, terms = table.links[tile, 0], table.links[tile, 1], table.links[tile, 2]
        _tile(table, tally)
        store(table.masses, tile * TILE, masses)
        table.links[tile, 0], table.links[tile, 1], table.links[tile, 2] = onward, beside, terms


@kernel
def listed(tiles: Tiles, direction: Ints, states: Ints, masses: Floats, places: Ints) -> int:
    """Write the states that hold mass as columns, with their masses and their places in the tiles. Returns how many."""
    short_loops()
    count = 0
    for tile in range(tiles.keys.shape[0]):
        held = lanes_above(load(tiles.masses, tile * TILE, TILE), 0.0)
        if held:
            for lane in range(first_lane(held), end_lane(held)):
                mass = entry(tiles.masses, tile * TILE + lane)
                if mass:
                    for row in range(states.shape[0]):
                        states[row, count] = tiles.keys[tile, row] + lane * direction[row]
                    masses[count], places[count] = mass, tile * TILE + lane
                    count += 1
    return count
