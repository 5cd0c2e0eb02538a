"""What a path has come to in the end, under a schedule: a last value, a largest value, or the last state."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any, TypeVar, cast

from markovsir.arrays import Ints
from markovsir.chains import siphons
from markovsir.chains.chain import Hidden
from markovsir.chains.quantities import Condition, Quantity
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.reactions import Trigger
from markovsir.chains.starts import Start
from markovsir.chains.structure import Move
from markovsir.expressions import trees
from markovsir.expressions.trees import Operation
from markovsir.solvers.omissions import Omission, with_omission
from markovsir.solvers.problems import Absorption, LongRun, Maximum, Problem
from markovsir.solvers.schedules.course import Course, Settled
from markovsir.solvers.schedules.handover import Handover, finer_tol, name_methods
from markovsir.solvers.solutions import Masses, StateDistribution

S = TypeVar("S")

#: The hidden coordinate that holds the largest value so far. Its trigger has the same name.
_RECORD = Hidden("The peak so far")


def last_value(handover: Handover, problem: Absorption) -> Masses:
    settled = partial(siphons.unable, handover.chain, problem.quantity, 0)
    return _of(
        problem.quantity, handover, _at_the_end(handover, handover.chain, settled, handover.tol, problem)
    )


def largest_value(handover: Handover, problem: Maximum) -> Masses:
    """A hidden coordinate keeps the largest value so far."""
    quantity, chain = problem.quantity, handover.chain
    start, rises = chain.start_distribution.extended(partial(_values, quantity)), _rises(chain, quantity)
    recording, so_far, settled = (
        _counted_record(chain, start, quantity, rises) if rises else _triggered_record(chain, start, quantity)
    )
    masses = _at_the_end(handover, recording, settled, handover.tol, replace(problem, quantity=so_far))
    return _of(quantity, handover, masses)


def _rises(chain: ReactionChain, quantity: Quantity) -> frozenset[Move]:
    """The moves that raise the quantity, if it only ever rises by one of them, and by 1. Otherwise none."""
    network = chain.network
    if network.triggers or not quantity.is_linear or trees.counts_in(quantity.tree) & network.assigned:
        return frozenset()
    steps = (network.changes[:, : len(quantity.weights)] @ quantity.weights).tolist()
    pairs = list(zip(network.reactions, steps, strict=True))
    rises = frozenset(each.moves[0] for each, step in pairs if step > 0 and each.moves)
    is_counted = (sum(map(rises.__contains__, each.moves)) == max(step, 0) <= 1 for each, step in pairs)
    return rises if all(is_counted) else frozenset()


def _counted_record(
    chain: ReactionChain, start: Start, quantity: Quantity, rises: frozenset[Move]
) -> tuple[ReactionChain, Quantity, Settled]:
    """The record counts each rise from the record. That needs no trigger, so the compiled windows take it."""
    size = len(chain.initial)
    at_record = Condition.from_expression(Operation("<=", (size, quantity.tree)), quantity.name, size + 1)
    counter = _RECORD._replace(counted=rises, cap=chain.limits(quantity)[1])
    recording = chain.started_from(start, counter, only_where=at_record)
    record = Quantity.from_expression(size, quantity.name, size + 1)
    return recording, record, partial(siphons.unable, recording, record, 1)


def _triggered_record(
    chain: ReactionChain, start: Start, quantity: Quantity
) -> tuple[ReactionChain, Quantity, Settled]:
    """A last trigger sets the record."""
    size, chain = len(chain.initial), chain.started_from(start, _RECORD)
    record = Trigger(Operation("<", (size, quantity.tree)), ((size, quantity.tree),), _RECORD.name)
    network = replace(chain.network, triggers=(*chain.network.triggers, record))
    so_far = Quantity.from_expression(Operation("max", (size, quantity.tree)), quantity.name, size + 1)
    return (
        chain.changed(rates=Rates(network, chain.rates.values)),
        so_far,
        partial(_past_peak, chain, quantity),
    )


def last_state(handover: Handover, problem: LongRun) -> StateDistribution:
    chain = handover.chain
    species = range(len(chain.initial) - len(chain.hidden))
    anything = Quantity((), 0, "the state", Operation("max", (*species, Fraction(0))))
    return _at_the_end(handover, chain, partial(siphons.unable, chain, anything, 0), handover.tol, problem)


def _at_the_end(
    handover: Handover, chain: ReactionChain, settled: Settled, tol: float, problem: Problem[S]
) -> S:
    course = Course(chain, handover.budget, tol / 2, chain.avoided)
    last = handover.last_chain(course, settled)
    last = last.changed(rates=_without_record(last.rates))
    dropped, finer = course.dropped / handover.chance(course, last), finer_tol(course, tol)
    again = partial(_at_the_end, handover, chain, settled, finer) if finer else None
    if again and dropped > 2 * max(tol, handover.tol):
        return again(problem)
    omission = Omission(dropped, course.rounding * (1 + bool(chain.avoided.clauses)), course.certified)
    solution: Any = with_omission(handover.solve(last, problem, tol), last, problem, omission, again)
    name_methods(solution.masses if isinstance(solution, StateDistribution) else solution, course)
    return cast(S, solution)


def _of(quantity: Quantity, handover: Handover, masses: Masses) -> Masses:
    is_bounded = handover.chain.limits(quantity)[1] < math.inf
    return replace(masses, is_bounded=is_bounded, owes_rare_events=handover.budget.tol is None)


def _values(quantity: Quantity, start: Start) -> Ints:
    return quantity.counts(start.states)


def _past_peak(chain: ReactionChain, quantity: Quantity, rates: Rates) -> Condition:
    return siphons.unable(chain, quantity, 1, _without_record(rates))


def _without_record(rates: Rates) -> Rates:
    triggers = tuple(each for each in rates.network.triggers if each.label != _RECORD.name)
    return (
        rates
        if triggers == rates.network.triggers
        else Rates(replace(rates.network, triggers=triggers), rates.values)
    )
