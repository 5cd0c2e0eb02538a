"""A chain's sparse matrices. Entry (i, j) is for the transition from state i to state j, in the order of `states`."""

from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from markovsir.arrays import Ints, Mask, Number, Numbers
from markovsir.chains.chain import Chain, Transitions, TransitionsOf, possible
from markovsir.chains.discrete_chain import DiscreteChain
from markovsir.chains.quantities import NEVER, Condition
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers.arithmetic import FLOAT, Arithmetic

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: A `scipy.sparse.csr_array`, or a `sympy.SparseMatrix` in any arithmetic but floats.
Matrix: TypeAlias = Any
#: A function that takes a batch of states and their transitions, and returns the matrix entries of those transitions
#: and the diagonal entries of those states.
_Rule: TypeAlias = Callable[[Ints, Transitions], tuple[Numbers, Numbers]]
_Entries: TypeAlias = Iterator[tuple[Ints, Ints, Numbers]]

#: Rows are built in batches of about this many entries, which bounds the scratch memory and the wait
#: for Ctrl-C.
_BATCH = 200_000


def generator(chain: Chain, transitions: TransitionsOf, budget: Budget) -> Matrix:
    """Q: the rates, with minus their sum on the diagonal."""
    return _build(
        "The generator",
        chain,
        transitions,
        budget,
        lambda states, transitions: (transitions.weight, -_totals(states, transitions)),
    )


def embedded(chain: Chain, transitions: TransitionsOf, budget: Budget) -> Matrix:
    """The jump chain: the probability of each next state. An absorbing state leads to itself."""

    def rule(states: Ints, transitions: Transitions) -> tuple[Numbers, Numbers]:
        exit_rates = _totals(states, transitions)[transitions.source]
        return transitions.weight / exit_rates, 1 * _is_absorbing(states, transitions)

    return _build("The embedded matrix", chain, transitions, budget, rule)


def transition(chain: DiscreteChain, transitions: TransitionsOf, budget: Budget) -> Matrix:
    """P: the probability of each state one step later."""

    def rule(states: Ints, transitions: Transitions) -> tuple[Numbers, Numbers]:
        return transitions.weight, chain.stay(states, budget.arithmetic)

    return _build("The transition matrix", chain, transitions, budget, rule)


def duration_system(
    chain: Chain, transitions: TransitionsOf, end: Condition, budget: Budget, step: Fraction = Fraction(1)
) -> tuple[Matrix, Matrix]:
    """(D, d): rows of Q or of P - I with d = -step, but rows of the identity with d = 0 at absorbing states."""

    def rule(states: Ints, transitions: Transitions) -> tuple[Numbers, Numbers]:
        diagonal = np.where(_is_absorbing(states, transitions), 1, -_totals(states, transitions))
        return transitions.weight, diagonal

    matrix = _build("The duration system", chain, transitions, budget, rule, end)
    if budget.arithmetic == FLOAT:
        return matrix, np.where(matrix.diagonal() == 1, 0, -float(step))
    import sympy

    return matrix, sympy.Matrix([0 if (entry - 1).is_zero else -step for entry in matrix.diagonal()])


def _totals(states: Ints, transitions: Transitions) -> Numbers:
    totals: Numbers = np.zeros(states.shape[1], transitions.weight.dtype)
    np.add.at(totals, transitions.source, transitions.weight)
    return totals


def _is_absorbing(states: Ints, transitions: Transitions) -> Mask:
    return np.asarray(np.bincount(transitions.source, minlength=states.shape[1]) == 0)


def _build(
    what: str, chain: Chain, transitions: TransitionsOf, budget: Budget, rule: _Rule, stop: Condition = NEVER
) -> Matrix:
    """Build a matrix by the rule. States that meet `stop` are treated as absorbing."""
    count = chain.transition_count(budget)
    size, arithmetic = chain.states.size, budget.arithmetic
    entries = min(count + size, 10**200)
    if arithmetic == FLOAT:
        seconds, memory = 5e-8 * len(chain.states.names), 14 + 8 * (entries >= 2**31)
        remedy = "a question, which needs no matrix"
    else:
        seconds, memory = 5e-5 if arithmetic.is_numeric else 2e-3, 600
        remedy = f"floats instead of {arithmetic.name}"
    cost = Cost.of(entries, seconds, entries * memory)
    with Job(budget, f"{what} of {min(size, 10**200):.3g} states", cost, remedy) as job:
        batches = partial(_batches, chain, transitions, arithmetic, rule, stop, entries, job)
        return (
            _as_scipy(batches(), size, entries)
            if arithmetic == FLOAT
            else _as_sympy(batches, size, arithmetic)
        )


def _batches(
    chain: Chain,
    leaving: TransitionsOf,
    arithmetic: Arithmetic,
    rule: _Rule,
    stop: Condition,
    entries: int,
    job: Job,
) -> _Entries:
    """The rows, columns and values of the non-zero entries, in order."""
    size = chain.states.size
    step = max(1, (_BATCH if arithmetic == FLOAT else _BATCH // 100) * size // entries)
    for first in range(0, size, step):
        indices = np.arange(first, min(first + step, size))
        states = chain.states._states_at(indices)
        going = np.flatnonzero(~stop.holds(states))
        transitions = leaving(states[:, going], arithmetic)
        transitions = transitions._replace(source=going[transitions.source])
        values: Numbers = np.concatenate(rule(states, transitions), dtype=arithmetic.dtype)
        rows = np.concatenate([indices[transitions.source], indices])
        columns = np.concatenate([chain.states._indices_of(transitions.target), indices])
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

    positions: list[tuple[int, int]] = []

    def entries() -> list[Number]:
        rows, columns, values = map(np.concatenate, zip(*batches(), strict=True))
        positions[:] = zip(rows.tolist(), columns.tolist(), strict=True)
        return list(values)

    held = arithmetic.solve(entries)
    return sympy.SparseMatrix(size, size, dict(zip(positions, map(arithmetic.as_sympy, held), strict=True)))
