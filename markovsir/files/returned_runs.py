"""One run as a simulator in Python returns it: rows, a tuple of columns, or times and counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def is_nested(value: Any) -> bool:
    """Whether it is a sequence of rows or of columns, to judge by its first item."""
    if isinstance(value, np.ndarray):
        return value.ndim > 1 and value.size > 0
    is_filled = isinstance(value, list | tuple) and bool(value)
    return is_filled and hasattr(value[0], "__len__") and not isinstance(value[0], str)


def columns_in(run: Any) -> dict[Any, Any] | None:
    """The columns by name, or by position if they have no names. None if the run is in none of these forms."""
    if isinstance(run, tuple) or _is_times_and_counts(run):
        return dict(run._asdict()) if hasattr(run, "_asdict") else _columns_of(run)
    if isinstance(run, np.ndarray):
        return dict(enumerate(run.T)) if run.ndim == 2 else None
    if not (isinstance(run, list) and run):
        return None
    if all(isinstance(row, Mapping) for row in run):
        return {name: [row.get(name) for row in run] for name in run[0]}
    if all(isinstance(row, list | tuple | np.ndarray) for row in run) and len(set(map(len, run))) == 1:
        return dict(enumerate(map(list, zip(*run, strict=True))))
    return None


def _is_times_and_counts(parts: Any) -> bool:
    """Whether the result is a pair (times, counts), with the counts in a dict, a DataFrame or one array."""
    if not (isinstance(parts, list | tuple) and len(parts) == 2):
        return False
    is_named = isinstance(parts[1], Mapping) or hasattr(parts[1], "columns")
    return is_named or [np.array(part, object).ndim for part in parts] == [1, 2]


def _columns_of(parts: Any) -> dict[Any, Any]:
    if not _is_times_and_counts(parts):
        return dict(enumerate(parts))
    times, counts = parts
    if isinstance(counts, Mapping) or hasattr(counts, "columns"):
        return {"time": times, **{name: counts[name] for name in counts}}
    return dict(enumerate([times, *(np.transpose(counts) if len(counts) == len(times) else counts)]))
