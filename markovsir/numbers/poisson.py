"""Poisson weights for uniformization."""

import math

import numpy as np

from markovsir.arrays import Floats

#: At least this many terms are kept, so that rare early events keep their relative accuracy at very small times.
_LEAST_TERMS = 24


def weights(mean: float, tol: float) -> tuple[Floats, Floats, float]:
    """P(N = n), P(N > n), and the probability, at most tol, that was cut off the two ends.

    exp(-mean) underflows beyond a mean of 745. So the terms are built outwards from the mode by their
    ratios, as far as float64 holds them, and divided by their sum (Fox and Glynn, 1988).
    """
    mode, reach = int(mean), int(40 * math.sqrt(mean)) + 300
    below = np.cumprod(np.arange(mode, 0, -1) / mean)[::-1] if mode else np.empty(0)
    above = np.cumprod(mean / np.arange(mode + 1, mode + reach))
    probabilities: Floats = np.concatenate([below, [1.0], above])
    probabilities /= probabilities.sum()

    from_start, from_end = np.cumsum(probabilities), np.cumsum(probabilities[::-1])[::-1]
    first = int(np.count_nonzero(from_start <= tol / 2)) if mode > _LEAST_TERMS else 0
    end = max(int(np.count_nonzero(from_end > tol / 2)), _LEAST_TERMS)
    cut = float(probabilities[:first].sum() + probabilities[end:].sum())
    probabilities[:first] = 0
    kept = probabilities[:end]
    return kept, np.append(np.cumsum(kept[:0:-1])[::-1], 0.0), cut
