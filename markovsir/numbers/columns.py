"""Grouping the equal columns of an array of whole numbers. It is several times as fast as `np.unique(axis=1)`."""

import numpy as np

from markovsir.arrays import Ints


def distinct_columns(columns: Ints) -> tuple[Ints, Ints]:
    """The first position of each distinct column, sorted by the last row first, and each column's index among them."""
    order = np.lexsort(columns) if len(columns) else np.arange(columns.shape[1])
    is_new = np.ones(order.size, bool)
    is_new[1:] = np.diff(columns[:, order]).any(axis=0)
    numbers = np.empty(order.size, np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return order[is_new], numbers
