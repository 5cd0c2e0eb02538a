"""The plain recurrences on an acyclic chain, in any arithmetic. Every kernel is tested against them.

Forward sweeps push probability from the start along the moves. Backward sweeps give each state a value
from those of the states that it leads to. Both only add, multiply and divide positive numbers.
"""

from collections import defaultdict
from collections.abc import Sequence

from markovsir.arrays import Number
from markovsir.jobs import Job
from markovsir.solvers.graph import Graph


def largest_values(graph: Graph, counts: Sequence[int], job: Job) -> dict[int, Number]:
    """The law of the largest of `counts` along the path from the start.

    Each state holds the chance of visiting it, split by the largest count so far. For a count that never
    falls, such as the number of cases, this is the law of its final value.
    """
    law: dict[int, Number] = defaultdict(int)
    visits: dict[int, dict[int, Number]] = defaultdict(lambda: defaultdict(int))
    visits[0][counts[0]] = graph.arithmetic.number(1)
    for state, moves in enumerate(graph.moves):
        masses = visits.pop(state)
        total = sum(weight for _, weight in moves)
        for target, weight in moves:
            chance = weight / total
            for largest, mass in masses.items():
                visits[target][max(largest, counts[target])] += mass * chance
        if not moves:
            for largest, mass in masses.items():
                law[largest] += mass
        job.advance(len(moves) * len(masses))
    return law


def transforms(graph: Graph, s: Number, job: Job) -> list[Number]:
    """E[exp(-s T); the goal is reached] from each state. At s = 0 it is the chance of reaching it.

    A state left at the total rate q has L = sum of rate * L(target) / (q + s). Where a state that can
    reach the goal has q + s <= 0, the expectation diverges, and OverflowError is raised.
    """
    values = [graph.arithmetic.number(int(reached)) for reached in graph.reached]
    for state in reversed(range(len(graph))):
        moves = graph.moves[state]
        if (onward := sum(weight * values[target] for target, weight in moves)) != 0:
            decay = sum(weight for _, weight in moves) + s
            if getattr(decay, "real", decay) <= 0:
                raise OverflowError("the Laplace transform diverges")
            values[state] = onward / decay
        job.advance(len(moves))
    return values


def next_moments(graph: Graph, moments: Sequence[Sequence[Number]], job: Job) -> list[Number]:
    """E[T^k; the goal is reached] from each state, given those of orders 0 to k - 1.

    q m_k = k m_(k-1) + sum of rate * m_k(target). For k = 1 this is Dτ = d.
    """
    order = len(moments)
    values = [graph.arithmetic.number(0)] * len(graph)
    for state in reversed(range(len(graph))):
        if moves := graph.moves[state]:
            onward = sum(weight * values[target] for target, weight in moves)
            values[state] = (order * moments[-1][state] + onward) / sum(weight for _, weight in moves)
        job.advance(len(moves))
    return values
