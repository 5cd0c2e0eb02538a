"""The triggers of one run, fired in floats by the rule of `chains.triggers.fired`."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains.reactions import Trigger
from markovsir.expressions import programs
from markovsir.expressions.denominators import as_quotient
from markovsir.expressions.programs import Program
from markovsir.expressions.trees import Expression
from markovsir.runtime.kernels import inlined, kernel
from markovsir.simulation.counting import Counting

#: The result of `fire` if floats cannot tell what happens, or if a trigger is not valid.
UNDECIDED = -1
_MOST_ROUNDS = 100


def trigger_expressions(triggers: Sequence[Trigger]) -> list[Expression]:
    """The condition of each trigger, followed by the values that it sets."""
    return [
        expression
        for each in triggers
        for expression in (each.condition, *(as_quotient(value) for _, value in each.assignments))
    ]


class Firing(NamedTuple):
    #: For each of `trigger_expressions`: the species that it sets, or -1 for a condition.
    assigned: Ints
    #: At the place of each condition, whether it held when it was last read.
    held: Mask
    #: A value with at most this error is taken for the whole number that it may be.
    slack: float
    #: Triggers work on copies of the state, the counters and `held`, and on the changes that one of them makes.
    new_state: Ints
    new_counters: Ints
    new_held: Mask
    change: Ints

    @classmethod
    def of(cls, triggers: Sequence[Trigger], state: Ints, counters: Ints, slack: float) -> Self:
        assigned = [k for each in triggers for k in (-1, *(species for species, _ in each.assignments))]
        held = np.zeros(len(assigned), bool)
        return cls(np.array(assigned, np.int64), held, slack, *map(np.copy, (state, counters, held, state)))


@kernel
def fire(
    firing: Firing,
    counting: Counting,
    program: Program,
    first: int,
    state: Ints,
    counters: Ints,
    stack: Floats,
    only_notes: bool,
) -> int:
    """Fire the triggers that turn true, or only note which conditions hold. Their expressions begin at `first`.

    Returns whether a count has changed. If the result is UNDECIDED, all is as it was.
    """
    new_state, held, change, has_changed = firing.new_state, firing.new_held, firing.change, 0
    _copy(state, new_state)
    _copy(counters, firing.new_counters)
    _copy(firing.held, held)
    for _ in range(_MOST_ROUNDS):
        has_fired = False
        for trigger in range(held.size):
            if firing.assigned[trigger] >= 0:
                continue
            holds, error = value_of(program, first + trigger, new_state, stack)
            if error != 0:
                return UNDECIDED
            turns_true, held[trigger] = holds != 0 and not held[trigger], holds != 0
            if only_notes or not turns_true:
                continue
            change[:], at, has_fired = 0, trigger + 1, True
            while at < held.size and firing.assigned[at] >= 0:
                value, error = value_of(program, first + at, new_state, stack)
                count = np.rint(value)
                if not (0 <= count < programs.EXACT_BELOW and abs(value - count) <= error <= firing.slack):
                    return UNDECIDED
                change[firing.assigned[at]], at = int(count) - new_state[firing.assigned[at]], at + 1
            _count(counting, change, firing.new_counters)
            for species in range(change.size):
                new_state[species] += change[species]
                has_changed |= change[species] != 0
            # A condition that has turned false fires again even if the very next trigger makes it true.
            for other in range(held.size):
                if held[other]:
                    holds, error = value_of(program, first + other, new_state, stack)
                    if error != 0:
                        return UNDECIDED
                    held[other] = holds != 0
        if not has_fired:
            _copy(new_state, state)
            _copy(firing.new_counters, counters)
            _copy(held, firing.held)
            return has_changed
    return UNDECIDED


@kernel
def value_of(program: Program, which: int, state: Ints, stack: Floats) -> tuple[float, float]:
    """`programs.run` is inlined wherever it is called. The calls that are rare share this one copy of it."""
    return programs.run(program, which, state, stack)


@inlined
def _count(counting: Counting, change: Ints, counters: Ints) -> None:
    for counter in range(counters.size):
        rise = fall = is_move = 0
        for species in range(counting.compartment.size):
            rise += change[species] * counting.entered[counter, species]
            fall -= change[species] * counting.left[counter, species]
            is_move += counting.left[counter, species]
        counters[counter] += max(min(rise, fall) if is_move else rise, 0)


@inlined
def _copy(source: Ints | Mask, target: Ints | Mask) -> None:
    for k in range(source.size):
        target[k] = source[k]
