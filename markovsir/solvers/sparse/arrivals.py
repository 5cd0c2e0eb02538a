"""The probability of reaching a goal on a graph, from the start and from each state."""

import math
from dataclasses import dataclass

import numpy as np

from markovsir.arrays import Mask
from markovsir.numbers import extended
from markovsir.numbers.extended import ExtendedArray, ExtendedFloat
from markovsir.numbers.rounding import SMALLEST, rounding_bound
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.solutions import Accuracy, Estimate
from markovsir.solvers.sparse.factors import System

METHOD = "elimination"
_WHAT = "The probability of the goal"


@dataclass(frozen=True, eq=False)
class Arrivals:
    system: System
    #: What a path that arrives in each state is worth. Such a state is recurrent, and all others have 0.
    weights: ExtendedArray
    #: The recurrent states that miss the goal, and count against it.
    is_missed: Mask
    #: The relative error of the weights.
    weight_rounding: float = 0.0

    @cached_property
    def is_goal(self) -> Mask:
        return np.asarray(self.weights[0] > 0)

    @cached_property
    def is_certain(self) -> bool:
        """Whether every path arrives, and is worth 1."""
        is_one = (self.weights[0] == 1) & (self.weights[1] == 0)
        return bool(np.array_equal(is_one, self.system.graph.is_recurrent))

    @cached_property
    def chances(self) -> ExtendedArray:
        """The mean worth of a path from each state."""
        if self.is_certain:
            return self.system.unit(np.ones(self.is_goal.size, bool))
        return self.system.outcomes(_WHAT, self.weights)

    @cached_property
    def live(self) -> Mask:
        """The states that lead to the goal, and are not in it."""
        return np.asarray((self.chances[0] > 0) & ~self.is_goal)

    @cached_property
    def reached(self) -> ExtendedFloat:
        return self.system.at_start(self.chances)

    def probability(self) -> Estimate:
        if not self.is_missed.any():
            return Estimate(1.0, Accuracy(METHOD, 0.0, True))
        value = float(
            extended.fraction(extended.over(self.reached, extended.plus(self.reached, self._missed)))
        )
        return Estimate(value, Accuracy(METHOD, value * self.rounding(0) + SMALLEST, True))

    def log_probability(self) -> float:
        odds = extended.log(self._missed) - extended.log(self.reached) if self.is_missed.any() else -math.inf
        return -float(np.logaddexp(0, odds)) + 0.0

    def rounding(self, solves: int) -> float:
        """Of a result that is given that the goal is reached, and that takes this many solves more."""
        own = self.system.rounding(solves + 2 * (not self.is_certain)) + rounding_bound(
            2 + self.system.graph.roots.size
        )
        return own + 2 * self.weight_rounding

    @cached_property
    def _missed(self) -> ExtendedFloat:
        return self.system.at_start(self.system.outcomes(_WHAT, self.system.unit(self.is_missed)))
