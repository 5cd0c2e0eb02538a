"""The search for the states of any chain, through its transitions. A network without triggers has a faster one."""

from collections.abc import Callable

import numpy as np

from markovsir.arrays import Ints
from markovsir.chains.chain import Transitions
from markovsir.chains.hashing import StateNumbers
from markovsir.chains.quantities import Condition
from markovsir.chains.search import graph_of
from markovsir.chains.state_graph import Edges, StateGraph
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job

_SECONDS_PER_TRANSITION, _BYTES_PER_TRANSITION, _SECONDS_PER_BATCH = 3e-7, 80, 2e-4
#: About this many transitions are worked out at a time.
_BATCH = 100_000


def explore_transitions(
    starts: Ints,
    transitions: Callable[[Ints], Transitions],
    budget: Budget,
    stop: Condition,
    expected: float,
    least: float = 0,
) -> StateGraph:
    """Starts are columns. About `expected` transitions are foreseen. Those with a weight below `least` are left out."""
    cost = Cost.of(expected, _SECONDS_PER_TRANSITION, expected * _BYTES_PER_TRANSITION)
    numbers, parts, done, size, total = StateNumbers(len(starts)), [], 0, 1, 0
    numbers.enter(starts)
    roots = numbers.count
    with Job(budget, "Finding the states", cost, prepares=True) as job:
        while done < numbers.count:
            batch = numbers.rows[done : done + size].T
            going = np.flatnonzero(~stop.holds(batch))
            source, target, weight = transitions(batch[:, going])
            kept = np.flatnonzero(weight >= least)
            kept = kept[np.argsort(source[kept], kind="stable")]
            degrees = np.bincount(going[source[kept]], minlength=batch.shape[1])
            parts.append((degrees, numbers.enter(target[:, kept]).astype(np.int32), weight[kept]))
            done, total = done + degrees.size, total + kept.size
            size = max(1, min(2 * size, _BATCH * degrees.size // (weight.size + 1)))
            job.advance(weight.size)
            job.check_memory(total * _BYTES_PER_TRANSITION)
            job.check_seconds(total * _SECONDS_PER_TRANSITION + len(parts) * _SECONDS_PER_BATCH)
    degrees, targets, weights = map(np.concatenate, zip(*parts, strict=True))
    return graph_of(numbers.rows, Edges(np.append(0, np.cumsum(degrees)), targets, weights), roots, budget)
