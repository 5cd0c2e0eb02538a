"""A chain written out in arrays, with its states in the order in which it can be solved."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from markovsir.arrays import Floats, Indices, Ints, Mask, Numbers
from markovsir.jobs.budget import Budget, Cost
from markovsir.jobs.running import Job
from markovsir.runtime.kernels import interrupted, kernel
from markovsir.runtime.thread_safety import cached_property

_SECONDS_PER_MOVE = 1e-7
#: A move with less than this share of its state's exit rate is slow.
_RARE = 0.01


class Moves(NamedTuple):
    """The moves out of state k are those from first[k] to just before first[k + 1]."""

    first: Ints
    target: Indices
    rate: Floats


@dataclass(frozen=True, eq=False)
class Network:
    """States are in *blocks*, the strongly connected components. No move leads to an earlier block."""

    #: One per row.
    states: Numbers
    moves: Moves
    #: Where each block starts, and where the last ends.
    blocks: Indices
    start: int

    @classmethod
    def arranged(cls, states: Numbers, moves: Moves, roots: Indices, stops: Mask, budget: Budget) -> Self:
        """Of what the roots can reach without leaving a stop. The first root is the start."""
        size = len(states)
        cost = Cost(
            moves.rate.size,
            moves.rate.size * _SECONDS_PER_MOVE,
            2 * states.nbytes + 50 * (size + moves.rate.size),
        )
        with Job(budget, f"Sorting {size:,} states", cost, prepares=True) as job:
            block, found, low, path, waiting = np.full((5, size), -1, np.int32)
            scratch = (found, low, path, waiting, moves.first[:-1].copy())
            count = job.run(partial(_find_blocks, moves, roots, stops, block, *scratch))
            # By the longest path to its block, so that a move joins states that are near in memory.
            order = np.argsort(-block, kind="stable")[: np.count_nonzero(block >= 0)]
            level = np.zeros(count, np.int32)
            _find_levels(moves, stops, order, block, level)
            order = order[np.argsort(level[block[order]], kind="stable")]
            blocks = np.flatnonzero(np.diff(block[order], prepend=-1, append=-1)).astype(np.int32)
            if count < order.size:
                order = order[_dissected(states[order], blocks)]
            place = np.empty(size, np.int32)
            place[order] = np.arange(order.size)
            first = np.append(0, np.cumsum(np.diff(moves.first)[order] * ~stops[order]))
            arranged = Moves(first, np.empty(first[-1], np.int32), np.empty(first[-1]))
            _copy_moves(moves, order, place, arranged)
        return cls(states[order], arranged, blocks, int(place[roots[0]]))

    def until(self, stops: Mask, budget: Budget) -> Self:
        """What can be reached from the start if these states are never left."""
        if not np.diff(self.moves.first)[stops].any():
            return self
        return self.arranged(self.states, self.moves, np.array([self.start], np.int32), stops, budget)

    def __len__(self) -> int:
        return len(self.states)

    @property
    def memory(self) -> int:
        return sum(array.nbytes for array in (self.states, self.blocks, *self.moves))

    @property
    def has_cycles(self) -> bool:
        return self.blocks.size <= len(self)

    @property
    def sources(self) -> Indices:
        """Of each move."""
        return np.repeat(np.arange(len(self), dtype=np.int32), np.diff(self.moves.first))

    @property
    def block_of(self) -> Indices:
        return np.repeat(np.arange(self.blocks.size - 1, dtype=np.int32), np.diff(self.blocks))

    @cached_property
    def exit_rates(self) -> Floats:
        return np.bincount(self.sources, self.moves.rate, len(self)).astype(float, copy=False)

    @cached_property
    def is_closed(self) -> Mask:
        """Whether a state's block is never left."""
        if not self.has_cycles:
            return np.asarray(np.diff(self.moves.first) == 0)
        block = self.block_of
        left = block[self.sources]
        return np.asarray(
            np.bincount(left[left != block[self.moves.target]], minlength=self.blocks.size) == 0
        )[block]

    @cached_property
    def slowest_rate(self) -> float:
        """The least rate at which a state is left, or a set of states that fast moves go round in and never leave."""
        slowest = float(self.exit_rates[self.exit_rates > 0].min())
        sources, (_, targets, rates) = self.sources, self.moves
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
        """How far back, and how far on, a move can lead in the order of the states."""
        distances = self.moves.target - self.sources
        return -int(distances.min(initial=0)), int(distances.max(initial=0))

    @cached_property
    def depth(self) -> int:
        """At least the number of moves on any path that repeats no state."""
        return int(_longest_path(self.moves, self.blocks, np.zeros(len(self), np.int32)))

    def move_out_of(self, these: Mask) -> tuple[int, int] | None:
        """The two ends of the first move that leaves these states, if one does."""
        if not np.diff(self.moves.first)[these].any():
            return None
        sources, targets = self.sources, self.moves.target
        leaving = np.flatnonzero(these[sources] & ~these[targets])
        return (int(sources[leaving[0]]), int(targets[leaving[0]])) if leaving.size else None

    def over_blocks(self, combine: np.ufunc, values: Numbers) -> Numbers:
        """For each state, the values of its block combined."""
        return np.asarray(np.repeat(combine.reduceat(values, self.blocks[:-1]), np.diff(self.blocks)))


def _dissected(states: Numbers, blocks: Indices) -> Ints:
    """An order within each block in which elimination makes few new moves: nested dissection (George, 1973).

    A move changes a count by at most 1, so the states with one value of a count cut a block in two. Such cuts
    come last, and the higher the power of two that divides the value, the later.
    """
    sizes, places = np.diff(blocks), states.shape[1]
    lateness, one_varies = np.zeros(len(states), np.int64), np.zeros(len(states), bool)
    for place, counts in enumerate(states.T):
        fewest, most = (
            np.repeat(end.reduceat(counts, blocks[:-1]), sizes) for end in (np.minimum, np.maximum)
        )
        value = counts - fewest + 1
        # The population is closed, so the first count that varies follows from the others.
        lateness = np.maximum(lateness, one_varies * (np.frexp(value & -value)[1] * places + place))
        one_varies |= fewest < most
    return np.lexsort((lateness, np.repeat(np.arange(sizes.size), sizes)))


@kernel
def _find_blocks(
    moves: Moves,
    roots: Indices,
    stops: Mask,
    block: Indices,
    found: Indices,
    low: Indices,
    path: Indices,
    waiting: Indices,
    next_move: Ints,
    watch: Floats,
) -> int:
    """Tarjan's search (1972). It numbers a block after all those that it leads to, and returns their count."""
    blocks = seen = held = 0
    for root in roots:
        depth, path[0] = 0 if found[root] < 0 else -1, root
        while depth >= 0:
            state = path[depth]
            if found[state] < 0:
                found[state], low[state], waiting[held] = seen, seen, state
                seen, held = seen + 1, held + 1
            if next_move[state] < moves.first[state + 1] and not stops[state]:
                target = moves.target[next_move[state]]
                if found[target] < 0:  # This move is looked at again when the search comes back.
                    depth += 1
                    path[depth] = target
                    continue
                if block[target] < 0:
                    low[state] = min(low[state], low[target])
                next_move[state] += 1
                if interrupted(watch, 1):
                    return blocks
                continue
            if low[state] == found[state]:
                while block[state] < 0:
                    held -= 1
                    block[waiting[held]] = blocks
                blocks += 1
            depth -= 1
    return blocks


@kernel
def _find_levels(moves: Moves, stops: Mask, order: Ints, block: Indices, level: Indices) -> None:
    for state in order:
        for move in range(moves.first[state], moves.first[state + (not stops[state])]):
            here, there = block[state], block[moves.target[move]]
            level[there] = max(level[there], level[here] + (here != there))


@kernel
def _copy_moves(moves: Moves, order: Ints, place: Indices, into: Moves) -> None:
    for state in range(order.size):
        shift = moves.first[order[state]] - into.first[state]
        for move in range(into.first[state], into.first[state + 1]):
            into.target[move], into.rate[move] = place[moves.target[move + shift]], moves.rate[move + shift]


@kernel
def _longest_path(moves: Moves, blocks: Indices, length: Indices) -> int:
    """A path is taken to pass every state of each block that it enters."""
    for k in range(blocks.size - 2, -1, -1):
        onward = 0
        for move in range(moves.first[blocks[k]], moves.first[blocks[k + 1]]):
            onward = max(onward, length[moves.target[move]])
        length[blocks[k] : blocks[k + 1]] = onward + blocks[k + 1] - blocks[k]
    return int(max(length))
