"""The rates in the cells of a layout, in the form in which the stencil reads them."""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple, Self, cast

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.quantities import NEVER
from markovsir.chains.row_rates import Interpreter, Polynomials, RowRates, fill_row
from markovsir.numbers.arithmetic import FLOAT
from markovsir.runtime.kernels import kernel
from markovsir.runtime.vectors import TILE, aligned_zeros
from markovsir.solvers.uniformization import stencil
from markovsir.solvers.uniformization.layout import Layout
from markovsir.solvers.uniformization.rows import varying_species
from markovsir.solvers.uniformization.stencil import Stencil


class RateTerms(NamedTuple):
    """In row k, rate r is constants[k, r] + slopes[k, r] * table[offsets[k, r] + column].

    After the reactions come two more, which add up to the exit rate.
    """

    constants: Floats
    slopes: Floats
    offsets: Ints
    table: Floats
    stride: int

    @classmethod
    def of(cls, layout: Layout, rates: RowRates, admit: Callable[[float], None]) -> Self:
        """`admit` is told the size of the table. Only rows in which a rate is not linear have their own entries."""
        size, count, stride = len(layout), len(layout.changes), layout.stride
        constants, slopes = np.zeros((2, size, count + 2))
        offsets = np.zeros((size, count + 2), np.int64)
        inequalities = rates.polynomials.stop
        at_ends = [
            inequalities[:, :-1] @ (layout.firsts + np.outer(layout.direction, columns))
            + inequalities[:, -1:]
            >= 0
            for columns in np.clip(layout.valid - [0, 1], 0, stride).T
        ]
        stop = rates.stop if rates.stop.is_linear else NEVER
        is_stopped = stop.combined(at_ends[0] & at_ends[1])
        is_own = stop.combined(at_ends[0] | at_ends[1]) & ~is_stopped
        if not _fill_linear(layout, rates, constants, slopes, offsets):
            is_own = ~is_stopped
        constants[is_stopped | is_own] = slopes[is_stopped | is_own] = 0
        own, ramp = np.flatnonzero(is_own), np.arange(-stride - TILE, 2.0 * stride + TILE)
        admit(own.size * (count + 1) * stride)
        (table,) = aligned_zeros(
            (1, 2 * ramp.size + own.size * (count + 1) * stride + (padding := TILE + layout.margin))
        )
        table[: ramp.size], table[ramp.size : 2 * ramp.size] = ramp, stride - ramp
        if own.size:
            entries = table[2 * ramp.size : -padding].reshape(own.size, count + 1, stride)
            firsts = np.vstack([layout.firsts[:, own], np.ones(own.size)]).T.copy()
            marks = np.empty(stride)
            done = 0
            where = count + 1, table, 2 * ramp.size, marks
            while (done := _tabulate(rates.polynomials, rates.interpreter, firsts, done, *where)) < own.size:
                rates.settle()
            entries[:, :count].sum(axis=1, out=entries[:, count])
            slopes[own, : count + 1] = 1
            offsets[own, : count + 1] = 2 * ramp.size + stride * np.arange(own.size * (count + 1)).reshape(
                own.size, -1
            )
        return cls(constants, slopes, offsets, table, stride)

    def stencil(self, layout: Layout) -> Stencil:
        """A row reads the rows that lead to it, at their rates."""
        size, count = layout.targets.shape
        is_used = (self.constants != 0) | (self.slopes != 0)
        sources, reactions = np.nonzero(is_used[:, :count] & (layout.targets >= 0))
        targets, shifts = layout.targets[sources, reactions], layout.shifts[reactions]
        owners, parts = np.nonzero(is_used[:, count:])
        rated, kinds = np.concatenate([owners, sources]), np.concatenate([count + parts, reactions])
        readers = np.concatenate([owners, targets])
        terms = np.zeros((readers.size, stencil.TERM_SIZE), np.int64)
        terms[:, stencil.OFFSET], inflows = self.offsets[rated, kinds], terms[owners.size :]
        inflows[:, stencil.SOURCE], inflows[:, stencil.SHIFT] = sources, shifts
        inflows[:, stencil.OFFSET] -= shifts
        inflows[:, stencil.CELL] = sources * layout.stride - shifts
        order = np.argsort(readers, kind="stable")
        rows = np.zeros((size + 1, stencil.ROW_SIZE), np.int64)
        rows[1:, stencil.FIRST_TERM] = np.cumsum(np.bincount(readers, minlength=size))
        rows[:, stencil.FIRST_INFLOW] = rows[:, stencil.FIRST_TERM] + np.bincount(owners, minlength=size + 1)
        rows[:-1, [stencil.VALID_LOW, stencil.VALID_HIGH]] = np.clip(
            layout.valid, layout.margin, layout.stride - layout.margin
        )
        rows[:-1, stencil.IS_FRONTIER] = layout.is_frontier
        chosen = rated[order], kinds[order]
        coefficients = np.column_stack([self.constants[chosen], self.slopes[chosen]])
        return Stencil(rows, terms[order], coefficients, self.table, layout.stride, *layout.safe)

    def at(self, cells: Ints, reaction: int) -> Floats:
        rows, columns = np.divmod(cells, self.stride)
        along = self.table[self.offsets[rows, reaction] + columns]
        return np.asarray(self.constants[rows, reaction] + self.slopes[rows, reaction] * along)


def _fill_linear(layout: Layout, rates: RowRates, constants: Floats, slopes: Floats, offsets: Ints) -> bool:
    """Returns False if some rate is not linear along the rows.

    The table starts with a rising ramp and a falling one. A count is read from its ramp where it reaches 0, and is
    otherwise split into a ramp and a constant that are both positive. So no sum cancels.
    """
    stride, count, direction = layout.stride, len(layout.changes), layout.direction.tolist()
    counts = layout.firsts.astype(float)
    for number, reaction in enumerate(rates.rates.possible):
        polynomial = rates.rates.safe_polynomial(reaction, FLOAT)
        if polynomial is None or (varying := varying_species(polynomial, direction)) is None:
            return False
        for monomial, coefficient in polynomial.items():
            term = float(cast(Fraction, coefficient)) * counts[
                [each for each in monomial if each not in varying]
            ].prod(axis=0)
            (slopes if varying.intersection(monomial) else constants)[:, number] += term
        is_falling = any(direction[species] < 0 for species in varying)
        for species in varying:
            least = layout.firsts[species] - stride * is_falling
            constants[:, number] += slopes[:, number] * np.maximum(least, 0)
            lacking = np.clip(-least, 0, stride)
            offsets[:, number] = stride + TILE + (3 * stride + 2 * TILE + lacking if is_falling else -lacking)
            offsets[:, count + is_falling] = offsets[:, number]
            slopes[:, count + is_falling] += slopes[:, number]
    # The constants join whichever part of the exit rate there is, so that most rows have only one.
    constants[:, count + (not slopes[:, count].any())] = constants[:, :count].sum(axis=1)
    offsets[offsets == 0] = TILE
    return True


@kernel
def _tabulate(
    polynomials: Polynomials,
    interpreter: Interpreter | None,
    firsts: Floats,
    done: int,
    fields: int,
    table: Floats,
    at: int,
    marks: Floats,
) -> int:
    """Returns the number of rows that are done, which is less than all if some rates must be settled."""
    stride = marks.size
    for row in range(done, len(firsts)):
        if not fill_row(
            polynomials,
            interpreter,
            firsts[row],
            stride,
            fields - 1,
            table,
            at + row * fields * stride,
            stride,
            marks,
        ):
            return row
    return len(firsts)
