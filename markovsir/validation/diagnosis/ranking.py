"""Which alternative hypotheses explain a failure, in what order, and which of them the data cannot tell apart."""

import math
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from markovsir.errors import InvalidModel
from markovsir.validation.checks import durations, suite
from markovsir.validation.checks.events import ORDER, Events
from markovsir.validation.checks.samples import Sample
from markovsir.validation.diagnosis.alternatives import Alternative, Failure
from markovsir.validation.diagnosis.factor_search import likeliest_factors
from markovsir.validation.diagnosis.faults import FAULTS, LAST_RESORT, Faults
from markovsir.validation.diagnosis.lagging_recording import lagging
from markovsir.validation.evidence import Evidence, Finding, answers, overall, shared
from markovsir.validation.hypothesis import (
    DURATION,
    FINAL_SIZE,
    PEAK,
    Hypothesis,
    Unaffordable,
    Unanswered,
    answering,
)
from markovsir.validation.simulator_output import SimulatorOutput

#: There are many alternatives, so each solve gets only this share of the time limit, if that still rejects the model.
_ALTERNATIVE_SHARE = 0.03
#: An alternative must raise the log-likelihood by this much, plus 1 for each number that it fits.
_LEAST_GAIN = 2.0
#: Two alternatives are tied unless the first has a log-likelihood that is higher by at least this much.
_DECISIVE = math.log(20)
#: A fault in the times alone is suggested only if the tests that ignore time have a p-value above this.
_CLEAR_PASS_LEVEL = 0.01

#: Of the runs that are simulated for an alternative. It is one that a user's own runs will not have.
_SEED = 0x9E3779B97F4A7C15
#: Why a fault was not tried.
NOT_APPLICABLE = "not applicable to this model and these data"
UNSOLVED = "too slow to compare with these data, unless max_minutes is higher"
SETTLED = "not testable until the runs are independent and their waits random"

_Logliks = dict[Evidence, float]


@dataclass(frozen=True)
class Explanation:
    """A fault of the simulator that fits the data: an item of `ValidationReport.diagnosis`.

    Attributes
    ----------
    name : str
        The kind of fault, such as "scaling", "initial-cases" or "parameter".
    explanation : str
        What the simulator seems to do, and what to look for in its code.
    values : dict
        What the simulator seems to use, such as {"beta": 2.2} or {"dt": 0.5, "rule": "linear"}.
    pvalue : float
        The p-value of the same tests when this fault is put into the model. A large one means that the fault
        fits.
    checked : list of str
        The kinds of data that `pvalue` is based on.
    tied_with : tuple of int
        The positions in the diagnosis of other faults that the data cannot tell from this one.
    separation : str
        For a tie, a sentence on what data would tell the faults apart. Otherwise it is empty.

    Examples
    --------
    This simulator leaves the first case out of its final sizes:

    >>> import markovsir as ms
    >>> sizes = [0] * 75 + [1] * 36 + [2] * 64
    >>> fault = ms.validate(ms.SIR(3, beta=2), final_size=sizes).diagnosis[0]
    >>> fault.name, fault.values
    ('initial-cases', {'uncounted': 1})
    """

    name: str
    explanation: str
    values: dict[str, Any]
    pvalue: float
    checked: list[str]
    tied_with: tuple[int, ...] = ()
    separation: str = ""

    def __str__(self) -> str:
        return " ".join(filter(None, [f"{self.name}: {self.explanation}", self.separation]))


class _Fit(NamedTuple):
    alternative: Alternative
    logliks: _Logliks
    #: The gain in log-likelihood over the model, minus 1 for each fitted number.
    gain: float


class Diagnosis(NamedTuple):
    explanations: tuple[Explanation, ...]
    #: The faults that were not held against the data, each with the reason.
    untried: dict[str, str]


def diagnose(hypothesis: Hypothesis, observations: SimulatorOutput, alpha: float) -> Diagnosis:
    settled = dict.fromkeys(FAULTS, SETTLED)
    with suppress(Unanswered):
        if any(each.waits_are_means(hypothesis) for each in observations.tested if isinstance(each, Events)):
            # Runs with the same events then have the same times, whatever their seeds.
            advice = "Draw each wait from the exponential distribution with that mean."
            finding = "The simulator waits exactly one over the total rate."
            return Diagnosis(
                (Explanation("waiting-time", f"{finding} {advice}", {}, 1.0, ["events"]),), settled
            )

    repeats = [finding for each in observations.repeats for finding in each.findings(hypothesis)]
    if (worst := min(repeats, key=lambda finding: finding.pvalue)).pvalue * len(repeats) <= alpha:
        # All other tests assume independent runs, so their results cannot be trusted.
        return Diagnosis((_repeated_seed(f"The simulator repeats runs: {worst.detail}."),), settled)

    ranker = _Ranker(hypothesis, observations, alpha)
    found = ranker.explanations(FAULTS) or ranker.by_simulation() or ranker.explanations(LAST_RESORT)
    if all(each.are_all_alike for each in observations.repeats) and not ranker.blocking:
        scalings = [replace(each, tied_with=(), separation="") for each in found if each.name == "scaling"]
        found = [*scalings, _repeated_seed("Every run is the same.")]
    untried = {name: why for name, why in ranker.reasons.items() if name not in ranker.tried}
    return Diagnosis(tuple(found or ranker.wrong_times()), untried)


def _repeated_seed(finding: str) -> Explanation:
    advice = "Seed the generator once, outside the loop over runs, and give each worker its own seed."
    return Explanation("repeated-seed", f"{finding} {advice}", {}, 1.0, ["runs"])


@dataclass
class _Ranker:
    """Fits, tests and ranks the alternatives, each on the evidence for which it has a distribution."""

    hypothesis: Hypothesis
    observations: SimulatorOutput
    alpha: float

    def __post_init__(self) -> None:
        observations = self.observations
        self._evidence = observations.compared
        #: The evidence that is impossible under the model. An alternative must make it possible.
        self.blocking = self._blocking(observations.structure) or self._blocking(self._evidence)
        limited = self.hypothesis.with_time_share(_ALTERNATIVE_SHARE)
        is_structural = any(each in observations.structure for each in self.blocking)
        self._usable = [
            each for each in self._evidence if not (is_structural and each.data in ("events", "steps"))
        ]
        is_rejected = (
            overall(suite.pooled(answers(evidence, lambda each: each.findings(limited)))) <= self.alpha
            for evidence in (observations.direct, self._evidence)
        )
        if self.blocking or any(is_rejected):
            self.hypothesis = limited
        self._own = self._logliks(self.hypothesis, self._usable)
        self._best = dict(self._own)
        #: The faults that some evidence has been held against, and for each fault the reason if none has.
        self.tried: set[str] = set()
        self.reasons = dict.fromkeys(FAULTS, NOT_APPLICABLE)
        #: The alternatives that have no likelihood to compare with the model's.
        self._unscored: list[Alternative] = []

    def explanations(self, faults: Faults) -> list[Explanation]:
        fits = sorted(filter(None, map(self._fit, self._alternatives(faults))), key=lambda fit: -fit.gain)
        accepted: dict[tuple[str, ...], tuple[_Fit, float, list[str]]] = {}
        for fit in fits:
            kind = (
                fit.alternative.name,
                *(fit.alternative.values if fit.alternative.name == "parameter" else ()),
            )
            if kind in accepted and (fit.alternative.fitted or not accepted[kind][0].alternative.fitted):
                continue
            if any(self._rejects(other, fit) for other, _, _ in accepted.values()):
                continue
            if findings := self._all_findings(fit.alternative.hypothesis):
                self.tried.add(fit.alternative.name)
            if findings and (pvalue := overall(suite.pooled(findings))) > self.alpha:
                accepted[kind] = fit, pvalue, list(dict.fromkeys(each.data for each in findings))
        ranked = [
            each
            for each in accepted.values()
            if not any(self._rejects(o, each[0]) for o, _, _ in accepted.values())
        ]
        ranked.sort(key=lambda each: _rank(each[0]))
        return [self._explanation(*each, [fit for fit, _, _ in ranked]) for each in ranked]

    def by_simulation(self) -> list[Explanation]:
        """Test the alternatives that cannot be solved against their own runs, if the same test rejects the model."""
        simple = [each for each in self._unscored if not each.fitted]
        own = self._simulated(self.hypothesis) if simple else {}
        if overall(suite.pooled(own)) > self.alpha:
            return []
        found = []
        for alternative in simple:
            findings = self._all_findings(alternative.hypothesis)
            pvalue, is_tested = overall(suite.pooled(findings)), findings.keys() >= own.keys()
            if is_tested or pvalue <= self.alpha:
                self.tried.add(alternative.name)
            if is_tested and pvalue > self.alpha:
                checked = list(dict.fromkeys(each.data for each in findings))
                found.append(self._explanation(_Fit(alternative, {}, 0), pvalue, checked, []))
        return sorted(found, key=lambda each: -each.pvalue)

    def wrong_times(self) -> list[Explanation]:
        """Suggest a fault in the times, if no alternative fits but all the tests that ignore time have passed."""
        if self.blocking or self.hypothesis.step:
            return []
        findings = suite.pooled(self._findings(self.hypothesis))
        timeless = [f for f in findings if f.test == ORDER or f.data in (FINAL_SIZE.name, PEAK.name)]
        if len(timeless) in (0, len(findings)):
            return []
        if (pvalue := overall(shared(timeless, 1))) <= max(self.alpha, _CLEAR_PASS_LEVEL):
            return []
        checked, paths = list(dict.fromkeys(finding.data for finding in timeless)), self.observations.paths
        if paths and (lag := lagging(paths, self.hypothesis)):
            explanation = (
                f"The simulator seems to record at most one row of the grid for each event: {lag}. The rows then "
                "fall behind their times. Record every grid time that an event passes, with while in place of if."
            )
            return [Explanation("lagging-recording", explanation, {}, pvalue, checked)]
        explanation = (
            "The right things seem to happen, at the wrong times. Look at how a wait is drawn: it is exponential, at "
            "the total rate before the event, from a random number that is used for nothing else. NumPy's "
            "exponential takes the mean, and random.expovariate the rate."
        )
        if paths and not paths.has_exact_ends:
            explanation += (
                " Or the waits are right and the rows are recorded wrongly, which an event log would show."
            )
        return [Explanation("waiting-time", explanation, {}, pvalue, checked)]

    def factors(self, family: Callable[[list[float]], Hypothesis], count: int) -> list[float]:
        # Events and steps hold all that the runs tell of the parameters, and their likelihood needs no solve.
        direct = self.observations.direct if self.observations.has_outcomes_to_come else []
        evidence = self._member(family, [1.0] * count, [each for each in direct if each in self._own])
        evidence = evidence or self._member(family, [1.0] * count, self._own)
        if not evidence:
            raise Unaffordable

        def loglik(factors: list[float]) -> float | None:
            """The log-likelihoods depend on each other, but the maximum of their sum is still a sound estimate."""
            logliks = self._member(family, factors, evidence)
            return sum(logliks.values()) if len(logliks) == len(evidence) else None

        return likeliest_factors(loglik, count)

    def whole(self, family: Callable[[int], Hypothesis], low: int, high: int) -> int:
        """The likeliest member from `low` to `high`, by bisection on the slope.

        Low members are cheaper and come first.
        """

        @cache
        def logliks(member: int) -> _Logliks:
            found: _Logliks = {}
            with suppress(InvalidModel):
                hypothesis = family(member)
                for each in self._own:
                    found |= self._logliks(hypothesis, [each])
                    if self._is_dominated(each, found):
                        break
            return found

        if not self._own:
            raise Unaffordable
        while low < high:
            middle = min((low + high) // 2, 2 * low)
            is_later = _gain(logliks(middle + 1), logliks(middle)) > 0
            low, high = (middle + 1, high) if is_later else (low, middle)
        return low

    def _alternatives(self, faults: Faults) -> Iterator[Alternative]:
        failure = Failure(self.hypothesis, self.observations, self)
        for name, fault in faults.items():
            try:
                with answering():
                    yield from (each._replace(name=name) for each in fault(failure))
            except Unaffordable:
                self.reasons[name] = UNSOLVED
            except Unanswered:
                pass

    def _member(
        self, family: Callable[[Any], Hypothesis], which: Any, evidence: Iterable[Evidence]
    ) -> _Logliks:
        try:
            return self._logliks(family(which), evidence)
        except InvalidModel:
            return {}

    def _blocking(self, evidence: list[Evidence]) -> list[Evidence]:
        impossible = answers(evidence, lambda each: each.impossible(self.hypothesis))
        return [each for each, sentences in impossible.items() if sentences]

    def _logliks(self, hypothesis: Hypothesis, evidence: Iterable[Evidence]) -> _Logliks:
        return answers(evidence, answering()(lambda each: each.loglik(hypothesis)))

    def _findings(self, hypothesis: Hypothesis) -> dict[Evidence, list[Finding]]:
        return answers(self._evidence, answering()(lambda each: each.findings(hypothesis)))

    def _all_findings(self, hypothesis: Hypothesis) -> dict[Evidence, list[Finding]]:
        """A fault that fits the final size may not fit the course, so what cannot be solved is simulated."""
        found = self._findings(hypothesis)
        if overall(suite.pooled(found)) > self.alpha and not found.keys() & self.observations.direct:
            found |= self._simulated(hypothesis, without=found)
        return found

    def _simulated(
        self, hypothesis: Hypothesis, without: Container[Evidence] = ()
    ) -> dict[Evidence, list[Finding]]:
        samples = [each for each in self._evidence if isinstance(each, Sample) and each not in without]
        is_as_run = not (
            hypothesis.kept or hypothesis.is_late or hypothesis.uncounted or hypothesis.uncounted_steps
        )
        with suppress(Unanswered), answering():
            if samples and is_as_run:
                return suite.by_simulation(samples, hypothesis, np.random.default_rng(_SEED))[0]
        return {}

    def _fit(self, alternative: Alternative) -> _Fit | None:
        """Score an alternative. Return None as soon as some evidence rules it out, which saves the remaining solves."""
        logliks: _Logliks = {}
        is_cured = bool(self.blocking)
        for each in [*self.observations.structure, *self._evidence]:
            try:
                with answering():
                    is_ruled_out = bool(each.impossible(alternative.hypothesis))
            except Unanswered as error:
                is_ruled_out = False
                if isinstance(error, Unaffordable):
                    self.reasons[alternative.name] = UNSOLVED
                if each in self.blocking:
                    if each not in self.observations.direct:
                        return None
                    # Its events or steps are of another kind, so the other evidence must decide.
                    is_cured = False
            if not is_ruled_out:
                logliks |= self._logliks(alternative.hypothesis, [each])
            if is_ruled_out or self._is_dominated(each, logliks):
                self.tried.add(alternative.name)
                return None
        self.reasons[alternative.name] = UNSOLVED
        if logliks.keys() & self._own.keys():
            self.tried.add(alternative.name)
        elif not is_cured:
            self._unscored.append(alternative)
            return None
        if alternative.hypothesis.kept and alternative.hypothesis.others is None:
            # Dropping runs multiplies the likelihood of each remaining run by the same factor, for every kind
            # of data.
            raised = {each: value + _gain(logliks, self._own) for each, value in self._own.items()}
            if any(self._is_dominated(each, raised) for each in raised):
                return None
        if alternative.fitted <= 1:
            self._best |= {each: max(value, self._best.get(each, value)) for each, value in logliks.items()}
        # If beta and gamma fit equally well, to within the error of the search, prefer beta as the likelier mistake.
        gain = (
            _gain(logliks, self._own)
            - alternative.fitted
            + 0.1 * (self.hypothesis.transmission in alternative.values)
        )
        return _Fit(alternative, logliks, gain) if is_cured or gain >= _LEAST_GAIN else None

    def _is_dominated(self, evidence: Evidence, logliks: _Logliks) -> bool:
        """Whether this evidence alone rejects `logliks`, because an earlier hypothesis makes it far likelier."""
        margin = math.log(len(self._evidence) / self.alpha) + 3
        return logliks.get(evidence, math.inf) < self._best.get(evidence, -math.inf) - margin

    def _rejects(self, winner: _Fit, loser: _Fit) -> bool:
        return _log_ratio(winner, loser) - winner.alternative.fitted > -math.log(self.alpha)

    def _explanation(self, fit: _Fit, pvalue: float, checked: list[str], ranked: list[_Fit]) -> Explanation:
        alternative = fit.alternative
        tied = [k for k, other in enumerate(ranked) if other is not fit and _are_tied(fit, other)]
        explanation = f"The simulator seems to {alternative.finding}. {alternative.advice}"
        if set(checked) != {each.data for each in self._evidence} and "events" not in checked:
            explanation += f" This was checked only against: {', '.join(checked)}."
        separation = _tie(alternative, [ranked[k].alternative for k in tied]) if tied else ""
        return Explanation(
            alternative.name, explanation, alternative.values, pvalue, checked, tuple(tied), separation
        )


def _gain(one: _Logliks, other: _Logliks) -> float:
    """The difference in log-likelihood, summed over the evidence that both hypotheses have a distribution for."""
    return sum(value - other[each] for each, value in one.items() if each in other)


def _log_ratio(one: _Fit, other: _Fit) -> float:
    """The log of the mean likelihood ratio. A mean of e-values is an e-value, however they depend on each other."""
    ratios = [value - other.logliks[each] for each, value in one.logliks.items() if each in other.logliks]
    return float(np.logaddexp.reduce(ratios)) - math.log(len(ratios)) if ratios else 0.0


def _are_tied(one: _Fit, other: _Fit) -> bool:
    """Whether the data fail to favour the one that is listed first. That is the likelier, or one that fits nothing."""
    first, second = sorted([one, other], key=_rank)
    return _log_ratio(first, second) < _DECISIVE


def _rank(fit: _Fit) -> tuple[bool, float]:
    return fit.alternative.fitted > 0, -fit.gain


def _tie(one: Alternative, others: list[Alternative]) -> str:
    """A fitted number can imitate a fault however many runs there are, so no number of runs is given for such a tie."""
    if alike := [each for each in others if bool(each.fitted) == bool(one.fitted)]:
        sentence = f"It is tied with {_label(alike[0])}. {_separation(one, alike[0])}"
    else:
        sentence = f"It is tied with {_label(others[0])}." if one.fitted else ""
    if not one.fitted and (fitted := [each for each in others if each.fitted]):
        sentence += (
            f" These data cannot tell it from {_label(fitted[0])}, which is listed later as it fits a number."
        )
    return sentence.strip()


def _label(alternative: Alternative) -> str:
    name = alternative.name
    return f"{name} ({', '.join(alternative.values)})" if name == "parameter" else name


def _separation(one: Alternative, other: Alternative) -> str:
    """A sentence on what data would tell two alternatives apart.

    If one run has the Hellinger affinity a, about -2 / log(a) runs separate them by four standard deviations.
    """
    needed = {}
    for statistic in (FINAL_SIZE, DURATION, PEAK):
        with suppress(Unanswered):
            edges = (
                durations.spanning(one.hypothesis)
                if statistic == DURATION
                else np.arange(2.0 * one.hypothesis.model.population)
            )
            cells = [
                alternative.hypothesis.chances(statistic, np.unique(edges)).cells
                for alternative in (one, other)
            ]
            if (distance := np.sum((np.sqrt(cells[0]) - np.sqrt(cells[1])) ** 2) / 2) > 1e-7:
                needed[statistic] = max(10, -2 / math.log1p(-min(distance, 0.5)))
    if not needed:
        return "Only trajectories or an event log could separate them."
    best = min(needed, key=needed.__getitem__)
    return f"About {float(f'{needed[best]:.1g}'):,.0f} {best}s would separate them."
