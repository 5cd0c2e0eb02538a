"""The advice to condition on a large outbreak, for a course that mixes those with outbreaks that fade out."""

import math
from typing import Any

import numpy as np

from markovsir.errors import InvalidModel
from markovsir.results.summaries import if_cheap

#: Fade-out is mentioned if it, and its opposite, have at least this probability.
_LEAST_PROBABILITY = 0.01
#: Small outbreaks are at most about this share of those that meet the suggested condition.
_LET_THROUGH = 1e-3
#: The estimated seconds that may be spent on the final size.
_SECONDS = 0.5


def advice(course: Any) -> str | None:
    """Two lines for a `Transient`, or None if its model is conditioned already or is unlikely to fade out."""
    if hasattr(course.model, "probability") or (cases := _threshold(course)) is None:
        return None
    return f'The outbreak may fade out early.\nFor large outbreaks only, use model.given("cases > {cases}").'


def _is_uncertain(probability: float) -> bool:
    return _LEAST_PROBABILITY <= probability <= 1 - _LEAST_PROBABILITY


def _threshold(course: Any) -> int | None:
    """A number of cases between those of small and of large outbreaks."""
    size: Any = if_cheap(course.model.final_size, _SECONDS)
    summary = size and if_cheap(lambda: size._summary, _SECONDS)
    if not summary or not summary.modes:
        return _threshold_from_course(course)
    small = summary.modes[0]
    if not _is_uncertain(small.probability):
        return None
    # The least round number that nearly all small outbreaks stay within, or else the bottom of the valley.
    rounds = [digit * 10**power for power in range(1, 10) for digit in (1, 2, 5)]
    below = np.cumsum(size._masses.probabilities)
    enough = size.values[np.searchsorted(below, small.probability - _LET_THROUGH * (1 - small.probability))]
    return int(min([small.up_to, *(cases for cases in rounds if cases >= enough)]))


def _threshold_from_course(course: Any) -> int | None:
    """Without a final size, the sign of fade-out is that some outbreaks are over while the mean still grows.

    Small outbreaks do not grow with the population N and large ones do, so the square root of N lies between.
    """
    epidemic = course._epidemic
    start = epidemic.chain.start_distribution
    # A start that carries earlier cases is in the middle of an outbreak, where this rule does not hold.
    if "I" not in epidemic.totals or start.cases is not None:
        return None
    infected = epidemic.people_in(epidemic.roles.infected).of(start.states)
    at_start = float(start.probabilities.astype(float) @ infected)
    means = np.atleast_1d(course.mean("I"))
    # With a latent period, I can be empty while the outbreak goes on.
    empty = {
        name: 0
        for name, members in epidemic.roles.compartments.items()
        if set(members) <= set(epidemic.roles.infected)
    }
    if not empty or means.max() <= at_start:
        return None
    over = if_cheap(lambda: course.probability(**empty), _SECONDS)
    if over is None or not _is_uncertain(np.atleast_1d(over)[means.argmax()]):
        return None
    cases = round(at_start) + math.isqrt(epidemic.chain.population)
    try:
        course.model.given(f"cases > {cases}")
    except InvalidModel:  # Where infection keeps coming in, an outbreak has no end at which to judge this.
        return None
    return cases
