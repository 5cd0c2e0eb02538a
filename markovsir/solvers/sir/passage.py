"""The time to a goal on the lattice: which solver gives which part of its law."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import cast

import numpy as np

from markovsir.arrays import Floats, Number
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers.rounding import SMALLEST, rounding_bound
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.first_passage import UNIFORMIZATION, CurveMethod, FloatPassage
from markovsir.solvers.protocol import DEFAULT_TOL
from markovsir.solvers.sir import window
from markovsir.solvers.sir.front import SCALE
from markovsir.solvers.sir.transform import LatticeTransform
from markovsir.solvers.solutions import (
    LOG_UNDERFLOW,
    Accuracy,
    Curve,
    Estimate,
    LogValues,
    Moments,
    Passage,
    Tolerance,
)

SWEEP = "sweep"

#: A value that is wanted as a float, not as a logarithm, may be off by this much.
_EDGE_OF_FLOATS = 1e-270


class SIRPassage(FloatPassage):
    def __init__(self, transform: LatticeTransform, fallback: Callable[[], Moments]) -> None:
        """The fallback gives the curves where they are too small for inversion and for float64."""
        super().__init__(transform.budget)
        self.transform, self._make_fallback = transform, fallback

    def log_probability(self) -> float:
        return self.transform.log_probability

    def probability(self) -> Estimate:
        value = math.exp(self.log_probability())
        error = value * rounding_bound(self.transform.roundings - 2 * self.log_probability()) + SMALLEST
        return Estimate(value, Accuracy(SWEEP, error, True))

    def _solve_moment(self, order: int) -> Estimate:
        arrival, unit = self.transform.arrival(f"Moment {order}", 0.0, order)
        # The paths that were dropped take no longer than all the events would at the slowest rate.
        lost = (
            arrival.log_dropped - arrival.log_weight + order * math.log(self.transform.lattice.events + order)
        )
        value, error = float(arrival.moments[order]), math.exp(lost - math.lgamma(order + 1))
        for k in range(1, order + 1):
            value, error = value * (k * unit), error * (k * unit)
        error += value * rounding_bound((order + 1) * self.transform.roundings)
        return Estimate(value, Accuracy(SWEEP, error, True))

    def variance(self) -> float:
        return float(self.moment(2).value - self.moment(1).value ** 2)

    def laplace(self, s: Number) -> Number:
        s = s if isinstance(s, complex) else float(s)
        if s.real <= -self.transform.slowest_rate:
            return math.inf
        arrival, _ = self.transform.arrival("The Laplace transform", s.real, 0, np.array([s.imag]))
        with np.errstate(over="ignore"):
            size = float(np.exp(arrival.log_weight - self.log_probability()))
        return size * complex(arrival.waves[0]) if isinstance(s, complex) else size

    def announce_curves(self) -> None:
        if self.transform.budget.method != UNIFORMIZATION:
            self.transform.budget.announce(self.transform.octave_cost._replace(work=0), is_solve=True)

    def log_curve(self, curve: Curve, times: Floats, tolerance: Tolerance) -> LogValues:
        self.announce_curves()
        return super().log_curve(curve, times, tolerance)

    @property
    def _transform(self) -> LatticeTransform:
        return self.transform

    @cached_property
    def _fallback(self) -> Passage:
        return cast(Passage, self._make_fallback())

    @property
    def _rate_at_start(self) -> float:
        lattice = self.transform.lattice
        return float(self._rates_to_goal(np.array([lattice.susceptible]), np.array([lattice.infected]))[0])

    def _direct_methods(self, times: Floats) -> Iterator[CurveMethod]:
        yield self._uniformized
        yield self._fallback.log_curve

    def _rates_to_goal(self, s: Number, i: Number) -> Floats:
        lattice, walls = self.transform.lattice, self.transform.walls
        ends = ((i == 1) | (s + i - 1 == walls.floor)) & (s <= walls.goal_up_to)
        return np.asarray(i * (lattice.recovery * ends + lattice.infection * s * (i + 1 == walls.ceiling)))

    def _is_tilt_cheaper(self, time: float) -> bool:
        """A right tail's sweeps visit every state, of which a small outbreak's window holds few."""
        if time < self.moment(1).value:
            return True
        return self.transform.tail_seconds() < max(1, self._seconds_to_uniformize(np.array([time])))

    def _seconds_to_uniformize(self, times: Floats) -> float:
        return window.cost(self.transform.lattice, self.transform.walls, times, 1e-30).seconds

    def _uniformized(self, curve: Curve, times: Floats, tolerance: Tolerance) -> LogValues:
        """Solve again and again with a smaller tol, until what was dropped is small beside each value."""
        lattice, probability = self.transform.lattice, math.exp(self.log_probability())
        # A state's mass adds at most this much of itself to the curve.
        reach = lattice.fastest_rate if curve == "pdf" else 1
        logs, bound = np.full(times.size, np.nan), SMALLEST
        tol = (DEFAULT_TOL if self.budget.tol is None else self.budget.tol) * probability
        while probability > window.SMALLEST_TOL:
            missing = np.flatnonzero(np.isnan(logs))
            values, dropped, rounding = self._expectations(curve, times[missing], tol)
            good = reach * dropped < tolerance.precision * values
            if tol <= window.SMALLEST_TOL and tolerance.log_floor >= LOG_UNDERFLOW:
                good |= reach * dropped < _EDGE_OF_FLOATS * probability
            log_most = np.log(values + reach * dropped + SMALLEST) - self.log_probability()
            logs[missing[log_most < tolerance.log_floor]] = -np.inf
            with np.errstate(divide="ignore"):
                logs[missing[good]] = np.log(values[good]) - self.log_probability()
            errors = (reach * dropped + values * rounding) / probability
            bound = max(bound, float(errors[good].max(initial=0)))
            if tol <= window.SMALLEST_TOL or not (unsolved := np.isnan(logs[missing])).any():
                break
            # What was found is a lower bound on the value, so it tells how little may be dropped.
            tol = min(tol / 1e3, max(values[unsolved].min() * tolerance.precision / reach / 1e3, tol**3))
        return LogValues(logs, Accuracy(UNIFORMIZATION, bound, True))

    def _expectations(self, curve: Curve, times: Floats, tol: float) -> tuple[Floats, Floats, Floats]:
        """The curve before it is divided by the goal's chance, the mass dropped, and the relative rounding."""
        transform = self.transform
        lattice, walls = transform.lattice, transform.walls
        rows = []
        for now in window.march(
            lattice, walls, times, tol, transform.budget, f"The {curve}, by uniformization,"
        ):
            if curve == "cdf":
                value = now.ended[: walls.goal_up_to + 1].sum() + now.passed.sum()
            elif curve == "pdf":
                value = now.mass @ self._rates_to_goal(now.s, now.i)
            else:
                value = now.mass.sum() if transform.certain or not now.mass.size else self._still_to_come(now)
            rounding = now.rounding + rounding_bound(2 * transform.roundings + 1500)
            rows.append((value / SCALE, now.dropped_probability, rounding))
        values, dropped, rounding_errors = np.array(rows).T
        return values, dropped, rounding_errors

    def _still_to_come(self, now: window.Window) -> float:
        lattice, walls = self.transform.lattice, self.transform.walls
        work = float(walls.ceiling * lattice.susceptible)
        task = partial(
            window.chance_of_goal,
            *lattice.step_chances(),
            walls,
            now.s,
            now.i,
            now.mass,
            np.zeros(walls.ceiling + 1),
        )
        with Job(self.transform.budget, "The sf, by uniformization,", Cost.of(work, 2e-9)) as job:
            return job.run(task)
