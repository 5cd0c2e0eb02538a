"""The forward algorithm on all the states, in long doubles. It shares no code with the package."""

import math
from collections import defaultdict, namedtuple

import numpy as np

#: The compartments, the cases so far, and the infections, onsets and removals since the row before.
State = namedtuple("State", "S E I R cases infections onsets removals", defaults=(0, 0, 0))
#: Counts of moves stop here. Only chains with cycles get that far, and rarely enough.
MOST = 22


def moved(state, source, target, counted=()):
    changes = {name: getattr(state, name) + step for name, step in ((source, -1), (target, 1)) if name}
    for name, happens in (
        ("infections", source == "S"),
        ("onsets", target == "I"),
        ("removals", source == "I"),
    ):
        changes[name] = min(getattr(state, name) + (happens and name in counted), MOST)
    changes["cases"] = min(state.cases + (source == "S" and "cases" in counted), 2 * MOST)
    return state._replace(**changes)


def evolved(law, moves, time, counted=(), killed=lambda state: False):
    """`moves(state)` gives (source, target, rate). The uniformized series is summed until nothing changes."""
    states, edges = list(law), []
    numbers = {state: k for k, state in enumerate(states)}
    for k, state in enumerate(states):
        for source, target, rate in () if killed(state) else moves(state):
            if rate:
                after = moved(state, source, target, counted)
                if numbers.setdefault(after, len(states)) == len(states):
                    states.append(after)
                edges.append((k, numbers[after], rate))
    term, exits = np.zeros((2, len(states)), np.longdouble)
    term[: len(law)] = list(law.values())
    sources, targets = (np.array([edge[k] for edge in edges], int) for k in (0, 1))
    rates = np.array([edge[2] for edge in edges], np.longdouble)
    np.add.at(exits, sources, rates)
    fastest, total, n = exits.max() + 1e-3, 0 * term, 0
    while n < 5 or (term > 1e-22 * total).any():
        total, n, after = total + term, n + 1, term * (fastest - exits)
        np.add.at(after, targets, term[sources] * rates)
        term = after * time / n
    return {state: mass for state, mass in zip(states, total * np.exp(-fastest * time), strict=True) if mass}


def generations(law, steps, p):
    """Reed and Frost's chain."""
    for _ in range(steps):
        after = defaultdict(np.longdouble)
        for state, mass in law.items():
            s, _, i, r, cases, infections, onsets, removals = state
            risk = -np.expm1(i * np.log1p(-np.longdouble(p)))
            for new in range(s + 1):
                later = State(
                    s - new, 0, new, r + i, cases + new, infections + new, onsets + new, removals + i
                )
                after[later] += mass * math.comb(s, new) * risk**new * (1 - risk) ** (s - new)
        law = {state: mass for state, mass in after.items() if mass}
    return law


def forward(law, advance, times, log_weight):
    """`advance(law, from, to)` moves it on, and `log_weight(row, state)` weighs it. Gives the terms and the law."""
    terms = []
    for row, (before, time) in enumerate(zip([0, *times], times, strict=False)):
        after = defaultdict(np.longdouble)
        for state, mass in advance(law, before, time).items():
            after[State(*state[:5])] += mass * np.exp(np.longdouble(log_weight(row, state)))
        if not (total := sum(after.values())):
            return [*terms, -math.inf], {}
        terms.append(float(np.log(total)))
        law = {state: mass / total for state, mass in after.items() if mass}
    return terms, law


def poisson(value, mean):
    return value * math.log(mean) - mean - math.lgamma(value + 1) if mean else exactly(value, 0)


def negbin(value, mean, size):
    if not mean:
        return exactly(value, 0)
    ways = math.lgamma(value + size) - math.lgamma(size) - math.lgamma(value + 1)
    return ways + size * math.log(size / (size + mean)) + value * math.log(mean / (size + mean))


def binomial(value, n, p):
    return math.log(math.comb(n, value) * p**value * (1 - p) ** (n - value)) if value <= n else -math.inf


def exactly(value, quantity):
    return 0.0 if value == quantity else -math.inf
