"""Every step of a model in discrete time, tested draw by draw. This needs no solve."""

from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.binomial_chain import BinomialChain, StepProbability
from markovsir.chains.chain import possible
from markovsir.chains.discrete_chain import ModifiedChain
from markovsir.errors import InvalidModel
from markovsir.models.interface import step_of
from markovsir.numbers.arithmetic import BALLS, FLOAT
from markovsir.validation.aggregation import distinct, totals
from markovsir.validation.checks import e_values
from markovsir.validation.checks.uniforms import Uniforms
from markovsir.validation.data.paths import Paths
from markovsir.validation.evidence import LEAST_CHANCE, CdfComparison, Evidence, Finding, beside, shared
from markovsir.validation.hypothesis import Hypothesis, Unanswered

_SCORE_SHARE, _STATE_SHARE, _SPREAD_SHARE = 0.65, 0.15, 0.2
_INFECTIONS, _RECOVERIES, _OUTSIDE = "infections", "recoveries", "infections from outside"


def _binomial_chain(hypothesis: Hypothesis) -> BinomialChain | None:
    """The chain whose draws the steps are. Under a condition they are not binomial."""
    chain = hypothesis.epidemic.chain
    if isinstance(chain, ModifiedChain):  # The random start is tested apart from the steps.
        chain = chain.plain.started_at(chain.start)
    return chain if isinstance(chain, BinomialChain) and not hypothesis.is_conditioned else None


class _Draws(NamedTuple):
    """Binomial draws. Each distinct draw is listed once, and `kind` gives its index for each of the `rows`."""

    rows: Ints
    kind: Ints
    infectives: Ints
    trials: Ints
    hits: Ints
    repeats: Ints
    #: A random number for each row, which places its draw within the jump of the binomial cdf.
    jitter: Floats

    @classmethod
    def of(cls, rows: Ints, infectives: Ints, trials: Ints, hits: Ints, rng: np.random.Generator) -> "_Draws":
        hits = np.maximum(hits, 0)  # `Paths.impossible` already reports a negative count.
        kind, each = distinct(np.maximum(infectives, 0), np.maximum(trials, 0), hits)
        return cls(
            rows, kind, infectives[each], trials[each], hits[each], np.bincount(kind), rng.random(rows.size)
        )


class ObservedSteps(Evidence):
    data = "steps"

    def __init__(self, paths: Paths, hypothesis: Hypothesis, rng: np.random.Generator) -> None:
        self._paths, self._step = paths, step_of(hypothesis.model)
        s, i, r = (paths.counts[name][paths.state] for name in "SIR")
        self._i, self._r = i, r
        rows = np.flatnonzero((paths.time[1:] > paths.time[:-1]) & ~paths.is_first[1:] & (i[:-1] > 0)) + 1
        at_risk = np.full(len(paths), hypothesis.epidemic.totals["S"].at(hypothesis.epidemic.chain.start))
        self._draws = {
            _INFECTIONS: _Draws.of(rows, i[rows - 1], s[rows - 1], s[rows - 1] - s[rows], rng),
            _RECOVERIES: _Draws.of(rows, 0 * rows + 1, i[rows - 1], r[rows] - r[rows - 1], rng),
            _OUTSIDE: _Draws.of(paths.first, 0 * at_risk, at_risk, at_risk - s[paths.first], rng),
        }

    @staticmethod
    def suits(paths: Paths, hypothesis: Hypothesis) -> bool:
        """Whether the rows are every step from the start, and determine each probability of infection."""
        chain, later = _binomial_chain(hypothesis), ~paths.is_first[1:]
        if not (chain and chain.groups == 1 and paths.view.is_whole):
            return False
        strides = np.diff(paths.time) / hypothesis.step
        is_repeat = (strides == 0) & (np.diff(paths.state) == 0) & (np.append(paths.is_first[2:], True))
        is_step = (np.abs(strides - 1) < 1e-6) | is_repeat | paths.is_absorbing[paths.state[:-1]]
        # If all runs stop before their end, at different times, the simulator may have left out each last step.
        stops_short = paths.is_cut_off.all() and np.ptp(paths.time[paths.last]) > 0
        return bool(
            is_step[later].all()
            and (strides[later] > 0).any()
            and not paths.time[paths.first].any()
            and not stops_short
        )

    def impossible(self, hypothesis: Hypothesis) -> list[str]:
        chain, found = self._chain(hypothesis), []
        for name, risk in self._risks(chain).items():
            draws = self._draws[name]
            is_wrong = draws.hits > draws.trials
            for side, count in enumerate([draws.hits, draws.trials - draws.hits]):
                # A probability that is 0 in floats may only have underflowed.
                unsure = (count > 0) & (self._chances(hypothesis, name)[side] == 0)
                is_wrong[unsure] |= ~possible(
                    chain.step_probabilities(risk, draws.infectives[unsure], BALLS)[side]
                )
            if is_wrong.any():
                rows = draws.rows[is_wrong[draws.kind]]
                found.append(self._paths.shown(rows, f"one step cannot bring that number of {name}"))
        if chain.period and (rows := self._untimely_recoveries(hypothesis, chain.period)).size:
            found.append(self._paths.shown(rows, f"everybody is infectious for just {chain.period} step(s)"))
        return found

    def findings(self, hypothesis: Hypothesis) -> list[Finding]:
        by_score, by_state = [], []
        for name in self._risks(self._chain(hypothesis)):
            draws, chances = self._draws[name], self._chances(hypothesis, name)[0]
            hits, trials = draws.repeats * draws.hits, draws.repeats * draws.trials
            log_e_value, seen = e_values.on_chances(hits, trials, chances, 0 * hits), hits.sum()
            detail = f"{name}: {beside(seen, seen, trials @ chances)}"
            by_score.append(
                Finding(
                    self.data, self._score_name(hypothesis, name), e_values.pvalue(log_e_value), 1, detail
                )
            )
            strata = e_values.octaves(draws.trials if name == _RECOVERIES else draws.infectives)
            worst = e_values.worst_octave(totals(strata, hits), totals(strata, trials * chances))
            detail = f"{name} while I is {worst}"
            log_e_value = e_values.on_chances(hits, trials, chances, strata)
            by_state.append(Finding(self.data, "chances by state", e_values.pvalue(log_e_value), 1, detail))
        by_spread = self._uniforms(hypothesis).findings(self.data, "spread of the draws", "draws")
        return [
            *shared(by_score, _SCORE_SHARE),
            *shared(by_state, _STATE_SHARE),
            *shared(by_spread, _SPREAD_SHARE),
        ]

    def loglik(self, hypothesis: Hypothesis) -> float:
        total = 0.0
        for name in self._risks(self._chain(hypothesis)):
            draws = self._draws[name]
            hit, miss = np.log(np.maximum(self._chances(hypothesis, name), LEAST_CHANCE))
            total += float(draws.repeats @ (draws.hits * hit + (draws.trials - draws.hits) * miss))
        return total

    def comparison(self, hypothesis: Hypothesis) -> CdfComparison:
        return self._uniforms(hypothesis).comparison("quantile of a step's draw in its own law")

    def detectable(self, hypothesis: Hypothesis, parameter: str, level: float) -> tuple[float, float]:
        """The detectable factors, for runs that visit the same states as these runs did."""
        draws, chain = self._draws[_INFECTIONS], self._chain(hypothesis)
        classes = np.round(8 * np.log(draws.infectives)).astype(np.int64)
        trials = totals(classes, draws.repeats * draws.trials)
        infectives = np.round(np.exp(np.flatnonzero(trials) / 8)).astype(np.int64)
        trials, chances = (
            trials[trials > 0],
            chain.step_probabilities(chain.infection[0], infectives, FLOAT)[0],
        )

        def is_caught(factor: float) -> bool:
            try:
                other = self._chain(hypothesis.scaled({parameter: factor}))
            except InvalidModel:  # No simulator can have such a value, so none is missed.
                return True
            hit, miss = other.step_probabilities(other.infection[0], infectives, FLOAT)
            hits = e_values.caught(trials @ hit, trials @ (hit * miss), 1 if factor > 1 else -1)
            log_e_value = e_values.on_chances(
                trials * hits / max(trials.sum(), 1), trials, chances, 0 * infectives
            )
            return e_values.pvalue(log_e_value) <= level * _SCORE_SHARE / len(self._risks(chain))

        return e_values.least_factor(is_caught, -1), e_values.least_factor(is_caught, 1)

    def _chain(self, hypothesis: Hypothesis) -> BinomialChain:
        chain = _binomial_chain(hypothesis)
        if not (hypothesis.has_own_moves and chain and chain.step == self._step):
            raise Unanswered
        return chain

    def _risks(self, chain: BinomialChain) -> dict[str, StepProbability]:
        risks = {_INFECTIONS: chain.infection[0]}
        if not chain.period:
            risks[_RECOVERIES] = chain.recovery
        if chain.starts_at_random:
            risks[_OUTSIDE] = chain.community
        return risks

    def _chances(self, hypothesis: Hypothesis, name: str) -> Floats:
        """The probabilities of success and of failure in each distinct draw."""
        chain = self._chain(hypothesis)
        risk, infectives = self._risks(chain)[name], self._draws[name].infectives
        return hypothesis.once((self, name), lambda: chain.step_probabilities(risk, infectives, FLOAT))

    def _score_name(self, hypothesis: Hypothesis, draws: str) -> str:
        parameters = {_INFECTIONS: ("beta", "p"), _RECOVERIES: ("gamma",), _OUTSIDE: ("community",)}[draws]
        return next(
            (f"score in {name}" for name in parameters if name in hypothesis.parameters), f"number of {draws}"
        )

    def _untimely_recoveries(self, hypothesis: Hypothesis, period: int) -> Ints:
        """The rows in which R differs from the number who had been infected one infectious period earlier."""
        paths, rows = self._paths, self._draws[_INFECTIONS].rows
        first = paths.first[np.searchsorted(paths.first, rows, "right") - 1]
        earlier = np.maximum(rows - period, first)
        due = np.where(rows - period >= first, self._i[earlier] + self._r[earlier], self._r[first])
        # If some cases at the start are older, the counts do not tell when they are due.
        chain = hypothesis.epidemic.chain
        is_known = (rows - period >= first) | (not chain.start_states[2:].any())
        is_early = (self._r[rows] > self._i[first] + self._r[first]) & (rows - period < first)
        return np.asarray(rows[(is_known & (self._r[rows] != due)) | is_early])

    def _uniforms(self, hypothesis: Hypothesis) -> Uniforms:
        from scipy.special import betaincc

        quantiles = []
        for name in self._risks(self._chain(hypothesis)):
            draws, chances = self._draws[name], self._chances(hypothesis, name)[0]
            below, up_to = (
                np.where((k >= 0) & (k < draws.trials), betaincc(k + 1, draws.trials - k, chances), k >= 0)
                for k in (draws.hits - 1, draws.hits)
            )
            quantiles.append(below[draws.kind] + draws.jitter * (up_to - below)[draws.kind])
        return Uniforms(*[np.concatenate(quantiles)] * 2)
