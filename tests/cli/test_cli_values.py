"""From the text of an option to a value."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import pytest

import markovsir as ms
from markovsir.cli import values
from markovsir.files import notation

CONTACTS = int | Sequence[int] | Mapping[int, float] | None
GROUPS = Sequence[tuple[int, int]] | None


@pytest.mark.parametrize(
    ("text", "annotation", "expected"),
    [
        ("2", float, 2),
        ("0.1", float, 0.1),
        ("1e4", int, 10000.0),
        ("1/7", float, Fraction(1, 7)),
        ("inf", int | float, math.inf),
        ("1e-400", float, Fraction(1, 10**400)),
        ("0.10000000000000000001", float, Fraction(10**19 + 1, 10**20)),
        ("1e999", float, "1e999"),
        ("two", float, "two"),
        ("1,2", str, "1,2"),
        ("4", CONTACTS, 4),
        ("4", Any, 4),
        ("5..15", CONTACTS, range(5, 16)),
        ("2,3,7", CONTACTS, [2, 3, 7]),
        ("1..3,7", CONTACTS, [1, 2, 3, 7]),
        ("2:0.5,6:1/2", CONTACTS, {2: 0.5, 6: Fraction(1, 2)}),
        ("6:2,6:5", GROUPS, [(6, 2), (6, 5)]),
        ("6:2..4", tuple[tuple[int, Any], ...] | None, [(6, range(2, 5))]),
        ("0.5", Sequence[float] | None, [0.5]),
    ],
)
def test_a_parameter_is_what_was_typed(text, annotation, expected):
    assert repr(notation.parameter("x", text, annotation)) == repr(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2:0.5,2:0.5", "contacts lists 2 twice"),
        ("2:0.5,6", "one colon"),
        ("15..5", "must rise"),
        ("1.5..3", "whole number"),
        ("0..1e12", "at most 1,000,000"),
    ],
)
def test_a_malformed_parameter_is_named(text, cause):
    with pytest.raises(ms.InvalidModel, match=cause):
        notation.parameter("contacts", text, CONTACTS)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("5", [5]),
        ("3,1,3", [3, 1, 3]),
        ("0..3", [0, 1, 2, 3]),
        ("0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("1/3,0:2/7:1/7", [Fraction(1, 3), 0, Fraction(1, 7), Fraction(2, 7)]),
        ("0:1:0.4", [0, 0.4, 0.8]),
        ("1/4,1:2:1/2,inf", [0.25, 1, 1.5, 2, math.inf]),
    ],
)
def test_times(text, expected):
    assert values.times(text) == expected


@pytest.mark.parametrize("text", ["", "1,,2", "0:10", "0:10:0", "5:1:1", "0:inf:1", "0:1:1e-300", "nan"])
def test_malformed_times_are_refused(text):
    with pytest.raises(ms.InvalidModel, match=r"times|start:stop:step"):
        values.times(text)
