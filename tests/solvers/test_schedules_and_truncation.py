"""Open and timed models against an oracle that shares no code with the package.

Each model is asked a few questions, so that each question meets several kinds of model. The tests in
test_against_oracles.py have more.
"""

import pytest
import timed_questions
from timed_models import PAIRS

QUICK = {
    "lockdown": ["cases", "final_size", "time_to", "time_to_with_t", "pickles"],
    "cull": ["cases", "state_given"],
    "from zero": ["final_size", "peak"],
    "imported case": ["state", "going_on"],
    "importation": ["duration"],
    "table of starts": ["final_size", "peak_time"],
    "random 5": ["total"],
    "ward": ["state_given"],
}
SLOW = {
    "imported case": ["given"],
    "ramp": ["state", "final_size"],
    "seasons": ["peak"],
    "stages": ["peak", "duration"],
    "random infected": ["duration", "peak_time"],
    "ward": ["peak", "duration"],
    "ward in lockdown": ["state", "duration"],
    **{f"random {seed}": [("final_size", "peak", "state", "end")[seed % 4]] for seed in range(8)},
}


@pytest.mark.parametrize(
    ("name", "question"),
    [
        pytest.param(name, question, marks=marks)
        for cases, marks in ((QUICK, ()), (SLOW, pytest.mark.slow))
        for name, questions in cases.items()
        for question in questions
    ],
)
def test_an_answer_agrees_with_the_oracle(name, question):
    getattr(timed_questions, f"check_{question}")(*PAIRS[name]())
