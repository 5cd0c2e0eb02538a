"""The library's models as the command line sees them, so that a new one needs no code here."""

import dataclasses
import inspect
import re
from typing import Any

import click

import markovsir
from markovsir.cli import values
from markovsir.models.base import Model

#: What the examples in the help give for a parameter of this name. Any other that is required gets 1.
_EXAMPLE_VALUES = {
    "population": "30",
    "beta": "2",
    "p": "0.1",
    "dt": "0.1",
    "contacts": "5..15",
    "infectious_period": "2",
}


def discover() -> dict[str, type[Model[Any]]]:
    """Every public model, by its name in kebab case."""
    public = (getattr(markovsir, name) for name in markovsir.__all__)
    return {
        re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "-", kind.__name__).lower(): kind
        for kind in public
        if inspect.isclass(kind) and issubclass(kind, Model) and not inspect.isabstract(kind)
    }


def options(kind: type[Model[Any]]) -> list[click.Option]:
    return [
        click.Option(
            [_flag(field), field.name], metavar="VALUE", required=_is_required(field), help=_help(field)
        )
        for field in _fields(kind)
    ]


def make(kind: type[Model[Any]], given: dict[str, Any]) -> Model[Any]:
    """The model, from the text of the options that were given."""
    return kind(
        **{
            field.name: values.parameter(field.name, given[field.name], field.type)
            for field in _fields(kind)
            if field.name in given
        }
    )


def parameters(model: Model[Any]) -> dict[str, Any]:
    return {field.name: getattr(model, field.name) for field in _fields(type(model))}


def example(kind: type[Model[Any]]) -> str:
    """Options that make a small model."""
    return " ".join(
        f"{_flag(field)} {_EXAMPLE_VALUES.get(field.name, 1)}"
        for field in _fields(kind)
        if _is_required(field) or field.name in _EXAMPLE_VALUES
    )


def summary(kind: type[Model[Any]]) -> str:
    """The first paragraph of the docstring. The others are about Python."""
    return (inspect.getdoc(kind) or "").partition("\n\n")[0]


def _fields(kind: type[Model[Any]]) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(kind) if field.init]


def _flag(field: dataclasses.Field[Any]) -> str:
    return f"--{field.name.replace('_', '-')}"


def _is_required(field: dataclasses.Field[Any]) -> bool:
    return field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING


def _help(field: dataclasses.Field[Any]) -> str:
    default = "" if field.default in (dataclasses.MISSING, None) else f"  [default: {field.default}]"
    return f"{field.metadata.get('help', '')}{default}"
