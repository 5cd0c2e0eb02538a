"""What the two engines share: their input and output, binomial rows and riders."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.runtime.kernels import inlined

#: Mass is carried times this, so that its products with the smallest chances are not subnormal.
SCALE = 2.0**900
#: Scaled mass may be multiplied by this much, for its riders and its waiting, without overflow.
LARGEST_FACTOR = 1e36
#: Chances below this are dropped even with tol=0.
LEAST_PROBABILITY = 1e-307
#: Roundings for each entry of a binomial row between a chance and the mode, and in the row's sum.
ROUNDINGS_PER_ENTRY = 6
#: A chance below this, beside the mode's, does not change a row's sum.
NEGLIGIBLE = 1e-18
#: Below this mean, a row's first chance is far above any cut.
_SMALL_MEAN = 6


class ChainParameters(NamedTuple):
    """A chain, in floats."""

    #: By group.
    susceptible: tuple[int, ...]
    infected: int
    #: odds(ys)[group, k] is P(infected) / P(escapes) for a susceptible, in a step with ys[k] infectives.
    odds: Callable[[Sequence[int]], Floats]
    #: What that takes for each y. A refusal must not wait for all of them.
    seconds_for_odds: float
    #: The steps for which everybody is infectious, or 0 if they recover at random or never.
    period: int
    #: Where the period is 0 or 1, the odds of recovering in a step: from 0 for never to inf for always.
    recovery_odds: float
    #: The odds of being infected from outside at the start.
    community_odds: float

    @property
    def population(self) -> int:
        """The number of people who are susceptible or infected at the start."""
        return sum(self.susceptible) + self.infected

    @property
    def has_cohorts(self) -> bool:
        """Groups are treated as cohorts are, even with a period of one step."""
        return self.period > 1 or len(self.susceptible) > 1


class TargetBoundary(NamedTuple):
    """A path stops at its goal when y >= ceiling or x + y <= floor, and otherwise when it ends."""

    infected_threshold: int
    unremoved_threshold: int = -1


class Accumulators(NamedTuple):
    """Layers of numbers that go along with the mass, which is layer 0.

    For the time T so far, layer l is the mass times C(T, l). For the peak, layer 1 is the mass whose y has
    stayed below `first_cap`, and layer 2 + j that whose largest y is first_cap + j.
    """

    layers: int = 1
    #: -1 where the riders count time.
    first_peak: int = -1


class Exits(NamedTuple):
    """Scaled mass that has stopped, by layer."""

    #: At the end of the epidemic, by the number of susceptibles left.
    ended: Floats
    reached: Floats
    #: The sum over all steps of what has not stopped, by the same. In a sweep, as C(T, l + 1) is the sum of
    #: C(t, l) over t < T, it is worth one more layer.
    moved: Floats
    dropped: float
    #: The sum of mass times roundings, which bounds the rounding error of any event.
    roundings: float


class WalkStep(NamedTuple):
    """One step of a walk."""

    #: What stopped in this step, and the errors of the whole walk so far.
    exits: Exits
    #: The states (each group's x, then y) that have not stopped, and their mass. Valid until the next step.
    moving: Callable[[], tuple[Ints, Floats]]


class Engine(Protocol):
    """Each is made for one job."""

    def sweep(self, boundary: TargetBoundary, accumulators: Accumulators, tol: float) -> Exits:
        """Follow all the mass until it stops, visiting each state once."""

    def walk(self, boundary: TargetBoundary, tol: float, steps: float, horizon: float) -> Iterator[WalkStep]:
        """Follow it step by step until none moves, or to the horizon. tol is spread over about so many steps."""


@inlined
def binomial(trials: int, odds: float, cut: float, probabilities: Floats) -> tuple[int, int, float]:
    """Fill in the binomial chances from `low` to `high`. Those outside add up to at most `lost`.

    Each comes from its neighbour by their ratio, until they fall below `cut`. A row with a small mean starts
    from its first chance. In any other that may underflow, so it starts from 1 at the mode, goes on until
    its sum is the whole one to rounding, and is divided by that.
    """
    from_zero = odds < 1 and trials * odds < _SMALL_MEAN
    cut = max(min(cut, 1e-4 if from_zero else NEGLIGIBLE), LEAST_PROBABILITY)
    low = high = 0 if from_zero else min(trials, int((trials + 1) / (1 + 1 / odds)))
    probabilities[low] = math.exp(-trials * math.log1p(odds)) if from_zero else 1.0
    total, lost = 1.0, 0.0
    while high < trials:
        ratio = odds * ((trials - high) / (high + 1))
        term = probabilities[high] * ratio
        if term < cut:
            lost += term / (1 - ratio)  # The ratios only fall from here.
            break
        high += 1
        probabilities[high], total = term, total + term
    while low > 0:
        ratio = low / (odds * (trials - low + 1))
        term = probabilities[low] * ratio
        if term < cut:
            lost += term / (1 - ratio)
            break
        low -= 1
        probabilities[low], total = term, total + term
    if from_zero:
        return low, high, lost
    share = 1 / total
    row = probabilities[low : high + 1]
    for k in range(row.size):
        row[k] *= share
    return low, high, lost


@inlined
def is_at_target(x: int, y: int, boundary: TargetBoundary) -> bool:
    return y >= boundary.infected_threshold or x + y <= boundary.unremoved_threshold


@inlined
def update_peak(layers: Floats, y: int, accumulators: Accumulators) -> None:
    """The paths in a state with y infectives have a peak of at least y."""
    own = y - accumulators.first_peak + 2
    if accumulators.first_peak >= 0 and 2 <= own < accumulators.layers:
        for layer in range(1, own):
            layers[own] += layers[layer]
            layers[layer] = 0


def start_masses(parameters: ChainParameters, accumulators: Accumulators) -> tuple[Floats, float]:
    """By layer and by the number infected from outside, the scaled mass at the start; and what was lost."""
    probabilities = np.zeros(sum(parameters.susceptible) + 1)
    _, high, lost = binomial(probabilities.size - 1, parameters.community_odds, 0.0, probabilities)
    masses = np.zeros((accumulators.layers, high + 1))
    masses[: 1 + (accumulators.first_peak >= 0)] = SCALE * probabilities[: high + 1]
    return masses, lost * SCALE
