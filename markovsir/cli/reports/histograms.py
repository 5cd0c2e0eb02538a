"""A distribution in few enough bins to fit on one screen."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from markovsir.arrays import Ints, Number, Numbers
from markovsir.cli.number_text import brief
from markovsir.results.summaries import Mode

_MOST_BINS, _NARROW_BINS = 14, 5
#: Neighbouring bins are joined where all such bins together hold no more than this share of their mode.
_NEGLIGIBLE = 0.005
#: A density's bins of equal width cover all but this probability in each tail.
_TAIL = 0.001


class Bin(NamedTuple):
    label: str
    probability: Number


def of_masses(values: Numbers, masses: Numbers, modes: Sequence[Mode] = ()) -> list[list[Bin]]:
    """The bins of each mode. A mode has bins of its own width, so a narrow one keeps its shape."""
    first, last = np.flatnonzero(masses)[[0, -1]]
    ends = [int(np.abs(values.astype(float) - mode.up_to).argmin()) + 1 for mode in modes[:-1]]
    limits = [_MOST_BINS] * (len(ends) + 1) if last - first < _MOST_BINS else _bins_for_each(modes)
    ranges = itertools.pairwise([first, *ends, last + 1])
    return [_of_mode(values, masses, *each, most) for each, most in zip(ranges, limits, strict=True)]


def _of_mode(values: Numbers, masses: Numbers, start: int, end: int, most: int) -> list[Bin]:
    """The narrowest bins that fit. A nearly empty range takes one bin."""
    heights = masses[:end].astype(float)
    for width in map(int, _round_widths(1)):
        starts = np.maximum(np.arange(start - start % width, end, width), start)
        if starts.size > most:
            starts = _without_negligible(starts, np.add.reduceat(heights, starts))
        if starts.size <= most:
            break
    return [
        Bin(_span(values[first], values[after - 1]), masses[first:after].sum())
        for first, after in itertools.pairwise([*starts, end])
    ]


def of_density(law: Any, modes: Sequence[Mode] = ()) -> list[list[Bin]]:
    """The bins of each mode of a continuous time. An atom at 0 has a bin of its own."""
    atom = float(law.cdf(0))
    if atom > 1 - _TAIL:
        return [[Bin("0", atom), *([Bin("over 0", float(law.sf(0)))] if atom < 1 else [])]]
    spread = [mode for mode in modes if mode.up_to > 0]
    bounds = np.array(
        [atom, *np.cumsum([mode.probability for mode in modes])[len(modes) - len(spread) : -1], 1]
    )
    tail = _NEGLIGIBLE if modes else _TAIL
    ranges = law.ppf(bounds[:-1, None] + np.diff(bounds)[:, None] * [tail, 1 - tail]).astype(float)
    widths = [
        next(_round_widths((high - low) / (most - (1 if modes else 2))))
        for (low, high), most in zip(ranges, _bins_for_each(spread), strict=True)
    ]
    # The modes part at a round number near the bottom of each valley.
    steps = map(min, itertools.pairwise(widths))
    valleys = [step * round(mode.up_to / step) for mode, step in zip(spread, steps, strict=False)]
    edges = []
    for (low, high), width, (start, end) in zip(
        ranges, widths, itertools.pairwise([0, *valleys, math.inf]), strict=True
    ):
        cuts = width * np.arange(math.floor(low / width) + bool(not modes), math.floor(high / width) + 2)
        edges.append([start, *cuts[(cuts > start + width / 100) & (cuts < end - width / 100)], end])
    finite = [edge for each in edges for edge in each[1:]][:-1]
    masses = iter(np.diff(law.cdf(finite).astype(float), prepend=atom, append=1))
    groups = [[Bin(_span(*ends), next(masses)) for ends in itertools.pairwise(each)] for each in edges]
    return [[Bin("0", atom)], *groups] if atom else groups


def _bins_for_each(modes: Sequence[Mode]) -> list[int]:
    """The most bins that each mode may have. The widest mode gets those that one other mode would leave."""
    if len(modes) < 2:
        return [_MOST_BINS]
    widest = max(modes, key=lambda mode: mode.high - mode.low)
    return [_MOST_BINS - _NARROW_BINS if mode is widest else _NARROW_BINS for mode in modes]


def _without_negligible(starts: Ints, masses: Numbers) -> Ints:
    lightest_first = np.argsort(masses)
    negligible = np.zeros(masses.size, bool)
    negligible[lightest_first] = np.cumsum(masses[lightest_first]) <= _NEGLIGIBLE * masses.sum()
    follows_another = np.concatenate([[False], negligible[:-1]])
    return np.compress(~(negligible & follows_another), starts)


def _round_widths(least: float) -> Iterator[float]:
    """Yield the widths ..., 1, 2, 5, 10, 20, 50, ... that are at least `least`."""
    powers = itertools.count(math.floor(math.log10(least)))
    return (width for power in powers for digit in (1, 2, 5) if (width := digit * 10.0**power) >= least)


def _span(first: Number, last: Number) -> str:
    if last == math.inf:
        return f"over {brief(first)}"
    return brief(first) if first == last else f"{brief(first)} to {brief(last)}"
