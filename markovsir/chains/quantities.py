"""Functions of the state, and conditions on them. They are how a question tells a solver what it is about."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Ints, Mask


@dataclass(slots=True, unsafe_hash=True)
class Quantity:
    """An integer function of the state: weights · state + constant."""

    weights: tuple[int, ...]
    constant: int = 0
    #: The name that messages use, such as "I".
    name: str = field(default="", compare=False)

    def at(self, state: Sequence[int]) -> int:
        return int(sum(map(operator.mul, self.weights, state), self.constant))

    def of(self, states: Ints) -> Ints:
        """Its value in each column. Coordinates that are left out at the end count as 0."""
        values = np.full(states.shape[1:], self.constant, np.int64)
        for weight, counts in zip(self.weights, states, strict=False):
            if weight:
                values += counts if weight == 1 else np.int64(weight) * counts
        return values

    def at_least(self, threshold: int) -> "Condition":
        return Condition((Comparison(self, 1, threshold),))

    def at_most(self, threshold: int) -> "Condition":
        return Condition((Comparison(self, -1, threshold),))


class Comparison(NamedTuple):
    """sign * quantity >= sign * threshold"""

    quantity: Quantity
    sign: int
    threshold: int


@dataclass(frozen=True, slots=True)
class Condition:
    """A condition on the state, which is true where at least one of its comparisons is true."""

    comparisons: tuple[Comparison, ...]

    def holds_at(self, state: Sequence[int]) -> bool:
        return any(
            sign * (quantity.at(state) - threshold) >= 0 for quantity, sign, threshold in self.comparisons
        )

    def holds(self, states: Ints) -> Mask:
        """Whether the condition is true of each state. States are columns."""
        met = np.zeros(states.shape[1:], bool)
        for quantity, sign, threshold in self.comparisons:
            met |= quantity.of(states) >= threshold if sign > 0 else quantity.of(states) <= threshold
        return met

    def inequalities(self, size: int) -> Ints:
        """For kernels, a row (w, c) for each comparison, which holds where w · state + c >= 0."""
        rows = np.zeros((len(self.comparisons), size + 1), np.int64)
        for row, (quantity, sign, threshold) in zip(rows, self.comparisons, strict=True):
            row[: len(quantity.weights)] = quantity.weights
            row[-1] = max(min(quantity.constant - threshold, 2**62), -(2**62))
            row *= sign
        return rows

    def __or__(self, other: "Condition") -> "Condition":
        return Condition(self.comparisons + other.comparisons)


#: The condition that no state meets. As a stopping condition, it lets every path run to its end.
NEVER = Condition(())
