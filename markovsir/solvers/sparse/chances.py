"""The probability that a chain never meets what it avoids, by elimination on a list of its states."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from markovsir.arrays import Ints
from markovsir.chains.chain import Chain
from markovsir.chains.discrete_chain import LEAST_PROBABILITY, DiscreteChain
from markovsir.chains.hashing import StateNumbers
from markovsir.errors import TooLarge
from markovsir.jobs.budget import Budget
from markovsir.numbers import extended
from markovsir.numbers.extended import ExtendedArray, ExtendedFloat
from markovsir.solvers.goals import cannot_happen
from markovsir.solvers.sparse.factors import Factors, System


@dataclass(frozen=True)
class ListedChances:
    numbers: StateNumbers
    #: For each state, and then 0 for all others.
    values: ExtendedArray
    probability: ExtendedFloat
    rounding: float
    dropped: float
    coordinates: int

    @classmethod
    def of(cls, chain: Chain, budget: Budget) -> Self:
        if (found := chain.kept.get(ListedChances)) is None:
            system = System.of(chain, chain.avoided, budget)
            graph, states = system.graph, chain.states_of(system.graph)
            with system.job("The probability of the condition", 1) as job:
                ends = system.unit(graph.is_recurrent & ~chain.avoided.holds(states))
                values = Factors(system, ~graph.is_recurrent, job).values(ends)
            if not (probability := system.at_start(values))[0]:
                raise cannot_happen()
            numbers, dropped = StateNumbers(len(states)), 0.0
            numbers.enter(states)
            if isinstance(chain, DiscreteChain):
                lost = extended.of(LEAST_PROBABILITY * chain.transition_count(budget) * chain.longest_wait)
                dropped = min(float(extended.fraction(extended.over(lost, probability))), 1)
            values = np.append(values[0], 0), np.append(values[1], extended.ZERO)
            found = chain.kept[ListedChances] = cls(
                numbers, values, probability, system.rounding(), dropped, len(states)
            )
        return found

    def at(self, states: Ints) -> ExtendedArray:
        return extended.part(self.values, self.numbers.find(states[: self.coordinates]))

    def finer(self) -> Self:
        raise TooLarge("This probability is too small to be solved in floats. Try digits=20.")
