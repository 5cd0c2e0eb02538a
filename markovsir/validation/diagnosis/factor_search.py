"""The search for the factors on some parameters that maximise the likelihood. Each evaluation needs a solve."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from markovsir.arrays import Floats

#: The largest absolute value of the logarithm of a factor.
_FARTHEST = 10.0
#: The loss for factors that give no valid hypothesis.
_ABSENT = 1e30


def likeliest_factors(loglik: Callable[[list[float]], float | None], count: int) -> list[float]:
    """Maximise `loglik` over `count` factors, starting from 1. It returns None for factors that are not valid."""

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
    # The likelihood's peak is about as wide as the bracket divided by the square root of the loss's range in it.
    depth = min(max(loss(near), loss(far)) - loss(middle), 1e12) if abs(far) < _FARTHEST else 1
    options: Any = {"xatol": min(0.02, 0.05 * abs(far - near) / math.sqrt(1 + depth))}
    found = minimize_scalar(loss, bounds=(min(near, far), max(near, far)), method="bounded", options=options)
    return min(float(found.x), middle, key=loss)


def _lowest_in_space(loss: Callable[[Floats], float], count: int) -> Floats:
    from scipy.optimize import minimize

    simplex = np.vstack([np.zeros(count), 0.3 * np.eye(count)])
    options: Any = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 0.05, "maxfev": 100 * count}
    return minimize(loss, np.zeros(count), method="Nelder-Mead", options=options).x
