"""The general epidemic with a latent period."""

from dataclasses import KW_ONLY, dataclass

from markovsir.checks import Real
from markovsir.models import fields
from markovsir.models.continuous import Shape
from markovsir.models.staged import StagedModel, checked_stages, staged_shape, stages_field


@dataclass(frozen=True, repr=False)
class SEIR(StagedModel):
    """Susceptible, exposed, infectious, recovered, in continuous time.

    An infection happens at the rate beta*S*I/N, and makes a person exposed. The exposed infect nobody, and
    become infectious at the rate sigma*E. The epidemic is over when E and I are both empty. States are
    (s, e, i), with one coordinate for each of the `latent_stages` and `stages`.
    """

    _: KW_ONLY
    beta: Real = fields.rate("The infection rate.")
    sigma: Real = fields.rate("The rate of becoming infectious, one over the mean latent period.")
    gamma: Real = fields.rate("The recovery rate, one over the mean infectious period.", 1)
    infected: int = fields.infected("The number infectious at the start.")
    exposed: int = fields.people("E", "The number exposed at the start. They are cases too.")
    recovered: int = fields.people("R", "The number immune at the start. They are not cases.")
    scaling: str = fields.scaling()
    stages: int | float = stages_field()
    latent_stages: int = fields.parameter(
        "The number of stages of the latent period.", 1, checked_stages, is_shown=False
    )

    @property
    def _shape(self) -> Shape:
        return staged_shape(self.latent_stages, self._stages, self._has_fixed_period, False)
