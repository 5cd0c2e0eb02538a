"""What triggers do to states. Each function takes many states, one per column, with the count of every species."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from markovsir.arrays import Ints, Mask
from markovsir.chains.chain import Hidden
from markovsir.chains.reactions import ReactionNetwork, Trigger
from markovsir.chains.schedule import Piece, Schedule
from markovsir.errors import InvalidModel
from markovsir.expressions import evaluation, trees
from markovsir.expressions.trees import Expression

#: Triggers may fire one another for at most so many rounds.
_MOST_ROUNDS = 100


def truths(network: ReactionNetwork, states: Ints) -> Mask:
    """Whether the condition of each trigger (the row) holds in each state."""
    rows = [_values(network, each, each.condition, states) != 0 for each in network.triggers]
    return np.array(rows, bool).reshape(len(rows), states.shape[1])


def after_reaction(network: ReactionNetwork, hidden: Sequence[Hidden], before: Ints, after: Ints) -> Ints:
    """The states after the triggers that a reaction from `before` to `after` turns true."""
    return fired(network, hidden, after, truths(network, before)) if network.triggers else after


def fired(network: ReactionNetwork, hidden: Sequence[Hidden], states: Ints, held: Mask) -> Ints:
    """The states after the triggers whose conditions hold now, but did not where `held` is false.

    The network has values for its parameters and the time. Triggers fire in their order, each on what the earlier ones
    have left, and go on until no condition turns true.
    """
    states, held, active = states.astype(np.int64), held.copy(), np.arange(states.shape[1])
    for _ in range(_MOST_ROUNDS):
        has_fired = np.zeros(active.size, bool)
        for trigger, before in zip(network.triggers, held, strict=True):
            holds = _values(network, trigger, trigger.condition, states[:, active]) != 0
            fires, before[active] = holds & ~before[active], holds
            if fires.any():
                chosen = active[fires]
                states[:, chosen] = _assigned(network, trigger, hidden, states[:, chosen])
                # A condition that has turned false fires again even if the very next trigger makes it true.
                held[:, chosen] &= truths(network, states[:, chosen])
                has_fired |= fires
        if not (active := active[has_fired]).size:
            return states
    raise InvalidModel(
        f"The triggers go on firing one another for ever where {network.shown(states[:, active[0]])}."
    )


def crossed(
    schedule: Schedule, hidden: Sequence[Hidden], states: Ints, time: Fraction, before: Piece | None
) -> tuple[Ints, Ints]:
    """The states at a breakpoint, and just after it. `before` is the piece that ends there, if any does."""
    at, after = schedule.at(time), schedule.piece(time)
    conditions = before.conditions if before else [Fraction(0)] * len(at.triggers)
    first = fired(at, hidden, states, truths(_with_conditions(at, conditions), states))
    second = fired(_with_conditions(at, after.conditions), hidden, first, truths(at, first))
    for (species, value), later_value in zip(at.indicators, after.indicators, strict=True):
        first[species], second[species] = bool(value), bool(later_value)
    return first, second


def _with_conditions(network: ReactionNetwork, conditions: Sequence[Expression]) -> ReactionNetwork:
    pairs = zip(network.triggers, conditions, strict=True)
    return replace(network, triggers=tuple(each._replace(condition=own) for each, own in pairs))


def _assigned(network: ReactionNetwork, trigger: Trigger, hidden: Sequence[Hidden], states: Ints) -> Ints:
    after = states.copy()
    for species, expression in trigger.assignments:
        values = _values(network, trigger, expression, states)
        if (is_bad := (values < 0) | (values != np.rint(values)) | (values > 2**53)).any():
            hint = "max(…, 0)" if values[is_bad][0] < 0 else "floor(…)"
            raise InvalidModel(
                f"{trigger.label} sets {network.species[species]} to {values[is_bad][0]:g} where "
                f"{network.shown(states[:, is_bad.argmax()])}. A count is a whole number from 0 up, so use {hint}."
            )
        after[species] = values
    change = after - states
    for row, each in zip(after[len(after) - len(hidden) :], hidden, strict=True):
        rise = change[list(each.entered)].sum(axis=0)
        rise = np.minimum(rise, -change[list(each.left)].sum(axis=0)) if each.left else rise
        row += np.clip(rise, 0, np.maximum(min(each.cap, 2**62) - row, 0)).astype(np.int64)
    return after


def _values(network: ReactionNetwork, trigger: Trigger, expression: Expression, states: Ints) -> np.ndarray:
    try:
        return evaluation.exact_values(expression, states)
    except trees.Undefined as cause:
        where = "" if cause.state is None else f" where {network.shown(cause.state)}"
        raise InvalidModel(f"{trigger.label} {cause}{where}.") from None
