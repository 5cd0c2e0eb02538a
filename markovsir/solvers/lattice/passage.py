"""The time to a goal on the lattice: which solver gives which part of its law."""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from markovsir.arithmetic import SMALLEST, rounding_bound
from markovsir.arrays import Complexes, Floats, Number
from markovsir.budget import Budget, Cost
from markovsir.errors import TooLarge
from markovsir.jobs import Job
from markovsir.kernels import threads
from markovsir.solvers import inversion
from markovsir.solvers.answers import Accuracy, Curve, Demand, Estimate, LogValues, Passage
from markovsir.solvers.inversion import Inversion, Tilt
from markovsir.solvers.lattice import survey, tilted, window
from markovsir.solvers.lattice.front import SCALE
from markovsir.solvers.lattice.geometry import Lattice, Walls
from markovsir.solvers.lattice.tilted import Arrival

SWEEP = "sweep"

#: Frequencies per sweep: enough to pay for the weights, and few enough to stay in the cache.
_WAVES = 40
#: Moments and transforms leave out paths that weigh e to this power, relative to all that reach the goal.
_LOG_NEGLIGIBLE = -46.0
_NO_WAVES = np.empty(0)


@dataclass(frozen=True)
class LatticeTransform:
    """The Laplace transform of the time to the goal, given that it is reached."""

    lattice: Lattice
    walls: Walls
    #: Whether every path reaches the goal.
    certain: bool
    budget: Budget

    @cached_property
    def slowest_rate(self) -> float:
        return self.walls.slowest_rate(self.lattice)

    @property
    def events(self) -> int:
        return self.lattice.events

    @property
    def roundings(self) -> float:
        return 2 * tilted.ROUNDINGS_PER_EVENT * (self.lattice.events + 1)

    @cached_property
    def log_probability(self) -> float:
        return 0.0 if self.certain else self.arrival("The chance of the goal", 0.0, 0)[0].log_weight

    def tilt(self, theta: float) -> Tilt:
        arrival, unit = self.arrival("A tail of the law", theta, 2)
        _, mean, half_square = arrival.moments.tolist()
        return Tilt(
            theta,
            arrival.log_weight - self.log_probability,
            mean * unit,
            math.sqrt(2 * half_square - mean**2) * unit,
        )

    def along(self, c: float, frequencies: Floats, log_negligible: float) -> tuple[float, Complexes]:
        log_tol = self._log_tol(c, log_negligible + self.log_probability)
        batches = np.array_split(frequencies, threads() * math.ceil(frequencies.size / _WAVES / threads()))
        arrivals = self._sweep("The law of the time", c, 0, 1.0, batches, log_tol)
        return arrivals[0].log_weight - self.log_probability, np.concatenate(
            [each.waves for each in arrivals]
        )

    def arrival(
        self, what: str, c: float, order: int, frequencies: Floats = _NO_WAVES
    ) -> tuple[Arrival, float]:
        """A sweep that drops nothing of note beside the weight that it finds, and its unit of time."""
        unit = 1 / (self.slowest_rate + c) if order else 1.0
        # Dropped paths may be longer than others by a factor of the number of events, in each order.
        log_share = _LOG_NEGLIGIBLE - order * math.log(self.lattice.events + order)
        log_guess = -5.0
        while True:
            log_tol = self._log_tol(c, log_share + log_guess)
            (arrival,) = self._sweep(what, c, order, unit, [frequencies], log_tol)
            if arrival.log_dropped <= log_share + arrival.log_weight:
                return arrival, unit
            log_guess = arrival.log_weight - 1 if arrival.log_weight > -math.inf else 4 * log_tol

    def cost(self, riders: float, sweeps: int, log_tol: float) -> Cost:
        """Of so many sweeps, with so many riders each."""
        states, together = survey.states_above(self.lattice, log_tol - 10), min(sweeps, threads())
        seconds = (states + 50 * self.lattice.events) * (
            tilted.SECONDS_PER_STATE + riders * tilted.SECONDS_PER_RIDER
        )
        memory = 8.0 * (riders + 8) * self.lattice.susceptible * together
        return Cost(states * (riders + 8) * sweeps, seconds * sweeps / together, memory, (1.5, 1))

    def _log_tol(self, c: float, log_tol: float) -> float:
        # With c < 0 a path gains weight as it goes, so nothing bounds what a dropped one would have become.
        if c < 0 or self.budget.tol == 0:
            return -math.inf
        return min(log_tol, math.log(self.budget.tol or 1))

    def _sweep(
        self, what: str, c: float, order: int, unit: float, batches: list[Floats], log_tol: float
    ) -> list[Arrival]:
        cost = self.cost(order + 1 + 2 * batches[0].size, len(batches), log_tol)
        with Job(self.budget, what, cost) as job:
            sweep = partial(tilted.arrival, self.lattice, self.walls, c, order, unit)
            return job.run_all([partial(sweep, batch, log_tol) for batch in batches])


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

    def log_curve(self, curve: Curve, times: Floats, demand: Demand) -> LogValues:
        method = self.transform.budget.method
        logs = np.where(self._log_upper_bound(curve, times) < demand.log_floor, -np.inf, np.nan)
        logs[times == 0] = self._log_at_zero(curve)
        accuracy = Accuracy(window.METHOD, SMALLEST, True)
        if method != window.METHOD:
            missing = np.isnan(logs)
            logs[missing] = self._inversion.log_curve(curve, times[missing], demand, self._tilt_is_cheaper)
            accuracy = Accuracy(inversion.METHOD, inversion.ERROR_BOUND, False)
        for solve in (self._uniformized, self.last_resort.log_curve):
            if not (missing := np.isnan(logs)).any():
                break
            if method == inversion.METHOD:
                raise TooLarge(
                    f"The {curve} at {times[missing][0]:g} is too small for inversion to tell from its own "
                    "error. Try the default method, which then turns to uniformization."
                )
            logs[missing], used = solve(curve, times[missing], demand)
            accuracy = accuracy.joined(used)
        return LogValues(logs, accuracy)

    def value_at(self, curve: Curve, time: Number) -> Number:
        return self.last_resort.value_at(curve, time)

    def _log_upper_bound(self, curve: Curve, times: Floats) -> Floats:
        """Chernoff's bound at half the slowest rate, where each event at most doubles the transform."""
        if curve == "cdf":
            return np.zeros(times.size)
        lattice, rate = self.transform.lattice, self.transform.slowest_rate
        log_factor = lattice.events * math.log(2) - self.log_probability()
        with np.errstate(over="ignore"):
            return log_factor - rate * times / 2 + (math.log(lattice.fastest_rate) if curve == "pdf" else 0)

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
        sweeps = transform.cost(2 * _WAVES, 2 * inversion.TERMS // _WAVES, -math.inf)
        return sweeps.seconds < max(1, window.cost(transform.lattice, np.array([time]), 1e-30).seconds)

    def _uniformized(self, curve: Curve, times: Floats, demand: Demand) -> LogValues:
        """Solve again and again with a smaller tol, until what was dropped is small beside each value."""
        lattice, probability = self.transform.lattice, math.exp(self.log_probability())
        # A state's mass adds at most this much of itself to the curve.
        reach = lattice.fastest_rate if curve == "pdf" else 1
        logs, bound, tol = np.full(times.size, np.nan), SMALLEST, self.tol * probability
        while probability > window.SMALLEST_TOL:
            missing = np.flatnonzero(np.isnan(logs))
            values, dropped, rounding = self._expectations(curve, times[missing], tol)
            good = reach * dropped < max(demand.precision, self.tol) * values
            logs[missing[good]] = np.log(values[good]) - self.log_probability()
            logs[
                missing[
                    np.log(values + reach * dropped + SMALLEST) - self.log_probability() < demand.log_floor
                ]
            ] = -np.inf
            errors = (reach * dropped + values * rounding) / probability
            bound = max(bound, float(errors[good].max(initial=0)))
            if tol <= window.SMALLEST_TOL or not (unsolved := np.isnan(logs[missing])).any():
                break
            # What was found is a lower bound on the value, so it tells how little may be dropped.
            tol = min(tol / 1e3, max(values[unsolved].min() * demand.precision / reach / 1e3, tol**3))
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
        with Job(
            self.transform.budget, "The sf, by uniformization,", Cost(work, 2e-9 * work, 0, (2, 0))
        ) as job:
            return job.run(task)
