"""Whether runs are copies of each other, as when a seed is used twice."""

import math
from dataclasses import dataclass

import numpy as np

from markovsir.arrays import Numbers
from markovsir.files.runs import differs
from markovsir.validation.checks import tails
from markovsir.validation.evidence import Evidence, Finding, shared
from markovsir.validation.hypothesis import Hypothesis

#: The share of runs that must match beyond coincidence. Parallel runs that finish in order of their length
#: match a little more often than independent ones, but copies match much more often.
_LEAST_EXCESS = 0.4
#: The values count as sorted if they switch between rising and falling in less than this share of the changes.
_LEAST_TURNS = 0.25
#: A short lag is searched for in the first _HEAD runs. A long lag is found where the first _OPENING runs repeat.
_HEAD, _OPENING = 2**14, 64


@dataclass(eq=False)
class Repeats(Evidence):
    #: For each run in order, a number that two share only if they are the same.
    keys: Numbers
    #: The keys of the runs that include a continuous time. `collision` bounds the probability that two are equal.
    timed: Numbers
    collision: float = 1.0

    data = "runs"

    @property
    def are_all_alike(self) -> bool:
        return self.keys.size > 1 and bool(np.all(self.keys == self.keys[0]))

    def findings(self, hypothesis: Hypothesis) -> list[Finding]:
        return shared([self._in_order(), self._in_any_order()], 1)

    def _finding(
        self, pvalue: float, detail: str = "no run is a copy of another, as far as can be told"
    ) -> Finding:
        return Finding(self.data, "repeats", min(pvalue, 1.0), 1, detail)

    def _in_any_order(self) -> Finding:
        """Test for equal runs.

        A run equals an earlier one with probability at most `collision` times the number of runs.
        """
        size = self.timed.size
        if not (size and size * self.collision < 1):
            return self._finding(1)
        # The commonest key is left out, because with a fixed period all runs without a new case are the same.
        counts = np.unique(self.timed, return_counts=True)[1]
        if not (copies := size - counts.size - (counts.max() - 1)):
            return self._finding(1)
        count, chance = np.array([copies]), np.array([size * self.collision])
        pvalue = float(tails.binomial_pvalues(count, count + size - copies, size, chance, 0)[0])
        return self._finding(pvalue, f"{copies:,} of {size:,} runs have the very times of an earlier run")

    def _in_order(self) -> Finding:
        """Test for runs that repeat at a fixed lag. Independent runs are equally likely in any order."""
        keys, size = self.keys, self.keys.size
        if _is_sorted(keys):
            return self._finding(1)
        lags = filter(None, [_lag_of_return(keys), _likeliest_lag(keys[:_HEAD])])
        lag, is_match = max(
            ((lag, keys[lag:] == keys[:-lag]) for lag in lags), key=lambda each: each[1].mean()
        )
        if is_match.mean() < _LEAST_EXCESS:
            return self._finding(1)
        counts = np.unique(keys, return_counts=True)[1].astype(float)
        alike = counts @ (counts - 1)
        if is_match.mean() < _LEAST_EXCESS + (1 - _LEAST_EXCESS) * alike / size / (size - 1):
            return self._finding(1)
        # Alternate blocks of `lag` runs pair each run with at most one other. k given pairs all match with a
        # probability of at most the product below, and P(m or more match) <= E[C(matches, k)] / C(m, k).
        disjoint = is_match[np.arange(is_match.size) // lag % 2 == 0]
        k = np.arange(disjoint.sum())
        factors = (disjoint.size - k) / (k.size - k) * alike / (size - 2 * k) / (size - 2 * k - 1)
        log_chance = float(np.cumsum(np.log(factors)).min(initial=0))
        detail = f"{is_match.sum():,} of {size:,} runs are the same as the run {lag:,} before"
        return self._finding(size * math.exp(log_chance), detail)


def _is_sorted(keys: Numbers) -> bool:
    """Whether the keys are sorted, wholly or in batches, or grouped by value. Their order is then no evidence."""
    firsts = np.flatnonzero(differs(keys))[:_HEAD]
    values = keys[firsts]
    rises = values[1:] > values[:-1]
    if rises.size < 8 or np.mean(rises[1:] != rises[:-1]) < _LEAST_TURNS:
        return True
    lengths = np.diff(firsts)
    return bool(np.unique(values).size == values.size and np.ptp(lengths) > 0)


def _lag_of_return(keys: Numbers) -> int:
    """The smallest lag at which the first runs appear again, or 0 if they never do."""
    places = np.flatnonzero(keys[1 : 1 - min(_OPENING, keys.size // 2)] == keys[0]) + 1
    for k in range(1, min(_OPENING, keys.size // 2)):
        places = places[keys[places + k] == keys[k]]
    return int(places[0]) if places.size else 0


def _likeliest_lag(keys: Numbers) -> int:
    """The lag with the highest autocorrelation, after each distinct key is replaced by a random normal number."""
    from scipy.fft import irfft, next_fast_len, rfft

    signal = np.random.default_rng(0).standard_normal(keys.size)[np.unique(keys, return_inverse=True)[1]]
    size = next_fast_len(2 * keys.size, real=True)
    products = irfft(np.abs(rfft(signal - signal.mean(), size)) ** 2, size)[1 : keys.size]
    return 1 + int(np.argmax(products / np.sqrt(np.arange(keys.size - 1, 0, -1))))
