"""Sweeps of quantities and conditions, and of models with a condition or a random start."""

from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import markovsir as ms

MODEL = ms.SIR(6, beta=2)
START = {"S": [5, 3], "I": [1, 3], "probability": [0.25, 0.75]}


def sweep(*arguments, **keywords):
    with ThreadPoolExecutor(1) as pool:
        return ms.sweep(*arguments, executor=pool, **keywords)


@pytest.mark.parametrize(
    ("question", "arguments"),
    [
        ("final_size", {"of": "S"}),
        ("peak", {"of": "I + R"}),
        ("peak_time", {}),
        ("total", {"of": "I/beta"}),
        ("time_to", {"condition": "S <= 2"}),
    ],
)
def test_each_point_has_the_start_and_the_condition(question, arguments):
    model = MODEL.starting_from(START).given("cases > 3")
    table = sweep(model, question, {"beta": [1, 3]}, exact=True, **arguments)
    for row in table.itertuples():
        law = getattr(model.replace(beta=row.beta), question)(*arguments.values(), exact=True)
        assert row.mean == law.mean()
        assert row.given_probability == model.model.replace(beta=row.beta).final_size(exact=True).sf(3)


def test_the_mean_of_a_condition_is_its_probability():
    table = sweep(MODEL, "transient", {"beta": [2]}, times=1, of=["cases", "I > 1 or S < 2"])
    state = MODEL.transient(1)
    assert list(table["mean"]) == pytest.approx([state.mean("cases"), state.probability("I > 1 or S < 2")])


def test_a_condition_that_cannot_happen_fails_only_its_point():
    table = sweep(MODEL.given("cases > 3"), "peak", {"beta": [0, 1]})
    assert "No outbreak meets" in table.error[0]
    assert pd.isna(table.error[1])


def test_a_solved_start_reaches_the_worker_processes():
    table = ms.sweep(MODEL.starting_from(MODEL.transient(1)), "final_size", {"beta": [2, 0]})
    assert list(table["mean"]) == pytest.approx([MODEL.final_size().mean(), MODEL.transient(1).mean("cases")])


def test_a_parameter_called_condition_is_still_a_parameter():
    model = ms.Compartmental({"S": 1, "I": 1}, {"S -> I": "condition*S*I"}, {"condition": 1})
    assert list(sweep(model, "time_to", {"condition": [2, 4], "I": [2]})["mean"]) == pytest.approx(
        [0.5, 0.25]
    )


def test_a_compartment_is_an_initial_count_beside_a_swept_condition():
    model = ms.Compartmental({"S": 1, "I": 1}, {"S -> I": "S*I"})
    table = sweep(model, "time_to", {"condition": ["S == 0"], "I": [2, 4]})
    assert list(table["mean"]) == pytest.approx([0.5, 0.25])


@pytest.mark.parametrize(
    ("model", "question", "over", "arguments", "cause"),
    [
        (MODEL, "total", {"beta": [1]}, {}, "total needs of"),
        (MODEL, "peak", {"beta": [1]}, {"of": "I + J"}, "The quantity 'I . J'"),
        (MODEL, "time_to", {"beta": [1]}, {"condition": "I"}, "The condition 'I'"),
        (MODEL, "time_to", {"I": [2]}, {"condition": "I > 2"}, "it got 2"),
        (MODEL.starting_from(START), "peak", {"infected": [1, 2]}, {}, "as well as a start"),
    ],
)
def test_what_is_wrong_at_every_point(model, question, over, arguments, cause):
    with pytest.raises(ms.InvalidModel, match=cause):
        sweep(model, question, over, **arguments)


def many_rows(last):
    return {"S": [5] * 99 + [6 - last], "I": [1] * 99 + [last], "probability": [0.01] * 100}


@pytest.mark.parametrize(
    ("first", "second", "part"),
    [
        (lambda: MODEL.given("cases > 2"), lambda: MODEL.given("cases > 3"), "given"),
        (lambda: MODEL.given("cases > 2"), lambda: MODEL, "given"),
        (lambda: MODEL, lambda: MODEL.starting_from(START), "start"),
        (
            lambda: MODEL.starting_from(START),
            lambda: MODEL.starting_from(START | {"probability": [0.75, 0.25]}),
            "start",
        ),
        (lambda: MODEL.starting_from(many_rows(2)), lambda: MODEL.starting_from(many_rows(3)), "start"),
        (
            lambda: MODEL.starting_from(MODEL.transient(1)),
            lambda: MODEL.starting_from(MODEL.transient(2)),
            "start",
        ),
        (
            lambda: MODEL.starting_from(MODEL.transient(1)),
            lambda: MODEL.starting_from(MODEL.replace(beta=3).transient(1)),
            "start",
        ),
        (
            lambda: MODEL.starting_from(MODEL.transient(1)),
            lambda: MODEL.starting_from(MODEL.given("cases > 2").transient(1)),
            "start",
        ),
        (lambda: MODEL.replace(infected=[1, 2]), lambda: MODEL.replace(infected=[1, 3]), "infected"),
    ],
)
def test_a_file_resumes_only_with_its_own_start_and_condition(tmp_path, first, second, part):
    output = tmp_path / "sweep.csv"
    table, saved = sweep(first(), "peak", {"beta": [1]}, output=output), output.read_bytes()
    pd.testing.assert_frame_equal(sweep(first(), "peak", {"beta": [1]}, output=output), table)
    with pytest.raises(ms.InvalidData, match=f"different sweep, where {part} is"):
        sweep(second(), "peak", {"beta": [1]}, output=output)
    assert output.read_bytes() == saved
