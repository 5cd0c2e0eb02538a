"""A derived model as the original model and what was done to it, for files, sweeps and the command."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple, cast

from markovsir.arrays import Number
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Options
from markovsir.models.base import Model
from markovsir.models.continuous import ContinuousModel
from markovsir.models.derived.given import GivenModel
from markovsir.models.derived.in_steps import SteppedModel
from markovsir.models.derived.on_graph import GraphModel
from markovsir.models.derived.started import StartedModel
from markovsir.models.graphs.contact_graph import ContactGraph


class Derivation(NamedTuple):
    #: The argument of `starting_from`: a `Transient`, a dict of columns, or None.
    start: Any = None
    #: The argument of `given`, or None.
    condition: str | None = None
    #: The arguments of `on_graph`, or None.
    graph: ContactGraph | None = None
    infected_nodes: tuple[Hashable, ...] | None = None
    #: The arguments of `stepped`, by name, or None.
    steps: dict[str, Any] | None = None

    def with_changes(self, model: Model[Any], changes: dict[str, Any]) -> Model[Any]:
        """Applied to a changed copy of the original model. `dt` and `rule` may change too."""
        own = {name: changes[name] for name in self.steps_among(model) if name in changes}
        changed = model.replace(**{name: value for name, value in changes.items() if name not in own})
        return self._replace(steps=self.steps and self.steps | own).applied_to(changed)

    def steps_among(self, model: Model[Any]) -> list[str]:
        """The arguments of `stepped` whose names the original model does not use."""
        return [
            name
            for name in self.steps or ()
            if name not in (*model._parameters, *getattr(model, "initial", ()))
        ]

    def applied_to(self, model: Model[Any]) -> Model[Any]:
        if self.graph is not None:
            model = cast(ContinuousModel, model).on_graph(self.graph, self.infected_nodes)
        if self.steps is not None:
            model = cast(ContinuousModel, model).stepped(**self.steps)
        if self.start is not None:
            model = model.starting_from(self.start)
        return model if self.condition is None else model.given(self.condition)


def taken_apart(model: Any) -> tuple[Any, Derivation]:
    """The original model, and the derivation that makes this one from it."""
    start = condition = None
    if isinstance(model, GivenModel):
        model, condition = model.model, model.condition
    if isinstance(model, StartedModel):
        model, start = model.model, model.start
    derivation = Derivation(start, condition)
    if isinstance(model, SteppedModel):
        model, derivation = model.model, derivation._replace(steps={"dt": model.dt, "rule": model.rule})
    if isinstance(model, GraphModel):
        model, derivation = (
            model.model,
            derivation._replace(graph=model._graph, infected_nodes=model.infected_nodes),
        )
    return model, derivation


def probability_of_condition(model: Any, options: Options) -> Number | None:
    """The `probability` of a model made by `given`, in the options' number type. It is None for any other model."""
    if not isinstance(model, GivenModel):
        return None
    kept = {name: value for name, value in options.items() if name != "method"}
    return model._chance(model._budget(cast(Options, kept)))[0]


def check_start_is_kept(model: Model[Any], names: Iterable[str]) -> None:
    """Refuse to set an initial count of a model whose start is then replaced, since that would have no effect."""
    model = taken_apart(model)[0]
    counts = {*model._start_fields().values(), *getattr(model, "initial", ())}
    if overridden := [name for name in names if name in counts]:
        raise InvalidModel(
            f"{overridden[0]} cannot be set as well as a start, which gives all the initial counts. Put it in the "
            "start, or give no start."
        )
