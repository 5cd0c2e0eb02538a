"""Any model with reactions, with its rates miscomputed."""

from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import partial
from itertools import combinations
from typing import Any, cast

from markovsir.chains.reactions import Reaction
from markovsir.expressions.signs import Sign, sign_of
from markovsir.expressions.trees import Expression, Operation, product, total
from markovsir.models.base import Model
from markovsir.models.continuous import ContinuousModel
from markovsir.models.faulty.layers import Reacting, continuous_of, with_changed_reactions, with_reactions
from markovsir.numbers.arithmetic import as_typed

_ZERO, _ONE = Fraction(0), Fraction(1)
#: The pairs of flows grow as the square of their number, so they are tried only up to this many flows.
_MOST_SWAPPED = 4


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
    for flow, name, replaced in _counts_in_rates(model):
        yield flow, name, replaced(_ONE)


def with_another_count(model: Model[Any]) -> Iterator[tuple[str, str, str, Model[Any]]]:
    """As `without_a_count`, with the factor replaced, and with the words for what replaces it.

    That is the count at the start, or N - I for S and N - S for I, which forget the other compartments.
    """
    for flow, name, replaced in _counts_in_rates(model):
        epidemic = cast(ContinuousModel, continuous_of(model))._epidemic
        roles = epidemic.roles
        if not model._epidemic.chain.random_start and (first := epidemic.at_start(name)) > 1:
            yield flow, name, f"the initial {name}", replaced(Fraction(first))
        other = {"S": "I", "I": "S"}.get(name)
        if other in roles.totals and len(roles.compartments) > 2 and epidemic.chain.network.is_conservative:
            rest = Operation("-", (Fraction(model.population), total(*roles.totals[other])))
            yield flow, name, f"N - {other}", replaced(Operation("max", (rest, _ZERO)))


def _counts_in_rates(model: Model[Any]) -> Iterator[tuple[str, str, Callable[[Expression], Model[Any]]]]:
    """Each flow with each count that is a factor of its rate, and a function that puts another in its place.

    The rate stays 0 where the count is 0.
    """

    def replaced(numbers: Sequence[int], members: Sequence[int], other: Expression) -> Model[Any]:
        factor = Operation("/", (other, Operation("max", (total(*members), _ONE))))
        return with_changed_reactions(model, partial(_multiplied, numbers, factor))

    if not (continuous := continuous_of(model)):
        return
    epidemic = continuous._epidemic
    forms = epidemic.chain.rates.forms
    for flow, numbers in _flows(epidemic).items():
        for name, members in epidemic.roles.compartments.items():
            if members and all(sign_of(forms[k], members) == Sign.ZERO for k in numbers):
                yield flow, name, partial(replaced, numbers, members)


def swapped(model: Model[Any]) -> Iterator[tuple[list[str], Model[Any]]]:
    """For each pair of flows, the variant in which each has the other's rate wherever both can happen."""
    continuous = None if model._clock else continuous_of(model)
    if continuous and len(flows := _flows(continuous._epidemic)) <= _MOST_SWAPPED:
        for pair in combinations(flows, 2):
            yield list(pair), with_changed_reactions(model, partial(_swapped, [flows[flow] for flow in pair]))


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


def _multiplied(numbers: Sequence[int], factor: Expression, epidemic: Reacting) -> Reacting:
    reactions = list(epidemic.chain.network.reactions)
    for k in numbers:
        reactions[k] = reactions[k]._replace(rate=product(reactions[k].rate, factor))
    return with_reactions(epidemic, reactions)


def _swapped(pair: Sequence[Sequence[int]], epidemic: Reacting) -> Reacting:
    rates = [total(*(epidemic.chain.network.reactions[k].rate for k in numbers)) for numbers in pair]
    are_possible = Operation("<", (_ZERO, product(*rates)))
    for numbers, own, other in zip(pair, rates, rates[::-1], strict=True):
        epidemic = _multiplied(
            numbers, Operation("if", (are_possible, Operation("/", (other, own)), _ONE)), epidemic
        )
    return epidemic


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
