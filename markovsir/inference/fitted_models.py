"""What a fit asks of its subject: a `Model`, a `Multitype`, or a model with an observation."""

from typing import Any, NamedTuple, TypeAlias

from markovsir.checks import Real
from markovsir.models import interface, multitype
from markovsir.models.base import Model
from markovsir.models.derived.derivation import taken_apart
from markovsir.models.multitype import Multitype
from markovsir.observations import Observation

AnyModel: TypeAlias = Model[Any] | Multitype


class Observed(NamedTuple):
    model: Model[Any]
    observation: Observation

    def replace(self, /, **changes: Any) -> "Observed":
        own = {name: changes.pop(name) for name in self.observation.parameters if name in changes}
        return Observed(
            self.model.replace(**changes) if changes else self.model,
            self.observation.replace(**own) if own else self.observation,
        )


Subject: TypeAlias = AnyModel | Observed


def model_of(subject: Subject) -> AnyModel:
    return subject.model if isinstance(subject, Observed) else subject


def adjustable(model: Subject) -> dict[str, Real]:
    """The parameters that can be estimated, by name."""
    if isinstance(model, Observed):
        return adjustable(model.model) | model.observation.parameters
    return multitype.parameters_of(model) if isinstance(model, Multitype) else interface.adjustable(model)


def check_in_floats(model: AnyModel, what: str) -> None:
    if isinstance(model, Multitype):
        multitype.check_numbers(model, what)
    else:
        interface.check_in_floats(model, what)


def has_random_start(model: Model[Any]) -> bool:
    """A stepped chain also keeps what the triggers did at time 0 as a distribution, but that is not random."""
    may_be_random = bool(taken_apart(model)[1].graph) or not interface.has_own_start(model)
    return may_be_random and interface.epidemic_of(model).chain.random_start is not None


def name_of(model: Subject) -> str:
    """The kind of model, for a message."""
    original, derivation = taken_apart(model_of(model))
    condition = derivation.condition
    return (
        type(original).__name__
        + " on a graph" * bool(derivation.graph)
        + " in steps" * bool(derivation.steps)
        + (f" given {condition!r}" if condition else "")
    )
