"""Counting the states that hold more than a threshold of mass, from a rough law of c, the cases so far, and y.

The mass of one (c, y) is spread over the cohorts and the groups about multinomially, so its states above the
threshold fill a ball around the likeliest of them.
"""

import math
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats

#: Logarithms of counts are cut off here, far beyond what any budget allows.
_LOG_MOST = 230.0
#: So many cohorts stand for all of them.
_COHORTS = 6

_log_gamma = np.vectorize(math.lgamma, otypes=[float])


class WorkCounts(NamedTuple):
    """What a sweep or a walk goes through, in all."""

    states: float
    fibres: float
    levels: float
    #: Over the states, the outcomes of their infections, those of their recoveries, and the pairs of them.
    infections: float
    recoveries: float
    transitions: float
    #: Over the levels, the columns of their tables, and the entries.
    columns: float
    table_entries: float
    #: The most at any one time.
    states_held: float
    fibres_held: float
    most_infected: float

    def thinned(self, share: float) -> "WorkCounts":
        """With fewer states on the same levels."""
        same = {name: getattr(self, name) for name in ("levels", "columns", "table_entries", "most_infected")}
        return WorkCounts(*(share * each for each in self))._replace(**same)


class MassGrid(NamedTuple):
    """A grid, with a row for each c."""

    c: Floats
    y: Floats
    #: How many values of c, and of y, a cell stands for.
    heights: Floats
    widths: Floats
    #: At each of its (c, y).
    log_mass: Floats
    #: y is split into so many cohorts, each `growth` times the one before.
    cohorts: int
    growth: Floats


class GroupHazards(NamedTuple):
    #: By group, along the first of three axes: its people, and their hazard in a step with one infective.
    sizes: Floats
    hazards: Floats
    #: If not, one infective is as dangerous as many.
    is_proportional: bool
    #: The chance of recovering in a step where that is random, and else 0.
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

    # The more states there are, the less each may lose. The first guess is the number of typical ones.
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
    # With groups, a state arrives in pieces: one for each way in which its newest cohort is split.
    pieces = np.minimum(infections ** (1 - 1 / groups), _capped_exp(log_ways(by_age[0], groups - 1)))
    counts = heights * widths * each
    # A state waits for up to as many levels as its newest cohort has people, and is held while it is moved.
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
    """Those of every length that hold mass, where each step draws a number with its own variance."""
    entropies, dimensions, paths = np.cumsum(_entropy(variances)), np.cumsum(variances > 0.1), 1.0
    for _ in range(4):
        depth = np.array(-math.log(max(10 * tol / paths, 1e-314)))
        paths = 1 + sum(
            float(_ball(depth, entropy, free, np.array(_LOG_MOST)))
            for entropy, free in zip(entropies, dimensions.tolist(), strict=True)
        )
    return paths


def log_ways(people: Floats, places: float) -> Floats:
    """Of C(people + places, places)."""
    if not places:
        return np.zeros(people.shape)
    return np.asarray(_log_gamma(people + places + 1) - _log_gamma(people + 1) - math.lgamma(places + 1))


def _capped_exp(logarithm: Floats) -> Floats:
    return np.asarray(np.exp(np.minimum(logarithm, _LOG_MOST)))


def _entropy(mean: Floats) -> Floats:
    """Of a Poisson number."""
    small, large = np.clip(mean, 1e-300, 1), np.maximum(mean, 1)
    normal = np.log(2 * math.pi * math.e * large) / 2 - 0.119 / large
    return np.where(mean < 1, small * (1 - np.log(small) + 0.3 * small), normal)


def _ball(depth: Floats, entropy: Floats, dimensions: int, log_all: Floats) -> Floats:
    """How many outcomes of a nearly normal law have a chance above exp(-depth), of exp(log_all) in all."""
    if not dimensions:
        return np.asarray(depth > 0, float)
    square = np.maximum(1 + 2 * (depth - entropy) / dimensions, 1e-300)
    log_volume = entropy + dimensions / 2 * np.log(square) - math.log(math.pi * dimensions) / 2
    return _capped_exp(-np.logaddexp(-np.minimum(log_volume, depth), -log_all)) * (depth > 0)


def _width(mean: Floats, depth: Floats, trials: Floats) -> Floats:
    """Of a binomial row."""
    spread = np.sqrt(2 * depth * mean)
    skew = depth / (3 - np.log(np.clip(mean, 1e-300, 1)))
    return np.asarray(np.minimum(np.minimum(mean, spread) + spread + skew, trials) + 1)
