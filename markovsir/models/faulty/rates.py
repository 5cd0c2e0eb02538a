"""Any model with reactions, with its rates miscomputed."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import partial
from typing import Any

from markovsir.chains.reactions import Reaction
from markovsir.expressions.signs import Sign, sign_of
from markovsir.expressions.trees import Expression, Operation, product, total
from markovsir.models.base import Model
from markovsir.models.faulty.layers import Reacting, continuous_of, with_changed_reactions, with_reactions
from markovsir.numbers.arithmetic import as_typed

_ZERO, _ONE = Fraction(0), Fraction(1)


def all_scaled(model: Model[Any], factor: float | Fraction) -> Model[Any]:
    """Every rate is multiplied by the factor."""

    def change(epidemic: Reacting) -> Reacting:
        own = epidemic.chain.network.reactions
        return with_reactions(
            epidemic, [each._replace(rate=product(as_typed(factor), each.rate)) for each in own]
        )

    return with_changed_reactions(model, change)


def without_a_count(model: Model[Any]) -> Iterator[tuple[str, str, Model[Any]]]:
    """For each flow, and each compartment whose count is a factor of its rate, the variant that lacks that factor."""
    if not (continuous := continuous_of(model)):
        return
    epidemic = continuous._epidemic
    forms = epidemic.chain.rates.forms
    for flow, numbers in _flows(epidemic).items():
        for name, members in epidemic.roles.compartments.items():
            if members and all(sign_of(forms[k], members) == Sign.ZERO for k in numbers):
                count = Operation("max", (total(*members), _ONE))
                yield flow, name, with_changed_reactions(model, partial(_divided, numbers, count))


def chosen_without_total(model: Model[Any]) -> Iterator[tuple[list[str], Model[Any]]]:
    """Variants whose next event is chosen by holding a number from 0 to 1 against the running sum of the rates.

    Each comes with its order of the flows, which is that of the model or its reverse. The waits are right.
    """
    if (
        model._clock
        or not (continuous := continuous_of(model))
        or len(flows := _flows(continuous._epidemic)) < 2
    ):
        return
    for order in list(flows), list(flows)[::-1]:
        yield order, with_changed_reactions(model, partial(_chosen, [flows[flow] for flow in order]))


def _flows(epidemic: Reacting) -> dict[str, list[int]]:
    """The numbers of the possible reactions that make each change of the compartments, such as "I -> R"."""
    holders = {k: name for name, members in epidemic.roles.compartments.items() for k in members}
    flows: dict[str, list[int]] = {}
    for k in epidemic.chain.rates.possible:
        reaction = epidemic.chain.network.reactions[k]
        taken, given = (
            " + ".join(holders[each] for each in side if each in holders)
            for side in (reaction.reactants, reaction.products)
        )
        flows.setdefault(f"{taken} -> {given}".strip(), []).append(k)
    return flows


def _divided(numbers: Sequence[int], divisor: Expression, epidemic: Reacting) -> Reacting:
    reactions = list(epidemic.chain.network.reactions)
    for k in numbers:
        reactions[k] = reactions[k]._replace(rate=Operation("/", (reactions[k].rate, divisor)))
    return with_reactions(epidemic, reactions)


def _chosen(flows: Sequence[Sequence[int]], epidemic: Reacting) -> Reacting:
    """A flow has the part of [0, 1] that its rate covers after those before it, and the last has all that is left."""
    reactions: list[Reaction] = list(epidemic.chain.network.reactions)
    rates = [total(*(reactions[k].rate for k in numbers)) for numbers in flows]
    for place, (numbers, rate) in enumerate(zip(flows, rates, strict=True)):
        left = Operation("max", (Operation("-", (_ONE, total(*rates[:place]))), _ZERO)) if place else _ONE
        chance = left if place == len(flows) - 1 else Operation("min", (rate, left))
        ratio = Operation("/", (product(total(*rates), chance), rate))
        factor = Operation("if", (Operation("<", (_ZERO, rate)), ratio, _ZERO))
        for k in numbers:
            reactions[k] = reactions[k]._replace(rate=product(reactions[k].rate, factor))
    return with_reactions(epidemic, reactions)
