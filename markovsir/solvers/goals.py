"""What the end of a path is worth to a first passage.

A chain that is conditioned on never meeting something is solved as the unconditioned one. A path that arrives in the
state x then counts with h(x), the probability of never meeting it from there. This is Doob's h-transform, applied to
whole paths in place of each transition.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains.chain import Chain
from markovsir.chains.quantities import NEVER, Condition, Quantity
from markovsir.errors import InvalidModel
from markovsir.numbers import extended
from markovsir.numbers.extended import ExtendedArray, ExtendedFloat
from markovsir.solvers.problems import FirstPassage


class Chances(Protocol):
    """The probability that a chain never meets what it avoids."""

    @property
    def probability(self) -> ExtendedFloat:
        """From the start. It is above 0."""

    @property
    def rounding(self) -> float:
        """The relative error of each value."""

    @property
    def dropped(self) -> float:
        """The values of `at` leave out paths that have this probability in the conditioned chain."""

    def at(self, states: Ints) -> ExtendedArray:
        """From each of these states."""

    def finer(self) -> "Chances | None":
        """The same with less dropped, if floats allow that."""


@dataclass(frozen=True)
class Goal:
    """Its methods take states in which the unconditioned chain has stopped."""

    target: Condition
    avoided: Condition = NEVER
    #: None if they are 1 wherever the target is met and nothing avoided is.
    chances: Chances | None = None
    #: With a clock, every end is a goal.
    clock: Quantity | None = None
    #: Whether every path of the unconditioned chain arrives.
    is_certain: bool = False

    def sorted(self, states: Ints) -> tuple[Mask, Mask]:
        """Which states meet the goal, and which miss it. One that is avoided does neither."""
        counts = ~self.avoided.holds(states)
        if self.clock:
            check_stops(self.clock, self.clock.floats(states[:, counts]))
            return counts, np.zeros_like(counts)
        is_met = self.target.holds(states)
        return is_met & counts, ~is_met & counts

    def weights(self, states: Ints) -> ExtendedArray:
        is_met, _ = self.sorted(states)
        weights = extended.from_floats(is_met.astype(float))
        if self.chances:
            weights[0][is_met], weights[1][is_met] = self.chances.at(states[:, is_met])
        return weights

    def float_weights(self, states: Ints) -> Floats:
        return extended.floats(self.weights(states))


def check_stops(clock: Quantity, at_the_end: Floats) -> None:
    """Refuse a total that grows for ever."""
    if at_the_end.min(initial=0) < 0:
        raise clock.is_negative(at_the_end.min())
    if at_the_end.any():
        raise InvalidModel(
            f"The total of {clock.name} can be infinite: {clock.name} can be {at_the_end.max():g} for ever, or again "
            "and again. Ask for the total of something that ends at 0, or for transient(times)."
        )


def check_arrives(chain: Chain, problem: FirstPassage, ends: Ints) -> None:
    """Refuse a time that must be finite, if a path can stay for ever among these states without meeting its target."""
    stop = problem.target | chain.avoided | chain.boundary
    if problem.is_certain and not problem.clock and not stop.holds(ends).all():
        raise never_ends()


def never_settles(quantity: Quantity) -> InvalidModel:
    return InvalidModel(
        f"{quantity.name} can go on changing for ever, so it has no final value. For its distribution in the long run, "
        f"ask for transient(math.inf).marginal({quantity.name!r})."
    )


def has_no_peak_or_total(quantity: Quantity) -> InvalidModel:
    return InvalidModel(
        f"In this model {quantity.name} can go on changing for ever, so it has no peak and no total. Ask for "
        "transient(times), or for the time_to a level."
    )


def never_ends() -> InvalidModel:
    return InvalidModel(
        "The epidemic can go on for ever, so it has no duration. Ask for time_to() or transient(times)."
    )


def cannot_happen() -> InvalidModel:
    return InvalidModel(
        "No outbreak meets the condition when it is over. That has probability 0, so there is no model given it."
    )
