"""A Markov chain as a solver sees it: a start, the transitions out of any states, and a structure."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from markovsir.arrays import Ints, Mask, Numbers
from markovsir.chains.quantities import NEVER, Condition, Quantity
from markovsir.chains.states import State, States
from markovsir.chains.structure import Structure
from markovsir.jobs.budget import Budget
from markovsir.numbers.arithmetic import FLOAT, Arithmetic


class Transitions(NamedTuple):
    """The possible transitions out of a batch of states. No two have the same source and target."""

    #: For each transition, the column of its source state in the batch.
    source: Ints
    #: The state that it enters, one per column.
    target: Ints
    #: Its rate in continuous time, or its probability in discrete time.
    weight: Numbers


class Size(NamedTuple):
    """What the reference solver needs to know to estimate its cost and to bound its rounding."""

    states: int
    #: An upper bound on the total number of transitions.
    transitions: int
    #: The most transitions on any path that repeats no state.
    depth: int
    #: The most float roundings in a path's probability, counting those in the parameters.
    roundings: float
    #: An exact probability's denominator has about `factors` factors, each of `bits` bits.
    factors: float
    bits: float
    #: The multiply-adds that it takes to eliminate the states on cycles, in the order of their counts.
    elimination_work: float = 0.0
    #: An upper bound on the exit rates. It is NaN in discrete time, or if a parameter is a symbol.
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
        """The transitions out of these states."""

    @abstractmethod
    def started_at(self, state: State) -> Self:
        """The same chain, started in this state with probability 1."""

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
        """Recurrent states among which every quantity takes its least and its greatest final value."""

    @property
    def starts_at_random(self) -> bool:
        """Whether `starts` has other states than `start`."""
        return False

    def starts(self, arithmetic: Arithmetic) -> tuple[Ints, Numbers]:
        """The states in which the chain can start, and their probabilities."""
        return np.array([self.start]).T, arithmetic.array([arithmetic.number(1)])

    def is_met_at_start(self, condition: Condition) -> bool:
        return not self.starts_at_random and condition.holds_at(self.start)

    def bounds(self, quantity: Quantity, budget: Budget) -> tuple[int, int]:
        """The least and the greatest value of the quantity over the reachable states."""
        return _range(quantity.of(self.extreme_states(budget)))

    def end_bounds(self, quantity: Quantity, budget: Budget) -> tuple[int, int]:
        """The least and the greatest value of the quantity over the recurrent states."""
        return _range(quantity.of(self.extreme_ends(budget)))

    def peak_bounds(self, quantity: Quantity, budget: Budget) -> tuple[int, int]:
        """Lower and upper bounds on the maximum of the quantity along a path."""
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

    def any_below(self, totals: Ints, least: Iterable[int]) -> Condition:
        """The condition that some total is below its least value. Each row of `totals` is the weights of one."""
        limits = zip(totals.tolist(), least, strict=True)
        return reduce(
            operator.or_, (self.total(weights).at_most(each - 1) for weights, each in limits), NEVER
        )

    def with_rest(self, states: Ints) -> Ints:
        """The counts of all the species of `structure`."""
        return np.concatenate([states, self.population - states.sum(axis=0, keepdims=True)])


def possible(weights: Numbers) -> Mask:
    """Whether each weight is non-zero. A ball that contains both 0 and other numbers counts as non-zero."""
    return np.asarray(~(weights == 0))


def _range(values: Ints) -> tuple[int, int]:
    return int(values.min()), int(values.max())
