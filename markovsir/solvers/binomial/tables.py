"""The law of one step's infections on a level, for each number of infectives."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.kernels import kernel
from markovsir.solvers.binomial.engine import binomial
from markovsir.vectors import aligned_zeros

#: So many neighbouring columns are worked out together, or not at all.
STRIP = 8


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
    chances, infections = _of_group(x[0], odds[0], cut, lost, check_memory)
    falls = strides[0] * infections
    for group in range(1, len(x)):
        own, counts = _of_group(x[group], odds[group], cut, lost, check_memory)
        columns = infections.size * counts.size
        check_memory(8.0 * columns * (2 * rows + 4))
        product = chances[:, : infections.size, None] * own[:, None, : counts.size]
        chances = _in_strips(rows, columns)
        chances[:, :columns] = product.reshape(rows, columns)
        infections = np.add.outer(infections, counts).ravel()
        falls = np.add.outer(falls, strides[group] * counts).ravel()
    by_strip = np.zeros((-(-infections.size // STRIP), rows + STRIP))
    _sum_strips(chances, by_strip)
    return Table(low, chances, by_strip, lost, infections, falls)


def _of_group(
    trials: int, odds: Floats, cut: float, lost: Floats, check_memory: Callable[[float], None]
) -> tuple[Floats, Ints]:
    """The chances, and each column's number infected."""
    row = np.empty(trials + 1)
    # The more infectives, the more infections, so the first and last rows reach furthest.
    fewest = binomial(trials, odds[0], cut, row)[0] if odds.size else 0
    most = binomial(trials, odds[-1], cut, row)[1] if odds.size else 0
    check_memory(8.0 * odds.size * (most - fewest))
    chances = _in_strips(odds.size, most - fewest + 1)
    _fill(trials, odds, cut, fewest, most, row, chances, lost)
    return chances, np.arange(fewest, most + 1)


def _in_strips(rows: int, columns: int) -> Floats:
    """Zeros. Each row of a strip is one cache line, and an odd number of strips spreads them over the cache."""
    return aligned_zeros((rows, STRIP * (-(-columns // STRIP) | 1)))


@kernel
def _fill(
    trials: int, odds: Floats, cut: float, fewest: int, most: int, row: Floats, chances: Floats, lost: Floats
) -> None:
    for y in range(odds.size):
        low, high, outside = binomial(trials, odds[y], cut, row)
        for k in range(low, min(fewest, high + 1)):
            outside += row[k]
        for k in range(max(most + 1, low), high + 1):
            outside += row[k]
        lost[y] += outside
        low, high = max(low, fewest), min(high, most)
        source, into = row[low : high + 1], chances[y, low - fewest :]
        for k in range(source.size):
            into[k] = source[k]


@kernel
def _sum_strips(chances: Floats, by_strip: Floats) -> None:
    for y in range(len(chances)):
        for strip in range(len(by_strip)):
            row, total = chances[y, STRIP * strip :], 0.0
            for k in range(STRIP):
                total += row[k]
            by_strip[strip, y] = total
