"""The solution for a random start, from the solutions for its parts. All is in floats."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from markovsir.arrays import Floats, Number
from markovsir.chains.states import numbered
from markovsir.numbers.extended import log_sum
from markovsir.numbers.rounding import SMALLEST, rounding_bound
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.solutions import (
    CERTAIN,
    Curve,
    Estimate,
    Foreseeing,
    LogValues,
    Masses,
    StateDistribution,
    Tolerance,
    never_reached,
)
from markovsir.solvers.trivial import AtOnce

P = TypeVar("P", Masses, StateDistribution)


def mixed_masses(log_weights: Floats, parts: Sequence[Masses]) -> Masses:
    size = max(part.probabilities.size for part in parts)
    places = [np.arange(part.probabilities.size) for part in parts]
    masses = _summed(log_weights, parts, places, size)
    refine = (
        partial(_refined, mixed_masses, log_weights, parts) if any(part.refine for part in parts) else None
    )
    return replace(masses, refine=refine, is_provisional=any(part.is_provisional for part in parts))


def mixed_distributions(log_weights: Floats, parts: Sequence[StateDistribution]) -> StateDistribution:
    # A lumped part leaves out its last coordinates.
    size = max(len(part.states) for part in parts)
    states, numbers = numbered(
        np.hstack([np.pad(part.states, ((0, size - len(part.states)), (0, 0))) for part in parts])
    )
    places = np.split(numbers, np.cumsum([part.states.shape[1] for part in parts])[:-1])
    masses = _summed(log_weights, [part.masses for part in parts], places, states.shape[1])
    refine = (
        partial(_refined, mixed_distributions, log_weights, parts)
        if any(part.refine for part in parts)
        else None
    )
    return StateDistribution(states, masses, refine, any(part.is_lumped for part in parts))


def _summed(log_weights: Floats, parts: Sequence[Masses], places: Sequence[Any], size: int) -> Masses:
    probabilities, weights = np.zeros(size), np.exp(log_weights)
    logs = np.full(size, -np.inf) if all(part.logs is not None for part in parts) else None
    for weight, log_weight, part, where in zip(weights, log_weights, parts, places, strict=True):
        probabilities[where] += weight * part.probabilities
        if logs is not None and part.logs is not None:
            logs[where] = np.logaddexp(logs[where], log_weight + part.logs)
    accuracy = CERTAIN._joined(*(part.accuracy for part in parts))
    return Masses(
        probabilities,
        accuracy.method,
        float(weights @ [part.dropped for part in parts]) + SMALLEST * size * len(parts),
        max(part.rounding for part in parts) + rounding_bound(len(parts) + 3 - 2 * float(log_weights.min())),
        logs,
        certified=accuracy.certified,
    )


def _refined(mix: Callable[[Floats, Sequence[P]], P], log_weights: Floats, parts: Sequence[P]) -> P:
    return mix(log_weights, [part.refine() if part.refine else part for part in parts])


@dataclass(frozen=True)
class MixedPassage:
    """In either kind of time. In continuous time it has an atom at 0 if a part has, and the pdf is that of the rest."""

    #: The logarithm of each part's probability.
    log_weights: Floats
    parts: Sequence[Any]

    def probability(self) -> Estimate:
        accuracies = [part.probability().accuracy for part in self.parts]
        error = float(np.exp(self.log_weights) @ [each.error_bound for each in accuracies]) + self._rounding
        return Estimate(
            math.exp(self.log_probability()), CERTAIN._joined(*accuracies)._replace(error_bound=error)
        )

    def log_probability(self) -> float:
        if (log := log_sum(self.log_weights + self._log_chances)) < -1:
            return log
        return math.log1p(np.exp(self.log_weights) @ np.expm1(self._log_chances)) + 0.0

    def moment(self, order: int) -> Estimate:
        shares, parts = self._reaching
        values, accuracies = zip(*(part.moment(order) for part in parts), strict=True)
        value = float(np.exp(shares) @ values)
        error = float(np.exp(shares) @ [each.error_bound for each in accuracies]) + self._share_error * value
        return Estimate(value, CERTAIN._joined(*accuracies)._replace(error_bound=error))

    def variance(self) -> float:
        (shares, parts), mean = self._reaching, self.moment(1).value
        return float(
            np.exp(shares) @ [part.variance() + (part.moment(1).value - mean) ** 2 for part in parts]
        )

    def laplace(self, s: Number) -> Number:
        shares, parts = self._reaching
        return (np.exp(shares) @ [part.laplace(s) for part in parts]).item()

    def generating_function(self, z: Number) -> Number:
        shares, parts = self._reaching
        return (np.exp(shares) @ [part.generating_function(z) for part in parts]).item()

    def announce_curves(self) -> None:
        if isinstance(self.parts[-1], Foreseeing):
            self.parts[-1].announce_curves()

    def masses(self, horizon: int | None) -> Masses:
        shares, parts = self._reaching
        masses = mixed_masses(shares, [part.masses(horizon) for part in parts])
        return replace(masses, rounding=masses.rounding + self._share_error)

    def log_curve(self, curve: Curve, times: Floats, tolerance: Tolerance) -> LogValues:
        logs, accuracies = np.full(times.size, -np.inf), []
        for share, part in zip(*self._reaching, strict=True):
            if curve != "pdf" or not isinstance(part, AtOnce):
                own, accuracy = part.log_curve(
                    curve, times, tolerance._replace(log_floor=tolerance.log_floor - share)
                )
                logs = np.logaddexp(logs, share + own)
                accuracies.append(accuracy)
        accuracy = CERTAIN._joined(*accuracies)
        return LogValues(logs, accuracy._replace(error_bound=accuracy.error_bound + self._share_error))

    @cached_property
    def _log_chances(self) -> Floats:
        return np.array([part.log_probability() for part in self.parts], float)

    @cached_property
    def _reaching(self) -> tuple[Floats, list[Any]]:
        """The parts that can reach the goal, after the logarithm of each one's share of the paths that do."""
        logs = self.log_weights + self._log_chances
        if not (reaches := logs > -np.inf).any():
            raise never_reached()
        return logs[reaches] - log_sum(logs), [self.parts[k] for k in np.flatnonzero(reaches).tolist()]

    @property
    def _rounding(self) -> float:
        return rounding_bound(4 * len(self.parts) - 4 * float(self.log_weights.min()))

    @cached_property
    def _share_error(self) -> float:
        """The relative error of the shares, on average over them."""
        shares, parts = self._reaching
        errors = [
            min(each.error_bound / (value or 1), 1) for value, each in (part.probability() for part in parts)
        ]
        return 2 * float(np.exp(shares) @ errors) + 2 * self._rounding
