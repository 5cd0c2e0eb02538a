"""The two classical chain-binomial models, in which everybody is infectious for one step."""

from dataclasses import KW_ONLY, dataclass
from fractions import Fraction

import numpy as np

from markovsir.arrays import Number
from markovsir.chains.binomial_chain import BinomialChain, Constant
from markovsir.checks import Real
from markovsir.models import fields
from markovsir.models.discrete import DiscreteModel
from markovsir.models.start_tables import Infected
from markovsir.numbers.arithmetic import Arithmetic, as_typed, bits_of
from markovsir.simulation import stepping
from markovsir.simulation.record import Simulator


@dataclass(frozen=True)
class _GenerationInfection:
    """A susceptible escapes y infectives with probability (1 - p) ** min(y, most)."""

    p: Fraction
    most: int

    def chances(self, infectives: int, arithmetic: Arithmetic) -> tuple[Number, Number]:
        escape = arithmetic.number(1 - self.p) ** min(infectives, self.most)
        return 1 - escape, escape

    @property
    def is_possible(self) -> bool:
        return self.p != 0

    @property
    def size(self) -> tuple[float, float]:
        return 1, bits_of(self.p) * min(self.most, 2)


@dataclass(frozen=True, repr=False)
class ReedFrost(DiscreteModel):
    """In each generation, every infective infects every susceptible with probability p, and then recovers.

    This is the Reed-Frost chain-binomial model. A susceptible escapes y infectives with probability (1 - p)
    ** y. Time counts generations. A state is (x, y0), the numbers susceptible and infected.

    A number may be an int, a float, a Fraction, text such as "1/7", or a SymPy expression. `Model` lists the
    questions that you can ask.

    Parameters
    ----------
    population : int
        The number of people, N, including those infected at the start.
    p : number
        The probability that one infective infects one given susceptible.
    infected : int or distribution, default 1
        The number infected at the start.
        A random number is given as equally likely numbers, as a dict of probabilities, or as a SciPy
        distribution.
    community : number, default 0
        The probability that each susceptible is infected from outside at time 0. These cases are in addition
        to `infected`, which may be 0.

    Examples
    --------
    >>> import markovsir as ms
    >>> household = ms.ReedFrost(4, p=0.2)
    >>> household.final_size().pmf([1, 2, 3, 4]).round(3)
    array([0.512, 0.246, 0.16 , 0.082])
    """

    _: KW_ONLY
    p: Real = fields.probability("The probability that one infective infects one susceptible.")
    infected: Infected = fields.infected()
    community: Real = fields.probability(
        "Each susceptible's probability of being infected from outside at the start.", 0
    )

    def _binomial_chain(self) -> BinomialChain:
        return _generations(
            self,
            self.infected,
            _GenerationInfection(as_typed(self.p), self.population),
            as_typed(self.community),
        )

    def _simulator(self) -> Simulator:
        with np.errstate(divide="ignore"):
            infection = np.append(0, -np.expm1(np.arange(1, self.population + 1) * np.log1p(-float(self.p))))
        # Any other start than the model's own includes or replaces the infections from outside.
        chain = self._chain
        is_outside = isinstance(chain, BinomialChain) and chain.starts_at_random
        return stepping.binomial_steps(infection, 1.0, float(self.community) * is_outside)


@dataclass(frozen=True, repr=False)
class Greenwood(DiscreteModel):
    """In each generation with any infective, every susceptible is infected with probability p.

    This is Greenwood's chain-binomial model. Unlike in `ReedFrost`, the number of infectives does not matter.
    They recover after one generation, and time counts generations. A state is (x, y0), the numbers
    susceptible and infected.

    A number may be an int, a float, a Fraction, text such as "1/7", or a SymPy expression. `Model` lists the
    questions that you can ask.

    Parameters
    ----------
    population : int
        The number of people, N, including those infected at the start.
    p : number
        The probability that a susceptible is infected in a generation that has at least one infective.
    infected : int or distribution, default 1
        The number infected at the start.
        A random number is given as equally likely numbers, as a dict of probabilities, or as a SciPy
        distribution.

    Examples
    --------
    >>> import markovsir as ms
    >>> household = ms.Greenwood(4, p=0.2)
    >>> household.final_size().pmf([1, 2, 3, 4]).round(3)
    array([0.512, 0.246, 0.175, 0.067])
    """

    _: KW_ONLY
    p: Real = fields.probability("The probability that a susceptible is infected in a generation.")
    infected: Infected = fields.infected()

    def _binomial_chain(self) -> BinomialChain:
        return _generations(self, self.infected, _GenerationInfection(as_typed(self.p), 1), Fraction(0))

    def _simulator(self) -> Simulator:
        return stepping.binomial_steps(np.full(self.population + 1, float(self.p)), 1.0)


def _generations(
    model: DiscreteModel, infected: int, infection: _GenerationInfection, community: Fraction
) -> BinomialChain:
    start = (model.population - infected, infected)
    return BinomialChain(
        model.population, ("x", "y0"), start, (infection,), period=1, community=Constant(community)
    )
