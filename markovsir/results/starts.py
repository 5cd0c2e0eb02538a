"""The distribution of the state at one time, as the start of another solve."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from markovsir import checks
from markovsir.chains.chain import Chain, possible
from markovsir.chains.quantities import Quantity
from markovsir.chains.starts import Start
from markovsir.chains.states import numbered
from markovsir.epidemic.epidemic import Epidemic
from markovsir.numbers.arithmetic import FLOAT, Arithmetic, Digits, as_typed
from markovsir.numbers.rounding import rounding_bound
from markovsir.solvers.solutions import StateDistribution, start_at


def from_distribution(
    found: StateDistribution, epidemic: Epidemic[Chain], cases: Quantity | None, arithmetic: Arithmetic
) -> Start:
    """The hidden coordinates are summed over, but states are kept apart by their cases, if those are given."""
    chain = epidemic.chain
    if arithmetic == FLOAT:
        start = start_at(found, chain.in_full)
    else:
        is_held, exact = possible(found.masses.probabilities), _exact(arithmetic)
        probabilities = arithmetic.array(map(exact, found.masses.probabilities[is_held]))
        start = Start(chain.in_full(found.states[:, is_held]), probabilities)
        start = replace(start, arithmetic=arithmetic if isinstance(arithmetic, Digits) else None)
    return start.mapped(partial(visible, len(start.states) - len(chain.hidden), cases))


def _exact(arithmetic: Arithmetic) -> Callable[[object], object]:
    """From a held number to a Fraction or a SymPy expression."""
    if arithmetic.is_numeric:
        return lambda held: as_typed(checks.real("a probability", held))
    return lambda held: as_typed(checks.quantity("a probability", arithmetic.shown(held)))


def visible(size: int, cases: Quantity | None, start: Start) -> Start:
    """With only the first coordinates. States are kept apart by their cases, if those are given."""
    so_far = cases.of(start.states) if cases else 0 * start.states[0]
    if size == len(start.states):
        return replace(start, cases=so_far if cases else None)
    distinct, numbers = numbered(np.vstack([start.states[:size], so_far]))
    probabilities = np.zeros(distinct.shape[1], start.probabilities.dtype)
    np.add.at(probabilities, numbers, start.probabilities)
    return replace(
        start,
        states=distinct[:-1],
        probabilities=probabilities,
        rounding=start.rounding + rounding_bound(np.bincount(numbers).max()) * (probabilities.dtype == float),
        cases=distinct[-1] if cases else None,
    )
