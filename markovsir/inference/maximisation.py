"""Maximisation of a log-likelihood over positions: parameters transformed so that they have no bounds.

Far from its maximum, a log-likelihood is often very steep on one side and almost flat on the other, so its
derivatives are a poor guide. The search therefore alternates between long steps along each axis and SciPy's
trust-region Newton method.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from markovsir.arrays import Floats, Mask
from markovsir.inference.parameter_scales import FURTHEST

Objective: TypeAlias = Callable[[Floats], float]

#: Log-likelihoods that differ by less than this count as equal.
LOGLIK_TOL = 1e-6
#: A log-likelihood that is still flat at this position is assumed to stay flat to infinity.
FAR = 25.0
LONGEST_STRIDE = 3.0

_ROUNDS, _ITERATIONS = 12, 60
#: The step of the finite differences. It balances their truncation error against noise of about 1e-12 in the
#: log-likelihood.
_STEP = 3e-4
#: A curvature below this may be only that noise.
_LEAST_CURVATURE = 1e-3


class Optimum(NamedTuple):
    position: Floats
    loglik: float
    converged: bool
    #: Shape (axes, 2): whether the log-likelihood never falls towards -inf, and towards +inf, along each axis.
    is_unbounded: Mask
    #: Minus the Hessian, which is the observed information.
    curvature: Floats


def maximise(objective: Objective, start: Floats) -> Optimum:
    at = cached(objective)
    position, is_unbounded = start, np.zeros((start.size, 2), bool)
    for turn in range(_ROUNDS):
        before = at(position)
        for axis in range(start.size):
            for side, direction in enumerate((-1, 1)):
                position, is_unbounded[axis, side] = _line_search(at, position, axis, direction)
        if not start.size or at(position) == -math.inf or (turn and at(position) - before < LOGLIK_TOL / 100):
            break
        position = _newton(at, position)
    slope, curvature = derivatives(at, position)
    converged = turn < _ROUNDS - 1 and _predicted_gain(slope, curvature) < LOGLIK_TOL
    return Optimum(position, at(position), converged, is_unbounded, curvature)


def cached(objective: Objective) -> Objective:
    at = functools.cache(lambda *position: objective(np.array(position)))
    return lambda position: at(*position.tolist())


def _line_search(at: Objective, start: Floats, axis: int, direction: int) -> tuple[Floats, bool]:
    """Step along an axis until the log-likelihood falls. Return the best point, and whether it never fell."""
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

    minimize: Any = optimize.minimize  # SciPy's type stubs reject a `hess` that takes only the position.

    def stop_at_the_maximum(intermediate_result: Any) -> None:
        gain = _predicted_gain(*derivatives(at, intermediate_result.x))
        if not 1e-10 + 1e-13 * abs(intermediate_result.fun) < gain < math.inf:
            raise StopIteration

    def regularised_curvature(position: Floats) -> Floats:
        """Minus the Hessian.

        Eigenvalues near 0 are made slightly positive, so that the search does not follow noise.
        """
        eigenvalues, directions = np.linalg.eigh(np.nan_to_num(derivatives(at, position)[1]))
        noise = 3e-8 * (100 + min(abs(at(position)), 1e100))
        return np.asarray(
            directions * np.where(np.abs(eigenvalues) < noise, noise, eigenvalues) @ directions.T
        )

    options: Any = {"gtol": 1e-8, "maxiter": _ITERATIONS, "max_trust_radius": 2 * LONGEST_STRIDE}
    found: Floats = minimize(
        lambda x: -at(x),
        start,
        method="trust-exact",
        jac=lambda x: -np.nan_to_num(derivatives(at, x)[0]),
        hess=regularised_curvature,
        callback=stop_at_the_maximum,
        options=options,
    ).x
    # The gradient fixes the last digits of the position better than the values do, so take one more Newton step.
    slope, curvature = derivatives(at, found)
    if (
        _predicted_gain(slope, curvature) < LOGLIK_TOL
        and np.linalg.eigvalsh(curvature)[0] > 100 * _LEAST_CURVATURE
    ):
        return np.asarray(found + np.linalg.solve(curvature, slope))
    return found


def derivatives(at: Objective, position: Floats) -> tuple[Floats, Floats]:
    """The gradient and minus the Hessian, by central differences. They are NaN next to a point with likelihood 0."""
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
    """The increase in the log-likelihood that one Newton step is predicted to give."""
    if np.isnan(slope).any():
        return math.inf
    eigenvalues, directions = np.linalg.eigh(curvature)
    return float(np.sum((slope @ directions) ** 2 / np.maximum(np.abs(eigenvalues), _LEAST_CURVATURE)) / 2)
