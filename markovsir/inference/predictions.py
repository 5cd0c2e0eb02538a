"""The distribution of an observed value, which is a mixture over the states."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from markovsir.arrays import Floats
from markovsir.observations.distributions import Distribution, Exact

#: The quantiles that are given, by the names of their columns.
LEVELS = {"low": 0.025, "median": 0.5, "high": 0.975}


def summary(distribution: Distribution, arguments: Sequence[Floats], weights: Floats) -> dict[str, float]:
    """The mean, the standard deviation and the quantiles, where each state has these arguments and this weight."""
    table, numbers = np.unique(np.broadcast_arrays(weights, *arguments)[1:], axis=1, return_inverse=True)
    weights, parts = np.bincount(numbers.ravel(), weights).astype(float), distribution.frozen(list(table))
    mean = float(weights @ parts.mean())
    moments = {"expected": mean, "std": float(weights @ (parts.var() + (parts.mean() - mean) ** 2)) ** 0.5}
    if isinstance(distribution, Exact):
        places = np.searchsorted(np.cumsum(weights), list(LEVELS.values()))
        return moments | dict(zip(LEVELS, table[0, places].tolist(), strict=True))
    return moments | {
        name: _quantile(parts, weights, level, distribution.is_count) for name, level in LEVELS.items()
    }


def _quantile(parts: Any, weights: Floats, level: float, is_count: bool) -> float:
    """By bisection, between the least and the greatest of the parts' own quantiles."""
    own = parts.ppf(level)
    low, high = float(own.min()) - is_count, float(own.max())
    for _ in range(60):
        middle = (low + high) // 2 if is_count else (low + high) / 2
        if not low < middle < high:
            break
        low, high = (low, middle) if weights @ parts.cdf(middle) >= level else (middle, high)
    return high
