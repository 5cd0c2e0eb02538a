"""Telling a condition from a quantity, where a user may give either."""

import re
from typing import Any

from markovsir.chains.chain import Chain
from markovsir.epidemic import words
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel

_COMPARISON = re.compile(r"<|(?<!-)>|[=!]=|[≤≥≠]")


def has_comparison(text: str) -> bool:
    return bool(_COMPARISON.search(text))


def is_condition(epidemic: Epidemic[Chain], text: Any) -> bool:
    """Whether the text is a condition. Text that is no quantity either is refused."""
    if isinstance(text, str) and text in epidemic.totals:
        return False
    try:
        words.parsed(epidemic, text, is_condition=True)
    except InvalidModel:
        words.parsed(epidemic, text, is_condition=False)
        return False
    return True
