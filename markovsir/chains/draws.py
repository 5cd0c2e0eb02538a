"""Steps of a binomial chain, written as their binomial draws so that their probabilities are found as logarithms."""

from typing import NamedTuple, Self

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.binomial_chain import BinomialChain, StepProbability, all_outcomes
from markovsir.numbers.arithmetic import BALLS, float_logs
from markovsir.numbers.stirling import log_choose


class BinomialDraws(NamedTuple):
    """One step per column. There is a row for each group's infections, and for recoveries if they are random."""

    hits: Ints
    misses: Ints
    #: The logarithm of the binomial coefficients, or -inf where no draws make the step.
    log_ways: Floats
    #: The distinct numbers of infectives, and for each step the index of its number in that list.
    infectives: list[int]
    infectives_index: Ints

    @classmethod
    def between(cls, chain: BinomialChain, before: Ints, after: Ints) -> Self:
        groups, infected = chain.groups, chain.infected.of(before)
        trials, hits = before[:groups], before[:groups] - after[:groups]
        fits = np.ones(infected.size, bool)
        if chain.period:
            fits = (after[groups:] == np.vstack([hits.sum(axis=0), before[groups:-1]])).all(axis=0)
        elif _draws_recoveries(chain):
            trials = np.vstack([trials, infected])
            hits = np.vstack([hits, infected + hits.sum(axis=0) - after[-1]])
        trials = trials * (infected > 0)
        fits &= ((hits >= 0) & (hits <= trials)).all(axis=0)
        trials, hits = trials * fits, hits * fits
        infectives, infectives_index = np.unique(infected, return_inverse=True)
        log_ways = np.where(fits, log_choose(trials, hits).sum(axis=0), -np.inf)
        return cls(hits, trials - hits, log_ways, infectives.tolist(), infectives_index)

    def log_chances(self, chain: BinomialChain) -> Floats:
        logs = self.log_ways.copy()
        for event, *counts in zip((*chain.infection, chain.recovery), self.hits, self.misses, strict=False):
            for count, log_probability in zip(
                counts, _log_probabilities(event, self.infectives), strict=True
            ):
                logs += count * np.where(count > 0, log_probability[self.infectives_index], 0)
        return logs


def successors(chain: BinomialChain, states: Ints, end: Ints) -> tuple[Ints, Ints]:
    """The steps from these states that do not go beyond the infections and removals of `end`.

    Returns the column of each step's source in `states`, and its target state.
    """
    source, target = np.arange(states.shape[1]), states
    groups, infected = chain.groups, chain.infected.of(states)

    def draw(coordinate: int, most: Ints) -> None:
        nonlocal source, target
        parent, hits = all_outcomes(most)
        source, target = source[parent], target[:, parent]
        target[coordinate] -= hits

    for group in range(groups):
        draw(group, (target[group] - end[group]) * (infected[source] > 0))
    if chain.period:
        target[groups:] = np.vstack([0 * source, target[groups:-1]])
    elif _draws_recoveries(chain):
        draw(groups, np.minimum(infected, chain.removed.of(end) - chain.removed.of(states))[source])
    if chain.cohorts:
        target[groups] += chain.susceptible.of(states)[source] - chain.susceptible.of(target)
    return source, target


def _draws_recoveries(chain: BinomialChain) -> bool:
    return not chain.period and chain.cohorts > 0


def _log_probabilities(event: StepProbability, infectives: list[int]) -> Floats:
    """The log probabilities that the event happens (row 0) and does not (row 1). Neither can underflow."""
    probabilities = BALLS.solve(
        lambda: [probability for y in infectives for probability in event.chances(y, BALLS)]
    )
    return float_logs(probabilities).reshape(-1, 2).T
