"""The general epidemic with a latent period."""

from dataclasses import KW_ONLY, dataclass

from markovsir import checks
from markovsir.checks import Real
from markovsir.models.parameters import checked_people, checked_scaling, parameter, scaling_field
from markovsir.models.staged import Latency, StagedModel, checked_stages, stages_field


@dataclass(frozen=True, repr=False)
class SEIR(StagedModel):
    """Susceptible, exposed, infectious, recovered, in continuous time.

    An infection happens at the rate beta*S*I/N, and makes a person exposed. The exposed infect nobody, and
    become infectious at the rate sigma*E. The epidemic is over when E and I are both empty. States are
    (s, e, i), with one coordinate for each of the `latent_stages` and `stages`.
    """

    _: KW_ONLY
    beta: Real = parameter("The infection rate.")
    sigma: Real = parameter("The rate of becoming infectious, one over the mean latent period.")
    gamma: Real = parameter("The recovery rate, one over the mean infectious period.", 1)
    infected: int = parameter("The number infectious at the start.", 1)
    exposed: int = parameter("The number exposed at the start. They are cases too.", 0)
    recovered: int = parameter("The number immune at the start. They are not cases.", 0)
    scaling: str = scaling_field()
    stages: int | float = stages_field()
    latent_stages: int = parameter("The number of stages of the latent period.", 1, is_shown=False)

    def __post_init__(self) -> None:
        self._set(
            **checked_people(
                self.population, infected=self.infected, exposed=self.exposed, recovered=self.recovered
            ),
            beta=checks.non_negative("beta", self.beta, symbols=True),
            sigma=checks.non_negative("sigma", self.sigma, symbols=True),
            gamma=checks.non_negative("gamma", self.gamma, symbols=True),
            scaling=checked_scaling(self.scaling),
            stages=checked_stages("stages", self.stages, may_be_fixed=True),
            latent_stages=checked_stages("latent_stages", self.latent_stages),
        )

    @property
    def _latency(self) -> Latency:  # type: ignore[override]
        return Latency(self.exposed, self.latent_stages, self.sigma)
