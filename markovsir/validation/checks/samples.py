"""Tests of one number from each of many runs against its exact distribution.

A number may be known only to lie in a range, as when a run was cut off or a time was rounded. Each test then
uses the value in that range that is most favourable to the model, so the test stays valid under any rule for
cutting runs off.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial

import numpy as np

from markovsir.arrays import Floats, Ints, Mask, Numbers
from markovsir.errors import InvalidModel
from markovsir.validation.aggregation import totals
from markovsir.validation.checks import tails
from markovsir.validation.checks.bins import Bins, ends_at, ranges
from markovsir.validation.evidence import (
    LEAST_PROBABILITY,
    CdfComparison,
    Evidence,
    Finding,
    beside,
    overall,
    shared,
)
from markovsir.validation.hypothesis import (
    DURATION,
    UNBOUNDED,
    CellProbabilities,
    Hypothesis,
    Statistic,
    Unanswered,
)

#: A small bias is the usual fault, so the score tests have most of alpha.
_SCORE_SHARE = 0.7
#: The shape test cuts the distribution at the probability levels Φ(z), for these z.
_CUTS = np.concatenate([[-7, -6, -5, -4.5, -4, -3.5], np.arange(-3, 3.1, 0.25), [3.5, 4, 4.5, 5, 6, 7]])
#: The score test uses these finer cuts. A distribution with fewer cells than cuts keeps one bin for each cell.
_BINS = np.concatenate([_CUTS[:6], np.arange(-3, 3.01, 0.05), _CUTS[-6:]])
#: Scores are scaled to this standard deviation, rounded to whole numbers, and clipped at this largest value.
_SCORE_UNITS, _LARGEST_SCORE = 5, 120
#: Counts above this share one cell. No distribution is solved for so large a population.
_MOST_CELLS, _OPEN_CELLS = 2**23, (2**12, 2**16, 2**20)


@dataclass(eq=False)
class Sample(Evidence):
    statistic: Statistic
    #: Cell k holds the values above edges[k - 1], up to edges[k].
    edges: Floats
    #: The first and the last cell that each run's value may be in.
    first: Ints
    last: Ints
    #: Shifts of the edges, one for each way in which times may have been rounded to a grid: up, to nearest, or down.
    offsets: tuple[float, ...] = (0.0,)
    #: An estimate of the smallest value in any run.
    floor: float = 0.0

    def __post_init__(self) -> None:
        import pandas as pd

        self.data = (
            self.statistic.name
            if self.statistic.time is None
            else "course"
            if self.statistic.time
            else "start"
        )
        self.size = self.first.size
        kinds, spans = pd.factorize(self.first * (self.edges.size + 1) + self.last)
        self._runs, (self._first, self._last) = np.bincount(kinds), np.divmod(spans, self.edges.size + 1)

    @classmethod
    def censored(
        cls, statistic: Statistic, counts: Ints, is_cut_off: Mask | bool, population: int
    ) -> "Sample":
        """A run that was cut off could have gone on to any higher count."""
        most = np.where(is_cut_off, np.maximum(counts, population), counts)
        return cls.of_counts(statistic, counts, most, population)

    @classmethod
    def of_counts(cls, statistic: Statistic, low: Ints, high: Ints, population: int) -> "Sample":
        top = min(2 * population if high.max() > population else population, _MOST_CELLS)
        if population == UNBOUNDED:  # The counts that share the last cell are far beyond any that were seen.
            top = next((each for each in _OPEN_CELLS if each > 16 * low.max()), top)
        cells = np.clip(low, 0, top + 1), np.clip(high, 0, top + 1)
        return cls(statistic, _whole_numbers(top), *cells, floor=int(low.min()))

    def impossible(self, hypothesis: Hypothesis) -> list[str]:
        if self.statistic == DURATION:
            return []
        exact = (self._first == self._last) & (self._first <= _MOST_CELLS)
        wrong = np.sort(hypothesis.impossible(self.statistic, self._first[exact]))
        if not wrong.size:
            return []
        runs = self._runs[exact & np.isin(self._first, wrong)].sum()
        values = [f"{value}{' or more' * (value == self.edges.size)}" for value in wrong[:5].tolist()]
        listed = ", ".join(values) + ", …" * (wrong.size > 5)
        return [f"{self.statistic} is {listed} in {runs:,} of {self.size:,} runs, which cannot happen."]

    def findings(self, hypothesis: Hypothesis) -> list[Finding]:
        return max((self._findings(hypothesis, self.edges + each) for each in self.offsets), key=overall)

    def against(self, values: Numbers) -> list[Finding]:
        """Test against simulated values in place of the exact distribution. The first fifth only chooses the cuts."""
        return max((self._against(values, self.edges + each) for each in self.offsets), key=overall)

    def loglik(self, hypothesis: Hypothesis) -> float:
        return self._likeliest(hypothesis)[0]

    def comparison(self, hypothesis: Hypothesis) -> CdfComparison:
        edges = self._likeliest(hypothesis, may_be_biased=True)[1]
        surely, possibly = (
            np.cumsum(totals(cells, self._runs, edges.size + 1))[:-1] / self.size
            for cells in (self._last, self._first)
        )
        law = np.cumsum(hypothesis.chances(self.statistic, edges).cells)[:-1]
        is_discrete = self.statistic != DURATION or hypothesis.step > 0
        return CdfComparison(str(self.statistic), edges, law, surely, possibly, self.size, is_discrete)

    def roughly_detectable(self, hypothesis: Hypothesis, parameter: str, level: float) -> float:
        from scipy.special import ndtri

        bins, scores, level, slack = self._score_test(hypothesis, parameter, level)
        perturbed, change = hypothesis.perturbed(parameter)
        slope = (
            (bins.of(perturbed.chances(self.statistic, self.edges).cells) - bins.chances) @ scores / change
        )
        margin = (ndtri(0.8) - ndtri(level)) * _SCORE_UNITS * math.sqrt(self.size) + slack
        return float(margin / (self.size * slope)) if slope > 0 else math.inf

    def detectable(self, hypothesis: Hypothesis, parameter: str, level: float) -> tuple[float, float]:
        """Use the exact power of the score test, or that of the best shape test if it is greater."""
        from scipy.special import ndtri

        bins, scores, each_level, slack = self._score_test(hypothesis, parameter, level)
        guess = min(self.roughly_detectable(hypothesis, parameter, level), 1)
        by_shape = self._shape_power(hypothesis, level * (1 - _SCORE_SHARE))

        def margin(sign: int, critical: int, distance: float) -> float:
            try:
                other = hypothesis.scaled({parameter: math.exp(sign * distance)})
            except InvalidModel:  # No simulator can have such a value, so none is missed.
                return 1
            cells = other.chances(self.statistic, self.edges).cells
            by_score = tails.sum_at_least(sign * scores, bins.of(cells), self.size, critical + slack)
            return float(ndtri(np.clip(max(by_score, by_shape(cells)), 1e-15, 1 - 1e-15)) - ndtri(0.8))

        def factor(sign: int) -> float:
            critical = tails.critical_sum(sign * scores, bins.chances, self.size, each_level)
            return math.exp(sign * _root(cache(partial(margin, sign, critical)), guess))

        return factor(-1), factor(1)

    def _shape_power(self, hypothesis: Hypothesis, level: float) -> Callable[[Floats], float]:
        """The power of the shape test, as a function of the true probabilities of the cells."""
        from scipy.stats import binom

        bins = self._bins(hypothesis.chances(self.statistic, self.edges).cells, _CUTS)
        (fewest, most), chances = bins.counts(), np.minimum(ranges(bins.chances), 1)
        low = binom.ppf(level / 2 / chances.size, self.size, chances) - (most - fewest)
        high = binom.isf(level / 2 / chances.size, self.size, chances) + (most - fewest)

        def power(cells: Floats) -> float:
            true = np.minimum(ranges(bins.of(cells)), 1)
            return float(np.max(binom.cdf(low - 1, self.size, true) + binom.sf(high, self.size, true)))

        return power

    def _findings(self, hypothesis: Hypothesis, edges: Floats) -> list[Finding]:
        chances = hypothesis.chances(self.statistic, edges)
        shape = self._shape(
            self._bins(chances.cells, _CUTS),
            edges,
            lambda bins, fewest, most: tails.binomial_pvalues(
                fewest, most, self.size, ranges(bins.chances), chances.error
            ),
        )
        bins = self._bins(chances.cells, _BINS)
        by_score = [
            self._score_finding(bins, names, scores)
            for names, scores in self._scores(hypothesis, edges, bins, chances)
        ]
        return shared([*shared(by_score, _SCORE_SHARE), shape._replace(share=1 - _SCORE_SHARE)], 1)

    def _against(self, values: Numbers, edges: Floats) -> list[Finding]:
        pilot, others = (
            np.bincount(np.searchsorted(edges, part), minlength=edges.size + 1)
            for part in np.split(values, [values.size // 5])
        )
        bins = self._bins(pilot / pilot.sum(), _CUTS[8:-8:2])
        counts, trials = bins.of(others).astype(np.int64), int(others.sum())
        finding = self._shape(
            bins._replace(chances=counts / trials),
            edges,
            lambda _, fewest, most: tails.two_sample_pvalues(fewest, most, self.size, ranges(counts), trials),
        )
        return [finding._replace(test="shape, by simulation")]

    def _bins(self, cells: Floats, quantiles: Floats) -> Bins:
        ends = ends_at(cells, quantiles)
        runs = np.zeros((ends.size + 1, ends.size + 1), np.int64)
        np.add.at(runs, (np.searchsorted(ends, self._first), np.searchsorted(ends, self._last)), self._runs)
        return Bins(ends, np.add.reduceat(cells, np.append(0, ends + 1)), runs)

    def _shape(self, bins: Bins, edges: Floats, test: Callable[[Bins, Ints, Ints], Floats]) -> Finding:
        """Test the number of runs up to each cut, and in each bin between two cuts."""
        if not bins.ends.size:
            return Finding(self.data, "shape", 1.0, 1.0, f"{self.statistic} has one possible value")
        fewest, most = bins.counts()
        pvalues = test(bins, fewest, most)
        worst, cuts, expected = int(pvalues.argmin()), edges[bins.ends], self.size * ranges(bins.chances)
        seen = fewest[worst], most[worst], expected[worst]
        if worst >= cuts.size:
            low, high = cuts[worst - cuts.size : worst - cuts.size + 2]
            low += self.statistic != DURATION
            where = f"of {high:.7g}" if low == high else f"from {low:.7g} to {high:.7g}"
        elif expected[worst] > self.size / 2:
            where = f"above {cuts[worst]:.7g}"
            seen = self.size - seen[1], self.size - seen[0], self.size * bins.chances[worst + 1 :].sum()
        else:
            where = f"up to {cuts[worst]:.7g}"
        pvalue = min(1.0, float(pvalues[worst]) * pvalues.size)
        return Finding(
            self.data, "shape", pvalue, 1.0, f"runs with {self.statistic} {where}: {beside(*seen)}"
        )

    def _scores(
        self, hypothesis: Hypothesis, edges: Floats, bins: Bins, chances: CellProbabilities
    ) -> list[tuple[list[str], Ints]]:
        """Each bin's score, d log(probability) / d log(parameter).

        Parameters with almost proportional scores share a test.
        """
        found: list[tuple[list[str], Floats]] = []
        for name in hypothesis.parameters:
            try:
                perturbed, change = hypothesis.perturbed(name)
                slopes = (bins.of(perturbed.chances(self.statistic, edges).cells) - bins.chances) / change
            except Unanswered:
                continue
            is_known = bins.chances > 1e4 * chances.error
            scores = np.divide(slopes, bins.chances, out=np.zeros(slopes.size), where=is_known)
            if (deviation := math.sqrt(bins.chances @ scores**2)) < 1e-5:
                continue
            scores /= deviation
            if alike := [names for names, other in found if abs(bins.chances @ (scores * other)) > 0.995]:
                alike[0].append(name)
            else:
                found.append(([name], scores))
        return [(names, _in_units(scores)) for names, scores in found]

    def _score_finding(self, bins: Bins, names: Sequence[str], scores: Ints) -> Finding:
        least, most = bins.total(scores, np.minimum), bins.total(scores, np.maximum)
        expected, pvalue, direction = self.size * float(bins.chances @ scores), 1.0, "as it is"
        if least > expected:
            pvalue, direction = 2 * tails.sum_at_least(scores, bins.chances, self.size, least), "higher"
        elif most < expected:
            pvalue, direction = 2 * tails.sum_at_least(-scores, bins.chances, self.size, -most), "lower"
        errors = max(least - expected, expected - most, 0) / (_SCORE_UNITS * math.sqrt(self.size))
        detail = (
            f"{self.statistic} looks as if {names[0]} were {direction} ({errors:.1f} standard errors off)"
        )
        tested = ", ".join(names) if self.statistic.time is None else names[0]
        return Finding(self.data, f"score in {tested}", min(pvalue, 1.0), 1.0, detail)

    def _score_test(
        self, hypothesis: Hypothesis, parameter: str, level: float
    ) -> tuple[Bins, Ints, float, int]:
        """The score test's bins, scores and one-sided level, and the uncertainty in the sum of scores."""
        chances = hypothesis.chances(self.statistic, self.edges)
        bins = self._bins(chances.cells, _BINS)
        tests = self._scores(hypothesis, self.edges, bins, chances)
        for names, scores in tests:
            if parameter in names:
                slopes = bins.of(hypothesis.perturbed(parameter)[0].chances(self.statistic, self.edges).cells)
                scores = scores if (bins.chances - slopes) @ scores > 0 else -scores
                slack = bins.total(scores, np.maximum) - bins.total(scores, np.minimum)
                return bins, scores, level * _SCORE_SHARE / len(tests) / 2, slack
        raise Unanswered

    def _likeliest(self, hypothesis: Hypothesis, *, may_be_biased: bool = False) -> tuple[float, Floats]:
        """The log-likelihood under the rounding that suits the hypothesis best, and the edges for that."""
        # Censoring here is informative, so a likelihood that treats many runs as plain ranges would be biased.
        if not may_be_biased and self._runs[self._first < self._last].sum() > 0.2 * math.sqrt(self.size):
            raise Unanswered
        logs = []
        for offset in self.offsets:
            cells = hypothesis.chances(self.statistic, self.edges + offset).cells
            above = np.append(np.cumsum(cells[::-1])[::-1], 0)
            chances = cells[self._first] + (above[self._first + 1] - above[self._last + 1])
            logs.append(float(self._runs @ np.log(np.maximum(chances, LEAST_PROBABILITY))))
        return max(logs), self.edges + self.offsets[int(np.argmax(logs))]


@lru_cache(1)
def _whole_numbers(top: int) -> Floats:
    return np.arange(top + 1.0)


def _in_units(scores: Floats) -> Ints:
    return np.clip(np.round(_SCORE_UNITS * scores), -_LARGEST_SCORE, _LARGEST_SCORE).astype(np.int64)


def _root(rising: Callable[[float], float], guess: float) -> float:
    """The root of an increasing function of a distance, to within 1%. It is inf if there is no root up to 4."""
    from scipy.optimize import brentq

    low, high = guess / 1.2, guess * 1.2
    while rising(low) > 0:
        if low < 1e-9:
            return 0.0
        low, high = low / 2, low
    while rising(high) < 0:
        if high >= 4:
            return math.inf
        low, high = high, min(2 * high, 4)
    return float(brentq(rising, low, high, rtol=0.01))
