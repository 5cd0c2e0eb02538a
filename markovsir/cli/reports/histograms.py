"""A distribution in few enough bins to fit on one screen."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from markovsir.arrays import Ints, Number, Numbers
from markovsir.cli.number_text import brief

_MOST_BINS = 14
#: Neighbouring bins are joined where all such bins together hold no more than this.
_NEGLIGIBLE = 0.005
#: A density's bins of equal width cover all but this probability in each tail.
_TAIL = 0.001


class Bin(NamedTuple):
    label: str
    probability: Number


def of_masses(values: Numbers, masses: Numbers) -> list[Bin]:
    """The narrowest bins that fit on the screen.

    A nearly empty range takes one bin, so distant modes keep their shapes.
    """
    heights = masses.astype(float)
    first, last = np.flatnonzero(masses)[[0, -1]]
    for width in map(int, _round_widths(1)):
        starts = np.maximum(np.arange(first - first % width, last + 1, width), first)
        if starts.size > _MOST_BINS:
            starts = _without_negligible(starts, np.add.reduceat(heights, starts))
        if starts.size <= _MOST_BINS:
            break
    return [
        Bin(_span(values[start], values[end - 1]), masses[start:end].sum())
        for start, end in itertools.pairwise([*starts, last + 1])
    ]


def of_density(law: Any) -> list[Bin]:
    low, high = map(float, law.ppf([_TAIL, 1 - _TAIL]))
    if low == high:
        return [Bin(brief(low), 1.0)]
    width = next(_round_widths((high - low) / (_MOST_BINS - 2)))
    cuts = width * np.arange(math.floor(low / width) + 1, math.floor(high / width) + 2)
    labels = [*itertools.starmap(_span, itertools.pairwise([0, *cuts])), f"over {brief(cuts[-1])}"]
    return list(map(Bin, labels, np.diff(law.cdf(cuts).astype(float), prepend=0, append=1)))


def _without_negligible(starts: Ints, masses: Numbers) -> Ints:
    lightest_first = np.argsort(masses)
    negligible = np.zeros(masses.size, bool)
    negligible[lightest_first] = np.cumsum(masses[lightest_first]) <= _NEGLIGIBLE
    follows_another = np.concatenate([[False], negligible[:-1]])
    return np.compress(~(negligible & follows_another), starts)


def _round_widths(least: float) -> Iterator[float]:
    """Yield the widths ..., 1, 2, 5, 10, 20, 50, ... that are at least `least`."""
    powers = itertools.count(math.floor(math.log10(least)))
    return (width for power in powers for digit in (1, 2, 5) if (width := digit * 10.0**power) >= least)


def _span(first: Number, last: Number) -> str:
    return brief(first) if first == last else f"{brief(first)} to {brief(last)}"
