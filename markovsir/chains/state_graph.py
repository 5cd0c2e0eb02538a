"""A chain written out in arrays, with its states in the order in which it can be solved."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from markovsir.arrays import Floats, Indices, Ints, Mask, Numbers
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.runtime.kernels import interrupted, kernel
from markovsir.runtime.thread_safety import cached_property

_SECONDS_PER_EDGE = 1e-7
#: An edge counts as slow if its rate is below this fraction of its source's exit rate.
_RARE = 0.01


class Edges(NamedTuple):
    """The edges out of state k are those from first[k] to just before first[k + 1]."""

    first: Ints
    target: Indices
    rate: Floats


@dataclass(frozen=True, eq=False)
class StateGraph:
    """States are in strongly connected components, and no edge leads to an earlier component."""

    #: The states, one per row.
    states: Numbers
    edges: Edges
    #: Where each component starts, and where the last ends.
    components: Indices
    #: The states in which a path can start, in the order of the chain's starts. A state that repeats is here once.
    roots: Indices

    @classmethod
    def arranged(cls, states: Numbers, edges: Edges, roots: Indices, budget: Budget) -> Self:
        """Sort the states into components. The roots must reach all states."""
        size = len(states)
        cost = Cost(
            edges.rate.size,
            edges.rate.size * _SECONDS_PER_EDGE,
            2 * states.nbytes + 50 * (size + edges.rate.size),
        )
        with Job(budget, f"Sorting {size:,} states", cost, prepares=True) as job:
            component, found, low, path, waiting = np.full((5, size), -1, np.int32)
            scratch = (found, low, path, waiting, edges.first[:-1].copy())
            count = job.run(partial(_find_components, edges, roots, component, *scratch))
            # Sort the components by the longest path to them, so that an edge joins states that are near in memory.
            order = np.argsort(-component, kind="stable")
            level = np.zeros(count, np.int32)
            _find_levels(edges, order, component, level)
            order = order[np.argsort(level[component[order]], kind="stable")]
            components = np.flatnonzero(np.diff(component[order], prepend=-1, append=-1)).astype(np.int32)
            if count < order.size:
                order = order[_dissected(states[order], components)]
            index = np.empty(size, np.int32)
            index[order] = np.arange(order.size)
            first = np.append(0, np.cumsum(np.diff(edges.first)[order]))
            arranged = Edges(first, np.empty(first[-1], np.int32), np.empty(first[-1]))
            _copy_edges(edges, order, index, arranged)
        return cls(states[order], arranged, components, index[roots])

    def __len__(self) -> int:
        return len(self.states)

    @property
    def memory(self) -> int:
        return sum(array.nbytes for array in (self.states, self.components, *self.edges))

    @property
    def has_cycles(self) -> bool:
        return self.components.size <= len(self)

    @property
    def degrees(self) -> Ints:
        """The number of edges out of each state."""
        return np.diff(self.edges.first)

    @property
    def sources(self) -> Indices:
        """The state that each edge leaves."""
        return np.repeat(np.arange(len(self), dtype=np.int32), self.degrees)

    @property
    def component_of(self) -> Indices:
        return np.repeat(np.arange(self.components.size - 1, dtype=np.int32), np.diff(self.components))

    @cached_property
    def exit_rates(self) -> Floats:
        return np.bincount(self.sources, self.edges.rate, len(self)).astype(float, copy=False)

    @cached_property
    def is_recurrent(self) -> Mask:
        """Whether a state's component is never left. An absorbing state is such a component."""
        if not self.has_cycles:
            return np.asarray(self.degrees == 0)
        component = self.component_of
        left = component[self.sources]
        return np.asarray(
            np.bincount(left[left != component[self.edges.target]], minlength=self.components.size) == 0
        )[component]

    @cached_property
    def slowest_rate(self) -> float:
        """The least rate of leaving a state, or of leaving a set of states that fast edges join and never leave."""
        slowest = float(self.exit_rates[self.exit_rates > 0].min())
        sources, (_, targets, rates) = self.sources, self.edges
        if not self.has_cycles or (is_fast := rates > _RARE * self.exit_rates[sources]).all():
            return slowest
        from scipy.sparse import coo_array, csgraph

        fast = coo_array((rates[is_fast], (sources[is_fast], targets[is_fast])), shape=(len(self),) * 2)
        count, label = csgraph.connected_components(fast, connection="strong")
        leaves, ways_out = label[sources] != label[targets], np.zeros(count)
        np.maximum.at(ways_out, label[sources[leaves]], rates[leaves])
        is_trap = np.bincount(label[sources[leaves & is_fast]], minlength=count) == 0
        return float(ways_out[is_trap & (ways_out > 0)].min(initial=slowest))

    @cached_property
    def reach(self) -> tuple[int, int]:
        """The largest distance that an edge goes backwards, and forwards, in the order of the states."""
        distances = self.edges.target - self.sources
        return -int(distances.min(initial=0)), int(distances.max(initial=0))

    @cached_property
    def depth(self) -> int:
        """An upper bound on the number of edges of a path that repeats no state."""
        return int(_longest_path(self.edges, self.components, np.zeros(len(self), np.int32)))

    @cached_property
    def band_elimination_work(self) -> float:
        """The multiply-adds to eliminate each component in the order of its counts, where its edges lie in a band."""
        if not self.has_cycles:
            return 0.0
        component, position = self.component_of, np.empty(len(self), np.int64)
        position[np.lexsort((*self.states.T[::-1], component))] = np.arange(len(self))
        sources, targets = self.sources, self.edges.target
        inside, widths = (
            component[sources] == component[targets],
            np.zeros(self.components.size - 1, np.int64),
        )
        np.maximum.at(
            widths, component[sources[inside]], np.abs(position[sources] - position[targets])[inside]
        )
        return float(np.diff(self.components) @ (widths * (widths + 4.0)))

    def edge_out_of(self, these: Mask) -> tuple[int, int] | None:
        """The two ends of the first edge that leaves these states, if one does."""
        if not self.degrees[these].any():
            return None
        sources, targets = self.sources, self.edges.target
        leaving = np.flatnonzero(these[sources] & ~these[targets])
        return (int(sources[leaving[0]]), int(targets[leaving[0]])) if leaving.size else None

    def leading_to(self, these: Mask) -> Mask:
        """The states from which a path leads to one of these, which are included."""
        leads = these.copy()
        _mark_ancestors(self.edges, self.components, leads)
        return leads

    def over_components(self, combine: np.ufunc, values: Numbers) -> Numbers:
        """For each state, the values of its component combined."""
        return np.asarray(np.repeat(combine.reduceat(values, self.components[:-1]), np.diff(self.components)))


class Exploration(NamedTuple):
    graph: StateGraph
    #: If floats cannot hold some rate, the message that says so. The states and edges are still correct.
    refusal: str | None

    def in_floats(self) -> StateGraph:
        if self.refusal:
            raise InvalidModel(self.refusal)
        return self.graph


def _dissected(states: Numbers, components: Indices) -> Ints:
    """An order within each component in which elimination makes few new edges: nested dissection (George, 1973).

    An edge usually changes a count by at most 1, so the states with one value of a count cut a component in two.
    Such cuts come last, and the higher the power of two that divides the value, the later.
    """
    sizes, dimension = np.diff(components), states.shape[1]

    def ends(counts: Numbers) -> list[Numbers]:
        return [np.repeat(end.reduceat(counts, components[:-1]), sizes) for end in (np.minimum, np.maximum)]

    lateness, one_varies = np.zeros(len(states), np.int64), np.less(*ends(states.sum(axis=1)))
    for index, counts in enumerate(states.T):
        fewest, most = ends(counts)
        value = counts - fewest + 1
        # Where the total is constant, the first count that varies follows from the others.
        lateness = np.maximum(lateness, one_varies * (np.frexp(value & -value)[1] * dimension + index))
        one_varies |= fewest < most
    return np.lexsort((lateness, np.repeat(np.arange(sizes.size), sizes)))


@kernel
def _find_components(
    edges: Edges,
    roots: Indices,
    component: Indices,
    found: Indices,
    low: Indices,
    path: Indices,
    waiting: Indices,
    next_edge: Ints,
    watch: Floats,
) -> int:
    """Tarjan's search (1972). It numbers a component after all those that it leads to, and returns their count."""
    components = seen = held = 0
    for root in roots:
        depth, path[0] = 0 if found[root] < 0 else -1, root
        while depth >= 0:
            state = path[depth]
            if found[state] < 0:
                found[state], low[state], waiting[held] = seen, seen, state
                seen, held = seen + 1, held + 1
            if next_edge[state] < edges.first[state + 1]:
                target = edges.target[next_edge[state]]
                if found[target] < 0:  # This edge is looked at again when the search comes back.
                    depth += 1
                    path[depth] = target
                    continue
                if component[target] < 0:
                    low[state] = min(low[state], low[target])
                next_edge[state] += 1
                if interrupted(watch, 1):
                    return components
                continue
            if low[state] == found[state]:
                while component[state] < 0:
                    held -= 1
                    component[waiting[held]] = components
                components += 1
            depth -= 1
    return components


@kernel
def _find_levels(edges: Edges, order: Ints, component: Indices, level: Indices) -> None:
    for state in order:
        for edge in range(edges.first[state], edges.first[state + 1]):
            here, there = component[state], component[edges.target[edge]]
            level[there] = max(level[there], level[here] + (here != there))


@kernel
def _copy_edges(edges: Edges, order: Ints, index: Indices, into: Edges) -> None:
    for state in range(order.size):
        shift = edges.first[order[state]] - into.first[state]
        for edge in range(into.first[state], into.first[state + 1]):
            into.target[edge], into.rate[edge] = index[edges.target[edge + shift]], edges.rate[edge + shift]


@kernel
def _mark_ancestors(edges: Edges, components: Indices, leads: Mask) -> None:
    for k in range(components.size - 2, -1, -1):
        found = False
        for state in range(components[k], components[k + 1]):
            found |= leads[state]
        for edge in range(edges.first[components[k]], edges.first[components[k + 1]]):
            found |= leads[edges.target[edge]]
        leads[components[k] : components[k + 1]] = found


@kernel
def _longest_path(edges: Edges, components: Indices, length: Indices) -> int:
    """An upper bound on a path's length, which assumes that it visits every state of each component it enters."""
    for k in range(components.size - 2, -1, -1):
        onward = 0
        for edge in range(edges.first[components[k]], edges.first[components[k + 1]]):
            onward = max(onward, length[edges.target[edge]])
        length[components[k] : components[k + 1]] = onward + components[k + 1] - components[k]
    return int(max(length))
