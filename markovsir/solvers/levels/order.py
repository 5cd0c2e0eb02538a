"""The order of a sweep. Each row of states has a key, and a reaction adds the same positive amount to every key."""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Ints
from markovsir.chains.bounds import Bounds, is_passed
from markovsir.numbers.linear_algebra import independent

_LARGEST_KEY = 2**61


class Order(NamedTuple):
    """A state x is in the row with the key `keys @ x`, at the position `positions @ x`."""

    #: From one state of a row to the next. It is 0 where a level has only one state.
    direction: Ints
    positions: Ints
    keys: Ints


def order_of(bounds: Bounds) -> Order | None:
    """None if the chain has cycles, or so many species that the keys do not fit in 64 bits."""
    # Each dimension but two takes a digit, whose base is at least 3.
    if bounds.levels is None or 3 ** (bounds.dimension - 2) > _LARGEST_KEY:
        return None
    changes, levels = map(tuple, bounds.rates.changes.tolist()), bounds.levels.tolist()
    # Rounding the counts up lets models of about the same size share their order.
    most = tuple(2 ** int(count).bit_length() if count else 0 for count in bounds.counts)
    return _order(tuple(changes), tuple(levels), most, bounds.is_on_one_lattice)


@lru_cache(128)
def _order(
    reactions: tuple[tuple[int, ...], ...],
    weights: tuple[int, ...],
    most: tuple[int, ...],
    is_one_lattice: bool,
) -> Order | None:
    """A key is a number whose first digit is the level. Each other digit is a count at position 0 of the row."""
    changes, levels = np.array(reactions, np.int64).reshape(-1, len(weights)), np.array(weights)
    direction, positions = _direction(changes, levels, most), np.zeros(levels.size, np.int64)
    if direction.any():
        pivot = min(np.flatnonzero(np.abs(direction) == 1).tolist(), key=most.__getitem__)
        positions[pivot] = direction[pivot]
    digits = np.eye(levels.size, dtype=np.int64) - np.outer(direction, positions)
    # A base leaves room for one reaction beyond the counts' limits, so that no two rows share a key.
    bases = [
        sum(abs(weight) * count for weight, count in zip(digit, most, strict=True)) + 2 * jump + 1
        for digit, jump in zip(
            digits.tolist(), np.abs(digits @ changes.T).max(axis=1, initial=0).tolist(), strict=True
        )
    ]
    span = changes.T if is_one_lattice else np.eye(levels.size)
    by_base = sorted(range(levels.size), key=bases.__getitem__)
    used = [by_base[k] for k in independent(digits[by_base] @ span, [levels @ span])]
    highest = sum(weight * count for weight, count in zip(weights, most, strict=True)) + max(weights) + 2
    if highest * math.prod(bases[k] for k in used) > _LARGEST_KEY:
        return None
    keys = levels
    for k in used:
        keys = keys * bases[k] + digits[k]
    return Order(direction, positions, keys)


def _direction(changes: Ints, levels: Ints, most: tuple[int, ...]) -> Ints:
    """More of one reaction and less of another, so that the level stays and the rows are long.

    A row is long if it takes small steps in the species that people only pass through, which hold few at a time.
    """
    narrowness = np.where(is_passed(changes), 1, 0.01) / (np.array(most) + 0.01)
    candidates = []
    for a, b in itertools.combinations(changes, 2):
        rises = int(a @ levels), int(b @ levels)
        if (np.abs(candidate := (rises[1] * a - rises[0] * b) // math.gcd(*rises)) == 1).any():
            candidates.append(candidate)
    return min(candidates, key=lambda each: each**2 @ narrowness, default=0 * levels)
