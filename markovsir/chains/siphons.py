"""The states from which a quantity can change no more, as far as the form of the rates shows it.

A *siphon* is a set of species that stays empty once it is. While it is empty, some reactions have the rate 0. If they
include all that can change the quantity, that has its last value.
"""

import operator
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

import numpy as np

from markovsir.chains.quantities import ALWAYS, NEVER, Condition, Quantity
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.expressions import trees
from markovsir.expressions.pieces import with_time_as_counts
from markovsir.expressions.polynomials import expanded
from markovsir.expressions.signs import Sign, sign_of
from markovsir.expressions.trees import Expression, Operation

#: The search for siphons tries at most so many sets, and keeps at most so many.
_MOST_TRIED, _MOST_KEPT = 2000, 4


class _Event(NamedTuple):
    """A reaction, or one assignment of a trigger. It cannot happen while any of its factors is 0."""

    factors: tuple[Expression, ...]
    #: The species that it can fill, and whether it can move the quantity.
    fills: frozenset[int]
    matters: bool
    #: For an assignment, its species and its value. It changes nothing while both are 0.
    assignment: tuple[int, Expression] | None = None


def unable(chain: ReactionChain, quantity: Quantity, sign: int, rates: Rates | None = None) -> Condition:
    """Where the quantity can never again rise (sign 1), fall (-1), or change (0). `rates` replace the chain's own."""
    weights = np.zeros(len(chain.initial), np.int64)
    reads = sorted(trees.counts_in(quantity.tree))
    weights[: len(quantity.weights)] = quantity.weights

    def moves(change: np.ndarray) -> bool:
        step = int(weights @ change)
        return bool(change[reads].any()) if not quantity.is_linear else step * sign > 0 if sign else step != 0

    found = _emptiness(chain, list(_events(chain, rates or chain.rates, moves, set(reads))))
    # A product such as I*S stays at 0 with one factor, however the others change.
    return found if quantity.is_linear else found | idle(chain, quantity, rates)


def idle(chain: ReactionChain, quantity: Quantity, rates: Rates | None = None) -> Condition:
    """Where a quantity is 0 for ever. It may depend on the time."""
    form = with_time_as_counts(quantity.tree, len(chain.initial))
    if chain.has_rest and chain.population:
        # A quantity has the last species as the population less the others, which would hide that it is 0.
        form = _with_rest(form, len(chain.start), chain.population)
    events = [
        *_events(chain, rates or chain.rates, lambda _: False, set()),
        _Event((form,), frozenset(), True),
    ]
    return _emptiness(chain, events)


def _with_rest(tree: Expression, rest: int, population: int) -> Expression:
    """The same value, with the count of the species `rest` for each multiple of the population less all others."""
    if not isinstance(tree, Operation):
        return tree
    if max(trees.counts_in(tree), default=rest) < rest and (polynomial := expanded(tree)):
        values = {monomial: trees.bound(each, {}) for monomial, each in polynomial.items()}
        if isinstance(factor := values.get((0,)), Fraction) and values == {(): -factor * population} | {
            (k,): factor for k in range(rest)
        }:
            return trees.product(-factor, rest)
    return Operation(tree.name, tuple(_with_rest(each, rest, population) for each in tree.operands))


def is_siphon(chain: ReactionChain, species: frozenset[int], rates: Rates | None = None) -> bool:
    events = _events(chain, rates or chain.rates, lambda _: False, set())
    return not any(_can_happen(event, species) and event.fills & species for event in events)


def out_of_reach(chain: ReactionChain, target: Condition, rates: Rates | None = None) -> Condition:
    """Where each clause of the target has a comparison that is false, and that can never become true."""
    failures = (
        [unable(chain, each.quantity, each.sign, rates) & Condition(((each.negated(),),)) for each in clause]
        for clause in target.clauses
    )
    return reduce(operator.and_, (reduce(operator.or_, each, NEVER) for each in failures), ALWAYS)


def _emptiness(chain: ReactionChain, events: list[_Event]) -> Condition:
    species = range(len(chain.initial))
    found = _siphons(events, len(species) - len(chain.hidden))
    empties = (
        chain.total([int(k in each) for k in species]).at_most(0) if each else ALWAYS for each in found
    )
    return reduce(operator.or_, empties, NEVER)


def _events(
    chain: ReactionChain, rates: Rates, moves: Callable[[np.ndarray], bool], reads: set[int]
) -> Iterator[_Event]:
    network, size = rates.network, len(chain.initial)
    for reaction, rate, change in zip(network.reactions, rates.forms, network.changes, strict=True):
        yield _Event(
            (rate, *reaction.reactants), frozenset(np.flatnonzero(change > 0).tolist()), moves(change)
        )
    counted = {
        k
        for number, each in enumerate(chain.hidden, size - len(chain.hidden))
        if number in reads
        for k in each.entered
    }

    def form(expression: Expression) -> Expression:
        return with_time_as_counts(rates.with_values(expression), size)

    for trigger in network.triggers:
        for species, value in trigger.assignments:
            matters = species in reads | counted
            yield _Event((form(trigger.condition),), frozenset([species]), matters, (species, form(value)))
    for species, _ in network.indicators:
        yield _Event((), frozenset(), species in reads)


def _can_happen(event: _Event, empty: frozenset[int]) -> bool:
    if event.assignment and event.assignment[0] in empty and sign_of(event.assignment[1], empty) == Sign.ZERO:
        return False
    return all(sign_of(factor, empty) != Sign.ZERO for factor in event.factors)


def _siphons(events: list[_Event], size: int) -> list[frozenset[int]]:
    """Smallest ones that stop all the events that matter. Each step adds species that stop one event which is not."""
    found: list[frozenset[int]] = []
    waiting: list[frozenset[int]] = [frozenset()]
    for empty in waiting:
        if len(found) == _MOST_KEPT or len(waiting) > _MOST_TRIED:
            break
        if any(each <= empty for each in found):
            continue
        event = next(
            (each for each in events if (each.matters or each.fills & empty) and _can_happen(each, empty)),
            None,
        )
        if event is None:
            found = [*(each for each in found if not empty <= each), empty]
            continue
        parts = (*event.factors, *(event.assignment or ()))
        read = frozenset(k for part in parts for k in trees.counts_in(part) if k < size) - empty
        ways = [empty | {k} for k in sorted(read) if not _can_happen(event, empty | {k})]
        # A sum such as I1 + I2 is 0 only if several are empty. Those that are not needed are left out again.
        several = empty | {k for k in read if empty | {k} not in ways}
        if several != empty and not _can_happen(event, several):
            for k in sorted(several - empty):
                several = several if _can_happen(event, several - {k}) else several - {k}
            ways.append(several)
        waiting += [each for each in ways if each not in waiting]
    return found
