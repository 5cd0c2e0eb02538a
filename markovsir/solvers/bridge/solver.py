"""The one place where a method is chosen for a bridge."""

from collections.abc import Sequence

from markovsir.budget import Budget, Cost
from markovsir.jobs import Job
from markovsir.solvers import reference
from markovsir.solvers.bridge import contour, powers, series, squaring
from markovsir.solvers.bridge.network import Bridge

WHAT = "The chance of one row of counts given the row before"
REMEDY = "rows that are closer in time, or rates nearer to those of the data"

#: The series is tried for so long in the hope that it settles, where neither method is sure to be affordable.
_HOPEFUL_SECONDS = 2.0


def contour_cost(sizes: Sequence[float]) -> Cost:
    """Of bridges with so many states, one after the other."""
    return Cost(
        sum(sizes), contour.SECONDS_PER_STATE * sum(sizes), contour.BYTES_PER_STATE * max(sizes), (2, 2)
    )


def log_crossing(bridge: Bridge, time: float, budget: Budget, job: Job) -> float:
    """The logarithm of the chance of being at the end after this time. `job` has admitted the contour."""
    if bridge.size == 1:
        return -float(bridge.exits[0]) * time
    if bridge.is_acyclic and budget.method != reference.METHOD:
        found = contour.log_chance(bridge, time, job)
        if found is not None:
            return found

    moves, entries = bridge.sources.size + bridge.size, (bridge.size + 1.0) ** 2
    step_seconds, steps = moves * powers.SECONDS_PER_MOVE, series.steps_needed(bridge, time)
    by_series = Cost(moves * steps, step_seconds * steps, 100.0 * moves, (2, 1))
    products = entries**1.5 * squaring.squarings(bridge, time)
    by_squaring = Cost(
        products, products * squaring.SECONDS_PER_PRODUCT, entries * squaring.BYTES_PER_ENTRY, (3, 2)
    )
    squares = by_squaring.seconds < by_series.seconds and by_squaring.memory <= budget.max_memory

    if not bridge.is_acyclic and (squares or not budget.allows(by_series)):
        cost = by_squaring if squares else by_series
        seconds = cost.seconds / 2 if budget.allows(cost) else min(_HOPEFUL_SECONDS, budget.max_seconds)
        if (most_steps := seconds / step_seconds) > 10 * bridge.size:
            with Job(
                budget, WHAT, by_series._replace(work=moves * most_steps, seconds=seconds), REMEDY
            ) as trial:
                if (found := series.log_chance(bridge, time, trial, most_steps)) is not None:
                    return found
    with Job(budget, WHAT, by_squaring if squares else by_series, REMEDY) as job:
        if squares:
            return squaring.log_chance(bridge, time, job)
        found = series.log_chance(bridge, time, job)
    assert found is not None
    return found
