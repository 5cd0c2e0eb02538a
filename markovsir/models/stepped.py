"""SIR in steps of a fixed length, as most hand-written simulators run it."""

from dataclasses import KW_ONLY, dataclass
from decimal import ROUND_DOWN, Context, Decimal
from fractions import Fraction
from functools import partial

import numpy as np

from markovsir import checks
from markovsir.chains.binomial_chain import BinomialChain, Hazard
from markovsir.chains.clock import Clock
from markovsir.checks import Real
from markovsir.deterministic import Deterministic, KermackMcKendrick
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget
from markovsir.models import fields
from markovsir.models.discrete import DiscreteModel
from markovsir.models.fields import per_pair
from markovsir.models.start_tables import Infected
from markovsir.numbers.arithmetic import as_typed
from markovsir.simulation import stepping
from markovsir.simulation.record import Simulator

#: Read as a decimal, the float 1/7 times 7 is not exactly 1. So a probability may exceed 1 by this much.
_SLACK = Fraction(1, 10**14)


@dataclass(frozen=True, repr=False)
class SteppedSIR(DiscreteModel):
    """SIR in steps of length dt, in each of which everybody changes independently.

    A susceptible is infected at the rate beta*I/N, and an infective recovers at the rate gamma. The `rule`
    turns each rate into a probability for one step, from the state at the start of that step. As dt falls,
    the model approaches `SIR`. Times are in units of time, not in steps. A state is (s, i).

    A number may be an int, a float, a Fraction, text such as "1/7", or a SymPy expression. `Model` lists the
    questions that you can ask.

    Parameters
    ----------
    population : int
        The number of people, N, including those infected at the start.
    beta : number
        The infection rate, per unit of time.
    dt : number
        The length of a step, in units of time.
    gamma : number, default 1
        The recovery rate, per unit of time.
    infected : int or distribution, default 1
        The number infected at the start.
        A random number is given as equally likely numbers, as a dict of probabilities, or as a SciPy
        distribution.
    scaling : {"N", "N-1", "none"}, default "N"
        What beta*S*I is divided by: the population, the population less one, or nothing.
    rule : {"linear", "exponential"}, default "linear"
        The probability is rate*dt by the linear rule, and 1 - exp(-rate*dt) by the exponential rule.

    Raises
    ------
    InvalidModel
        If the linear rule would give a probability above 1 in some state.

    Examples
    --------
    >>> import markovsir as ms
    >>> stepped, continuous = ms.SteppedSIR(10, beta=2, dt=0.25), ms.SIR(10, beta=2)
    >>> round(stepped.final_size().mean(), 3), round(continuous.final_size().mean(), 3)
    (5.102, 4.571)
    """

    _: KW_ONLY
    beta: Real = fields.rate("The infection rate.")
    dt: Real = fields.parameter("The length of a step.", check=fields.step_length)
    gamma: Real = fields.rate("The recovery rate, one over the mean infectious period.", 1)
    infected: Infected = fields.infected()
    scaling: str = fields.scaling()
    rule: str = fields.parameter(
        "How a rate becomes a probability: linear (rate*dt) or exponential.",
        "linear",
        partial(checks.choice, choices=("linear", "exponential")),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rule == "linear":
            most = self.population - 1
            divided = {"N": "/N", "N-1": "/(N-1)", "none": ""}[self.scaling]
            self._check_probability("gamma*dt", "gamma", as_typed(self.gamma))
            self._check_probability(f"beta*dt*I{divided} at I={most}", "beta", self._infection * most)

    def deterministic(self) -> Deterministic:
        """The ordinary differential equations (ODE) of SIR with the same rates.

        Returns
        -------
        Deterministic
            The equations. Their `solve(times, method="euler")` takes steps of this model's `dt`.

        Examples
        --------
        >>> import markovsir as ms
        >>> ode = ms.SteppedSIR(100, beta=2, dt=0.25).deterministic()
        >>> round(ode.solve(2).I, 3), round(ode.solve(2, method="euler").I, 3)
        (6.052, 5.269)
        """
        self._epidemic.check_fixed_start("An ODE")
        return KermackMcKendrick(
            self,
            population=self.population,
            infected=self.infected,
            beta=self.beta,
            gamma=self.gamma,
            scaling=self.scaling,
            dt=self.dt,
        )

    def _check_probability(self, what: str, name: str, rate: Fraction) -> None:
        if isinstance(chance := rate * self._step, Fraction) and chance > 1 + _SLACK:
            # Six digits of the longest step, rounded down so that the advice can be followed.
            longest = Context(6, ROUND_DOWN).divide(rate.denominator, rate.numerator).normalize()
            raise InvalidModel(
                f"{what} = {chance.numerator / Decimal(chance.denominator):.6g} is used as a probability, so it must "
                f"be at most 1. With {name}={checks.shown(getattr(self, name))}, use dt <= {float(longest):g}, "
                "or rule='exponential'."
            )

    @property
    def _infection(self) -> Fraction:
        return per_pair(self.beta, self.scaling, self.population)

    @property
    def _clock(self) -> Clock:
        return Clock(as_typed(self.dt))

    def _binomial_chain(self) -> BinomialChain:
        # With everybody infected there is nobody to infect, so at most N - 1 infectives count.
        infection = Hazard(self._infection * self._step, self.population - 1, self.rule)
        recovery = Hazard(as_typed(self.gamma) * self._step, 1, self.rule)
        start = (self.population - self.infected, self.infected)
        return BinomialChain(
            self.population, ("s", "i"), start, (infection,), recovery=recovery, step=self._step
        )

    def _simulator(self) -> Simulator:
        hazards = np.append(
            float(self._infection) * np.arange(self.population + 1), float(self.gamma)
        ) * float(self.dt)
        probabilities = -np.expm1(-hazards) if self.rule == "exponential" else np.minimum(hazards, 1)
        return stepping.binomial_steps(probabilities[:-1], probabilities[-1])

    def _check_ends(self, budget: Budget, what: str = "duration", *, from_every_state: bool = False) -> None:
        if self.gamma == 0 and (from_every_state or not self._chain.is_met_at_start(self._epidemic.over)):
            raise InvalidModel(
                f"With gamma=0 nobody recovers, so the epidemic has no {what}. Ask for "
                f"time_to(I={self.population}) or transient(times)."
            )
