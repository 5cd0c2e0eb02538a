"""What Gani and Swift's approximations read from a model."""

from typing import NamedTuple, Self

import numpy as np

from markovsir.arrays import Floats
from markovsir.closed_forms import arguments
from markovsir.models.interface import check_arithmetic
from markovsir.models.si import SI
from markovsir.numbers.arithmetic import FLOAT


class SimpleEpidemic(NamedTuple):
    """Gani and Swift's N susceptibles and I infectives, and the rate b at which one infects one susceptible."""

    susceptibles: int
    infectives: int
    rate: float

    @classmethod
    def of(cls, function: str, model: SI) -> Self:
        arguments.check_kind(function, model, SI)
        arguments.check_numbers(function, model.beta)
        check_arithmetic(model, FLOAT)
        return cls(arguments.susceptibles(model), model.infected, float(arguments.pair_rate(model)))

    @property
    def population(self) -> int:
        return self.susceptibles + self.infectives

    def log_chances(self, times: Floats) -> tuple[Floats, Floats]:
        """log s and log(1 - s), where s is the probability of still being susceptible.

        s = (N+I) / (N + I exp(b(N+I)t)).
        """
        if not self.rate or not self.infectives:
            return np.zeros(times.shape), np.full(times.shape, -np.inf)
        with np.errstate(divide="ignore", over="ignore"):
            growth = self.rate * self.population * times
            # (1 - s)/s = I (exp(growth) - 1) / (N+I).
            log_odds = growth + np.log(-np.expm1(-growth) * self.infectives / self.population)
        return -np.logaddexp(0, log_odds), -np.logaddexp(0, -log_odds)

    def infected(self, times: Floats) -> Floats:
        """Y(t) of equation 1."""
        return np.asarray(self.infectives + self.susceptibles * np.exp(self.log_chances(times)[1]))

    def hazard(self, times: Floats) -> Floats:
        """μ(t) of equation 7: b times the deterministic number of infectives."""
        return self.rate * self.infected(times)


def log_power(log_base: Floats | float, exponent: Floats | int) -> Floats:
    """The logarithm of a power, where 0 to the power 0 is 1."""
    return np.asarray(exponent * np.where(exponent, log_base, 0))
