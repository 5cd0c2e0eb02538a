"""A model that a user has given to validation, a fit, a sweep or the command."""

from typing import Any

from markovsir import checks
from markovsir.checks import Real
from markovsir.errors import InvalidModel
from markovsir.models.base import Model


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise InvalidModel(f"model must be a model such as ms.SIR(100, beta=2), not {checks.shown(model)}.")


def check_in_floats(model: Any, what: str) -> None:
    """Refuse all but a model whose numbers floats can solve. `what` needs them so, as in "A likelihood"."""
    check_model(model)
    if model._symbols:
        raise checks.needs_numbers(what)
    model._check_floats()


def arguments_of(model: Model[Any]) -> dict[str, Any]:
    """Those that would make it again."""
    return {field.name: getattr(model, field.name) for field in model._fields()}


def adjustable(model: Model[Any]) -> dict[str, Real]:
    """Its rates and chances. The length of a step is neither: it sets the clock."""
    return {name: value for name, value in model._parameters.items() if not (name == "dt" and model._clock)}
