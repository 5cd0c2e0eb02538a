"""Goals that need no solving: one that is met at the start, and one that is never met."""

import math
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from markovsir.arrays import Floats, Number
from markovsir.errors import InvalidModel
from markovsir.numbers.arithmetic import Arithmetic
from markovsir.solvers.solutions import Accuracy, Curve, Estimate, LogValues, Masses, Tolerance

_CERTAIN = Accuracy("none needed", 0.0, True)


@dataclass(frozen=True)
class AtOnce:
    """The time is 0. All its probability is in that atom, where the density is infinite."""

    arithmetic: Arithmetic

    def probability(self) -> Estimate:
        return self.moment(0)

    def log_probability(self) -> Number:
        return self.arithmetic.log(self.moment(0).value)

    def moment(self, order: int) -> Estimate:
        return Estimate(self.arithmetic.held(0**order), _CERTAIN)

    def variance(self) -> Number:
        return self.moment(1).value

    def laplace(self, s: Number) -> Number:
        return self.moment(0).value

    def generating_function(self, z: Number) -> Number:
        return self.moment(0).value

    def value_at(self, curve: Curve, time: Number) -> Number:
        return math.inf if curve == "pdf" and time == 0 else self.arithmetic.held(int(curve == "cdf"))

    def masses(self, horizon: int | None) -> Masses:
        return Masses(self.arithmetic.array([self.moment(0).value]), _CERTAIN.method)

    def log_curve(self, curve: Curve, times: Floats, tolerance: Tolerance) -> LogValues:
        logs = np.where(times == 0, np.inf, -np.inf) if curve == "pdf" else 0 if curve == "cdf" else -np.inf
        return LogValues(np.zeros(times.size) + logs, _CERTAIN)


@dataclass(frozen=True)
class Never:
    """The goal has probability 0, and there is no law given that it is met."""

    arithmetic: Arithmetic
    reason: str

    def probability(self) -> Estimate:
        return AtOnce(self.arithmetic).moment(1)

    def log_probability(self) -> float:
        return -math.inf

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise InvalidModel(f"{self.reason} So `.probability` is 0, and the time has no law.")

    moment = variance = laplace = generating_function = masses = log_curve = value_at = _refuse
