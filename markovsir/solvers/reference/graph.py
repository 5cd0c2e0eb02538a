"""A chain written out state by state, for the solvers that work on any chain."""

from collections import Counter
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Self, TypeVar

import numpy as np

from markovsir.arrays import Ints, Number, Numbers
from markovsir.chains.binomial_chain import BinomialChain
from markovsir.chains.chain import Chain, Size, possible
from markovsir.chains.quantities import Condition
from markovsir.chains.states import State
from markovsir.jobs.running import Job
from markovsir.numbers.arithmetic import Arithmetic

#: About so many moves are worked out at a time, between looks at the progress bar.
_BATCH = 2000

T = TypeVar("T")


@dataclass(frozen=True)
class Graph:
    """The states that can be reached, numbered so that no move leads to an earlier block."""

    #: One per column.
    states: Ints
    #: The (state, chance) pairs of the start.
    starts: list[tuple[int, Number]]
    #: For each state, its (target, weight) pairs.
    moves: list[list[tuple[int, Number]]]
    #: In discrete time, each state's chance of being kept for another step. None in continuous time.
    stay: list[Number] | None
    #: Where the goal is met. Such a state has no moves.
    reached: list[bool]
    arithmetic: Arithmetic
    #: The strongly connected components. Without cycles, each is one state.
    blocks: list[range]

    @classmethod
    def explore(
        cls,
        chain: Chain,
        arithmetic: Arithmetic,
        job: Job,
        stop: Condition,
        size: Size,
        *,
        everything: bool = False,
    ) -> Self:
        """Walk out from the start as far as the states that meet the condition, or take in every state."""
        states, chances = chain.starts(arithmetic)
        starts = [(tuple(state), chance) for state, chance in zip(states.T.tolist(), chances, strict=True)]
        starts = [start for start, keep in zip(starts, possible(chances), strict=True) if keep]
        found: dict[State, list[tuple[State, Number]]] = {
            state: [] for state in (chain.states if everything else dict(starts))
        }
        waiting = list(found)
        batch_size = max(1, _BATCH * size.states // max(size.transitions, size.states))
        while waiting:
            batch = np.array(waiting[-batch_size:]).T
            del waiting[-batch_size:]
            batch = batch[:, ~stop.holds(batch)]
            moves = chain.transitions(batch, arithmetic)
            sources, targets = map(tuple, batch.T[moves.source].tolist()), map(tuple, moves.target.T.tolist())
            for source, target, weight in zip(sources, targets, moves.weight.tolist(), strict=True):
                found[source].append((target, weight))
                if target not in found:
                    found[target] = []
                    waiting.append(target)
            job.advance(moves.weight.size)

        blocks = _in_order(found, job)
        order = [state for block in blocks for state in block]
        number = {state: k for k, state in enumerate(order)}
        states = np.array(order).T
        return cls(
            states,
            [(number[state], chance) for state, chance in starts],
            [[(number[target], weight) for target, weight in found[state]] for state in order],
            chain.stay(states, arithmetic).tolist() if isinstance(chain, BinomialChain) else None,
            stop.holds(states).tolist(),
            arithmetic,
            [range(*ends) for ends in pairwise(accumulate(map(len, blocks), initial=0))],
        )

    def __len__(self) -> int:
        return len(self.moves)

    def is_closed(self, block: range) -> bool:
        """Whether it is never left."""
        return all(target in block for state in block for target, _ in self.moves[state])

    def edges(self) -> tuple[Ints, Ints, Numbers]:
        """Every move's source, target and weight."""
        sources = np.repeat(np.arange(len(self)), [len(moves) for moves in self.moves])
        targets = np.array([target for moves in self.moves for target, _ in moves], np.int64)
        return sources, targets, self.arithmetic.array(weight for moves in self.moves for _, weight in moves)

    def from_start(self, values: list[Number]) -> Number:
        """The mean of a value that each state has, over the start."""
        return sum(chance * values[state] for state, chance in self.starts)


def _in_order(moves: dict[State, list[tuple[State, Number]]], job: Job) -> list[list[State]]:
    """The blocks, by Kahn's topological sort. Each is sorted, so that its moves lie in a band."""
    if len(
        order := _sorted({state: [t for t, _ in leaving] for state, leaving in moves.items()}, job)
    ) == len(moves):
        return [[state] for state in order]
    from scipy.sparse import coo_array, csgraph

    number = {state: k for k, state in enumerate(moves)}
    ends = np.array(
        [(number[state], number[t]) for state, leaving in moves.items() for t, _ in leaving], np.int32
    )
    links = coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(len(moves),) * 2)
    count, labels = csgraph.connected_components(links, connection="strong")
    blocks: list[list[State]] = [[] for _ in range(count)]
    onward: dict[int, list[int]] = {label: [] for label in range(count)}
    for state, label in zip(moves, labels.tolist(), strict=True):
        blocks[label].append(state)
    for here, there in labels[ends].tolist():
        onward[here] += [there] * (here != there)
    return [sorted(blocks[label]) for label in _sorted(onward, job)]


def _sorted(onward: dict[T, list[T]], job: Job) -> list[T]:
    """Each before all that it leads to. Those on or behind a cycle are left out."""
    incoming = Counter(target for targets in onward.values() for target in targets)
    order = [item for item in onward if not incoming[item]]
    for item in order:
        for target in onward[item]:
            incoming[target] -= 1
            if not incoming[target]:
                order.append(target)
        job.advance(0)
    return order
