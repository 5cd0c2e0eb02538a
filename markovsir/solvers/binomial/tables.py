"""The law of one step's infections on a level, for each number of infectives."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.kernels import LANES, kernel
from markovsir.solvers.binomial.engine import binomial


class Table(NamedTuple):
    """The law of a step's infections, for each y in a range."""

    #: By y and column, with spare zeros after the last column.
    chances: Floats
    #: By y, the chance that is in no column.
    lost: Floats
    #: By column, the number infected in each group, and in all.
    infections: Ints
    totals: Ints


def infection_table(
    x: tuple[int, ...], odds: Floats, cut: float, check_memory: Callable[[float], None]
) -> Table:
    """Groups are infected independently, so the table is the outer product of theirs."""
    count = odds.shape[1]
    lost, tables, infections = np.zeros(count), [], np.zeros((1, 0), np.int64)
    for trials, group_odds in zip(x, odds, strict=True):
        row = np.empty(trials + 1)
        # The more infectives, the more infections, so the first and last rows reach furthest.
        low = binomial(trials, group_odds[0], cut, row)[0] if count else 0
        high = binomial(trials, group_odds[-1], cut, row)[1] if count else 0
        own = np.tile(np.arange(low, high + 1), len(infections))
        check_memory(8.0 * own.size * (3 * count + len(x)))
        infections = np.column_stack([np.repeat(infections, high - low + 1, axis=0), own])
        tables.append(np.zeros((count, high - low + 1 + LANES)))
        _fill_table(trials, group_odds, cut, low, row, tables[-1], lost)
    return Table(reduce(_outer, tables), lost, infections, infections.sum(axis=1))


def _outer(left: Floats, right: Floats) -> Floats:
    product = left[:, :-LANES, None] * right[:, None, :-LANES]
    return np.pad(product.reshape(len(left), product.shape[1] * product.shape[2]), ((0, 0), (0, LANES)))


@kernel
def _fill_table(
    trials: int, odds: Floats, cut: float, first: int, row: Floats, table: Floats, lost: Floats
) -> None:
    for y in range(odds.size):
        low, high, outside = binomial(trials, odds[y], cut, row)
        lost[y] += outside
        for k in range(low, high + 1):
            if 0 <= k - first < table.shape[1] - LANES:
                table[y, k - first] = row[k]
            else:
                lost[y] += row[k]
