"""The logistic epidemic, in which recovery gives no immunity."""

from dataclasses import KW_ONLY, dataclass

from markovsir.checks import Real
from markovsir.models import fields
from markovsir.models.continuous import CyclicModel
from markovsir.models.start_tables import Infected


@dataclass(frozen=True, repr=False)
class SIS(CyclicModel, reactions={"S -> I": "beta*S*I/N", "I -> S": "gamma*I"}):
    """Susceptible, infected, and susceptible again, in continuous time.

    Infections happen at the rate beta*S*I/N, and recoveries at the rate gamma*I. Recovery gives no immunity,
    so there is no final size. The `duration()` is the time to extinction, and `quasi_stationary()` gives the
    endemic level. A state is (s,), and `states[k]` has k people infected.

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
    gamma : number, str or dict, default 1
        The recovery rate, per unit of time. The mean infectious period is 1/gamma.
    infected : int or distribution, default 1
        The number infected at the start.
        A random number is given as equally likely numbers, as a dict of probabilities, or as a SciPy
        distribution.
    scaling : {"N", "N-1", "none"}, default "N"
        What beta*S*I is divided by: the population, the population less one, or nothing.

    Examples
    --------
    >>> import markovsir as ms
    >>> model = ms.SIS(20, beta=2)
    >>> round(model.duration().mean(), 3)
    31.211
    >>> round(model.quasi_stationary().mean(), 3)
    8.868
    """

    _: KW_ONLY
    beta: Real = fields.rate("The infection rate.")
    gamma: Real = fields.rate("The recovery rate, one over the mean infectious period.", 1)
    infected: Infected = fields.infected()
    scaling: str = fields.scaling()
