"""What every part of the data can be asked about a hypothesis."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeVar

from markovsir.arrays import Floats
from markovsir.validation.hypothesis import Hypothesis, Unanswered

T = TypeVar("T")

#: In a log-likelihood or a divisor, a smaller chance or rate counts as this.
LEAST_CHANCE = 1e-300


class Finding(NamedTuple):
    """The outcome of one test."""

    data: str
    test: str
    pvalue: float
    #: Its part of alpha. The parts add up to 1, so the tests may depend on each other in any way.
    share: float
    #: What was seen, beside what was expected.
    detail: str


class CdfComparison(NamedTuple):
    """A sample's distribution function beside the law's, for a plot."""

    name: str
    points: Floats
    law: Floats
    #: The share of the sample that is surely, and that is possibly, at or below each point.
    surely: Floats
    possibly: Floats
    size: int
    is_discrete: bool


class Evidence:
    """A method raises `Unanswered` where the hypothesis has no law for these data."""

    #: The kind of data, as the report names it. Each kind has an equal part of alpha.
    data: str

    def findings(self, hypothesis: Hypothesis) -> list[Finding]:
        """Their shares add up to 1."""
        return []

    def impossible(self, hypothesis: Hypothesis) -> list[str]:
        """A sentence on each kind of observation that cannot happen."""
        return []

    def loglik(self, hypothesis: Hypothesis) -> float:
        """Up to a term that is the same for all hypotheses."""
        raise Unanswered

    def comparison(self, hypothesis: Hypothesis) -> CdfComparison:
        raise Unanswered

    def detectable(self, hypothesis: Hypothesis, parameter: str, level: float) -> tuple[float, float]:
        """The factors on a parameter, below and above 1, that would fail four times in five."""
        raise Unanswered

    def roughly_detectable(self, hypothesis: Hypothesis, parameter: str, level: float) -> float:
        """The logarithm of the upper of those, as far as it can be had without further solves."""
        return math.log(self.detectable(hypothesis, parameter, level)[1])


def answers(evidence: Iterable[Evidence], ask: Callable[[Evidence], T]) -> dict[Evidence, T]:
    """Of those parts that have one."""
    found = {}
    for each in evidence:
        with suppress(Unanswered):
            found[each] = ask(each)
    return found


def shared(findings: Sequence[Finding], share: float) -> list[Finding]:
    """With their shares scaled to add up to this one."""
    total = sum(finding.share for finding in findings)
    return [finding._replace(share=finding.share * share / total) for finding in findings]


def overall(findings: Iterable[Finding]) -> float:
    """The least alpha at which one of them fails, by the weighted Bonferroni inequality."""
    return min([1.0, *(finding.pvalue / finding.share for finding in findings)])


def beside(seen: float, most: float, expected: float) -> str:
    """Such as "120, where 96.5 are expected"."""
    count = f"{seen:,.0f}" if seen == most else f"{seen:,.0f} to {most:,.0f}"
    return f"{count}, where {f'{expected:,.0f}' if expected >= 1000 else f'{expected:.3g}'} are expected"
