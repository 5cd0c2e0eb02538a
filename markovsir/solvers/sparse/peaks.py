"""The largest count on the way, in a chain with cycles.

Mass that has got no higher than a threshold is followed until it ends or passes the threshold, where it waits for a
later one. So no probability is a difference of two others.

That can take one sparse elimination for each threshold. Or the states can be eliminated just once, in the order of
their counts, as a dense *front* that moves up. After each count, the start leads straight to the end or to higher
counts.
"""

from functools import partial

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import extended
from markovsir.numbers.rounding import rounding_bound
from markovsir.runtime.kernels import interrupted, kernel
from markovsir.solvers.sparse.absorption import rounding_at_the_end
from markovsir.solvers.sparse.factors import Factors, System

_SECONDS_PER_MULTIPLY_ADD, _SECONDS_PER_THRESHOLD = 8e-10, 1e-4


def largest_value(system: System, counts: Ints, size: int) -> tuple[Floats, float]:
    """The logarithms of the distribution of the largest count, and their relative error."""
    graph = system.graph
    # A path that enters a recurrent class visits all of it.
    counts = np.where(graph.is_recurrent, graph.over_components(np.maximum, counts), counts)
    thresholds = np.unique(counts[counts >= counts[graph.roots].min()]).tolist()
    if graph.has_cycles:
        front = _Front(system, counts)
        # A sparse elimination has at least the work of its sweeps, which is known without its pattern.
        least = len(thresholds) * 1e-8 * (len(graph) + graph.edges.rate.size)
        if system.budget.allows(front.cost) and (
            front.cost.seconds < least
            or front.cost.seconds < system.cost(len(thresholds), len(thresholds)).seconds
        ):
            return front.logs(size), rounding_bound(len(graph) * system.step_roundings + 4 * front.cost.work)
    logs, mass, ends = np.full(size, -np.inf), system.start, np.flatnonzero(graph.is_recurrent)
    with system.job("The peak", len(thresholds), len(thresholds)) as job:
        for threshold in thresholds:
            is_below = counts <= threshold
            mass = Factors(system, is_below & ~graph.is_recurrent, job).occupation(mass)
            logs[threshold] = extended.log(extended.total(extended.part(mass, ends[is_below[ends]])))
            mass = extended.only(mass, ~is_below)
    # With cycles, a path may cross each component again under every threshold.
    return logs, rounding_at_the_end(system, len(thresholds) if graph.has_cycles else 1)


class _Front:
    """States are numbered by their counts. The front is those from the present count up to the highest neighbour.

    Row 0 of its matrix is the start, and column 0 is the end of a path.
    """

    def __init__(self, system: System, counts: Ints) -> None:
        graph, self._budget = system.graph, system.budget
        order = np.lexsort((*graph.states.T, counts))
        number = np.argsort(order)
        is_open = ~graph.is_recurrent[graph.sources]
        sources, targets = number[graph.sources[is_open]], number[graph.edges.target[is_open]]
        by_first = np.argsort(np.minimum(sources, targets), kind="stable")
        self._edges = sources[by_first], targets[by_first], graph.edges.rate[is_open][by_first]
        self._is_end, self._start = graph.is_recurrent[order], extended.floats(system.start)[order]
        self._values, firsts = np.unique(counts[order], return_index=True)
        self._firsts = np.append(firsts, order.size)
        self._first_edges = np.searchsorted(np.minimum(sources, targets)[by_first], self._firsts)
        reach = np.arange(1, order.size + 1)
        np.maximum.at(reach, np.minimum(sources, targets), np.maximum(sources, targets) + 1)
        reach = np.maximum.accumulate(reach)
        self._ends = reach[self._firsts[1:] - 1]
        work = float(np.sum((reach - np.arange(order.size) + 2.0) ** 2))
        seconds = work * _SECONDS_PER_MULTIPLY_ADD + firsts.size * _SECONDS_PER_THRESHOLD
        self.cost = Cost(work, seconds, 32.0 * float((self._ends - firsts).max() + 1) ** 2)

    def logs(self, size: int) -> Floats:
        logs, rest = np.full(size, -np.inf), (np.zeros((1, 1)), np.full((1, 1), extended.ZERO))
        with Job(self._budget, "The peak", self.cost) as job:
            for k, (low, high, end) in enumerate(
                zip(self._firsts, self._firsts[1:], self._ends, strict=False)
            ):
                shape = (end - low + 1,) * 2
                matrix = np.zeros(shape), np.full(shape, extended.ZERO)
                new, (sources, targets, rates) = slice(*self._first_edges[k : k + 2]), self._edges
                for whole, part in zip(matrix, rest, strict=True):
                    whole[: len(part), : len(part)] = part
                edges = sources[new] - low + 1, targets[new] - low + 1, rates[new]
                start = self._start[low:high]
                task = partial(_eliminate, matrix[0], matrix[1], *edges, self._is_end[low:high], start)
                job.run(task, is_quick=(end - low) ** 3 < 1e7)
                if self._values[k] >= 0:  # No path starts below 0, so none has its peak there.
                    logs[self._values[k]] = extended.log((matrix[0][0, 0], matrix[1][0, 0]))
                matrix[0][0, 0], matrix[1][0, 0] = 0, extended.ZERO
                kept = np.append(0, np.arange(high - low + 1, end - low + 1))
                rest = matrix[0][np.ix_(kept, kept)], matrix[1][np.ix_(kept, kept)]
        return logs


@kernel
def _eliminate(
    mantissas: Floats,
    exponents: Ints,
    sources: Ints,
    targets: Ints,
    rates: Floats,
    is_end: Mask,
    start: Floats,
    watch: Floats,
) -> None:
    """Add new edges, and eliminate the states of one count. A pivot is summed afresh, so nothing is subtracted."""
    matrix, size = (mantissas, exponents), len(mantissas)
    for edge in range(rates.size):
        extended.gain(matrix, (sources[edge], targets[edge]), extended.of(rates[edge]), (1.0, 0))
    for state in range(start.size):
        extended.gain(matrix, (0, state + 1), extended.of(start[state]), (1.0, 0))
    for state in range(1, is_end.size + 1):
        if is_end[state - 1]:
            extended.put(matrix, (state, 0), (1.0, 0))
        pivot, end, work = extended.at(matrix, (state, 0)), state + 1, 0
        for other in range(state + 1, size):
            if mantissas[state, other]:
                pivot, end = extended.plus(pivot, extended.at(matrix, (state, other))), other + 1
        onward, onward_exponents = mantissas[state, state + 1 : end], exponents[state, state + 1 : end]
        for row in range(size):
            if mantissas[row, state] and (row == 0 or row > state):
                share, exponent = extended.over(extended.at(matrix, (row, state)), pivot)
                extended.gain(matrix, (row, 0), (share, exponent), extended.at(matrix, (state, 0)))
                into, into_exponents = mantissas[row, state + 1 :], exponents[row, state + 1 :]
                for k in range(onward.size):
                    into[k], into_exponents[k] = extended.add(
                        into[k], into_exponents[k], share * onward[k], exponent + onward_exponents[k]
                    )
                work += onward.size
        if interrupted(watch, work):
            return
