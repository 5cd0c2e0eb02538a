"""A chain's sparse matrices. Rows are "from", in the order of its states."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from markovsir.arithmetic import Arithmetic
from markovsir.arrays import Ints, Mask, Numbers
from markovsir.budget import Budget, Cost
from markovsir.chain import Chain, Moves
from markovsir.jobs import Job

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: A `scipy.sparse.csr_array`, or a `sympy.SparseMatrix` with `exact=True`.
Matrix: TypeAlias = Any
#: From moves, and each state's total weight and whether it has none, to the entries of the moves and
#: of the diagonal.
_Rule: TypeAlias = Callable[[Moves, Numbers, Mask], tuple[Numbers, Numbers]]

#: Rows are built in batches of about this many entries, which bounds the scratch memory and the wait
#: for Ctrl-C.
_BATCH = 200_000


def generator(chain: Chain, budget: Budget) -> Matrix:
    """Q: the rates, with minus their sum on the diagonal."""
    return _build("The generator", chain, budget, lambda moves, total, _: (moves.weight, -total))


def embedded(chain: Chain, budget: Budget) -> Matrix:
    """The chance of each next state. An absorbing state leads to itself."""

    def rule(moves: Moves, total: Numbers, absorbing: Mask) -> tuple[Numbers, Numbers]:
        return moves.weight / total[moves.source], absorbing.astype(int)

    return _build("The embedded matrix", chain, budget, rule)


def duration_system(chain: Chain, budget: Budget) -> tuple[Matrix, Matrix]:
    """(D, d): rows of the generator with d = -1, but rows of the identity with d = 0 at absorbing states."""
    constants = []

    def rule(moves: Moves, total: Numbers, absorbing: Mask) -> tuple[Numbers, Numbers]:
        constants.append(np.where(absorbing, 0, -1))
        return moves.weight, np.where(absorbing, 1, -total)

    matrix = _build("The duration system", chain, budget, rule)
    if budget.exact:
        import sympy

        return matrix, sympy.Matrix(np.concatenate(constants).tolist())
    return matrix, np.concatenate(constants, dtype=float)


def _build(what: str, chain: Chain, budget: Budget, rule: _Rule) -> Matrix:
    size = chain.states.size
    entries = min(chain.move_count + size, 10**200)
    seconds, memory = (2e-5, 400) if budget.exact else (1e-7, 16 + 8 * (entries >= 2**31))
    dimension = len(chain.states.names)
    cost = Cost(entries, entries * seconds, entries * memory, (dimension, dimension))
    remedy = "floats instead of fractions" if budget.exact else "a question, which needs no matrix"
    with Job(budget, f"{what} of {min(size, 10**200):.3g} states", cost, remedy) as job:
        batches = _batches(chain, budget.arithmetic, rule, job)
        return _as_sympy(batches, size) if budget.exact else _as_scipy(batches, size, entries)


def _batches(
    chain: Chain, arithmetic: Arithmetic, rule: _Rule, job: Job
) -> Iterator[tuple[Ints, Ints, Numbers]]:
    """The rows, columns and values of the non-zero entries, in order."""
    size = chain.states.size
    step = max(1, _BATCH * size // (chain.move_count + size))
    for first in range(0, size, step):
        indices = np.arange(first, min(first + step, size))
        moves = chain.moves(chain.states._states_at(indices), arithmetic)
        total: Numbers = np.zeros(indices.size, arithmetic.dtype)
        np.add.at(total, moves.source, moves.weight)
        values = np.concatenate(rule(moves, total, np.bincount(moves.source, minlength=indices.size) == 0))
        rows = np.concatenate([indices[moves.source], indices])
        columns = np.concatenate([chain.states._indices_of(moves.target), indices])
        order = np.argsort((rows - first) * size + columns, kind="stable")
        order = order[values[order] != 0]
        yield rows[order], columns[order], values[order]
        job.advance(values.size)


def _as_scipy(batches: Iterator[tuple[Ints, Ints, Numbers]], size: int, most: int) -> "csr_array[np.float64]":
    from scipy.sparse import csr_array

    index_type: Any = np.int32 if most < 2**31 else np.int64
    data, indices, row_ends = np.empty(most), np.empty(most, index_type), np.zeros(size + 1, index_type)
    filled = 0
    for rows, columns, values in batches:
        data[filled : filled + rows.size], indices[filled : filled + rows.size] = values, columns
        filled += rows.size
        if rows.size:
            row_ends[rows[0] + 1 : rows[-1] + 2] = np.bincount(rows - rows[0])
    np.cumsum(row_ends, out=row_ends)
    return csr_array((data[:filled], indices[:filled], row_ends), shape=(size, size))


def _as_sympy(batches: Iterator[tuple[Ints, Ints, Numbers]], size: int) -> Matrix:
    import sympy

    entries = {
        (int(row), int(column)): sympy.Rational(int(value.numerator), int(value.denominator))
        for batch in batches
        for row, column, value in zip(*batch, strict=True)
    }
    return sympy.SparseMatrix(size, size, entries)
