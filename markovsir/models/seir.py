"""The general epidemic with a latent period."""

from dataclasses import KW_ONLY, dataclass

from markovsir.checks import Real
from markovsir.models import fields
from markovsir.models.continuous import Shape
from markovsir.models.staged import StagedModel, checked_stages, staged_shape, stages_field
from markovsir.models.start_tables import Infected


@dataclass(frozen=True, repr=False)
class SEIR(StagedModel):
    """Susceptible, exposed, infectious, recovered, in continuous time.

    Infections happen at the rate beta*S*I/N, and make a person exposed. The exposed infect nobody. They
    become infectious at the rate sigma*E, and recoveries happen at the rate gamma*I. The epidemic is over
    when E and I are both empty. A state is (s, e, i), or with stages it has one count for each stage.

    A number may be an int, a float, a Fraction, text such as "1/7", or a SymPy expression. `Model` lists the
    questions that you can ask.

    Parameters
    ----------
    population : int
        The number of people, N, including those infected at the start.
    beta : number, str or dict
        The infection rate, per unit of time. A rate may be an expression in the time t, the other rates and the
        compartments, such as "2*exp(-t/9)". It may also be a table of the values that hold from each time on, such as
        `{0: 2, 10: 0.5}`.
    sigma : number, str or dict
        The rate of becoming infectious, per unit of time. The mean latent period is 1/sigma.
    gamma : number, str or dict, default 1
        The recovery rate, per unit of time. The mean infectious period is 1/gamma.
    infected : int or distribution, default 1
        The number infectious at the start.
        A random number is given as equally likely numbers, as a dict of probabilities, or as a SciPy
        distribution.
    exposed : int, default 0
        The number exposed at the start. They count in the final size.
    recovered : int, default 0
        The number immune at the start. They count in N, but not in the final size.
    scaling : {"N", "N-1", "none"}, default "N"
        What beta*S*I is divided by: the population, the population less one, or nothing.
    stages : int or math.inf, default 1
        The number of stages of the infectious period, up to 1000, or `math.inf` for a fixed period. See
        `SIR`.
    latent_stages : int, default 1
        The number of stages of the latent period, up to 1000. The period has an Erlang distribution with this
        shape, and its mean stays 1/sigma.

    Examples
    --------
    >>> import markovsir as ms
    >>> model = ms.SEIR(10, beta=2, sigma=0.5)
    >>> round(model.duration().mean(), 3)
    5.65
    >>> round(model.peak("E").mean(), 3)
    1.755
    """

    _: KW_ONLY
    beta: Real = fields.rate("The infection rate.")
    sigma: Real = fields.rate("The rate of becoming infectious, one over the mean latent period.")
    gamma: Real = fields.rate("The recovery rate, one over the mean infectious period.", 1)
    infected: Infected = fields.infected("The number infectious at the start.")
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
