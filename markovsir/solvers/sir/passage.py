"""The time to a goal on the lattice: which solver gives which part of its law."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from markovsir.arrays import Floats, Number
from markovsir.jobs.budget import Cost
from markovsir.jobs.running import Job
from markovsir.numbers.rounding import SMALLEST, rounding_bound
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers import inversion
from markovsir.solvers.inversion import Inversion
from markovsir.solvers.sir import window
from markovsir.solvers.sir.front import SCALE
from markovsir.solvers.sir.transform import LatticeTransform
from markovsir.solvers.solutions import (
    LOG_UNDERFLOW,
    Accuracy,
    Curve,
    Estimate,
    LogValues,
    Passage,
    Tolerance,
)

SWEEP = "sweep"

#: A value that is wanted as a float, not as a logarithm, may be off by this much.
_EDGE_OF_FLOATS = 1e-270


@dataclass(frozen=True)
class LatticePassage:
    """Curves come from inversion where it is accurate enough, else from uniformization, else from `last_resort`."""

    transform: LatticeTransform
    tol: float
    last_resort: Passage
    _moments: dict[int, Estimate] = field(default_factory=dict)

    @cached_property
    def _inversion(self) -> Inversion:
        return Inversion(self.transform)

    def log_probability(self) -> float:
        return self.transform.log_probability

    def probability(self) -> Estimate:
        value = math.exp(self.log_probability())
        error = value * rounding_bound(self.transform.roundings - 2 * self.log_probability()) + SMALLEST
        return Estimate(value, Accuracy(SWEEP, error, True))

    def moment(self, order: int) -> Estimate:
        if order not in self._moments:
            arrival, unit = self.transform.arrival(f"Moment {order}", 0.0, order)
            # The paths that were dropped take no longer than all the events would at the slowest rate.
            lost = (
                arrival.log_dropped
                - arrival.log_weight
                + order * math.log(self.transform.lattice.events + order)
            )
            value, error = float(arrival.moments[order]), math.exp(lost - math.lgamma(order + 1))
            for k in range(1, order + 1):
                value, error = value * (k * unit), error * (k * unit)
            error += value * rounding_bound((order + 1) * self.transform.roundings)
            self._moments[order] = Estimate(value, Accuracy(SWEEP, error, True))
        return self._moments[order]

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
        if self.transform.budget.method != window.METHOD:
            self.transform.budget.announce(self.transform.octave_cost._replace(work=0), is_solve=True)

    def log_curve(self, curve: Curve, times: Floats, tolerance: Tolerance) -> LogValues:
        self.announce_curves()
        method = self.transform.budget.method
        most = inversion.log_upper_bound(
            self.transform, curve, times, self.log_probability(), self.transform.lattice.fastest_rate
        )
        logs = np.where(most < tolerance.log_floor, -np.inf, np.nan)
        logs[times == 0] = self._log_at_zero(curve)
        accuracy = Accuracy(window.METHOD, SMALLEST, True)
        if method != window.METHOD:
            missing = np.isnan(logs)
            logs[missing] = self._inversion.log_curve(
                curve, times[missing], tolerance, self._tilt_is_cheaper, self._seconds_to_uniformize
            )
            accuracy = inversion.ACCURACY
        for solve in (self._uniformized, self.last_resort.log_curve):
            if not (missing := np.isnan(logs)).any():
                break
            if method == inversion.METHOD:
                raise inversion.too_small(curve, times[missing][0])
            logs[missing], used = solve(curve, times[missing], tolerance)
            accuracy = accuracy._joined(used)
        return LogValues(logs, accuracy)

    def value_at(self, curve: Curve, time: Number) -> Number:
        return self.last_resort.value_at(curve, time)

    def _log_at_zero(self, curve: Curve) -> float:
        lattice = self.transform.lattice
        rate = float(self._rates_to_goal(np.array([lattice.susceptible]), np.array([lattice.infected]))[0])
        if curve == "pdf" and rate:
            return math.log(rate) - self.log_probability()
        return 0.0 if curve == "sf" else -math.inf

    def _rates_to_goal(self, s: Number, i: Number) -> Floats:
        lattice, walls = self.transform.lattice, self.transform.walls
        ends = ((i == 1) | (s + i - 1 == walls.floor)) & (s <= walls.goal_up_to)
        return np.asarray(i * (lattice.recovery * ends + lattice.infection * s * (i + 1 == walls.ceiling)))

    def _tilt_is_cheaper(self, time: float) -> bool:
        """A right tail's sweeps visit every state, of which a small outbreak's window holds few."""
        transform = self.transform
        if transform.budget.method == inversion.METHOD or time < self.moment(1).value:
            return True
        return transform.tail_seconds() < max(1, self._seconds_to_uniformize(np.array([time])))

    def _seconds_to_uniformize(self, times: Floats) -> float:
        return window.cost(self.transform.lattice, self.transform.walls, times, 1e-30).seconds

    def _uniformized(self, curve: Curve, times: Floats, tolerance: Tolerance) -> LogValues:
        """Solve again and again with a smaller tol, until what was dropped is small beside each value."""
        lattice, probability = self.transform.lattice, math.exp(self.log_probability())
        # A state's mass adds at most this much of itself to the curve.
        reach = lattice.fastest_rate if curve == "pdf" else 1
        logs, bound, tol = np.full(times.size, np.nan), SMALLEST, self.tol * probability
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
        return LogValues(logs, Accuracy(window.METHOD, bound, True))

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
        with Job(self.transform.budget, "The sf, by uniformization,", Cost(work, 2e-9 * work, 0)) as job:
            return job.run(task)
