"""A Markov chain, as all that a solver may know of a model: its start, its transitions and its structure."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from markovsir.arrays import Ints, Mask, Numbers
from markovsir.chains.quantities import Condition, Quantity
from markovsir.chains.states import State, States
from markovsir.chains.structure import Structure
from markovsir.jobs.budget import Budget
from markovsir.numbers.arithmetic import FLOAT, Arithmetic


class Transitions(NamedTuple):
    """The changes of state out of a batch of states. No two share both ends, and none is impossible."""

    #: The column of the batch that each leaves.
    source: Ints
    #: The state that it enters, one per column.
    target: Ints
    #: Its rate in continuous time, or its probability in discrete time.
    weight: Numbers


class Size(NamedTuple):
    """What the reference solver needs to know to estimate its cost and to bound its rounding."""

    states: int
    #: At most this many leave all the states together.
    transitions: int
    #: The most transitions on any path that repeats no state.
    depth: int
    #: The most float roundings in a path's probability, counting those in the parameters.
    roundings: float
    #: An exact probability's denominator has about so many factors, of so many bits each.
    factors: float
    bits: float
    #: The multiply-adds that it takes to eliminate the states on cycles, in the order of their counts.
    elimination_work: float = 0.0
    #: In continuous time and with numbers for the parameters, at least the exit rate of any state.
    fastest_rate: float = math.nan


class Chain(ABC):
    """Methods take many states at once, one per column, so that matrices need no loop over states.

    Only the methods that take a budget may have to list the states.
    """

    population: int
    start: State
    #: The start, followed by the count of the species that states leave out, if there is one.
    initial: tuple[int, ...]

    @property
    @abstractmethod
    def states(self) -> States: ...

    @property
    @abstractmethod
    def structure(self) -> Structure: ...

    @abstractmethod
    def transitions(self, states: Ints, arithmetic: Arithmetic) -> Transitions:
        """Those out of these states."""

    @abstractmethod
    def started_at(self, state: State) -> Self:
        """The same chain, sure to start in this state."""

    @abstractmethod
    def size(self, budget: Budget) -> Size: ...

    @abstractmethod
    def transition_count(self, budget: Budget) -> int:
        """At most this many transitions leave all of `states` together."""

    @abstractmethod
    def extreme_states(self, budget: Budget) -> Ints:
        """States among which every quantity takes its least and its greatest value."""

    @abstractmethod
    def extreme_ends(self, budget: Budget) -> Ints:
        """The same among the recurrent states, in which the paths end."""

    @property
    def starts_at_random(self) -> bool:
        """Whether `starts` has other states than `start`."""
        return False

    def starts(self, arithmetic: Arithmetic) -> tuple[Ints, Numbers]:
        """The states in which it may start, and their probabilities."""
        return np.array([self.start]).T, arithmetic.array([arithmetic.number(1)])

    def is_met_at_start(self, condition: Condition) -> bool:
        return not self.starts_at_random and condition.holds_at(self.start)

    def bounds(self, quantity: Quantity, budget: Budget) -> tuple[int, int]:
        """The least and the greatest value that it can ever have."""
        return _range(quantity.of(self.extreme_states(budget)))

    def end_bounds(self, quantity: Quantity, budget: Budget) -> tuple[int, int]:
        """The same at the end."""
        return _range(quantity.of(self.extreme_ends(budget)))

    def peak_bounds(self, quantity: Quantity, budget: Budget) -> tuple[int, int]:
        """The same for its largest value along a path."""
        if not self.structure.can_fall(quantity):
            return self.end_bounds(quantity, budget)
        at_start = (
            int(quantity.of(self.starts(FLOAT)[0]).min())
            if self.starts_at_random
            else quantity.at(self.start)
        )
        return max(at_start, self.end_bounds(quantity, budget)[0]), self.bounds(quantity, budget)[1]

    def total(self, weights: Sequence[int], name: str = "") -> Quantity:
        """A weighted sum of the species of `structure`, the last of which holds everybody who is in no other."""
        size = len(self.start)
        if len(weights) <= size or not (rest := weights[size]):
            return Quantity(tuple(weights[:size]), 0, name)
        return Quantity(tuple(weight - rest for weight in weights[:size]), rest * self.population, name)

    def with_rest(self, states: Ints) -> Ints:
        """The counts of all the species of `structure`."""
        return np.concatenate([states, self.population - states.sum(axis=0, keepdims=True)])


def possible(weights: Numbers) -> Mask:
    """Which are not 0. A ball that merely contains 0 is neither equal nor unequal to it, and counts as possible."""
    return np.asarray(~(weights == 0))


def _range(values: Ints) -> tuple[int, int]:
    return int(values.min()), int(values.max())
