"""Poisson weights for uniformization."""

import math

import numpy as np

from markovsir.arrays import Floats
from markovsir.numbers import extended
from markovsir.numbers.extended import ExtendedArray, at, of, plus, times
from markovsir.runtime.kernels import interrupted, kernel

#: At least this many terms are kept, so that rare early events keep their relative accuracy at very small times.
_LEAST_TERMS = 24
#: A Poisson sum ends where the rest is below two to this power of it.
_NEGLIGIBLE = -60
#: The weights end where float64 does, so a smaller tol cannot be kept to.
SMALLEST_TOL = 1e-300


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


def steps_needed(mean: float, tol: float = 1e-20) -> float:
    """The Poisson count that is passed with a probability below tol, by Bernstein's inequality."""
    log_odds = -math.log(tol)
    return mean + math.sqrt(2 * mean * log_odds) + 2 * log_odds / 3


@kernel
def log_mixtures(
    values: ExtendedArray, ceiling: float, last: float, means: ExtendedArray, logs: Floats, watch: Floats
) -> None:
    """For each mean, the logarithm of the sum over n of Poisson(n; mean) * values[n], summed outwards from the mode.

    No value is above 2**ceiling, nor above 2**last beyond the array. A result that would need those is left as it is.
    With last = -inf they are 0.
    """
    count = values[0].size
    for k in range(logs.size):
        mean = at(means, k)
        plain = mean[0] * 2.0 ** min(max(mean[1], -1000), 1000)
        if plain >= count:
            continue
        mode = int(plain)
        weights, total, is_complete = of(1.0), at(values, mode), False
        # The weights from the n-th outwards add up to less than count times the n-th.
        slack = math.log2(count) + 2 - _NEGLIGIBLE
        weight = of(1.0)
        for n in range(mode - 1, -1, -1):
            weight = extended.over(times(weight, of(n + 1.0)), mean)
            weights, total = plus(weights, weight), plus(total, times(weight, at(values, n)))
            if weight[1] + ceiling + slack < total[1]:
                break
        weight = of(1.0)
        for n in range(mode + 1, count):
            weight = extended.over(times(weight, mean), of(float(n)))
            weights, total = plus(weights, weight), plus(total, times(weight, at(values, n)))
            most = last if n == count - 1 else ceiling
            if not weight[0] or (weight[1] + most + slack < total[1] and weight[1] + slack < 0):
                is_complete = True
                break
        if last == -np.inf and not is_complete:  # The weights beyond the array still count in their sum.
            n, is_complete = count, True
            while weight[0] and weight[1] + slack > 0:
                weight, n = extended.over(times(weight, mean), of(float(n))), n + 1
                weights = plus(weights, weight)
        if is_complete:
            mantissa, exponent = extended.over(total, weights)
            logs[k] = math.log(mantissa) + exponent * math.log(2) if mantissa else -np.inf
        if interrupted(watch, 1):
            break
