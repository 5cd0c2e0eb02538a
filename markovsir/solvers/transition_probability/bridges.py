"""The states that lie between two others: the first can reach them, and they can reach the second."""

from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.runtime.kernels import kernel


class EdgeList(NamedTuple):
    """Numbered states, and the transitions among them."""

    sources: Ints
    targets: Ints
    rates: Floats
    #: Each state's rate of leaving this set. It is stored, because finding it by subtraction would lose digits.
    leaks: Floats

    def bridge(self, start: int, end: int) -> "Bridge | None":
        """The part that paths from start to end can visit, or None if there is no such path."""
        size = self.leaks.size
        kept = _reachable(self.sources, self.targets, start, size)
        if not kept[end]:
            return None
        kept &= _reachable(self.targets, self.sources, end, size)
        inside = kept[self.sources] & kept[self.targets]
        leaks = self.leaks + np.bincount(self.sources, self.rates * ~inside, size)
        exits = self.leaks + np.bincount(self.sources, self.rates, size)
        sources, targets = self.sources[inside], self.targets[inside]

        order, waiting = np.empty(size, np.int64), np.bincount(targets, minlength=size)
        first, by_source = grouped(sources, size)
        is_acyclic = not waiting[start]
        order = order[: _visit(first, targets[by_source], start, waiting, order)]
        if not (is_acyclic := is_acyclic and order.size == int(kept.sum())):
            order = np.flatnonzero(kept)
        number = np.empty(size, np.int64)
        number[order] = np.arange(order.size)
        first, by_target = grouped(number[targets], order.size)
        moves = first, number[sources[by_target]], self.rates[inside][by_target]
        return Bridge(*moves, exits[order], leaks[order], int(number[start]), int(number[end]), is_acyclic)


class Bridge(NamedTuple):
    """States and transitions, where every state is on a path from `start` to `end`.

    Without cycles every transition leads to a later state, so that `start` is the first and `end` the last.
    """

    #: The transitions into state j are those from first[j] up to first[j + 1].
    first: Ints
    sources: Ints
    rates: Floats
    #: Each state's exit rate, and the part of it that leaves the bridge.
    exits: Floats
    leaks: Floats
    start: int
    end: int
    is_acyclic: bool

    @property
    def size(self) -> int:
        return self.exits.size

    @property
    def targets(self) -> Ints:
        return np.repeat(np.arange(self.size), np.diff(self.first))


def grouped(states: Ints, size: int) -> tuple[Ints, Ints]:
    """Where each state's transitions begin once they are sorted by state, and the order that sorts them."""
    first = np.zeros(size + 1, np.int64)
    np.cumsum(np.bincount(states, minlength=size), out=first[1:])
    return first, np.argsort(states, kind="stable")


@kernel
def longest_move(first: Ints, sources: Ints) -> int:
    longest = 0
    for state in range(first.size - 1):
        for move in range(first[state], first[state + 1]):
            longest = max(longest, abs(state - sources[move]))
    return longest


def _reachable(sources: Ints, targets: Ints, origin: int, size: int) -> Mask:
    first, by_source = grouped(sources, size)
    waiting = np.ones(size, np.int64)
    _visit(first, targets[by_source], origin, waiting, np.empty(size, np.int64))
    return waiting <= 0


@kernel
def _visit(first: Ints, targets: Ints, origin: int, waiting: Ints, order: Ints) -> int:
    """Search breadth first, visiting state j once waiting[j] edges have entered it. Returns the number visited.

    Waiting for one edge finds the reachable states. Waiting for all edges is Kahn's topological sort.
    """
    order[0], waiting[origin] = origin, 0
    done, found = 0, 1
    while done < found:
        for move in range(first[order[done]], first[order[done] + 1]):
            waiting[targets[move]] -= 1
            if waiting[targets[move]] == 0:
                order[found] = targets[move]
                found += 1
        done += 1
    return found
