"""What the failed tests point to, and what to do next, where no known fault fits."""

from collections.abc import Sequence

from markovsir.validation.checks.events import ORDER

_BY_STATE = (
    "Look at the counts that go into the rate or probability that the table names, and when they are updated."
)
#: By the start of a test's name or its data. The first that failed is given, as it can make later ones fail too.
_POINTERS = {
    "start": "Look at the initial counts.",
    "rates by node": "Look at the edges of the node that the table names.",
    "each node": "Look at the edges of the node that the table names, and at which nodes are infected at the start.",
    "rates by": _BY_STATE,
    "probabilities by": _BY_STATE,
    "wait": "Look at the total rate, and at how a wait is drawn from it.",
    "lengths of stays": "Look at how the time in that compartment is drawn.",
    "spread": "Look at how a step's numbers are drawn: each person moves independently of the others.",
    "score": "Look at the formula in which the parameter that the table names is used.",
    "rate": "Look at the rate of the event that the table names.",
    "shape": "Look at the runs in the range that the table names, and at how they are counted.",
}


def without_diagnosis(failed: Sequence[tuple[str, str]], *, has_every_move: bool) -> list[str]:
    """From the data and the name of each failed test. There are none if an observation is impossible."""

    def has_failed(start: str) -> bool:
        return any(word.startswith(start) for pair in failed for word in pair)

    pointers = [text for start, text in _POINTERS.items() if has_failed(start)][:1]
    if has_failed("peak"):
        pointers = [*pointers, "A peak read off a grid is below the true one; give the grid as paths."]
    if (has_failed(ORDER) or has_failed("rates by state")) and not has_failed("wait"):
        pointers = ["The waits fit, so look first at how the event is chosen.", *pointers]
    if not failed:
        pointers = ["Start from what is impossible: find the step of the simulator that wrote it."]
    more = "Try" if has_every_move else "Give every event or step as paths, which says the most. Or try"
    return [
        " ".join(
            [
                "None of the known faults fits these data. There may be several, or one of another kind.",
                *pointers,
            ]
        ),
        f"{more} the small models of docs/test-models.md, which test one part at a time. docs/diagnoses.md says how "
        "to read the tests.",
    ]
