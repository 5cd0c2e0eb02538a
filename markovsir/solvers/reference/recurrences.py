"""The plain recurrences on any chain, in any arithmetic. Every kernel is tested against them.

Forward sweeps push probability from the start along the transitions. Backward sweeps compute each state's value from
the values of the states that it leads to. Both only add, multiply and divide positive numbers. In discrete and in
continuous time, the probability that a transition is the next one is its share of its state's total weight. A
strongly connected component with cycles is solved as a whole by `elimination`.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from markovsir.arrays import Number
from markovsir.jobs.running import Job
from markovsir.numbers.arithmetic import is_zero
from markovsir.solvers.reference.elimination import Diverges, Elimination
from markovsir.solvers.reference.graph import Graph


def largest_values(graph: Graph, counts: Sequence[int], job: Job) -> dict[int, Number]:
    """The distribution of the largest of `counts` along the path from the start.

    For each state, `visits` holds the probability of visiting it, split by the largest count so far.
    """
    law: dict[int, Number] = defaultdict(int)
    visits: dict[int, dict[int, Number]] = defaultdict(lambda: defaultdict(int))
    for state, probability in graph.starts:
        visits[state][counts[state]] = probability
    for component in graph.components:
        if len(component) > 1:
            _cross_component(graph, component, counts, visits, law, job)
            continue
        transitions, masses = graph.transitions[component[0]], visits.pop(component[0])
        total = sum(weight for _, weight in transitions)
        for target, weight in transitions:
            probability = weight / total
            for largest, mass in masses.items():
                visits[target][max(largest, counts[target])] += mass * probability
        if not transitions:
            for largest, mass in masses.items():
                law[largest] += mass
        job.advance(len(transitions) * len(masses))
    return law


def _cross_component(
    graph: Graph,
    component: range,
    counts: Sequence[int],
    visits: dict[int, dict[int, Number]],
    law: dict[int, Number],
    job: Job,
) -> None:
    """Move the mass through a component with cycles.

    For each threshold, from the lowest up, the mass whose largest count so far equals the threshold is followed until
    it leaves the component or its count exceeds the threshold.
    """
    top = max(counts[state] for state in component)
    is_recurrent = graph.is_recurrent(component)
    while thresholds := [largest for state in component for largest in visits[state]]:
        threshold = min(thresholds)
        entering = {state: visits[state].pop(threshold) for state in component if threshold in visits[state]}
        if is_recurrent:  # In a recurrent class, every state is visited.
            law[max(threshold, top)] += sum(entering.values())
            continue
        # Only the states that this mass can reach are included, so that no mass of 0 is passed on.
        inside, found = set(entering), list(entering)
        for state in found:
            found += (
                new := {t for t, _ in graph.transitions[state] if t in component and counts[t] <= threshold}
                - inside
            )
            inside |= new
        for state, time in Elimination(graph, inside, job).occupation(entering).items():
            for target, rate in graph.transitions[state]:
                if target not in inside:
                    visits[target][max(threshold, counts[target])] += time * rate


def limit(graph: Graph, job: Job) -> dict[int, Number]:
    """The limiting distribution of the state.

    Within a recurrent class, the mass of a state is proportional to the mean time spent in it between two visits to
    one fixed state.
    """
    ends = [0] * len(graph)
    for number, component in enumerate(graph.components, 1):
        ends[component.start : component.stop] = [number * graph.is_recurrent(component)] * len(component)
    law: dict[int, Number] = {}
    for number, mass in largest_values(graph, ends, job).items():
        *others, last = graph.components[number - 1]
        times = Elimination(graph, set(others), job).occupation(dict(graph.transitions[last])) | {last: 1}
        total = sum(times.values())
        law |= {state: mass * time / total for state, time in times.items()}
    return law


def hitting_probabilities(graph: Graph, job: Job) -> list[Number]:
    """The probability of reaching the target, from each state."""
    return _backwards(graph, [0] * len(graph), [1] * len(graph), job)


def laplace_transforms(graph: Graph, s: Number, job: Job) -> list[Number]:
    """E[exp(-s T); the target is reached] from each state: L = sum of rate * L(next) / (exit rate + s)."""
    return _backwards(graph, [s] * len(graph), [1] * len(graph), job)


def generating_functions(graph: Graph, z: Number, job: Job) -> list[Number]:
    """E[z^T; the target is reached] from each state: G = z (stay * G + sum of p * G(next))."""
    assert graph.stay is not None
    factors = [z**length for length in graph.lengths] if graph.lengths else [z] * len(graph)
    return _backwards(
        graph, [(1 - each) * stay for each, stay in zip(factors, graph.stay, strict=True)], factors, job
    )


def _backwards(graph: Graph, extra: Sequence[Number], factors: Sequence[Number], job: Job) -> list[Number]:
    """v = factor * sum of weight * v(next) / (sum of weight + extra), and v = 1 at the target."""
    values = [graph.arithmetic.number(int(reached)) for reached in graph.reached]
    for component in reversed(graph.components):
        if len(component) > 1:
            if not any(is_zero(factors[state]) for state in component):
                # Divided by its factor, each equation has the form of one in continuous time.
                totals = {state: sum(weight for _, weight in graph.transitions[state]) for state in component}
                kill = {k: (extra[k] + (1 - factors[k]) * totals[k]) / factors[k] for k in component}
                _solve_component(graph, component, dict.fromkeys(component, 0), kill, values, job)
            continue
        transitions = graph.transitions[state := component[0]]
        if not is_zero(onward := sum(weight * values[target] for target, weight in transitions)):
            decay = sum(weight for _, weight in transitions) + extra[state]
            if graph.arithmetic.is_at_most_zero(decay):
                raise Diverges
            values[state] = factors[state] * onward / decay
        job.advance(len(transitions))
    return values


def _solve_component(
    graph: Graph, component: range, gains: dict[int, Number], kill: Number, values: list[Number], job: Job
) -> None:
    """Solve for a component's values, which must be 0 so far, from its gains per unit of time and later values."""
    for state in component:
        gains[state] += sum(rate * values[target] for target, rate in graph.transitions[state])
    if not all(map(is_zero, gains.values())):
        for state, value in Elimination(graph, component, job, kill).values(gains).items():
            values[state] = value


def next_moments(graph: Graph, moments: Sequence[Sequence[Number]], job: Job) -> list[Number]:
    """E[T^k; the target is reached] from each state, given those of orders 0 to k - 1.

    For k = 1 this is Dτ = d. In continuous time, exit rate * m_k = k m_(k-1) + sum of rate * m_k(next).
    In discrete time T is a step's length plus T', whose power is expanded by the binomial theorem.
    """
    order = len(moments)
    values = [graph.arithmetic.number(0)] * len(graph)

    @functools.cache
    def lower(state: int, length: int) -> Number:
        return sum(math.comb(order, j) * length ** (order - j) * m[state] for j, m in enumerate(moments))

    def gained(state: int) -> Number:
        if graph.stay is None:
            return order * moments[-1][state]
        length = graph.lengths[state] if graph.lengths else 1
        onward = sum(weight * lower(target, length) for target, weight in graph.transitions[state])
        return graph.stay[state] * lower(state, length) + onward

    for component in reversed(graph.components):
        if len(component) > 1:
            _solve_component(graph, component, {state: gained(state) for state in component}, 0, values, job)
            continue
        if transitions := graph.transitions[state := component[0]]:
            onward = sum(weight * values[target] for target, weight in transitions)
            values[state] = (gained(state) + onward) / sum(weight for _, weight in transitions)
        job.advance(len(transitions))
    return values


def steps(graph: Graph, job: Job) -> Iterator[tuple[dict[int, Number], dict[int, Number]]]:
    """Yields, at the times 0, 1, ..., the mass in transient states and the mass that has just been absorbed."""
    assert graph.stay is not None
    arrived = dict(graph.starts)
    # The mass in each state, by the time at which its step ends.
    under_way: dict[int, dict[int, Number]] = defaultdict(lambda: defaultdict(int))
    for now in itertools.count():
        moving: dict[int, Number] = defaultdict(int)
        for state, mass in arrived.items():
            if graph.transitions[state]:
                under_way[now + (graph.lengths[state] if graph.lengths else 1)][state] += mass
        for state, mass in itertools.chain.from_iterable(each.items() for each in under_way.values()):
            moving[state] += mass
        yield dict(moving), {state: mass for state, mass in arrived.items() if not graph.transitions[state]}
        if not under_way:
            return
        arrived = defaultdict(int)
        for state, mass in under_way.pop(now + 1, {}).items():
            if not is_zero(graph.stay[state]):
                arrived[state] += mass * graph.stay[state]
            for target, probability in graph.transitions[state]:
                arrived[target] += mass * probability
            job.advance(len(graph.transitions[state]))
