"""The time to a target in a chain without cycles: its moments by sweeps, and its curves from their transform."""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from markovsir.arrays import Floats, Number
from markovsir.chains.quantities import ALWAYS, NEVER, Condition
from markovsir.chains.starts import Start
from markovsir.chains.states import numbered, values_at
from markovsir.expressions.trees import Operation
from markovsir.numbers import extended
from markovsir.numbers.arithmetic import FLOAT
from markovsir.numbers.rounding import SMALLEST, as_float, rounding_bound
from markovsir.solvers.first_passage import moment_as_float
from markovsir.solvers.goals import Goal
from markovsir.solvers.inversion import octaves_of
from markovsir.solvers.levels.sweep import Channels
from markovsir.solvers.levels.sweeper import Sweeper
from markovsir.solvers.levels.transform import LOG_NEGLIGIBLE, Arrival, LevelTransform
from markovsir.solvers.problems import FirstPassage
from markovsir.solvers.protocol import DEFAULT_TOL, SWEEP
from markovsir.solvers.solutions import LOG_UNDERFLOW, Accuracy, Estimate, Moments
from markovsir.solvers.uniformization.passage import WindowPassage

#: Uniformization has a proven bound, so it is preferred while it takes no more than so many seconds.
_AT_ONCE = 0.005
#: The channels of a state share one exponent, so a moment in its unit must be within this factor of the probability.
_WIDEST_RATIO = 1e200


class LevelPassage(WindowPassage):
    transform: LevelTransform

    def __init__(
        self, sweeper: Sweeper, problem: FirstPassage, goal: Goal, fallback: Callable[[], Moments]
    ) -> None:
        super().__init__(
            sweeper.chain, problem, goal, sweeper.budget, fallback, LevelTransform(sweeper, goal)
        )
        self._sweeper = sweeper

    def probability(self) -> Estimate:
        if self.problem.is_certain:
            return Estimate(1.0, Accuracy(SWEEP, 0.0, True))
        log_reached, log_missed, log_dropped = self._given(self.transform.plain)
        # The smaller of the two probabilities is summed, and the larger is its complement.
        value = math.exp(log_reached) if log_reached < log_missed else -math.expm1(log_missed)
        rounding = self._sweeper.rounding() + rounding_bound(
            -2 * max(self.transform.plain.log_weight, LOG_UNDERFLOW)
        )
        rounding *= 1 + bool(self.goal.avoided.clauses)
        return Estimate(value, Accuracy(SWEEP, value * rounding + math.exp(log_dropped) + SMALLEST, True))

    def log_probability(self) -> float:
        if self.problem.is_certain:
            return 0.0
        log_reached, log_missed, log_dropped = self._given(self.transform.plain)
        if log_reached < log_missed:
            return log_reached
        while log_dropped > max(log_missed + math.log(DEFAULT_TOL), LOG_UNDERFLOW):
            log_share = max(log_missed, 4 * log_dropped, LOG_UNDERFLOW) + LOG_NEGLIGIBLE
            _, log_missed, log_dropped = self._given(
                self.transform.arrival("The probability of the goal", Channels(), log_share)
            )
        return math.log1p(-math.exp(log_missed)) + 0.0

    def _given(self, arrival: Arrival) -> tuple[float, float, float]:
        """The logarithms of what arrives, misses and is dropped, among the paths that meet nothing avoided."""
        log_all = np.logaddexp(arrival.log_weight, arrival.log_missed) if self.goal.avoided.clauses else 0.0
        return arrival.log_weight - log_all, arrival.log_missed - log_all, arrival.log_dropped - log_all

    def variance(self) -> float:
        if (found := self._solve_moments(2)) is None:
            return float(self._fallback.variance())
        (_, mean, square), _ = found
        return as_float("The variance of the time", square - mean**2)

    def laplace(self, s: Number) -> Number:
        s = s if isinstance(s, complex) else float(s)
        region = self.transform.within(-math.inf) if s.real < 0 else None
        if region and s.real <= -region.slowest_rate:
            # The slowest state of the rows may be one that no path reaches, and then it makes no pole.
            return self._fallback.laplace(s) if region.has_holes else math.inf
        transform = region or self.transform
        arrival = transform.arrival("The Laplace transform", Channels(s.real), LOG_NEGLIGIBLE)
        log_size, turn = arrival.log_weight - transform.log_probability, np.float64(1)
        if isinstance(s, complex):
            log_size, (turn,) = transform.along(s.real, np.array([s.imag]), log_size + 2 * LOG_NEGLIGIBLE)
        with np.errstate(over="ignore"):
            return (np.exp(log_size) * turn).item()

    @property
    def _rate_at_start(self) -> float:
        """With a clock, the total is complete after one reaction if the clock never runs again."""
        if not (clock := self.goal.clock):
            return super()._rate_at_start
        starts, avoided = self.chain.path_bounds.starts, self.chain.avoided
        source, target, rate = self.chain.transitions(starts[: len(self.chain.start)], FLOAT)
        target = self.chain.in_full(target)
        runs = Condition.from_expression(Operation("<", (Fraction(0), clock.tree)), clock.name, len(target))
        if (is_open := ~(runs | avoided).holds(target)).any():
            neighbours, _ = numbered(target[:, is_open])
            start = Start(neighbours, np.full(neighbours.shape[1], 1 / neighbours.shape[1]))
            sweeper = Sweeper(self.chain.started_from(start).avoiding(runs | avoided), NEVER, self.budget)
            found, _ = sweeper.outcomes(Goal(ALWAYS, runs | avoided).weights, LOG_UNDERFLOW)
            chances = values_at(target, found.states, extended.floats(found.weights))
            return float((self.chain.start_probabilities / clock.floats(starts))[source] @ (rate * chances))
        return 0.0

    def _solve_moment(self, order: int) -> Estimate:
        if (found := self._solve_moments(order)) is None:
            return self._fallback.moment(order)
        moments, lost = found
        value = moment_as_float(order, moments[order])
        rounding = self._sweeper.rounding(order + 1) * (1 if self.goal.is_certain else 2)
        return Estimate(value, Accuracy(SWEEP, value * rounding + lost, True))

    def _solve_moments(self, order: int) -> tuple[list[Fraction], float] | None:
        """Those up to this order, and a bound on what dropping has done to the last. None if floats cannot hold them.

        Given its path, a time is at most the sum of `events` holding times at the slowest rate. It is at least the
        first holding time.
        """
        slowest_rate, tol = self._sweeper.slowest_rate, self.budget.tol
        log_longest = order * math.log((self._sweeper.bounds.events + order) / slowest_rate)
        log_shortest = math.lgamma(order + 1) - order * math.log(self._exit_rate_at_start)
        log_share = (
            math.log(tol)
            if tol
            else math.log(DEFAULT_TOL) + log_shortest - log_longest + (tol == 0) * LOG_UNDERFLOW
        )
        unit = 1 / max(slowest_rate, 1e-6 * self._exit_rate_at_start)
        arrival: Arrival = self.transform.arrival(f"Moment {order}", Channels(0, order, unit), log_share)
        if not np.all(
            (arrival.sums / _WIDEST_RATIO < arrival.sums[0])
            & (arrival.sums > arrival.sums[0] / _WIDEST_RATIO)
        ):
            return None
        is_certain = self.goal.is_certain
        weight = Fraction(2) ** -arrival.exponent if is_certain else Fraction(arrival.sums[0])
        moments = [
            Fraction(each) * Fraction(unit) ** k * math.factorial(k) / weight
            for k, each in enumerate(arrival.sums)
        ]
        log_lost = arrival.log_dropped - (0 if is_certain else arrival.log_weight) + log_longest
        return moments, math.exp(log_lost) if log_lost < 700 else math.inf

    def _is_inversion_cheaper(self, times: Floats) -> bool:
        if self.budget.method or self.goal.clock:
            return True
        octaves, seconds = octaves_of(times), self._seconds_to_uniformize(times)
        return seconds > _AT_ONCE and seconds > octaves * self.transform.octave_cost().seconds / 2

    def _is_tilt_cheaper(self, time: float) -> bool:
        """A right tail's sweeps visit many states that the window of a small outbreak never holds."""
        if time < self.moment(1).value or self.goal.clock:
            return True
        return self.transform.tail_seconds(time) < max(1, 5 * self._seconds_to_uniformize(np.array([time])))
