"""Adding up many rows by their kind."""

import numpy as np

from markovsir.arrays import Floats, Ints, Numbers
from markovsir.runtime.kernels import kernel


def totals(kinds: Ints, amounts: Numbers, size: int = 0) -> Floats:
    return np.bincount(kinds, amounts, size).astype(float, copy=False)


def distinct(*columns: Ints) -> tuple[Ints, Ints]:
    """Number the distinct rows of these columns. Return each row's number, and one example row for each number."""
    import pandas as pd

    keys, size = np.zeros(columns[0].size, np.int64), 1
    for column in columns:
        width = int(column.max(initial=0)) + 1
        if size * width >= 2**63:
            (keys, kinds), (column, values) = pd.factorize(keys), pd.factorize(column)
            size, width = kinds.size, values.size
        _append_digit(keys, np.ascontiguousarray(column, np.int64), width)
        size *= width
    if size <= 4 * keys.size:
        rows = np.full(size, -1)
        _note_rows(keys, rows)
        return (np.cumsum(rows >= 0) - 1)[keys], rows[rows >= 0]
    numbers, kinds = pd.factorize(keys)
    rows = np.empty(kinds.size, np.int64)
    _note_rows(numbers, rows)
    return numbers, rows


@kernel
def _append_digit(keys: Ints, digits: Ints, base: int) -> None:
    for row in range(keys.size):
        keys[row] = keys[row] * base + digits[row]


@kernel
def _note_rows(keys: Ints, rows: Ints) -> None:
    for row in range(keys.size):
        rows[keys[row]] = row
