"""One solve for the mass that reaches a goal under a schedule."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from markovsir.chains import siphons
from markovsir.chains.quantities import ALWAYS, Condition
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.starts import Start
from markovsir.solvers.goals import Goal, never_ends
from markovsir.solvers.problems import FirstPassage
from markovsir.solvers.schedules.course import INTEGRATION, LEAST_SMOOTH_TOL, Course
from markovsir.solvers.schedules.fluxes import fluxes_of
from markovsir.solvers.schedules.handover import Handover
from markovsir.solvers.schedules.passage import Arrived, Rest
from markovsir.solvers.schedules.replay import REPLAY_ROUNDING, Replay, StateValues
from markovsir.solvers.solutions import Accuracy, joined_methods

#: The form of a goal is followed through at most so many pieces.
_MOST_PIECES = 100


def solved(handover: Handover, problem: FirstPassage, tol: float) -> Arrived:
    is_replayed = handover.chain.avoided.clauses and not problem.is_certain
    arrived, last, left = (_by_replay if is_replayed else _by_course)(handover, problem.target, tol)
    unsure = 2 * arrived.dropped
    if mass := float(left.probabilities.sum()):
        left = replace(left, probabilities=left.probabilities / mass)
        last = last.started_from(left)
        mass *= float(left.probabilities @ handover.chances(last, left).values[0])
    if mass:
        # No check has shown that every path ends under the last rates, so the solver must not rely on that.
        passage: Any = handover.solve(last, replace(problem, is_certain=False))
        chance, accuracy = passage.probability()
        unsure += mass * accuracy.error_bound * (not last.is_finite)
        rounding = arrived.accuracy.error_bound + accuracy.error_bound / (chance or 1)
        arrived = replace(
            arrived,
            rest=Rest(float(last.time - handover.chain.time), mass * chance, passage)
            if mass * chance
            else None,
            missed=arrived.missed - mass * math.expm1(passage.log_probability()),
            # A probability that underflows is dropped.
            dropped=arrived.dropped + 1e-300 * (not mass * chance and passage.log_probability() > -math.inf),
            accuracy=Accuracy(
                arrived.accuracy.method, rounding, arrived.accuracy.certified and accuracy.certified
            ),
        )
    if not problem.is_certain:
        return arrived
    if arrived.missed > unsure:
        raise never_ends()
    return replace(arrived, missed=0.0, dropped=arrived.dropped + arrived.missed)


def blocked_until(chain: ReactionChain, target: Condition) -> float:
    """Until this time since the start, every clause of the target needs an indicator to be 1 that is 0."""
    now = chain.time
    needs = [
        {
            each.quantity.tree
            for each in clause
            if each.sign > 0 < each.threshold and isinstance(each.quantity.tree, int)
        }
        for clause in target.clauses
    ]
    for _ in range(_MOST_PIECES):
        piece = chain.schedule.piece(now)
        pairs = zip(chain.schedule.at(now).indicators, piece.indicators, strict=True)
        unset = {k for (k, value), later in pairs if not (value or later)}
        if not all(each & unset for each in needs):
            break
        if not isinstance(piece.end, Fraction):
            return math.inf
        now = piece.end
    return float(now - chain.time)


def _by_course(handover: Handover, target: Condition, tol: float) -> tuple[Arrived, ReactionChain, Start]:
    """What arrives before the chain is homogeneous, that chain, and the mass that it starts with."""
    chain = handover.chain
    course = Course(chain, handover.budget, tol, target | chain.avoided, Goal(target, chain.avoided))
    last = handover.last_chain(course, partial(_decided, chain, target))
    fluxes = [each for step in course.steps for each in fluxes_of(*step)]
    is_finest = tol <= course.least_tol
    arrived = Arrived(course.atoms, fluxes, None, course.missed, course.dropped, course.accuracy, is_finest)
    return arrived, last, course.start()


def _by_replay(handover: Handover, target: Condition, tol: float) -> tuple[Arrived, ReactionChain, Start]:
    """Like `_by_course`. The probability of what is avoided needs the paths that go on from the goal, too."""
    chain, tol = handover.chain, max(tol, LEAST_SMOOTH_TOL)
    course = Course(chain, handover.budget, tol, chain.avoided, keeps_history=True)
    start = StateValues(course.states, course.masses[None])
    stopped = Course(chain, handover.budget, tol, target | chain.avoided)
    handover.last_chain(stopped, partial(_decided, chain, target))
    course.advance(stopped.time)
    last = handover.last_chain(course, lambda _: ALWAYS)
    replay = Replay(course, handover.budget, tol)
    atoms, fluxes, (states, (masses,)) = replay.arrivals(
        start, target, replay.chances(handover.chances(last, course.start()))
    )
    is_left = masses > tol / max(masses.size, 1)
    dropped = 2 * (course.dropped + float(np.abs(masses[~is_left]).sum()) + tol)
    accuracy = Accuracy(
        joined_methods(*course.methods, INTEGRATION), course.rounding + REPLAY_ROUNDING, False
    )
    left = Start(states[:, is_left], masses[is_left], time=course.time)
    return Arrived(atoms, fluxes, None, 0.0, dropped, accuracy, tol <= LEAST_SMOOTH_TOL), last, left


def _decided(chain: ReactionChain, target: Condition, rates: Rates) -> Condition:
    return target | siphons.out_of_reach(chain, target, rates)
