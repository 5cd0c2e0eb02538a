"""The random draws of a model in steps, tested one by one. This needs no solve."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.errors import InvalidModel
from markovsir.validation.aggregation import distinct, totals
from markovsir.validation.checks import e_values
from markovsir.validation.checks.uniforms import Uniforms
from markovsir.validation.evidence import LEAST_PROBABILITY, CdfComparison, Evidence, Finding, beside, shared
from markovsir.validation.hypothesis import Hypothesis, Unanswered

_SCORE_SHARE, _STATE_SHARE, _SPREAD_SHARE = 0.65, 0.15, 0.2


class Draws(NamedTuple):
    """Each distinct draw is listed once, and `kind` gives its index for each of the `rows`."""

    rows: Ints
    kind: Ints
    #: A number for the state before the draw, which sets its probability.
    state: Ints
    #: For a Poisson draw it is 1.
    trials: Ints
    hits: Ints
    repeats: Ints
    #: A random number for each row, which places its draw within the jump of the cdf.
    jitter: Floats
    is_poisson: bool

    @classmethod
    def of(
        cls, rows: Ints, state: Ints, trials: Ints | None, hits: Ints, rng: np.random.Generator
    ) -> "Draws":
        """With no `trials` the draws are Poisson. A negative count is impossible, and is reported elsewhere."""
        tried, hits = np.ones_like(hits) if trials is None else trials, np.maximum(hits, 0)
        kind, each = distinct(np.maximum(state, 0), np.maximum(tried, 0), hits)
        repeats, jitter = np.bincount(kind), rng.random(rows.size)
        return cls(rows, kind, state[each], tried[each], hits[each], repeats, jitter, trials is None)

    def log_e_value(self, hits: Floats | Ints, chances: Floats, strata: Ints) -> float:
        """For so many hits in all the repeats of each draw."""
        trials = self.repeats * self.trials
        if not self.is_poisson:
            return e_values.on_chances(hits, trials, chances, strata)
        expected = totals(strata, trials * chances)
        return e_values.on_rates(totals(strata, hits), expected, expected)

    def quantiles(self, chances: Floats) -> Floats:
        from scipy.special import betaincc, gammaincc

        below, up_to = (
            np.where(k >= 0, gammaincc(np.maximum(k, 0) + 1, chances), 0)
            if self.is_poisson
            else np.where((k >= 0) & (k < self.trials), betaincc(k + 1, self.trials - k, chances), k >= 0)
            for k in (self.hits - 1, self.hits)
        )
        return np.asarray(below[self.kind] + self.jitter * (up_to - below)[self.kind])


class StepDraws(Evidence):
    """A subclass reads the draws from the rows, and gives their probabilities under a hypothesis."""

    data = "steps"
    #: The draws of each kind, by a name such as "infections".
    _draws: dict[str, Draws]

    def _names(self, hypothesis: Hypothesis) -> Iterable[str]:
        """The kinds of draw that the hypothesis makes."""
        return self._draws

    def _chances(self, hypothesis: Hypothesis, name: str) -> Floats:
        """The probabilities of success and of failure in each distinct draw. For a Poisson draw, the mean and 1."""
        raise NotImplementedError

    def _strata(self, name: str) -> dict[str, Ints]:
        """Counts, such as that of I, by which the distinct draws are also tested apart."""
        raise NotImplementedError

    def findings(self, hypothesis: Hypothesis) -> list[Finding]:
        by_score, by_state = [], []
        for name in self._names(hypothesis):
            draws, chances = self._draws[name], self._chances(hypothesis, name)[0]
            hits, expected = draws.repeats * draws.hits, draws.repeats * draws.trials * chances
            pvalue = e_values.pvalue(draws.log_e_value(hits, chances, 0 * hits))
            detail = f"{name}: {beside(hits.sum(), hits.sum(), expected.sum())}"
            by_score.append(Finding(self.data, self._score_name(hypothesis, name), pvalue, 1, detail))
            for counted, counts in self._strata(name).items():
                strata = e_values.octaves(counts)
                worst = e_values.worst_octave(totals(strata, hits, 1), totals(strata, expected, 1), counts)
                pvalue = e_values.pvalue(draws.log_e_value(hits, chances, strata))
                by_state.append(
                    Finding(
                        self.data, "probabilities by state", pvalue, 1, f"{name} while {counted} is {worst}"
                    )
                )
        by_spread = self._uniforms(hypothesis).findings(self.data, "spread of the draws", "draws")
        return [
            *shared(by_score, _SCORE_SHARE),
            *shared(by_state, _STATE_SHARE),
            *shared(by_spread, _SPREAD_SHARE),
        ]

    def loglik(self, hypothesis: Hypothesis) -> float:
        total = 0.0
        for name in self._names(hypothesis):
            draws, chances = self._draws[name], self._chances(hypothesis, name)
            hit, miss = np.log(np.maximum(chances, LEAST_PROBABILITY))
            rest = -chances[0] if draws.is_poisson else (draws.trials - draws.hits) * miss
            total += float(draws.repeats @ (draws.hits * hit + rest))
        return total

    def comparison(self, hypothesis: Hypothesis) -> CdfComparison:
        return self._uniforms(hypothesis).comparison(
            "draws of a step: the model's probability of a smaller one"
        )

    def detectable(self, hypothesis: Hypothesis, parameter: str, level: float) -> tuple[float, float]:
        """The detectable factors, for runs that visit the same states as these runs did."""
        names = list(self._names(hypothesis))
        if not (moved := [name for name in names if self._depends_on(hypothesis, name, parameter)]):
            raise Unanswered
        draws, chances = self._draws[moved[0]], self._chances(hypothesis, moved[0])[0]
        trials = draws.repeats * draws.trials

        def is_caught(factor: float) -> bool:
            try:
                hit, miss = self._chances(hypothesis.scaled({parameter: factor}), moved[0])
            except (InvalidModel, Unanswered):  # No simulator can have such a value, so none is missed.
                return True
            sign = 1 if trials @ hit > trials @ chances else -1
            hits = e_values.caught(trials @ hit, trials @ (hit * miss), sign)
            log_e_value = draws.log_e_value(trials * hits / max(trials.sum(), 1), chances, 0 * trials)
            return e_values.pvalue(log_e_value) <= level * _SCORE_SHARE / len(names)

        return e_values.least_factor(is_caught, -1), e_values.least_factor(is_caught, 1)

    def _depends_on(self, hypothesis: Hypothesis, name: str, parameter: str) -> bool:
        own, other = (
            self._chances(each, name)[0] for each in (hypothesis, hypothesis.perturbed(parameter)[0])
        )
        return not np.allclose(own, other, rtol=1e-9, atol=0)

    def _score_name(self, hypothesis: Hypothesis, name: str) -> str:
        return f"number of {name}"

    def _uniforms(self, hypothesis: Hypothesis) -> Uniforms:
        quantiles = [
            self._draws[name].quantiles(self._chances(hypothesis, name)[0])
            for name in self._names(hypothesis)
        ]
        return Uniforms(*[np.concatenate(quantiles)] * 2)
