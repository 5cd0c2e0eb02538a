"""From the time of a discrete-time model to its count of steps, and back."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats

#: A time this near to a step, relative to itself, is taken for that step: 3 * 0.1 is step 3 of 0.1.
_SNAP = 1e-9


@dataclass(frozen=True)
class Clock:
    step: Fraction = Fraction(1)

    def steps(self, times: Floats) -> Floats:
        """Whole numbers on the steps, and fractions of a step between them."""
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
