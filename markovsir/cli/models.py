"""The library's models as the command line sees them, so that a new one needs no code here."""

import dataclasses
import inspect
from typing import Any

import click

from markovsir.checks import Real
from markovsir.files.model_lookup import is_required, named_models
from markovsir.models.base import Model
from markovsir.models.continuous import ContinuousModel
from markovsir.models.interface import fields_of

#: What the examples in the help give for a parameter of this name. Any other that is required gets 1.
_EXAMPLE_VALUES = {
    "population": "30",
    "beta": "2",
    "p": "0.1",
    "dt": "0.1",
    "contacts": "5..15",
    "infectious_period": "2",
}


def options(kind: type[Model[Any]], *, are_required: bool) -> list[click.Option]:
    return [
        click.Option(
            [flag(field), field.name],
            metavar="VALUE",
            required=are_required and is_required(field),
            help=_help(kind, field),
        )
        for field in fields_of(kind)
    ]


def transmission(kind: type[Model[Any]]) -> str:
    """The name of the model's first rate or probability, which the examples use as its transmission parameter."""
    return next(field.name for field in fields_of(kind) if field.type is Real)


def example(kind: type[Model[Any]], without: str | None = None) -> str:
    """Options that make a small model."""
    # An endemic infection lasts exponentially long in beta, and its times take as much longer to solve.
    values = _EXAMPLE_VALUES | ({"beta": "1.5"} if hasattr(kind, "quasi_stationary") else {})
    return " ".join(
        f"{flag(field)} {values.get(field.name, 1)}"
        for field in fields_of(kind)
        if (is_required(field) or field.name in _EXAMPLE_VALUES) and field.name != without
    )


def summary(kind: type[Model[Any]]) -> str:
    """The first paragraph of the model's docstring. The later paragraphs and sections are about Python."""
    return (inspect.getdoc(kind) or "").partition("\n\n")[0]


def flag(field: dataclasses.Field[Any]) -> str:
    return f"--{field.name.replace('_', '-')}"


def all_flags() -> set[str]:
    return {flag(field) for kind in named_models().values() for field in fields_of(kind)}


def _help(kind: type[Model[Any]], field: dataclasses.Field[Any]) -> str:
    default = "" if field.default in (dataclasses.MISSING, None) else f"  [default: {field.default}]"
    forms = " It may be random, as in 1..3 or 1:0.9,5:0.1." * (field.name == "infected")
    if issubclass(kind, ContinuousModel) and field.name == transmission(kind):
        forms = " Any rate may be an expression such as '2*exp(-t/9)', or a table of time:value such as 0:2,10:0.5."
    return f"{field.metadata.get('help', '')}{forms}{default}"
