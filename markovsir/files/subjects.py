"""The key of a model file that a model's error message is about."""

import re
from collections.abc import Mapping
from typing import Any

from markovsir.models.reaction_text import ARROW, quoted

_FIELD = re.compile(r"\w+(?:\.\S+)?(?= must | from the time | lists )")
_PARAMETER = re.compile(r"(?:The table of|a time in the table of|The parameter) (\w+)")
_REACTION = re.compile(r"(?:rate of|transition) ([\w +]*->[\w +]*?)(?:,| is )")


def key_of(message: str, values: Mapping[str, Any]) -> str | None:
    """`values` has the file's tables. A message quotes a key as it is written, or gives a reaction in standard form."""
    if found := _FIELD.match(message):
        return found[0]
    if found := _PARAMETER.match(message):
        return found[1]
    reactions: list[str] = list(values.get("transitions", ()))
    keys: list[str] = [*values.get("triggers", ()), *reactions]
    if written := [key for key in keys if quoted(key) in message]:
        return min(written, key=lambda key: message.index(quoted(key)))
    found = _REACTION.search(message)
    return next((key for key in reactions if found and _sides(key) == _sides(found[1])), None)


def _sides(reaction: str) -> list[str]:
    return [re.sub(r"[\s*∅]|^\s*0\s*$", "", side) for side in ARROW.split(reaction)]
