"""Models in discrete time. Their chains are all binomial."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Unpack, cast

import numpy as np

from markovsir.arrays import Numbers
from markovsir.chains import matrices
from markovsir.chains.binomial_chain import BinomialChain
from markovsir.chains.clock import Clock
from markovsir.chains.matrices import Matrix
from markovsir.epidemic.epidemic import Epidemic
from markovsir.epidemic.roles import Roles
from markovsir.jobs.budget import Budget, Options
from markovsir.models.base import Model
from markovsir.results.steps import StepLaw
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.problems import FirstPassage
from markovsir.solvers.select import solve
from markovsir.solvers.solutions import StateDistribution, StepPassage


@dataclass(frozen=True, repr=False)
class DiscreteModel(Model[StepLaw]):
    """A model in discrete time."""

    _bytes_to_simulate_each: ClassVar[int] = 64

    @abstractmethod
    def _binomial_chain(self) -> BinomialChain: ...

    @cached_property
    def _epidemic(self) -> Epidemic[BinomialChain]:
        chain = self._binomial_chain()
        return Epidemic(chain, Roles.in_cohorts(chain.names, chain.groups, chain.structure.moves))

    @property
    def _clock(self) -> Clock:
        return Clock()

    def transition_matrix(self, **options: Unpack[Options]) -> Matrix:
        """The matrix of the transition probabilities of one step.

        Parameters
        ----------
        **options
            Such as `exact=True` for fractions, `digits=50` or `max_minutes=5`. See `Options` for all of them.

        Returns
        -------
        scipy.sparse.csr_array, shape (n, n)
            Entry (j, k) is the probability that a step leads from `states[j]` to `states[k]`. Each row adds
            up to 1. With fractions, digits or symbols it is a `sympy.SparseMatrix`.

        Examples
        --------
        >>> import markovsir as ms
        >>> model = ms.ReedFrost(3, p=0.1)
        >>> before, after = model.states.index((2, 1)), model.states.index((1, 1))
        >>> model.transition_matrix(exact=True)[before, after]  # One of the two susceptibles is infected.
        9/50
        """
        return matrices.transition(self._epidemic.chain, self._budget(options))

    def _distributions(self, budget: Budget, times: Numbers) -> Iterator[StateDistribution]:
        """A time between two steps gets the state after the earlier step."""
        steps, repeats = np.unique(np.floor(self._clock.steps(times)), return_counts=True)
        for distribution, count in zip(super()._distributions(budget, steps), repeats.tolist(), strict=True):
            yield from [distribution] * count

    def _time_law(self, name: str, problem: FirstPassage, budget: Budget) -> StepLaw:
        chain = self._epidemic.chain
        steps: tuple[int, float] = (0, 0)
        if not chain.is_met_at_start(problem.target):
            needs_recovery = problem.is_certain or problem.target.comparisons[0].quantity == chain.removed
            fewest = max(chain.period, 1) if needs_recovery else 1
            may_be_at_once = chain.starts_at_random and not (
                problem.is_certain and self._epidemic.cases_at_start
            )
            steps = (0 if may_be_at_once else fewest, chain.depth if chain.period else math.inf)
        passage = cast(Callable[[], StepPassage], partial(solve, chain, problem, budget))
        in_arithmetic = partial(self._in_arithmetic, name, problem, budget)
        return StepLaw(self, name, budget.arithmetic, passage, steps, self._clock, in_arithmetic)
