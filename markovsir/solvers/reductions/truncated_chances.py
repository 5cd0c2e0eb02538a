"""The probability that an open population never meets what it avoids, from any states."""

from dataclasses import dataclass, replace

import numpy as np

from markovsir.arrays import Ints
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.starts import Start
from markovsir.chains.states import numbered
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget
from markovsir.numbers import extended
from markovsir.numbers.extended import ExtendedArray, ExtendedFloat
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.goals import cannot_happen
from markovsir.solvers.problems import Avoidance
from markovsir.solvers.reductions.truncation import TruncationSolver
from markovsir.solvers.sparse.chances import ListedChances

_FIRST_TOL, _LEAST_TOL = 1e-15, 1e-200


@dataclass
class TruncatedChances:
    """No one list holds all the states that may be asked for, so each set of them gets a truncation of its own."""

    chain: ReactionChain
    budget: Budget
    dropped: float = _FIRST_TOL
    #: The largest of all solves so far.
    rounding: float = 0.0

    @cached_property
    def probability(self) -> ExtendedFloat:
        """It waits until it is needed, because finer values are often made and never used."""
        found = _listed(self.chain, self.budget, self.dropped / 4)
        self.rounding = max(self.rounding, found.rounding)
        return found.probability

    def at(self, states: Ints) -> ExtendedArray:
        """From a start that gives each of n states the same weight, the error at one is at most n times the loss."""
        distinct, _ = numbered(states)
        if count := distinct.shape[1]:
            start = Start(distinct, np.full(count, 1 / count), time=self.chain.time)
            tol = max(self.dropped * float(extended.fraction(self.probability)) / count / 4, 1e-290)
            try:
                found = _listed(self.chain.started_from(start), self.budget, tol)
                self.rounding = max(self.rounding, found.rounding)
                return found.at(states)
            except InvalidModel as error:
                if error.args != cannot_happen().args:
                    raise
        return extended.from_floats(np.zeros(states.shape[1]))

    def finer(self) -> "TruncatedChances | None":
        return (
            TruncatedChances(self.chain, self.budget, max(self.dropped**3, _LEAST_TOL))
            if self.dropped > _LEAST_TOL
            else None
        )


def _listed(chain: ReactionChain, budget: Budget, tol: float) -> ListedChances:
    return ListedChances.of(
        TruncationSolver(chain, replace(budget, tol=None)).capped(Avoidance(), tol), budget
    )
