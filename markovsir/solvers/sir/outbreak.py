"""A chain of stages, reduced to what its final size depends on.

The final size does not depend on who infects when (Ludwig, 1975). So stages that infect nobody, such as a latent
period, can be left out, and what remains is the numbers susceptible and infected and the stages that infect.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Number, Numbers
from markovsir.chains.quantities import Quantity
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.expressions import trees
from markovsir.expressions.trees import Expression, Operation

_SLOWEST, _FASTEST = 1e-125, 1e105


class Outbreak(NamedTuple):
    susceptible: int
    infected: int
    #: For each stage that infects, the rate of infecting one susceptible and the rate of leaving the stage.
    rates: list[tuple[Expression, Expression]]
    #: The last value of the quantity that was asked about is this plus the number of new cases.
    least: int

    @property
    def is_exact(self) -> bool:
        """Whether each rate is a fraction or a SymPy expression."""
        return not any(isinstance(rate, Operation) for pair in self.rates for rate in pair)


def placed(entries: Numbers, first: int, size: int, fill: Number) -> Numbers:
    """An array of this size that has these entries from `first` on."""
    values = np.full(size, fill, entries.dtype)
    values[first : first + entries.size] = entries
    return values


def outbreak_of(chain: ReactionChain, quantity: Quantity) -> Outbreak | None:
    """The reduced chain, or None if the reduction does not apply.

    Nobody may start beyond the first infectious stage, every case must be removed in the end, and each new case must
    add 1 to the final value of the quantity.
    """
    stages = chain.stages
    if stages is None or stages.removed is None or not all(stages.leaving):
        return None
    weights, initial, first = (*quantity.weights, 0), chain.initial, next(iter(stages.infection))
    infected, least, removed = 0, quantity.at(chain.start), weights[stages.removed]
    for k, species in enumerate(stages.stages):
        if initial[species] and k > first:
            return None
        infected, least = infected + initial[species], least + initial[species] * (removed - weights[species])
    if removed - weights[stages.pool] != 1:
        return None
    rates = [(rate, stages.leaving[k]) for k, rate in stages.infection.items()]
    return Outbreak(initial[stages.pool], infected, rates, least)


def in_floats(rate: Expression) -> float:
    """NaN for a rate so large or so small that the kernels' products could leave the range of float64."""
    try:
        value = (
            rate.numerator / rate.denominator
            if type(rate) is Fraction
            else float(trees.close_value(rate, ()))
        )
    except OverflowError:
        return math.nan
    return value if _SLOWEST <= value <= _FASTEST or not rate else math.nan
