"""The simple stochastic epidemic."""

from dataclasses import KW_ONLY, dataclass
from fractions import Fraction

from markovsir import checks
from markovsir.chains.states import StateSpace
from markovsir.checks import Real
from markovsir.deterministic import Deterministic, KermackMcKendrick
from markovsir.models.continuous import ContinuousModel, MassAction
from markovsir.models.parameters import (
    checked_people,
    checked_scaling,
    infected_field,
    parameter,
    per_pair,
    scaling_field,
)
from markovsir.runtime.thread_safety import cached_property


@dataclass(frozen=True, repr=False)
class SI(ContinuousModel):
    """Susceptible and infected, in continuous time. Nobody recovers.

    An infection happens at the rate beta*S*I/N, and the epidemic ends when nobody is susceptible.
    `scaling` says what stands in the place of N: "N", "N-1" or "none". States are (s,).
    """

    _: KW_ONLY
    beta: Real = parameter("The infection rate.", 1)
    infected: int = infected_field()
    scaling: str = scaling_field()

    def __post_init__(self) -> None:
        self._set(
            **checked_people(self.population, infected=self.infected),
            beta=checks.non_negative("beta", self.beta, symbols=True),
            scaling=checked_scaling(self.scaling),
        )

    def deterministic(self) -> Deterministic:
        """The ODE that the chain follows in a large population."""
        return KermackMcKendrick(
            self, population=self.population, infected=self.infected, beta=self.beta, scaling=self.scaling
        )

    @cached_property
    def _chain(self) -> MassAction:
        infection = per_pair(self.beta, self.scaling, self.population)
        return MassAction(
            StateSpace(("s",), self.population), (self.population - self.infected,), infection, Fraction(0)
        )

    def _check_ends(self, from_every_state: bool = False) -> None:
        self._check_infects_everybody("beta=0" if self.infected else "infected=0")
