"""The values that only the command takes: times, goals, bounds and settings."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

from markovsir import checks
from markovsir.checks import Real
from markovsir.epidemic.text_kinds import has_comparison, is_condition
from markovsir.epidemic.words import CASES
from markovsir.errors import InvalidModel
from markovsir.files.notation import check_length, joined, name_of, plainest, run, scalar
from markovsir.models.base import Model
from markovsir.models.interface import epidemic_of
from markovsir.numbers.arithmetic import as_typed


def times(text: str, name: str = "times") -> list[Real]:
    """`1,2,3`, `0..10` or `start:stop:step`, in any mixture. Both ends are included, and nothing is rounded."""
    return [time if time == math.inf else checks.real(name, time) for time in listed(name, text)]


def listed(name: str, text: str) -> list[Any]:
    """The values of a list whose items are numbers, ranges or start:stop:step."""
    return joined(name, (numbers(name, item) for item in text.split(",")))


def numbers(name: str, item: str) -> Iterable[Any]:
    """The values of one item in a list: a number, a range or start:stop:step."""
    if span := re.fullmatch(r"\s*(\d+)-(\d+)\s*", item):
        raise InvalidModel(f"A range of {name} is written {span[1]}..{span[2]}, not {checks.shown(item)}.")
    return _steps(name, item) if ":" in item else run(name, item)


def names(text: str) -> list[str]:
    """Parse names such as `beta,gamma`. A hyphen may stand for an underscore, as in an option."""
    return list(map(name_of, text.split(",")))


def expressions(texts: Iterable[str], compartments: Collection[str]) -> list[str]:
    """Parse quantities or conditions between commas, such as `S,max(E, I)`. Each is given once.

    In the name of a compartment, a hyphen may stand for an underscore.
    """
    found = []
    for text in texts:
        depth, items = 0, [""]
        for character in text:
            depth += (character == "(") - (character == ")")
            if character == "," and depth <= 0:
                items.append("")
            else:
                items[-1] += character
        found += [name if (name := names(item)[0]) in compartments else item.strip() for item in items]
    return list(dict.fromkeys(found))


def quantities_and_conditions(texts: Iterable[str], model: Model[Any]) -> tuple[list[str], list[str]]:
    found = expressions(texts, (epidemic := epidemic_of(model)).totals)
    conditions = [text for text in found if is_condition(epidemic, text)]
    return [text for text in found if text not in conditions], conditions


def only(option: str, paths: Sequence[str]) -> str | None:
    """The path that an option was given, if any. Click would quietly keep the last of several."""
    if len(paths) > 1:
        raise InvalidModel(f"{option} takes one path, and was given {len(paths)}.")
    return paths[0] if paths else None


def goal(text: str, compartments: Collection[str]) -> dict[str, Any] | str:
    """Parse a compartment with a count, such as `I=50`, or else a condition. `E + I=50` gives `E + I >= 50`."""
    if has_comparison(text):
        return text
    quantity, equals, count = map(str.strip, text.partition("="))
    if not equals:
        raise InvalidModel(
            f"reach must be a compartment and a count, as in I=50, or a condition in quotes, as in 'S <= 25', not "
            f"{checks.shown(text)}."
        )
    if quantity in compartments or (re.fullmatch(r"\w*", quantity) and quantity != CASES):
        return {checks.choice("the compartment to reach", quantity, compartments): scalar(count)}
    return f"{quantity} >= {checks.count('the count to reach', scalar(count))}"


def _steps(name: str, text: str) -> Iterator[Real]:
    """Expand start:stop:step. It is computed in fractions, so that 0:0.3:0.1 ends at exactly 0.3."""
    parts = [as_typed(checks.real("each part of start:stop:step", scalar(n))) for n in text.split(":")]
    match parts:
        case [start, stop, step] if start <= stop and step > 0:
            length = math.floor((stop - start) / step) + 1
            check_length(name, length)
            return (plainest(start + k * step) for k in range(length))
    raise InvalidModel(f"{name} must rise as start:stop:step, as in 0:10:0.5, not {checks.shown(text)}.")


def bounds(texts: Iterable[str]) -> dict[str, tuple[Any, Any]]:
    """Parse bounds such as `efficacy=0:1`. An end that is left out is None."""
    found = {}
    for name, text in settings(texts, "--bounds", "p=0:0.5").items():
        if text.count(":") != 1:
            raise InvalidModel(
                f"The bounds of {name} must be LOW:HIGH, as in 0:0.5, not {checks.shown(text)}."
            )
        low, high = (scalar(end) if end.strip() else None for end in text.split(":"))
        found[name] = low, high
    return found


def settings(texts: Iterable[str], option: str = "--set", example: str = "beta=3") -> dict[str, str]:
    """Parse settings such as `beta=3`. Each name may appear only once."""
    given: dict[str, str] = {}
    for text in texts:
        name, equals, value = map(str.strip, text.partition("="))
        if not (name and equals and value):
            raise InvalidModel(
                f"{option} takes a name and a value, as in {example}, not {checks.shown(text)}."
            )
        if (name := name_of(name)) in given:
            raise InvalidModel(f"{option} gives {name} twice; give each once.")
        given[name] = value
    return given
