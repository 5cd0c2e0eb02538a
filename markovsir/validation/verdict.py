"""`validate`, which runs every test that the data allow and combines them into one verdict."""

import math
from contextlib import AbstractContextManager
from typing import Any, Unpack

import numpy as np

from markovsir import checks
from markovsir.errors import InvalidData, InvalidModel, TooLarge
from markovsir.files.headings import Columns
from markovsir.files.runs import SUMMARIES
from markovsir.jobs.budget import Budget, Limits, in_total
from markovsir.jobs.public_calls import public_on_data
from markovsir.models.base import Model
from markovsir.models.interface import check_in_floats
from markovsir.validation.checks import path_samples, suite
from markovsir.validation.checks.samples import Sample
from markovsir.validation.evidence import Evidence, Finding, answers, overall
from markovsir.validation.hypothesis import Hypothesis, Unaffordable, Unanswered
from markovsir.validation.report import ValidationReport
from markovsir.validation.simulator_output import SimulatorOutput

#: The default limit on one solve. A distribution that would take longer is simulated instead.
_MINUTES = 0.25
#: The time allowed to solve for the final size, the duration or the peak, after the events or steps have passed.
_OUTCOME_SECONDS = 2.0
#: The part of alpha that goes to the search for repeated runs.
_REPEATS_SHARE = 0.02

_NODES_UNSOLVED = "Some probabilities of the nodes cannot be solved within the limits, and are not tested."

_Found = dict[Evidence, list[Finding]]


@public_on_data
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
    """Test whether a simulator's runs come from a model and, if they do not, find the likely fault.

    Give at least one of `final_size`, `duration`, `peak` and `paths`. No test needs the sample to be large.

    Parameters
    ----------
    model : Model
        The model that the simulator is meant to follow.
    final_size : array_like, optional
        For each run, the number of people ever infected, the initial cases included.
    duration : array_like, optional
        For each run, the time at which it ended, in the model's unit of time. For a run that was cut off,
        give inf or the time of the cut.
    peak : array_like, optional
        For each run, the largest number infected at one time. Do not read it off a grid of times, which can
        miss the true peak.
    paths : pandas.DataFrame, str, os.PathLike, dict or list, optional
        A table, a file, a folder or a list of runs, as for `read_runs`. A run may be a list of rows such as
        (time, S, I, R), which `columns` names. The data are counts on a grid of times,
        counts after each event, or one row for each run. For a model on a graph it may hold each node's
        states, with the columns run, time, node and state or with a column for each node. It may also hold
        the transmissions, or be a list of EoN's full data.
    columns : list or dict, optional
        Names for columns whose headings are missing or not recognised. A list names every column in order, as
        in ["time", "S", "I"]. A dict maps some headings to names, as in {"ill": "I"}. None leaves a column
        out.
    alpha : float, default 0.001
        The significance level: a correct simulator fails with at most this probability.
    rng : int or numpy.random.Generator, default 0
        The seed for the few tests that draw random numbers. By default the same data always get the same
        verdict.
    **limits
        `max_minutes` (0.25 by default), `max_memory` and `progress`, for each solve; see `Options`. A
        distribution that cannot be solved within them is simulated instead.

    Returns
    -------
    ValidationReport
        The verdict, which is true if the runs passed. Print it to see the tests and the diagnosis.

    Raises
    ------
    InvalidData
        If the data cannot be read, or hold nothing that can be tested.

    Examples
    --------
    >>> import markovsir as ms
    >>> sizes = [1] * 75 + [2] * 36 + [3] * 64  # The final sizes of 175 runs.
    >>> ms.validate(ms.SIR(3, beta=2), final_size=sizes).passed
    True
    >>> ms.validate(ms.SIR(3, beta=0.5), final_size=sizes).passed
    False
    """
    hypothesis = _hypothesis(model, limits)
    if not 0 < (alpha := float(checks.real("alpha", alpha))) < 1:
        raise InvalidModel(
            f"alpha is the probability of a false alarm, so it must be between 0 and 1, not {alpha:g}."
        )
    given = {"final_size": final_size, "duration": duration, "peak": peak}
    given = {name: values for name, values in given.items() if values is not None}
    if not given and paths is None:
        raise InvalidData("There is nothing to validate. Give final_size, duration, peak or paths.")
    # Derive a separate random stream, because the user's runs may have been simulated with the same seed.
    generator = np.random.default_rng(checks.random_generator("rng", rng).integers(2**63, size=4))
    try:
        observations = SimulatorOutput(hypothesis, given, paths, columns, generator)
        hypothesis = observations.hypothesis
        impossible = _impossible(observations.structure, hypothesis)
        impossible = impossible or _impossible(observations.tested, hypothesis)
        parts = [] if impossible else _all_findings(observations, alpha, generator, limits)
    except Unanswered as error:
        raise (TooLarge if isinstance(error, Unaffordable) else InvalidModel)(str(error)) from None
    repeats: _Found = {each: each.findings(hypothesis) for each in observations.repeats}
    findings = [
        each for found, share in [*parts, (repeats, _REPEATS_SHARE)] for each in suite.pooled(found, share)
    ]
    shares = suite.shares(list(parts[0][0]), parts[0][1]) if parts else {}
    return ValidationReport(
        hypothesis, observations, alpha, impossible, [] if impossible else findings, shares
    )


def _hypothesis(model: Any, limits: Limits) -> Hypothesis:
    check_in_floats(model, "Validation")
    Budget.of(limits, kind=Limits)
    return Hypothesis(model, limits | {"max_minutes": limits.get("max_minutes") or _MINUTES})


def _impossible(evidence: list[Evidence], hypothesis: Hypothesis) -> list[str]:
    found = answers(evidence, lambda each: each.impossible(hypothesis))
    return [sentence for sentences in found.values() for sentence in sentences]


def _all_findings(
    observations: SimulatorOutput, alpha: float, rng: np.random.Generator, limits: Limits
) -> list[tuple[_Found, float]]:
    """The findings in groups, each with its share of alpha. Events and steps come first, as they need no solve."""
    hypothesis, total = observations.hypothesis, 1 - _REPEATS_SHARE
    found = _findings(observations.tested, observations, hypothesis, rng)
    paths = observations.paths
    if not found or (paths and not (observations.summaries or observations.ends) and not paths.time.any()):
        raise InvalidData(
            "The trajectories hold nothing that can be tested: they need rows after time 0 at times that runs share, "
            "every event, or the counts that tell when a run is over."
        )
    if not (paths and observations.has_outcomes_to_come):
        return [(found, total)]
    kinds = len({each.data for each in found})
    share = total * kinds / (kinds + len(SUMMARIES))
    if overall(suite.pooled(found, share)) <= alpha:
        observations.notes.append(
            "That settles the verdict, so the final sizes, durations and peaks are not tested."
        )
        return [(found, share)]
    # A hypothesis caches refusals, so a copy is used for the solves under this shorter limit.
    brief = hypothesis.once("for outcomes", hypothesis.but)
    seconds = 60 * minutes if (minutes := limits.get("max_minutes")) else _OUTCOME_SECONDS
    with _within(seconds):
        outcomes: list[Evidence] = list(path_samples.outcomes(paths, brief, is_fitted=False))
    further = _findings(outcomes, observations, brief, rng, seconds)
    return [(found, share), (further, total - share)] if further else [(found, total)]


def _within(seconds: float) -> AbstractContextManager[None]:
    return in_total(seconds, lambda: TooLarge(f"Its solves would take more than {seconds:g} seconds."))


def _findings(
    evidence: list[Evidence],
    observations: SimulatorOutput,
    hypothesis: Hypothesis,
    rng: np.random.Generator,
    seconds: float = math.inf,
) -> _Found:
    """Test the evidence.

    A sample that cannot be solved within the limits or `seconds` is tested against simulated runs.
    """
    found: _Found = {}
    unsolved: list[Sample] = []
    for each in evidence:
        try:
            with _within(seconds):
                found[each] = each.findings(hypothesis)
        except Unaffordable:
            if isinstance(each, Sample):
                unsolved.append(each)
            elif _NODES_UNSOLVED not in observations.notes:
                observations.notes.append(_NODES_UNSOLVED)
        except Unanswered as error:
            if each.data.replace(" ", "_") in observations.named or not isinstance(each, Sample):
                raise
            observations.notes.append(f"The {each.data} is not tested. {error}")
    if unsolved:
        names = ", ".join(dict.fromkeys(sample.data for sample in unsolved))
        try:
            simulated, count = suite.by_simulation(unsolved, hypothesis, rng)
        except Unaffordable as error:
            if not (found or observations.direct):
                raise Unaffordable(
                    f"The distribution of the {names} can be neither solved nor simulated. {error} "
                    "An event log needs neither."
                ) from None
            observations.notes.append(
                f"Not tested, as it can be neither solved nor simulated within the limits: {names}."
            )
        else:
            found |= simulated
            observations.notes.append(
                f"Tested against {count:,} simulated runs, as the distribution cannot be solved within the "
                f"limits: {names}."
            )
    return found
