"""Linear independence, used to find the sums of compartments that are determined by other sums."""

import math
from collections.abc import Iterable

import numpy as np

from markovsir.arrays import Ints


def independent(rows: Iterable[Ints], known: Iterable[Ints] = ()) -> list[int]:
    """The indices of the rows that are linearly independent of the known rows and of the rows before them."""
    known = list(known)
    basis: dict[int, np.ndarray] = {}
    for k, row in enumerate([*known, *rows]):
        rest = row.astype(float)
        for unit in basis.values():
            rest -= (rest @ unit) * unit
        if (square := rest @ rest) > 1e-12:
            basis[k] = rest / math.sqrt(square)
    return [k - len(known) for k in basis if k >= len(known)]
