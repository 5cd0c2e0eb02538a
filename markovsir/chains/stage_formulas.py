"""What formulas tell of a chain of stages, so that its states need not be listed."""

import math
from dataclasses import dataclass

import numpy as np

from markovsir.arrays import Ints
from markovsir.chains.chain import Size
from markovsir.chains.stages import Stages, fastest_rate
from markovsir.expressions import trees
from markovsir.expressions.trees import Expression


@dataclass(frozen=True)
class StageFormulas:
    stages: Stages[Expression]
    #: The count of every species at the start, as in each state that is given.
    initial: tuple[int, ...]

    @property
    def has_one_stage(self) -> bool:
        return len(self.stages.stages) == 1

    def extreme_states(self) -> Ints | None:
        """States among which every linear quantity takes its least and its greatest value, if they are known."""
        if not self.has_one_stage or (ends := self.extreme_ends()) is None:
            return None
        return np.hstack(
            [np.array([self.initial, self._after(self._at_risk, self.stages.stages[0])]).T, ends]
        )

    def extreme_ends(self) -> Ints | None:
        stages = self.stages
        if stages.removed is not None and all(rate != 0 for rate in stages.leaving):
            return np.array([self._after(cases, stages.removed) for cases in (0, self._at_risk)]).T
        return np.array([self._after(self._at_risk, stages.stages[0])]).T if self.has_one_stage else None

    def size(self, bits: float, *, is_full: bool, is_symbolic: bool) -> Size:
        """With one stage."""
        stages = self.stages
        s, i = self.initial[stages.pool], self.initial[stages.stages[0]]
        dimension, depth = 1 + (stages.removed is not None), 2 * s + i
        states = math.comb((sum(self.initial) if is_full else s + i) + dimension, dimension)
        rates = stages.infection[0], stages.leaving[0]
        fastest = math.nan if is_symbolic else fastest_rate(s, i, *map(_rough_value, rates))
        # Each state that a path can pass brings its factor γ + βs. Most states have few before them.
        return Size(
            states, dimension * states, depth, 12 * depth, states / 6, bits + math.log2(s + 1), 0.0, fastest
        )

    @property
    def _at_risk(self) -> int:
        """How many can leave the pool: all if somebody is in or before a stage that infects, and otherwise none."""
        stages = self.stages
        last = max((stage for stage, rate in stages.infection.items() if rate != 0), default=-1)
        return self.initial[stages.pool] * any(self.initial[species] for species in stages.stages[: last + 1])

    def _after(self, cases: int, gathered_in: int) -> list[int]:
        """The state after `cases` new infections, with everybody ever infected in the species `gathered_in`."""
        counts = list(self.initial)
        counts[self.stages.pool] -= cases
        for species in self.stages.stages:
            cases, counts[species] = cases + counts[species], 0
        counts[gathered_in] += cases
        return counts


def _rough_value(constant: Expression) -> float:
    return float(min(trees.close_value(constant, ()), 1e300))
