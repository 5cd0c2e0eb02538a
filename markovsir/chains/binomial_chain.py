"""The chain of every discrete-time model. The models differ in the probability of infection and in recovery."""

import functools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Protocol, Self, cast

import numpy as np

from markovsir.arrays import Floats, Ints, Mask, Number, Numbers
from markovsir.chains.chain import Size, Transitions, possible
from markovsir.chains.discrete_chain import DiscreteChain
from markovsir.chains.quantities import Quantity
from markovsir.chains.starts import Start
from markovsir.chains.states import State, States, StateSpace
from markovsir.chains.structure import Structure
from markovsir.jobs.budget import Budget
from markovsir.numbers import balls
from markovsir.numbers.arithmetic import BALLS, FLOAT, Arithmetic, bits_of
from markovsir.runtime.thread_safety import cached_property


class StepProbability(Hashable, Protocol):
    """The probability of an event, such as infection or recovery, for one person in one step."""

    def chances(self, infectives: int, arithmetic: Arithmetic) -> tuple[Number, Number]:
        """The probabilities that the event happens and that it does not. Each is exactly 0 where it is impossible."""

    @property
    def is_possible(self) -> bool:
        """Whether the event can happen when at least one person is infected."""

    @property
    def size(self) -> tuple[float, float]:
        """For cost estimates: the number of terms that `chances` computes, and the bits of a result as a fraction."""


@dataclass(frozen=True)
class Constant:
    probability: Fraction

    def chances(self, infectives: int, arithmetic: Arithmetic) -> tuple[Number, Number]:
        return arithmetic.number(self.probability), arithmetic.number(1 - self.probability)

    @property
    def is_possible(self) -> bool:
        return self.probability != 0

    @property
    def size(self) -> tuple[float, float]:
        return 1, bits_of(self.probability)


@dataclass(frozen=True)
class Hazard:
    """The hazard of a step is `each` (rate * dt) per infective, counting at most `most` infectives.

    The "linear" rule takes the hazard as the probability, and the "exponential" rule takes 1 - exp(-hazard).
    """

    each: Fraction
    most: int
    rule: str

    def chances(self, infectives: int, arithmetic: Arithmetic) -> tuple[Number, Number]:
        exposures = min(infectives, self.most)
        if self.rule == "exponential":
            escape = arithmetic.exp(-self.each) ** exposures
            return 1 - escape, escape
        probability = self.each * exposures
        # It exceeds 1 only by the rounding of a decimal, as in 7 * (1/7).
        if isinstance(probability, Fraction) and probability > 1:
            probability = Fraction(1)
        return arithmetic.number(probability), arithmetic.number(1 - probability)

    @property
    def is_possible(self) -> bool:
        return self.each != 0 and self.most > 0

    @property
    def size(self) -> tuple[float, float]:
        return 1, bits_of(self.each)


IMPOSSIBLE, CERTAIN = Constant(Fraction(0)), Constant(Fraction(1))


@dataclass(frozen=True)
class BinomialChain(DiscreteChain):
    """In a step each susceptible is infected independently, with a probability that depends on the number infected.

    A state is the susceptible in each group, followed by one of:
    - the cohorts infected 0, 1, ..., period - 1 steps ago, of which the oldest recovers;
    - with period 0, the number infected, each of whom may recover in any step;
    - nothing, if nobody ever recovers.
    """

    population: int
    #: The names of the coordinates.
    names: tuple[str, ...]
    start: State
    #: The probability of infection, for each group.
    infection: tuple[StepProbability, ...]
    period: int = 0
    recovery: StepProbability = CERTAIN
    #: The probability of being infected from outside at the start.
    community: StepProbability = IMPOSSIBLE
    step: Fraction = Fraction(1)

    def __post_init__(self) -> None:
        vars(self)["initial"] = (*self.start, self.population - sum(self.start))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out the states that were listed."""
        return {name: value for name, value in vars(self).items() if name != "kept"}

    @cached_property
    def states(self) -> States:
        return StateSpace(self.names, self.population)

    @cached_property
    def structure(self) -> Structure:
        """People go from each group to the first cohort, and from each cohort to the next."""
        size = len(self.start)
        return Structure.of(size + 1, tuple((k, max(k + 1, self.groups)) for k in range(size)))

    @cached_property
    def susceptible(self) -> Quantity:
        return Quantity((1,) * self.groups + (0,) * self.cohorts, 0, "S")

    @cached_property
    def infected(self) -> Quantity:
        return self.total((0,) * self.groups + (1,) * max(self.cohorts, 1), "I")

    @cached_property
    def removed(self) -> Quantity:
        return self.total((0,) * len(self.start) + (int(self.cohorts > 0),), "R")

    def transitions(self, states: Ints, arithmetic: Arithmetic) -> Transitions:
        return self._steps(states, arithmetic)

    def possible_transitions(self, states: Ints) -> Transitions:
        return self._steps(states, None)

    def _steps(self, states: Ints, arithmetic: Arithmetic | None) -> Transitions:
        """With no arithmetic, every step that can happen has the weight 1."""
        infected = self.infected.of(states)
        source = np.flatnonzero(infected)
        target = states[:, source]
        weight = (arithmetic or FLOAT).full(source.size, 1)

        def branch(trials: Ints, event: StepProbability) -> Ints:
            """Split every transition by the outcome of a binomial draw, and return the outcomes."""
            nonlocal source, target, weight
            parent, hits = all_outcomes(trials)
            if arithmetic:
                hit, miss = self.step_probabilities(event, infected, arithmetic)[:, source[parent]]
                weight = weight[parent] * arithmetic.binomial(hits, trials[parent], hit, miss)
            else:
                can_hit, can_miss = _possibilities(event, infected)[:, source[parent]]
                weight = 1.0 * ((can_hit | (hits == 0)) & (can_miss | (hits == trials[parent])))
            kept = possible(weight)
            source, target, weight = source[parent[kept]], target[:, parent[kept]], weight[kept]
            return np.asarray(hits[kept])

        for group, event in enumerate(self.infection):
            hits = branch(target[group], event)
            target[group] -= hits
        if self.period:
            target[self.groups + 1 :] = target[self.groups : -1].copy()
            target[self.groups] = 0
        elif self.cohorts:
            hits = branch(target[-1], self.recovery)
            target[-1] -= hits
        if self.cohorts:
            target[self.groups] += self.susceptible.of(states)[source] - self.susceptible.of(target)
        return Transitions(source, target, weight).changing(states)

    def stay(self, states: Ints, arithmetic: Arithmetic) -> Numbers:
        """The probability that a step changes nothing. It is computed directly, as 1 minus the others would cancel."""
        infected = self.infected.of(states)
        stay = self.step_probabilities(self.recovery, infected, arithmetic)[1] ** arithmetic.counts(infected)
        for group, event in enumerate(self.infection):
            stay = stay * self.step_probabilities(event, infected, arithmetic)[1] ** arithmetic.counts(
                states[group]
            )
        return np.asarray(stay)

    def infections(self, states: Ints, arithmetic: Arithmetic) -> Numbers:
        """The expected number of new cases per unit of time."""
        infected = self.infected.of(states)
        cases = sum(
            arithmetic.counts(states[group]) * self.step_probabilities(event, infected, arithmetic)[0]
            for group, event in enumerate(self.infection)
        )
        return np.asarray(cases / arithmetic.number(self.step))

    def starts(self, arithmetic: Arithmetic) -> tuple[Ints, Numbers]:
        if not self.starts_at_random:
            return super().starts(arithmetic)
        outside = self.start[0] - self.start_states[0]
        probabilities = self.step_probabilities(self.community, 0 * outside, arithmetic)
        return self.start_states, arithmetic.binomial(outside, 0 * outside + self.start[0], *probabilities)

    @property
    def start_states(self) -> Ints:
        if not self.starts_at_random:
            return np.array([self.start]).T
        susceptible, infected = self.start
        outside = np.arange(susceptible * (self.community == CERTAIN), susceptible + 1)
        return np.array([susceptible - outside, infected + outside])

    @cached_property
    def start_distribution(self) -> Start:
        if not self.starts_at_random:
            return Start.certain(self.start)
        chance, susceptible = cast(Constant, self.community).probability, self.start[0]
        probabilities = [
            math.comb(susceptible, left) * chance ** (susceptible - left) * (1 - chance) ** left
            for left in self.start_states[0].tolist()
        ]
        return Start(self.start_states, np.array(probabilities, object))

    def started_at(self, state: State) -> Self:
        return replace(self, start=state, community=IMPOSSIBLE)

    def rank(self, states: Ints) -> Ints:
        """A number that every transition lowers."""
        return np.asarray(
            np.array([self.cohorts + 1] * self.groups + list(range(self.cohorts, 0, -1))) @ states
        )

    def extreme_states(self) -> Ints:
        at_once = (*self._never_infected, self.infected.at(self.start) + self.at_risk, *[0] * self.cohorts)
        return np.hstack([np.array([self.start, at_once[: len(self.start)]]).T, self.extreme_ends()])

    def extreme_ends(self) -> Ints:
        if not self.recovers:
            everybody = self.infected.at(self.start) + self.at_risk
            return np.array([(*self._never_infected, *[everybody] * self.cohorts)]).T
        return np.array(
            [(*left, *[0] * self.cohorts) for left in (self.start[: self.groups], self._never_infected)]
        ).T

    @property
    def groups(self) -> int:
        """How many coordinates count the susceptible."""
        return len(self.infection)

    @property
    def cohorts(self) -> int:
        """How many coordinates count the infected."""
        return len(self.start) - self.groups

    @property
    def starts_at_random(self) -> bool:
        return self.community.is_possible

    @property
    def at_risk(self) -> int:
        """How many of the susceptible can ever be infected."""
        return self.susceptible.at(self.start) - sum(self._never_infected)

    @property
    def _never_infected(self) -> tuple[int, ...]:
        """How many in each group cannot be infected."""
        has_cases = self.infected.at(self.start) > 0
        return tuple(
            0 if self.starts_at_random or (has_cases and event.is_possible) else size
            for size, event in zip(self.start, self.infection, strict=False)
        )

    @property
    def recovers(self) -> bool:
        return self.recovery.is_possible

    def transition_count(self, budget: Budget) -> int:
        # A transition splits each count that is drawn from into two parts. So the transitions can be counted like the
        # states of a chain with one more compartment for each draw.
        draws = self.groups + (not self.period and self.cohorts > 0)
        dimension = len(self.start) + draws
        return math.comb(self.population + dimension, dimension)

    @property
    def depth(self) -> int:
        """The most changes of state on any path."""
        if self.period:
            return self.period * (self.at_risk + 1)
        return self.at_risk + self.recovers * (self.at_risk + self.infected.at(self.start))

    @property
    def can_wait(self) -> bool:
        """Whether the chain can stay in a transient state for more than one step."""
        return not self.period

    @cached_property
    def longest_wait(self) -> float:
        """The largest mean number of steps that the chain stays in one transient state."""
        if self.period:
            return 1
        if self.recovers:
            return _wait(self.recovery)
        return max((_wait(event) for event in self.infection if event.is_possible), default=1)

    @property
    def rate_roundings(self) -> int:
        return 8 * self.population + 64 * self.groups

    def size(self, budget: Budget) -> Size:
        # The factors in an exact denominator: one for each susceptible in each step, and one for each state in which
        # the chain can stay.
        bits = max(event.size[1] for event in (*self.infection, self.recovery))
        factors = (self.depth if self.period else min(self.states.size, 10**100) / 2) * self.population / 2
        return Size(
            self.states.size, self.transition_count(budget), self.depth, self.roundings, factors, bits
        )

    def step_probabilities(self, event: StepProbability, infected: Ints, arithmetic: Arithmetic) -> Numbers:
        """The probabilities that the event happens (row 0) and does not (row 1), for each entry of `infected`."""
        distinct, order = np.unique(infected, return_inverse=True)
        if arithmetic == FLOAT:
            return _in_floats(event, distinct.tolist())[:, order]
        return (
            arithmetic.array(c for y in distinct.tolist() for c in event.chances(y, arithmetic))
            .reshape(-1, 2)
            .T[:, order]
        )


def all_outcomes(trials: Ints) -> tuple[Ints, Ints]:
    """Every pair (j, k) with 0 <= k <= trials[j], as an array of the j and an array of the k."""
    parent = np.repeat(np.arange(trials.size), trials + 1)
    return parent, np.arange(parent.size) - (np.cumsum(trials + 1) - trials - 1)[parent]


def odds(events: Sequence[StepProbability], infectives: Sequence[int]) -> Floats:
    """P(happens) / P(does not happen), with a row for each event and a column for each number of infectives."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.array([np.divide(*_in_floats(event, infectives)) for event in events])


def _in_floats(event: StepProbability, infectives: Sequence[int]) -> Floats:
    """The event's probability and its complement, as two rows. Each is accurate even if the other is near 1."""
    return np.array([_rounded(event, y) for y in infectives]).reshape(-1, 2).T


@functools.lru_cache(2**15)
def _rounded(event: StepProbability, infectives: int) -> tuple[float, ...]:
    return tuple(map(float, balls.proven(lambda: event.chances(infectives, BALLS), balls.FLOAT_BITS)))


def _possibilities(event: StepProbability, infected: Ints) -> Mask:
    """Whether the event can happen (row 0) and whether it can fail to (row 1), for each entry of `infected`."""
    distinct, order = np.unique(infected, return_inverse=True)
    return np.array([_is_possible(event, y) for y in distinct.tolist()], bool).reshape(-1, 2).T[:, order]


@functools.lru_cache(2**15)
def _is_possible(event: StepProbability, infectives: int) -> list[bool]:
    return [each != 0 for each in BALLS.solve(lambda: event.chances(infectives, BALLS))]


def _wait(event: StepProbability) -> float:
    """The mean number of steps until the event happens to one person, when there is one infective."""
    return 1 / max(_rounded(event, 1)[0], 1e-200)
