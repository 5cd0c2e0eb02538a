"""From the text of an option to a value. Only the form is checked here: the library judges the meaning."""

import math
import typing
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from types import NoneType, UnionType
from typing import Any

from markovsir import checks
from markovsir.arithmetic import as_typed
from markovsir.checks import Real
from markovsir.errors import InvalidModel

_LONGEST_LIST = 10**6


def scalar(text: str) -> Any:
    """An int, a float, or a Fraction where no float is what was typed. Anything else stays text."""
    with suppress(ValueError):
        return int(text)
    with suppress(ValueError, ArithmeticError):
        if Decimal(repr(float(text))) == Decimal(text):
            return float(text)
    with suppress(InvalidModel):
        return checks.real("a number", text)
    return text


def parameter(name: str, text: str, annotation: Any) -> Any:
    """A model's field: `0.1`, `5..15`, `2,3,7`, or `2:0.5,6:0.5`, which is a dict unless it takes pairs."""
    forms = _alternatives(annotation)
    if forms == [str]:
        return text
    if ":" in text:
        pairs = [_pair(name, item) for item in text.split(",")]
        return pairs if any(map(_holds_pairs, forms)) else _mapping(name, pairs)
    if "," in text:
        return _joined(name, (_run(name, item) for item in text.split(",")))
    return _run(name, text) if all(map(_is_collection, forms)) else _item(name, text)


def times(text: str) -> list[Real]:
    """`1,2,3`, `0..10` or `start:stop:step`, in any mixture. Both ends are included, and nothing is rounded."""
    runs = (_steps(item) if ":" in item else _run("times", item) for item in text.split(","))
    return [time if time == math.inf else checks.real("times", time) for time in _joined("times", runs)]


def plainest(number: Fraction) -> Real:
    """An int or a float where that reads as just this number."""
    if number.denominator == 1:
        return number.numerator
    return float(number) if as_typed(float(number)) == number else number


def goal(text: str, compartments: Collection[str]) -> dict[str, Any]:
    """`I=50`."""
    compartment, equals, count = text.partition("=")
    if not equals:
        raise InvalidModel(f"reach must be a compartment and a count, as in I=50, not {checks.shown(text)}.")
    return {checks.choice("the compartment to reach", compartment.strip(), compartments): scalar(count)}


def _item(name: str, text: str) -> Any:
    return _range(name, text) if ".." in text else scalar(text)


def _run(name: str, text: str) -> Iterable[Any]:
    return _range(name, text) if ".." in text else [scalar(text)]


def _range(name: str, text: str) -> range:
    first, last = (checks.count(f"each end of a range of {name}", scalar(end)) for end in text.split("..", 1))
    if first > last:
        raise InvalidModel(f"a range of {name} must rise, as in {last}..{first}, not {checks.shown(text)}.")
    _check_length(name, last - first + 1)
    return range(first, last + 1)


def _steps(text: str) -> Iterator[Real]:
    """Counted in fractions, so that 0:0.3:0.1 ends at 0.3."""
    numbers = [as_typed(checks.real("each part of start:stop:step", scalar(n))) for n in text.split(":")]
    match numbers:
        case [start, stop, step] if start <= stop and step > 0:
            length = math.floor((stop - start) / step) + 1
            _check_length("times", length)
            return (plainest(start + k * step) for k in range(length))
    raise InvalidModel(f"times must rise as start:stop:step, as in 0:10:0.5, not {checks.shown(text)}.")


def _joined(name: str, runs: Iterable[Iterable[Any]]) -> list[Any]:
    values: list[Any] = []
    for run in runs:
        values += run
        _check_length(name, len(values))
    return values


def _check_length(name: str, length: int) -> None:
    if length > _LONGEST_LIST:
        raise InvalidModel(f"{name} may list at most {_LONGEST_LIST:,} values, not {checks.shown(length)}.")


def _pair(name: str, text: str) -> tuple[Any, Any]:
    if text.count(":") != 1:
        raise InvalidModel(f"each pair in {name} must have one colon, as in 6:2, not {checks.shown(text)}.")
    left, right = text.split(":")
    return scalar(left), _item(name, right)


def _mapping(name: str, pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    mapping = {}
    for key, value in pairs:
        if key in mapping:
            raise InvalidModel(f"{name} lists {checks.shown(key)} twice; give each once.")
        mapping[key] = value
    return mapping


def _alternatives(annotation: Any) -> list[Any]:
    is_union = typing.get_origin(annotation) in (typing.Union, UnionType)
    return (
        [form for form in typing.get_args(annotation) if form is not NoneType] if is_union else [annotation]
    )


def _is_collection(annotation: Any) -> bool:
    origin = typing.get_origin(annotation)
    return isinstance(origin, type) and issubclass(origin, Iterable)


def _holds_pairs(annotation: Any) -> bool:
    """As `Sequence[tuple[int, int]]` does, and `Mapping[int, float]` does not."""
    return _is_collection(annotation) and any(map(_is_collection, typing.get_args(annotation)[:1]))
