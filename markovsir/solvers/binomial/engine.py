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
LEAST_CHANCE = 1e-307
#: Roundings for each entry of a binomial row between a chance and the mode, and in the row's sum.
ROUNDINGS_PER_ENTRY = 6
#: A chance below this, beside the mode's, does not change a row's sum.
NEGLIGIBLE = 1e-18
#: Below this mean, a row's first chance is far above any cut.
_SMALL_MEAN = 6


class Contagion(NamedTuple):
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
    def has_cohorts(self) -> bool:
        """Groups are treated as cohorts are, even with a period of one step."""
        return self.period > 1 or len(self.susceptible) > 1


class Walls(NamedTuple):
    """A path stops at its goal when y >= ceiling or x + y <= floor, and otherwise when it ends."""

    ceiling: int
    floor: int = -1


class Riders(NamedTuple):
    """Layers of numbers that go along with the mass, which is layer 0.

    For the time T so far, layer l is the mass times C(T, l). For the peak, layer 1 is the mass whose y has
    stayed below `first_cap`, and layer 2 + j that whose largest y is first_cap + j.
    """

    layers: int = 1
    #: -1 where the riders count time.
    first_cap: int = -1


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


class Moment(NamedTuple):
    """One step of a walk."""

    #: What stopped in this step, and the errors of the whole walk so far.
    exits: Exits
    #: The states (each group's x, then y) that have not stopped, and their mass. Valid until the next step.
    moving: Callable[[], tuple[Ints, Floats]]


class Engine(Protocol):
    """Each is made for one job."""

    def sweep(self, walls: Walls, riders: Riders, tol: float) -> Exits:
        """Follow all the mass until it stops, visiting each state once."""

    def walk(self, walls: Walls, tol: float, steps: float, horizon: float) -> Iterator[Moment]:
        """Follow it step by step until none moves, or to the horizon. tol is spread over about so many steps."""


@inlined
def binomial(trials: int, odds: float, cut: float, chances: Floats) -> tuple[int, int, float]:
    """Fill in the binomial chances from `low` to `high`. Those outside add up to at most `lost`.

    Each comes from its neighbour by their ratio, until they fall below `cut`. A row with a small mean starts
    from its first chance. In any other that may underflow, so it starts from 1 at the mode, goes on until
    its sum is the whole one to rounding, and is divided by that.
    """
    from_zero = odds < 1 and trials * odds < _SMALL_MEAN
    cut = max(min(cut, 1e-4 if from_zero else NEGLIGIBLE), LEAST_CHANCE)
    low = high = 0 if from_zero else min(trials, int((trials + 1) / (1 + 1 / odds)))
    chances[low] = math.exp(-trials * math.log1p(odds)) if from_zero else 1.0
    total, lost = 1.0, 0.0
    while high < trials:
        ratio = odds * ((trials - high) / (high + 1))
        term = chances[high] * ratio
        if term < cut:
            lost += term / (1 - ratio)  # The ratios only fall from here.
            break
        high += 1
        chances[high], total = term, total + term
    while low > 0:
        ratio = low / (odds * (trials - low + 1))
        term = chances[low] * ratio
        if term < cut:
            lost += term / (1 - ratio)
            break
        low -= 1
        chances[low], total = term, total + term
    if from_zero:
        return low, high, lost
    share = 1 / total
    row = chances[low : high + 1]
    for k in range(row.size):
        row[k] *= share
    return low, high, lost


@inlined
def is_at_goal(x: int, y: int, walls: Walls) -> bool:
    return y >= walls.ceiling or x + y <= walls.floor


@inlined
def touch_cap(layers: Floats, y: int, riders: Riders) -> None:
    """The paths in a state with y infectives have a peak of at least y."""
    own = y - riders.first_cap + 2
    if riders.first_cap >= 0 and 2 <= own < riders.layers:
        for layer in range(1, own):
            layers[own] += layers[layer]
            layers[layer] = 0


def start_masses(contagion: Contagion, riders: Riders) -> tuple[Floats, float]:
    """By layer and by the number infected from outside, the scaled mass at the start; and what was lost."""
    chances = np.zeros(sum(contagion.susceptible) + 1)
    _, high, lost = binomial(chances.size - 1, contagion.community_odds, 0.0, chances)
    masses = np.zeros((riders.layers, high + 1))
    masses[: 1 + (riders.first_cap >= 0)] = SCALE * chances[: high + 1]
    return masses, lost * SCALE
