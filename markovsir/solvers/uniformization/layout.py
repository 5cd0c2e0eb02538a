"""Where the states of a window are in memory.

A layout has the rows that hold mass and a margin of those that they lead to. All its rows have the same range of
positions. When the mass comes to the edge, the window makes a new layout.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from markovsir.arrays import Indices, Ints, Mask
from markovsir.chains.hashing import empty_slots, number_of
from markovsir.chains.states import numbered, places_among
from markovsir.runtime.kernels import kernel
from markovsir.runtime.thread_safety import cached_property
from markovsir.runtime.vectors import TILE, short_loops
from markovsir.solvers.uniformization.rows import MassRows
from markovsir.solvers.uniformization.stencil import MARGIN

#: A new layout has this many times the rows that it must have, and at least so many cells if the chain has them.
_GROWTH, _LEAST_CELLS = 1.7, 2**16
#: It has so many more positions at each end, or this part of those that it must have. A short row has them all.
_LEAST_SPARE, _SPARE, _SHORT = 32, 0.2, 128


@dataclass(frozen=True, eq=False)
class Layout:
    """It does not depend on the values of the parameters. Position j of row k is cell k * stride + j + shear."""

    direction: Ints
    #: For each reaction, what it adds to the counts.
    changes: Ints
    origins: Ints
    #: For each row and reaction, the row to which it leads, or -1.
    targets: Ints
    is_frontier: Mask
    shear: int
    stride: int
    #: The empty cells at each end of a row. They are at least as many as a reaction can shift a position by.
    margin: int
    #: No state that can be reached has a higher position.
    last: float

    @classmethod
    def around(
        cls,
        parts: Sequence[MassRows],
        changes: Ints,
        most: Sequence[float],
        admit: Callable[[float, float], None],
    ) -> Self:
        """With room for these rows to spread. `admit` is told the number of rows and of cells before they are made."""
        direction = parts[0].direction
        seeds, _ = numbered(np.hstack([part.origins for part in parts]))
        spans = np.vstack([part.spans for part in parts])
        low, high = int(spans[:, 0].min()), int(spans[:, 1].max())
        pivot = int(direction.argmax())
        reach = int(np.abs(changes[:, pivot]).max(initial=1))
        margin = -(-reach // MARGIN) * MARGIN
        spare = max(_LEAST_SPARE, int(_SPARE * (high - low)), 4 * reach) if most[pivot] > _SHORT else _SHORT
        low, high = max(low - spare, 0), int(min(high + spare, most[pivot] + 1))
        stride = -(-(high - low + 2 * margin) // TILE) * TILE
        wanted = max(int(_GROWTH * seeds.shape[1]), _LEAST_CELLS // stride)
        moves = changes - np.outer(changes[:, pivot], direction)
        capacity = wanted + 1
        while True:
            admit(capacity, capacity * stride)
            origins = np.empty((capacity + len(moves), direction.size), np.int64)
            targets = np.full((capacity, len(moves)), -1)
            origins[: seeds.shape[1]] = seeds.T
            found, expanded = _find_rows(
                origins, empty_slots(len(origins)), targets, moves, direction, seeds.shape[1], wanted
            )
            if expanded >= seeds.shape[1]:
                break
            capacity *= 2
        # Rows that are sorted by their counts are near those that they read.
        order = np.lexsort(origins[:found].T)
        place = np.full(found + 1, -1)
        place[order] = np.arange(found)
        return cls(
            direction,
            changes,
            origins[order].T.copy(),
            place[targets[order]],
            order >= expanded,
            margin - low,
            stride,
            margin,
            most[pivot],
        )

    def __len__(self) -> int:
        """The number of rows."""
        return self.is_frontier.size

    @cached_property
    def shifts(self) -> Ints:
        """What each reaction adds to a position."""
        return self.changes[:, self.direction.argmax()]

    @cached_property
    def firsts(self) -> Ints:
        """The counts in column 0 of each row."""
        return self.origins - self.shear * self.direction[:, None]

    @cached_property
    def valid(self) -> Ints:
        """For each row, the span of the columns in which no count is negative. It may reach beyond the row."""
        low = (-self.firsts[self.direction > 0]).max(axis=0, initial=-self.stride)
        high = (self.firsts[self.direction < 0] + 1).min(
            axis=0, initial=int(min(self.last + 1 + self.shear, 2 * self.stride))
        )
        return np.asarray(np.clip(np.transpose([low, high]), -self.stride, 2 * self.stride))

    @cached_property
    def safe(self) -> tuple[int, int]:
        """The columns from which no reaction leads to a state in a margin."""
        reach, end = int(np.abs(self.shifts).max(initial=0)), self.stride - self.margin
        return (
            self.margin + reach * (int(self.valid[:, 0].min()) < self.margin),
            end - reach * (int(self.valid[:, 1].max()) > end),
        )

    @property
    def is_closed(self) -> bool:
        """Whether it has every state that its states lead to."""
        return self.safe == (self.margin, self.stride - self.margin) and not self.is_frontier.any()

    def places_of(self, rows: MassRows) -> Ints | None:
        """The numbers of these rows, or None unless all of their states can take a step."""
        places, (low, high) = places_among(rows.origins, self.origins), self.safe
        is_there = (places >= 0).all() and not self.is_frontier[places].any()
        columns = rows.spans + self.shear
        return (
            places
            if is_there and low <= columns.min(initial=low) and columns.max(initial=0) <= high
            else None
        )

    def is_too_large_for(self, rows: MassRows) -> bool:
        return len(self) > 6 * len(rows.spans) + _LEAST_CELLS // self.stride

    def states_at(self, cells: Ints) -> Ints:
        rows, columns = np.divmod(cells, self.stride)
        return self.firsts[:, rows] + self.direction[:, None] * columns


@kernel
def _find_rows(
    origins: Ints, slots: Indices, targets: Ints, moves: Ints, direction: Ints, seeds: int, wanted: int
) -> tuple[int, int]:
    """Search breadth first from the first rows. Returns how many are found, and of how many the targets are known."""
    short_loops()
    for row in range(seeds):
        number_of(origins, slots, row)
    found, row = seeds, 0
    while row < found and found + len(moves) <= len(targets) and (row < seeds or found + len(moves) < wanted):
        for reaction in range(len(moves)):
            is_possible = True
            for species in range(direction.size):
                count = origins[found, species] = origins[row, species] + moves[reaction, species]
                # At the origin the count that rises along the row is 0, and no other count rises.
                is_possible &= count >= 0
            if is_possible:
                targets[row, reaction] = target = number_of(origins, slots, found)
                found += target == found
        row += 1
    return found, row
