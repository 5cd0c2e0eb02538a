"""A model in continuous time that is run in steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from markovsir import checks
from markovsir.chains.chain import Chain
from markovsir.chains.clock import Clock
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.stepped_chain import SteppedChain
from markovsir.chains.stepping import LINEAR, RULES, Stepping
from markovsir.chains.structure import BIRTH
from markovsir.checks import Real
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import NoSuchQuestion
from markovsir.jobs.budget import Budget
from markovsir.models.base import Model
from markovsir.models.derived.base import DerivedModel
from markovsir.models.discrete import DiscreteModel
from markovsir.models.fields import step_length
from markovsir.numbers.arithmetic import as_typed
from markovsir.numbers.rounding import is_in_range
from markovsir.results.steps import StepLaw
from markovsir.runtime.thread_safety import cached_property
from markovsir.simulation import multinomial
from markovsir.simulation.record import Simulator


@dataclass(frozen=True, repr=False)
class SteppedModel(DerivedModel[StepLaw]):
    """What `stepped` gives."""

    model: Model[Any]
    dt: Real
    rule: str

    transition_matrix = DiscreteModel.transition_matrix

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(dt=step_length("dt", self.dt), rule=checks.choice("rule", self.rule, RULES))
        if checks.is_symbolic(self.dt) and self.model._chain.is_timed:
            raise checks.needs_numbers("A model that depends on the time")
        _check_hazards(self._epidemic.chain)

    if not TYPE_CHECKING:  # A type checker would take this to allow any attribute.

        def __getattr__(self, name):
            if name == "deterministic":
                return self.model.deterministic
            if name == "quasi_stationary" and hasattr(self.model, name):
                raise NoSuchQuestion(
                    "A stepped model has no quasi_stationary(). Ask the model in continuous time, or this one for "
                    "transient(times) at a late time."
                )
            is_continuous = name in ("generator", "embedded", "quasi_stationary", "stepped", "on_graph")
            return (Model if is_continuous else DerivedModel).__getattr__(self, name)

    def replace(self, /, **changes: Any) -> Self:
        """Make a copy with another `dt` or `rule`, or in which some arguments of the original model are changed.

        Parameters
        ----------
        **changes
            `dt`, `rule`, or what the original model's `replace` takes, such as `beta=3`. If the original model has a
            parameter called `dt` or `rule`, the name means that parameter.

        Returns
        -------
        Model
            The changed model.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIS(20, beta=2).stepped(1).replace(beta=3, dt=0.5)
        SIS(population=20, beta=3, gamma=1, infected=1, scaling='N').stepped(0.5)
        """
        taken = {*self.model._parameters, *self.model._epidemic.compartments}
        own = {name: changes.pop(name) for name in ("dt", "rule") if name in changes.keys() - taken}
        return type(self)(self.model.replace(**changes), own.get("dt", self.dt), own.get("rule", self.rule))

    def _made_from(self, model: Model[Any]) -> Self:
        return type(self)(model, self.dt, self.rule)

    @property
    def _call(self) -> str:
        return f"stepped({checks.shown(self.dt)}{f', rule={self.rule!r}' * (self.rule == LINEAR)})"

    @property
    def _root(self) -> Model[StepLaw]:
        return self

    @property
    def _clock(self) -> Clock:
        return Clock(as_typed(self.dt))

    @cached_property
    def _epidemic(self) -> Epidemic[SteppedChain]:
        epidemic = self.model._epidemic
        infecting = frozenset(filter(epidemic.roles.is_case, epidemic.roles.moves))

        def in_steps(continuous: Chain) -> SteppedChain:
            chain = cast(ReactionChain, continuous)
            species = len(chain.initial) - len(chain.hidden)
            return SteppedChain.of(Stepping(chain.rates, species, self._step, self.rule, infecting), chain)

        stepped = epidemic.on(in_steps(epidemic.chain))
        if epidemic.chain.hidden:
            stepped.plain = in_steps(epidemic.plain)
        return stepped

    @property
    def _numbers(self) -> dict[str, Real]:
        return {"dt": self.dt} | self.model._numbers

    @property
    def _symbols(self) -> list[Real]:
        return self.model._symbols + [self.dt] * checks.is_symbolic(self.dt)

    @property
    def _is_seeded_at_random(self) -> bool:
        return self.model._is_seeded_at_random

    @property
    def _resizing(self) -> tuple[int, Callable[[int], Self]] | None:
        return self.model._resizing and (self.population, self._resized)

    def _start_fields(self) -> dict[str, str]:  # type: ignore[override]
        return self.model._start_fields()

    def _resized(self, population: int) -> Self:
        return self._made_from(self.model._resized(population))

    def _beyond_floats(self) -> str | None:
        is_beyond = checks.is_symbolic(self.dt) or not is_in_range(self.dt)
        return "dt" if is_beyond else self.model._beyond_floats()

    def _simulator(self) -> Simulator:
        return multinomial.simulator(self._epidemic)

    @property
    def _continuous(self) -> Model[Any]:
        """The original model from this one's start. The form of its rates tells whether an epidemic ends."""
        return self.model._with_epidemic(self._epidemic.on(self._epidemic.chain.continuous))

    def _check_final_size(self, budget: Budget) -> None:
        self._continuous._check_final_size(budget)

    def _check_ends(self, budget: Budget, what: str = "duration", *, from_every_state: bool = False) -> None:
        self._continuous._check_ends(budget, what, from_every_state=from_every_state)


def _check_hazards(chain: SteppedChain) -> None:
    """Refuse a probability above 1 where it shows without a search. A solve refuses one in any state that it meets."""
    start, stages = chain.start_distribution.states[:, 0], chain.is_plain and chain.continuous.stages
    for exit in chain.stepping.exits:
        now = exit.at(chain.time)
        if (
            exit.source == BIRTH
            or start[exit.source]
            or (not exit.reads and chain.ceilings[: exit.source + 1][-1])
        ):
            now.checked(start.tolist())
        if stages and exit.is_linear and exit.source == stages.pool and start[list(stages.stages)].any():
            # All but one can be infected in the same step, and then move through the stages together.
            ahead = np.flatnonzero(start[list(stages.stages)]).min()
            for stage in stages.stages if start[stages.pool] else ():
                crowded = np.zeros_like(start)
                crowded[stages.pool] = 1
                crowded[stage] = (
                    start[stages.pool]
                    - 1
                    + start[list(stages.stages[: stages.stages.index(stage) + 1])].sum()
                )
                if ahead <= max(stages.infection, default=-1):
                    now.checked(crowded.tolist())
