"""Whether runs are copies of each other, as when a seed is used twice."""

import math
from dataclasses import dataclass

import numpy as np

from markovsir.arrays import Ints, Numbers
from markovsir.validation import tails
from markovsir.validation.evidence import Evidence, Finding, shared
from markovsir.validation.hypothesis import Hypothesis

#: Runs that came back in order of their length match a little more than by chance. Copies match much more.
_LEAST_EXCESS = 0.4
#: Fewer turns than this share of the changes between neighbours mean that the values were sorted.
_LEAST_TURNS = 0.25
_MOST_RUNS = 2**20


@dataclass(eq=False)
class Repeats(Evidence):
    #: For each run in order, a number that two share only if they are the same.
    keys: Numbers
    #: The keys of the runs that hold a continuous time, and the most chance that two of those are the same.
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
        """Each run equals one of those before it with a chance of at most their number times `collision`."""
        size = self.timed.size
        if not size * self.collision < 1 or not (copies := size - np.unique(self.timed).size):
            return self._finding(1)
        count, chance = np.array([copies]), np.array([size * self.collision])
        pvalue = float(tails.binomial_pvalues(count, count + size - copies, size, chance, 0)[0])
        return self._finding(pvalue, f"{copies:,} of {size:,} runs have the very times of an earlier run")

    def _in_order(self) -> Finding:
        """Independent runs are equally likely in any order, whatever their law."""
        import pandas as pd

        keys = self.keys[:_MOST_RUNS]
        rises = (keys[1:] > keys[:-1])[keys[1:] != keys[:-1]]
        kinds, size = pd.factorize(keys)[0], keys.size
        counts = np.bincount(kinds).astype(float)
        is_grouped = rises.size < counts.size and counts.size < size / 2 and np.ptp(counts) > 0
        if rises.size < 8 or is_grouped or np.mean(rises[1:] != rises[:-1]) < _LEAST_TURNS:
            return self._finding(1)
        if not (alike := counts @ (counts - 1)):
            return self._finding(1)
        lag, chance = _likeliest_lag(kinds, counts), alike / size / (size - 1)
        is_match = kinds[lag:] == kinds[:-lag]
        if is_match.mean() - chance < _LEAST_EXCESS * (1 - chance):
            return self._finding(1)
        # Alternate blocks of `lag` runs pair each run with at most one other. k given pairs all match with a
        # chance of at most the product below, and P(m or more match) <= E[C(matches, k)] / C(m, k).
        disjoint = is_match[np.arange(is_match.size) // lag % 2 == 0]
        k = np.arange(disjoint.sum())
        factors = (disjoint.size - k) / (k.size - k) * alike / (size - 2 * k) / (size - 2 * k - 1)
        log_chance = float(np.cumsum(np.log(factors)).min(initial=0))
        detail = f"{is_match.sum():,} of {size:,} runs are the same as the run {lag:,} before"
        return self._finding(size * math.exp(log_chance), detail)


def _likeliest_lag(kinds: Ints, counts: Numbers) -> int:
    """By the autocorrelation of a number scattered to each kind of run."""
    from scipy.fft import irfft, next_fast_len, rfft

    signal = np.random.default_rng(0).standard_normal(counts.size)[kinds]
    size = next_fast_len(2 * kinds.size, real=True)
    products = irfft(np.abs(rfft(signal - signal.mean(), size)) ** 2, size)[1 : kinds.size]
    return 1 + int(np.argmax(products / np.sqrt(np.arange(kinds.size - 1, 0, -1))))
