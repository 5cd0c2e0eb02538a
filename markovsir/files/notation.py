"""Parsing of values typed in an option or a model file. Only the syntax is checked here; the model checks the rest."""

import re
import typing
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from types import NoneType, UnionType
from typing import Any

from markovsir import checks
from markovsir.errors import InvalidModel
from markovsir.files.dates import is_date
from markovsir.numbers.arithmetic import as_typed

_LONGEST_LIST = 10**6


def scalar(text: str) -> Any:
    """Parse an int, a float, or a Fraction if no float equals what was typed. Anything else stays text."""
    with suppress(ValueError):
        return int(text)
    with suppress(ValueError, ArithmeticError):
        if Decimal(repr(float(text))) == Decimal(text):
            return float(text)
    with suppress(InvalidModel):
        return checks.real("a number", text)
    return text


def plainest(number: Fraction) -> checks.Real:
    """The number as an int or a float if that is read back as exactly the same number, and otherwise as a Fraction."""
    if number.denominator == 1 and abs(number) < 10**16:
        return number.numerator
    return float(number) if abs(number) < 1e308 and as_typed(float(number)) == number else number


def time(text: str) -> Any:
    """Parse a number. A date stays text, also if it is written as 20240331."""
    return text if is_date(text.strip()) else scalar(text)


def parameter(name: str, text: str, annotation: Any) -> Any:
    """Parse a model's field: `0.1`, `5..15`, `2,3,7`, or `2:0.5,6:0.5`.

    The last form gives a dict, or a list of pairs if the field takes pairs.
    """
    if annotation is checks.Real:
        return varying(name, text)
    forms = _alternatives(annotation)
    if forms == [str] or ("," in text and annotation is int):  # The model refuses 1,000 as it was typed.
        return text
    if name == "infected" and re.fullmatch(r"\s*\d{1,3}(,\d{3})+\s*", text):
        raise InvalidModel(
            f"infected must be a whole number or a list, and {checks.shown(text)} could be either. Write a number "
            "without commas, or a list with a space after each comma."
        )
    if ":" in text:
        pairs = [_pair(name, item) for item in text.split(",")]
        return pairs if any(map(_holds_pairs, forms)) else mapping(name, pairs)
    if "," in text:
        return joined(name, (run(name, item) for item in text.split(",")))
    return run(name, text) if all(map(_is_collection, forms)) else _item(name, text)


def varying(name: str, text: str) -> Any:
    """Parse a number, or a table of times and values such as `0:2,10:0.5`. An expression stays text."""
    if ":" not in text:
        return scalar(text)
    rows = [row.split(":") for row in text.strip().removeprefix("{").removesuffix("}").split(",")]
    if any(len(row) != 2 for row in rows):
        raise InvalidModel(
            f"The table of {name} needs a time and a value in each row, as in 0:2,10:0.5, not {checks.shown(text)}."
        )
    return mapping(name, ((scalar(time.strip()), scalar(value.strip())) for time, value in rows))


def name_of(text: str) -> str:
    """A name in which a hyphen may stand for an underscore. The time in an entry such as beta[1e-3] is kept."""
    name, bracket, time = text.strip().partition("[")
    return name.replace("-", "_") + bracket + time


def _item(name: str, text: str) -> Any:
    return _range(name, text) if ".." in text else scalar(text)


def run(name: str, text: str) -> Iterable[Any]:
    return _range(name, text) if ".." in text else [scalar(text)]


def _range(name: str, text: str) -> range:
    first, last = (checks.count(f"each end of a range of {name}", scalar(end)) for end in text.split("..", 1))
    if first > last:
        raise InvalidModel(f"a range of {name} must rise, as in {last}..{first}, not {checks.shown(text)}.")
    check_length(name, last - first + 1)
    return range(first, last + 1)


def joined(name: str, runs: Iterable[Iterable[Any]]) -> list[Any]:
    values: list[Any] = []
    for each in runs:
        values += each
        check_length(name, len(values))
    return values


def check_length(name: str, length: int) -> None:
    if length > _LONGEST_LIST:
        raise InvalidModel(f"{name} may list at most {_LONGEST_LIST:,} values, not {checks.shown(length)}.")


def _pair(name: str, text: str) -> tuple[Any, Any]:
    if text.count(":") != 1:
        raise InvalidModel(f"each pair in {name} must have one colon, as in 6:2, not {checks.shown(text)}.")
    left, right = text.split(":")
    if left.strip().isalpha():
        raise InvalidModel(
            f"each pair in {name} must start with a number, not {checks.shown(text)}. A distribution is named in a "
            "model file."
        )
    return scalar(left), _item(name, right)


def mapping(name: str, pairs: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    found = {}
    for key, value in pairs:
        if key in found:
            raise InvalidModel(f"{name} lists {checks.shown(key)} twice; give each once.")
        found[key] = value
    return found


def _alternatives(annotation: Any) -> list[Any]:
    is_union = typing.get_origin(annotation) in (typing.Union, UnionType)
    return (
        [form for form in typing.get_args(annotation) if form is not NoneType] if is_union else [annotation]
    )


def _is_collection(annotation: Any) -> bool:
    origin = typing.get_origin(annotation)
    return isinstance(origin, type) and issubclass(origin, Iterable)


def _holds_pairs(annotation: Any) -> bool:
    """Whether the type is a collection of collections. `Sequence[tuple[int, int]]` is; `Mapping[int, float]` is not."""
    return _is_collection(annotation) and any(map(_is_collection, typing.get_args(annotation)[:1]))
