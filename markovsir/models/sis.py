"""The logistic epidemic, in which recovery gives no immunity."""

from dataclasses import KW_ONLY, dataclass

from markovsir.checks import Real
from markovsir.models import fields
from markovsir.models.continuous import CyclicModel


@dataclass(frozen=True, repr=False)
class SIS(CyclicModel, reactions={"S -> I": "beta*S*I/N", "I -> S": "gamma*I"}):
    """Susceptible, infected, and susceptible again, in continuous time.

    An infection happens at the rate beta*S*I/N, and a recovery at the rate gamma*I. The duration is the time to
    extinction. States are (s,), so the k-th has k infected.
    """

    _: KW_ONLY
    beta: Real = fields.rate("The infection rate.")
    gamma: Real = fields.rate("The recovery rate, one over the mean infectious period.", 1)
    infected: int = fields.infected()
    scaling: str = fields.scaling()
