"""The grid of a sweep, from the text of --over and --together."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice, product
from typing import Any, TypeAlias, get_args

from markovsir import checks
from markovsir.cli import values
from markovsir.errors import InvalidModel
from markovsir.files import notation
from markovsir.sweeps.canonical_text import spelled

#: The names that change together, and their values at each step.
Grid: TypeAlias = dict[tuple[str, ...], list[tuple[Any, ...]]]

_ITEM = re.compile(r"\s*(\[[^\[\]]+\]|[^,\[\]\s][^,\[\]]*?)\s*(?:,|$)")
#: The arguments of questions whose values are quantities or conditions.
_EXPRESSIONS = ("of", "condition")
_IN_BRACKETS = (
    "A value that is itself a list, a range or pairs goes in brackets, as in [5..15],[2:0.5,6:0.5]."
)


def grid(over: Iterable[str], together: Iterable[str], type_of: Callable[[str], Any]) -> Grid:
    """`type_of` gives the type of each of the model's values."""
    texts = values.settings(over, "--over", "beta=0.5:3:0.5")
    swept = {name: _values(name, text, type_of(name)) for name, text in texts.items()}
    groups: dict[str, tuple[str, ...]] = {name: (name,) for name in swept}
    for text in together:
        group = tuple(checks.choice("A name in --together", name, swept) for name in values.names(text))
        if len(set(group)) < max(len(group), 2) or any(len(groups[name]) > 1 for name in group):
            raise InvalidModel(
                f"--together takes two or more names, none of them twice, not {checks.shown(text)}."
            )
        if len({len(swept[name]) for name in group}) > 1:
            counts = " and ".join(f"{name} has {len(swept[name])}" for name in group)
            raise InvalidModel(f"Names that change together need as many values each, but {counts}.")
        groups |= dict.fromkeys(group, group)
    axes = {group: list(zip(*map(swept.__getitem__, group), strict=True)) for group in groups.values()}
    for group, steps in axes.items():
        _check_distinct(group, steps)
    return axes


def outermost(grid: Grid, count: int) -> Iterator[dict[str, Any]]:
    """Yield `count` points from the start of the grid, and then `count` points from its end."""
    for direction in (1, -1):
        for steps in islice(product(*(axis[::direction] for axis in grid.values())), count):
            yield dict(zip(chain(*grid), chain(*steps), strict=True))


def _values(name: str, text: str, annotation: Any) -> list[Any]:
    if annotation is None and name in _EXPRESSIONS and "[" not in text:
        return values.expressions([text], ())
    if _ITEM.sub("", text):
        raise InvalidModel(
            f"--over {name} takes values between commas, not {checks.shown(text)}. {_IN_BRACKETS}"
        )
    return notation.joined(name, (_run(name, item, annotation) for item in _ITEM.findall(text)))


def _run(name: str, item: str, annotation: Any) -> Iterable[Any]:
    if annotation is None and name in _EXPRESSIONS:
        return [item[1:-1].strip() if item.startswith("[") else item]
    if item.startswith("["):
        return [notation.parameter(name, item[1:-1].strip(), annotation)]
    if item.count(":") == 1:
        raise InvalidModel(
            f"--over {name} needs a step in {checks.shown(item)}, as in start:stop:step. {_IN_BRACKETS}"
        )
    takes_words = annotation is None or str in (annotation, *get_args(annotation))
    if annotation is checks.Real and re.search(r"[*(]|\bt\b", item):
        raise InvalidModel(
            f"An expression in --over {name} goes in square brackets, as in [2*exp(-t/9)],[2]."
        )
    # A mistyped number would be saved as a failed point, which the grid must then keep.
    return (
        checks.real(name, value) if isinstance(value, str) and not takes_words else value
        for value in values.numbers(name, item)
    )


def _check_distinct(names: tuple[str, ...], steps: list[tuple[Any, ...]]) -> None:
    """Refuse a repeated value. It usually comes from overlapping ranges that were each meant as one value."""
    seen = set()
    for step in steps:
        if (text := ", ".join(map(spelled, step))) in seen:
            raise InvalidModel(f"--over gives {', '.join(names)} = {text} twice. {_IN_BRACKETS}")
        seen.add(text)
