"""What a fit asks of a model, which is a `Model` or a `Multitype`."""

from collections.abc import Collection
from typing import Any, TypeAlias

from markovsir.checks import Real
from markovsir.models import interface, multitype
from markovsir.models.base import Model
from markovsir.models.derived.derivation import taken_apart
from markovsir.models.multitype import Multitype

AnyModel: TypeAlias = Model[Any] | Multitype


def adjustable(model: AnyModel) -> dict[str, Real]:
    """The parameters that can be estimated, by name."""
    return multitype.parameters_of(model) if isinstance(model, Multitype) else interface.adjustable(model)


def check_in_floats(model: AnyModel, what: str) -> None:
    if isinstance(model, Multitype):
        multitype.check_numbers(model, what)
    else:
        interface.check_in_floats(model, what)


def name_of(model: AnyModel) -> str:
    """The kind of model, for a message."""
    original, (_, condition) = taken_apart(model)
    return type(original).__name__ + (f" given {condition!r}" if condition else "")


def described(model: AnyModel, without: Collection[str]) -> str:
    """The model's repr, with some fields left out."""
    if isinstance(model, Multitype):
        return multitype.described(model, without)
    return interface.described(model, without)
