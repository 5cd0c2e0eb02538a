"""The values of an expression in many states: in floats where their error bound suffices, and otherwise exactly."""

import math
from fractions import Fraction
from typing import cast

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints
from markovsir.expressions import programs, trees
from markovsir.expressions.denominators import as_quotient
from markovsir.expressions.pieces import has_time
from markovsir.expressions.programs import Program
from markovsir.expressions.trees import Expression, Operation, Undefined
from markovsir.numbers.columns import distinct_columns
from markovsir.numbers.rounding import ROUNDOFF
from markovsir.runtime.kernels import kernel

#: A value in floats is accepted if its error bound is at most this many roundings.
ROUNDINGS = 32
#: The number of states for each call of the kernel. Python can be interrupted between calls.
_BATCH = 2**15


def exact_values(expression: Expression, states: Ints) -> Floats:
    """The value in each state, one per column, of an expression that has no names or symbols.

    Comparisons and floor are decided exactly. A value is within `ROUNDINGS` roundings of the true one, and is whole
    if and only if that is. A whole value below 2**53 is exact.

    `Undefined` is raised, with the first such column as its `state`, where there is no value or floats cannot show it.
    """
    if trees.has_symbols(expression):
        raise checks.needs_numbers("The value of an expression in each state")
    program, read = Program.of([as_quotient(expression)]), sorted(trees.counts_in(expression))
    values, stack = np.empty(states.shape[1]), program.new_stack()
    for start in range(0, values.size, _BATCH):
        batch, out = states[:, start : start + _BATCH], values[start : start + _BATCH]
        counts = np.array(batch.T, float, order="C")
        _fill(program, counts, stack, out)
        if max(counts.max(initial=0), -counts.min(initial=0)) >= programs.EXACT_BELOW:
            out[(np.abs(counts[:, read]) >= programs.EXACT_BELOW).any(axis=1)] = math.nan
    if (unsure := np.flatnonzero(np.isnan(values))).size:
        firsts, groups = distinct_columns(states[np.array(read, np.int64)[:, None], unsure])
        exact = np.empty(firsts.size)
        for group in np.argsort(firsts):
            state = states[:, unsure[firsts[group]]]
            try:
                exact[group] = _exact_value(expression, state.tolist())
            except Undefined as cause:
                cause.state = state.copy()
                raise
        values[unsure] = exact[groups]
    return values


def partly_evaluated(expression: Expression, states: Ints) -> Expression:
    """A tree for `trees.float_values` in which the time is the count 0, and each part without it is an array."""
    if isinstance(expression, str):
        return 0
    if isinstance(expression, Operation) and has_time(expression):
        return Operation(
            expression.name, tuple(partly_evaluated(each, states) for each in expression.operands)
        )
    if not trees.counts_in(expression):
        return cast(Expression, np.array(trees.float_values(expression, np.empty(0))))
    try:
        return cast(Expression, exact_values(expression, states))
    except trees.Undefined:  # It may be in a branch that is not taken, or in a state that is never left.
        return cast(Expression, trees.float_values(expression, states.astype(float)))


def _exact_value(expression: Expression, state: list[int]) -> float:
    value = trees.close_value(expression, state)
    if not -1e308 < value < 1e308:
        raise Undefined("is too large for floats")
    known = value if type(value) is Fraction else expression
    below = trees.rational_value(Operation("floor", (known,)), state)
    if trees.rational_value(Operation("==", (known, below)), state):
        return float(below)
    least, most = math.nextafter(below, math.inf), math.nextafter(below + 1, -math.inf)
    if not below < least <= most < below + 1:
        raise Undefined("is not a whole number, and is too large for floats to show that")
    # This is the nearest float that lies between the same two whole numbers as the value does.
    return min(max(float(value), least), most)


@kernel
def _fill(program: Program, states: Floats, stack: Floats, values: Floats) -> None:
    """States are rows here. A value is NaN if it may be inaccurate, or if it is not known whether it is whole."""
    for row in range(values.size):
        value, error = programs.run(program, 0, states[row], stack)
        is_sure = error <= ROUNDINGS * ROUNDOFF * abs(value) and abs(value - np.rint(value)) > 2 * error
        values[row] = value + 0.0 if error == 0 or is_sure else np.nan
