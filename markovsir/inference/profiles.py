"""The profile likelihood: the maximum over the other parameters, with one parameter held fixed."""

import math

import numpy as np

from markovsir.arrays import Floats
from markovsir.inference.maximisation import (
    FAR,
    LONGEST_STRIDE,
    Objective,
    Optimum,
    cached,
    derivatives,
    maximise,
)
from markovsir.inference.parameter_scales import FURTHEST

#: A crossing that Newton's method has found stands if the profile there is right to within this.
_CROSSING_TOL, _NEWTON_STEPS = 1e-8, 8


class Profile:
    def __init__(self, objective: Objective, optimum: Optimum, axis: int) -> None:
        self._objective, self._optimum, self._axis = cached(objective), optimum, axis
        self._estimate = float(optimum.position[axis])
        #: The optimum for each held position. A new search starts from the nearest one that is known.
        self.found = {self._estimate: optimum._replace(position=np.delete(optimum.position, axis))}

    def __call__(self, held: float) -> float:
        if held not in self.found:
            finite = min(max(held, -FURTHEST), FURTHEST)
            start = self.found[min(self.found, key=lambda other: abs(other - finite))].position
            self._maximise(held, start)
        return self.found[held].loglik

    @property
    def highest(self) -> tuple[float, Floats]:
        held = max(self.found, key=self)
        return self(held), np.insert(self.found[held].position, self._axis, held)

    def crossing(self, direction: int, drop: float) -> float:
        """The nearest position in this direction where the profile is `drop` below the maximum, or ±inf if none is."""
        from scipy.optimize import brentq

        def excess(held: float) -> float:
            """The square root of the fall is nearly linear in the position, which helps the root finder."""
            return math.sqrt(min(max(self._optimum.loglik - self(held), 0), 1e6 * drop)) - math.sqrt(drop)

        if (guess := self._newton_crossing(direction, drop)) is not None:
            held = float(guess[self._axis])
            self._maximise(held, np.delete(guess, self._axis))
            if abs(self._optimum.loglik - self(held) - drop) < _CROSSING_TOL:
                return held
        inside, curvature = self._estimate, float(self._optimum.curvature[self._axis, self._axis])
        stride = min(1.5 * math.sqrt(2 * drop / curvature), 1) if curvature > 0 else 1
        while direction * inside < min(max(FAR, direction * self._estimate + FAR / 2), FURTHEST):
            outside = inside + direction * stride
            if excess(outside) > 0:
                return float(brentq(excess, inside, outside, xtol=1e-9))
            inside, stride = outside, min(2 * stride, LONGEST_STRIDE)
        return direction * math.inf

    def _maximise(self, held: float, start: Floats) -> None:
        self.found[held] = maximise(
            lambda others: self._objective(np.insert(others, self._axis, held)), start
        )

    def _newton_crossing(self, direction: int, drop: float) -> Floats | None:
        """Solve at once for the fall and for no slope along the other axes (Venzon and Moolgavkar, 1988).

        This takes a fifth of the evaluations of a search along the profile. It is trusted only near where a quadratic
        log-likelihood would cross, and gives None elsewhere.
        """
        optimum, axis = self._optimum, self._axis
        if optimum.is_unbounded.any() or not np.isfinite(optimum.curvature).all():
            return None
        if optimum.position.size == 1 or np.linalg.eigvalsh(optimum.curvature)[0] < 2 * drop:
            return None
        covariances = np.linalg.inv(optimum.curvature)[axis]
        shift = direction * math.sqrt(2 * drop / covariances[axis]) * covariances
        position = optimum.position + shift
        for _ in range(_NEWTON_STEPS):
            slope, curvature = derivatives(self._objective, position)
            excess = self._objective(position) - optimum.loglik + drop
            curvature[axis], slope[axis] = -slope, excess
            if not (np.isfinite(slope).all() and np.linalg.cond(curvature) < 1e10):
                return None
            step = np.linalg.solve(curvature, slope)
            position = position + step
            if not (0.5 < (position[axis] - self._estimate) / shift[axis] < 2 and np.abs(step).max() < 1):
                return None
            if np.abs(step).max() < 1e-5:
                return np.asarray(position)
        return None
