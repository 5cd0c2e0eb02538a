"""A matrix or a vector of a chain, with its states as labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from markovsir import checks
from markovsir.chains.states import States
from markovsir.errors import InvalidModel

#: A table is dense, so it has the square of this many cells.
_MOST_STATES = 3000


def labelled(states: States, names: Sequence[str], matrix: Any) -> Any:
    import pandas as pd

    from markovsir.descriptions.tables import StateFrame, StateSeries

    size, shape = states.size, getattr(matrix, "shape", None)
    if shape not in ((size, size), (size,), (size, 1)):
        found = checks.shown(matrix) if shape is None else f"one of the shape {shape}"
        raise InvalidModel(
            f"labelled() takes a matrix or a vector with a row for each of the model's {size:,} states, such as "
            f"generator() or expected_durations(), not {found}."
        )
    if shape == (size, size) and size > _MOST_STATES:
        raise InvalidModel(
            f"A table can hold a matrix of {_MOST_STATES:,} states, and this one has {size:,}. Keep it sparse, and "
            "find a state's row with states.index(state)."
        )
    values = matrix.toarray() if hasattr(matrix, "toarray") else np.array(matrix.tolist())
    index = pd.MultiIndex.from_arrays(list(states.to_array().T), names=list(names))
    return StateFrame(values, index, index) if shape == (size, size) else StateSeries(values.ravel(), index)
