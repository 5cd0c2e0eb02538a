"""The general stochastic epidemic."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from markovsir.checks import Real
from markovsir.models import fields
from markovsir.models.continuous import Shape
from markovsir.models.staged import (
    StagedModel,
    checked_infectivity,
    staged_shape,
    stages_field,
)
from markovsir.models.start_tables import Infected
from markovsir.numbers.arithmetic import as_typed


@dataclass(frozen=True, repr=False)
class SIR(StagedModel):
    """Susceptible, infected, recovered, in continuous time.

    Infections happen at the rate beta*S*I/N, and recoveries at the rate gamma*I. With the default arguments,
    the basic reproduction number is beta/gamma. A state is (s, i), or with m stages (s, i1, ..., im).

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
    recovered : int, default 0
        The number immune at the start. They count in N, but not in the final size.
    scaling : {"N", "N-1", "none"}, default "N"
        What beta*S*I is divided by: the population, the population less one, or nothing.
    stages : int or math.inf, default 1
        The number of stages of the infectious period, up to 1000. Each of m stages is left at the rate
        m*gamma, so the period has an Erlang distribution with the mean 1/gamma. `math.inf` makes the period
        exactly 1/gamma. Such a model answers only `final_size`, `deterministic` and `simulate`.
    infectivity : sequence of number, optional
        A factor on beta for each stage. By default all are 1.

    Examples
    --------
    >>> import markovsir as ms
    >>> model = ms.SIR(20, beta=0.3, gamma="1/7")  # Rates per day, with a mean infectious period of a week.
    >>> round(model.final_size().mean(), 3)
    8.583
    >>> round(model.duration().mean(), 3)  # In days.
    20.502
    """

    _: KW_ONLY
    beta: Real = fields.rate("The infection rate.")
    gamma: Real = fields.rate("The recovery rate, one over the mean infectious period.", 1)
    infected: Infected = fields.infected()
    recovered: int = fields.people("R", "The number immune at the start. They are not cases.")
    scaling: str = fields.scaling()
    stages: int | float = stages_field()
    infectivity: Sequence[Real] | None = fields.parameter(
        "A factor on beta for each stage, such as 2,0.5,0.5.", None, is_shown=False
    )

    def _complete(self) -> None:
        super()._complete()
        if self.infectivity is not None:
            self._set(infectivity=checked_infectivity(self.infectivity, self.stages))

    @property
    def _shape(self) -> Shape:
        return staged_shape(0, self._stages, self._has_fixed_period, bool(self.infectivity))

    @property
    def _mean_beta(self) -> Real:
        if not self.infectivity:
            return self.beta
        return as_typed(self.beta) * sum(map(as_typed, self.infectivity)) / len(self.infectivity)

    @property
    def _numbers(self) -> dict[str, Real]:
        if not self.infectivity:
            return super()._numbers
        return super()._numbers | {f"infectivity[{k}]": factor for k, factor in enumerate(self.infectivity)}
