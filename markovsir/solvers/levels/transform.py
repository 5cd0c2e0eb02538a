"""The Laplace transform of the time to a target, and its moments, by sweeps.

With a discount c >= 0, a path only loses weight as it goes, so a sweep forwards can trim by that weight. With c < 0 it
gains weight, and nothing bounds what a dropped path would have become. So for a right tail the states are first chosen
by their plain probability, and sweeps backwards then give the transform of the paths that stay among them.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Complexes, Floats, Ints
from markovsir.chains.states import places_among
from markovsir.jobs.costs import Cost
from markovsir.numbers import extended
from markovsir.runtime.kernels import threads
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers import inversion
from markovsir.solvers.goals import Goal
from markovsir.solvers.inversion import Tilt
from markovsir.solvers.levels.sweep import Channels, Sweep, WeightedStates
from markovsir.solvers.levels.sweeper import Sweeper

#: The number of frequencies in one sweep. With more, a level does not stay in the cache.
_FREQUENCIES = 20
#: The paths that are left out weigh e to this power, relative to those that reach the target.
LOG_NEGLIGIBLE = -40.0
#: A region for the tail at t leaves out this power of e, times the least probability of staying in one state until t.
_LOG_BEYOND_THE_TAIL = -70.0
#: Beyond this, a sweep that drops nothing costs hardly more.
_LOG_NOTHING = -5000.0


class Arrival(NamedTuple):
    """The sum of each channel over the paths that reach the target is sums * 2**exponent."""

    sums: Floats
    exponent: int
    #: The logarithms of the weight of the paths that end elsewhere, and of those that were left out.
    log_missed: float
    log_dropped: float

    @property
    def log_weight(self) -> float:
        return math.log(self.sums[0]) + self.exponent * math.log(2) if self.sums[0] > 0 else -math.inf


def _summed(parts: Iterable[tuple[Floats, Ints]], channels: int) -> tuple[Floats, int]:
    """Of values with an exponent for each column. NumPy adds pairwise, so that rounding stays small."""
    sums, tops = [np.zeros(channels)], [extended.ZERO]
    for values, exponents in parts:
        tops.append(int(exponents.max(initial=extended.ZERO)))
        sums.append(np.ascontiguousarray(extended.floats((values, exponents - tops[-1]))).sum(axis=1))
    scaled = extended.floats((np.transpose(sums), np.array(tops) - max(tops)))
    return np.ascontiguousarray(scaled).sum(axis=1), max(tops)


class _Sweeps(ABC):
    """A `Transform`, given sweeps that sum channels at the target. It is that of the time given that it is finite."""

    log_dropped = -math.inf

    def __init__(self, sweeper: Sweeper, goal: Goal) -> None:
        self.sweeper, self.goal, self.events = sweeper, goal, int(sweeper.bounds.events)
        # High frequencies die away in the first few hundred events.
        self.octaves = 5 if self.events > 500 else 1
        self._log_totals: dict[float, float] = {}

    @property
    @abstractmethod
    def log_probability(self) -> float: ...

    @property
    @abstractmethod
    def slowest_rate(self) -> float: ...

    @abstractmethod
    def arrival(self, what: str, channels: Channels, log_share: float) -> Arrival:
        """With no more left out than exp(log_share) of the weight that is found."""

    @abstractmethod
    def _arrivals(self, what: str, batches: list[Channels], log_tol: float) -> list[Arrival]: ...

    @property
    def fastest_rate(self) -> float:
        return self.sweeper.fastest_rate

    def tilt(self, theta: float) -> Tilt:
        unit = 1 / (self.slowest_rate + theta)
        arrival = self.arrival("A tail of the distribution", Channels(theta, 2, unit), LOG_NEGLIGIBLE)
        return Tilt.from_moments(theta, arrival.log_weight - self.log_probability, arrival.sums, unit)

    def along(self, c: float, frequencies: Floats, log_negligible: float) -> tuple[float, Complexes]:
        if is_new := bool(c not in self._log_totals and frequencies[0] != 0):
            frequencies = np.append(0, frequencies)
        # High frequencies die away early, so the sweeps that carry them trim much more.
        batches = [Channels(c, frequencies=each) for each in inversion.in_batches(frequencies, _FREQUENCIES)]
        arrivals = self._arrivals(
            "The distribution of the time", batches, log_negligible + self.log_probability
        )
        log_total = self._log_totals.setdefault(c, arrivals[0].log_weight)
        if log_total == -math.inf:
            return log_total, np.zeros(frequencies.size - is_new, complex)
        ratios = [_scaled(arrival, log_total) for arrival in arrivals]
        return log_total - self.log_probability, np.concatenate(ratios).view(complex)[is_new:]

    def octave_cost(self, log_tol: float = 1.5 * LOG_NEGLIGIBLE) -> Cost:
        """Of the first samples for one octave of times."""
        return self.sweeper.cost(log_tol, 2 * _FREQUENCIES, inversion.TERMS / _FREQUENCIES, are_parallel=True)


def _scaled(arrival: Arrival, log_unit: float) -> Floats:
    """Its sums over e to this power. The whole bits are taken off exactly, so all batches share one rounding."""
    bits = math.floor(log_unit / math.log(2))
    return extended.floats((arrival.sums, np.array(arrival.exponent - bits))) / math.exp(
        log_unit - bits * math.log(2)
    )


class LevelTransform(_Sweeps):
    """For discounts that are not negative."""

    def __init__(self, sweeper: Sweeper, goal: Goal) -> None:
        super().__init__(sweeper, goal)
        self._region: RegionTransform | None = None

    @cached_property
    def plain(self) -> Arrival:
        """Of the probability alone."""
        return self.arrival("The probability of the goal", Channels(), LOG_NEGLIGIBLE)

    @property
    def log_probability(self) -> float:
        return 0.0 if self.goal.is_certain else self.plain.log_weight

    @property
    def slowest_rate(self) -> float:
        """No state is slower. Where the form of the rates tells nothing, this is the slowest that holds mass."""
        least = self.sweeper.slowest_rate
        return least if least > 1e-170 else self.within(_LOG_BEYOND_THE_TAIL).slowest_rate

    def arrival(self, what: str, channels: Channels, log_share: float) -> Arrival:
        is_whole = self.goal.is_certain and not channels.discount
        log_guess = 0.0 if is_whole else -3.0
        while True:
            log_tol = log_share + log_guess if log_share + log_guess > _LOG_NOTHING else -math.inf
            (arrival,) = self._arrivals(what, [channels], log_tol)
            if is_whole or arrival.log_dropped <= log_share + arrival.log_weight:
                return arrival
            log_guess = arrival.log_weight - 1 if arrival.log_weight > -math.inf else 4 * log_tol

    def for_right_tail(self, time: float) -> "RegionTransform":
        return self.within(self._log_tol_for(time, self.within(_LOG_BEYOND_THE_TAIL).slowest_rate))

    def tail_seconds(self, time: float) -> float:
        return 3 * self.octave_cost(self._log_tol_for(time, self.sweeper.slowest_rate)).seconds

    def within(self, log_share: float) -> "RegionTransform":
        """On states that leave out no more than this share of the target's probability."""
        log_tol = log_share + self.log_probability if log_share > _LOG_NOTHING else -math.inf
        if not self._region or self._region.log_dropped + self.log_probability > log_tol:
            self._region = RegionTransform(self, log_tol)
        return self._region

    def _log_tol_for(self, time: float, rate: float) -> float:
        return max(_LOG_BEYOND_THE_TAIL - rate * time, _LOG_NOTHING)

    def _arrivals(self, what: str, batches: list[Channels], log_tol: float) -> list[Arrival]:
        def task(sweep: Sweep) -> Arrival:
            missed = []

            def reached(ends: WeightedStates) -> tuple[Floats, Ints]:
                is_met, is_missed = self.goal.sorted(ends.states)
                if is_missed.any():
                    missed.append(extended.log(extended.total(ends.part(is_missed).magnitudes)))
                ends = ends if is_met.all() else ends.part(is_met)
                if self.goal.chances:
                    ends = ends.times(self.goal.chances.at(ends.states))
                return ends.values, ends.exponents

            sums = _summed(map(reached, sweep.forwards(self.sweeper.start, log_tol)), sweep.channels.size)
            return Arrival(*sums, extended.log_sum(np.array(missed)), sweep.log_dropped)

        return self.sweeper.run_all(what, log_tol, batches, task)


class RegionTransform(_Sweeps):
    """For any discount above minus its slowest rate, of the paths that stay among the states that hold mass."""

    def __init__(self, whole: LevelTransform, log_tol: float) -> None:
        super().__init__(whole.sweeper, whole.goal)
        self._whole, self._log_tol = whole, log_tol
        self._rows, ends, log_dropped, self.has_holes = self.sweeper.region(
            "A tail of the distribution", log_tol
        )
        self._ends = WeightedStates.of(ends, self.goal.weights(ends))
        self.log_dropped = log_dropped - self.log_probability

    @property
    def log_probability(self) -> float:
        return self._whole.log_probability

    @cached_property
    def slowest_rate(self) -> float:
        """Of the states from which the target can be reached."""

        def task(sweep: Sweep) -> float:
            self._at_start(sweep)
            return sweep.slowest_rate

        return self.sweeper.run_all("A tail of the distribution", self._log_tol, [Channels()], task)[0]

    def for_right_tail(self, time: float) -> "RegionTransform":
        return self

    def arrival(self, what: str, channels: Channels, log_share: float) -> Arrival:
        return self._arrivals(what, [channels], log_share)[0]

    def _arrivals(self, what: str, batches: list[Channels], log_tol: float) -> list[Arrival]:
        return self.sweeper.run_all(
            what, self._log_tol, batches, self._at_start, 2.0 * self._rows.nbytes * threads()
        )

    def _at_start(self, sweep: Sweep) -> Arrival:
        start = self.sweeper.start
        found = WeightedStates.joined(list(sweep.backwards(self._rows, self._ends, wanted=start.states)))
        places = places_among(found.states, start.states)
        found, start = found.part(places >= 0), start.part(places[places >= 0])
        terms = found.values * start.values, found.exponents + start.exponents
        return Arrival(*_summed([terms], sweep.channels.size), -math.inf, -math.inf)
