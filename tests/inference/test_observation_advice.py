"""Data that do not tell the state get an error whose advice works."""

import math
import re

import pytest

import markovsir as ms

SIR, SEIR = ms.SIR(12, beta=2), ms.SEIR(12, beta=2, sigma=1)
DATES = ["2024-03-01", "2024-03-02", "2024-03-03"]


@pytest.mark.parametrize(
    ("model", "table", "advice"),
    [
        (SIR, {"time": [0, 1, 2], "I": [1, 3, 2]}, "{'I': 'I'}"),
        (SIR, {"time": [0, 1, 2], "infected": [4, 3, 2]}, "ms.Observation({'I': 'I'}, t0=-1)"),
        (SEIR, {"time": [1, 2, 3], "S": [10, 9, 9], "I": [1, 2, 1]}, "{'S': 'S', 'I': 'I'}"),
        (SIR, {"time": [0, 1, 2], "S": [11, None, 8], "I": [1, 2, 1]}, "{'S': 'S', 'I': 'I'}"),
        (SIR, {"time": [0, 1, 2], "S": ["11", "NA", "8"], "I": [1, 2, 1]}, "{'S': 'S', 'I': 'I'}"),
        (SIR, {"day": [1, 2, 3], "tests": [9, 9, 9], "new cases": [1, 2, 0]}, "{'new cases': 'new(I)'}"),
        (SIR, {"day": [0, 7, 14], "cases": [1, 2, 0]}, "ms.Observation({'cases': 'new(I)'}, t0=-7)"),
        (SIR, {"time": [1, 2], "cumulative_cases": [2, 5]}, "{'cumulative_cases': 'cases'}"),
        (SIR, {"date": DATES, "onsets": [1, 2, 0]}, "ms.Observation({'onsets': 'new(I)'}, t0='2024-02-29')"),
        (SIR, {"date": DATES, "I": [1, 2, 0]}, "ms.Observation({'I': 'I'}, t0='2024-03-01')"),
        (
            SIR,
            {"time": [1666.5, 1666.75], "in_bed": [3, 2]},
            "ms.Observation({'in_bed': 'poisson(I)'}, t0=1666.25)",
        ),
        (ms.ReedFrost(9, p=0.2), {"day": [1, 2], "new_cases": [1, 3]}, "{'new_cases': 'new(I)'}"),
    ],
)
def test_the_advice_gives_a_likelihood(model, table, advice):
    with pytest.raises(ms.InvalidData, match=re.escape(f"Try observe={advice}. ")):
        ms.loglik(model, counts=table)
    assert -math.inf < ms.loglik(model, counts=table, observe=eval(advice)) < 0


@pytest.mark.parametrize(
    "table",
    [
        {"time": [0, 1], "S": [11, -1], "I": [1, 2]},
        {"time": [0, 1], "note": ["a", "b"]},
        {"a": [1, 2], "b": [1, 2]},
    ],
)
def test_other_faults_get_none(table):
    with pytest.raises(ms.InvalidData) as caught:
        ms.loglik(SIR, counts=table)
    assert "observe" not in str(caught.value)
