"""Exact tail probabilities for a fixed number of independent runs. None rests on the sample being large."""

import math
from functools import cache

import numpy as np

from markovsir.arrays import Floats, Ints

#: A sum is followed for so many standard deviations, and for so many of the longest single steps beyond.
_DEVIATIONS, _STEPS = 8, 6
#: e to this power adds nothing to a probability near 1.
_LOG_NEGLIGIBLE = -60.0


def binomial_pvalues(fewest: Ints, most: Ints, trials: int, chances: Floats, error: float) -> Floats:
    """Two-sided, for counts known to lie from fewest to most, and chances known to within an error."""
    too_many = _at_least(fewest, trials, np.minimum(chances + error, 1))
    too_few = _at_least(trials - most, trials, np.clip(1 - chances + error, 0, 1))
    return np.asarray(np.minimum(2 * np.minimum(too_many, too_few), 1))


def _at_least(hits: Ints, trials: int, chances: Floats) -> Floats:
    from scipy.special import betainc

    return np.where(hits > 0, betainc(np.maximum(hits, 1), trials - hits + 1, chances), 1.0)


def two_sample_pvalues(fewest: Ints, most: Ints, trials: int, others: Ints, other_trials: int) -> Floats:
    """Fisher's exact test of the same counts against those of another sample."""
    from scipy.stats import hypergeom

    total = trials + other_trials
    too_many = hypergeom.sf(fewest - 1, total, fewest + others, trials)
    too_few = hypergeom.cdf(most, total, most + others, trials)
    return np.asarray(np.minimum(2 * np.minimum(too_many, too_few), 1))


def sum_at_least(scores: Ints, chances: Floats, draws: int, total: int) -> float:
    """P(the sum of so many independent scores >= total), to a relative error however small it is.

    Tilting the chances by exp(θ score) moves the sum's mean to the total, where an FFT is accurate:
    P(sum = total + r) = M(θ)^draws exp(-θ (total + r)) P_θ(sum = total + r).
    """
    from scipy.fft import irfft, next_fast_len, rfft

    scores, chances = scores[chances > 0], chances[chances > 0]
    top = int(scores.max())
    if total > draws * top or total <= draws * int(scores.min()):
        return float(total <= draws * top)
    if total <= draws * (chances @ scores) / chances.sum():
        return 1 - sum_at_least(-scores, chances, draws, 1 - total)

    below, short = scores - top, total - draws * top
    tilt = _tilt(below, chances, min(short, -0.25) / draws)
    tilted = chances * np.exp(tilt * below)
    log_scale = draws * math.log(tilted.sum()) - tilt * short
    tilted /= tilted.sum()
    deviation = math.sqrt(draws * (tilted @ (below - tilted @ below) ** 2))
    reach = int(_DEVIATIONS * deviation - _STEPS * below.min()) + 1
    size = next_fast_len(2 * reach, real=True)
    transform = rfft(np.bincount(below % size, tilted, size))
    matters = transform.real**2 + transform.imag**2 > math.exp(2 * _LOG_NEGLIGIBLE / draws)
    transform[matters], transform[~matters] = transform[matters] ** draws, 0
    excess = np.arange(min(reach, 1 - short))
    tail = irfft(transform, size)[(short + excess) % size] @ np.exp(-tilt * excess)
    # The last term covers the FFT's rounding, which is all that is left where the tail starts in a gap.
    return min(1.0, math.exp(log_scale) * (abs(float(tail)) + 1e-13))


def _tilt(below: Ints, chances: Floats, mean: float) -> float:
    """The θ >= 0 that gives scores, of which the largest is 0, this mean."""
    from scipy.optimize import brentq

    def excess(tilt: float) -> float:
        tilted = chances * np.exp(tilt * below)
        return float(tilted @ below / tilted.sum() - mean)

    if excess(0) >= 0:
        return 0.0
    high = 0.01
    while excess(high) < 0:
        high *= 4
    return float(brentq(excess, 0, high, rtol=1e-4))


def critical_sum(scores: Ints, chances: Floats, draws: int, level: float) -> int:
    """A total that the sum reaches with a chance of at most `level`, within 1% of a deviation of the least."""
    from scipy.optimize import brentq
    from scipy.special import ndtri

    @cache
    def excess(total: int) -> float:
        return float(ndtri(np.clip(sum_at_least(scores, chances, draws, total), 1e-300, 0.9)) - ndtri(level))

    mean = chances @ scores
    deviation = math.sqrt(draws * (chances @ (scores - mean) ** 2))
    stride, slack = int(deviation / 2) + 1, int(deviation / 100) + 1
    low = high = int(draws * mean - ndtri(level) * deviation)
    while excess(low) <= 0:
        low, high = low - stride, low
    while excess(high) > 0:
        low, high = high, high + stride
    total = math.floor(brentq(lambda x: excess(math.floor(x)), low, high, xtol=slack / 2))
    while excess(total) > 0:
        total += slack
    return total
