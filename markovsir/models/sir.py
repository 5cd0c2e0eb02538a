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
from markovsir.numbers.arithmetic import as_typed


@dataclass(frozen=True, repr=False)
class SIR(StagedModel):
    """Susceptible, infected, recovered, in continuous time.

    An infection happens at the rate beta*S*I/N, and a recovery at the rate gamma*I. `scaling` says what
    stands in the place of N: "N", "N-1" or "none". States are (s, i).

    With m `stages`, each is left at the rate m*gamma and has its own factor of `infectivity` on beta, and
    states are (s, i1, ..., im). `math.inf` makes the period exactly 1/gamma.
    """

    _: KW_ONLY
    beta: Real = fields.rate("The infection rate.")
    gamma: Real = fields.rate("The recovery rate, one over the mean infectious period.", 1)
    infected: int = fields.infected()
    recovered: int = fields.people("R", "The number immune at the start. They are not cases.")
    scaling: str = fields.scaling()
    stages: int | float = stages_field()
    infectivity: Sequence[Real] | None = fields.parameter(
        "A factor on beta for each stage, such as 2,0.5,0.5.", None, is_shown=False
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.infectivity is not None:
            self._set(infectivity=checked_infectivity(self.infectivity, self.stages))

    @property
    def _shape(self) -> Shape:
        return staged_shape(0, self._stages, self._has_fixed_period, bool(self.infectivity))

    @property
    def _force(self) -> Real:
        if not self.infectivity:
            return self.beta
        return as_typed(self.beta) * sum(map(as_typed, self.infectivity)) / len(self.infectivity)

    @property
    def _numbers(self) -> dict[str, Real]:
        if not self.infectivity:
            return self._parameters
        return self._parameters | {f"infectivity[{k}]": factor for k, factor in enumerate(self.infectivity)}
