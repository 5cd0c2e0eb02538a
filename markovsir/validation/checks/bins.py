"""Bins that join the cells of a distribution between its quantiles, with the number of runs in each."""

from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints, Numbers


class Bins(NamedTuple):
    """Groups of neighbouring cells. `ends` holds the last cell of each bin except the final one."""

    ends: Ints
    chances: Floats
    #: Entry (i, j) is the number of runs whose value is known only to lie between bin i and bin j.
    runs: Ints

    def of(self, cells: Numbers) -> Numbers:
        return np.add.reduceat(cells, np.append(0, self.ends + 1))

    def counts(self) -> tuple[Ints, Ints]:
        """The fewest and the most runs in each of the `ranges`."""
        begun, over = np.cumsum(self.runs.sum(axis=1)), np.cumsum(self.runs.sum(axis=0))
        return (
            np.concatenate([over[:-1], np.diag(self.runs)[1:-1]]),
            np.concatenate([begun[:-1], (begun[1:] - over[:-1])[:-1]]),
        )

    def total(self, scores: Ints, extreme: np.ufunc) -> int:
        """The least or greatest sum of scores that the runs can have."""
        within = extreme.accumulate(
            np.where(np.tri(scores.size, dtype=bool), scores[:, None], scores), axis=1
        )
        return int(np.sum(self.runs * within))


def ranges(by_bin: Numbers) -> Numbers:
    """Totals over the ranges that are tested: everything up to each cut, and then each bin between two cuts."""
    return np.concatenate([np.cumsum(by_bin)[:-1], by_bin[1:-1]])


def ends_at(cells: Floats, quantiles: Floats) -> Ints:
    """The last cell of each bin. The cuts are at the probability levels Φ(z), for the z in `quantiles`."""
    from scipy.special import ndtr

    below, above = np.cumsum(cells)[:-1], np.cumsum(cells[:0:-1])[::-1]
    ends = np.flatnonzero((cells[:-1] > 0) & (above > 0))
    if ends.size > quantiles.size:
        low, high = quantiles[quantiles <= 0], quantiles[quantiles > 0]
        found = np.concatenate([np.searchsorted(below, ndtr(low)), np.searchsorted(-above, -ndtr(-high))])
        ends = np.unique(np.minimum(found, ends[-1]))
    # Values outside the support get bins of their own, so that a single run there fails the test.
    held = np.flatnonzero(cells)
    ends = np.union1d(ends, [end for end in (held[0] - 1, held[-1]) if 0 <= end < below.size])
    return ends.astype(np.int64)
