"""Networks whose reactions depend on a condition: those that stop there, and those that count in a hidden species."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from markovsir.chains.chain import Hidden
from markovsir.chains.quantities import NEVER, Condition, Quantity
from markovsir.chains.rates import Rates
from markovsir.chains.reactions import Reaction
from markovsir.expressions.trees import Expression, Operation


def stopped(rates: Rates, stop: Condition) -> tuple[Rates, Condition]:
    """Rates and a linear condition that stop paths where these do. Kernels test a linear condition themselves."""
    if stop.is_linear:
        return rates, stop
    # A rate now has no value also where the condition has none.
    network, name = switched_off(rates, stop).network, stop.comparisons[0].quantity.name
    reactions = tuple(
        each._replace(label=f"{each.label} or else the condition {name!r},") for each in network.reactions
    )
    return Rates(replace(network, reactions=reactions), rates.values), NEVER


def switched_off(rates: Rates, where: Condition) -> Rates:
    """The same rates, but 0 where the condition holds."""
    elsewhere = Operation("not", (where.tree,))
    reactions = tuple(
        _only_if(elsewhere, each) if k in rates.possible else each
        for k, each in enumerate(rates.network.reactions)
    )
    return Rates(replace(rates.network, reactions=reactions), rates.values)


def blocked(rates: Rates, caps: Sequence[float]) -> Rates:
    """The same rates, but 0 where a reaction would take a count beyond its cap."""
    reactions = []
    for reaction, change in zip(rates.network.reactions, rates.network.changes.tolist(), strict=True):
        for species, (cap, step) in enumerate(zip(caps, change, strict=False)):
            if step > 0 and cap < math.inf:
                reaction = _only_if(Operation("<=", (species, Fraction(cap - step))), reaction)
        reactions.append(reaction)
    return Rates(replace(rates.network, reactions=tuple(reactions)), rates.values)


def counting(rates: Rates, counter: Hidden, only_where: Condition | None = None) -> Rates:
    """With one more species, which the counter's moves add to. A reaction that counts only at times is split."""
    network, number = rates.network, len(rates.network.species)
    conditions: list[Expression] = [only_where.tree] if only_where else []
    if counter.cap < math.inf:
        conditions.append(Operation("<", (number, Fraction(counter.cap))))
    counts = Operation("and", tuple(conditions)) if len(conditions) > 1 else next(iter(conditions), None)
    reactions = []
    for reaction in network.reactions:
        counted = reaction._replace(
            counters=reaction.counters + (number,) * sum(map(counter.counted.__contains__, reaction.moves))
        )
        if counted.counters == reaction.counters:
            reactions.append(reaction)
        elif counts is None:
            reactions.append(counted)
        else:
            reactions += [_only_if(counts, counted), _only_if(Operation("not", (counts,)), reaction)]
    indicators = network.indicators + (() if counter.indicates is None else ((number, counter.indicates),))
    species = (*network.species, counter.name)
    return Rates(
        replace(network, species=species, reactions=tuple(reactions), indicators=indicators), rates.values
    )


def with_clock(rates: Rates, clock: Quantity) -> Rates:
    """With a last reaction that changes nothing, so that kernels work out the clock's rate along with the others."""
    ticking = Reaction((), (), clock.tree, f"The quantity {clock.name!r}")
    return Rates(replace(rates.network, reactions=(*rates.network.reactions, ticking)), rates.values)


def _only_if(condition: Expression, reaction: Reaction) -> Reaction:
    return reaction._replace(rate=Operation("if", (condition, reaction.rate, Fraction(0))))
