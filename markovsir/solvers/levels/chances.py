"""The probability that a chain without cycles never meets what it avoids: one sweep forwards, and one backwards."""

import math
from dataclasses import dataclass, replace
from functools import reduce
from operator import and_, or_

import numpy as np

from markovsir.arrays import Ints
from markovsir.chains.hashing import StateNumbers
from markovsir.chains.quantities import ALWAYS, NEVER, Condition
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.jobs.budget import Budget
from markovsir.numbers import extended
from markovsir.numbers.extended import ExtendedArray, ExtendedFloat
from markovsir.numbers.rounding import SMALLEST
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.goals import Goal, cannot_happen
from markovsir.solvers.levels.sweeper import Sweeper
from markovsir.solvers.levels.transform import LevelTransform

#: The logarithm of the share that is dropped at first. Below the second, nothing is.
_LOG_FIRST_SHARE, _LOG_LEAST_SHARE = -60.0, -700.0


@dataclass(frozen=True)
class SweptChances:
    chain: ReactionChain
    budget: Budget
    #: `at` is asked only about states that meet this.
    where: Condition = ALWAYS
    log_share: float = _LOG_FIRST_SHARE

    @property
    def probability(self) -> ExtendedFloat:
        if (found := self.chain.kept.get(SweptChances)) is None:
            arrival = LevelTransform(self._sweeper, self._goal).plain
            if not arrival.sums[0]:
                raise cannot_happen()
            found = self.chain.kept[SweptChances] = extended.widen(float(arrival.sums[0]), arrival.exponent)
        return found

    @property
    def rounding(self) -> float:
        return self._sweeper.rounding()

    @property
    def dropped(self) -> float:
        log_share = self._table[2] - extended.log(self.probability)
        return math.exp(log_share) + SMALLEST * (log_share > -math.inf)

    def at(self, states: Ints) -> ExtendedArray:
        numbers, values, _ = self._table
        is_safe = self._safe.holds(states)
        chances = extended.from_floats(is_safe.astype(float))
        chances[0][~is_safe], chances[1][~is_safe] = extended.part(values, numbers.find(states[:, ~is_safe]))
        return chances

    def finer(self) -> "SweptChances | None":
        if self.log_share == -math.inf:
            return None
        log_share = 4 * self.log_share
        return replace(self, log_share=log_share if log_share > _LOG_LEAST_SHARE else -math.inf)

    @cached_property
    def _table(self) -> tuple[StateNumbers, ExtendedArray, float]:
        """The states, their values with a last 0 for all others, and the logarithm of what was dropped."""
        log_tol = self.log_share + extended.log(self.probability)
        found, log_dropped = self._sweeper.outcomes(self._goal.weights, log_tol, self.where)
        numbers, (mantissas, exponents) = StateNumbers(len(found.states)), found.weights
        numbers.enter(found.states)
        return numbers, (np.append(mantissas, 0), np.append(exponents, extended.ZERO)), log_dropped

    @cached_property
    def _sweeper(self) -> Sweeper:
        return Sweeper(self.chain, self._safe, self.budget)

    @property
    def _goal(self) -> Goal:
        return Goal(ALWAYS, self.chain.avoided)

    @cached_property
    def _safe(self) -> Condition:
        """Each avoided clause has a comparison that is false, and that no reaction can make true.

        So a condition such as cases > 10 needs a sweep of only the first few levels.
        """
        chain = self.chain
        escapes = (
            [
                Condition(((each.negated(),),))
                for each in clause
                if not (chain.can_rise if each.sign > 0 else chain.can_fall)(each.quantity)
            ]
            for clause in chain.avoided.clauses
        )
        safe = reduce(and_, (reduce(or_, each, NEVER) for each in escapes), ALWAYS)
        return safe if safe.is_linear else NEVER
