"""A chain in discrete time, and one that has another start, hidden coordinates or a condition."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any, cast

import numpy as np

from markovsir.arrays import Ints, Numbers
from markovsir.chains.chain import Chain, Hidden, Size, Transitions
from markovsir.chains.quantities import NEVER, Condition
from markovsir.chains.starts import Start
from markovsir.chains.state_graph import Exploration, StateGraph
from markovsir.chains.states import Reachable, State, States
from markovsir.chains.structure import Structure
from markovsir.chains.transition_search import explore_transitions
from markovsir.jobs.budget import Budget
from markovsir.numbers.arithmetic import FLOAT, Arithmetic
from markovsir.runtime.thread_safety import cached_property

#: A graph leaves out the transitions that are less likely than this, which floats may have lost already.
LEAST_PROBABILITY = 1e-280


class DiscreteChain(Chain):
    """Its `transitions` are the steps that change the state."""

    #: The length of a step.
    step: Fraction

    @abstractmethod
    def possible_transitions(self, states: Ints) -> Transitions:
        """All that can happen, however unlikely, each with the weight 1. In floats a transition can underflow."""

    @abstractmethod
    def stay(self, states: Ints, arithmetic: Arithmetic) -> Numbers:
        """The probability that a step changes nothing."""

    @abstractmethod
    def infections(self, states: Ints, arithmetic: Arithmetic) -> Numbers:
        """The expected number of new cases per unit of time."""

    @property
    @abstractmethod
    def depth(self) -> int:
        """The most changes of state on any path."""

    @property
    @abstractmethod
    def can_wait(self) -> bool:
        """Whether the chain can stay in a transient state for more than one step."""

    @property
    @abstractmethod
    def longest_wait(self) -> float:
        """The largest mean number of steps that the chain stays in one transient state."""

    @property
    def roundings(self) -> float:
        return self.rate_roundings * (self.depth + 1)

    def roundings_in(self, steps: float) -> float:
        """The most float roundings in the probability of a path with this many steps."""
        return self.roundings * max(1, steps / max(self.depth, 1))

    @abstractmethod
    def started_at(self, state: State) -> "DiscreteChain": ...

    def started_from(self, start: Start, *added: Hidden) -> "DiscreteChain":
        return ModifiedChain(self).started_from(start, *added)

    def avoiding(self, avoided: Condition) -> "DiscreteChain":
        return ModifiedChain(self).avoiding(avoided)

    def _is_listed_for_ranges(self, budget: Budget) -> bool:
        """The search needs numbers."""
        return budget.arithmetic.is_numeric

    def explored(self, budget: Budget, stop: Condition = NEVER) -> Exploration:
        """Its edges have probabilities for rates, which gives the same jump chain and the same mean times."""
        if (last := self.kept.get(Exploration)) is None or last[0] != stop:
            graph = self._search(partial(self.transitions, arithmetic=FLOAT), budget, stop)
            last = self.kept[Exploration] = stop, Exploration(graph, None)
        return cast(Exploration, last[1])

    def _possible(self, budget: Budget) -> StateGraph:
        if StateGraph not in self.kept:
            self.kept[StateGraph] = self._search(self.possible_transitions, budget, self.avoided)
        return cast(StateGraph, self.kept[StateGraph])

    def _search(
        self, transitions: Callable[[Ints], Transitions], budget: Budget, stop: Condition
    ) -> StateGraph:
        # The start may reach only a part of the states, so a search that cannot be far too large is tried.
        expected = 1e4 if self.is_open else float(min(self.transition_count(budget), 10**200)) / 8
        return explore_transitions(self.start_states, transitions, budget, stop, expected, LEAST_PROBABILITY)


@dataclass(frozen=True, eq=False)
class ModifiedChain(DiscreteChain):
    """It steps as `plain` does. Its hidden coordinates keep their values from the start."""

    plain: DiscreteChain
    random_start: Start | None = None
    hidden: tuple[Hidden, ...] = ()
    avoided: Condition = NEVER

    def __post_init__(self) -> None:
        plain = self.plain
        start = tuple(self.random_start.states[:, 0].tolist()) if self.random_start else plain.start
        initial = (*start[: len(plain.start)], plain.population - sum(start[: len(plain.start)]))
        vars(self).update(population=plain.population, step=plain.step, start=start, initial=initial)

    def __reduce__(self) -> tuple[Any, ...]:
        return ModifiedChain, (self.plain, self.random_start, self.hidden, self.avoided)

    @cached_property
    def states(self) -> States:
        if not self.hidden and not self.avoided.clauses:
            return self.plain.states
        names = (*self.plain.states.names, *(each.name for each in self.hidden))
        return Reachable(names, self.population, self._reachable)

    @property
    def structure(self) -> Structure:
        return self.plain.structure

    @property
    def starts_at_random(self) -> bool:
        return self.random_start is not None or self.plain.starts_at_random

    @property
    def start_distribution(self) -> Start:
        return self.random_start or self.plain.start_distribution

    @property
    def start_states(self) -> Ints:
        return super().start_states if self.random_start else self.plain.start_states

    def starts(self, arithmetic: Arithmetic) -> tuple[Ints, Numbers]:
        return super().starts(arithmetic) if self.random_start else self.plain.starts(arithmetic)

    def started_at(self, state: State) -> DiscreteChain:
        return self.started_from(Start.certain(state))

    def started_from(self, start: Start, *added: Hidden) -> DiscreteChain:
        assert not any(each.counted for each in added), (
            "The state of a binomial chain tells every count of moves."
        )
        if start.is_certain and not (self.hidden or added):
            plain = self.plain.started_at(tuple(start.states[:, 0].tolist()))
            return ModifiedChain(plain).avoiding(self.avoided)
        return replace(self, random_start=start, hidden=self.hidden + added)

    def avoiding(self, avoided: Condition) -> DiscreteChain:
        chain = replace(self, avoided=avoided)
        return self.plain if chain.is_plain else chain

    def transitions(self, states: Ints, arithmetic: Arithmetic) -> Transitions:
        return self._with_hidden(states, self.plain.transitions(states[: self._visible], arithmetic))

    def possible_transitions(self, states: Ints) -> Transitions:
        return self._with_hidden(states, self.plain.possible_transitions(states[: self._visible]))

    def _with_hidden(self, states: Ints, plain: Transitions) -> Transitions:
        return plain._replace(target=np.vstack([plain.target, states[self._visible :, plain.source]]))

    def stay(self, states: Ints, arithmetic: Arithmetic) -> Numbers:
        return self.plain.stay(states[: self._visible], arithmetic)

    def infections(self, states: Ints, arithmetic: Arithmetic) -> Numbers:
        return self.plain.infections(states[: self._visible], arithmetic)

    @cached_property
    def depth(self) -> int:
        return max(chain.depth for chain in self._from_each_start) if self.random_start else self.plain.depth

    @property
    def can_wait(self) -> bool:
        return self.plain.can_wait

    @property
    def longest_wait(self) -> float:
        return self.plain.longest_wait

    @property
    def rate_roundings(self) -> int:
        return self.plain.rate_roundings

    def transition_count(self, budget: Budget) -> int:
        return self.plain.transition_count(budget) * self.copies

    def size(self, budget: Budget) -> Size:
        size = max(self._from_each_start, key=lambda chain: chain.depth).size(budget)
        return size._replace(states=size.states * self.copies, transitions=size.transitions * self.copies)

    @cached_property
    def _from_each_start(self) -> list[DiscreteChain]:
        if not self.random_start:
            return [self.plain]
        return [
            self.plain.started_at(tuple(state)) for state in self.start_states[: self._visible].T.tolist()
        ]
