"""Exact tail probabilities for a fixed number of independent runs. None rests on the sample being large."""

import math
from functools import cache

import numpy as np

from markovsir.arrays import Floats, Ints

#: The FFT covers this many standard deviations of the sum, plus this many times the range of one score.
_DEVIATIONS, _STEPS = 8, 6
#: A term below exp(_LOG_NEGLIGIBLE) is negligible beside a probability near 1.
_LOG_NEGLIGIBLE = -60.0


def binomial_pvalues(fewest: Ints, most: Ints, trials: int, chances: Floats, error: float) -> Floats:
    """Two-sided binomial p-values, for counts between `fewest` and `most` and probabilities known within `error`."""
    too_many = _at_least(fewest, trials, np.minimum(chances + error, 1))
    too_few = _at_least(trials - most, trials, np.clip(1 - chances + error, 0, 1))
    return np.asarray(np.minimum(2 * np.minimum(too_many, too_few), 1))


def _at_least(hits: Ints, trials: int, chances: Floats) -> Floats:
    from scipy.special import betainc

    return np.where(hits > 0, betainc(np.maximum(hits, 1), trials - hits + 1, chances), 1.0)


def two_sample_pvalues(fewest: Ints, most: Ints, trials: int, others: Ints, other_trials: int) -> Floats:
    """Two-sided p-values of Fisher's exact test, for counts between `fewest` and `most` against another sample."""
    from scipy.stats import hypergeom

    total = trials + other_trials
    too_many = hypergeom.sf(fewest - 1, total, fewest + others, trials)
    too_few = hypergeom.cdf(most, total, most + others, trials)
    return np.asarray(np.minimum(2 * np.minimum(too_many, too_few), 1))


def sum_at_least(scores: Ints, chances: Floats, draws: int, total: int) -> float:
    """P(the sum of `draws` independent scores >= total), with a small relative error even far in the tail.

    Tilting the probabilities by exp(θ score) moves the sum's mean to the total, where an FFT is accurate:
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
    # The 1e-13 covers the FFT's rounding error, which dominates if the sum cannot take the values just above `total`.
    return min(1.0, math.exp(log_scale) * (abs(float(tail)) + 1e-13))


def _tilt(below: Ints, chances: Floats, mean: float) -> float:
    """The tilt θ >= 0 under which the scores have this mean. The scores are shifted so that the largest is 0."""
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
    """A critical value that the sum reaches with probability at most `level`.

    It is within about 1% of a standard deviation of the smallest such value.
    """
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
