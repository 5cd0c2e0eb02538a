"""Where elimination makes new edges. Eliminating a state joins all its later neighbours to each other.

Edges are taken to go both ways, so that one pattern serves both triangular factors. A state's earlier
neighbours, old and new, then lie on the paths from its old ones up the elimination tree (Liu, 1990).
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Indices, Ints
from markovsir.chains.state_graph import StateGraph
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.runtime.kernels import interrupted, kernel

#: An entry holds two indices of states and two extended-range floats.
BYTES_PER_ENTRY = 40


class Neighbours(NamedTuple):
    """The neighbours of state k are state[first[k] : first[k + 1]]."""

    first: Ints
    state: Indices

    @staticmethod
    def room(counts: Ints) -> "Neighbours":
        first = np.append(0, np.cumsum(counts))
        return Neighbours(first, np.empty(first[-1], np.int32))


class Pattern(NamedTuple):
    """The sparsity pattern of the factors: each state's neighbours in its component, in rising order."""

    earlier: Neighbours
    later: Neighbours
    #: The multiply-adds of one elimination.
    work: float


def pattern_of(graph: StateGraph, budget: Budget) -> Pattern:
    size = len(graph)
    if not graph.has_cycles:
        nobody = Neighbours(np.zeros(size + 1, np.int64), np.empty(0, np.int32))
        return Pattern(nobody, nobody, 0.0)
    sources, targets, component = graph.sources, graph.edges.target, graph.component_of
    inside = component[sources] == component[targets]
    last, other = np.maximum(sources, targets)[inside], np.minimum(sources, targets)[inside]
    old = Neighbours(
        Neighbours.room(np.bincount(last, minlength=size)).first, other[np.argsort(last, kind="stable")]
    )

    what, most = f"Eliminating {size:,} states that lie on cycles", budget.max_memory / BYTES_PER_ENTRY
    with Job(budget, what, Cost(30 * size, 3e-7 * size, 0), prepares=True) as job:
        counts = np.zeros(size, np.int64)

        def find_fill(next_free: Ints, later: Indices) -> int:
            parent, seen_by = np.full((2, size), -1, np.int32)
            return job.run(partial(_find_fill, old, most, parent, seen_by, next_free, later))

        done = find_fill(counts, np.empty(0, np.int32))
        budget.admit(what, Cost.of_memory(BYTES_PER_ENTRY * float(counts.sum()) * size / done))
        later = Neighbours.room(counts)
        find_fill(later.first[:-1].copy(), later.state)
        earlier = Neighbours.room(np.bincount(later.state, minlength=size))
        job.run(partial(_transpose, later, earlier.first[:-1].copy(), earlier.state))
    return Pattern(earlier, later, float(counts @ (counts + 4.0)))


@kernel
def _find_fill(
    old: Neighbours,
    most: float,
    parent: Indices,
    seen_by: Indices,
    next_free: Ints,
    later: Indices,
    watch: Floats,
) -> int:
    """Count each state's later neighbours, and list them if there is room. Returns how many states were done."""
    entries = 0
    for state in range(parent.size):
        seen_by[state], before = state, entries
        for k in old.state[old.first[state] : old.first[state + 1]]:
            while seen_by[k] != state:
                if later.size:
                    later[next_free[k]] = state
                if parent[k] < 0:
                    parent[k] = state
                next_free[k], seen_by[k], entries = next_free[k] + 1, state, entries + 1
                k = parent[k]
        if entries > most or interrupted(watch, entries - before):
            return state + 1
    return int(parent.size)


@kernel
def _transpose(later: Neighbours, next_free: Ints, earlier: Indices, watch: Floats) -> None:
    for state in range(next_free.size):
        for other in later.state[later.first[state] : later.first[state + 1]]:
            earlier[next_free[other]] = state
            next_free[other] += 1
        if interrupted(watch, 0):
            break
