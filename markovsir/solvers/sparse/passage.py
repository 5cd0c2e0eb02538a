"""The time to a goal on a graph: its moments by elimination, and which solver gives its curves."""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial

import numpy as np

from markovsir.arrays import Floats, Number
from markovsir.jobs.running import Job
from markovsir.numbers import extended
from markovsir.numbers.rounding import as_float
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.exponential_tail import ExponentialTail
from markovsir.solvers.first_passage import CurveMethod, FloatPassage, moment_as_float
from markovsir.solvers.inversion import octaves_of
from markovsir.solvers.protocol import DEFAULT_TOL
from markovsir.solvers.solutions import (
    Accuracy,
    Curve,
    Estimate,
    LogValues,
    Moments,
    Tolerance,
)
from markovsir.solvers.sparse import implicit
from markovsir.solvers.sparse.arrivals import METHOD, Arrivals
from markovsir.solvers.sparse.decay import Decay, slowest_decay
from markovsir.solvers.sparse.extended_curves import ExtendedCurves
from markovsir.solvers.sparse.factors import Factors
from markovsir.solvers.sparse.settling import Settling
from markovsir.solvers.sparse.transform import SparseTransform
from markovsir.solvers.uniformization.curves import WindowCurves
from markovsir.solvers.uniformization.listed_window import AnyWindow
from markovsir.solvers.uniformization.uniformizer import Uniformizer

#: Uniformization has a proven bound, so it is preferred while it takes no more than this many seconds.
_AT_ONCE = 0.02


class SparsePassage(FloatPassage):
    def __init__(
        self, arrivals: Arrivals, uniformizer: Uniformizer | None, fallback: Callable[[], Moments]
    ) -> None:
        """The fallback gives transforms that need numbers with a sign. A chain with a clock has no uniformizer."""
        self._acyclic = SparseTransform(arrivals)
        super().__init__(arrivals.system.budget, None if arrivals.system.graph.has_cycles else self._acyclic)
        self.arrivals, self.system, self._fallback = arrivals, arrivals.system, fallback
        self._uniformizer = uniformizer
        #: E[T^k; the goal is reached] / k! for k = 1, 2, ....
        self._scaled_moments: list[Fraction] = []

    def probability(self) -> Estimate:
        return self.arrivals.probability()

    def log_probability(self) -> float:
        return self.arrivals.log_probability()

    def _solve_moment(self, order: int) -> Estimate:
        value = moment_as_float(order, self._moment(order))
        return Estimate(value, Accuracy(METHOD, value * self.arrivals.rounding(order), True))

    def variance(self) -> float:
        return as_float("The variance of the time", self._moment(2) - self._moment(1) ** 2)

    def laplace(self, s: Number) -> Number:
        if self.system.graph.has_cycles and (isinstance(s, complex) or s < 0):
            return self._fallback().laplace(s)
        if float(s.real) <= -self._acyclic.slowest_rate:
            return math.inf
        if isinstance(s, complex):
            log_size, (cf_value,) = self._acyclic.along(s.real, np.array([s.imag]), -math.inf)
        else:
            with self.system.job("The Laplace transform", 1) as job:
                weights = Factors(self.system, self.arrivals.live, job, float(s)).values(
                    self.arrivals.weights
                )
            log_size = extended.log(extended.over(self.system.at_start(weights), self.arrivals.reached))
            cf_value = np.float64(1)
        with np.errstate(over="ignore"):
            return (np.exp(log_size) * cf_value).item()

    @property
    def _rate_at_start(self) -> float:
        return float(self._to_goal @ extended.floats(self.system.start))

    def _direct_methods(self, times: Floats) -> Iterator[CurveMethod]:
        if self.system.graph.has_cycles and self._uniformizer:
            if implicit.is_chosen(
                self.system, times, DEFAULT_TOL, self._settling.cost(times, DEFAULT_TOL).seconds
            ):
                yield self._by_implicit_steps
            yield self._window_curves.log_curve
        yield self._steps.log_curve

    @cached_property
    def _settling(self) -> Settling:
        assert self._uniformizer is not None
        return Settling(self.system, self._uniformizer, self.arrivals.live)

    @cached_property
    def _window_curves(self) -> WindowCurves:
        uniformizer, probability = self._settling.uniformizer, math.exp(self._log_chance)
        return WindowCurves(
            uniformizer, probability, is_certain=self.arrivals.is_certain, find_tail=self._tail_of
        )

    def _tail_of(self, window: AnyWindow, reached: float, time: float) -> ExponentialTail | None:
        if not (self._settling.is_worth_a_look(window, time) and (decay := self._settling.decay)):
            return None
        mass = extended.from_floats(self._settling.on_graph(window) * self.arrivals.live)
        log_reached, fastest = extended.log(extended.of(reached)), float(self.system.graph.exit_rates.max())
        return decay.tail(
            mass, window.now, log_reached, self.arrivals.chances, self._log_chance, fastest, window.dropped
        )

    @cached_property
    def _steps(self) -> ExtendedCurves:
        decay = partial(getattr, self, "_decay")
        return ExtendedCurves(self.arrivals, self._to_goal, decay)

    @cached_property
    def _decay(self) -> Decay | None:
        return self._settling.decay if self._uniformizer else slowest_decay(self.system, self.arrivals.live)

    @property
    def _log_chance(self) -> float:
        return extended.log(self.arrivals.reached)

    @cached_property
    def _to_goal(self) -> Floats:
        """The rate at which each state gains the goal's weights, also through states that are passed in no time."""
        graph, weights = self.system.graph, self.arrivals.weights
        if (is_instant := self.arrivals.live & (self.system.is_timed == 0)).any():
            with self.system.job("The distribution of the time", 1) as job:
                weights = Factors(self.system, is_instant, job).values(weights)
        rates = graph.edges.rate * extended.floats(weights)[graph.edges.target]
        return np.asarray(np.bincount(graph.sources, rates, len(graph)) * self.arrivals.live)

    def _by_implicit_steps(self, curve: Curve, times: Floats, tolerance: Tolerance) -> LogValues:
        """NaN where a value is not well above its error."""
        chances = extended.floats(self.arrivals.chances)
        counted = self.arrivals.is_goal if curve == "cdf" else self.arrivals.live
        weights = self._to_goal if curve == "pdf" else chances * counted
        laws = implicit.laws_with_errors(self.system, times, DEFAULT_TOL)
        values, errors = np.array([(law @ weights, errors @ weights) for law, errors in laws]).T
        is_sure = errors <= tolerance.precision * values
        with np.errstate(divide="ignore"):
            logs, log_errors = np.log([np.abs(values), errors]) - self._log_chance
        is_negligible = np.logaddexp(logs, log_errors) < tolerance.log_floor
        logs = np.where(is_sure, logs, np.where(is_negligible, -np.inf, np.nan))
        if (unsure := times[np.isnan(logs)]).size:
            self.budget.admit(
                f"The {curve} at {unsure[-1]:g} is too small for implicit steps, and by uniformization",
                self._settling.cost(unsure, DEFAULT_TOL),
            )
        return LogValues(
            logs, Accuracy(implicit.METHOD, math.exp(log_errors[is_sure].max(initial=-np.inf)), False)
        )

    def _moment(self, order: int) -> Fraction:
        """With m_k = E[T^k; the goal is reached] / k!, A m_k = m_(k-1). For k = 1 that is Dτ = d."""
        if order > len(self._scaled_moments):
            # With cycles the elimination dominates the cost, so the second moment is solved along with the first.
            highest = max(order, 2 * self.system.graph.has_cycles)
            with self.system.job(f"Moment {order}", highest) as job:
                self._scaled_moments[:] = self._solve_moments(highest, job)
        chance = extended.fraction(self.arrivals.reached)
        return self._scaled_moments[order - 1] * math.factorial(order) / chance if order else Fraction(1)

    def _solve_moments(self, highest: int, job: Job) -> list[Fraction]:
        factors, values, moments = Factors(self.system, self.arrivals.live, job), self.arrivals.chances, []
        for _ in range(highest):
            values = factors.values(extended.only(values, self.arrivals.live & (self.system.is_timed > 0)))
            moments.append(extended.fraction(self.system.at_start(values)))
        return moments

    def _seconds_to_uniformize(self, times: Floats) -> float:
        return self._steps.seconds(float(times[-1]))

    def _is_inversion_cheaper(self, times: Floats) -> bool:
        seconds = octaves_of(times) * self._acyclic.octave_cost().seconds
        return not self.budget.method and self._seconds_to_uniformize(times) > max(_AT_ONCE, seconds)

    def _is_tilt_cheaper(self, time: float) -> bool:
        return self._steps.seconds(time) > 3 * self._acyclic.octave_cost().seconds
