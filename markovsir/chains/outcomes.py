"""All the outcomes of the draws of one step, from many states at once."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from markovsir.arrays import Floats, Ints, Mask, Numbers
from markovsir.chains.binomial_chain import all_outcomes
from markovsir.chains.chain import Transitions, possible
from markovsir.chains.hashing import StateNumbers
from markovsir.chains.reactions import Reaction
from markovsir.chains.stepping import Exit
from markovsir.numbers.arithmetic import Arithmetic
from markovsir.numbers.stirling import log_choose

#: What one person who takes a reaction adds to each coordinate.
ChangeOf: TypeAlias = Callable[[Reaction], Ints]


def drawn(
    exits: Sequence[Exit], change_of: ChangeOf, states: Ints, arithmetic: Arithmetic | None
) -> Transitions:
    """Those that change nothing are included. With no arithmetic the weights are logarithms, which cannot underflow."""
    count = states.shape[1]
    ones = arithmetic.full(count, 1) if arithmetic else np.zeros(count)
    found = Transitions(np.arange(count), states, ones)
    for exit in exits:
        first, hits, weights = _multinomial(exit, states, arithmetic)
        parent, offset = all_outcomes(np.diff(first)[found.source] - 1)
        source = found.source[parent]
        chosen, changes = first[source] + offset, np.array(list(map(change_of, exit.reactions))).T @ hits
        weight = (np.multiply if arithmetic else np.add)(found.weight[parent], weights[chosen])
        found = Transitions(source, found.target[:, parent] + changes[:, chosen], weight)
        found = merged(found.only(_is_possible(weight, arithmetic)), arithmetic)
    return found


def merged(found: Transitions, arithmetic: Arithmetic | None) -> Transitions:
    """With the weights added up of those that have the same source and target."""
    pairs = StateNumbers(len(found.target) + 1)
    numbers = pairs.enter(np.vstack([found.source, found.target]))
    if pairs.count == numbers.size:
        return found
    weights = np.zeros(pairs.count, arithmetic.dtype) if arithmetic else np.full(pairs.count, -np.inf)
    (np.add if arithmetic else np.logaddexp).at(weights, numbers, found.weight)
    return Transitions(pairs.rows[:, 0], pairs.rows[:, 1:].T, weights)


def log_binomial(hits: Ints, trials: Ints, odds: Floats, log_miss: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        of_hits = np.where(hits > 0, -hits * np.log1p(1 / odds), 0)
        return np.asarray(
            log_choose(trials, hits) + of_hits + np.where(hits < trials, (trials - hits) * log_miss, 0)
        )


def _multinomial(exit: Exit, states: Ints, arithmetic: Arithmetic | None) -> tuple[Ints, Ints, Numbers]:
    """Where the outcomes of each state begin, and for each outcome the number who take each way, and its weight."""
    left = states[exit.source]
    is_occupied, owner, hits = left > 0, np.arange(left.size), np.zeros((0, left.size), np.int64)
    chances = np.zeros((2, len(exit.reactions), left.size), arithmetic.dtype if arithmetic else float)
    if arithmetic:
        chances[:] = np.array([arithmetic.number(0), arithmetic.number(1)], arithmetic.dtype)[:, None, None]
    if is_occupied.any():
        occupied = states[:, is_occupied]
        own = exit.chances(occupied, arithmetic) if arithmetic else exit.checked_odds(occupied)[:2]
        chances[0][:, is_occupied], chances[1][:, is_occupied] = own
    weights = np.ones(left.size, arithmetic.dtype) if arithmetic else np.zeros(left.size)
    for hit, miss in zip(*chances, strict=True):
        parent, taken = all_outcomes(left * possible(hit)[owner])
        owner, trials = owner[parent], left[parent]
        if arithmetic:
            weights = weights[parent] * arithmetic.binomial(taken, trials, hit[owner], miss[owner])
        else:
            weights = weights[parent] + log_binomial(taken, trials, hit[owner], miss[owner])
        kept = _is_possible(weights, arithmetic)
        hits = np.vstack([hits[:, parent], taken])[:, kept]
        owner, left, weights = owner[kept], (trials - taken)[kept], weights[kept]
    return np.searchsorted(owner, np.arange(states.shape[1] + 1)), hits, weights


def _is_possible(weights: Numbers, arithmetic: Arithmetic | None) -> Mask:
    return possible(weights) if arithmetic else weights > -np.inf
