"""The distribution at a time of an acyclic chain in closed form, as sums of c t^k exp(-λt).

A state with the exit rate q and the inflow f(t) has p(t) = the integral of f(u) exp(-q(t - u))
from 0 to t. With δ = q - λ, a term t^k exp(-λt) of f gives

    t^(k+1) exp(-qt) / (k + 1)                                              if δ = 0, and otherwise
    sum over j <= k of a_j t^j exp(-λt) - a_0 exp(-qt),   a_j = (-1)^(k-j) k! / (j! δ^(k-j+1)).

So repeated rates need no perturbation, but the rates must be exact, to tell whether two are equal.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

from markovsir.arrays import Number
from markovsir.jobs.running import Job
from markovsir.numbers.arithmetic import is_zero
from markovsir.solvers.reference.graph import Graph

#: The coefficient c of each term, under the key (index of λ in the rates, k).
Terms: TypeAlias = dict[tuple[int, int], Number]


class Expansion(NamedTuple):
    rates: list[Number]
    #: Each state's probability.
    laws: list[Terms]


def expand(graph: Graph, job: Job) -> Expansion:
    zero = graph.arithmetic.number(0)
    numbers: dict[Number, int] = {}
    exits = [
        numbers.setdefault(sum((rate for _, rate in transitions), zero), len(numbers))
        for transitions in graph.transitions
    ]
    rates, laws, starts = list(numbers), [], dict(graph.starts)
    inflows: dict[int, Terms] = defaultdict(lambda: defaultdict(int))
    for state, own in enumerate(exits):
        law: Terms = defaultdict(int, {(own, 0): starts.get(state, zero)})
        for (rate, power), c in inflows.pop(state, {}).items():
            if rate == own:
                law[own, power + 1] += c / (power + 1)
                continue
            gap = rates[own] - rates[rate]
            for j in range(power, -1, -1):
                c = c / gap if j == power else -(j + 1) * c / gap
                law[rate, j] += c
            law[own, 0] -= c
        laws.append({key: graph.arithmetic.tidy(c) for key, c in law.items() if not is_zero(c)})
        for target, weight in graph.transitions[state]:
            for key, c in laws[-1].items():
                inflows[target][key] += weight * c
        job.advance(len(law))
    return Expansion(rates, laws)


def expectation(laws: Iterable[Terms], weights: Iterable[Number], job: Job) -> Terms:
    """The expectation of a function of the state."""
    total: Terms = defaultdict(int)
    for law, weight in zip(laws, weights, strict=True):
        if not is_zero(weight):
            for key, c in law.items():
                total[key] += weight * c
        job.advance(0)
    return {key: c for key, c in total.items() if not is_zero(c)}
