"""What SIR and SEIR share: an infectious period in stages, or of fixed length."""

import math
from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache, partial
from itertools import islice
from typing import Any

from markovsir import checks
from markovsir.chains.reactions import Delay, Reaction, ReactionNetwork
from markovsir.checks import Real
from markovsir.deterministic import Deterministic, Flows, KermackMcKendrick, StagedFlows
from markovsir.epidemic.roles import Roles
from markovsir.errors import InvalidModel
from markovsir.expressions.trees import Operation, product, total
from markovsir.models import fields
from markovsir.models.continuous import ContinuousModel, Shape

MOST_STAGES = 1000


def stages_field() -> Any:
    help = "The number of stages of the infectious period, or inf for a fixed period."
    return fields.parameter(help, 1, partial(checked_stages, may_be_fixed=True), is_shown=False)


def checked_stages(name: str, stages: Any, *, may_be_fixed: bool = False) -> int | float:
    if may_be_fixed and isinstance(stages, float) and stages == math.inf:
        return math.inf
    if (count := checks.count(name, stages, least=1)) > MOST_STAGES:
        fixed = " For a fixed period give math.inf." * may_be_fixed
        raise InvalidModel(f"{name} must be at most {MOST_STAGES}, not {count}.{fixed}")
    return count


def checked_infectivity(infectivity: Any, stages: float) -> tuple[Real, ...]:
    if stages == math.inf:
        raise InvalidModel(
            "infectivity has one factor for each stage, so it needs a finite number of stages."
        )
    if isinstance(infectivity, str | dict | set) or not isinstance(infectivity, Iterable):
        raise InvalidModel(
            f"infectivity must be a sequence with one factor per stage, not {checks.shown(infectivity)}."
        )
    factors = tuple(
        checks.non_negative("each infectivity", factor, symbols=True)
        for factor in islice(infectivity, 2 * MOST_STAGES)
    )
    if len(factors) != stages:
        raise InvalidModel(
            f"infectivity needs one factor per stage, but it has {len(factors)} and stages={stages}. "
            f"Give {stages}, or stages={len(factors)}."
        )
    return factors


@lru_cache(64)
def staged_shape(latent_stages: int, stages: int, is_fixed: bool, has_infectivity: bool) -> Shape:
    """The network of SIR or SEIR. Each of m stages is left at m times the rate, so the mean period stays 1/rate."""
    species = ("s", *_names("e", latent_stages), *_names("i", stages), "r")
    latent, infectious = tuple(range(1, 1 + latent_stages)), tuple(range(1 + latent_stages, len(species) - 1))
    force = [
        product(f"infectivity[{k}]", each) if has_infectivity else each for k, each in enumerate(infectious)
    ]
    reactions = [
        Reaction(
            (0,), (1,), Operation("/", (product("beta", 0, total(*force)), "N")), "The rate of infection"
        )
    ]
    for members, name in (latent, "sigma"), (() if is_fixed else infectious, "gamma"):
        each = product(Fraction(len(members)), name) if len(members) > 1 else name
        reactions += [
            Reaction((k,), (k + 1,), product(each, k), f"The rate out of {species[k]}") for k in members
        ]
    network = ReactionNetwork(species, tuple(reactions), Delay(infectious[0], "gamma") if is_fixed else None)
    compartments = {"S": (0,), "E": latent, "I": infectious, "R": (len(species) - 1,)}
    compartments = {name: members for name, members in compartments.items() if members}
    return network, Roles(species, network.moves, compartments, (0,), latent + infectious)


class StagedModel(ContinuousModel):
    """Susceptible, perhaps exposed, infectious and recovered."""

    # The subclasses declare these fields, each in its own order. This class is not a dataclass, so it adds none.
    beta: Real
    gamma: Real
    recovered: int
    scaling: str
    stages: int | float

    def deterministic(self) -> Deterministic:
        """The ordinary differential equations (ODE) that the model follows in a large population.

        A fixed infectious period, `stages=math.inf`, gives a delay differential equation.

        Returns
        -------
        Deterministic
            The equations, with `r0`, `final_size`, `peak` and `solve(times)`. They start from the model's
            initial counts.

        Examples
        --------
        >>> import markovsir as ms
        >>> ode = ms.SIR(1000, beta=2).deterministic()
        >>> ode.r0, round(ode.final_size, 1), round(ode.peak, 1)
        (2.0, 797.2, 153.9)
        """
        epidemic = self._epidemic
        epidemic.check_fixed_start("An ODE")
        if epidemic.definitions:
            return Flows(self, epidemic)
        plain = KermackMcKendrick(
            self,
            population=self.population,
            infected=epidemic.cases_at_start,
            recovered=self.recovered,
            beta=self._mean_beta,
            gamma=self.gamma,
            scaling=self.scaling,
        )
        if self.stages == 1 and len(epidemic.roles.infected) == 1:
            return plain
        stages = epidemic.chain.stages
        assert stages is not None
        # A case that never leaves a stage never reaches the later ones, so the mean infectivity does not apply.
        is_latent_for_ever = 0 not in stages.infection and stages.leaving[0] == 0
        if is_latent_for_ever or (self.gamma == 0 and len(set(stages.infection.values())) > 1):
            return Flows(self, epidemic)
        return StagedFlows(self, epidemic, plain)

    @property
    def _mean_beta(self) -> Real:
        """beta times the mean infectivity."""
        return self.beta

    @property
    def _stages(self) -> int:
        """The number of infectious species in the network. A fixed period has one."""
        return 1 if self.stages == math.inf else int(self.stages)

    @property
    def _has_fixed_period(self) -> bool:
        return self.stages == math.inf and self.gamma != 0


def _names(letter: str, count: int) -> list[str]:
    return [letter] if count == 1 else [f"{letter}{stage}" for stage in range(1, count + 1)]
