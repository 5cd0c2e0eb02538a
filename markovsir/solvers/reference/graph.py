"""A chain as an explicit graph of states and transitions, for the reference solver."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np

from markovsir.arrays import Ints, Mask, Number, Numbers
from markovsir.chains.chain import Chain, Size, possible
from markovsir.chains.discrete_chain import DiscreteChain
from markovsir.chains.quantities import Condition
from markovsir.chains.states import State
from markovsir.errors import TooLarge
from markovsir.jobs.running import Job
from markovsir.numbers.arithmetic import FLOAT, Arithmetic

#: About this many transitions are computed between two updates of the progress bar.
_BATCH = 2000
#: Below this a float loses digits.
_LEAST_FLOAT = 1e-305

T = TypeVar("T")
#: For each state, its (target, weight) pairs.
Onward: TypeAlias = dict[State, list[tuple[State, Number]]]


@dataclass(frozen=True)
class Graph:
    """The reachable states, numbered so that no transition leads to an earlier strongly connected component."""

    #: The states, one per column.
    states: Ints
    #: The (state, probability) pairs of the start.
    starts: list[tuple[int, Number]]
    #: For each state, its (target, weight) pairs.
    transitions: list[list[tuple[int, Number]]]
    #: In discrete time, the probability that a step leaves each state unchanged. None in continuous time.
    stay: list[Number] | None
    #: Whether each state is in the target set. Such a state has no transitions.
    reached: list[bool]
    arithmetic: Arithmetic
    #: The strongly connected components. Without cycles, each is one state.
    components: list[range]
    #: In discrete time, the number of units of time that a step out of each state takes. None if each takes one.
    lengths: list[int] | None = None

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
        """Search from the start, and do not go beyond states that meet `stop`. With `everything`, list all states."""
        states, probabilities = chain.starts(arithmetic)
        is_possible = possible(probabilities)
        # Columns of a start that differ only in their cases have the same state.
        starts: dict[State, Number] = {}
        for state, mass in zip(
            map(tuple, states.T[is_possible].tolist()), probabilities[is_possible], strict=True
        ):
            starts[state] = starts[state] + mass if state in starts else mass
        found: Onward = {state: [] for state in (chain.states if everything else starts)}
        waiting, halts = list(found), stop | chain.boundary
        batch_size = max(1, _BATCH * size.states // max(size.transitions, size.states))
        while waiting:
            batch = np.array(waiting[-batch_size:]).T
            del waiting[-batch_size:]
            batch = batch[:, ~halts.holds(batch)]
            transitions = chain.transitions(batch, arithmetic)
            sources, targets = (
                map(tuple, batch.T[transitions.source].tolist()),
                map(tuple, transitions.target.T.tolist()),
            )
            for source, target, weight in zip(sources, targets, transitions.weight.tolist(), strict=True):
                found[source].append((target, weight))
                if target not in found:
                    found[target] = []
                    waiting.append(target)
            job.advance(transitions.weight.size)
        stay = partial(chain.stay, arithmetic=arithmetic) if isinstance(chain, DiscreteChain) else None
        return cls.assembled(list(starts.items()), found, stay, stop.holds, arithmetic, job)

    @classmethod
    def assembled(
        cls,
        starts: list[tuple[State, Number]],
        found: Onward,
        stay: Callable[[Ints], Numbers] | None,
        is_reached: Callable[[Ints], Mask],
        arithmetic: Arithmetic,
        job: Job,
    ) -> Self:
        components = _ordered_components(found, job)
        order = [state for component in components for state in component]
        number = {state: k for k, state in enumerate(order)}
        states = np.array(order).T
        return cls(
            states,
            [(number[state], probability) for state, probability in starts],
            [[(number[target], weight) for target, weight in found[state]] for state in order],
            stay(states).tolist() if stay else None,
            is_reached(states).tolist(),
            arithmetic,
            [range(*ends) for ends in pairwise(accumulate(map(len, components), initial=0))],
        )

    def reassembled(
        self,
        starts: list[tuple[int, Number]],
        transitions: Mapping[int, list[tuple[int, Number]]],
        reached: Sequence[bool],
        job: Job,
    ) -> Self:
        """The graph of some of these states, with other starts and transitions.

        Every state must be reachable from the starts, or a series for the state at a time would never end.
        """
        names = list(map(tuple, self.states.T.tolist()))
        number = {name: k for k, name in enumerate(names)}

        def picked(values: Sequence[Any], states: Ints) -> Numbers:
            return np.fromiter((values[number[tuple(state)]] for state in states.T.tolist()), object)

        return self.assembled(
            [(names[state], probability) for state, probability in starts],
            {names[state]: [(names[k], weight) for k, weight in each] for state, each in transitions.items()},
            partial(picked, self.stay) if self.stay else None,
            partial(picked, reached),
            self.arithmetic,
            job,
        )

    def in_floats(self) -> Self:
        """From a graph in balls, in continuous time."""
        if any(0 < weight < _LEAST_FLOAT for each in (self.starts, *self.transitions) for _, weight in each):
            raise TooLarge("Given this condition, some rates are too small for floats. Try digits=20.")
        return replace(
            self,
            starts=[(state, float(mass)) for state, mass in self.starts],
            transitions=[[(target, float(weight)) for target, weight in each] for each in self.transitions],
            arithmetic=FLOAT,
        )

    @property
    def recurrent(self) -> list[bool]:
        """Whether each state is in a recurrent class."""
        return [
            each for component in self.components for each in [self.is_recurrent(component)] * len(component)
        ]

    def __len__(self) -> int:
        return len(self.transitions)

    def is_recurrent(self, component: range) -> bool:
        """Whether no transition leaves the component."""
        return all(target in component for state in component for target, _ in self.transitions[state])

    def edges(self) -> tuple[Ints, Ints, Numbers]:
        """Every transition's source, target and weight."""
        sources = np.repeat(np.arange(len(self)), [len(transitions) for transitions in self.transitions])
        targets = np.array(
            [target for transitions in self.transitions for target, _ in transitions], np.int64
        )
        return (
            sources,
            targets,
            self.arithmetic.array(weight for transitions in self.transitions for _, weight in transitions),
        )

    def from_start(self, values: list[Number]) -> Number:
        """The expectation of a function of the state under the initial distribution."""
        return sum(probability * values[state] for state, probability in self.starts)


def _ordered_components(transitions: Onward, job: Job) -> list[list[State]]:
    """The strongly connected components in topological order.

    The states of each component are sorted, so that its matrix is banded.
    """
    order = _topological_order(
        {state: [t for t, _ in leaving] for state, leaving in transitions.items()}, job
    )
    if len(order) == len(transitions):
        return [[state] for state in order]
    from scipy.sparse import coo_array, csgraph

    number = {state: k for k, state in enumerate(transitions)}
    ends = np.array(
        [(number[state], number[t]) for state, leaving in transitions.items() for t, _ in leaving], np.int32
    )
    links = coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(len(transitions),) * 2)
    count, labels = csgraph.connected_components(links, connection="strong")
    components: list[list[State]] = [[] for _ in range(count)]
    onward: dict[int, list[int]] = {label: [] for label in range(count)}
    for state, label in zip(transitions, labels.tolist(), strict=True):
        components[label].append(state)
    for here, there in labels[ends].tolist():
        onward[here] += [there] * (here != there)
    return [sorted(components[label]) for label in _topological_order(onward, job)]


def _topological_order(onward: dict[T, list[T]], job: Job) -> list[T]:
    """Kahn's algorithm: each item comes before all that it leads to. Items on or after a cycle are left out."""
    incoming = Counter(target for targets in onward.values() for target in targets)
    order = [item for item in onward if not incoming[item]]
    for item in order:
        for target in onward[item]:
            incoming[target] -= 1
            if not incoming[target]:
                order.append(target)
        job.advance(0)
    return order
