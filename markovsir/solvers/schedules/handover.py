"""Where a course through a schedule ends, and the solvers of homogeneous chains take over."""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from markovsir.chains import siphons
from markovsir.chains.quantities import ALWAYS, Condition
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.starts import Start
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget
from markovsir.numbers.poisson import SMALLEST_TOL
from markovsir.numbers.rounding import SMALLEST
from markovsir.solvers.problems import Avoidance, Problem
from markovsir.solvers.protocol import DEFAULT_TOL, Solver
from markovsir.solvers.schedules.course import Course, Settled
from markovsir.solvers.schedules.replay import StateValues
from markovsir.solvers.solutions import Masses, joined_methods

S = TypeVar("S")


@dataclass(frozen=True)
class Handover:
    _solver: Solver[ReactionChain]

    @property
    def chain(self) -> ReactionChain:
        return self._solver.chain

    @property
    def budget(self) -> Budget:
        return self._solver.budget

    @property
    def tol(self) -> float:
        """What a first solve may drop on the way to the last breakpoint."""
        return DEFAULT_TOL / 2 if self.budget.tol is None else self.budget.tol

    def solve(self, chain: ReactionChain, problem: Problem[S], tol: float = math.inf) -> S:
        """Where the course has dropped less than a first solve does, so must the solver that takes over."""
        return self._solver.solve_other(
            chain, problem, replace(self.budget, tol=tol) if tol < self.tol else None
        )

    def last_chain(self, course: Course, settled: Settled) -> ReactionChain:
        """Finish the course. A path has settled only once what the chain avoids has been met, or is out of reach."""
        chain, avoided = course.chain, course.chain.avoided

        def is_decided(rates: Rates) -> Condition:
            found = settled(rates) & (
                avoided | siphons.out_of_reach(chain, avoided, rates) if avoided.clauses else ALWAYS
            )
            is_for_ever = rates.network.is_timed and chain.schedule.remaining(course.time)[1] == math.inf
            if is_for_ever and not can_hold(found, chain, rates):
                raise InvalidModel(
                    "The rates or the triggers never stop changing, and there is no state in which this answer is "
                    "settled, so it does not exist: there is no long run. Ask for transient(times)."
                )
            return found

        return course.finish(is_decided)

    def chances(self, last: ReactionChain, start: Start) -> StateValues:
        """From each state in which the last chain starts, the probability of never meeting what it avoids."""
        if not (last.avoided.clauses and start.probabilities.size):
            return StateValues(start.states, np.ones((1, start.probabilities.size)))
        return StateValues(start.states, self.solve(last, Avoidance())[None])

    def chance(self, course: Course, last: ReactionChain) -> float:
        """The probability of never meeting what is avoided. It is above 0."""
        if not last.avoided.clauses:
            return 1.0
        start = course.start()
        return max(float(start.probabilities @ self.chances(last, start).values[0]), SMALLEST)


def finer_tol(course: Course, tol: float) -> float | None:
    """For a solve that keeps more of the tails, or None if there is none."""
    return max(min(tol**2, 1e-24), SMALLEST_TOL) if tol > course.least_tol else None


def name_methods(masses: Masses, course: Course) -> None:
    """Put the methods of the course before those of the solver that took over."""
    masses.method = joined_methods(*course.methods, masses.method)


def can_hold(condition: Condition, chain: ReactionChain, rates: Rates) -> bool:
    """False if each clause needs a count that a closed population cannot have."""
    if rates.network.is_open:
        return bool(condition.clauses)
    return any(
        all(
            max(each.sign * (end - each.threshold) for end in chain.limits(each.quantity)) >= 0
            for each in clause
        )
        for clause in condition.clauses
    )
