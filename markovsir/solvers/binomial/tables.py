"""The law of one step's infections on a level, for each number of infectives."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.kernels import inlined, kernel
from markovsir.rounding import ROUNDOFF
from markovsir.solvers.binomial.engine import LEAST_CHANCE, NEGLIGIBLE, binomial
from markovsir.vectors import aligned_zeros, load, store

#: So many neighbouring columns are worked out together, or not at all.
STRIP = 8
#: Odds within this factor of 1 can be raised to that power.
_ORDINARY_ODDS = 1e20


class Table(NamedTuple):
    """For each y from `low` up, with a column for each outcome."""

    low: int
    #: By y and column, with zeros after the last column to fill its strip.
    chances: Floats
    #: By strip and y, the sum of its chances, with zeros after the last y.
    by_strip: Floats
    #: By y, the chance that is in no column.
    lost: Floats
    #: By column, the number infected in all, and the fall in the level's number.
    infections: Ints
    falls: Ints


def infection_table(
    x: Sequence[int],
    strides: Sequence[int],
    odds: Floats,
    low: int,
    cut: float,
    check_memory: Callable[[float], None],
) -> Table:
    """Groups are infected independently, so the table is the outer product of theirs."""
    rows = odds.shape[1]
    lost = np.zeros(rows)
    chances, by_strip, infections = _of_group(x[0], odds[0], cut, lost, check_memory)
    falls = infections if len(x) == 1 else strides[0] * infections
    for group in range(1, len(x)):
        own, _, counts = _of_group(x[group], odds[group], cut, lost, check_memory)
        columns = infections.size * counts.size
        check_memory(8.0 * columns * (2 * rows + 4))
        product = chances[:, : infections.size, None] * own[:, None, : counts.size]
        chances, by_strip = _in_strips(rows, columns)
        chances[:, :columns] = product.reshape(rows, columns)
        _sum_strips(chances, by_strip, 0, rows)
        infections = np.add.outer(infections, counts).ravel()
        falls = np.add.outer(falls, strides[group] * counts).ravel()
    return Table(low, chances, by_strip, lost, infections, falls)


def _of_group(
    trials: int, odds: Floats, cut: float, lost: Floats, check_memory: Callable[[float], None]
) -> tuple[Floats, Floats, Ints]:
    """The chances, their sums by strip, and each column's number infected."""
    row = np.empty(trials + 1)
    fewest, most = _reach(trials, odds, cut, row)
    check_memory(8.0 * odds.size * (most - fewest))
    chances, by_strip = _in_strips(odds.size, most - fewest + 1)
    _fill(trials, odds, cut, fewest, most, row, np.empty((2, chances.shape[1])), chances, by_strip, lost)
    return chances, by_strip, np.arange(fewest, most + 1)


def _in_strips(rows: int, columns: int) -> tuple[Floats, Floats]:
    """Zeros. Each row of a strip is one cache line, and an odd number of strips spreads them over the cache."""
    strips = -(-columns // STRIP)
    return aligned_zeros((rows, STRIP * (strips | 1))), np.zeros((strips, rows + STRIP))


@kernel
def _reach(trials: int, odds: Floats, cut: float, row: Floats) -> tuple[int, int]:
    """In whole strips. The more infectives, the more infections, so the first and last rows reach furthest."""
    if not odds.size:
        return 0, 0
    fewest, most = binomial(trials, odds[0], cut, row)[0], binomial(trials, odds[-1], cut, row)[1]
    return fewest, min(fewest + (most - fewest | STRIP - 1), trials)


@kernel
def _fill(
    trials: int,
    odds: Floats,
    cut: float,
    fewest: int,
    most: int,
    row: Floats,
    leaps: Floats,
    chances: Floats,
    by_strip: Floats,
    lost: Floats,
) -> None:
    for column in range(leaps.shape[1]):  # The ratios of C(trials, k) a strip up, and back down.
        ratio = 1.0
        for k in range(fewest + column, fewest + column + STRIP):
            ratio *= max(trials - k, 0) / (k + 1)
        leaps[0, column], leaps[1, column] = ratio, 1 / ratio
    for y in range(odds.size):
        outside = _by_strips(trials, odds[y], cut, fewest, leaps, chances[y], by_strip[:, y])
        if outside > ROUNDOFF / 64:
            outside = _one_by_one(trials, odds[y], cut, fewest, most, row, chances[y])
            _sum_strips(chances, by_strip, y, y + 1)
        lost[y] += outside


@inlined
def _by_strips(
    trials: int, odds: float, cut: float, fewest: int, leaps: Floats, chances: Floats, by_strip: Floats
) -> float:
    """As `binomial` does from the mode, but each strip comes from its neighbour. Returns a bound on the rest.

    The row is of use only if that is too small to change its sum.
    """
    mode = int((trials + 1) / (1 + 1 / odds)) - fewest
    low = high = mode & -STRIP
    end = STRIP * by_strip.size
    if not (1 / _ORDINARY_ODDS < odds < _ORDINARY_ODDS and 0 <= low < end and fewest + low + STRIP <= trials):
        return 1.0
    chances[mode] = 1
    for column in range(mode + 1, low + STRIP):
        chances[column] = chances[column - 1] * (odds * ((trials - fewest - column + 1) / (fewest + column)))
    for column in range(mode, low, -1):
        chances[column - 1] = chances[column] * ((fewest + column) / (odds * (trials - fewest - column + 1)))

    cut, power = max(min(cut, NEGLIGIBLE), LEAST_CHANCE), odds**STRIP
    while high + STRIP < end and chances[high + STRIP - 1] >= cut:
        store(chances, high + STRIP, load(chances, high, STRIP) * (power * load(leaps[0], high, STRIP)))
        high += STRIP
    while low > 0 and chances[low] >= cut:
        low -= STRIP
        store(chances, low, load(chances, low + STRIP, STRIP) * (1 / power * load(leaps[1], low, STRIP)))

    total = 0.0
    for column in range(low, high + 1, STRIP):
        by_strip[column // STRIP] = _sum_of_strip(chances[column:])
        total += by_strip[column // STRIP]
    share = 1 / total
    for column in range(low, high + 1, STRIP):
        store(chances, column, share * load(chances, column, STRIP))
        by_strip[column // STRIP] *= share
    # Beyond each end the ratios only fall.
    first, last = fewest + low, fewest + high + STRIP - 1
    down, up = first / (odds * (trials - first + 1)), odds * max(trials - last, 0) / (last + 1)
    if max(down, up) >= 1:
        return 1.0
    return float(chances[low] * down / (1 - down) + chances[high + STRIP - 1] * up / (1 - up))


@inlined
def _one_by_one(
    trials: int, odds: float, cut: float, fewest: int, most: int, row: Floats, chances: Floats
) -> float:
    """Returns a bound on the chance that is in no column."""
    low, high, outside = binomial(trials, odds, cut, row)
    chances[:] = 0
    for k in range(low, high + 1):
        if fewest <= k <= most:
            chances[k - fewest] = row[k]
        else:
            outside += row[k]
    return outside


@inlined
def _sum_of_strip(row: Floats) -> float:
    return float(((row[0] + row[1]) + (row[2] + row[3])) + ((row[4] + row[5]) + (row[6] + row[7])))


@kernel
def _sum_strips(chances: Floats, by_strip: Floats, first: int, end: int) -> None:
    for y in range(first, end):
        for strip in range(len(by_strip)):
            by_strip[strip, y] = _sum_of_strip(chances[y, STRIP * strip :])
