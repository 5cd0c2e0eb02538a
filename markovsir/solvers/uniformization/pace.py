"""The choice of each time step's length and of its Λ. A poor choice costs time, and never accuracy."""

import math

import numpy as np

from markovsir.arrays import Floats

#: The mean number of steps in the first time step, and in any. A long one wastes less on its Poisson tail.
_FIRST_STEPS, _MOST_STEPS = 150, 4000
#: Within a time step, the rate that is needed should grow by at most this part of itself.
_MOST_GROWTH = 0.8
#: A limit is passed by up to this factor rather than leave a short time step to the end.
_STRETCH = 1.4
#: A guess at Λ is not worth a failure if a rate that is sure to do is within this factor.
_SURE_ENOUGH = 2.0
_LEAST_RATE, _BINS = 1e-300, 256


class Pace:
    def __init__(self, rate: float) -> None:
        #: The exit rate that all but a negligible mass is below, how fast it grew last, and how fast it should next.
        self.needed, self._slope, self._expected_slope = rate, math.inf, 0.0
        #: A state that is left at once holds little mass, so only a failure shows its rate. That is remembered here.
        self._least, self._has_failed = 0.0, False
        self._time_steps = 0

    def time_steps_in(self, time: float) -> float:
        """About how many more there will be, or if they are very many, as many as there have been."""
        return min(self.needed * time / _MOST_STEPS, max(self._time_steps, 20))

    def first_try(self, left: float) -> tuple[float, float]:
        """A rate, and a duration of at most `left`."""
        longest = _MOST_GROWTH * self.needed / self._expected_slope if self._expected_slope else math.inf
        longest = min(longest, _MOST_STEPS / self.needed if self.needed else math.inf)
        duration = left if left < _STRETCH * longest else longest
        return max(1.03 * self.needed + 1.15 * self._expected_slope * duration, self._least), duration

    def limited(self, rate: float, duration: float, highest: float) -> tuple[float, float]:
        """No state is faster than `highest`."""
        is_sure = rate > highest or (not self._time_steps and _SURE_ENOUGH * rate > highest)
        rate = max(highest if is_sure else rate, _LEAST_RATE)
        steps = _MOST_STEPS if self._time_steps or is_sure else _FIRST_STEPS
        return rate, steps / rate if rate * duration > _STRETCH * steps else duration

    def raised(self, rate: float, part_done: float) -> float:
        """After a failure. The sooner the mass reached faster states, the more the rate is raised."""
        self._has_failed = True
        return rate * (1.15 if part_done > 0.55 else 1.5 if part_done > 0.1 else 3 if part_done > 0.01 else 6)

    def note(
        self, rate: float, duration: float, exit_rates: Floats, masses: Floats, negligible: float
    ) -> None:
        """Learn from a time step that has ended in these states."""
        before, self.needed = self.needed, _upper_quantile(exit_rates, masses, negligible)
        slope = max(self.needed - before, 0) / duration if before else 0.0
        # The growth is expected to slow down, or to speed up, as it did last.
        change = slope / self._slope if 0 < self._slope < math.inf else 1
        self._slope, self._expected_slope = slope, slope * min(change, math.sqrt(change), 1.3)
        self._least = rate if self._has_failed else self._least / 4
        self._has_failed, self._time_steps = False, self._time_steps + 1
        if not self.needed:
            self._least = 0.0


def _upper_quantile(exit_rates: Floats, masses: Floats, negligible: float) -> float:
    """An exit rate that only a negligible mass is above."""
    if not (top := float(exit_rates.max(initial=0))):
        return 0.0
    bins = np.ceil(exit_rates / top * _BINS).astype(np.intp)
    heavy = int(np.count_nonzero(np.cumsum(np.bincount(bins, masses)[:0:-1]) > negligible))
    if 0 < heavy < _BINS / 16:
        return _upper_quantile(exit_rates * (bins <= heavy), masses, negligible / 2)
    return top * heavy / _BINS
