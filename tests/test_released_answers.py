"""Today's answers lie within the error bounds of those that the first release gave."""

import json
from pathlib import Path

import answers
import pytest

RELEASED = json.loads(Path(__file__).with_name("released_answers.json").read_text())


@pytest.mark.parametrize("model", answers.MODELS)
def test_no_answer_has_moved(model):
    for question in answers.QUESTIONS:
        old, new = RELEASED[f"{model}: {question}"], answers.answer(model, question)
        assert (old is None) == (new is None), question
        if old is None:
            continue
        assert new.keys() == old.keys(), question
        assert new.get("support") == old.get("support"), question
        if "bound" in old:
            slack = old["bound"] + new["bound"] + 1e-15
            assert new["probabilities"] == pytest.approx(old["probabilities"], rel=0, abs=slack), question
            assert new["bound"] <= max(10 * old["bound"], 2e-10), question
        assert new.get("moments", []) == pytest.approx(old.get("moments", []), rel=1e-10, abs=0), question
        assert new.get("logarithms", []) == pytest.approx(old.get("logarithms", []), rel=0, abs=1e-7), (
            question
        )
