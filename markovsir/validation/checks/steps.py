"""Every step of a chain-binomial model, read as its infections and its recoveries."""

from collections.abc import Iterable

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.binomial_chain import BinomialChain, StepProbability
from markovsir.chains.chain import possible
from markovsir.chains.discrete_chain import ModifiedChain
from markovsir.models.interface import step_of
from markovsir.numbers.arithmetic import BALLS, FLOAT
from markovsir.validation.checks.draws import Draws, StepDraws
from markovsir.validation.data.paths import Paths
from markovsir.validation.hypothesis import Hypothesis, Unanswered

_INFECTIONS, _RECOVERIES, _OUTSIDE = "infections", "recoveries", "infections from outside"


def _binomial_chain(hypothesis: Hypothesis) -> BinomialChain | None:
    """The chain whose draws the steps are. Under a condition they are not binomial."""
    chain = hypothesis.epidemic.chain
    if isinstance(chain, ModifiedChain):  # The random start is tested apart from the steps.
        chain = chain.plain.started_at(chain.start)
    return chain if isinstance(chain, BinomialChain) and not hypothesis.is_conditioned else None


class ObservedSteps(StepDraws):
    """The state of a draw is its number of infectives."""

    def __init__(self, paths: Paths, hypothesis: Hypothesis, rng: np.random.Generator) -> None:
        self._paths, self._step = paths, step_of(hypothesis.model)
        s, i, r = (paths.counts[name][paths.state] for name in "SIR")
        self._i, self._r = i, r
        rows = np.flatnonzero((paths.time[1:] > paths.time[:-1]) & ~paths.is_first[1:] & (i[:-1] > 0)) + 1
        at_risk = np.full(len(paths), hypothesis.epidemic.totals["S"].at(hypothesis.epidemic.chain.start))
        self._draws = {
            _INFECTIONS: Draws.of(rows, i[rows - 1], s[rows - 1], s[rows - 1] - s[rows], rng),
            _RECOVERIES: Draws.of(rows, 0 * rows + 1, i[rows - 1], r[rows] - r[rows - 1], rng),
            _OUTSIDE: Draws.of(paths.first, 0 * at_risk, at_risk, at_risk - s[paths.first], rng),
        }

    @staticmethod
    def suits(paths: Paths, hypothesis: Hypothesis) -> bool:
        """Whether the rows are every step from the start, and determine each probability of infection."""
        chain = _binomial_chain(hypothesis)
        return bool(chain and chain.groups == 1 and paths.view.is_whole and paths.are_single_steps)

    def impossible(self, hypothesis: Hypothesis) -> list[str]:
        chain, found = self._chain(hypothesis), []
        for name, probability in self._probabilities(chain).items():
            draws = self._draws[name]
            is_wrong = draws.hits > draws.trials
            for side, count in enumerate([draws.hits, draws.trials - draws.hits]):
                # A probability that is 0 in floats may only have underflowed.
                unsure = (count > 0) & (self._chances(hypothesis, name)[side] == 0)
                is_wrong[unsure] |= ~possible(
                    chain.step_probabilities(probability, draws.state[unsure], BALLS)[side]
                )
            if is_wrong.any():
                rows = draws.rows[is_wrong[draws.kind]]
                found.append(self._paths.shown(rows, f"one step cannot bring that number of {name}"))
        if chain.period and (rows := self._untimely_recoveries(hypothesis, chain.period)).size:
            found.append(self._paths.shown(rows, f"everybody is infectious for just {chain.period} step(s)"))
        return found

    def _names(self, hypothesis: Hypothesis) -> Iterable[str]:
        return self._probabilities(self._chain(hypothesis))

    def _strata(self, name: str) -> dict[str, Ints]:
        draws = self._draws[name]
        return {"I": draws.trials if name == _RECOVERIES else draws.state}

    def _chain(self, hypothesis: Hypothesis) -> BinomialChain:
        chain = _binomial_chain(hypothesis)
        if not (hypothesis.follows_transitions and chain and (chain.step, chain.groups) == (self._step, 1)):
            raise Unanswered
        return chain

    def _probabilities(self, chain: BinomialChain) -> dict[str, StepProbability]:
        found = {_INFECTIONS: chain.infection[0]}
        if not chain.period:
            found[_RECOVERIES] = chain.recovery
        if chain.starts_at_random:
            found[_OUTSIDE] = chain.community
        return found

    def _chances(self, hypothesis: Hypothesis, name: str) -> Floats:
        """The probabilities of success and of failure in each distinct draw."""
        chain = self._chain(hypothesis)
        probability, infectives = self._probabilities(chain)[name], self._draws[name].state
        return hypothesis.once((self, name), lambda: chain.step_probabilities(probability, infectives, FLOAT))

    def _score_name(self, hypothesis: Hypothesis, name: str) -> str:
        parameters = {_INFECTIONS: ("beta", "p"), _RECOVERIES: ("gamma",), _OUTSIDE: ("community",)}[name]
        return next(
            (f"score in {each}" for each in parameters if each in hypothesis.parameters), f"number of {name}"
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
