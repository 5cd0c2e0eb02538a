"""The time of the peak, as one first passage.

A value k is guessed at the start, each with the same probability, and kept in a hidden coordinate. The guess is right
if the quantity reaches k and never passes it. Given that, k has the distribution of the peak, and the time at which k
is first reached is the time of the peak.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np

from markovsir.arrays import Ints, Number
from markovsir.chains.chain import Chain, Hidden
from markovsir.chains.quantities import Condition, Quantity
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.starts import Start
from markovsir.errors import InvalidModel, TooLarge
from markovsir.expressions.trees import Operation
from markovsir.numbers.arithmetic import FLOAT, Arithmetic
from markovsir.solvers.omissions import Omission, with_omission
from markovsir.solvers.problems import FirstPassage, Maximum, PeakTime
from markovsir.solvers.protocol import Solver, tol_of
from markovsir.solvers.reference.base import Reference
from markovsir.solvers.reference.graph import Graph
from markovsir.solvers.solutions import Estimate, Masses, Moments
from markovsir.solvers.trivial import AtOnce

#: Peaks are left out while together they have at most this part of the probability that may be dropped.
_SHARE_OF_TOL = 1e-3


class PeakTimeSolver(Solver[Chain]):
    methods: ClassVar = {PeakTime: ()}
    ignores_method = is_general = True

    def unsupported(self, problem: object) -> None:
        return None

    def peak_time(self, problem: PeakTime) -> Moments:
        chain, quantity = self.chain, problem.quantity
        if not chain.can_rise(quantity):
            return AtOnce(self.budget.arithmetic)
        if self.budget.arithmetic != FLOAT:
            least, most = int(quantity.of(chain.start_states).min()), chain.limits(quantity)[1]
            if self.budget.arithmetic.is_numeric or most == math.inf:
                finite = (
                    chain.if_finite(self.budget)
                    if isinstance(chain, ReactionChain) and not chain.is_timed
                    else None
                )
                least, most = (finite or chain).peak_bounds(quantity, self.budget)
            if most == math.inf:
                raise InvalidModel(
                    f"{quantity.name} has no largest value, so its peak is solved in floats only."
                )
            return self._among(quantity, self._candidates(quantity, least, int(most)))
        # A peak is an entry of a distribution, so the quantity is raised until it starts at 0 or above.
        if (lowest := int(quantity.of(chain.start_states).min())) < 0:
            raised = Operation("-", (quantity.tree, Fraction(lowest)))
            quantity = Quantity.from_expression(raised, quantity.name, len(chain.start))
        peaks = self.solve_other(chain, Maximum(quantity, chain.population + 1))
        return self._trimmed(peaks, _SHARE_OF_TOL * tol_of(self.budget), PeakTime(quantity))

    def _candidates(self, quantity: Quantity, least: int, most: int) -> Ints:
        """The values that the peak may have. A quantity with a wide range may take only a few of them."""
        if most - least <= self.chain.population:
            return np.arange(least, most + 1)
        solver: Any = Reference(self.chain, self.budget)
        with solver.job("The values of the peak", solver.cost(1)) as job:
            graph = Graph.explore(self.chain, self.budget.arithmetic, job, self.chain.avoided, solver.size)
        values = np.unique(quantity.of(graph.states))
        return values[(least <= values) & (values <= most)]

    def _trimmed(self, peaks: Masses, tol: float, problem: PeakTime) -> Moments:
        """Without the least likely peaks."""
        with suppress(TooLarge):  # What no finer solve can find stays in the bound.
            while peaks.refine and peaks.dropped > tol / _SHARE_OF_TOL:
                peaks = peaks.refine()
        if not tol and peaks.logs is not None:
            return self._among(problem.quantity, np.flatnonzero(peaks.logs > -np.inf))
        order = np.argsort(peaks.probabilities, kind="stable")
        is_left_out = np.cumsum(peaks.probabilities[order]) <= tol
        dropped = 1.001 * float(peaks.probabilities[order[is_left_out]].sum()) + peaks.dropped
        finer = partial(self._trimmed, peaks, tol**2) if tol else None
        passage = self._among(problem.quantity, np.sort(order[~is_left_out]))
        return with_omission(passage, self.chain, problem, Omission(dropped, 0.0, peaks.certified), finer)

    def _among(self, quantity: Quantity, guesses: Ints) -> Moments:
        start = self.chain.start_distribution
        chain = self.chain.started_from(
            start.mapped(partial(_with_guesses, quantity, guesses)), Hidden("peak")
        )

        def beyond(margin: int) -> Condition:
            guess = Operation("+", (len(start.states), Fraction(margin)))
            return Condition.from_expression(
                Operation("<=", (guess, quantity.tree)), quantity.name, len(chain.start)
            )

        problem = FirstPassage(beyond(0), is_certain=False)
        passage = self.solve_other(chain.avoiding(chain.avoided | beyond(1)), problem)
        return cast(Moments, _CertainTime(passage, self.budget.arithmetic))


def _with_guesses(quantity: Quantity, guesses: Ints, start: Start) -> Start:
    """A guess below the value at the start is surely wrong, and is left out."""
    columns, numbers = np.nonzero(quantity.of(start.states)[:, None] <= guesses)
    states = np.vstack([start.states[:, columns], guesses[numbers]])
    share = 1 / guesses.size if start.probabilities.dtype == float else Fraction(1, guesses.size)
    return replace(start, states=states, probabilities=(start.probabilities * share)[columns], cases=None)


@dataclass(frozen=True)
class _CertainTime:
    """A time that every path has, though the passage that gives it is conditional."""

    passage: Moments
    arithmetic: Arithmetic

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.passage, name)

    def probability(self) -> Estimate:
        accuracy = self.passage.probability().accuracy._replace(error_bound=0.0)
        return Estimate(self.arithmetic.held(1), accuracy)

    def log_probability(self) -> Number:
        return AtOnce(self.arithmetic).log_probability()
