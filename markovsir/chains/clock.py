"""Conversion between the time of a discrete-time model and its number of steps."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats

#: A time within this relative distance of a step counts as that step, so 3 * 0.1 is step 3 if the step is 0.1.
_SNAP = 1e-9


@dataclass(frozen=True)
class Clock:
    step: Fraction = Fraction(1)

    def steps(self, times: Floats) -> Floats:
        """The times in units of steps. A time between two steps gives a number with a fractional part."""
        self._check_numeric()
        with np.errstate(over="ignore", invalid="ignore"):
            steps = times / float(self.step)
            nearest = np.round(steps)
            return np.where(np.abs(steps - nearest) <= _SNAP * np.abs(nearest), nearest, steps)

    def times(self, steps: Floats) -> Floats:
        self._check_numeric()
        numerator, denominator = self.step.as_integer_ratio()
        # Dividing last gives 0.3 for 3 steps of 1/10, where multiplying by 0.1 would not.
        return steps * float(numerator) / denominator if denominator < 10**9 else steps * float(self.step)

    def _check_numeric(self) -> None:
        if checks.is_symbolic(self.step):
            raise checks.needs_numbers("Telling which step a time falls in")
