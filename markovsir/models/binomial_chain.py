"""The chain of every discrete-time model. They differ in the chance of escape, and in how people recover."""

import functools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Protocol, Self

import numpy as np

from markovsir.arrays import Floats, Ints, Number, Numbers
from markovsir.chains.chain import DiscreteChain, Moves, possible
from markovsir.chains.states import State
from markovsir.numbers import balls
from markovsir.numbers.arithmetic import BALLS, FLOAT, Arithmetic, bits_of
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.binomial import Contagion


class Risk(Hashable, Protocol):
    """Of something that happens to one person in one step."""

    def chances(self, infectives: int, arithmetic: Arithmetic) -> tuple[Number, Number]:
        """That it happens, and that it does not. Each is exactly 0 where it is impossible."""

    @property
    def is_possible(self) -> bool:
        """With one infective or more."""

    @property
    def size(self) -> tuple[float, float]:
        """For costs: how many terms `chances` works out, and about how many bits a chance has as a fraction."""


@dataclass(frozen=True)
class Constant:
    chance: Fraction

    def chances(self, infectives: int, arithmetic: Arithmetic) -> tuple[Number, Number]:
        return arithmetic.number(self.chance), arithmetic.number(1 - self.chance)

    @property
    def is_possible(self) -> bool:
        return self.chance != 0

    @property
    def size(self) -> tuple[float, float]:
        return 1, bits_of(self.chance)


@dataclass(frozen=True)
class Hazard:
    """rate * dt, for each infective up to `most`, turned into a chance by the rule."""

    each: Fraction
    most: int
    rule: str

    def chances(self, infectives: int, arithmetic: Arithmetic) -> tuple[Number, Number]:
        exposures = min(infectives, self.most)
        if self.rule == "exponential":
            escape = arithmetic.exp(-self.each) ** exposures
            return 1 - escape, escape
        chance = self.each * exposures
        if isinstance(chance, Fraction) and chance > 1:  # Only by the rounding of a decimal, as in 7 * (1/7).
            chance = Fraction(1)
        return arithmetic.number(chance), arithmetic.number(1 - chance)

    @property
    def is_possible(self) -> bool:
        return self.each != 0 and self.most > 0

    @property
    def size(self) -> tuple[float, float]:
        return 1, bits_of(self.each)


NEVER, ALWAYS = Constant(Fraction(0)), Constant(Fraction(1))


@dataclass(frozen=True)
class BinomialChain(DiscreteChain):
    """In a step each susceptible is infected independently, with a chance that depends on the number infected.

    A state is the susceptible in each group, followed by one of:
    - the cohorts infected 0, 1, ..., period - 1 steps ago, of which the oldest recovers;
    - with period 0, the number infected, each of whom may recover in any step;
    - nothing, if nobody ever recovers.
    """

    #: By group.
    infection: tuple[Risk, ...]
    period: int = 0
    recovery: Risk = ALWAYS
    #: Of being infected from outside at the start.
    community: Risk = NEVER
    step: Fraction = Fraction(1)

    def moves(self, states: Ints, arithmetic: Arithmetic) -> Moves:
        infected = self.count("I", states)
        source = np.flatnonzero(infected)
        target, weight = states[:, source], arithmetic.array([arithmetic.number(1)])[0 * source]

        def branch(trials: Ints, chances: Numbers) -> Ints:
            """Split every move by the outcome of a binomial draw, and return the outcomes."""
            nonlocal source, target, weight
            parent = np.repeat(np.arange(source.size), trials + 1)
            hits = np.arange(parent.size) - (np.cumsum(trials + 1) - trials - 1)[parent]
            weight = weight[parent] * arithmetic.binomial(hits, trials[parent], *chances[:, source[parent]])
            kept = possible(weight)
            source, target, weight = source[parent[kept]], target[:, parent[kept]], weight[kept]
            return np.asarray(hits[kept])

        for group, risk in enumerate(self.infection):
            hits = branch(target[group], self._chances(risk, infected, arithmetic))
            target[group] -= hits
        if self.period:
            target[self.groups + 1 :] = target[self.groups : -1].copy()
            target[self.groups] = 0
        elif len(self.start) > self.groups:
            hits = branch(target[-1], self._chances(self.recovery, infected, arithmetic))
            target[-1] -= hits
        if len(self.start) > self.groups:
            target[self.groups] += self.count("S", states)[source] - self.count("S", target)
        changes = (target != states[:, source]).any(axis=0)
        return Moves(source[changes], target[:, changes], weight[changes])

    def stay(self, states: Ints, arithmetic: Arithmetic) -> Numbers:
        infected = self.count("I", states)
        stay = self._chances(self.recovery, infected, arithmetic)[1] ** arithmetic.counts(infected)
        for group, risk in enumerate(self.infection):
            stay = stay * self._chances(risk, infected, arithmetic)[1] ** arithmetic.counts(states[group])
        return np.asarray(stay)

    def infections(self, states: Ints, arithmetic: Arithmetic) -> Numbers:
        infected = self.count("I", states)
        cases = sum(
            arithmetic.counts(states[group]) * self._chances(risk, infected, arithmetic)[0]
            for group, risk in enumerate(self.infection)
        )
        return np.asarray(cases / arithmetic.number(self.step))

    def starts(self, arithmetic: Arithmetic) -> tuple[Ints, Numbers]:
        if not self.starts_at_random:
            return super().starts(arithmetic)
        susceptible, infected = self.start
        outside = np.arange(susceptible + 1)
        chances = self._chances(self.community, 0 * outside, arithmetic)
        return np.array([susceptible - outside, infected + outside]), arithmetic.binomial(
            outside, 0 * outside + susceptible, *chances
        )

    def started_at(self, state: State) -> Self:
        return replace(self, start=state, community=NEVER)

    def rank(self, states: Ints) -> Ints:
        cohorts = len(self.start) - self.groups
        return np.asarray(np.array([cohorts + 1] * self.groups + list(range(cohorts, 0, -1))) @ states)

    @cached_property
    def contagion(self) -> Contagion:
        recovery, community = (_odds([risk], [1]).item() for risk in (self.recovery, self.community))
        seconds = sum(2e-5 + 3e-6 * risk.size[0] for risk in self.infection)
        odds = functools.partial(_odds, self.infection)
        return Contagion(
            self.start[: self.groups], self.at_start("I"), odds, seconds, self.period, recovery, community
        )

    @property
    def groups(self) -> int:
        return len(self.infection)

    @property
    def starts_at_random(self) -> bool:
        return self.community.is_possible

    @property
    def at_risk(self) -> int:
        if self.starts_at_random:
            return self.at_start("S")
        exposed = sum(
            size for size, risk in zip(self.start, self.infection, strict=False) if risk.is_possible
        )
        return exposed if self.at_start("I") else 0

    @property
    def recovers(self) -> bool:
        return self.recovery.is_possible

    @property
    def move_count(self) -> int:
        # A move splits each drawn count in two, so there are as many as states with that many more places.
        draws = self.groups + (not self.period and len(self.start) > self.groups)
        places = len(self.start) + draws
        return math.comb(self.states.population + places, places)

    @property
    def depth(self) -> int:
        if self.period:
            return self.period * (self.at_risk + 1)
        return self.at_risk + self.recovers * (self.at_risk + self.at_start("I"))

    @property
    def can_wait(self) -> bool:
        return not self.period

    @cached_property
    def longest_wait(self) -> float:
        if self.period:
            return 1
        if self.recovers:
            return _wait(self.recovery)
        return max((_wait(risk) for risk in self.infection if risk.is_possible), default=1)

    @property
    def roundings(self) -> float:
        return (8 * self.states.population + 64 * self.groups) * (self.depth + 1)

    @property
    def denominator_size(self) -> tuple[float, float]:
        # Every susceptible draws in every step, and a state that can be kept brings a factor of its own.
        bits = max(risk.size[1] for risk in (*self.infection, self.recovery))
        factors = self.depth if self.period else min(self.states.size, 10**100) / 2
        return factors * self.states.population / 2, bits

    def _chances(self, risk: Risk, infected: Ints, arithmetic: Arithmetic) -> Numbers:
        """Two rows, for each number infected."""
        distinct, order = np.unique(infected, return_inverse=True)
        if arithmetic == FLOAT:
            return _in_floats(risk, distinct.tolist())[:, order]
        return (
            arithmetic.array(c for y in distinct.tolist() for c in risk.chances(y, arithmetic))
            .reshape(-1, 2)
            .T[:, order]
        )


def _odds(risks: Sequence[Risk], infectives: Sequence[int]) -> Floats:
    with np.errstate(divide="ignore", over="ignore"):
        return np.array([np.divide(*_in_floats(risk, infectives)) for risk in risks])


def _in_floats(risk: Risk, infectives: Sequence[int]) -> Floats:
    """Two rows of chances, each right to rounding even where the other is near 1."""
    return np.array([_rounded(risk, y) for y in infectives]).reshape(-1, 2).T


@functools.lru_cache(2**15)
def _rounded(risk: Risk, infectives: int) -> tuple[float, ...]:
    return tuple(map(float, balls.proven(lambda: risk.chances(infectives, BALLS), balls.FLOAT_BITS)))


def _wait(risk: Risk) -> float:
    """For one person, with one infective."""
    return 1 / max(_rounded(risk, 1)[0], 1e-200)
