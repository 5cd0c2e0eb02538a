"""What a result was solved with, for the sweeps and the command, which record it."""

from fractions import Fraction
from typing import Any

from markovsir.results.steps import StepLaw
from markovsir.results.transient import Transient


def spacing_of(law: StepLaw) -> Fraction:
    """The exact distance between neighbouring values. For a total it may differ from the model's step."""
    return law._clock.step


def options_of(state: Transient) -> dict[str, Any]:
    """The options that can change the probabilities, without those that were not given."""
    budget = state._budget
    options = {
        "numbers": budget.arithmetic.name,
        "digits": getattr(budget.arithmetic, "digits", None),
        "tol": budget.tol,
        "method": budget.method,
    }
    return {name: value for name, value in options.items() if value is not None}
