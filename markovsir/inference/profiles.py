"""The profile likelihood: the maximum over the other parameters, with one parameter held fixed."""

import math

import numpy as np

from markovsir.arrays import Floats
from markovsir.inference.maximisation import FAR, LONGEST_STRIDE, Objective, Optimum, maximise
from markovsir.inference.parameter_scales import FURTHEST


class Profile:
    def __init__(self, objective: Objective, optimum: Optimum, axis: int) -> None:
        self._objective, self._optimum, self._axis = objective, optimum, axis
        self._estimate = float(optimum.position[axis])
        #: The optimum for each held position. A new search starts from the nearest one that is known.
        self.found = {self._estimate: optimum._replace(position=np.delete(optimum.position, axis))}

    def __call__(self, held: float) -> float:
        if held not in self.found:
            finite = min(max(held, -FURTHEST), FURTHEST)
            start = self.found[min(self.found, key=lambda other: abs(other - finite))].position
            self.found[held] = maximise(
                lambda others: self._objective(np.insert(others, self._axis, held)), start
            )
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

        inside, curvature = self._estimate, float(self._optimum.curvature[self._axis, self._axis])
        stride = min(1.5 * math.sqrt(2 * drop / curvature), 1) if curvature > 0 else 1
        while direction * inside < min(max(FAR, direction * self._estimate + FAR / 2), FURTHEST):
            outside = inside + direction * stride
            if excess(outside) > 0:
                return float(brentq(excess, inside, outside, xtol=1e-9))
            inside, stride = outside, min(2 * stride, LONGEST_STRIDE)
        return direction * math.inf
