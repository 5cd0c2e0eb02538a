"""The probability that a chain never meets what it avoids, by elimination on a list of its states."""

import math
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from markovsir.arrays import Ints
from markovsir.chains.chain import Chain
from markovsir.chains.discrete_chain import LEAST_PROBABILITY, DiscreteChain
from markovsir.chains.hashing import StateNumbers
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.stepped_chain import SteppedChain
from markovsir.errors import TooLarge
from markovsir.expressions.trees import counts_in
from markovsir.jobs.budget import Budget
from markovsir.numbers import extended
from markovsir.numbers.extended import ExtendedArray, ExtendedFloat
from markovsir.solvers.goals import cannot_happen
from markovsir.solvers.solutions import merged
from markovsir.solvers.sparse.factors import System


@dataclass(frozen=True)
class ListedChances:
    numbers: StateNumbers
    #: For each state, and then 0 for all others.
    values: ExtendedArray
    probability: ExtendedFloat
    rounding: float
    dropped: float
    #: 1 for each coordinate that the values depend on, and 0 for the others.
    is_read: Ints

    @classmethod
    def of(cls, chain: Chain, budget: Budget) -> Self:
        if (found := chain.kept.get(ListedChances)) is None:
            unread = _unread_counters(chain)
            listed = _without_counting(chain, unread)
            system = System.of(listed, chain.avoided, budget)
            graph, states = system.graph, chain.states_of(system.graph)
            ends = system.unit(graph.is_recurrent & ~chain.avoided.holds(states))
            values = system.outcomes("The probability of the condition", ends)
            if not (probability := system.at_start(values))[0]:
                raise cannot_happen()
            numbers, dropped = StateNumbers(len(states)), 0.0
            numbers.enter(states)
            if isinstance(listed, DiscreteChain):
                lost = extended.of(LEAST_PROBABILITY * listed.transition_count(budget) * listed.longest_wait)
                dropped = min(float(extended.fraction(extended.over(lost, probability))), 1)
            is_read = np.array([k not in unread for k in range(len(states))], np.int64)
            values = np.append(values[0], 0), np.append(values[1], extended.ZERO)
            found = chain.kept[ListedChances] = cls(
                numbers, values, probability, system.rounding(), dropped, is_read
            )
        return found

    def at(self, states: Ints) -> ExtendedArray:
        read = states[: self.is_read.size] * self.is_read[:, None]
        return extended.part(self.values, self.numbers.find(read))

    def finer(self) -> None:
        return None


def _unread_counters(chain: Chain) -> list[int]:
    """A closed population's counters that have no largest value. A list leaves them out."""
    if chain.is_finite or chain.is_open:
        return []
    unbounded = [k for k, most in enumerate(chain.ceilings) if most == math.inf]
    if set(unbounded) & set(counts_in(chain.avoided.tree)):
        raise TooLarge(
            "The condition reads a count that has no largest value, so the state at a time cannot be solved given it. "
            "A condition that compares that count with a number, such as cases > 10, keeps the chain finite."
        )
    return unbounded


def _without_counting(chain: Chain, counters: list[int]) -> Chain:
    """The chain in which these counters are 0 for ever, and whose start has each state once."""
    start = chain.start_distribution
    if not counters:
        return chain if (distinct := merged(start)) is start else chain.started_from(distinct)
    if isinstance(chain, SteppedChain):
        marks = tuple(each for each in chain.marks if each.coordinate not in counters)
        continuous = cast(ReactionChain, _without_counting(chain.continuous, counters))
        return replace(chain, continuous=continuous, marks=marks, awaiting=None)
    assert isinstance(chain, ReactionChain)
    reactions = tuple(
        each._replace(counters=tuple(k for k in each.counters if k not in counters))
        for each in chain.network.reactions
    )
    first = len(chain.initial) - len(chain.hidden)
    states = start.states.copy()
    states[counters] = 0
    hidden = tuple(
        each._replace(counted=frozenset()) if k in counters else each
        for k, each in enumerate(chain.hidden, first)
    )
    rates = Rates(replace(chain.network, reactions=reactions), chain.rates.values)
    return chain.changed(rates=rates, hidden=hidden).started_from(merged(replace(start, states=states)))
