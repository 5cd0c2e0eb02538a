"""The search for the factors on some parameters that make the data likeliest. Each try is a solve."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from markovsir.arrays import Floats

#: A factor is fitted within e to this power of 1.
_FARTHEST = 10.0
#: The loss of a hypothesis that does not exist.
_ABSENT = 1e30


def likeliest_factors(loglik: Callable[[list[float]], float | None], count: int) -> list[float]:
    """Starting from 1. `loglik` is None for factors that give no hypothesis."""

    def loss(logs: Floats) -> float:
        value = loglik(np.exp(logs).tolist()) if max(abs(logs)) <= _FARTHEST else None
        return _ABSENT if value is None else -value

    if count == 1:
        return [math.exp(_lowest_on_line(cache(lambda log: loss(np.array([log])))))]
    return [math.exp(log) for log in _lowest_in_space(loss, count)]


def _lowest_on_line(loss: Callable[[float], float]) -> float:
    from scipy.optimize import minimize_scalar

    near, middle = (0.0, 0.1) if loss(0.1) < loss(0.0) else (0.1, 0.0)
    while abs(far := middle + 2 * (middle - near)) < _FARTHEST and loss(far) < loss(middle):
        if abs(middle) > 1 and loss(middle) - loss(far) < 0.05:
            return middle  # The likelihood has levelled out, as when everybody is infected.
        near, middle = middle, far
    # The width of the likelihood's peak is about that of the bracket over the root of its depth.
    depth = min(max(loss(near), loss(far)) - loss(middle), 1e12) if abs(far) < _FARTHEST else 1
    options: Any = {"xatol": min(0.02, 0.05 * abs(far - near) / math.sqrt(1 + depth))}
    found = minimize_scalar(loss, bounds=(min(near, far), max(near, far)), method="bounded", options=options)
    return min(float(found.x), middle, key=loss)


def _lowest_in_space(loss: Callable[[Floats], float], count: int) -> Floats:
    from scipy.optimize import minimize

    simplex = np.vstack([np.zeros(count), 0.3 * np.eye(count)])
    options: Any = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 0.05, "maxfev": 100 * count}
    return minimize(loss, np.zeros(count), method="Nelder-Mead", options=options).x
