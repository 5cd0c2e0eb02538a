"""Final sizes by type from recursions that only add and multiply probabilities."""

import functools
import itertools
import math
from collections import Counter

import numpy as np
from scipy import special, stats


def _moved(counts, index, change):
    return (*counts[:index], counts[index] + change, *counts[index + 1 :])


def _introductions(susceptible, infected, community):
    for hit in itertools.product(*(range(n + 1 if community else 1) for n in susceptible)):
        pairs = list(zip(susceptible, hit, strict=True))
        chance = math.prod(math.comb(n, k) * community**k * (1 - community) ** (n - k) for n, k in pairs)
        yield tuple(n - k for n, k in pairs), tuple(np.add(infected, hit).tolist()), chance


def _finished(susceptible, infected, community, one_case):
    """The probability of each number of further cases. Cases take turns, which does not change who is infected.

    `one_case(i, left)` gives the probability of each number of susceptibles that a case of type i leaves.
    """
    states, ends = Counter(), Counter()
    for left, waiting, chance in _introductions(susceptible, infected, community):
        states[left, waiting] += chance
    while states:
        later = Counter()
        for (left, waiting), chance in states.items():
            if not any(waiting):
                ends[tuple(n - s for n, s in zip(susceptible, left, strict=True))] += chance
                continue
            i = next(i for i, count in enumerate(waiting) if count)
            for after, step in one_case(i, left).items():
                new = tuple(w + s - a for w, s, a in zip(_moved(waiting, i, -1), left, after, strict=True))
                later[after, new] += chance * step
        states = later
    return ends


def by_stages(susceptible, infected, rates, stages, community=0):
    """For a whole shape, from the jump chain of each case through its stages. Fractions stay exact."""

    @functools.cache
    def one_case(i, left, to_go=stages):
        if not to_go:
            return {left: 1}
        hazards = [rate * count for rate, count in zip(rates[i], left, strict=True)]
        moves = [(stages, left, to_go - 1)] + [
            (h, _moved(left, j, -1), to_go) for j, h in enumerate(hazards) if h
        ]
        found = Counter()
        for rate, *state in moves:
            for after, chance in one_case(i, *state).items():
                found[after] += chance * rate / (stages + sum(hazards))
        return found

    return _finished(susceptible, infected, community, one_case)


def by_quadrature(susceptible, infected, rates, shape, community=0):
    """For any shape. Given its period, a case infects binomial numbers, and Gauss-Laguerre averages over that."""
    periods, weights = np.ones(1), np.ones(1)
    if shape < math.inf:
        nodes, weights = special.roots_genlaguerre(150, shape - 1)
        periods, weights = nodes / shape, weights / special.gamma(shape)

    @functools.cache
    def one_case(i, left):
        chances = -np.expm1(-np.outer(periods, np.array(rates[i], float)))
        return {
            after: weights @ stats.binom.pmf(np.subtract(left, after), left, chances).prod(axis=1)
            for after in itertools.product(*(range(count + 1) for count in left))
        }

    return _finished(susceptible, infected, community, one_case)


def two_susceptibilities(first, second, rates):
    """An exponential period and one initial case, where all cases are alike. The array is by further cases."""
    visits = np.zeros((first + 2, second + 2, first + second + 4))
    visits[0, 0, 1] = 1
    for a, b in itertools.product(range(first + 1), range(second + 1)):
        hazards = rates[0] * (first - a), rates[1] * (second - b)
        for active in range(a + b + 1, 0, -1):
            share = visits[a, b, active] / (1 + sum(hazards))
            visits[a, b, active - 1] += share
            visits[a + 1, b, active + 1] += share * hazards[0]
            visits[a, b + 1, active + 1] += share * hazards[1]
    return visits[: first + 1, : second + 1, 0]
