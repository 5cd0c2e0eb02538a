"""Where a distribution divides into modes.

Two peaks are separate modes if the valley between them is deep and each peak has enough probability above
that valley, which is its excess mass. Depth rules out rounding noise, and excess mass rules out negligible
bumps. A count that favours even numbers, or multiples of some other number, has a valley after every few
values. Its modes are those of its upper envelope.
"""

import itertools

import numpy as np

from markovsir.arrays import Floats, Ints

#: A mode has at least this excess mass, unless it gives `_LEAST_SHARE_OF_MEAN` of the mean.
LEAST_PROBABILITY = 1e-3
_LEAST_SHARE_OF_MEAN = 0.01
#: A valley is deep if the peaks on both sides are more than this many times as high.
_DEPTH = 1.5
#: More peaks than this are taken as a pattern that repeats, and not as modes.
_MOST_MODES = 4


def mode_starts(values: Floats, masses: Floats, widths: Floats | float = 1.0) -> list[int]:
    """The index of the first cell of each mode. Cell k lies at `values[k]`, and has `masses[k] / widths[k]` as
    its density.
    """
    heights = masses / widths
    for doublings in itertools.count(1):
        envelope = _closed(heights, doublings)
        starts = _after_deep_valleys(envelope)
        if np.sort(np.add.reduceat(masses, starts))[:-_MOST_MODES].sum() < LEAST_PROBABILITY:
            break
    lengths, floors = np.diff(starts, append=masses.size), np.append(0, envelope[starts[1:] - 1])
    above = masses - np.repeat(np.maximum(floors, np.append(floors[1:], 0)), lengths) * widths
    excess, sizes = np.where(above > 0, above, 0), np.abs(values)
    counts = (np.add.reduceat(excess, starts) >= LEAST_PROBABILITY) | (
        np.add.reduceat(excess * sizes, starts) > _LEAST_SHARE_OF_MEAN * (masses @ sizes)
    )
    peaks = [
        start + int(envelope[start : start + length].argmax())
        for start, length in zip(starts[counts], lengths[counts], strict=True)
    ]
    return [0, *(_lowest(envelope, heights, *pair) + 1 for pair in itertools.pairwise(peaks))]


def _closed(heights: Floats, doublings: int) -> Floats:
    """Fill each valley that is narrower than 2**doublings cells: a moving maximum, and then a moving minimum."""
    closed = np.pad(heights, 2**doublings - 1)
    for extreme in (np.maximum, np.minimum):
        for shift in 2 ** np.arange(doublings):
            closed = extreme(closed[shift:], closed[:-shift])
    return closed


def _after_deep_valleys(heights: Floats) -> Ints:
    """0, and the index after the lowest point of each deep valley."""
    slopes = np.sign(np.diff(heights, prepend=0, append=0))
    turns = np.flatnonzero(slopes[1:] != slopes[:-1])
    starts, peak, valley, place = [0], 0.0, 0.0, 0
    for index, height in zip(turns.tolist(), heights[turns].tolist(), strict=True):
        is_beyond_valley = min(peak, height) > _DEPTH * valley
        if is_beyond_valley:
            starts.append(place + 1)
        if is_beyond_valley or height > peak:
            peak, valley, place = height, height, index
        elif height < valley:
            valley, place = height, index
    return np.array(starts)


def _lowest(envelope: Floats, heights: Floats, first: int, last: int) -> int:
    """The cell at the bottom of a valley. If the bottom is flat, this is its middle."""
    cells = np.arange(first, last)
    for curve in (envelope, heights):
        cells = cells[curve[cells] == curve[cells].min()]
    return int(cells[cells.size // 2])
