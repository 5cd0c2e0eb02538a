"""Conditioning the distribution of a count on some of its values, and truncating one that has no largest value."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from markovsir.arrays import Ints, Mask
from markovsir.numbers.extended import log_sum
from markovsir.numbers.rounding import rounding_bound
from markovsir.solvers.solutions import Masses

#: Conditioning on an unlikely range solves again if the dropped mass exceeds this fraction of the range's mass.
_NEGLIGIBLE = 1e-13
_LEAST_TOL = 1e-300


def restricted(masses: Masses, first: float, last: float) -> Masses | None:
    """The distribution given that first <= count <= last, or None if that has probability 0."""
    return conditioned(masses, partial(_is_between, first, last))


def conditioned(masses: Masses, holds: Callable[[Ints], Mask]) -> Masses | None:
    """The distribution given that something holds of the count, or None if that has probability 0."""
    inside = holds(np.arange(masses.probabilities.size))
    adding = rounding_bound(int(inside.sum()) + 1)
    if masses.logs is not None:
        if (log_total := log_sum(masses.logs[inside])) == -math.inf:
            return None
        logs = np.full(masses.logs.size, -np.inf)
        logs[inside] = masses.logs[inside] - log_total
        rounding = 2 * masses.rounding + adding + rounding_bound(-4 * log_total)
        return replace(Masses.from_logs(logs, masses.method, rounding), certified=masses.certified)

    total = masses.probabilities[inside].sum()
    # Dividing by a small total would blow up what was dropped.
    if masses.refine and total < 0.01 and masses.dropped > _NEGLIGIBLE * total:
        return conditioned(masses.refine(), holds)
    if not total:
        return None
    probabilities = masses.probabilities * 0
    probabilities[inside] = masses.probabilities[inside] / total
    return replace(
        masses,
        probabilities=probabilities,
        dropped=masses.dropped and masses.dropped / float(total),
        rounding=masses.rounding if probabilities.dtype == object else 2 * masses.rounding + adding,
        event_rounding=math.inf,
        refine=masses.refine and partial(_refined_and_conditioned, masses.refine, holds),
    )


def _is_between(first: float, last: float, counts: Ints) -> Mask:
    return (first <= counts) & (counts <= last)


def _refined_and_conditioned(refine: Callable[[], Masses], holds: Callable[[Ints], Mask]) -> Masses:
    masses = conditioned(refine(), holds)
    assert masses is not None
    return masses


def open_ended(up_to: Callable[[int], Masses], horizon: int, tol: float) -> Masses:
    """The table of a count with no largest value, ended where at most tol is left.

    `up_to(horizon)` must be correct up to the horizon. Its later entries may lump the remaining probability.
    """
    while (masses := up_to(horizon)).probabilities[horizon + 1 :].sum() > tol:
        horizon *= 2
    beyond = np.cumsum(masses.probabilities[::-1])[::-1].astype(float)
    length = max(int(np.count_nonzero(beyond > tol)), 1)
    return replace(
        masses,
        probabilities=masses.probabilities[:length],
        dropped=masses.dropped + 1.001 * float(beyond[length:].max(initial=0)),
        logs=None,
        refine=partial(open_ended, up_to, 2 * horizon, max(tol**3, _LEAST_TOL)) if tol > _LEAST_TOL else None,
    )
