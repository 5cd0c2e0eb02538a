"""Logarithms of Poisson probabilities and of binomial coefficients, without the cancellation of large log-gammas.

Both are written with Stirling's formula, whose large terms cancel algebraically (Loader, 2000).
"""

import math

import numpy as np

from markovsir.arrays import Floats, Ints

_SMALL = np.array([math.log(math.factorial(n) / n**n) + n for n in range(40)])


def log_poisson(counts: Ints, mean: float) -> Floats:
    excess, some = counts - mean, np.maximum(counts, 1)
    is_near = np.abs(excess) < mean / 2
    log_ratio = np.where(is_near, np.log1p(excess * is_near / mean), np.log(some) - math.log(mean))
    return np.asarray(excess - counts * log_ratio - _remainder(counts))


def log_choose(trials: Ints, hits: Ints) -> Floats:
    misses = trials - hits
    entropy = hits * np.log1p(misses / np.maximum(hits, 1)) + misses * np.log1p(hits / np.maximum(misses, 1))
    return np.asarray(entropy + _remainder(trials) - _remainder(hits) - _remainder(misses))


def _remainder(counts: Ints) -> Floats:
    """log n! - (n log n - n)."""
    n = np.maximum(counts, _SMALL.size).astype(float)
    series = np.log(2 * math.pi * n) / 2 + np.polyval([-1 / 1680, 1 / 1260, -1 / 360, 1 / 12], n**-2) / n
    return np.where(counts < _SMALL.size, _SMALL[np.minimum(counts, _SMALL.size - 1)], series)
