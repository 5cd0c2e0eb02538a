"""Models in discrete time. Their chains are all binomial."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Unpack

import numpy as np

from markovsir.arrays import Floats
from markovsir.chains import matrices
from markovsir.chains.chain import Goal
from markovsir.chains.clock import Clock
from markovsir.chains.matrices import Matrix
from markovsir.jobs.budget import Budget, Options
from markovsir.models.base import Model
from markovsir.models.binomial_chain import BinomialChain
from markovsir.numbers.arithmetic import FLOAT
from markovsir.results.steps import StepLaw
from markovsir.solvers.binomial import BinomialSolver, Runner
from markovsir.solvers.reference import base
from markovsir.solvers.reference.discrete import DiscreteReference
from markovsir.solvers.solutions import Solver, StateDistribution, StepPassage


def binomial_solver(chain: BinomialChain, budget: Budget) -> Solver[StepPassage]:
    plain = DiscreteReference(chain, budget)
    if budget.arithmetic != FLOAT or budget.method == base.METHOD or not BinomialSolver.suits(chain):
        return plain
    return BinomialSolver(Runner(chain.contagion, plain))


@dataclass(frozen=True, repr=False)
class DiscreteModel(Model[StepLaw]):
    """A model in discrete time."""

    _bytes_to_simulate_each: ClassVar[int] = 64

    @property
    @abstractmethod
    def _chain(self) -> BinomialChain: ...

    @property
    def _clock(self) -> Clock:
        return Clock()

    def transition_matrix(self, **options: Unpack[Options]) -> Matrix:
        """The sparse matrix of one step's chances. Rows are "from", in the order of `states`."""
        return matrices.transition(self._chain, self._budget("matrix", options))

    def _methods(self, question: str) -> tuple[str, ...]:
        return BinomialSolver.methods.get(question, ())

    def _solver(self, budget: Budget) -> Solver[StepPassage]:
        return binomial_solver(self._chain, budget)

    def _snapshots(self, budget: Budget, times: Floats) -> Iterator[StateDistribution]:
        """Between two steps, the state is that after the earlier."""
        steps, repeats = np.unique(np.floor(self._clock.steps(times)), return_counts=True)
        for snapshot, count in zip(self._solver(budget).transient(steps), repeats.tolist(), strict=True):
            yield from [snapshot] * count

    def _time_law(self, name: str, goal: Goal | None, budget: Budget) -> StepLaw:
        chain = self._chain
        passage = self._settled(goal, budget) or self._solver(budget).passage(goal)
        steps: tuple[int, float] = (0, 0)
        if not chain.is_met_at_start(goal):
            fewest = 1 if goal and goal.compartment != "R" else max(chain.period, 1)
            may_be_at_once = chain.starts_at_random and bool(goal or not chain.at_start("I"))
            steps = (0 if may_be_at_once else fewest, chain.depth if chain.period else math.inf)
        return StepLaw(
            self,
            name,
            budget.arithmetic,
            passage,
            steps,
            self._clock,
            partial(self._twin, name, goal, budget),
        )
