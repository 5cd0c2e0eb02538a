"""Tests by e-values, which stay valid when the number of events is itself random.

For a tilt θ, take the likelihood ratio of the alternative whose rates, or odds, are exp(θ) times the model's.
Under the model this ratio is a martingale of mean 1, and so is its average over many tilts. That average is the
e-value. By Ville's inequality it exceeds 1/α with probability at most α, whatever rule stopped the runs. So 1 /
e-value is a valid p-value.
"""

import math
from collections.abc import Callable

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.validation.aggregation import totals
from markovsir.validation.evidence import beside

_SIZES = np.geomspace(1e-3, 3, 24)
_TILTS = np.concatenate([-_SIZES, _SIZES])
_GAINS = np.expm1(_TILTS)
#: Draws are pooled in classes of this width in the log-odds of their probabilities.
_POOL = 0.125
#: The 0.8 quantile of the standard normal distribution.
_FOUR_IN_FIVE = 0.8416


def on_rates(events: Floats, least: Floats, most: Floats, *, is_one: bool = False) -> float:
    """The log e-value for the number of events in each stratum, where the expected number is from `least` to `most`."""
    expected = np.where(_TILTS > 0, most[:, None], least[:, None])
    return _log_mixture(events[:, None] * _TILTS - expected * _GAINS, is_one)


def on_chances(
    hits: Floats | Ints,
    trials: Floats | Ints,
    chances: Floats,
    strata: Ints,
    *,
    most: Floats | None = None,
    is_one: bool = False,
) -> float:
    """The log e-value for binomial draws, each of which belongs to a stratum.

    Pooling draws with similar probabilities can only lower the e-value, because log(1 + p (e^θ - 1)) is concave
    in p. So the test stays valid. If there may have been further trials without a success, `most` counts them too.
    """
    with np.errstate(divide="ignore"):
        odds = np.clip(np.log(chances) - np.log1p(-np.minimum(chances, 1)), -32, 32)
    classes = int(64 / _POOL) + 1
    pools, size = strata * classes + ((odds + 32) / _POOL).astype(np.int64), int(strata.max(initial=0)) + 1
    logs = totals(strata, hits, size)[:, None] * _TILTS
    sides = (
        [(trials, slice(None))]
        if most is None
        else [(trials, slice(_SIZES.size)), (most, slice(_SIZES.size, None))]
    )
    for number, tilts in sides:
        tried = totals(pools, number)
        used = np.flatnonzero(tried)
        pooled = totals(pools, number * chances)[used] / tried[used]
        np.subtract.at(
            logs[:, tilts], used // classes, tried[used, None] * np.log1p(pooled[:, None] * _GAINS[tilts])
        )
    return _log_mixture(logs, is_one)


def on_count(fewest: float, most: float, trials: float, chance: float) -> float:
    """The log e-value for draws with one probability, of which from `fewest` to `most` were successes."""
    return _log_mixture(
        (np.where(_TILTS > 0, fewest, most) * _TILTS - trials * np.log1p(chance * _GAINS))[None]
    )


def _log_mixture(logs: Floats, is_one: bool = False) -> float:
    """Average the likelihood ratios over the tilts (columns), multiply over the strata (rows), and take the log.

    Against a fault in only one stratum (`is_one`), the strata are averaged too.
    """
    logs = logs.reshape(1, -1) if is_one else logs
    top = logs.max(axis=1, keepdims=True)
    return float(np.sum(top[:, 0] + np.log(np.exp(logs - top).mean(axis=1))))


def pvalue(log_e_value: float) -> float:
    return math.exp(-max(log_e_value, 0))


def caught(expected: float, variance: float, sign: int) -> float:
    """The count that a sample exceeds (sign 1) or stays below (sign -1) with a probability of about 0.8."""
    return max(expected - sign * _FOUR_IN_FIVE * math.sqrt(variance), 0)


def least_factor(is_caught: Callable[[float], bool], sign: int) -> float:
    """The factor nearest to 1 that is detected, above 1 (sign 1) or below it (sign -1). It is inf or 0 if none is."""
    low, high = 0.0, 8.0
    if not is_caught(math.exp(sign * high)):
        return math.exp(sign * math.inf)
    while high - low > 0.002 * high:
        middle = (low + high) / 2 if low else high / 4
        low, high = (low, middle) if middle > 1e-9 and is_caught(math.exp(sign * middle)) else (middle, high)
    return math.exp(sign * high)


def octaves(counts: Ints) -> Ints:
    """Strata for counts: 0, 1, 2 to 3, 4 to 7 and so on."""
    return np.frexp(counts)[1].astype(np.int64)


def worst_octave(seen: Floats, expected: Floats, counts: Ints) -> str:
    """Describe the stratum that is farthest from its expected count, as in "4 to 7: 120, where 96.5 are expected"."""
    k = int(np.argmax(np.abs(np.sqrt(seen) - np.sqrt(expected))))
    low, high = 2**k // 2, min(2**k - 1, int(counts.max(initial=0)))
    octave = f"{low:,} to {high:,}" if low < high else f"{low:,}"
    return f"{octave}: {beside(seen[k], seen[k], expected[k])}"
