"""The simple stochastic epidemic."""

from dataclasses import KW_ONLY, dataclass

from markovsir.checks import Real
from markovsir.deterministic import Deterministic, KermackMcKendrick
from markovsir.models import fields
from markovsir.models.continuous import ContinuousModel
from markovsir.models.start_tables import Infected


@dataclass(frozen=True, repr=False)
class SI(ContinuousModel, reactions={"S -> I": "beta*S*I/N"}, also_counts=["R"]):
    """Susceptible and infected, in continuous time. Nobody recovers.

    Infections happen at the rate beta*S*I/N, and the epidemic is over when nobody is susceptible. A state is
    (s,), the number susceptible.

    A number may be an int, a float, a Fraction, text such as "1/7", or a SymPy expression. `Model` lists the
    questions that you can ask.

    Parameters
    ----------
    population : int
        The number of people, N, including those infected at the start.
    beta : number, str or dict, default 1
        The infection rate, per unit of time. A rate may be an expression in the time t, the other rates and the
        compartments, such as "2*exp(-t/9)". It may also be a table of the values that hold from each time on, such as
        `{0: 2, 10: 0.5}`.
    infected : int or distribution, default 1
        The number infected at the start.
        A random number is given as equally likely numbers, as a dict of probabilities, or as a SciPy
        distribution.
    scaling : {"N", "N-1", "none"}, default "N"
        What beta*S*I is divided by: the population, the population less one, or nothing.

    Examples
    --------
    >>> import markovsir as ms
    >>> ms.SI(4).duration(exact=True).mean()  # The mean time until everybody is infected.
    Fraction(11, 3)
    """

    _: KW_ONLY
    beta: Real = fields.rate("The infection rate.", 1)
    infected: Infected = fields.infected()
    scaling: str = fields.scaling()

    def deterministic(self) -> Deterministic:
        """The ordinary differential equation (ODE) that the model follows in a large population.

        Returns
        -------
        Deterministic
            The logistic equation, from the model's initial counts. Its `solve(times)` gives S and I.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SI(100).deterministic().solve([0, 5, 10]).I.round(2)
        array([ 1.  , 59.99, 99.55])
        """
        self._epidemic.check_fixed_start("An ODE")
        if self._epidemic.definitions:
            return super().deterministic()
        return KermackMcKendrick(
            self, population=self.population, infected=self.infected, beta=self.beta, scaling=self.scaling
        )
