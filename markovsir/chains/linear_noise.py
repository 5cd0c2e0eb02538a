"""Roughly where a reaction network's probability lies, by the linear noise approximation (van Kampen, 1961).

The mean m follows the ODE m' = f(m), and the covariance follows V' = JV + VJᵀ + D, where J is the Jacobian of f and D
is the sum over the reactions of rate * change * changeᵀ. The states that hold mass are taken to fill an ellipsoid.
Only estimates of cost and the choice of a layout rest on this. No answer does.
"""

import math
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.quantities import NEVER, Condition
from markovsir.chains.rates import Rates
from markovsir.expressions import trees
from markovsir.numbers.linear_algebra import independent

_MOST_STEPS = 600
#: In one step, no mean changes by more than this part of itself plus one.
_CHANGE = 0.25
#: The weight of the end of a step. Above a half, the steps damp what is stiff.
_IMPLICIT = 0.6
_NUDGE = 1e-3


class Spread(NamedTuple):
    """Each array has one entry for each step in time."""

    changes: Ints
    durations: Floats
    means: Floats
    covariances: Floats
    #: Of each possible reaction at the mean, and the gradient of their sum.
    rates: Floats
    gradients: Floats

    @property
    def variances(self) -> Floats:
        return np.asarray(np.abs(np.einsum("tii->ti", self.covariances)))

    def skewed(self, log_threshold: float) -> "Spread":
        """While few people drive the reactions, the tails are geometric, and reach much further than a normal's."""
        totals = self.rates.sum(axis=1) + 1e-300
        variation = np.minimum(self._deviations_of_rate, 2 * totals) / totals
        widening = 1 + 1.5 * math.sqrt(-2 * log_threshold) * variation
        return self._replace(covariances=self.covariances * widening[:, None, None])

    def exit_rates(self, log_threshold: float) -> Floats:
        """The greatest exit rate among the states with more than this probability.

        A species that is left at once has a mean near 0, but somebody passes through it.
        """
        passing = self.gradients.max(axis=1, initial=0)
        return np.asarray(
            self.rates.sum(axis=1) + passing + math.sqrt(-2 * log_threshold) * self._deviations_of_rate
        )

    @property
    def _deviations_of_rate(self) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            variances = np.einsum("ti,tij,tj->t", self.gradients, self.covariances, self.gradients)
        return np.asarray(np.sqrt(np.abs(np.nan_to_num(variances))))

    def within_levels(self, levels: Ints) -> "Spread":
        """The spread of the states at which paths cross a level, whenever they do."""
        drift = self.rates @ self.changes
        drift /= np.maximum(drift @ levels, 1e-300)[:, None]
        projection = np.eye(levels.size) - drift[:, :, None] * levels
        return self._replace(covariances=projection @ self.covariances @ projection.transpose(0, 2, 1))

    def states(self, log_threshold: float, most: list[float], *, is_flat: bool = False) -> Floats:
        """How many have more than this probability. A spread within levels `is_flat`: it has one dimension fewer."""
        basis = self.changes[independent(self.changes)].astype(float)
        dimension, to_basis = len(basis) - is_flat, np.linalg.pinv(basis)
        variances = np.linalg.eigvalsh(to_basis.T @ self.covariances @ to_basis)[:, is_flat:]
        radii = np.sqrt(-2 * log_threshold * np.abs(variances) + 0.25)
        ball = math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1)
        # The counts' own limits cut the ellipsoid off.
        reach = np.sqrt(-2 * log_threshold * self.variances) + 1e-9
        kept = (np.minimum(self.means, reach) + np.clip(most - self.means, 0, reach) + 1) / (2 * reach + 1)
        return np.asarray(
            np.maximum(ball * radii.prod(axis=1) * np.sort(kept)[:, :dimension].prod(axis=1), 1)
        )


def spread(rates: Rates, starts: Ints, weights: Floats, stop: Condition, until: float) -> Spread:
    """From a distribution until a time, or until the mean meets the condition or comes to rest."""
    changes, species = rates.changes, len(starts)
    mean = starts @ weights / weights.sum()
    covariance = (deviations := starts.T - mean).T * weights @ deviations / weights.sum()
    nudges, identity = _NUDGE * np.eye(species, species + 1, 1), np.eye(species)
    stop = stop if stop.is_linear else NEVER
    table, stops = np.zeros((len(changes), species + 1)), stop.inequalities(species)
    steps: list[tuple[float, Floats, Floats, Floats, Floats]] = []
    now, step = 0.0, math.inf
    with np.errstate(all="ignore"):
        while len(steps) < _MOST_STEPS:
            for row, reaction in zip(table, rates.possible, strict=True):
                row[:] = trees.float_values(rates.reactions[reaction].rate, mean[:, None] + nudges)
            table[~((table > 0) & (table < math.inf))] = 0
            here, slopes = table[:, 0].copy(), (table[:, 1:] - table[:, :1]) / _NUDGE
            jacobian, total = changes.T @ slopes, here.sum()
            step = min(2 * step if steps else _CHANGE / total if total else 0.0, until - now)
            while step and (change := _step(jacobian, changes.T @ here, step, mean)) is None:
                step /= 2
            steps.append((step, mean, covariance, here, slopes.sum(axis=0)))
            now += step
            if not step or total * now < 0.01 or stop.combined(stops @ np.append(mean, 1) >= 0):
                break
            assert change is not None
            damping, shift = change
            carried = damping @ (identity + (1 - _IMPLICIT) * step * jacobian)
            noise = damping @ (changes.T * (step * here)) @ changes @ damping.T
            mean, covariance = np.maximum(mean + shift, 0), carried @ covariance @ carried.T + noise
            if not np.isfinite(covariance).all():
                break
    return Spread(changes, *map(np.array, zip(*steps, strict=True)))


def _step(jacobian: Floats, drift: Floats, step: float, mean: Floats) -> tuple[Floats, Floats] | None:
    """The matrix (I - θhJ)⁻¹ and the change of the mean, or None if the step is too long."""
    try:
        damping = np.asarray(np.linalg.inv(np.eye(mean.size) - _IMPLICIT * step * jacobian), float)
    except np.linalg.LinAlgError:
        return None
    shift = step * damping @ drift
    return (damping, shift) if (np.abs(shift) <= _CHANGE * (mean + 1)).all() else None
