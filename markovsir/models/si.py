"""The simple stochastic epidemic."""

from dataclasses import KW_ONLY, dataclass

from markovsir.checks import Real
from markovsir.deterministic import Deterministic, KermackMcKendrick
from markovsir.models import fields
from markovsir.models.continuous import ContinuousModel


@dataclass(frozen=True, repr=False)
class SI(ContinuousModel, reactions={"S -> I": "beta*S*I/N"}, also_counts=["R"]):
    """Susceptible and infected, in continuous time. Nobody recovers.

    An infection happens at the rate beta*S*I/N, and the epidemic ends when nobody is susceptible.
    `scaling` says what stands in the place of N: "N", "N-1" or "none". States are (s,).
    """

    _: KW_ONLY
    beta: Real = fields.rate("The infection rate.", 1)
    infected: int = fields.infected()
    scaling: str = fields.scaling()

    def deterministic(self) -> Deterministic:
        """The ODE that the chain follows in a large population."""
        return KermackMcKendrick(
            self, population=self.population, infected=self.infected, beta=self.beta, scaling=self.scaling
        )
