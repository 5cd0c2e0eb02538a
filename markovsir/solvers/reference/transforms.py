"""Graphs made from other graphs: one that is conditioned, and one in which time runs at the rate of a quantity."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

from markovsir import checks
from markovsir.arrays import Number
from markovsir.chains.quantities import Condition, Quantity
from markovsir.jobs.running import Job
from markovsir.numbers.arithmetic import is_zero
from markovsir.solvers.goals import cannot_happen, check_stops
from markovsir.solvers.reference import recurrences
from markovsir.solvers.reference.elimination import Elimination
from markovsir.solvers.reference.graph import Graph

#: Pairs of a state's number and a weight.
Weighted: TypeAlias = list[tuple[int, Number]]


def avoiding(graph: Graph, job: Job) -> list[Number]:
    """From each state, the probability of never meeting the graph's target."""
    is_safe = [is_end and not reached for is_end, reached in zip(graph.recurrent, graph.reached, strict=True)]
    transitions = [[] if safe else each for safe, each in zip(is_safe, graph.transitions, strict=True)]
    components = [
        part
        for component in graph.components
        for part in ([range(k, k + 1) for k in component] if is_safe[component[0]] else [component])
    ]
    ended = replace(graph, transitions=transitions, reached=is_safe, components=components)
    return recurrences.hitting_probabilities(ended, job)


def conditioned(graph: Graph, stop: Condition, job: Job, *, everything: bool = False) -> Graph:
    """Doob's h-transform, given that the graph's target is never met. The new target is `stop`."""
    chances, tidy = avoiding(graph, job), graph.arithmetic.tidy
    if is_zero(total := graph.from_start(chances)):
        raise cannot_happen()
    is_possible, reached = [not is_zero(each) for each in chances], stop.holds(graph.states).tolist()
    starts = [
        (state, tidy(mass * chances[state] / total)) for state, mass in graph.starts if is_possible[state]
    ]
    waiting = (
        [k for k in range(len(graph)) if is_possible[k]] if everything else [state for state, _ in starts]
    )

    def reweighted(state: int) -> Weighted:
        return [
            (target, tidy(weight * chances[target] / chances[state]))
            for target, weight in graph.transitions[state]
            if is_possible[target] and not reached[state]
        ]

    transitions = _reachable(waiting, reweighted)
    return graph.reassembled(starts, transitions, reached, job)


def timed(graph: Graph, clock: Quantity, is_cut: Condition, job: Job) -> Graph:
    """The graph whose target is its recurrent states, and whose time until then is the integral of the clock.

    The states in which the clock stands still are eliminated. A state that `is_cut` by a truncation counts as an end.
    """
    arithmetic, is_end = graph.arithmetic, graph.recurrent
    speeds = clock.values(graph.states, arithmetic, as_rates=True).tolist()
    if arithmetic.is_numeric:
        if (least := clock.floats(graph.states).min()) < 0:
            raise clock.is_negative(least)
        check_stops(clock, clock.floats(graph.states[:, is_end & ~is_cut.holds(graph.states)]))
    elif any(ends and not is_zero(speed) for ends, speed in zip(is_end, speeds, strict=True)):
        raise checks.needs_numbers(f"Telling whether the total of {clock.name} is finite")
    instant = {state for state, speed in enumerate(speeds) if is_zero(speed) and not is_end[state]}
    passing, stay = Elimination(graph, instant, job), graph.stay and list(graph.stay)

    def passed_on(entering: Weighted) -> Weighted:
        leaving = {state: weight for state, weight in entering if state not in instant}
        if len(leaving) < len(entering):
            for state, time in passing.occupation(dict(entering)).items():
                for target, weight in graph.transitions[state] if not is_zero(time) else ():
                    if target not in instant:
                        leaving[target] = leaving.get(target, 0) + time * weight
        return list(leaving.items())

    def rescaled(state: int) -> Weighted:
        onward = {} if is_end[state] else dict(passed_on(graph.transitions[state]))
        back = onward.pop(state, 0)
        if stay:  # A way back through states that take no time is a step that changes nothing.
            stay[state] += back
        return [
            (target, arithmetic.tidy(weight if stay else weight / speeds[state]))
            for target, weight in onward.items()
        ]

    starts = passed_on(graph.starts)
    transitions = _reachable([state for state, _ in starts], rescaled)
    changed = replace(graph, stay=stay).reassembled(starts, transitions, is_end, job)
    return replace(changed, lengths=clock.of(changed.states).tolist()) if graph.stay else changed


def _reachable(waiting: list[int], leaving: Callable[[int], Weighted]) -> dict[int, Weighted]:
    """The transitions out of these states, and out of all that they lead to."""
    transitions: dict[int, Weighted] = {}
    while waiting:
        if (state := waiting.pop()) not in transitions:
            transitions[state] = leaving(state)
            waiting += (target for target, _ in transitions[state])
    return transitions
