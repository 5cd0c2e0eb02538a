"""The highest point of a log-likelihood, in positions that have no bounds.

Far from its top, a log-likelihood is a cliff on one side and a plateau on the other, and derivatives say
little. So long strides along each axis come first, and then SciPy's trust-region Newton method, in turn.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from markovsir.arrays import Floats, Mask
from markovsir.inference.parameter_scales import FURTHEST

Objective: TypeAlias = Callable[[Floats], float]

#: Log-likelihoods that differ by less than this are level.
LOGLIK_TOL = 1e-6
#: A plateau that lasts to this position is taken to go on for ever.
FAR = 25.0
LONGEST_STRIDE = 3.0

_ROUNDS, _ITERATIONS = 12, 60
#: Of finite differences. It balances their error against noise of about 1e-12 in the heights.
_STEP = 3e-4
#: A smaller curvature than this may be that noise.
_LEAST_CURVATURE = 1e-3


class Optimum(NamedTuple):
    position: Floats
    loglik: float
    converged: bool
    #: For each axis, whether it is level or higher all the way down, and all the way up.
    is_unbounded: Mask
    #: Minus the second derivatives.
    curvature: Floats


def maximise(objective: Objective, start: Floats) -> Optimum:
    at = _cached(objective)
    position, is_unbounded = start, np.zeros((start.size, 2), bool)
    for turn in range(_ROUNDS):
        before = at(position)
        for axis in range(start.size):
            for side, direction in enumerate((-1, 1)):
                position, is_unbounded[axis, side] = _line_search(at, position, axis, direction)
        if not start.size or at(position) == -math.inf or (turn and at(position) - before < LOGLIK_TOL / 100):
            break
        position = _newton(at, position)
    slope, curvature = _derivatives(at, position)
    converged = turn < _ROUNDS - 1 and _predicted_gain(slope, curvature) < LOGLIK_TOL
    return Optimum(position, at(position), converged, is_unbounded, curvature)


def _cached(objective: Objective) -> Objective:
    at = functools.cache(lambda *position: objective(np.array(position)))
    return lambda position: at(*position.tolist())


def _line_search(at: Objective, start: Floats, axis: int, direction: int) -> tuple[Floats, bool]:
    """Go one way until the ground falls. Returns the best point, and whether it never did."""
    best, here, stride, flat_strides = start, start, 1.0, 0
    while direction * here[axis] < FURTHEST:
        before, here = at(here), here + direction * stride * np.eye(start.size)[axis]
        if at(here) < at(best) - LOGLIK_TOL - 1e-13 * abs(at(best)):
            return best, False
        if at(here) > at(best) + 1e-10:
            best = here
        flat_strides = 0 if abs(at(here) - before) > LOGLIK_TOL / 1000 else flat_strides + 1
        if flat_strides >= 2 and (direction * here[axis] > FAR or at(best) > at(start) + LOGLIK_TOL):
            break
        stride = min(2 * stride, LONGEST_STRIDE)
    return best, True


def _newton(at: Objective, start: Floats) -> Floats:
    from scipy import optimize

    minimize: Any = optimize.minimize  # Its stubs allow no function for hess that takes only the position.

    def stop_at_the_maximum(intermediate_result: Any) -> None:
        gain = _predicted_gain(*_derivatives(at, intermediate_result.x))
        if not 1e-10 + 1e-13 * abs(intermediate_result.fun) < gain < math.inf:
            raise StopIteration

    def regularised_curvature(position: Floats) -> Floats:
        """Level ground is taken to bend down a little, or the search would follow the noise along it."""
        eigenvalues, directions = np.linalg.eigh(np.nan_to_num(_derivatives(at, position)[1]))
        noise = 3e-8 * (100 + min(abs(at(position)), 1e100))
        return np.asarray(
            directions * np.where(np.abs(eigenvalues) < noise, noise, eigenvalues) @ directions.T
        )

    options: Any = {"gtol": 1e-8, "maxiter": _ITERATIONS, "max_trust_radius": 2 * LONGEST_STRIDE}
    found: Floats = minimize(
        lambda x: -at(x),
        start,
        method="trust-exact",
        jac=lambda x: -np.nan_to_num(_derivatives(at, x)[0]),
        hess=regularised_curvature,
        callback=stop_at_the_maximum,
        options=options,
    ).x
    # Heights cannot tell the last digits of the position apart, but slopes can.
    slope, curvature = _derivatives(at, found)
    if (
        _predicted_gain(slope, curvature) < LOGLIK_TOL
        and np.linalg.eigvalsh(curvature)[0] > 100 * _LEAST_CURVATURE
    ):
        return np.asarray(found + np.linalg.solve(curvature, slope))
    return found


def _derivatives(at: Objective, position: Floats) -> tuple[Floats, Floats]:
    """The slope and the curvature by central differences. They are NaN beside a point that has no height."""
    steps, middle = _STEP * np.eye(position.size), at(position)
    pairs = [(i, j) for i in range(position.size) for j in range(i + 1)]
    offsets = [steps[i] + steps[j] * (i != j) for i, j in pairs]
    up, down = (np.zeros(steps.shape) for _ in range(2))
    for (i, j), offset in zip(pairs, offsets, strict=True):
        up[i, j] = up[j, i] = at(position + offset) - middle
        down[i, j] = down[j, i] = at(position - offset) - middle
    if not (np.isfinite(up).all() and np.isfinite(down).all()):
        return np.full(position.size, np.nan), np.full(steps.shape, np.nan)
    differences = up + down
    along = np.diag(differences)
    mixed = np.where(steps > 0, differences, (differences - along - along[:, None]) / 2)
    return np.diag(up - down) / (2 * _STEP), -mixed / _STEP**2


def _predicted_gain(slope: Floats, curvature: Floats) -> float:
    """What a step of Newton's method would gain."""
    if np.isnan(slope).any():
        return math.inf
    eigenvalues, directions = np.linalg.eigh(curvature)
    return float(np.sum((slope @ directions) ** 2 / np.maximum(np.abs(eigenvalues), _LEAST_CURVATURE)) / 2)
