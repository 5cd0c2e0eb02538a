"""The states that lie between two others: the first can reach them, and they can reach the second."""

from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.runtime.kernels import kernel


class EdgeList(NamedTuple):
    """Numbered states, and the moves among them."""

    sources: Ints
    targets: Ints
    rates: Floats
    #: By state, the rate of moves out of them. It is stated, since exit rate less the rest would cancel.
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
    """States and moves, where every state is on a path from `start` to `end`.

    Without cycles every move leads to a later state, so that `start` is the first and `end` the last.
    """

    #: The moves into state j are those from first[j] up to first[j + 1].
    first: Ints
    sources: Ints
    rates: Floats
    #: By state, the rate of all moves, and of those that leave the bridge.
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
    """Where each state's moves begin once they are sorted by it, and the order that sorts them."""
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
    """Breadth first, where a state is visited once so many moves have entered it. Returns how many are.

    Waiting for one move finds what can be reached. Waiting for all of them is Kahn's topological sort.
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
