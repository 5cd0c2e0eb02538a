"""Faults in which runs are kept, and in how their rows are written."""

import math

import numpy as np

from markovsir.models.interface import substituted, unconditioned
from markovsir.validation.checks.samples import Sample
from markovsir.validation.diagnosis.alternatives import Alternative, Alternatives, Failure
from markovsir.validation.hypothesis import DURATION, FINAL_SIZE


def conditioning(failure: Failure) -> Alternatives:
    advice = (
        "Look for a filter on the runs, or a loop that tries again until an outbreak takes off. If that is meant, "
        "validate against model.given(…)."
    )
    highest = {FINAL_SIZE: 0.75 * failure.hypothesis.most, DURATION: math.inf}
    for sample in failure.observations.samples:
        if 0 < sample.floor <= highest.get(sample.statistic, 0):
            finding = "keep only the runs that took off, and drop the runs whose "
            finding += f"{sample.statistic} is below {sample.floor:.3g}"
            if sample.statistic == FINAL_SIZE:
                kept = failure.as_if(failure.model.given(f"cases >= {sample.floor}"))
            else:
                kept = failure.hypothesis.but(kept=(sample.statistic, sample.floor))
            yield Alternative(finding, advice, kept, {"least": sample.floor}, 1)
            if sample.statistic == FINAL_SIZE:
                yield from _fewer_minor_outbreaks(failure, sample, advice)


def late_recording(failure: Failure) -> Alternatives:
    if failure.observations.paths and not failure.observations.paths.is_event_log:
        finding = "record the state after the next event, not the state at the time of the row"
        advice = "Write down the grid times that an event passes before you apply it."
        yield Alternative(finding, advice, failure.hypothesis.but(is_late=True), {})
        if step := failure.hypothesis.step:
            yield _shifted(failure, step)._replace(values={})


def early_rows(failure: Failure) -> Alternatives:
    if (paths := failure.observations.paths) and paths.grid is not None and paths.grid.size > 1:
        gap = paths.spacing or float(paths.grid[1] - paths.grid[0])
        if gap > 1.5 * failure.hypothesis.step:  # With a row for each step, it is `late_recording`.
            yield _shifted(failure, gap)


def _shifted(failure: Failure, gap: float) -> Alternative:
    """Such rows follow the model that starts from its own state at the time `gap`."""
    whole = unconditioned(failure.model)
    later = whole.starting_from(whole.transient(gap, **failure.hypothesis.limits))
    finding = f"number its rows one step early, so that the row for the time t holds the state at t + {gap:g}"
    advice = "Write the start as the first row, and advance the time before you write each further row."
    return Alternative(
        finding, advice, failure.as_if(substituted(failure.model, whole, later)), {"shift": gap}
    )


def _fewer_minor_outbreaks(failure: Failure, sample: Sample, advice: str) -> Alternatives:
    """A filter on the duration or the peak leaves some small outbreaks in."""
    law = failure.hypothesis.law(FINAL_SIZE)
    least = int(np.argmax(law.probabilities > 0))
    rises = np.flatnonzero(np.diff(law.probabilities[least:]) > 0)
    if rises.size and rises[0]:
        trough = least + int(rises[0]) + 1
        minor = np.bincount(sample.first[sample.first < trough], minlength=trough) / sample.size
        if 0 < minor.sum() < law.cdf(trough - 1) / 2 and not minor[:least].any():
            finding = f"drop most of the runs that die out early, with fewer than {trough} cases"
            kept = failure.hypothesis.but(kept=(FINAL_SIZE, trough), others=minor)
            yield Alternative(finding, advice, kept, {"least": trough}, 1 + int(np.count_nonzero(minor)))
