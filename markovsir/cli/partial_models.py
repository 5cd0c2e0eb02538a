"""A model as far as the user has given it, by a name and options or by a file."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from click import UsageError

from markovsir.checks import Real
from markovsir.cli import models, values
from markovsir.files import notation
from markovsir.files.model_files import DERIVING, ModelFile, derived
from markovsir.files.model_lookup import is_required
from markovsir.models.base import Model
from markovsir.models.interface import fields_of
from markovsir.models.parameters import table_of
from markovsir.observations import Observation


class PartialModel(NamedTuple):
    #: The type of each value that makes the model, by name.
    types: dict[str, Any]
    #: The names that the user gave a value.
    given: Collection[str]
    #: `model(**changes)` makes the model. The changes override the values that the user gave.
    model: Callable[..., Model[Any]]
    #: Whether a table gives the initial counts.
    has_start: bool
    #: The observation that a model file holds.
    observation: Observation | None = None

    def type_of(self, name: str) -> Any:
        """The type of a value, or of a table's entry such as beta[10]. It is None for any other name."""
        return ({"dt": Real, "rule": str} | self.types).get(table_of(name) or name)


def of_options(kind: type[Model[Any]], texts: dict[str, Any]) -> PartialModel:
    types = _types(kind)
    given = {name: notation.parameter(name, texts[name], types[name]) for name in types if name in texts}
    deriving, settings = _deriving(texts), values.settings(texts.get("set", ()))
    if others := [name for name in settings if not table_of(name)]:
        raise UsageError(
            f"With a named model, --set changes an entry of a table, as in 'beta[10]=0.5'. Give {others[0]} by its own "
            "option."
        )

    def model(**changes: Any) -> Model[Any]:
        entries = {name: notation.scalar(text) for name, text in settings.items()}
        entries |= {name: changes.pop(name) for name in list(changes) if table_of(name)}
        for field in fields_of(kind):
            if is_required(field) and field.name not in given | changes:
                raise UsageError(f"Missing option '{models.flag(field)}'.")
        steps = {name: changes.pop(name) for name in ("dt", "rule") if name in changes.keys() - types}
        made = kind(**given | changes)
        made = made.replace(**entries) if entries else made
        for key in sorted(deriving | steps, key=DERIVING.index):
            made = derived(made, key, deriving | steps, given | changes)
        return made

    return PartialModel(types, given, model, "start" in deriving)


def of_file(file: ModelFile, texts: dict[str, Any]) -> PartialModel:
    settings = values.settings(texts["set"])
    observation = file.observation(
        {name: settings.pop(name) for name in file.observed_parameters if name in settings}
    )
    types = _types(file.kind) | dict.fromkeys(file.declared_parameters, Real)
    deriving = _deriving(texts)
    return PartialModel(
        types,
        {*settings, *file.given},
        lambda **changes: file.model(settings | changes, deriving),
        file.has_start or "start" in deriving.keys() | (settings.keys() - types),
        observation,
    )


def _deriving(texts: dict[str, Any]) -> dict[str, Any]:
    """The graph, the steps, the start and the condition that the options give, in the order in which they apply."""
    conditions = texts["given"]
    found = {
        "graph": values.only("--graph", texts.get("graph", ())),
        "infected_nodes": ",".join(texts.get("infected_nodes", ())) or None,
        "directed": texts.get("directed"),
        **{key: notation.scalar(texts[f"step_{key}"]) for key in ("dt", "rule") if f"step_{key}" in texts},
        "start": values.only("--start", texts["start"]),
        "given": " and ".join(f"({each})" if len(conditions) > 1 else each for each in conditions)
        if conditions
        else None,
    }
    return {key: value for key, value in found.items() if value is not None}


def _types(kind: type[Model[Any]]) -> dict[str, Any]:
    return {field.name: field.type for field in fields_of(kind)}
