"""A chain written out state by state, for the solvers that work on any chain."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from markovsir.arithmetic import Arithmetic
from markovsir.arrays import Ints, Number
from markovsir.chain import Chain, Goal
from markovsir.jobs import Job
from markovsir.states import State

#: States are expanded this many at a time, between looks at the progress bar.
_BATCH = 256


@dataclass(frozen=True)
class Graph:
    """The states that can be reached, numbered so that no move leads to an earlier one."""

    #: One per column.
    states: Ints
    #: For each state, its (target, weight) pairs.
    moves: list[list[tuple[int, Number]]]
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
        roots: Sequence[State] = (),
    ) -> Self:
        """Walk out from the roots, by default from the start, which is then state 0."""
        found: dict[State, list[tuple[State, Number]]] = {root: [] for root in roots or [chain.start]}
        waiting = list(found)
        while waiting:
            batch = np.array(waiting[-_BATCH:]).T
            del waiting[-_BATCH:]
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
        numbered = [[(number[target], weight) for target, weight in found[state]] for state in order]
        return cls(states, numbered, chain.reached(goal, states).tolist(), arithmetic)

    def __len__(self) -> int:
        return len(self.moves)


def _in_order(moves: dict[State, list[tuple[State, Number]]], job: Job) -> list[State]:
    """Kahn's topological sort. A move from a state to itself is no cycle."""
    incoming = dict.fromkeys(moves, 0)
    for state, leaving in moves.items():
        for target, _ in leaving:
            incoming[target] += target != state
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
