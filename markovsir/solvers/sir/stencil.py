"""Steps of the uniformized chain, p ← pP, in place and with no matrix.

A cell is named by its row k, which goes with s, and its diagonal d, which goes with s + i. A recovery leads from
(k, d + 1) to (k, d), and an infection from (k + 1, d). Cells hold the *flow*, which is the mass times i, as both
of a state's rates are proportional to that. So one step is

    flow(k, d) += i * (recover * flow(k, d + 1) + infect(k + 1) * flow(k + 1, d) - leave(k) * flow(k, d)).

Rows go in bands, and a band in tiles of one register's width, so that each row is loaded once. Only the span of
tiles that holds mass is visited, and it is set anew after each round of as many steps as a band has rows.
"""

import math
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.runtime.kernels import inlined, interrupted, kernel
from markovsir.runtime.vectors import REGISTER, aligned_zeros, filled, load, store, total
from markovsir.solvers.sir.geometry import Lattice

#: The rows in a band, and the steps in a round.
BAND = 4
#: A tile can extend this many states beyond the nearest state with mass.
_MARGIN = 2 * BAND + REGISTER
#: The span of a band with no mass.
_NO_SPAN = (2**62, -1)
#: Floats in a page of memory.
_PAGE = 512


class Box(NamedTuple):
    """The states that the mass can reach. Cell (k, d) is at k * stride + d.

    Rows overlap in memory, so each has only a range of i, or where that is narrower, a range of s + i.
    """

    s_low: int
    #: The i of cell (0, 0).
    i_low: int
    stride: int
    #: How many diagonals a row's range starts after that of the row before: 1 for a range of i, and 0 of s + i.
    slant: int
    flow: Floats
    #: The Poisson mixture of the flow so far.
    mixed: Floats
    #: For each band, the diagonals at which its first and last tiles start.
    spans: Ints
    #: For each row, the diagonal on which i is 0, and the first that is too fast for Λ.
    zero_diagonals: Ints
    fast_diagonals: Ints
    #: The mass that has ended in each row.
    ended: Floats
    #: 0, 1, 2, ... along the diagonals.
    diagonals: Floats

    @staticmethod
    def holding(s: Ints, i: Ints, mass: Floats, chances: Lattice, steps: int, threshold: float) -> "Box":
        """A box with room for `steps` steps that trim at this threshold. `chances` holds the rates divided by Λ."""
        s_low, s_high = max(int(s.min()) - steps, 0), int(s.max())
        each_s = np.arange(s_low, s_high + 2 * BAND)
        # The numerator is just below 1, so that rounding cannot make an entry of P negative.
        fastest = (1 - 1e-12) / np.maximum(chances.recovery + chances.infection * each_s, 1e-18)
        fast_diagonals = np.minimum(fastest.astype(np.int64) + 1, chances.susceptible + chances.infected + 1)
        fewest = max(int(i.min()) - steps, 0)
        most = min(int(i.max()) + min(steps, s_high), int(fast_diagonals[0]))
        # The flow is at most the mass times the highest i, and a tile with less flow than the threshold is trimmed.
        log_odds = math.log(2 * most * mass.sum()) - math.log(threshold) if threshold else math.inf
        recoveries = _most_successes(steps, chances.recovery * most, log_odds)
        lowest, highest = int((s + i).min()) - recoveries - s_low, int((s + i).max()) - s_low
        width, slant, first = min((most - fewest, 1, fewest), (highest - lowest, 0, lowest))
        i_low, stride = first - _MARGIN, (width + 2 * _MARGIN) // 8 * 8 + 8
        shear = each_s - s_low - i_low

        # The arrays are offset by half a page, since a load waits for an earlier store at the same offset in any
        # page.
        pages = (each_s.size + 1) * (stride + 1) // _PAGE + 1
        flow, mixed = aligned_zeros((2, pages * _PAGE + _PAGE // 2))
        rows = s - s_low
        diagonals = i + shear[rows]
        flow[rows * stride + diagonals] = mass * i
        spans = np.tile(_NO_SPAN, (each_s.size // BAND + 1, 1))
        np.minimum.at(spans[:, 0], rows // BAND, diagonals // REGISTER * REGISTER)
        np.maximum.at(spans[:, 1], rows // BAND, diagonals // REGISTER * REGISTER)
        limits = shear, fast_diagonals + shear
        exits, count = np.zeros(each_s.size), np.arange(stride + each_s.size + REGISTER, dtype=float)
        return Box(s_low, i_low, stride, slant, flow, mixed, spans, *limits, exits, count)

    def mixture(self) -> tuple[Ints, Ints, Floats]:
        """The arrays s, i and mass of the Poisson mixture, sorted by state."""
        cells = np.flatnonzero(self.mixed != 0)
        rows = cells // (self.stride + self.slant)
        i = cells - rows * (self.stride + 1) + self.i_low
        return rows + self.s_low, i, self.mixed[cells] / i


def _most_successes(trials: int, chance: float, log_odds: float) -> int:
    """More than this many have a probability below exp(-log_odds), by Bernstein's inequality."""
    if not chance:
        return 0
    mean, log_odds = trials * chance, max(log_odds, 0)
    return math.ceil(min(mean + math.sqrt(2 * mean * log_odds) + 2 * log_odds / 3, trials))


@kernel
def mix(
    chances: Lattice,
    box: Box,
    weights: Floats,
    later: Floats,
    threshold: float,
    most_too_fast: float,
    watch: Floats,
) -> float:
    """Add weights[n] p Pⁿ to the mixture. Returns the mass dropped, or -1 if too much reached states faster than Λ.

    There is a whole number of rounds. Mass that leaves in step n + 1, by ending or by being dropped, is gone
    for all later terms, which together weigh later[n].
    """
    spans, trimmed, too_fast = box.spans, 0.0, 0.0
    bottom, top = 0, spans.shape[0] - 2
    for start in range(0, weights.size, BAND):
        while bottom <= top and spans[bottom, 1] < 0:
            bottom += 1
        while bottom <= top and spans[top, 1] < 0:
            top -= 1
        if bottom > top:
            break
        bottom, work = max(bottom - 1, 0), 0
        for band in range(bottom, top + 1):
            spans[band, 0] = min(spans[band, 0], spans[band + 1, 0]) - BAND
            spans[band, 1] = max(spans[band, 1], spans[band + 1, 1])
        # A band's step reads the band above before that takes the same step. Each step follows one band behind
        # the step before it, while the bands are still in the cache.
        for leading in range(bottom, top + BAND):
            for lag in range(max(0, leading - top), min(BAND, leading - bottom + 1)):
                n = start + lag
                too_fast += _step(chances, box, leading - lag, weights[n], later[n])
            band = leading - (BAND - 1)
            if band >= bottom:
                work += max(spans[band, 1] - spans[band, 0] + REGISTER, 0)
                trimmed += later[start + BAND - 1] * _trim(box, band, threshold)
        if too_fast > most_too_fast:
            return -1.0
        if interrupted(watch, work * BAND * BAND):
            break
    return trimmed + too_fast


@inlined
def _step(chances: Lattice, box: Box, band: int, weight: float, to_come: float) -> float:
    """Add a band to the mixture, and advance it one step. Returns the mass that reached states too fast for Λ."""
    flow, stride, low, too_fast = box.flow, box.stride, band * BAND, 0.0
    first, end = box.spans[band, 0], box.spans[band, 1] + REGISTER
    for k in range(low, low + BAND):
        if first <= box.zero_diagonals[k] < end:
            box.ended[k] += to_come * chances.recovery * flow[k * stride + box.zero_diagonals[k] + 1]
    for d in range(first, end, REGISTER):
        at = low * stride + d
        here, i = load(flow, at, REGISTER), load(box.diagonals, d, REGISTER) + float(box.i_low - low)
        for row in range(BAND):
            infect = chances.infection * (box.s_low + low + row)
            above = load(flow, at + stride, REGISTER)
            gain = (
                chances.recovery * load(flow, at + 1, REGISTER)
                + (infect + chances.infection) * above
                - (infect + chances.recovery) * here
            )
            if weight:
                store(box.mixed, at, load(box.mixed, at, REGISTER) + weight * here)
            store(flow, at, here + gain * i)
            here, i, at = above, i - 1.0, at + stride
    for k in range(low, low + BAND):
        if first <= box.zero_diagonals[k] < end:
            flow[k * stride + box.zero_diagonals[k]] = 0
        if first <= box.fast_diagonals[k] < end:
            at, fast_i = k * stride + box.fast_diagonals[k], box.fast_diagonals[k] - k + box.i_low
            too_fast, flow[at] = too_fast + to_come * flow[at] / fast_i, 0
    return too_fast


@inlined
def _trim(box: Box, band: int, threshold: float) -> float:
    """Drop tiles with at most `threshold` mass from both ends of a band. Returns a bound on the mass dropped."""
    rows, spans, trimmed = range(band * BAND, (band + 1) * BAND), box.spans, 0.0
    for end in range(2):
        while spans[band, 0] <= spans[band, 1]:
            d, flow = spans[band, end], filled(0.0, REGISTER)
            for k in rows:
                flow = flow + load(box.flow, k * box.stride + d, REGISTER)
            mass = total(flow) / max(box.i_low + d - (rows.stop - 1), 1)  # By the tile's least i.
            if mass > threshold:
                break
            for k in rows:
                store(box.flow, k * box.stride + d, filled(0.0, REGISTER))
            trimmed += mass
            spans[band, end] += -REGISTER if end else REGISTER
    if spans[band, 0] > spans[band, 1]:
        spans[band, 0], spans[band, 1] = _NO_SPAN
    return trimmed
