"""Linear systems on one strongly connected component, solved in any arithmetic without subtraction.

Eliminating a state replaces each path through it by a direct transition. Each pivot is computed as the sum of the
rates that leave its state, because the usual update would subtract (Grassmann, Taksar and Heyman, 1985).
"""

import heapq
from collections.abc import Collection, Mapping

from markovsir.arrays import Number
from markovsir.jobs.running import Job
from markovsir.solvers.reference.graph import Graph


class Diverges(ArithmeticError):
    """A transform is infinite."""


class Elimination:
    """The factorisation A = (I - L)(D - U) of A = diag(exit rate + kill) - rates, restricted to these states."""

    def __init__(self, graph: Graph, states: Collection[int], job: Job, kill: Number = 0) -> None:
        """`kill` is one number, or a dict with one for each state."""
        self._tidy, self._job = graph.arithmetic.tidy, job
        self._lower: dict[int, dict[int, Number]] = {}
        self._upper: dict[int, dict[int, Number]] = {}
        self._pivots: dict[int, Number] = {}
        leaks: dict[int, Number] = {}  # The rate out of these states, directly or through earlier ones.
        for state in sorted(states):
            row = {target: rate for target, rate in graph.transitions[state] if target in states}
            leak = sum(rate for target, rate in graph.transitions[state] if target not in states) + (
                kill[state] if isinstance(kill, dict) else kill
            )
            lower, earlier = {}, sorted(target for target in row if target < state)
            while earlier:
                via = heapq.heappop(earlier)
                lower[via] = share = self._tidy(row.pop(via) / self._pivots[via])
                leak += share * leaks[via]
                for target, rate in self._upper[via].items():
                    if target < state and target not in row:
                        heapq.heappush(earlier, target)
                    row[target] = row.get(target, 0) + share * rate
                job.advance(len(self._upper[via]))
            row.pop(state, None)  # A transition back to the same state changes nothing, so it is left out.
            self._lower[state], leaks[state] = lower, self._tidy(leak)
            self._upper[state] = {target: self._tidy(rate) for target, rate in row.items()}
            self._pivots[state] = self._tidy(sum(self._upper[state].values()) + leaks[state])
            if graph.arithmetic.is_at_most_zero(self._pivots[state]):
                raise Diverges

    def values(self, gains: Mapping[int, Number]) -> dict[int, Number]:
        """x with Ax = gains."""
        x: dict[int, Number] = {}
        for state, lower in self._lower.items():
            x[state] = self._tidy(gains[state] + sum(share * x[via] for via, share in lower.items()))
        for state, upper in reversed(self._upper.items()):
            onward = sum(rate * x[target] for target, rate in upper.items())
            x[state] = self._tidy((x[state] + onward) / self._pivots[state])
            self._job.advance(2 * len(upper))
        return x

    def occupation(self, entering: Mapping[int, Number]) -> dict[int, Number]:
        """x with xA = entering: the mean time spent in each state."""
        x = {state: entering.get(state, 0) for state in self._pivots}
        for state, upper in self._upper.items():
            x[state] = self._tidy(x[state] / self._pivots[state])
            for target, rate in upper.items():
                x[target] += x[state] * rate
        for state, lower in reversed(self._lower.items()):
            x[state] = self._tidy(x[state])
            for via, share in lower.items():
                x[via] += x[state] * share
            self._job.advance(2 * len(lower))
        return x
