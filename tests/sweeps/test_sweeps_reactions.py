"""Sweeps of models with births, tables and triggers."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest

import markovsir as ms

TRIGGERS = {"t >= 1": {"X": "X + 1"}, "2*t >= 2": {"X": "2*X"}}
ARRIVALS = ms.Compartmental({"X": 0}, {"-> X": "k"}, {"k": {0: 1, 1: 3}})


def means(model, over, **keywords):
    with ThreadPoolExecutor(1) as pool:
        return ms.sweep(model, "transient", over, times=2, executor=pool, **keywords)["mean"].tolist()


def close(values):
    return pytest.approx(values, rel=1e-8, abs=0)


def test_entries_tables_and_expressions():
    """The mean number of arrivals is the integral of their rate."""
    assert means(ARRIVALS, {"k[1]": [0, 2], "k[0.0]": [1, 5]}) == close([1, 5, 3, 7])
    assert means(ARRIVALS, {"k": [2, {0: 1, 1.5: 0}, "exp(-t)"]}) == close([4, 1.5, 1 - math.exp(-2)])
    assert means(ARRIVALS, {"k": [{0: 4, 1: 9}], "k[1]": [1]}) == close([5])


def test_triggers_in_another_order_are_another_point():
    backwards = dict(reversed(TRIGGERS.items()))
    assert means(ARRIVALS, {"triggers": [TRIGGERS, backwards]}) == close([7, 6])


@pytest.mark.parametrize(
    ("over", "cause"), [({"k[2]": [1]}, "has no entry"), ({"k[1]": [1], "k[1.0]": [2]}, "an entry twice")]
)
def test_a_wrong_entry_is_refused_before_any_point_is_solved(over, cause):
    with pytest.raises(ms.InvalidModel, match=cause):
        means(ARRIVALS, over)


def test_a_file_resumes_only_under_the_same_tables_and_triggers(tmp_path):
    model, path = ARRIVALS.replace(triggers=TRIGGERS), tmp_path / "grid.csv"
    means(model, {"k[1]": [1]}, output=path)
    assert means(model.replace(**{"k[1]": 8}), {"k[1]": [1, 2]}, output=path) == close([5, 6])
    for other in (
        {"triggers": None},
        {"triggers": dict(reversed(TRIGGERS.items()))},
        {"k[0]": 2},
        {"k": {0: 1, 1: 3, 1.5: 0}},
    ):
        with pytest.raises(ms.InvalidData, match="left as it is"):
            means(model.replace(**other), {"k[1]": [1, 2]}, output=path)
    means(ARRIVALS, {"X": [0]}, output=(plain := tmp_path / "plain.csv"))
    with pytest.raises(ms.InvalidData, match="triggers"):
        means(model, {"X": [0]}, output=plain)
