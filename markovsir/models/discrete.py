"""Models in discrete time. Their chains are all binomial."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Unpack, cast

from markovsir.chains import matrices
from markovsir.chains.binomial_chain import BinomialChain
from markovsir.chains.clock import Clock
from markovsir.chains.discrete_chain import DiscreteChain
from markovsir.chains.matrices import Matrix
from markovsir.epidemic.epidemic import Epidemic
from markovsir.epidemic.roles import Roles
from markovsir.jobs.budget import Options
from markovsir.models.base import Model
from markovsir.results.steps import StepLaw
from markovsir.runtime.thread_safety import cached_property


@dataclass(frozen=True, repr=False)
class DiscreteModel(Model[StepLaw]):
    """A model in discrete time."""

    _bytes_to_simulate_each: ClassVar[int] = 64

    @abstractmethod
    def _binomial_chain(self) -> BinomialChain: ...

    @cached_property
    def _epidemic(self) -> Epidemic[DiscreteChain]:
        if self._is_seeded_at_random:
            return cast(Epidemic[DiscreteChain], self._seeded())
        chain = self._binomial_chain()
        return Epidemic(
            chain, Roles.in_cohorts(chain.names, chain.groups, chain.structure.moves), self._numbers
        )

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
        return matrices.transition(self._epidemic.chain, *self._for_matrix(options))
