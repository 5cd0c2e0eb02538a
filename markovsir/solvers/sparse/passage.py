"""The time to a goal on a network: its moments by elimination, and which solver gives its curves."""

import math
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from markovsir.arrays import Floats, Mask, Number
from markovsir.jobs.budget import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import extended
from markovsir.numbers.extended import ExtendedArray
from markovsir.numbers.rounding import SMALLEST, as_float, rounding_bound
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers import inversion
from markovsir.solvers.inversion import Inversion
from markovsir.solvers.solutions import (
    DEFAULT_TOL,
    LOG_UNDERFLOW,
    Accuracy,
    Curve,
    Estimate,
    LogValues,
    Passage,
    Tolerance,
)
from markovsir.solvers.sparse import implicit, marching
from markovsir.solvers.sparse.factors import Factors, System
from markovsir.solvers.sparse.steps import Steps
from markovsir.solvers.sparse.transform import SparseTransform

METHOD = "elimination"

#: Uniformization has a proven bound, so it is preferred while it takes no more than so many seconds.
_AT_ONCE = 0.02


@dataclass(frozen=True, eq=False)
class SparsePassage:
    """The goal's states have no moves, and one of them can be reached."""

    system: System
    is_goal: Mask
    #: For what extended-range floats cannot do, as they have no sign.
    reference: Passage
    #: E[T^k; the goal is reached] / k! for k = 1, 2, ....
    _moments: list[Fraction] = field(default_factory=list)

    def probability(self) -> Estimate:
        value = float(extended.fraction(self._at_start(self._chances)))
        return Estimate(value, Accuracy(METHOD, value * self._rounding(0) + SMALLEST, True))

    def log_probability(self) -> float:
        if self._is_certain or self.probability().value < 0.5:
            return extended.log(self._at_start(self._chances))
        closed = self.system.network.is_closed
        with self.system.job("The chance of the goal", 1) as job:
            misses = Factors(self.system, ~closed, job).values(self.system.unit(closed & ~self.is_goal))
        return math.log1p(-math.exp(extended.log(self._at_start(misses))))

    def moment(self, order: int) -> Estimate:
        value = as_float(f"Moment {order} of the time" if order > 1 else "The mean time", self._moment(order))
        return Estimate(value, Accuracy(METHOD, value * self._rounding(order), True))

    def variance(self) -> float:
        return as_float("The variance of the time", self._moment(2) - self._moment(1) ** 2)

    def laplace(self, s: Number) -> Number:
        if self.system.network.has_cycles and (isinstance(s, complex) or s < 0):
            return self.reference.laplace(s)
        if float(s.real) <= -self._transform.slowest_rate:
            return math.inf
        if isinstance(s, complex):
            log_size, (wave,) = self._transform.along(s.real, np.array([s.imag]), -math.inf)
        else:
            with self.system.job("The Laplace transform", 1) as job:
                weights = Factors(self.system, self._live, job, float(s)).values(
                    self.system.unit(self.is_goal)
                )
            log_size, wave = (
                extended.log(extended.over(self._at_start(weights), self._at_start(self._chances))),
                np.float64(1),
            )
        with np.errstate(over="ignore"):
            return (np.exp(log_size) * wave).item()

    def announce_curves(self) -> None:
        """With cycles, the cost depends on times that are not yet known, so no smaller size can be promised."""
        seconds = 0 if self.system.network.has_cycles else self._transform.seconds
        self.system.budget.announce(Cost(0, seconds, 0), is_solve=True)

    def log_curve(self, curve: Curve, times: Floats, tolerance: Tolerance) -> LogValues:
        logs, accuracy = np.full(times.size, np.nan), None
        if not self.system.network.has_cycles:
            logs[self._log_upper_bound(curve, times) < tolerance.log_floor] = -np.inf
            if curve == "cdf":
                logs[self._log_upper_bound("sf", times) < LOG_UNDERFLOW] = 0
            missing = np.isnan(logs) & (times > 0)
            if missing.any() and self._inverts(times[missing]):
                logs[missing] = self._inversion.log_curve(
                    curve, times[missing], tolerance, self._may_tilt, self._seconds
                )
                accuracy = inversion.ACCURACY
        elif implicit.is_chosen(self.system, times, DEFAULT_TOL):
            logs, accuracy = self._by_implicit_steps(curve, times, tolerance)
            if (unsure := times[np.isnan(logs)]).size:
                self.system.budget.admit(
                    f"The {curve} at {unsure[-1]:g} is too small for implicit steps, and by uniformization",
                    marching.cost(self.system, unsure, DEFAULT_TOL),
                )
        if (missing := np.isnan(logs)).any():
            if self.system.budget.method == inversion.METHOD and times[missing].any():
                raise inversion.too_small(curve, times[missing][-1])
            logs[missing], used = self._steps.log_curve(curve, times[missing], tolerance)
            accuracy = accuracy._joined(used) if accuracy else used
        return LogValues(logs, accuracy or Accuracy(marching.METHOD, SMALLEST, True))

    def value_at(self, curve: Curve, time: Number) -> Number:
        return self.reference.value_at(curve, time)

    @cached_property
    def _is_certain(self) -> bool:
        return bool(np.array_equal(self.is_goal, self.system.network.is_closed))

    @cached_property
    def _chances(self) -> ExtendedArray:
        """Of reaching the goal, from each state."""
        if self._is_certain:
            return self.system.unit(np.ones(self.is_goal.size, bool))
        with self.system.job("The chance of the goal", 1) as job:
            return Factors(self.system, ~self.system.network.is_closed, job).values(
                self.system.unit(self.is_goal)
            )

    @cached_property
    def _live(self) -> Mask:
        return np.asarray((self._chances[0] > 0) & ~self.is_goal)

    @cached_property
    def _steps(self) -> Steps:
        return Steps(self.system, self._live, self._to_goal, self._chances)

    @cached_property
    def _transform(self) -> SparseTransform:
        return SparseTransform(
            self.system, self.is_goal, self._live, extended.log(self._at_start(self._chances))
        )

    @cached_property
    def _inversion(self) -> Inversion:
        return Inversion(self._transform)

    @cached_property
    def _to_goal(self) -> Floats:
        """The rate from each state."""
        network = self.system.network
        rates = network.moves.rate * self.is_goal[network.moves.target]
        return np.bincount(network.sources, rates, len(network)).astype(float)

    def _by_implicit_steps(self, curve: Curve, times: Floats, tolerance: Tolerance) -> LogValues:
        """NaN where a value is not well above its error."""
        chances = extended.floats(self._chances)
        weights = {"pdf": self._to_goal, "cdf": 1.0 * self.is_goal, "sf": chances * self._live}[curve]
        laws = implicit.laws_with_errors(self.system, times, DEFAULT_TOL)
        values, errors = np.array([(law @ weights, errors @ weights) for law, errors in laws]).T
        is_sure, log_chance = (
            errors <= tolerance.precision * values,
            extended.log(self._at_start(self._chances)),
        )
        with np.errstate(divide="ignore"):
            logs, log_errors = np.log([np.abs(values), errors]) - log_chance
        is_negligible = np.logaddexp(logs, log_errors) < tolerance.log_floor
        logs = np.where(is_sure, logs, np.where(is_negligible, -np.inf, np.nan))
        return LogValues(
            logs, Accuracy(implicit.METHOD, math.exp(log_errors[is_sure].max(initial=-np.inf)), False)
        )

    def _at_start(self, values: ExtendedArray) -> extended.ExtendedFloat:
        return extended.at(values, self.system.network.start)

    def _rounding(self, order: int) -> float:
        return self.system.rounding(order + 2 * (not self._is_certain)) + rounding_bound(1)

    def _moment(self, order: int) -> Fraction:
        """With m_k = E[T^k; the goal is reached] / k!, A m_k = m_(k-1). For k = 1 that is Dτ = d."""
        if order > len(self._moments):
            # Beside an elimination with cycles, the solve for the variance is as good as free.
            highest = max(order, 2 * self.system.network.has_cycles)
            with self.system.job(f"Moment {order}", highest) as job:
                self._moments[:] = self._solve_moments(highest, job)
        chance = extended.fraction(self._at_start(self._chances))
        return self._moments[order - 1] * math.factorial(order) / chance if order else Fraction(1)

    def _solve_moments(self, highest: int, job: Job) -> list[Fraction]:
        factors, values, moments = (
            Factors(self.system, self._live, job),
            extended.only(self._chances, self._live),
            [],
        )
        for _ in range(highest):
            values = factors.values(values)
            moments.append(extended.fraction(self._at_start(values)))
        return moments

    def _log_upper_bound(self, curve: Curve, times: Floats) -> Floats:
        fastest = float(self.system.network.exit_rates.max())
        return inversion.log_upper_bound(
            self._transform, curve, times, self._transform.log_probability, fastest
        )

    def _seconds(self, times: Floats) -> float:
        return self._steps.seconds(float(times[-1]))

    def _inverts(self, times: Floats) -> bool:
        if method := self.system.budget.method:
            return method == inversion.METHOD
        octaves = np.unique(np.ceil(np.log2(times))).size
        return self._seconds(times) > max(_AT_ONCE, octaves * self._transform.seconds)

    def _may_tilt(self, time: float) -> bool:
        return (
            self.system.budget.method == inversion.METHOD
            or self._steps.seconds(time) > 3 * self._transform.seconds
        )
