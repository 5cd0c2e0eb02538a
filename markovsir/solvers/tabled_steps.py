"""What follows from a table of the probabilities of each number of steps until a goal."""

from abc import ABC, abstractmethod

import numpy as np

from markovsir.arrays import Number
from markovsir.numbers.arithmetic import FLOAT
from markovsir.solvers.solutions import Estimate, Masses, StepPassage


class TabledSteps(ABC):
    """The base of a `StepPassage` in floats."""

    @property
    @abstractmethod
    def _table(self) -> Masses: ...

    @property
    @abstractmethod
    def _reference(self) -> StepPassage:
        """The solution that lacks no step, however late."""

    @abstractmethod
    def moment(self, order: int) -> Estimate: ...

    def variance(self) -> Number:
        square, mean = self.moment(2).value, self.moment(1).value
        if square - mean**2 > 1e-4 * square:
            return square - mean**2
        # The time is nearly constant, so the difference above lost its digits.
        pmf = self._table.probabilities
        steps = np.arange(pmf.size) - np.argmax(pmf)
        return float(pmf @ (steps - pmf @ steps) ** 2)

    def generating_function(self, z: Number) -> Number:
        if abs(z) > 1:  # The latest steps then have the largest weights, and the table lacks them.
            return self._reference.generating_function(z)
        pmf = self._table.probabilities
        return (pmf @ FLOAT.argument(z) ** np.arange(pmf.size)).item()

    def laplace(self, s: Number) -> Number:
        return self._reference.laplace(s) if s.real < 0 else self.generating_function(FLOAT.exp(-s))
