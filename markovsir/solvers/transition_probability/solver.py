"""The one place where a method is chosen for a bridge."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

from markovsir.jobs.budget import Budget, Cost
from markovsir.jobs.running import Job
from markovsir.solvers.reference import base
from markovsir.solvers.transition_probability import contour, powers, series, squaring, trimmed
from markovsir.solvers.transition_probability.between import Bridge, longest_move

_Method: TypeAlias = Callable[[Bridge, float, Job], float | None]

_WHAT = "The chance of one row of counts given the row before"
REMEDY = "rows that are closer in time, or rates nearer to those of the data"

#: The series is tried for so long in the hope that it settles, where no method is sure to be affordable.
_HOPEFUL_SECONDS = 2.0
#: A law takes about this many steps per person to settle.
_STEPS_TO_SETTLE = 100


def contour_cost(sizes: Sequence[float]) -> Cost:
    """Of bridges with so many states, one after the other."""
    return Cost(sum(sizes), contour.SECONDS_PER_STATE * sum(sizes), contour.BYTES_PER_STATE * max(sizes))


def log_crossing(bridge: Bridge, time: float, budget: Budget, job: Job) -> float:
    """The logarithm of the chance of being at the end after this time. `job` has admitted the contour."""
    if bridge.size == 1:
        return -float(bridge.exits[0]) * time
    may_hurry = budget.method != base.METHOD
    if may_hurry and bridge.is_acyclic and (found := contour.log_chance(bridge, time, job)) is not None:
        return found

    for cost, method in _attempts(bridge, time, budget, may_hurry):
        with Job(budget, _WHAT, cost, REMEDY) as attempt:
            if (found := method(bridge, time, attempt)) is not None:
                return found
    raise AssertionError("the last method always answers")


def _attempts(bridge: Bridge, time: float, budget: Budget, may_hurry: bool) -> list[tuple[Cost, _Method]]:
    """The cheapest first. Those before the last may decline."""
    steps = series.steps_needed(bridge, time)
    by_series, by_squaring = _series_cost(bridge, steps), _squaring_cost(bridge, time)
    squares = by_squaring.seconds < by_series.seconds and by_squaring.memory <= budget.max_memory
    sure: tuple[Cost, _Method] = (
        (by_squaring, squaring.log_chance) if squares else (by_series, series.log_chance)
    )
    if bridge.is_acyclic:
        return [sure]

    # The states are sorted by their counts, so this is about the number of people.
    to_settle = _STEPS_TO_SETTLE * bridge.size / longest_move(bridge.first, bridge.sources)
    quick: list[tuple[Cost, _Method]] = []
    if may_hurry:
        in_floats = by_squaring._replace(seconds=by_squaring.work * squaring.SECONDS_IN_FLOATS)
        quick.append((in_floats, squaring.log_chance_in_floats))
        # The series in floats never stops early, so it is for when the law has little time to settle.
        if steps < 10 * to_settle:
            quick.append((by_series._replace(seconds=by_series.seconds / 3), trimmed.log_chance))
    quick = [each for each in quick if budget.allows(each[0]) and each[0].seconds < sure[0].seconds]
    attempts = [*sorted(quick, key=lambda each: each[0].seconds), sure]

    cost, first = attempts[0]
    seconds = cost.seconds / 2 if budget.allows(cost) else min(_HOPEFUL_SECONDS, budget.max_seconds / 2)
    most_steps = steps * (seconds / by_series.seconds)
    repeats = first is trimmed.log_chance or (first is series.log_chance and budget.allows(cost))
    if not repeats and most_steps > to_settle:
        attempts.insert(
            0, (_series_cost(bridge, most_steps), partial(series.log_chance, most_steps=most_steps))
        )
    return attempts


def _series_cost(bridge: Bridge, steps: float) -> Cost:
    moves = bridge.sources.size + bridge.size
    return Cost(moves * steps, moves * steps * powers.SECONDS_PER_MOVE, 100.0 * moves)


def _squaring_cost(bridge: Bridge, time: float) -> Cost:
    entries = (bridge.size + 1.0) ** 2
    products = entries**1.5 * squaring.squarings(bridge, time)
    return Cost(products, products * squaring.SECONDS_PER_PRODUCT, entries * squaring.BYTES_PER_ENTRY)
