"""The general stochastic epidemic."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property

from markovsir import checks
from markovsir.arithmetic import as_typed
from markovsir.checks import Real
from markovsir.deterministic import Deterministic
from markovsir.errors import InvalidModel
from markovsir.models.continuous import ContinuousModel, MassAction
from markovsir.models.parameters import (
    checked_people,
    checked_scaling,
    infected_field,
    parameter,
    per_pair,
    scaling_field,
)
from markovsir.states import StateSpace


@dataclass(frozen=True, repr=False)
class SIR(ContinuousModel):
    """Susceptible, infected, recovered, in continuous time.

    An infection happens at the rate beta*S*I/N, and a recovery at the rate gamma*I. `scaling` says what
    stands in the place of N: "N", "N-1" or "none". States are (s, i).
    """

    _: KW_ONLY
    beta: Real = parameter("The infection rate.")
    gamma: Real = parameter("The recovery rate, one over the mean infectious period.", 1)
    infected: int = infected_field()
    recovered: int = parameter("The number immune at the start. They are not cases.", 0)
    scaling: str = scaling_field()

    def __post_init__(self) -> None:
        self._set(
            **checked_people(self.population, infected=self.infected, recovered=self.recovered),
            beta=checks.non_negative("beta", self.beta, symbols=True),
            gamma=checks.non_negative("gamma", self.gamma, symbols=True),
            scaling=checked_scaling(self.scaling),
        )

    def deterministic(self) -> Deterministic:
        """The ODE that the chain follows in a large population."""
        return Deterministic(
            self,
            population=self.population,
            infected=self.infected,
            recovered=self.recovered,
            beta=self.beta,
            gamma=self.gamma,
            scaling=self.scaling,
        )

    @cached_property
    def _chain(self) -> MassAction:
        start = (self.population - self.infected - self.recovered, self.infected)
        infection = per_pair(self.beta, self.scaling, self.population)
        return MassAction(StateSpace(("s", "i"), self.population), start, infection, as_typed(self.gamma))

    def _check_ends(self, from_every_state: bool = False) -> None:
        if self.gamma == 0 and (self.infected or from_every_state):
            raise InvalidModel(
                "With gamma=0 nobody recovers, so the epidemic has no duration. Use the SI model, which ends when "
                f"everybody is infected, or ask for time_to(I={self.population - self.recovered})."
            )
