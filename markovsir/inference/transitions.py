"""The probability of going from one known state to another, for any chain."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

import numpy as np

from markovsir.arrays import Floats
from markovsir.chains.chain import Chain
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.starts import Start
from markovsir.jobs.budget import Budget
from markovsir.solvers.filtering.data import SeenState
from markovsir.solvers.filtering.forward import Filter, Filtered, Unresolved
from markovsir.solvers.problems import TransitionProbabilities
from markovsir.solvers.select import solve

#: The relative error of each probability that comes from a filter.
_PRECISION = 1e-9


def log_transitions(
    chain: Chain,
    problem: TransitionProbabilities,
    begins: list[Fraction],
    ends: list[Fraction],
    budget: Budget,
    method: Callable[[Filter], Filtered],
) -> Floats:
    """For the intervals of the problem, which lie between these times of the model's clock.

    Where people only move one at a time at constant rates, a solver of single probabilities is faster than a filter.
    """
    if not isinstance(chain, ReactionChain) or chain.network.is_simple:
        return solve(chain, problem, budget)
    logs, simple = np.empty(len(begins)), defaultdict[Rates, list[int]](list)
    pieces = {begin: chain.schedule.piece(begin) for begin in set(begins)}
    for k, (begin, end) in enumerate(zip(begins, ends, strict=True)):
        if not chain.is_open and end <= pieces[begin].end and pieces[begin].rates.network.is_simple:
            simple[pieces[begin].rates].append(k)
            continue
        start = Start(chain.in_full(problem.starts[:, [k]]), np.ones(1), time=begin)
        data = [SeenState(end - begin, problem.ends[:, k])]
        try:
            logs[k] = method(
                Filter(chain.started_from(start), data, replace(budget, tol=None), _PRECISION)
            ).loglik
        except Unresolved as refusal:
            refusal.datum = k
            raise
    for rates, which in simple.items():
        part = replace(
            problem,
            starts=problem.starts[:, which],
            ends=problem.ends[:, which],
            times=problem.times[which],
            prepared={},
        )
        logs[which] = solve(chain.changed(rates=rates), part, budget)
    return logs
