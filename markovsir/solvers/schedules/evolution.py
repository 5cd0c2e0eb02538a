"""The distribution of the state at given times, under a schedule."""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from markovsir.chains.quantities import ALWAYS, NEVER
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.errors import TooLarge
from markovsir.numbers.arithmetic import as_typed
from markovsir.solvers.omissions import Omission, with_omission
from markovsir.solvers.problems import Evolution
from markovsir.solvers.schedules.course import Course
from markovsir.solvers.schedules.handover import Handover, finer_tol, name_methods
from markovsir.solvers.schedules.replay import Replay
from markovsir.solvers.solutions import Masses, StateDistribution


def distributions(handover: Handover, tol: float, problem: Evolution) -> Iterator[StateDistribution]:
    chain = handover.chain
    course = Course(chain, handover.budget, tol / 2, chain.avoided, keeps_history=bool(chain.avoided.clauses))
    solve = _conditioned if chain.avoided.clauses else _unconditioned
    for k, (found, omission) in enumerate(solve(handover, course, tol, problem)):
        again = partial(distributions, handover, finer) if (finer := finer_tol(course, tol)) else None
        yield from with_omission(iter([found]), chain, Evolution(problem.times[k : k + 1]), omission, again)


def _unconditioned(
    handover: Handover, course: Course, tol: float, problem: Evolution
) -> Iterator[tuple[StateDistribution, Omission]]:
    times = _true_times(course, problem)
    for found in _on_the_course(course, times):
        yield found, Omission(course.dropped)
    if times:
        yield from _after(handover, course, handover.last_chain(course, lambda _: NEVER), times, tol, 1.0)


def _conditioned(
    handover: Handover, course: Course, tol: float, problem: Evolution
) -> Iterator[tuple[StateDistribution, Omission]]:
    """Each state is weighted by h, the probability of never meeting what is avoided from there and then."""
    times = _true_times(course, problem)
    seen = [(found, course.states, len(course.history or ())) for found in _on_the_course(course, times)]
    last = handover.last_chain(course, lambda _: ALWAYS)
    if course.dropped > 2 * max(tol, handover.tol) * (chance := handover.chance(course, last)):
        if (finer := finer_tol(course, tol)) is None:
            raise TooLarge("The condition is too unlikely for the state to be solved in this model.")
        yield from ((found, Omission(0.0)) for found in distributions(handover, finer, problem))
        return
    chances = Replay(course, handover.budget, tol * chance / 100).chances(
        handover.chances(last, course.start())
    )
    omission = Omission(2 * course.dropped / chance, 2 * course.rounding, course.certified)
    for found, states, part in seen:
        probabilities = found.masses.probabilities * chances[part].at(states)[0] / chance
        masses = replace(found.masses, probabilities=probabilities[probabilities > 0])
        yield StateDistribution(found.states[:, probabilities > 0], masses), omission
    if times:
        yield from _after(handover, course, last, times, tol, chance)


def _true_times(course: Course, problem: Evolution) -> list[Fraction]:
    return [course.chain.time + as_typed(each) for each in problem.times.tolist()]


def _on_the_course(course: Course, times: list[Fraction]) -> Iterator[StateDistribution]:
    """At those times that come before the chain is homogeneous. They are taken off the list."""
    while times:
        while course.time < times[0] and not course.is_handed_over:
            course.advance(min(times[0], course.piece.end), len(times))  # type: ignore[arg-type]
        if course.time < times[0]:
            return
        del times[0]
        masses = Masses(
            course.masses, course.accuracy.method, 0.0, course.rounding, certified=course.certified
        )
        yield StateDistribution(course.states[: len(course.chain.start)], masses)


def _after(
    handover: Handover, course: Course, last: ReactionChain, times: list[Fraction], tol: float, chance: float
) -> Iterator[tuple[StateDistribution, Omission]]:
    omission = Omission(
        course.dropped / chance, course.rounding * (1 + bool(last.avoided.clauses)), course.certified
    )
    for found in handover.solve(
        last, Evolution(np.array([float(each - course.time) for each in times])), tol
    ):
        name_methods(found.masses, course)
        yield found, omission
