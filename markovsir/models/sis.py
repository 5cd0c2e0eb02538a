"""The logistic epidemic, in which recovery gives no immunity."""

from dataclasses import KW_ONLY, dataclass
from typing import NoReturn, Unpack

from markovsir import checks
from markovsir.chains.reaction_chain import DeclaredChain
from markovsir.chains.reactions import Scheme, Transition
from markovsir.checks import Real
from markovsir.errors import InvalidModel
from markovsir.expressions.trees import product
from markovsir.jobs.budget import Options
from markovsir.models.cyclic import CyclicModel
from markovsir.models.parameters import (
    checked_people,
    checked_scaling,
    infected_field,
    parameter,
    per_pair,
    scaling_field,
)
from markovsir.numbers.arithmetic import as_typed
from markovsir.runtime.thread_safety import cached_property


@dataclass(frozen=True, repr=False)
class SIS(CyclicModel):
    """Susceptible, infected, and susceptible again, in continuous time.

    An infection happens at the rate beta*S*I/N, and a recovery at the rate gamma*I. The duration is the time to
    extinction. States are (s,), so the k-th has k infected.
    """

    _: KW_ONLY
    beta: Real = parameter("The infection rate.")
    gamma: Real = parameter("The recovery rate, one over the mean infectious period.", 1)
    infected: int = infected_field()
    scaling: str = scaling_field()

    def __post_init__(self) -> None:
        self._set(
            **checked_people(self.population, infected=self.infected),
            beta=checks.non_negative("beta", self.beta, symbols=True),
            gamma=checks.non_negative("gamma", self.gamma, symbols=True),
            scaling=checked_scaling(self.scaling),
        )

    def final_size(self, **options: Unpack[Options]) -> NoReturn:
        """SIS has none."""
        self._check_immunity()

    def _check_immunity(self) -> NoReturn:
        raise InvalidModel(
            "SIS has no final size: people become susceptible again, and can be cases many times. Ask for the "
            "time to extinction, duration(), or for quasi_stationary() or peak()."
        )

    @cached_property
    def _chain(self) -> DeclaredChain:
        infection = product(per_pair(self.beta, self.scaling, self.population), 0, 1)
        moves = (
            Transition(0, 1, infection, "The rate of infection"),
            Transition(1, 0, product(as_typed(self.gamma), 1), "The rate of recovery"),
        )
        start = (self.population - self.infected, self.infected)
        return DeclaredChain.on_full_space(
            Scheme(("s", "i"), start, moves, {"S": (0,), "I": (1,)}, (0,), (1,))
        )

    def _check_ends(self, from_every_state: bool = False) -> None:
        self._check_recovers(self.gamma, has_cases=self.infected > 0 or from_every_state)
