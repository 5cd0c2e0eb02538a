"""The largest count on the way, with one sweep for each threshold.

The mass is followed until it ends or passes the threshold, where it waits for a later one. So no probability is a
difference of two others.
"""

import math
from functools import partial
from itertools import pairwise

import numpy as np

from markovsir.arrays import Floats
from markovsir.chains.quantities import Quantity
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import extended
from markovsir.numbers.extended import ExtendedArray
from markovsir.runtime.kernels import STOP, threads
from markovsir.solvers.levels.sweep import Channels, WeightedStates
from markovsir.solvers.levels.sweeper import Sweeper

#: A job of more than so many seconds is split into so many ranges of thresholds, which run side by side. Their number
#: does not depend on the machine, and so no digit does.
_SECONDS_TO_SPLIT, _RANGES = 0.05, 8


class Peaks:
    def __init__(self, sweeper: Sweeper, quantity: Quantity, size: int) -> None:
        self._sweeper, self._quantity, self._size = sweeper, quantity, size
        self._lowest = int(quantity.of(sweeper.start.states).min())

    def cost(self, log_tol: float) -> Cost:
        cost = self._sweeper.cost(log_tol, 1, self._sweeps(log_tol), are_parallel=True)
        return cost._replace(memory=cost.memory + 64.0 * self._size)

    def solve(self, log_tol: float) -> tuple[ExtendedArray, float, float]:
        """The probability of each peak, the logarithm of what was dropped, and the rounding."""
        cost, found = self.cost(log_tol), extended.zeros(self._size)
        ranges = _RANGES if cost.seconds * threads() > _SECONDS_TO_SPLIT else 1
        # A low threshold has more sweeping left after it than a high one.
        shares = (np.arange(ranges) / ranges) ** 1.3
        edges = [
            *np.unique(self._lowest + (shares * self._thresholds(log_tol)).astype(int)).tolist(),
            self._size,
        ]
        log_share = log_tol - math.log(self._size - self._lowest + ranges)
        with self._sweeper.job("The peak", cost) as job:
            task = partial(self._in_range, job, cost.work / self._sweeps(log_tol), ranges, log_share, found)
            tasks = [partial(task, *ends) for ends in pairwise(edges)]
            dropped = np.concatenate(job.run_all(tasks, is_quick=ranges == 1))
        return found, extended.log_sum(dropped), self._sweeper.rounding(sweeps=dropped.size)

    def _thresholds(self, log_tol: float) -> float:
        return min(self._size - self._lowest, self._sweeper.widest(log_tol))

    def _sweeps(self, log_tol: float) -> float:
        """Each starts later than the one before, so on average it costs a part of a whole sweep."""
        return 1 + self._thresholds(log_tol) / 3

    def _in_range(
        self,
        job: Job,
        states: float,
        ranges: int,
        log_tol: float,
        found: ExtendedArray,
        first: int,
        end: int,
        watch: Floats,
    ) -> list[float]:
        """Fill in the peaks from `first` to just before `end`. Returns the logarithm of what each sweep dropped."""
        quantity, avoided, together = self._quantity, self._sweeper.chain.avoided, min(ranges, threads())
        waiting, rates, dropped = self._sweeper.start, self._sweeper.rates, []
        while waiting.exponents.size and not watch[STOP]:
            threshold = max(int(quantity.of(waiting.states).min()), first - 1)
            if threshold >= end:
                break
            rates = rates.stopped_at(quantity.at_least(threshold + 1) | avoided)
            sweep = self._sweeper.new_sweep(
                job, states, ranges / together, together, Channels(), watch, rates
            )
            ends = WeightedStates.joined(list(sweep.forwards(waiting, log_tol)))
            ends = ends.part(~avoided.holds(ends.states)) if avoided.clauses else ends
            has_passed = quantity.of(ends.states) > threshold
            if threshold >= first:
                found[0][threshold], found[1][threshold] = extended.total(ends.part(~has_passed).weights)
            waiting = ends.part(has_passed)
            dropped.append(sweep.log_dropped)
        return dropped
