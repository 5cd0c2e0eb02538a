"""The profile likelihood: the highest that the other parameters can reach, with one of them held."""

import math

import numpy as np

from markovsir.arrays import Floats
from markovsir.inference.scales import FURTHEST
from markovsir.inference.search import FAR, LONGEST_STRIDE, Height, Summit, climb


class Profile:
    def __init__(self, height: Height, summit: Summit, axis: int) -> None:
        self._height, self._summit, self._axis = height, summit, axis
        self._top = float(summit.position[axis])
        #: By the held position. Each search starts from the nearest that was made before.
        self.found = {self._top: summit._replace(position=np.delete(summit.position, axis))}

    def __call__(self, held: float) -> float:
        if held not in self.found:
            finite = min(max(held, -FURTHEST), FURTHEST)
            start = self.found[min(self.found, key=lambda other: abs(other - finite))].position
            self.found[held] = climb(lambda others: self._height(np.insert(others, self._axis, held)), start)
        return self.found[held].height

    @property
    def highest(self) -> tuple[float, Floats]:
        held = max(self.found, key=self)
        return self(held), np.insert(self.found[held].position, self._axis, held)

    def crossing(self, direction: int, drop: float) -> float:
        """The nearest position on one side where it has dropped by so much, or an infinite one."""
        from scipy.optimize import brentq

        def excess(held: float) -> float:
            """The root of the drop is nearly linear."""
            return math.sqrt(min(max(self._summit.height - self(held), 0), 1e6 * drop)) - math.sqrt(drop)

        inside, bend = self._top, float(self._summit.curvature[self._axis, self._axis])
        stride = min(1.5 * math.sqrt(2 * drop / bend), 1) if bend > 0 else 1
        while direction * inside < min(max(FAR, direction * self._top + FAR / 2), FURTHEST):
            outside = inside + direction * stride
            if excess(outside) > 0:
                return float(brentq(excess, inside, outside, xtol=1e-9))
            inside, stride = outside, min(2 * stride, LONGEST_STRIDE)
        return direction * math.inf
