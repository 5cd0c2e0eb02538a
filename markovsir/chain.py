"""A Markov chain as a model declares it: its states, and the moves between them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from markovsir.arithmetic import Arithmetic
from markovsir.arrays import Ints, Mask, Numbers
from markovsir.states import State, StateSpace


class Moves(NamedTuple):
    """The moves out of a batch of states. No two share both ends, and none is impossible."""

    #: The column of the batch that each move leaves.
    source: Ints
    #: The state that it enters, one per column.
    target: Ints
    #: Its rate in continuous time, or its chance in discrete time.
    weight: Numbers


class Goal(NamedTuple):
    """A compartment has at least so many people."""

    compartment: str
    at_least: int


@dataclass(frozen=True)
class Chain(ABC):
    """A chain whose first coordinate counts the susceptible and whose others count the infected.

    Methods take many states at once, one per column, so that matrices need no loop over states.
    """

    compartments: ClassVar[tuple[str, ...]] = ("S", "I", "R")

    states: StateSpace
    start: State

    @abstractmethod
    def moves(self, states: Ints, arithmetic: Arithmetic) -> Moves:
        """The moves out of these states. A state in which the epidemic is over has none."""

    @abstractmethod
    def infections(self, states: Ints) -> Numbers:
        """The expected number of new cases per unit of time."""

    @property
    @abstractmethod
    def spreads(self) -> bool:
        """Whether anybody can be infected."""

    @property
    @abstractmethod
    def recovers(self) -> bool:
        """Whether the infected recover."""

    @property
    @abstractmethod
    def move_count(self) -> int:
        """At most this many moves leave all the states together."""

    @property
    @abstractmethod
    def depth(self) -> int:
        """The most changes of state on any path."""

    @property
    @abstractmethod
    def fastest_rate(self) -> float:
        """At least the exit rate of any state."""

    @property
    @abstractmethod
    def roundings(self) -> float:
        """The most float roundings in a path's probability, counting those in the parameters."""

    @property
    @abstractmethod
    def fraction_bits(self) -> float:
        """Roughly the size of an exact probability, which decides what fractions cost."""

    def count(self, compartment: str, states: Ints) -> Ints:
        if compartment == "S":
            return np.asarray(states[0])
        if compartment == "I":
            return np.asarray(states[1:].sum(axis=0))
        return np.asarray(self.states.population - states.sum(axis=0))

    def at_start(self, compartment: str) -> int:
        return int(self.count(compartment, np.array(self.start)))

    def bounds(self, compartment: str) -> tuple[int, int]:
        """The fewest and the most people that a compartment can ever hold."""
        start, infected = self.at_start(compartment), self.at_start("I")
        most_cases = infected + self.spreads * self.at_start("S")
        if compartment == "S":
            return 0 if self.spreads else start, start
        if compartment == "I":
            return 0 if self.recovers else start, most_cases
        return start, start + self.recovers * most_cases

    def peak_bounds(self, compartment: str) -> tuple[int, int]:
        """The same for its peak. Those for "I" hold for the final size too."""
        most = self.bounds(compartment)[1]
        if compartment == "S" or not self.recovers:
            return most, most
        return self.at_start("I") + (compartment == "R") * self.at_start("R"), most

    def cases(self, states: Ints) -> Ints:
        """The number ever infected, those at the start included."""
        return np.asarray(sum(self.start) - states[0])

    def is_over(self, states: Ints) -> Mask:
        return np.asarray(self.count("I", states) == 0)

    def is_met_at_start(self, goal: Goal | None) -> bool:
        return bool(self.reached(goal, np.array(self.start)))

    def reached(self, goal: Goal | None, states: Ints) -> Mask:
        """Where a goal is met. No goal means the end of the epidemic."""
        if goal is None:
            return self.is_over(states)
        return np.asarray(self.count(goal.compartment, states) >= goal.at_least)


def moves_from(states: Ints, rates: dict[State, Numbers]) -> Moves:
    """The moves of a chain in continuous time, from each change of state and its rate in each state."""
    weight = np.stack(list(rates.values()), axis=1)
    source, kind = np.nonzero(weight != 0)
    return Moves(source, states[:, source] + np.array(list(rates)).T[:, kind], weight[source, kind])
