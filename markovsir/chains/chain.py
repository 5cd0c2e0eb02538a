"""A Markov chain as a model declares it: its states, and the moves between them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from markovsir.arrays import Ints, Mask, Numbers
from markovsir.chains.states import State, States
from markovsir.jobs.budget import Budget
from markovsir.numbers.arithmetic import Arithmetic
from markovsir.runtime.thread_safety import cached_property


class Moves(NamedTuple):
    """The changes of state out of a batch of states. No two share both ends, and none is impossible."""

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


#: Stands where a goal would, for paths that are followed as long as they move.
NO_GOAL = Goal("S", 2**62)


@dataclass(frozen=True)
class Chain(ABC):
    """Methods take many states at once, one per column, so that matrices need no loop over states.

    Unless a chain says otherwise, its first coordinates count the susceptible and the others the infected.
    Where there are no others, everybody who is not susceptible is infected.
    """

    states: States
    start: State

    @abstractmethod
    def moves(self, states: Ints, arithmetic: Arithmetic) -> Moves:
        """The moves out of these states."""

    @abstractmethod
    def infections(self, states: Ints, arithmetic: Arithmetic) -> Numbers:
        """The expected number of new cases per unit of time."""

    def prepare(self, budget: Budget, *, every_state: bool) -> None:  # noqa: B027
        """Work out, within a question's limits, whatever the other members need and is not free."""

    def started_at(self, state: State) -> Self:
        """The same chain, sure to start in this state."""
        return replace(self, start=state)

    @property
    def at_risk(self) -> int:
        """How many of the susceptible can ever be infected."""
        return self.at_start("S")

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
        """The most changes of state on any path that repeats none."""

    @property
    @abstractmethod
    def roundings(self) -> float:
        """The most float roundings in a path's probability, counting those in the parameters."""

    @property
    @abstractmethod
    def denominator_size(self) -> tuple[float, float]:
        """What exact answers cost: roughly how many factors a probability's denominator has, of how many bits."""

    @property
    def compartments(self) -> tuple[str, ...]:
        return "S", "I", "R"

    @property
    def totals(self) -> tuple[str, ...]:
        """All that can be counted: the compartments, and "S" and "I" as totals if they are not among them."""
        return self.compartments

    @property
    def elimination_work(self) -> float:
        """The multiply-adds that it takes to eliminate the states on cycles, in the order of their counts."""
        return 0.0

    @property
    def groups(self) -> int:
        """How many coordinates count the susceptible."""
        return 1

    @property
    def starts_at_random(self) -> bool:
        """Whether `starts` has other states than `start`, with more of the susceptible infected."""
        return False

    def starts(self, arithmetic: Arithmetic) -> tuple[Ints, Numbers]:
        """The states in which it may start, and their chances."""
        return np.array([self.start]).T, arithmetic.array([arithmetic.number(1)])

    def count(self, compartment: str, states: Ints) -> Ints:
        population, groups = self.states.population, self.groups
        if compartment == "S":
            return _added(states[:groups])
        if len(self.start) == groups:
            return np.asarray((population - _added(states[:groups])) * (compartment == "I"))
        return _added(states[groups:]) if compartment == "I" else np.asarray(population - _added(states))

    def at_start(self, compartment: str) -> int:
        return self._counts_at_start[compartment]

    @cached_property
    def _counts_at_start(self) -> dict[str, int]:
        return {name: int(self.count(name, np.array(self.start))) for name in self.totals}

    def cases(self, states: Ints) -> Ints:
        """The number ever infected, those at the start included."""
        return np.asarray(self.at_start("S") + self.at_start("I") - self.count("S", states))

    def bounds(self, compartment: str) -> tuple[int, int]:
        """The fewest and the most people that a compartment can ever hold."""
        start, most_cases = self.at_start(compartment), self.at_start("I") + self.at_risk
        if compartment == "S":
            return start - self.at_risk, start
        if compartment == "I":
            return 0 if self.recovers else start, most_cases
        return start, start + self.recovers * most_cases

    def peak_bounds(self, compartment: str) -> tuple[int, int]:
        """The same for its peak."""
        fewest, most = self.bounds(compartment)
        if compartment == "S":
            return fewest if self.starts_at_random else most, most
        return self.at_start("I") + (compartment == "R") * fewest if self.recovers else most, most

    @property
    def size_bounds(self) -> tuple[int, int]:
        """And for the final size."""
        return self.peak_bounds("I")

    def reached(self, goal: Goal | None, states: Ints) -> Mask:
        """Where a goal is met. No goal means the end: nobody is infected, or without recovery, susceptible."""
        if goal:
            return np.asarray(self.count(goal.compartment, states) >= goal.at_least)
        return np.asarray(
            (self.count("I", states) == 0) | ((self.count("S", states) == 0) & (not self.recovers))
        )

    def is_met_at_start(self, goal: Goal | None) -> bool:
        return not self.starts_at_random and bool(self.reached(goal, np.array(self.start)))


@dataclass(frozen=True)
class ContinuousChain(Chain):
    @property
    @abstractmethod
    def fastest_rate(self) -> float:
        """At least the exit rate of any state."""

    @property
    def rate_roundings(self) -> int:
        """The most float roundings in a rate."""
        return 4

    @property
    def is_rational(self) -> bool:
        """Whether rational parameters surely give rational rates."""
        return True


@dataclass(frozen=True)
class DiscreteChain(Chain):
    @abstractmethod
    def stay(self, states: Ints, arithmetic: Arithmetic) -> Numbers:
        """The chance that a step changes nothing. It is stated, since 1 minus the moves' sum would cancel."""

    @abstractmethod
    def rank(self, states: Ints) -> Ints:
        """A number that every move lowers."""

    @property
    @abstractmethod
    def can_wait(self) -> bool:
        """Whether a state that will be left can be kept for another step."""

    @property
    @abstractmethod
    def longest_wait(self) -> float:
        """The largest mean number of steps spent in such a state."""


def moves_from(states: Ints, rates: dict[State, Numbers]) -> Moves:
    """The moves of a chain in continuous time, from each change of state and its rate in each state."""
    sources = [np.flatnonzero(possible(rate)) for rate in rates.values()]
    targets = [
        states.take(source, 1) + np.array(change)[:, None]
        for change, source in zip(rates, sources, strict=True)
    ]
    weights = [rate[source] for rate, source in zip(rates.values(), sources, strict=True)]
    return Moves(np.concatenate(sources), np.concatenate(targets, 1), np.concatenate(weights))


def _added(rows: Ints) -> Ints:
    return np.array(rows[0]) if len(rows) == 1 else np.asarray(rows.sum(axis=0))


def possible(weights: Numbers) -> Mask:
    """A ball that merely contains 0 is neither equal nor unequal to it, and counts as possible."""
    return np.asarray(~(weights == 0))
