"""Estimates of how many states hold enough mass to be kept, and of the work that they cause.

The input is an approximate distribution of (c, y), where c is the number of cases so far and y the number infected.
The mass of one (c, y) is spread about multinomially over the cohorts and the groups. In the normal approximation, its
states above the trimming threshold fill an ellipsoid around the most likely one.
"""

import math
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats

#: Logarithms of counts are cut off here, far beyond what any budget allows.
_LOG_MOST = 230.0
#: At most this many cohorts are sampled, and their mean stands for all cohorts.
_COHORTS = 6

_log_gamma = np.vectorize(math.lgamma, otypes=[float])


class WorkCounts(NamedTuple):
    """The total work of a sweep or a walk."""

    states: float
    fibres: float
    levels: float
    #: Sums over the states: of the number of outcomes for infections, of that for recoveries, and of their product.
    infections: float
    recoveries: float
    transitions: float
    #: Sums over the levels: of the columns of the infection table, and of its entries.
    columns: float
    table_entries: float
    #: The largest values at any one time.
    states_held: float
    fibres_held: float
    most_infected: float

    def thinned(self, share: float) -> "WorkCounts":
        """The counts if only this share of the states is kept, on the same levels."""
        same = {name: getattr(self, name) for name in ("levels", "columns", "table_entries", "most_infected")}
        return WorkCounts(*(share * each for each in self))._replace(**same)


class MassGrid(NamedTuple):
    """An approximate distribution of (c, y) on a coarse grid, with one row for each c."""

    c: Floats
    y: Floats
    #: How many values of c, and of y, a cell stands for.
    heights: Floats
    widths: Floats
    #: The logarithm of the mass of each single (c, y) in a cell.
    log_mass: Floats
    #: The y infectives are split into this many cohorts, and each is `growth` times as large as the next older one.
    cohorts: int
    growth: Floats


class GroupHazards(NamedTuple):
    #: Each group's size, and the hazard per step for one of its members if there is one infective. Both have the
    #: shape (groups, 1, 1).
    sizes: Floats
    hazards: Floats
    #: Whether the hazard is proportional to y. If not, it is the same for any y >= 1, as in Greenwood's model.
    is_proportional: bool
    #: The probability of recovering in a step if recovery is random, and otherwise 0.
    recovery: float

    @property
    def mean_hazard(self) -> float:
        return float(np.average(self.hazards, weights=self.sizes + 1e-9))


def count(grid: MassGrid, by_group: GroupHazards, tol: float) -> WorkCounts:
    c, y, heights, widths, log_mass, cohorts, growth = grid
    sizes, n, groups = by_group.sizes, float(by_group.sizes.sum()), len(by_group.sizes)
    ages = np.linspace(0, cohorts - 1, min(cohorts, _COHORTS))[:, None, None]
    shares = np.clip(growth, 1e-3, 1e3) ** -np.minimum(ages, 50)
    by_age = y * shares / shares.mean(axis=0) / cohorts
    cases = -sizes * np.expm1(by_group.hazards / by_group.mean_hazard * np.log((n + 1 - c) / (n + 1)))
    variances = cases * (1 - c / (n + 1))
    of_groups = _entropy(variances).sum(axis=0) - _entropy(variances.sum(axis=0))
    entropy = cohorts * _entropy(by_age).mean(axis=0) - _entropy(y) + of_groups
    log_levels = np.minimum(
        log_ways(np.minimum(c, n - c), groups - 1), np.log1p(sizes).sum() - math.log1p(sizes.max())
    )
    log_all = log_ways(y, cohorts - 1) + log_levels

    # The threshold is about tol / states, and the number of states depends on the threshold, so this is iterated. The
    # first guess is exp(entropy), the number of typical states.
    masses = heights * widths * np.exp(log_mass) + 1e-300
    states = math.exp(min(float(np.average(entropy - log_mass, weights=masses)), _LOG_MOST))
    for _ in range(6):
        depth = log_mass - math.log(max(10 * tol / max(states, 1), 1e-314))
        each = _ball(depth, entropy, cohorts + groups - 2, log_all)
        states = float((heights * widths * each).sum())

    is_held, spare_depth = each > 0.5, np.maximum(depth - entropy, 0) + 2
    levels = heights * is_held.any(axis=1, keepdims=True)
    levels = levels * _ball(depth.max(axis=1, keepdims=True), of_groups, groups - 1, log_levels)
    means = (sizes - cases) * -np.expm1(-by_group.hazards * (y if by_group.is_proportional else 1))
    infections = _capped_exp(np.log(_width(means, spare_depth, sizes - cases)).sum(axis=0))
    recoveries = _width(y * by_group.recovery, spare_depth, y * bool(by_group.recovery))
    columns = levels * (infections * is_held).max(axis=1, keepdims=True)
    length = 1 + (cohorts > 1) * np.minimum(y / cohorts, 3 * np.sqrt(spare_depth * by_age[-1] / cohorts))
    # With groups, a state is stored once for each way in which its newest cohort is split among the groups.
    pieces = np.minimum(infections ** (1 - 1 / groups), _capped_exp(log_ways(by_age[0], groups - 1)))
    counts = heights * widths * each
    # A state is stored from when it is made until its level is visited, which is about as many levels later as its
    # newest cohort has people.
    waiting = widths * each * pieces * (0.3 * by_age[0] + 3 * np.minimum(by_age[0], 1))
    states, fibres = float((counts * pieces).sum()), float((counts * pieces / length).sum())
    return WorkCounts(
        states=states,
        fibres=fibres,
        levels=float(levels.sum()),
        infections=float((counts * infections).sum()),
        recoveries=float((counts * recoveries).sum()),
        transitions=float((counts * infections * recoveries).sum()),
        columns=float(columns.sum()),
        table_entries=float((columns * widths * is_held).sum()),
        states_held=min(float(waiting.sum(axis=1).max()), states),
        fibres_held=min(float((waiting / length).sum(axis=1).max()), fibres),
        most_infected=float((y * is_held).max()),
    )


def count_paths(variances: Floats, tol: float) -> float:
    """The number of paths, of any length, with enough mass to be kept. Step k draws a count with variances[k]."""
    entropies, dimensions, paths = np.cumsum(_entropy(variances)), np.cumsum(variances > 0.1), 1.0
    for _ in range(4):
        depth = np.array(-math.log(max(10 * tol / paths, 1e-314)))
        paths = 1 + sum(
            float(_ball(depth, entropy, free, np.array(_LOG_MOST)))
            for entropy, free in zip(entropies, dimensions.tolist(), strict=True)
        )
    return paths


def log_ways(people: Floats, places: float) -> Floats:
    """The logarithm of C(people + places, places)."""
    if not places:
        return np.zeros(people.shape)
    return np.asarray(_log_gamma(people + places + 1) - _log_gamma(people + 1) - math.lgamma(places + 1))


def _capped_exp(logarithm: Floats) -> Floats:
    return np.asarray(np.exp(np.minimum(logarithm, _LOG_MOST)))


def _entropy(mean: Floats) -> Floats:
    """The approximate entropy of a Poisson distribution with this mean."""
    small, large = np.clip(mean, 1e-300, 1), np.maximum(mean, 1)
    normal = np.log(2 * math.pi * math.e * large) / 2 - 0.119 / large
    return np.where(mean < 1, small * (1 - np.log(small) + 0.3 * small), normal)


def _ball(depth: Floats, entropy: Floats, dimensions: int, log_all: Floats) -> Floats:
    """The number of outcomes with a probability above exp(-depth), in a nearly normal distribution.

    The distribution has exp(log_all) outcomes in all.
    """
    if not dimensions:
        return np.asarray(depth > 0, float)
    square = np.maximum(1 + 2 * (depth - entropy) / dimensions, 1e-300)
    log_volume = entropy + dimensions / 2 * np.log(square) - math.log(math.pi * dimensions) / 2
    return _capped_exp(-np.logaddexp(-np.minimum(log_volume, depth), -log_all)) * (depth > 0)


def _width(mean: Floats, depth: Floats, trials: Floats) -> Floats:
    """The approximate number of outcomes of a binomial distribution that have a probability above exp(-depth)."""
    spread = np.sqrt(2 * depth * mean)
    skew = depth / (3 - np.log(np.clip(mean, 1e-300, 1)))
    return np.asarray(np.minimum(np.minimum(mean, spread) + spread + skew, trials) + 1)
