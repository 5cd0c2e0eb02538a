"""Tables of the distribution of the infections in one step, for fixed susceptibles and each number y of infectives."""

from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.numbers.rounding import ROUNDOFF
from markovsir.runtime.kernels import add_to, allocating, inlined, kernel, separate
from markovsir.runtime.vectors import filled, load, store
from markovsir.solvers.binomial.engine_base import LEAST_PROBABILITY, NEGLIGIBLE, binomial

#: The number of neighbouring columns, called a strip, that are computed or skipped together.
STRIP = 8
#: Odds within this factor of 1 can be raised to the power STRIP without overflow or underflow.
_ORDINARY_ODDS = 1e20


class InfectionTable(NamedTuple):
    """A table with one row for each y from `low` up, and one column for each outcome of the step."""

    low: int
    #: The probabilities by y and column. Zeros after the last column fill up its strip.
    probabilities: Floats
    #: The sum of the probabilities in each strip, by strip and y. Zeros follow the last y.
    by_strip: Floats
    #: For each y, a bound on the probability of the outcomes that have no column.
    lost: Floats
    #: For each column, the total number of new cases, and the amount by which they lower the level's number.
    infections: Ints
    decrements: Ints


@allocating
def outcome_ranges(x: Ints, odds: Floats, ys: tuple[int, int], cut: float) -> tuple[Ints, float]:
    """For each group, its fewest infections and its number of outcomes; and the table's number of columns.

    The numbers of outcomes are rounded up to whole strips where the group is large enough. More infectives cause more
    infections, so the first y gives the lower end of the range and the last y the upper end.
    """
    ranges, columns = np.empty((x.size, 2), np.int64), 1.0
    for group in range(x.size):
        fewest, most, row = 0, -1, np.empty(x[group] + 1)
        if ys[0] < ys[1]:
            fewest = binomial(x[group], odds[group, ys[0]], cut, row)[0]
            most = binomial(x[group], odds[group, ys[1] - 1], cut, row)[1]
        ranges[group, 0], ranges[group, 1] = fewest, min(most - fewest | STRIP - 1, x[group] - fewest) + 1
        columns *= ranges[group, 1]
    return ranges, columns


@separate
@allocating
def infection_table(
    x: Ints, strides: Ints, odds: Floats, ys: tuple[int, int], cut: float, ranges: Ints
) -> InfectionTable:
    """Groups are infected independently, so the table is the outer product of theirs."""
    table = _of_group(x[0], strides[0], odds[0], ys, cut, ranges[0])
    for group in range(1, x.size):
        own = _of_group(x[group], strides[group], odds[group], ys, cut, ranges[group])
        before, table = table, _blank(ys, table.decrements.size * own.decrements.size)
        _outer_product(before, own, table)
    return table


@allocating
def _of_group(
    trials: int, stride: int, odds: Floats, ys: tuple[int, int], cut: float, ranges: Ints
) -> InfectionTable:
    table = _blank(ys, ranges[1])
    for column in range(ranges[1]):
        table.infections[column], table.decrements[column] = ranges[0] + column, stride * (ranges[0] + column)
    row, strip_ratios = np.empty(trials + 1), np.empty((2, table.probabilities.shape[1]))
    _fill(trials, odds[ys[0] : ys[1]], cut, ranges[0], row, strip_ratios, table)
    return table


@allocating
def _blank(ys: tuple[int, int], columns: int) -> InfectionTable:
    """An empty table. Each row of a strip is one cache line.

    The number of strips is made odd, so that the rows of one strip do not compete for the same places in the cache.
    """
    rows, strips = ys[1] - ys[0], (columns + STRIP - 1) // STRIP
    width = STRIP * (strips | 1)
    room = np.empty(rows * width + STRIP)
    first = -np.int64(room.ctypes.data) // 8 % STRIP
    probabilities, by_strip = (
        room[first : first + rows * width].reshape(rows, width),
        np.zeros((strips, rows + STRIP)),
    )
    return InfectionTable(
        ys[0],
        probabilities,
        by_strip,
        np.empty(rows),
        np.empty(columns, np.int64),
        np.empty(columns, np.int64),
    )


@kernel
def _outer_product(one: InfectionTable, other: InfectionTable, table: InfectionTable) -> None:
    size = other.decrements.size
    for column in range(one.decrements.size):
        for k in range(size):
            table.infections[column * size + k] = one.infections[column] + other.infections[k]
            table.decrements[column * size + k] = one.decrements[column] + other.decrements[k]
    for y in range(table.lost.size):
        table.probabilities[y] = 0
        for column in range(one.decrements.size):
            add_to(
                table.probabilities[y, column * size :],
                other.probabilities[y, :size],
                one.probabilities[y, column],
            )
        _sum_strips(table, y)
        table.lost[y] = one.lost[y] + other.lost[y]


@kernel
def _fill(
    trials: int,
    odds: Floats,
    cut: float,
    fewest: int,
    row: Floats,
    strip_ratios: Floats,
    table: InfectionTable,
) -> None:
    _, probabilities, by_strip, lost, infections, _ = table
    # strip_ratios holds C(trials, k + STRIP) / C(trials, k) and its inverse.
    for column in range(STRIP * len(by_strip)):
        ratio = 1.0
        for k in range(fewest + column, fewest + column + STRIP):
            ratio *= max(trials - k, 0) / (k + 1)
        strip_ratios[0, column], strip_ratios[1, column] = ratio, 1 / ratio
    for y in range(odds.size):
        lost[y] = _by_strips(trials, odds[y], cut, fewest, strip_ratios, probabilities[y], by_strip[:, y])
        if lost[y] > ROUNDOFF / 64:
            lost[y] = _one_by_one(
                trials, odds[y], cut, fewest, fewest + infections.size - 1, row, probabilities[y]
            )
            _sum_strips(table, y)


@inlined
def _by_strips(
    trials: int,
    odds: float,
    cut: float,
    fewest: int,
    strip_ratios: Floats,
    probabilities: Floats,
    by_strip: Floats,
) -> float:
    """Fill in one row from the mode outwards as `binomial` does, but a whole strip at a time.

    Returns a bound on the probability outside the row. The row is normalised by its own sum, so it is valid only if
    that bound is below the rounding error.
    """
    mode = int((trials + 1) / (1 + 1 / odds)) - fewest
    low = high = mode & -STRIP
    end = STRIP * by_strip.size
    if not (1 / _ORDINARY_ODDS < odds < _ORDINARY_ODDS and 0 <= low < end and fewest + low + STRIP <= trials):
        return 1.0
    probabilities[mode] = 1
    for column in range(mode + 1, low + STRIP):
        probabilities[column] = probabilities[column - 1] * (
            odds * ((trials - fewest - column + 1) / (fewest + column))
        )
    for column in range(mode, low, -1):
        probabilities[column - 1] = probabilities[column] * (
            (fewest + column) / (odds * (trials - fewest - column + 1))
        )

    cut, power = max(min(cut, NEGLIGIBLE), LEAST_PROBABILITY), odds**STRIP
    while high + STRIP < end and probabilities[high + STRIP - 1] >= cut:
        store(
            probabilities,
            high + STRIP,
            load(probabilities, high, STRIP) * (power * load(strip_ratios[0], high, STRIP)),
        )
        high += STRIP
    while low > 0 and probabilities[low] >= cut:
        low -= STRIP
        store(
            probabilities,
            low,
            load(probabilities, low + STRIP, STRIP) * (1 / power * load(strip_ratios[1], low, STRIP)),
        )

    total = 0.0
    for column in range(low, high + 1, STRIP):
        by_strip[column // STRIP] = _sum_of_strip(probabilities[column:])
        total += by_strip[column // STRIP]
    share = 1 / total
    for column in range(0, end, STRIP):
        if low <= column <= high:
            store(probabilities, column, share * load(probabilities, column, STRIP))
            by_strip[column // STRIP] *= share
        else:
            store(probabilities, column, filled(0.0, STRIP))
    # Beyond each end the ratios get smaller, so geometric series bound the two tails.
    first, last = fewest + low, fewest + high + STRIP - 1
    down, up = first / (odds * (trials - first + 1)), odds * max(trials - last, 0) / (last + 1)
    if max(down, up) >= 1:
        return 1.0
    return float(probabilities[low] * down / (1 - down) + probabilities[high + STRIP - 1] * up / (1 - up))


@inlined
def _one_by_one(
    trials: int, odds: float, cut: float, fewest: int, most: int, row: Floats, probabilities: Floats
) -> float:
    """Fill in one row by `binomial`. Returns a bound on the probability of the outcomes that have no column."""
    low, high, outside = binomial(trials, odds, cut, row)
    probabilities[:] = 0
    for k in range(low, high + 1):
        if fewest <= k <= most:
            probabilities[k - fewest] = row[k]
        else:
            outside += row[k]
    return outside


@inlined
def _sum_of_strip(row: Floats) -> float:
    return float(((row[0] + row[1]) + (row[2] + row[3])) + ((row[4] + row[5]) + (row[6] + row[7])))


@inlined
def _sum_strips(table: InfectionTable, y: int) -> None:
    for strip in range(len(table.by_strip)):
        table.by_strip[strip, y] = _sum_of_strip(table.probabilities[y, STRIP * strip :])
