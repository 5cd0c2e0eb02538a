"""The one public function: every test that some data allow, and one verdict on them."""

from typing import Any, Unpack

import numpy as np

from markovsir import checks
from markovsir.budget import Budget, Limits
from markovsir.errors import InvalidData, InvalidModel, TooLarge
from markovsir.files.headings import Columns
from markovsir.models.base import Model
from markovsir.models.given import check_in_floats
from markovsir.validation import battery
from markovsir.validation.evidence import Evidence, Finding, answers
from markovsir.validation.hypothesis import Hypothesis, Unaffordable, Unanswered
from markovsir.validation.observations import Observations
from markovsir.validation.report import ValidationReport
from markovsir.validation.samples import Sample

#: For one solve. A law that would take longer is simulated instead.
_MINUTES = 0.25
#: The part of alpha that goes to the search for repeated runs.
_REPEATS_SHARE = 0.02


def validate(
    model: Model[Any],
    *,
    final_size: Any = None,
    duration: Any = None,
    peak: Any = None,
    paths: Any = None,
    columns: Columns = None,
    alpha: float = 0.001,
    rng: Any = 0,
    **limits: Unpack[Limits],
) -> ValidationReport:
    """Test whether a simulator's runs come from the model and, if they do not, find out what is wrong.

    `final_size` (with the initial cases), `duration` and `peak` hold one number for each run. `paths` is a
    DataFrame, a file or a folder, with counts on a grid of times or after each event, or with one row for
    each run; `columns` names its columns as for `read_runs`. A correct simulator fails with a chance of at
    most `alpha`. `rng` serves the few tests that draw random numbers. The limits hold for each solve, and
    `max_minutes` is 0.25 unless given.
    """
    hypothesis = _hypothesis(model, limits)
    if not 0 < (alpha := float(checks.real("alpha", alpha))) < 1:
        raise InvalidModel(
            f"alpha is the chance of a false alarm, so it must be between 0 and 1, not {alpha:g}."
        )
    given = {"final_size": final_size, "duration": duration, "peak": peak}
    given = {name: values for name, values in given.items() if values is not None}
    if not given and paths is None:
        raise InvalidData("There is nothing to validate. Give final_size, duration, peak or paths.")
    # A stream of its own, since the runs may well have been simulated with the same seed.
    generator = np.random.default_rng(checks.random_generator("rng", rng).integers(2**63, size=4))
    try:
        observations = Observations(hypothesis, given, paths, columns, generator)
        impossible = _impossible(observations.structure, hypothesis)
        impossible = impossible or _impossible(observations.tested, hypothesis)
        found = {} if impossible else _findings(observations, hypothesis, generator)
    except Unanswered as error:
        raise (TooLarge if isinstance(error, Unaffordable) else InvalidModel)(str(error)) from None
    repeats: dict[Evidence, list[Finding]] = {
        each: each.findings(hypothesis) for each in observations.repeats
    }
    findings = battery.pooled(found, 1 - _REPEATS_SHARE) + battery.pooled(repeats, _REPEATS_SHARE)
    shares = battery.shares(list(found), 1 - _REPEATS_SHARE)
    return ValidationReport(
        hypothesis, observations, alpha, impossible, [] if impossible else findings, shares
    )


def _hypothesis(model: Any, limits: Limits) -> Hypothesis:
    check_in_floats(model, "Validation")
    Budget.of(limits, model.population, kind=Limits)
    return Hypothesis(model, limits | {"max_minutes": limits.get("max_minutes") or _MINUTES})


def _impossible(evidence: list[Evidence], hypothesis: Hypothesis) -> list[str]:
    found = answers(evidence, lambda each: each.impossible(hypothesis))
    return [sentence for sentences in found.values() for sentence in sentences]


def _findings(
    observations: Observations, hypothesis: Hypothesis, rng: np.random.Generator
) -> dict[Evidence, list[Finding]]:
    found: dict[Evidence, list[Finding]] = {}
    unsolved: list[Sample] = []
    for each in observations.tested:
        try:
            found[each] = each.findings(hypothesis)
        except Unaffordable:
            assert isinstance(each, Sample)
            unsolved.append(each)
        except Unanswered as error:
            if each.data.replace(" ", "_") in observations.named or not isinstance(each, Sample):
                raise
            observations.notes.append(f"The {each.data} is not tested. {error}")
    if unsolved:
        names = ", ".join(dict.fromkeys(sample.data for sample in unsolved))
        try:
            simulated, count = battery.by_simulation(unsolved, hypothesis, rng)
        except Unaffordable as error:
            if not found:
                raise Unaffordable(
                    f"The law of the {names} can be neither solved nor simulated. {error} An event log needs neither."
                ) from None
            observations.notes.append(
                f"Not tested, as it can be neither solved nor simulated within the limits: {names}."
            )
        else:
            found |= simulated
            observations.notes.append(
                f"Tested against {count:,} simulated runs, as the law cannot be solved within the limits: {names}."
            )
    if not found or (observations.paths and not observations.summaries and not observations.paths.time.any()):
        raise InvalidData(
            "The paths hold nothing that can be tested: they need rows after time 0 at times that runs share, "
            "every event, or the counts that tell when a run is over."
        )
    return found
