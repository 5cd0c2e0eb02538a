"""A distribution as rows of states, and the choice of the direction in which the rows run."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.bounds import Bounds
from markovsir.chains.quantities import NEVER, Condition
from markovsir.chains.states import numbered
from markovsir.expressions.polynomials import Polynomial
from markovsir.numbers.arithmetic import FLOAT
from markovsir.numbers.linear_algebra import independent


class MassRows(NamedTuple):
    """Row k has the states origins[:, k] + j * direction, for j from spans[k, 0] to just before spans[k, 1]."""

    #: It adds 1 to one count, and may take 1 from another.
    direction: Ints
    origins: Ints
    spans: Ints
    #: Row after row.
    values: Floats

    @classmethod
    def of(cls, states: Ints, values: Floats, direction: Ints) -> Self:
        """From distinct states, one per column. A state's position is its count of the species that the rows add to."""
        positions = states[direction.argmax()]
        origins, row_of = numbered(states - direction[:, None] * positions)
        spans = np.tile([positions.max(), positions.min()], (origins.shape[1], 1))
        np.minimum.at(spans[:, 0], row_of, positions)
        np.maximum.at(spans[:, 1], row_of, positions + 1)
        rows = cls(direction, origins, spans, np.zeros(int(np.diff(spans).sum())))
        rows.values[(np.cumsum(rows.lengths) - spans[:, 1])[row_of] + positions] = values
        return rows

    @property
    def lengths(self) -> Ints:
        return self.spans[:, 1] - self.spans[:, 0]

    def along(self, origins: Ints, step: Ints | int) -> Ints:
        """For each value in turn, its row's entry on the last axis of `origins`, plus its position times the step."""
        lengths = self.lengths
        offsets = origins + np.multiply.outer(step, self.spans[:, 1] - np.cumsum(lengths))
        found: Ints = np.repeat(offsets, lengths, axis=-1)
        for each, size in zip(np.atleast_2d(found), np.atleast_1d(step).tolist(), strict=True):
            if size:
                each += np.arange(0, size * each.size, size)
        return found

    def value_at(self, state: Ints) -> float:
        position = state[self.direction.argmax()]
        is_row = (state - position * self.direction == self.origins.T).all(axis=1)
        for row in np.flatnonzero(is_row & (self.spans[:, 0] <= position) & (position < self.spans[:, 1])):
            return float(self.values[self.lengths[:row].sum() + position - self.spans[row, 0]])
        return 0.0

    def listed(self) -> tuple[Ints, Floats]:
        """The states whose value is not 0, one per column, and their values."""
        states, is_held = self.along(self.origins, self.direction), self.values > 0
        return (states, self.values) if is_held.all() else (states.compress(is_held, 1), self.values[is_held])


def varying_species(polynomial: Polynomial | None, direction: Sequence[int]) -> set[int] | None:
    """The one count in a rate that changes along a row, or none. It is None unless the rate is linear in that count."""
    if polynomial is None:
        return None
    factors = [[species for species in monomial if direction[species]] for monomial in polynomial]
    varying = {species for each in factors for species in each}
    return varying if len(varying) <= 1 and max(map(len, factors)) <= 1 else None


def direction_of(bounds: Bounds, stop: Condition, variances: Floats | None) -> Ints:
    """One person's move, by any number of reactions forwards or backwards.

    Along it the rates should be linear, the stopping condition should not change, and the rows should be long.
    """
    rates, size = bounds.rates, len(bounds.starts)
    polynomials = [rates.safe_polynomial(reaction, FLOAT) for reaction in rates.possible]
    stops, unit = (stop if stop.is_linear else NEVER).inequalities(size)[:, :-1], np.eye(size, dtype=np.int64)
    # Without a forecast, a species that is only left or only entered is taken to have the widest range.
    ranges = (
        np.where(bounds.is_passed, 1, 10) * np.minimum(bounds.counts, 1e9) if variances is None else variances
    )
    narrowness = 1 / (ranges + 1e-3)
    # All rows have room for the same positions, so these count the species with the smaller range.
    moves = [
        (unit[a] - unit[b]) * (1 if ranges[a] <= ranges[b] else -1)
        for group in bounds.structure.conserved[:, :size]
        for a in np.flatnonzero(group).tolist()
        for b in (a + 1 + np.flatnonzero(group[a + 1 :])).tolist()
    ]
    if not rates.network.is_simple:
        # A birth or a death is a move too. Along one that no sum of reactions makes, a row would have one state.
        moves += list(unit[rates.changes.any(axis=0)])
        moves = [each for each in moves if not independent([each], rates.changes)] or moves

    def slowness(direction: Ints) -> float:
        is_linear = all(varying_species(each, direction.tolist()) is not None for each in polynomials)
        return float(np.abs(direction) @ narrowness) * (
            1 if is_linear and not (stops @ direction).any() else 100
        )

    return np.asarray(min(moves, key=slowness, default=unit[0]))
