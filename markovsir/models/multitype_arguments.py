"""Checks on the arguments of a `Multitype`. Each returns the value to store."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from markovsir import checks
from markovsir.checks import Real
from markovsir.errors import InvalidModel
from markovsir.models.frozen import Frozen

#: The type of everybody in a household that is given by two numbers.
UNNAMED = "all"
#: The power of N that each of these scalings stands for.
EXPONENTS = {"N": 1, "none": 0}
#: No study needs a higher power of N, and a fit needs a finite range.
LARGEST_EXPONENT = 10


def people(susceptible: Any, infected: Any) -> tuple[Any, Any]:
    """Two numbers, or two dicts by type. Beside a dict, 0 stands for nobody."""
    given = {"susceptible": _counts("susceptible", susceptible), "infected": _counts("infected", infected)}
    if any(isinstance(counts, dict) for counts in given.values()):
        for name, counts in given.items():
            if isinstance(counts, int) and counts:
                raise InvalidModel(
                    f"{name} must be a dict by type, such as {{'adult': {counts}}}, not {counts}. Give both "
                    "susceptible and infected by type, or both as numbers."
                )
        given = {name: counts or Frozen() for name, counts in given.items()}
    if not any(any(counts.values()) if isinstance(counts, dict) else counts for counts in given.values()):
        raise InvalidModel(
            "susceptible and infected count nobody, but a household needs at least one person."
        )
    return given["susceptible"], given["infected"]


def factors(name: str, value: Any, types: Sequence[str]) -> dict[str, Real] | None:
    if value is None:
        return None
    entries = _entries(name, value, types, "0.5").items()
    return Frozen(
        (key, checks.non_negative(f"{name}.{key}", factor, symbols=True)) for key, factor in entries
    )


def mixing(value: Any, types: Sequence[str]) -> dict[str, Any] | None:
    if value is None:
        return None
    if hasattr(value, "iterrows"):  # The rows of a DataFrame infect its columns.
        value = dict(value.iterrows())
    elif isinstance(value, list | tuple | np.ndarray):
        matrix = np.array(value, object)
        if matrix.shape != (len(types), len(types)):
            raise InvalidModel(
                f"mixing must have a row and a column for each of {', '.join(types)}, not the shape {matrix.shape}."
            )
        value = {i: dict(zip(types, row, strict=True)) for i, row in zip(types, matrix, strict=True)}
    rows = _entries("mixing", value, types, f"{{{types[-1]!r}: 0.5}}")
    return Frozen((key, factors(f"mixing.{key}", row, types) or Frozen()) for key, row in rows.items())


def shape(value: Any) -> Real:
    if isinstance(value, float) and value == math.inf:
        return math.inf
    number = checks.quantity("shape", value)
    if checks.surely(number <= 0):
        raise InvalidModel(
            f"shape must be above 0, or math.inf for a fixed period, not {checks.shown(value)}."
        )
    return number


def scaling(value: Any) -> str | Real:
    if isinstance(value, str) and value in (*EXPONENTS, "N-1"):
        return value
    try:
        exponent: Any = checks.quantity("scaling", value)
    except InvalidModel:
        exponent = math.inf
    if checks.surely(abs(exponent) > LARGEST_EXPONENT):
        raise InvalidModel(
            f"scaling must be 'N', 'N-1', 'none', or a power of N from {-LARGEST_EXPONENT} to {LARGEST_EXPONENT}, "
            f"not {checks.shown(value)}."
        )
    return cast(Real, exponent)


def _counts(name: str, value: Any) -> Any:
    if not _is_keyed(value):
        if isinstance(value, list | tuple) or np.ndim(value):
            raise InvalidModel(
                f"{name} must be a number, or a dict by type such as {{'child': 2}}, not {checks.shown(value)}."
            )
        return checks.count(name, value)
    for key in dict(value):
        if not isinstance(key, str) or not key.strip() or "." in key or "," in key or key == "probability":
            raise InvalidModel(
                f"{name} must name each type by text with no dot or comma, other than 'probability', not by "
                f"{checks.shown(key)}."
            )
    return Frozen((str(key), checks.count(f"{name}.{key}", count)) for key, count in value.items())


def _entries(name: str, value: Any, types: Sequence[str], example: str) -> dict[str, Any]:
    """A dict whose keys are types. A key that is no type would have no effect, and is probably mistyped."""
    if not _is_keyed(value):
        raise InvalidModel(
            f"{name} must be a dict by type, such as {{{types[0]!r}: {example}}}, not {checks.shown(value)}."
        )
    for key in dict(value):
        if key not in types:
            raise InvalidModel(
                f"{name} must name only the types {', '.join(map(repr, types))}, not {checks.shown(key)}."
                f"{checks.hint(key, types)} To add a type that this household has none of, give it 0 people in "
                "susceptible."
            )
    return dict(value)


def _is_keyed(value: Any) -> bool:
    """Whether this is a dict or a pandas Series."""
    return isinstance(value, Mapping) or hasattr(value, "to_dict")
