"""A chain written out state by state, for the solvers that work on any chain."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from markovsir.arithmetic import Arithmetic
from markovsir.arrays import Ints, Number, Numbers
from markovsir.chain import Chain, DiscreteChain, Goal, possible
from markovsir.jobs import Job
from markovsir.states import State

#: About so many moves are worked out at a time, between looks at the progress bar.
_BATCH = 2000


@dataclass(frozen=True)
class Graph:
    """The states that can be reached, numbered so that every move leads to a later one."""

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

    @classmethod
    def explore(
        cls,
        chain: Chain,
        arithmetic: Arithmetic,
        job: Job,
        goal: Goal | None = None,
        *,
        everything: bool = False,
    ) -> Self:
        """Walk out from the start as far as the goal, or take in every state."""
        states, chances = chain.starts(arithmetic)
        starts = [(tuple(state), chance) for state, chance in zip(states.T.tolist(), chances, strict=True)]
        starts = [start for start, keep in zip(starts, possible(chances), strict=True) if keep]
        found: dict[State, list[tuple[State, Number]]] = {
            state: [] for state in (chain.states if everything else dict(starts))
        }
        waiting = list(found)
        batch_size = max(1, _BATCH * chain.states.size // max(chain.move_count, chain.states.size))
        while waiting:
            batch = np.array(waiting[-batch_size:]).T
            del waiting[-batch_size:]
            batch = batch[:, ~chain.reached(goal, batch)]
            moves = chain.moves(batch, arithmetic)
            sources, targets = map(tuple, batch.T[moves.source].tolist()), map(tuple, moves.target.T.tolist())
            for source, target, weight in zip(sources, targets, moves.weight.tolist(), strict=True):
                found[source].append((target, weight))
                if target not in found:
                    found[target] = []
                    waiting.append(target)
            job.advance(moves.weight.size)

        order = _in_order(found, job)
        number = {state: k for k, state in enumerate(order)}
        states = np.array(order).T
        return cls(
            states,
            [(number[state], chance) for state, chance in starts],
            [[(number[target], weight) for target, weight in found[state]] for state in order],
            chain.stay(states, arithmetic).tolist() if isinstance(chain, DiscreteChain) else None,
            chain.reached(goal, states).tolist(),
            arithmetic,
        )

    def __len__(self) -> int:
        return len(self.moves)

    def edges(self) -> tuple[Ints, Ints, Numbers]:
        """Every move's source, target and weight."""
        sources = np.repeat(np.arange(len(self)), [len(moves) for moves in self.moves])
        targets = np.array([target for moves in self.moves for target, _ in moves], np.int64)
        return sources, targets, self.arithmetic.array(weight for moves in self.moves for _, weight in moves)

    def from_start(self, values: list[Number]) -> Number:
        """The mean of a value that each state has, over the start."""
        return sum(chance * values[state] for state, chance in self.starts)


def _in_order(moves: dict[State, list[tuple[State, Number]]], job: Job) -> list[State]:
    """Kahn's topological sort."""
    incoming = dict.fromkeys(moves, 0)
    for leaving in moves.values():
        for target, _ in leaving:
            incoming[target] += 1
    order = [state for state, count in incoming.items() if not count]
    for state in order:
        for target, _ in moves[state]:
            incoming[target] -= 1
            if not incoming[target]:
                order.append(target)
        job.advance(0)
    if len(order) < len(moves):
        raise ValueError("the chain has a cycle, so it cannot be solved in one sweep")
    return order
