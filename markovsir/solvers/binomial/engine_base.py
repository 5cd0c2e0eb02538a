"""What the two engines share: their input and output types, and the binomial probabilities of one step."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.runtime.kernels import inlined

#: Probability mass is multiplied by this, so that its products with the smallest probabilities are not subnormal.
SCALE = 2.0**900
#: Scaled mass can be multiplied by this much without overflow. Moments and mean waiting times must stay below it.
LARGEST_FACTOR = 1e36
#: Probabilities below this are dropped even with tol=0.
LEAST_PROBABILITY = 1e-307
#: The roundings that each entry of a binomial row adds, in the recurrence from the mode and in the row's sum.
ROUNDINGS_PER_ENTRY = 6
#: A probability below this, relative to that of the mode, does not change the sum of a row.
NEGLIGIBLE = 1e-18
#: For a binomial mean below this, P(0) is far above any `cut`, so the row can start from it.
_SMALL_MEAN = 6


class ChainParameters(NamedTuple):
    """The parameters of a binomial chain as floats, in the form that the engines need."""

    #: The number of susceptibles in each group at the start.
    susceptible: tuple[int, ...]
    infected: int
    #: odds(ys)[group, k] is P(infected) / P(escapes) for a susceptible, in a step with ys[k] infectives.
    odds: Callable[[Sequence[int]], Floats]
    #: The seconds that `odds` takes for each y. A cost estimate uses this, since computing all the odds is slow.
    seconds_for_odds: float
    #: The number of steps for which each case is infectious, or 0 if cases recover at random or never.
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
        """Whether the chain needs the cohort engine. A chain with several groups does, even if its period is 1."""
        return self.period > 1 or len(self.susceptible) > 1


class TargetBoundary(NamedTuple):
    """The absorbing boundary of a target set.

    A path reaches the target when y >= infected_threshold or x + y <= unremoved_threshold. A path that never does so
    stops at the end of the epidemic.
    """

    infected_threshold: int
    unremoved_threshold: int = -1


class Accumulators(NamedTuple):
    """The sums that each state carries, as layers of an array. Layer 0 is the probability mass.

    For the moments of the number T of steps so far, layer l is the mass times C(T, l). For the peak, layer 1 is the
    mass whose y has stayed below `first_peak`, and layer 2 + j is the mass whose largest y is first_peak + j.
    """

    layers: int = 1
    #: The lowest value of the peak that has its own layer, or -1 if the layers are for moments.
    first_peak: int = -1


class Exits(NamedTuple):
    """The scaled mass that has been absorbed, and its errors. The first axis of each array is the layer."""

    #: The mass absorbed at the end of the epidemic, by the number of susceptibles left.
    ended: Floats
    #: The mass absorbed at the target.
    reached: Floats
    #: The mass that was not yet absorbed, summed over all steps, by the number of susceptibles. C(T, l + 1) is the
    #: sum of C(t, l) over t < T, so in a sweep this gives one more moment than there are layers.
    moved: Floats
    dropped: float
    #: The sum, over all states visited, of the mass times its number of roundings. It bounds the rounding error of
    #: any event.
    roundings: float


class WalkStep(NamedTuple):
    """One step of a walk."""

    #: The mass absorbed in this step, and the errors of the whole walk so far.
    exits: Exits
    #: Returns the states that are not absorbed (each group's x, then y) and their masses. It is valid only until the
    #: next step.
    moving: Callable[[], tuple[Ints, Floats]]


class Engine(Protocol):
    """An engine moves the mass of one chain. It is made for one job, and is not used again."""

    def sweep(self, boundary: TargetBoundary, accumulators: Accumulators, tol: float) -> Exits:
        """Follow all the mass until it is absorbed, visiting each state once."""

    def walk(self, boundary: TargetBoundary, tol: float, steps: float, horizon: float) -> Iterator[WalkStep]:
        """Advance step by step, until all the mass is absorbed or `horizon` steps are done.

        `steps` is the expected number of steps, over which `tol` is shared out.
        """


@inlined
def binomial(trials: int, odds: float, cut: float, probabilities: Floats) -> tuple[int, int, float]:
    """Write the binomial probabilities of `low` to `high` successes, and return (low, high, lost).

    The probabilities outside that range add up to at most `lost`. Each entry is its neighbour times their ratio, and
    the row ends where the entries fall below `cut`. A row with a small mean starts from P(0). In any other row P(0)
    may underflow. Such a row starts from 1 at the mode, goes on until further terms no longer change its sum, and is
    then divided by that sum.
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
            lost += term / (1 - ratio)  # The later ratios are smaller, so a geometric series bounds the tail.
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
    """In a state with y infectives, move the mass whose peak so far is below y into the layer for the peak y."""
    own = y - accumulators.first_peak + 2
    if accumulators.first_peak >= 0 and 2 <= own < accumulators.layers:
        for layer in range(1, own):
            layers[own] += layers[layer]
            layers[layer] = 0


def start_masses(parameters: ChainParameters, accumulators: Accumulators) -> tuple[Floats, float]:
    """The scaled mass at the start, by layer and by the number infected from outside, and the mass dropped."""
    probabilities, high, lost = np.ones(sum(parameters.susceptible) + 1), 0, 0.0
    if parameters.community_odds:
        _, high, lost = binomial(probabilities.size - 1, parameters.community_odds, 0.0, probabilities)
    masses = np.zeros((accumulators.layers, high + 1))
    masses[: 1 + (accumulators.first_peak >= 0)] = SCALE * probabilities[: high + 1]
    return masses, lost * SCALE
