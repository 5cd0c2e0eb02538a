"""The one place where a method is chosen for a bridge."""

import math
from collections.abc import Sequence

from markovsir.budget import Budget, Cost
from markovsir.jobs import Job
from markovsir.solvers import reference
from markovsir.solvers.bridge import contour, powers, series, squaring, trimmed
from markovsir.solvers.bridge.network import Bridge

_WHAT = "The chance of one row of counts given the row before"
REMEDY = "rows that are closer in time, or rates nearer to those of the data"

#: The series is tried for so long in the hope that it settles, where neither method is sure to be affordable.
_HOPEFUL_SECONDS = 2.0
#: A law takes at least about this many steps per person to settle.
_LEAST_TO_SETTLE = 50


def contour_cost(sizes: Sequence[float]) -> Cost:
    """Of bridges with so many states, one after the other."""
    return Cost(
        sum(sizes), contour.SECONDS_PER_STATE * sum(sizes), contour.BYTES_PER_STATE * max(sizes), (2, 2)
    )


def log_crossing(bridge: Bridge, time: float, budget: Budget, job: Job) -> float:
    """The logarithm of the chance of being at the end after this time. `job` has admitted the contour."""
    if bridge.size == 1:
        return -float(bridge.exits[0]) * time
    may_hurry = budget.method != reference.METHOD
    if may_hurry and bridge.is_acyclic and (found := contour.log_chance(bridge, time, job)) is not None:
        return found

    steps = series.steps_needed(bridge, time)
    by_series, by_squaring = _series_cost(bridge, steps), _squaring_cost(bridge, time)
    squares = by_squaring.seconds < by_series.seconds and by_squaring.memory <= budget.max_memory
    cost = by_squaring if squares else by_series
    if not bridge.is_acyclic and (squares or not budget.allows(cost)):
        seconds = cost.seconds / 2 if budget.allows(cost) else min(_HOPEFUL_SECONDS, budget.max_seconds / 2)
        if (most_steps := steps * (seconds / by_series.seconds)) > _LEAST_TO_SETTLE * math.sqrt(bridge.size):
            with Job(budget, _WHAT, _series_cost(bridge, most_steps), REMEDY) as trial:
                if (found := series.log_chance(bridge, time, trial, most_steps)) is not None:
                    return found

    with Job(budget, _WHAT, cost, REMEDY) as job:
        if squares:
            return squaring.log_chance(bridge, time, job)
        # The series in floats never stops early, so it is for when the law has no time to settle.
        is_short = may_hurry and not bridge.is_acyclic and steps < _LEAST_TO_SETTLE * min(bridge.size, 1e4)
        found = trimmed.log_chance(bridge, time, job) if is_short else None
        found = series.log_chance(bridge, time, job) if found is None else found
    assert found is not None
    return found


def _series_cost(bridge: Bridge, steps: float) -> Cost:
    moves = bridge.sources.size + bridge.size
    return Cost(moves * steps, moves * steps * powers.SECONDS_PER_MOVE, 100.0 * moves, (2, 1))


def _squaring_cost(bridge: Bridge, time: float) -> Cost:
    entries = (bridge.size + 1.0) ** 2
    products = entries**1.5 * squaring.squarings(bridge, time)
    return Cost(products, products * squaring.SECONDS_PER_PRODUCT, entries * squaring.BYTES_PER_ENTRY, (3, 2))
