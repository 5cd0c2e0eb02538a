"""The people of a start, placed at random on the nodes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from markovsir.arrays import Ints
from markovsir.chains.starts import Start
from markovsir.errors import TooLarge
from markovsir.numbers.rounding import ROUNDOFF

#: The most placements, and the most counts in all of them.
_MOST_STATES, _MOST_COUNTS = 2**19, 2**25

_choose = np.frompyfunc(math.comb, 2, 1)


def placed(sizes: Sequence[int], fixed: Ints, start: Start) -> Start:
    """From a start of the well-mixed model. `fixed` has a row for each class, with those whose place is given.

    Each arrangement of the others on the remaining nodes is equally likely. So the counts are multivariate
    hypergeometric: their probability is the product of each class's multinomial coefficient, over that of the totals.
    """
    left = free = start.states - fixed.sum(axis=0)[:, None]
    origin, ways = np.arange(left.shape[1]), np.ones(left.shape[1], object)
    choices: list[tuple[Ints | None, Ints]] = []
    for size, given in zip(sizes, fixed.sum(axis=1).tolist(), strict=True):
        room = np.full(left.shape[1], size - given)
        for species in range(len(left)):
            least = np.maximum(room - left[species + 1 :].sum(axis=0), 0)
            options = np.minimum(room, left[species]) - least + 1
            _check_count(int(options.sum()), fixed.size)
            parent, count = None, least
            if (options > 1).any():
                parent = np.repeat(np.arange(options.size), options)
                count = least[parent] + np.arange(parent.size) - (np.cumsum(options) - options)[parent]
                left, room, origin, ways = left[:, parent], room[parent], origin[parent], ways[parent]
            if (is_mixed := (count > 0) & (count < room)).any():
                ways[is_mixed] *= _choose(room[is_mixed].astype(object), count[is_mixed].astype(object))
            left, room = left - np.outer(np.arange(len(left)) == species, count), room - count
            choices.append((parent, count))
    states, columns = np.empty((fixed.size, origin.size), np.int64), np.arange(origin.size)
    for row, (parent, count) in zip(states[::-1], reversed(choices), strict=True):
        row[:], columns = count[columns], columns if parent is None else parent[columns]
    in_all = np.array([_multinomial(counts) for counts in free.T.tolist()], object)
    shares = np.frompyfunc(Fraction, 2, 1)(ways, in_all[origin])
    is_float = start.probabilities.dtype == float
    return replace(
        start,
        states=states + fixed.reshape(-1, 1),
        probabilities=start.probabilities[origin] * shares.astype(start.probabilities.dtype),
        rounding=start.rounding + 2 * ROUNDOFF * is_float,
    )


def _multinomial(counts: list[int]) -> int:
    return math.prod(math.comb(sum(counts[k:]), count) for k, count in enumerate(counts))


def _check_count(count: int, species: int) -> None:
    if count > (most := min(_MOST_STATES, _MOST_COUNTS // species)):
        raise TooLarge(
            f"There are more than {most:,} ways to place the people of the start on this graph. List the first cases, "
            "as in on_graph(graph, infected=[0]), or start with fewer who are not susceptible."
        )
