"""The most that each coordinate of an open population can hold: by the form of its reactions, or by a search."""

import math
from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from markovsir.arrays import Mask
from markovsir.chains.reactions import ReactionNetwork
from markovsir.chains.structure import BIRTH
from markovsir.expressions.intervals import interval
from markovsir.expressions.trees import Expression, Operation
from markovsir.jobs.budget import Budget

if TYPE_CHECKING:
    from markovsir.chains.reaction_chain import ReactionChain

_FIRST_CAP, _MOST_STATES_SEARCHED = 16, 200_000


def by_form(chain: "ReactionChain", leads: Mask) -> list[float]:
    """`leads` tells whether somebody in one species (the row) can ever be in another."""
    network, starts = chain.network, chain.start_states.astype(float)
    visible = len(chain.start) - len(chain.hidden)
    is_unbounded = leads[[BIRTH, *(k for k in network.assigned if k < visible)], :visible].any(axis=0)
    moved = (leads[:visible, :visible].T @ starts[:visible]).max(axis=1)
    ceilings: list[float] = np.where(is_unbounded, np.inf, moved).tolist()
    if network.triggers and not _can_grow(network):
        ceilings = np.minimum(ceilings, starts[:visible].sum(axis=0).max()).tolist()
    for k, each in enumerate(chain.hidden, visible):
        grows = each.counted or each.entered or k in network.assigned
        ceilings.append(1 if each.indicates is not None else max(each.cap if grows else 0, starts[k].max()))
    return _within_caps(chain, ceilings) if chain.caps else ceilings


def _can_grow(network: ReactionNetwork) -> bool:
    """False if no reaction and no trigger adds to the number of people, as far as their form shows."""
    for trigger in network.triggers:
        gain: defaultdict[Expression, Fraction] = defaultdict(Fraction)
        for species, value in trigger.assignments:
            for term, factor in _terms(Operation("-", (value, species))):
                gain[term] += factor
        if any(factor > 0 or (factor and not isinstance(term, int)) for term, factor in gain.items()):
            return True
    return any(len(each.products) > len(each.reactants) for each in network.reactions)


def _terms(expression: Expression, factor: Fraction = Fraction(1)) -> Iterator[tuple[Expression, Fraction]]:
    """The parts of a sum with their factors. A number is a factor of the part "1"."""
    match expression:
        case Operation("+", terms):
            for each in terms:
                yield from _terms(each, factor)
        case Operation("-", (first, second)):
            yield from (*_terms(first, factor), *_terms(second, -factor))
        case Fraction():
            yield "1", factor * expression
        case _:
            # As tuples, two trees are equal where one has a count's number and the other that constant.
            yield expression if isinstance(expression, int) else repr(expression), factor


def first_caps(chain: "ReactionChain") -> tuple[float, ...]:
    """Somewhat above the start, for each coordinate that has no ceiling."""
    pairs = zip(chain.begun.start_states.max(axis=1).tolist(), chain.ceilings, strict=True)
    return tuple(math.ceil(1.25 * each) + _FIRST_CAP if top == math.inf else math.inf for each, top in pairs)


def by_search(chain: "ReactionChain", budget: Budget) -> "ReactionChain | None":
    """The chain with caps that no path reaches, if the first few hundred thousand states show some."""
    caps, size = first_caps(chain), 0
    while size < _MOST_STATES_SEARCHED:
        graph = (capped := chain.changed(caps=caps)).explored(budget).graph
        size, most = len(graph), graph.states.max(axis=0).tolist()
        is_reached = [top >= cap for top, cap in zip(most, caps, strict=False)]
        if not any(is_reached):
            return capped
        growth = 2 if sum(is_reached) > 1 else 4
        caps = tuple(cap * growth if reached else cap for cap, reached in zip(caps, is_reached, strict=True))
        if max(cap for cap in caps if cap < math.inf) > 16 * _MOST_STATES_SEARCHED:
            break
    return None


def _within_caps(chain: "ReactionChain", uncapped: list[float]) -> list[float]:
    """One last reaction can jump over a cap, and the triggers that it fires can go further."""
    jumps = np.maximum(chain.network.changes.max(axis=0, initial=0), 1) - 1
    ceilings = list(map(float, np.minimum(uncapped, np.array(chain.caps) + jumps)))
    for trigger in 2 * chain.schedule.network.triggers:
        for species, value in trigger.assignments:
            most = interval(value, [0] * len(ceilings), ceilings).most
            ceilings[species] = max(ceilings[species], math.floor(min(most, 2**40)))
            for k, each in enumerate(chain.hidden, len(ceilings) - len(chain.hidden)):
                ceilings[k] += ceilings[species] * (species in each.entered)
    return ceilings
