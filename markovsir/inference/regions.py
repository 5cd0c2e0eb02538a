"""The search for the states that a chain can visit between two observations."""

from collections.abc import Callable

import numpy as np

from markovsir.arrays import Ints
from markovsir.jobs.budget import Budget, Cost
from markovsir.jobs.running import Job
from markovsir.solvers.transition_probability import REMEDY

#: What a move costs to find, and to keep with all that is worked out from it.
_SECONDS_PER_MOVE, _BYTES_PER_MOVE = 6e-7, 200
#: So many states are moved on from at a time, between looks at the progress bar.
_BATCH = 256


class Region:
    """The states within so many moves of the starts, sorted so that neighbours have close numbers."""

    def __init__(
        self, starts: Ints, successors: Callable[[Ints], Ints], job: Job, depth: float = np.inf
    ) -> None:
        seen: set[bytes] = set()
        found = [_unseen(starts, seen)]
        while found[-1].size and len(found) <= depth:
            level = []
            for first in range(0, found[-1].shape[1], _BATCH):
                targets = successors(found[-1][:, first : first + _BATCH])
                level.append(_unseen(targets, seen))
                job.advance(targets.shape[1])
            found.append(np.hstack(level))
        states = np.hstack(found)
        order = np.lexsort(states)
        #: One per column.
        self.states: Ints = states[:, order]
        #: Those that were moved on from.
        self.inner = np.flatnonzero(order < order.size - found[-1].shape[1])
        self._numbers = {key: number for number, key in enumerate(_keys(self.states))}

    def numbers(self, states: Ints) -> Ints:
        """-1 for a state outside."""
        return np.array([self._numbers.get(key, -1) for key in _keys(states)], np.int64)


def search(budget: Budget, moves: float) -> Job:
    cost = Cost(moves, moves * _SECONDS_PER_MOVE, moves * _BYTES_PER_MOVE)
    return Job(budget, "Finding the states between two rows of counts", cost, REMEDY)


def _keys(states: Ints) -> list[bytes]:
    rows = np.ascontiguousarray(states.T, np.int64)
    keys: list[bytes] = rows.view(f"V{8 * len(states)}").ravel().tolist()
    return keys


def _unseen(states: Ints, seen: set[bytes]) -> Ints:
    """Once each. They are then seen."""
    new = {key: k for k, key in enumerate(_keys(states)) if key not in seen}
    seen.update(new)
    return states[:, list(new.values())]
