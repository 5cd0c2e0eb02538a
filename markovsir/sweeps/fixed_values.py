"""The values of a model that a sweep leaves as they are."""

from collections.abc import Collection, Mapping
from typing import Any

from markovsir.models.base import Model
from markovsir.models.compartmental import Compartmental
from markovsir.models.interface import arguments_of
from markovsir.models.parameters import table_of, time_of


def fixed_arguments(model: Model[Any], swept: Collection[str]) -> dict[str, Any]:
    """A model without triggers does not mention them, so its rows stay as they are in files that have none."""
    arguments = arguments_of(model)
    if not isinstance(model, Compartmental):
        return unswept(arguments, swept)
    # Its parameters and initial counts are swept by name, and such a name comes before that of an argument.
    own = {name: arguments[name] or {} for name in ("parameters", "initial")}
    arguments |= {name: unswept(values, swept) for name, values in own.items()}
    whole = set(swept).difference(*own.values()) | (set() if model.triggers else {"triggers"})
    return unswept(arguments, whole)


def unswept(values: Mapping[str, Any], swept: Collection[str]) -> dict[str, Any]:
    """The values without those that are swept, and their tables without the entries that are."""
    kept = {name: value for name, value in values.items() if name not in swept}
    for key in swept:
        if (name := table_of(key)) in kept and isinstance(table := values[name], Mapping):
            kept[name] = {time: each for time, each in kept[name].items() if time != time_of(key, table)}
    return kept
