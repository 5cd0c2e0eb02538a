"""The interface through which each part of the data is tested against a hypothesis."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeVar

import numpy as np

from markovsir.arrays import Floats
from markovsir.validation.hypothesis import Hypothesis, Unanswered

T = TypeVar("T")

#: In a logarithm or a divisor, a probability or rate below this is replaced by it.
LEAST_PROBABILITY = 1e-300


class Finding(NamedTuple):
    """The outcome of one test."""

    data: str
    test: str
    pvalue: float
    #: The test's share of alpha. The shares add up to 1, so by Bonferroni's inequality the tests need not be
    #: independent.
    share: float
    #: What was seen, beside what was expected.
    detail: str


class CdfComparison(NamedTuple):
    """A sample's distribution function beside the exact one, for a plot."""

    name: str
    points: Floats
    law: Floats
    #: The share of the sample that is surely, and that is possibly, at or below each point.
    surely: Floats
    possibly: Floats
    size: int
    is_discrete: bool

    def misfit(self) -> float:
        """The largest gap between the sample's distribution function and the exact one, in standard errors."""
        law, size = self.law, self.size
        gaps = np.maximum(self.surely - law, law - self.possibly)
        return float(np.max(gaps * size / np.sqrt(size * law * np.abs(1 - law) + 1), initial=0))


class Evidence:
    """One part of the data. Its methods raise `Unanswered` if the hypothesis gives no distribution for it."""

    #: The kind of data, as the report names it. Each kind has an equal part of alpha.
    data: str
    #: Whether it tests only some of the moves in a path, so that the course must be tested too.
    is_partial = False

    def findings(self, hypothesis: Hypothesis) -> list[Finding]:
        """The results of the tests on these data. Their shares add up to 1."""
        return []

    def impossible(self, hypothesis: Hypothesis) -> list[str]:
        """A sentence on each kind of observation that cannot happen."""
        return []

    def loglik(self, hypothesis: Hypothesis) -> float:
        """The log-likelihood, up to a term that is the same for all hypotheses."""
        raise Unanswered

    def comparison(self, hypothesis: Hypothesis) -> CdfComparison:
        """What to plot. Where there is a choice, it is what fits worst."""
        raise Unanswered

    def detectable(self, hypothesis: Hypothesis, parameter: str, level: float) -> tuple[float, float]:
        """The factors on a parameter, below and above 1, that a test at this level detects with probability 0.8."""
        raise Unanswered

    def roughly_detectable(self, hypothesis: Hypothesis, parameter: str, level: float) -> float:
        """An estimate of the logarithm of the upper `detectable` factor that needs no further solves."""
        return math.log(self.detectable(hypothesis, parameter, level)[1])


def answers(evidence: Iterable[Evidence], ask: Callable[[Evidence], T]) -> dict[Evidence, T]:
    """Call `ask` on each part of the evidence, and leave out the parts that raise `Unanswered`."""
    found = {}
    for each in evidence:
        with suppress(Unanswered):
            found[each] = ask(each)
    return found


def shared(findings: Sequence[Finding], share: float) -> list[Finding]:
    """The findings, with their shares rescaled to add up to `share`."""
    total = sum(finding.share for finding in findings)
    return [finding._replace(share=finding.share * share / total) for finding in findings]


def overall(findings: Iterable[Finding]) -> float:
    """The smallest alpha at which one of the tests fails, by the weighted Bonferroni inequality."""
    return min([1.0, *(finding.pvalue / finding.share for finding in findings)])


def beside(seen: float, most: float, expected: float) -> str:
    """An observed count beside the expected one, such as "120, where 96.5 are expected"."""
    count = f"{seen:,.0f}" if seen == most else f"{seen:,.0f} to {most:,.0f}"
    return f"{count}, where {f'{expected:,.0f}' if expected >= 1000 else f'{expected:.3g}'} are expected"
