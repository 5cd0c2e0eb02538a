"""The engine for chains on (x, y): k ~ Binomial(x) are infected in a step, and r ~ Binomial(y) recover.

In the Reed-Frost model r = y, and without recovery r = 0. The mass is stored in a plane whose row is the number of
recoveries so far and whose column is the number of infections so far. Every transition raises the row or the column.
So one pass in that order, in place, is a whole sweep, and one pass into a second plane is one step of a walk.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.jobs.running import Job
from markovsir.runtime.kernels import add_to, inlined, interrupted, kernel
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.binomial.engine_base import (
    ROUNDINGS_PER_ENTRY,
    Accumulators,
    ChainParameters,
    Exits,
    TargetBoundary,
    WalkStep,
    binomial,
    is_at_target,
    start_masses,
    update_peak,
)
from markovsir.solvers.binomial.error_budget import SPENT, new_error_budget, next_threshold, spend


class _Plane(NamedTuple):
    #: The scaled mass, with the shape (layers, recoveries, infections).
    mass: Floats
    #: For each number of recoveries, the first and last number of infections that hold mass.
    spans: Ints


class _StepInputs(NamedTuple):
    """The parameters of a step, and scratch space for one state's two binomial rows and its layers."""

    susceptible: int
    infected: int
    odds: Floats
    recovery_odds: float
    infections: Floats
    recoveries: Floats
    layers: Floats


def shape_of(parameters: ChainParameters) -> tuple[int, int]:
    susceptible, infected = parameters.susceptible[0], parameters.infected
    return susceptible + infected + 1 if parameters.recovery_odds else 1, susceptible + 1


@dataclass(frozen=True)
class PlaneEngine:
    parameters: ChainParameters
    job: Job

    def sweep(self, boundary: TargetBoundary, accumulators: Accumulators, tol: float) -> Exits:
        error_budget = new_error_budget(tol)
        while True:
            plane, lost = self._start(accumulators)
            threshold = next_threshold(error_budget, 1.0, 5 * math.prod(self._shape))
            exits = self._pass(plane, plane, boundary, accumulators, threshold, self._no_exits(accumulators))
            if spend(error_budget, exits.dropped):
                return exits._replace(dropped=exits.dropped + lost)

    def walk(self, boundary: TargetBoundary, tol: float, steps: float, horizon: float) -> Iterator[WalkStep]:
        error_budget, accumulators, roundings = new_error_budget(tol), Accumulators(), 0.0
        (now, lost), after = self._start(accumulators), self._empty(accumulators)
        while states := _state_count(now):
            # A pass removes the absorbed mass from its source. So a repeated pass must add to the same exits.
            exits = self._no_exits(accumulators)
            if horizon <= 0:  # In the last step no mass moves on, so none counts as dropped.
                _clear(after)
                exits = self._pass(now, after, boundary, accumulators, math.inf, exits)
            while horizon > 0:
                _clear(after)
                threshold = next_threshold(error_budget, float(steps), 5 * states)
                exits = self._pass(now, after, boundary, accumulators, threshold, exits)
                if spend(error_budget, exits.dropped):
                    break
            roundings += exits.roundings
            yield WalkStep(
                exits._replace(dropped=error_budget.item(SPENT) + lost, roundings=roundings),
                partial(self._moving, now),
            )
            now, after, steps, horizon = after, now, max(steps - 1, steps / 2 + 10), horizon - 1

    @cached_property
    def _shape(self) -> tuple[int, int]:
        return shape_of(self.parameters)

    @cached_property
    def _odds(self) -> Floats:
        return np.asarray(self.parameters.odds(range(self._shape[1] + self.parameters.infected))[0])

    def _no_exits(self, accumulators: Accumulators) -> Exits:
        ended = np.zeros((accumulators.layers, self._shape[1]))
        return Exits(ended, np.zeros(accumulators.layers), np.zeros_like(ended), 0.0, 0.0)

    def _empty(self, accumulators: Accumulators) -> _Plane:
        return _Plane(
            np.zeros((accumulators.layers, *self._shape)), np.tile([self._shape[1], -1], (self._shape[0], 1))
        )

    def _start(self, accumulators: Accumulators) -> tuple[_Plane, float]:
        plane, (masses, lost) = self._empty(accumulators), start_masses(self.parameters, accumulators)
        plane.mass[:, 0, : masses.shape[1]], plane.spans[0] = masses, (0, masses.shape[1] - 1)
        return plane, lost

    def _pass(
        self,
        source: _Plane,
        target: _Plane,
        boundary: TargetBoundary,
        accumulators: Accumulators,
        threshold: float,
        exits: Exits,
    ) -> Exits:
        (susceptible,), infected = self.parameters.susceptible, self.parameters.infected
        scratch = (
            np.empty(susceptible + 1),
            np.empty(susceptible + infected + 1),
            np.empty(accumulators.layers),
        )
        steps = _StepInputs(susceptible, infected, self._odds, self.parameters.recovery_odds, *scratch)
        task = partial(
            _push_mass, steps, source, target, source is target, boundary, accumulators, threshold, exits
        )
        is_quick = source is not target and _state_count(source) * (susceptible + 1) * self._shape[0] < 1e8
        dropped, roundings = self.job.run(task, is_quick=is_quick)
        return exits._replace(dropped=dropped, roundings=roundings)

    def _moving(self, plane: _Plane) -> tuple[Ints, Floats]:
        recovered, infections = np.nonzero(plane.mass[0])
        states = [
            self.parameters.susceptible[0] - infections,
            self.parameters.infected + infections - recovered,
        ]
        return np.array(states), plane.mass[0, recovered, infections]


def _state_count(plane: _Plane) -> int:
    """The number of states inside the spans."""
    return int(np.maximum(plane.spans[:, 1] - plane.spans[:, 0] + 1, 0).sum())


@kernel
def _clear(plane: _Plane) -> None:
    for row in range(plane.spans.shape[0]):
        plane.mass[0, row, plane.spans[row, 0] : plane.spans[row, 1] + 1] = 0
        plane.spans[row, 0], plane.spans[row, 1] = plane.mass.shape[2], -1


@inlined
def _beyond_zero(probabilities: Floats, low: int, high: int) -> float:
    total = 0.0
    for k in range(max(low, 1), high + 1):
        total += probabilities[k]
    return total


@kernel
def _push_mass(
    steps: _StepInputs,
    source: _Plane,
    target: _Plane,
    is_sweep: bool,
    boundary: TargetBoundary,
    accumulators: Accumulators,
    threshold: float,
    exits: Exits,
    watch: Floats,
) -> tuple[float, float]:
    """Move each state's mass on by one step. Returns the mass dropped, and the sum of mass times roundings."""
    infections, recoveries, layers = steps.infections, steps.recoveries, steps.layers
    dropped = roundings = 0.0
    for row in range(source.spans.shape[0]):
        column = source.spans[row, 0] - 1
        while column < source.spans[row, 1]:  # In a sweep, the span grows as it is read.
            column += 1
            if source.mass[0, row, column] == 0:
                continue
            x, y = steps.susceptible - column, steps.infected + column - row
            for layer in range(layers.size):
                layers[layer] = source.mass[layer, row, column]
            update_peak(layers, y, accumulators)
            at_target = is_at_target(x, y, boundary)
            if at_target or y == 0 or (steps.recovery_odds == 0 and (x == 0 or steps.odds[y] == 0)):
                add_to(exits.reached if at_target else exits.ended[:, x], layers)
                source.mass[0, row, column] = 0
                continue
            if layers[0] <= threshold:
                dropped += layers[0]
                continue

            cut = threshold / layers[0] * min(1.0, x * min(steps.odds[y], 1.0) + y * steps.recovery_odds)
            low, high, lost = binomial(x, steps.odds[y], cut, infections)
            fewest, most, also_lost = binomial(y, steps.recovery_odds, cut, recoveries)
            width = high - low + most - fewest + 6
            roundings += layers[0] * (ROUNDINGS_PER_ENTRY + 4) * width
            if is_sweep and low == 0 and fewest == 0:
                # The chain stays in this state for a geometric number of steps. The generating function V of the time
                # at which it is here solves V = inflow + stay * z * V, and layer l is the coefficient of ε^l at z = 1
                # + ε.
                stay = infections[0] * recoveries[0]
                only_recoveries = infections[0] * (_beyond_zero(recoveries, fewest, most) + also_lost)
                leave = _beyond_zero(infections, low, high) + lost + only_recoveries
                for layer in range(layers.size):
                    waited = stay * layers[layer - 1] if layer and accumulators.first_peak < 0 else 0.0
                    layers[layer] = (layers[layer] + waited) / leave
            add_to(exits.moved[:, x], layers)
            if accumulators.first_peak < 0:  # C(T + 1, l) = C(T, l) + C(T, l - 1).
                for layer in range(layers.size - 1, 0, -1):
                    layers[layer] += layers[layer - 1]

            mass = layers[0]
            while low < high and mass * min(infections[low], infections[high]) <= threshold:
                end = low if infections[low] < infections[high] else high
                lost += infections[end]
                low, high = (low + 1, high) if end == low else (low, high - 1)
            dropped += mass * (lost + also_lost)
            for r in range(fewest, most + 1):
                if mass * recoveries[r] <= threshold:
                    dropped += mass * recoveries[r]
                    continue
                for layer in range(layers.size):
                    if layers[layer] > 0:
                        add_to(
                            target.mass[layer, row + r, column + low :],
                            infections[low : high + 1],
                            layers[layer] * recoveries[r],
                        )
                span = target.spans[row + r]
                span[0], span[1] = min(span[0], column + low), max(span[1], column + high)
            if interrupted(watch, 1):
                return dropped, roundings
    return dropped, roundings
