"""A chain's sparse matrices. Rows are "from", in the order of its states."""

from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from markovsir.arrays import Ints, Mask, Number, Numbers
from markovsir.chains.chain import NO_GOAL, Chain, DiscreteChain, Goal, Moves, possible
from markovsir.jobs.budget import Budget, Cost
from markovsir.jobs.running import Job
from markovsir.numbers.arithmetic import FLOAT, Arithmetic

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: A `scipy.sparse.csr_array`, or a `sympy.SparseMatrix` in any arithmetic but floats.
Matrix: TypeAlias = Any
#: From a batch of states and their moves, to the entries of those moves and of the diagonal.
_Rule: TypeAlias = Callable[[Ints, Moves], tuple[Numbers, Numbers]]
_Entries: TypeAlias = Iterator[tuple[Ints, Ints, Numbers]]

#: Rows are built in batches of about this many entries, which bounds the scratch memory and the wait
#: for Ctrl-C.
_BATCH = 200_000


def generator(chain: Chain, budget: Budget) -> Matrix:
    """Q: the rates, with minus their sum on the diagonal."""
    return _build(
        "The generator", chain, budget, lambda states, moves: (moves.weight, -_totals(states, moves))
    )


def embedded(chain: Chain, budget: Budget) -> Matrix:
    """The chance of each next state. An absorbing state leads to itself."""

    def rule(states: Ints, moves: Moves) -> tuple[Numbers, Numbers]:
        return moves.weight / _totals(states, moves)[moves.source], 1 * _is_absorbing(states, moves)

    return _build("The embedded matrix", chain, budget, rule)


def transition(chain: DiscreteChain, budget: Budget) -> Matrix:
    """P: the chance of each state one step later."""

    def rule(states: Ints, moves: Moves) -> tuple[Numbers, Numbers]:
        return moves.weight, chain.stay(states, budget.arithmetic)

    return _build("The transition matrix", chain, budget, rule)


def duration_system(chain: Chain, budget: Budget, step: Fraction = Fraction(1)) -> tuple[Matrix, Matrix]:
    """(D, d): rows of Q or of P - I with d = -step, but rows of the identity with d = 0 at absorbing states."""

    def rule(states: Ints, moves: Moves) -> tuple[Numbers, Numbers]:
        return moves.weight, np.where(_is_absorbing(states, moves), 1, -_totals(states, moves))

    matrix = _build("The duration system", chain, budget, rule, None)
    if budget.arithmetic == FLOAT:
        return matrix, np.where(matrix.diagonal() == 1, 0, -float(step))
    import sympy

    return matrix, sympy.Matrix([0 if (entry - 1).is_zero else -step for entry in matrix.diagonal()])


def _totals(states: Ints, moves: Moves) -> Numbers:
    totals: Numbers = np.zeros(states.shape[1], moves.weight.dtype)
    np.add.at(totals, moves.source, moves.weight)
    return totals


def _is_absorbing(states: Ints, moves: Moves) -> Mask:
    return np.asarray(np.bincount(moves.source, minlength=states.shape[1]) == 0)


def _build(what: str, chain: Chain, budget: Budget, rule: _Rule, goal: Goal | None = NO_GOAL) -> Matrix:
    """States that meet the goal are taken to have no moves."""
    size, arithmetic = chain.states.size, budget.arithmetic
    entries = min(chain.move_count + size, 10**200)
    dimension = len(chain.states.names)
    if arithmetic == FLOAT:
        seconds, memory, remedy = (
            5e-8 * dimension,
            14 + 8 * (entries >= 2**31),
            "a question, which needs no matrix",
        )
    else:
        seconds, memory, remedy = (
            5e-5 if arithmetic.is_numeric else 2e-3,
            600,
            f"floats instead of {arithmetic.name}",
        )
    cost = Cost(entries, entries * seconds, entries * memory)
    with Job(budget, f"{what} of {min(size, 10**200):.3g} states", cost, remedy) as job:
        batches = partial(_batches, chain, arithmetic, rule, goal, job)
        return (
            _as_scipy(batches(), size, entries)
            if arithmetic == FLOAT
            else _as_sympy(batches, size, arithmetic)
        )


def _batches(chain: Chain, arithmetic: Arithmetic, rule: _Rule, goal: Goal | None, job: Job) -> _Entries:
    """The rows, columns and values of the non-zero entries, in order."""
    size = chain.states.size
    step = max(1, (_BATCH if arithmetic == FLOAT else _BATCH // 100) * size // (chain.move_count + size))
    for first in range(0, size, step):
        indices = np.arange(first, min(first + step, size))
        states = chain.states._states_at(indices)
        going = np.flatnonzero(~chain.reached(goal, states))
        moves = chain.moves(states[:, going], arithmetic)
        moves = moves._replace(source=going[moves.source])
        values: Numbers = np.concatenate(rule(states, moves), dtype=arithmetic.dtype)
        rows = np.concatenate([indices[moves.source], indices])
        columns = np.concatenate([chain.states._indices_of(moves.target), indices])
        order = np.argsort((rows - first) * size + columns, kind="stable")
        order = order[possible(values[order])]
        yield rows[order], columns[order], values[order]
        job.advance(values.size)


def _as_scipy(batches: _Entries, size: int, most: int) -> "csr_array[np.float64]":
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


def _as_sympy(batches: Callable[[], _Entries], size: int, arithmetic: Arithmetic) -> Matrix:
    import sympy

    places: list[tuple[int, int]] = []

    def entries() -> list[Number]:
        rows, columns, values = map(np.concatenate, zip(*batches(), strict=True))
        places[:] = zip(rows.tolist(), columns.tolist(), strict=True)
        return list(values)

    held = arithmetic.solve(entries)
    return sympy.SparseMatrix(size, size, dict(zip(places, map(arithmetic.as_sympy, held), strict=True)))
