"""The distribution of a continuous first-passage time in floats, whichever family of solvers supplies the parts.

Moments come from the family's own equations. A curve (the pdf, the cdf or the sf) comes from inverting the Laplace
transform where there is one and that is accurate enough, and otherwise from the family's direct methods in turn.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial
from typing import TypeAlias

import numpy as np

from markovsir.arrays import Floats
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.numbers.rounding import SMALLEST, as_float
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers import inversion
from markovsir.solvers.inversion import Inversion, Transform
from markovsir.solvers.protocol import UNIFORMIZATION
from markovsir.solvers.solutions import LOG_UNDERFLOW, Accuracy, Curve, Estimate, LogValues, Tolerance

#: A function that returns the logarithms of a curve at some times, with NaN where it cannot meet the tolerance.
CurveMethod: TypeAlias = Callable[[Curve, Floats, Tolerance], LogValues]


class FloatPassage(ABC):
    """A `Passage` whose target can be reached, and is not met at the start."""

    def __init__(self, budget: Budget, transform: Transform | None) -> None:
        """There is no transform where it costs too much to be inverted, as it does with cycles."""
        self.budget, self.transform = budget, transform
        self._moments: dict[int, Estimate] = {}

    @property
    def _log_chance(self) -> float:
        """The logarithm of the target's probability, which need only be right to a small absolute error."""
        return self.transform.log_probability if self.transform else 0.0

    @abstractmethod
    def _solve_moment(self, order: int) -> Estimate: ...

    @property
    @abstractmethod
    def _rate_at_start(self) -> float:
        """The rate of the transitions that meet the target at once."""

    @abstractmethod
    def _direct_methods(self, times: Floats) -> Iterator[CurveMethod]:
        """The methods other than inversion, in the order in which they are tried. The last always answers."""

    @abstractmethod
    def _seconds_to_uniformize(self, times: Floats) -> float: ...

    def _is_tilt_cheaper(self, time: float) -> bool:
        """Whether a tail at this time is to come from a tilted transform, and not from a direct method."""
        return True

    def _is_inversion_cheaper(self, times: Floats) -> bool:
        return True

    def log_probability(self) -> float:
        return self._log_chance

    def announce_curves(self) -> None:
        """With no transform, the cost depends on times that are not yet known, so no smaller size can be promised."""
        if not self.transform:
            self.budget.announce(Cost(0, 0, 0), is_solve=True)
        elif self.budget.method != UNIFORMIZATION:
            self.budget.announce(self.transform.octave_cost()._replace(work=0), is_solve=True)

    def moment(self, order: int) -> Estimate:
        if order not in self._moments:
            self._moments[order] = self._solve_moment(order)
        return self._moments[order]

    def log_curve(self, curve: Curve, times: Floats, tolerance: Tolerance) -> LogValues:
        logs, is_forced = self._evident(curve, times, tolerance), self.budget.method == inversion.METHOD
        accuracies = []
        if self.transform and (missing := np.isnan(logs)).any() and self._inverts(times[missing]):
            logs[missing] = self._inversion.log_curve(
                curve,
                times[missing],
                tolerance,
                lambda time: is_forced or self._is_tilt_cheaper(time),
                self._seconds_to_uniformize,
            )
            accuracies.append(inversion.ACCURACY)
        if is_forced and (missing := np.isnan(logs)).any():
            raise inversion.too_small(curve, times[missing][0])
        methods = self._direct_methods(times[np.isnan(logs)])
        while (missing := np.isnan(logs)).any():
            logs[missing], accuracy = next(methods)(curve, times[missing], tolerance)
            accuracies.append(accuracy)
        if not accuracies:
            return LogValues(
                logs, Accuracy(inversion.METHOD if is_forced else UNIFORMIZATION, SMALLEST, True)
            )
        return LogValues(logs, Accuracy._joined(*accuracies))

    @cached_property
    def _inversion(self) -> Inversion:
        assert self.transform is not None
        return Inversion(self.transform)

    def _inverts(self, times: Floats) -> bool:
        method = self.budget.method
        return method == inversion.METHOD or (method != UNIFORMIZATION and self._is_inversion_cheaper(times))

    def _evident(self, curve: Curve, times: Floats, tolerance: Tolerance) -> Floats:
        """The logarithms that need no solve, at time 0 and at very late times. The other entries are NaN."""
        logs = np.full(times.size, np.nan)
        if transform := self.transform:
            log_bound = partial(inversion.log_upper_bound, transform, times, self._log_chance)
            if curve == "cdf":
                logs[log_bound("sf") < LOG_UNDERFLOW] = 0
            else:
                logs[log_bound(curve) < tolerance.log_floor] = -np.inf
        if curve == "pdf" and not times[0] and self._rate_at_start:
            logs[0] = math.log(self._rate_at_start) - self._log_chance
        elif not times[0]:
            logs[0] = 0.0 if curve == "sf" else -math.inf
        return logs


def moment_as_float(order: int, moment: Fraction) -> float:
    return as_float(f"Moment {order} of the time" if order > 1 else "The mean time", moment)
