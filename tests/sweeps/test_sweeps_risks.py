"""Risk tables: their values against other routes, their files, and bad input."""

import math
import shutil
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import sympy
from folders import ROOT
from oracles import assert_close, triangular_final_size
from sweeping import SIR, SIRS, Serial, sweep

import markovsir as ms
from markovsir.sweeps.questions import QUESTIONS, Kind, QuestionArgument

RISKS = {"above": [2, 3.5], "at_most": 1, "quantiles": [0.5, 0.95]}
COLUMNS = ["above_2", "above_3.5", "at_most_1", "quantile_0.5", "quantile_0.95"]


def test_final_sizes_agree_with_the_triangular_equations():
    table = sweep(SIR, "final_size", {"beta": [1, 3]}, exact=True, **RISKS)
    assert list(table)[4:9] == COLUMNS
    for beta, row in zip([1, 3], table[COLUMNS].to_numpy().tolist(), strict=True):
        masses = triangular_final_size(SIR.replace(beta=beta))
        quantiles = [int((np.cumsum(masses) < q).sum()) for q in (0.5, 0.95)]
        assert row == [sum(masses[3:]), sum(masses[4:]), masses[1], *quantiles]


def test_a_small_tail_keeps_its_digits():
    table = sweep(ms.SIR(100, beta=1), "final_size", {"beta": [0.1]}, above=90)
    assert_close(table["above_90"][0], sum(triangular_final_size(ms.SIR(100, beta="1/10"))[91:]), rel=1e-9)


@pytest.mark.parametrize("options", [{}, {"digits": 20}])
def test_an_exponential_time_has_its_formulas(options):
    """With one susceptible, the infection comes first with probability 1/2 at beta = 2, and at the total rate 2."""
    row = sweep(ms.SIR(2, beta=1), "time_to", {"beta": [2]}, I=2, **RISKS, **options).iloc[0]
    expected = [0.5, math.exp(-4), math.exp(-7), -math.expm1(-2), math.log(2) / 2, math.log(20) / 2]
    assert_close(row[["probability", *COLUMNS]].astype(float), expected, rel=1e-7)


def test_the_bound_of_a_time_covers_its_tail_probabilities():
    model = ms.SIR(200, beta=2)
    plain, risky = (sweep(model, "duration", {"beta": [2]}, above=at).iloc[0] for at in (None, 15))
    law = model.duration()
    law.sf(15)
    assert risky.error_bound >= law.error_bound > plain.error_bound
    assert (law.method in risky.method, risky.certified) == (True, law.certified)


def test_each_row_of_a_course_has_its_own_risks():
    """Without infection, each of three cases is still ill at time t with probability exp(-t)."""
    model = ms.SIR(5, beta=0, infected=3)
    table = sweep(model, "transient", {"gamma": [1]}, times=[2, 1], of=["I", "R"], above=2)
    expected = [p**3 for t in (2, 1) for p in (math.exp(-t), -math.expm1(-t))]
    assert_close(table["above_2"], expected, rel=1e-9)


@pytest.mark.parametrize("options", [{}, {"exact": True}, {"digits": 25}])
@pytest.mark.parametrize("question", ["peak", "duration"])
@pytest.mark.parametrize("model", [ms.ReedFrost(5, p=0.3), ms.SIR(3, beta=2)], ids=["steps", "continuous"])
def test_a_file_gives_back_the_same_table(tmp_path, model, question, options):
    arguments = {"over": {"infected": [1, 2, 99]}, "output": tmp_path / "risks.csv", **RISKS, **options}
    if isinstance(model, ms.SIR) and question == "duration" and "exact" in options:
        with pytest.raises(ms.InvalidModel, match=r"irrational.*digits="):
            sweep(model, question, **arguments)
        return
    first, executor = sweep(model, question, **arguments), Serial()
    again = sweep(model, question, executor=executor, **arguments)
    assert not executor.solved
    pd.testing.assert_frame_equal(first, again, check_exact=True)
    assert first[COLUMNS].isna().sum(axis=1).tolist() == [0, 0, 5]


def test_a_file_resumes_with_the_same_values_in_any_order_or_spelling(tmp_path):
    path, executor = tmp_path / "risks.csv", Serial()
    sweep(SIR, "peak", {"beta": [1]}, above=[2, 5], quantiles=0.5, output=path)
    arguments = {"over": {"beta": [1, 2]}, "above": np.array([5.0, 2.0]), "quantiles": [Fraction(1, 2)]}
    resumed = sweep(SIR, "peak", output=path, executor=executor, **arguments)
    assert executor.solved == [{"beta": 2}]
    pd.testing.assert_frame_equal(resumed, sweep(SIR, "peak", **arguments), check_exact=True)
    assert_close(pd.read_csv(path)[["above_2", "above_5"]], resumed[["above_2", "above_5"]], rel=1e-12)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, {"above": 2}),
        ({"above": 2}, {}),
        ({"above": 2}, {"above": [2, 3]}),
        ({"above": 2}, {"at_most": 2}),
    ],
)
def test_a_file_with_other_columns_is_refused_and_kept(tmp_path, before, after):
    path = tmp_path / "risks.csv"
    sweep(SIR, "peak", {"beta": [1]}, output=path, **before)
    content = path.read_bytes()
    with pytest.raises(ms.InvalidData, match=r"different sweep, where (above|at_most) is"):
        sweep(SIR, "peak", {"beta": [1, 2]}, output=path, **after)
    assert path.read_bytes() == content


def test_a_released_file_is_not_taken_for_a_risk_table(tmp_path):
    stored = ROOT / "tests" / "stored" / "format-1" / "sweeps" / "spreadsheet.csv"
    path = shutil.copy(stored, tmp_path)
    with pytest.raises(ms.InvalidData, match="left as it is"):
        sweep(SIR, "final_size", {"beta": [1]}, above=2, output=path)
    assert (tmp_path / stored.name).read_bytes() == stored.read_bytes()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"quantiles": 95}, "above 0 and below 1, such as 0.95"),
        ({"quantiles": [0.5, 1]}, "above 0 and below 1"),
        ({"above": "many"}, "Each value of above must be a number"),
        ({"above": [[1, 2]]}, "Each value of above must be a number"),
        ({"at_most": math.nan}, "Each value of at_most must be a finite number"),
        ({"above": [2, 2.0]}, "above has 2 twice"),
        ({"above": range(10**9)}, "at most 1,000"),
        ({"quantile": 0.5}, "quantiles"),
        ({"quantiles": 0.5, "over": {"beta": [sympy.Symbol("b")]}}, "A quantile"),
    ],
)
def test_bad_input_is_refused_before_any_point(arguments, words):
    executor = Serial()
    with pytest.raises(ms.InvalidModel, match=words):
        sweep(SIR, "final_size", executor=executor, **{"over": {"beta": [1]}} | arguments)
    assert not executor.solved


def test_a_compartment_called_above_is_still_a_goal():
    model = ms.Compartmental({"S": 1, "I": 1, "above": 0}, {"S -> I": "b*S*I", "I -> above": "I"}, {"b": 1})
    table = sweep(model, "time_to", {"b": [3]}, above=2, exact=True)
    assert (table["probability"][0], "above_2" in table) == (Fraction(3, 4), False)


def test_a_question_is_one_entry_in_the_table(monkeypatch):
    monkeypatch.setitem(
        QUESTIONS, "peak", Kind(QuestionArgument("what", is_required=True, is_positional=True))
    )
    assert sweep(SIRS, "peak", {"what": ["R"]})["mean"][0] == SIRS.peak("R").mean()
    with pytest.raises(ms.InvalidModel, match="peak needs what"):
        sweep(SIRS, "peak", {"beta": [1]})
