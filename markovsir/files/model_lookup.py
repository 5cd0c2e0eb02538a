"""The library's models and their fields, as files and the command name them. A new model needs no code here."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from typing import Any

from markovsir.models.base import Model

#: The name of the one model that cannot be given by a few numbers.
DECLARED = "compartmental"
#: The name of the model that has no Markov chain. It too is given only in a file.
MULTITYPE = "multitype"


def all_models() -> dict[str, type[Model[Any]]]:
    """Every model class, by its name in kebab case, such as "reed-frost"."""
    kinds = {
        re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "-", kind.__name__).lower(): kind
        for kind in _descendants(Model)
        if _is_offered(kind)
    }
    return dict(sorted(kinds.items()))


def named_models() -> dict[str, type[Model[Any]]]:
    return {name: kind for name, kind in all_models().items() if name != DECLARED}


def is_required(field: dataclasses.Field[Any]) -> bool:
    return field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING


def _is_offered(kind: type[Any]) -> bool:
    """Whether users can ask for this class. Base classes and the faulty variants for validation are left out."""
    is_whole = "__dataclass_fields__" in vars(kind) and not inspect.isabstract(kind)
    package, _, module = kind.__module__.rpartition(".")
    return is_whole and package == "markovsir.models" and module != "continuous"


def _descendants(kind: type[Any]) -> Iterator[type[Any]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)
