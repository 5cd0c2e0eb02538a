"""A row of observations as a datum of the filter."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

import numpy as np

from markovsir.arrays import Floats
from markovsir.chains.chain import Chain
from markovsir.chains.quantities import NEVER, Condition, Quantity
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.starts import zeros
from markovsir.epidemic import words
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.expressions import trees
from markovsir.expressions.trees import Expression
from markovsir.observations.distributions import Binomial, Exact
from markovsir.observations.measurement import Measurement, counts_of_moves
from markovsir.solvers.filtering.advancing import LogMasses
from markovsir.solvers.filtering.forward import Reading, weighed


@dataclass(frozen=True)
class ObservedRow:
    epidemic: Epidemic[Chain]
    duration: Fraction
    #: For each cell that is not empty: its measurement, which names only counts of moves, its value, and its place.
    cells: list[tuple[Measurement, float, str]]

    @property
    def log_most(self) -> float:
        return sum(
            each.column.distribution.log_most(value, each.constants()) for each, value, _ in self.cells
        )

    def reading(self, chain: Chain) -> Reading:
        coordinates, cells, in_chain = len(chain.start_distribution.states), [], 0.0
        for each, value, place in self.cells:
            if isinstance(chain, ReactionChain) and (thinned := self._thinned(chain, each)):
                in_chain += each.column.distribution.log_most(value, each.constants())
                chain, each = thinned
            cells.append((each, value, place))
        chain, meanings = with_counters(self.epidemic, chain, counts_of_moves([each for each, *_ in cells]))
        cells = [(each.bound(meanings), value, place) for each, value, place in cells]
        stop = NEVER
        for each, value, _ in cells:
            stop |= _passed(chain, each.arguments[0], value) if each.is_exact else NEVER
        # The log-probability of a count y is a difference of terms as large as log y!.
        cancelled = sum(
            math.lgamma(value + 2) for each, value, _ in cells if each.column.distribution.is_count
        )
        return Reading(chain, stop, partial(_update, cells, coordinates), in_chain, cancelled)

    def _thinned(self, chain: ReactionChain, own: Measurement) -> tuple[ReactionChain, Measurement] | None:
        """For binomial(new(I), p), a chain that counts each move with the probability p. That count is seen exactly.

        It then never needs to pass the datum, however many moves go unreported.
        """
        name, chance = own.arguments[0], own.arguments[-1]
        uses = sum(name in each.names for each, *_ in self.cells)
        is_count = isinstance(own.column.distribution, Binomial) and isinstance(name, str) and uses == 1
        if not (is_count and isinstance(chance, Fraction) and 0 < chance < 1) or chain.network.triggers:
            return None
        counter = len(chain.start_distribution.states)
        chain = chain.started_from(
            chain.start_distribution.extended(zeros), words.counter_of(self.epidemic, str(name))
        )
        reactions = []
        for each in chain.network.reactions:
            if each.counters.count(counter) > 1:
                return None
            if counter in each.counters:
                reactions.append(
                    each._replace(rate=trees.product(1 - chance, each.rate), counters=each.counters[:-1])
                )
                each = each._replace(rate=trees.product(chance, each.rate))
            reactions.append(each)
        rates = Rates(replace(chain.network, reactions=tuple(reactions)), chain.rates.values)
        return chain.changed(rates=rates), Measurement(own.column._replace(distribution=Exact()), (counter,))


def with_counters(
    epidemic: Epidemic[Chain], chain: Chain, names: list[str]
) -> tuple[Chain, Mapping[str, Expression]]:
    """A chain whose state tells these counts of moves since its start, and each as an expression in that state."""
    meanings = {}
    for name in names:
        chain, meanings[name] = words.counter(epidemic, chain, name)
    return chain, meanings


def _passed(chain: Chain, tree: Expression, value: float) -> Condition:
    """The condition that a quantity which moves only one way has gone beyond a value."""
    quantity = Quantity.from_expression(tree, "", len(chain.start))
    if not (quantity.is_linear and any(quantity.weights) and value.is_integer()):
        return NEVER
    above = NEVER if chain.can_fall(quantity) else quantity.at_least(int(value) + 1)
    return above | (NEVER if chain.can_rise(quantity) else quantity.at_most(int(value) - 1))


def _update(cells: list[tuple[Measurement, float, str]], coordinates: int, law: LogMasses) -> LogMasses:
    logs: Floats = np.zeros(law.logs.size)
    for each, value, place in cells:
        try:
            logs = logs + each.column.distribution.logs(value, each.values(law.states))
        except InvalidModel as cause:
            raise InvalidModel(f"{place}: {cause}") from None
    return weighed(law, logs, coordinates)
