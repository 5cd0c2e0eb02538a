"""The 39 cases of the SBML stochastic test suite, beside the time that Python takes to import scipy.stats."""

import sys
from pathlib import Path
from typing import NamedTuple

from harness import import_seconds, timed

sys.path.append(str(Path(__file__).parents[1] / "support"))

#: The most times as long as the import that all the cases may take.
TARGET = 30
COLUMNS = {
    "job": "Job",
    "our_seconds": "Time",
    "import_seconds": "`import scipy.stats`",
    "ratio": "Ratio",
    "target": "At most",
    "answers": "Answers",
    "verdict": "Verdict",
}


class Suite(NamedTuple):
    job: str
    level: str


SUITES = [
    Suite("SBML test suite, 39 cases, Level 2", "l2v4"),
    Suite("SBML test suite, 39 cases, Level 3", "l3v2"),
]


def measured(suite):
    """The time is that of reading each file, solving it at 51 times, and comparing with its table."""
    import sbml_suite

    record = {"job": suite.job, "target": TARGET}
    if not sbml_suite.FOLDER.is_dir():
        return record | {"verdict": "skipped: no ../shared/sbml-suite"}
    difference, seconds, _ = timed(
        lambda: max(sbml_suite.largest_difference(case, suite.level) for case in sbml_suite.CASES)
    )
    importing = import_seconds()
    agree = difference <= sbml_suite.TOLERANCE
    return record | {
        "our_seconds": seconds,
        "import_seconds": importing,
        "ratio": seconds / importing,
        "answers": "agree" if agree else "DISAGREE",
        "verdict": "met" if agree and seconds <= TARGET * importing else "MISSED",
    }
