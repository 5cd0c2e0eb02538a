"""Values as the text that a sweep's file keeps. Equal values have one spelling, so text can be compared."""

import json
import re
from collections.abc import Iterable, Mapping
from fractions import Fraction
from itertools import islice
from typing import Any

import numpy as np

from markovsir import checks
from markovsir.epidemic.text_kinds import has_comparison
from markovsir.errors import InvalidModel
from markovsir.models import contacts
from markovsir.numbers.arithmetic import RATIONAL, as_typed

_NAME = re.compile(r"(?!(inf|nan|None|True|False)$)[^\W\d][\w-]*")
#: No model takes a longer list.
_MOST_MEMBERS = 10**6


def spelled(value: Any) -> str:
    """The canonical text of a parameter or argument. 0.1 and "1/10" get the same text, as do a range and its list."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    try:
        return _number(as_typed(checks.real("a value", value)))
    except InvalidModel:
        pass
    if isinstance(value, str):  # Quote text that could be mistaken for a number or another value.
        return value if _NAME.fullmatch(value) else json.dumps(value, ensure_ascii=False)
    if isinstance(value, Mapping):
        items = [f"{spelled(key)}: {spelled(each)}" for key, each in value.items()]
        return f"{{{', '.join(items if _are_triggers(value) else sorted(items))}}}"
    if contacts.is_distribution(value):
        return _distribution(value)
    if isinstance(value, Iterable):
        members = list(map(spelled, islice(value, _MOST_MEMBERS + 1)))
        if len(members) > 2 and members[0].isdecimal():
            first = int(members[0])
            if all(member == str(count) for count, member in enumerate(members, first)):
                return f"{members[0]}..{members[-1]}"
        return f"[{', '.join(members)}]"
    return str(value)


def _are_triggers(mapping: Mapping[Any, Any]) -> bool:
    """Triggers fire in their order, so that order is part of their text."""
    return all(isinstance(each, Mapping) and has_comparison(str(key)) for key, each in mapping.items())


def _number(value: Fraction) -> str:
    if as_typed(float(value)) == value:
        return repr(float(value)).removesuffix(".0")
    return str(RATIONAL.number(value))  # Python's own `str` refuses more than 4300 digits.


def _distribution(value: Any) -> str:
    """The text of a distribution: a SciPy distribution by its name, and any other by its probabilities."""
    import scipy.stats

    family: Any = getattr(value, "dist", value)
    if family is value or not isinstance(getattr(scipy.stats, family.name, None), type(family)):
        return spelled({count: float(p) for count, p in contacts.law_of("contacts", value).items()})
    names = [*re.findall(r"\w+", family.shapes or ""), "loc"]
    given = {"loc": 0} | dict(zip(names, value.args, strict=False)) | value.kwds
    return f"{family.name}({', '.join(f'{name}={spelled(given[name])}' for name in names)})"
