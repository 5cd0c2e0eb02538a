"""A model that starts at random."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

from markovsir import checks
from markovsir.chains.chain import Chain
from markovsir.chains.starts import Start
from markovsir.checks import Real
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget
from markovsir.models import start_tables
from markovsir.models.base import L, Model
from markovsir.models.derived.base import DerivedModel
from markovsir.models.derived.on_graph import graph_model_of
from markovsir.results.transient import Transient
from markovsir.runtime.thread_safety import cached_property
from markovsir.simulation.record import Simulator


@dataclass(frozen=True, repr=False, eq=False)
class StartedModel(DerivedModel[L]):
    """What `Model.starting_from` gives: a model with a random start, which answers the questions of any model."""

    #: A `Transient` at one time, a table as a dict of columns, or the `Start` of a forecast.
    start: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.start, Transient | Start):
            self._set(start=start_tables.columns_of(self.start))
        self._epidemic  # noqa: B018 - This checks the start against the model.

    def _made_from(self, model: Model[L]) -> Self:
        if isinstance(self.start, Start):
            shapes = [
                (each.roles.species, each.chain.population)
                for each in (self.model._epidemic, model._epidemic)
            ]
            if shapes[0] != shapes[1]:
                raise InvalidModel(
                    "A forecast starts from states of its own compartments and population, so those cannot be changed. "
                    "Change the model first, and forecast again from the data."
                )
        return type(self)(model, self.start)

    @property
    def _call(self) -> str:
        if isinstance(self.start, Start):
            return "starting_from(the state at the end of the data)"
        if isinstance(self.start, Transient):
            return f"starting_from(the state at t = {self.start.times})"
        count = self._start.states.shape[1]
        return f"starting_from({count} state{'s' * (count != 1)})"

    def _text(self, without: Collection[str] = ()) -> str:
        """The start replaces the initial counts, so the fields that give them are left out."""
        return super()._text({*without, *self.model._start_fields().values()})

    @property
    def _title(self) -> str:
        return super()._title if hasattr(self.model, "_title") else self._text()

    @cached_property
    def _start(self) -> Start:
        if isinstance(self.start, Start):
            return self.start
        epidemic, on_graph = self.model._epidemic, graph_model_of(self.model)
        if not isinstance(self.start, Transient):
            return on_graph._start_of(self.start) if on_graph else start_tables.start_of(self.start, epidemic)
        if on_graph:
            on_graph._check_classes(self.start.model)
        other = self.start._epidemic
        shapes = [(each.roles.species, each.coordinates, each.chain.population) for each in (other, epidemic)]
        if shapes[0][:2] != shapes[1][:2] or (
            epidemic.keeps_population and not (other.keeps_population and shapes[0] == shapes[1])
        ):
            (names, _, size), (own_names, _, own_size) = shapes
            raise InvalidModel(
                f"The start is a state of {size} people in {', '.join(names)}, but this model has {own_size} in "
                f"{', '.join(own_names)}. Give a transient of a model with the same compartments and population."
            )
        return self.start._as_start()

    @cached_property
    def _epidemic(self) -> Epidemic[Chain]:
        epidemic = self.model._epidemic
        return epidemic.on(epidemic.chain.before_triggers.started_from(self._start))

    @cached_property
    def _restarted(self) -> Model[L]:
        """The original model with this chain in place of its own. It knows whether such an epidemic ends."""
        return self.model._with_epidemic(self._epidemic)

    @property
    def _symbols(self) -> list[Real]:
        probabilities = self._start.probabilities
        own = list(filter(checks.is_symbolic, probabilities)) if probabilities.dtype == object else []
        return self.model._symbols + list({symbol for each in own for symbol in each.free_symbols})

    def _simulator(self) -> Simulator:
        return self._restarted._simulator()

    def _beyond_floats(self) -> str | None:
        return super()._beyond_floats() or ("start" if self._symbols else None)

    def _check_final_size(self, budget: Budget) -> None:
        self._restarted._check_final_size(budget)

    def _check_ends(self, budget: Budget, what: str = "duration", *, from_every_state: bool = False) -> None:
        self._restarted._check_ends(budget, what, from_every_state=from_every_state)
