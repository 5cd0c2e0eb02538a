"""Adding up many rows by their kind."""

import numpy as np

from markovsir.arrays import Floats, Ints, Numbers


def totals(kinds: Ints, amounts: Numbers, size: int = 0) -> Floats:
    return np.bincount(kinds, amounts, size).astype(float, copy=False)


def distinct(*columns: Ints) -> tuple[Ints, Ints]:
    """A number for each distinct row of these columns of counts, and a row that has each number."""
    import pandas as pd

    keys, size = np.zeros(columns[0].size, np.int64), 1
    for column in columns:
        width = int(column.max(initial=0)) + 1
        if size * width >= 2**63:
            (keys, kinds), (column, values) = pd.factorize(keys), pd.factorize(column)
            size, width = kinds.size, values.size
        keys, size = keys * width + column, size * width
    if size <= 4 * keys.size:
        rows = np.full(size, -1)
        rows[keys] = np.arange(keys.size)
        return np.cumsum(rows >= 0)[keys] - 1, rows[rows >= 0]
    numbers, kinds = pd.factorize(keys)
    rows = np.empty(kinds.size, np.int64)
    rows[numbers] = np.arange(numbers.size)
    return numbers, rows
