"""The curves of a passage time once the mass that is still to arrive has the quasi-stationary shape.

From then on that mass only decays, at one rate. That is how a time of 1e80 is reached.
"""

import math
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats
from markovsir.numbers import extended
from markovsir.numbers.extended import ExtendedFloat
from markovsir.solvers.solutions import Curve, Tolerance

#: The mass has the shape if it is this near to it in every state, relative to itself.
_SAME_SHAPE = 1e-11
#: The error of the tail is to be this part of what is allowed.
_MARGIN = 1e-4


class ExponentialTail(NamedTuple):
    """Probabilities are given that the target is reached."""

    #: The time from which it holds, and the rate of the decay.
    origin: float
    rate: ExtendedFloat
    #: The logarithms of the cdf and the sf at the origin.
    log_reached: float
    log_to_come: float
    #: How far the mass is from the shape: the logarithm of the distance in all, and the relative error in any state.
    log_astray: float
    spread: float
    #: No state is left faster than this.
    fastest_rate: float
    #: An estimate of the relative error of the shape and of the rate themselves.
    rounding: float

    @property
    def error(self) -> float:
        """An estimate of the absolute error of a probability."""
        return self.rounding + min(self.spread, math.exp(min(self.log_astray, 0)))

    def log_curve(self, curve: Curve, times: Floats, tolerance: Tolerance) -> Floats:
        """At times after the origin. It is NaN where the tolerance is not met."""
        decays = np.array([extended.decays(self.rate, time - self.origin) for time in times.tolist()])
        if curve == "cdf":
            with np.errstate(divide="ignore"):
                log_decays = extended.log(self.rate) + np.log(times - self.origin)
                log_gone = np.where(decays > 1e-17, np.log(-np.expm1(-decays)), log_decays)
            logs = np.logaddexp(self.log_reached, self.log_to_come + log_gone)
        else:
            logs = self.log_to_come - decays + (curve == "pdf") * extended.log(self.rate)
        log_error = self.log_astray + (curve == "pdf") * math.log(self.fastest_rate)
        is_sure = (self.spread < _SAME_SHAPE) | (log_error - logs < math.log(_MARGIN * tolerance.precision))
        is_negligible = np.maximum(log_error, logs) < tolerance.log_floor - 1
        return np.where(is_negligible, -np.inf, np.where(is_sure, logs, np.nan))
