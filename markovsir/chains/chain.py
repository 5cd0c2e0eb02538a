"""A Markov chain as a solver sees it: a start, the transitions out of any states, and a structure."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints, Mask, Numbers
from markovsir.chains.quantities import NEVER, Condition, Quantity
from markovsir.chains.starts import Start
from markovsir.chains.state_graph import Exploration, StateGraph
from markovsir.chains.states import State, States
from markovsir.chains.structure import Move, Structure
from markovsir.expressions.intervals import interval
from markovsir.expressions.pieces import has_time
from markovsir.expressions.trees import Expression
from markovsir.jobs.budget import Budget
from markovsir.numbers.arithmetic import Arithmetic
from markovsir.runtime.thread_safety import cached_property

#: A formula for a range is applied to each of at most so many starts.
_MOST_STARTS = 1000


class Transitions(NamedTuple):
    """The possible transitions out of a batch of states. No two have the same source and target."""

    #: For each transition, the column of its source state in the batch.
    source: Ints
    #: The state that it enters, one per column.
    target: Ints
    #: Its rate in continuous time, or its probability in discrete time.
    weight: Numbers

    def only(self, where: Mask) -> "Transitions":
        return (
            self
            if where.all()
            else Transitions(self.source[where], self.target[:, where], self.weight[where])
        )

    def changing(self, states: Ints) -> "Transitions":
        """Without those that lead back to their source among these states."""
        return self.only((self.target != states[:, self.source]).any(axis=0))


#: A function like `Chain.transitions`.
TransitionsOf: TypeAlias = Callable[[Ints, Arithmetic], Transitions]


class Size(NamedTuple):
    """What the reference solver needs to know to estimate its cost and to bound its rounding."""

    states: int
    #: An upper bound on the total number of transitions.
    transitions: int
    #: The most transitions on any path that repeats no state.
    depth: int
    #: The most float roundings in a path's probability, counting those in the parameters.
    roundings: float
    #: An exact probability's denominator has about `factors` factors, each of `bits` bits.
    factors: float
    bits: float
    #: The multiply-adds that it takes to eliminate the states on cycles, in the order of their counts.
    elimination_work: float = 0.0
    #: An upper bound on the exit rates. It is NaN in discrete time, or if a parameter is a symbol.
    fastest_rate: float = math.nan


class Hidden(NamedTuple):
    """A coordinate that counts no people. It keeps what a question needs to know of the past."""

    name: str
    #: The moves that add 1 to it. With none, it keeps its value from the start.
    counted: frozenset[Move] = frozenset()
    #: It rises no further once it has this value.
    cap: float = math.inf
    #: What a trigger adds to the first species is counted too, but no more than it takes from the second, if any.
    entered: tuple[int, ...] = ()
    left: tuple[int, ...] = ()
    #: Or else it is 1 while this condition on the time holds.
    indicates: Expression | None = None


class Chain(ABC):
    """Methods take many states at once, one per column, so that matrices need no loop over states.

    Only the methods that take a budget may have to list the states.
    """

    population: int
    start: State
    #: The start, followed by the count of the species that states leave out, if there is one.
    initial: tuple[int, ...]
    #: If there is one, `start` and `initial` are only its first state.
    random_start: Start | None = None
    #: The last coordinates.
    hidden: tuple[Hidden, ...] = ()
    #: The chain is conditioned on never meeting this. `transitions` and `starts` are still the unconditioned ones.
    avoided: Condition = NEVER
    #: If an infinite chain is truncated, the value of each coordinate at which a list of its states goes no further.
    caps: tuple[float, ...] = ()

    @property
    @abstractmethod
    def states(self) -> States: ...

    @property
    @abstractmethod
    def structure(self) -> Structure: ...

    @abstractmethod
    def transitions(self, states: Ints, arithmetic: Arithmetic) -> Transitions:
        """The transitions out of these states."""

    @abstractmethod
    def started_at(self, state: State) -> "Chain":
        """The same chain, started in this state with probability 1."""

    @property
    @abstractmethod
    def rate_roundings(self) -> int:
        """The most float roundings in the weight of a transition."""

    @abstractmethod
    def size(self, budget: Budget) -> Size: ...

    @abstractmethod
    def transition_count(self, budget: Budget) -> int:
        """At most this many transitions leave all of `states` together."""

    @abstractmethod
    def explored(self, budget: Budget, stop: Condition = NEVER) -> Exploration:
        """The graph of the reachable states, in which those that meet `stop` are absorbing."""

    @abstractmethod
    def started_from(self, start: Start, *added: Hidden) -> "Chain":
        """The same chain from another start, whose last coordinates are new hidden ones if any are `added`."""

    @abstractmethod
    def avoiding(self, avoided: Condition) -> "Chain":
        """The same chain, conditioned on never meeting this condition in place of its own `avoided`."""

    def extreme_states(self) -> Ints | None:
        """States among which every linear quantity takes its least and its greatest value, if a formula gives them."""
        return None

    def extreme_ends(self) -> Ints | None:
        """Like `extreme_states`, for the recurrent states."""
        return None

    @property
    def is_plain(self) -> bool:
        """Whether it is the chain of a model as that is constructed. Tuned solvers take no other."""
        return self.random_start is None and not self.hidden and not self.avoided.clauses

    @property
    def starts_at_random(self) -> bool:
        """Whether `starts` has other states than `start`."""
        return self.random_start is not None

    @property
    def time(self) -> Fraction:
        """The time of the start."""
        return (self.random_start and self.random_start.time) or Fraction(0)

    @property
    def before_triggers(self) -> "Chain":
        """Use this for a new start or a new counter, so that the triggers of the time 0 fire and are counted."""
        return self

    @property
    def start_distribution(self) -> Start:
        return self.random_start or Start.certain(tuple(self.in_full(np.array(self.start)).tolist()))

    def starts(self, arithmetic: Arithmetic) -> tuple[Ints, Numbers]:
        """The states in which the chain can start, and their probabilities."""
        if start := self.random_start:
            return start.states[: len(self.start)], start.numbers(arithmetic)
        return np.array([self.start]).T, arithmetic.array([arithmetic.number(1)])

    @property
    def start_states(self) -> Ints:
        return self.start_distribution.states[: len(self.start)]

    def in_full(self, states: Ints) -> Ints:
        """With the coordinates of a `Start`."""
        return states

    def states_of(self, graph: StateGraph) -> Ints:
        """A graph's states in the chain's coordinates, one per column."""
        return graph.states.T[: len(self.start)]

    def is_met_at_start(self, condition: Condition) -> bool:
        if self.starts_at_random:
            return bool(condition.holds(self.start_states).all())
        return condition.holds_at(self.start)

    def can_rise(self, quantity: Quantity) -> bool:
        return not quantity.is_linear or any(change > 0 for change in self._changes(quantity))

    def can_fall(self, quantity: Quantity) -> bool:
        return not quantity.is_linear or any(change < 0 for change in self._changes(quantity))

    @cached_property
    def ceilings(self) -> list[float]:
        """The most that each coordinate can hold."""
        return [*[float(self.population)] * self._visible, *self._hidden_ceilings.max(axis=1).tolist()]

    @cached_property
    def copies(self) -> int:
        """A hidden coordinate that differs from start to start makes a copy of the states for each of its values."""
        return math.prod(np.unique(row).size for row in self.start_states[self._visible :])

    @property
    def boundary(self) -> Condition:
        """The condition that a coordinate is at its cap."""
        units = np.eye(len(self.caps), dtype=int).tolist()
        at_caps = (
            Quantity(tuple(units[k])).at_least(int(cap)) for k, cap in enumerate(self.caps) if cap < math.inf
        )
        return reduce(operator.or_, at_caps, NEVER)

    @cached_property
    def kept(self) -> dict[Hashable, Any]:
        """Here a solver may keep what later questions need again. An entry is only ever replaced whole."""
        return {}

    @property
    def is_finite(self) -> bool:
        """Whether its structure shows that it has finitely many states. Its rates may keep another one finite too."""
        return not (self.hidden or self.is_open) or max(self.ceilings) < math.inf

    @property
    def is_open(self) -> bool:
        """Whether people can appear or vanish."""
        return False

    @property
    def is_timed(self) -> bool:
        """Whether its transitions depend on the time."""
        return False

    def limits(self, quantity: Quantity) -> tuple[float, float]:
        """Bounds on the quantity that need no list of states. Each person goes where they count least, or most."""
        if quantity.expression is not None:
            if has_time(quantity.expression):
                return -math.inf, math.inf
            return interval(quantity.expression, [0] * len(self.start), self.ceilings)[:2]
        if self.is_open:
            terms = [
                weight * most for weight, most in zip(quantity.weights, self.ceilings, strict=False) if weight
            ]
            least, most = (sum(extreme(term, 0) for term in terms) for extreme in (min, max))
            return quantity.constant + least, quantity.constant + most
        starts, visible = self.start_states, self._visible
        weights = np.pad(np.array(quantity.weights, float), (0, len(self.start) - len(quantity.weights)))
        own, people = np.append(weights[:visible], 0), self.with_rest(starts[:visible])

        def greatest(sign: int) -> float:
            best, hidden = (
                np.where(self._leads, sign * own, -np.inf).max(axis=1),
                sign * weights[visible:],
            )
            values = np.where(hidden[:, None] > 0, self._hidden_ceilings, starts[visible:])
            return float((best @ people + hidden[hidden != 0] @ values[hidden != 0]).max())

        return quantity.constant - greatest(-1), quantity.constant + greatest(1)

    def table_size(self, quantity: Quantity, least: int) -> int:
        """The number of entries in a distribution of the quantity over 0, 1, 2, ..., which has at least `least`."""
        most = self.limits(quantity)[1]
        size = max(least, math.floor(most) + 1) if 0 <= most < math.inf else least
        if size > least:
            checks.fits_in_memory(f"The distribution of {quantity.name}", size)
        return size

    def bounds(self, quantity: Quantity, budget: Budget) -> tuple[int, float]:
        """The least and the greatest value of the quantity over the reachable states."""
        return self._range(quantity, budget, at_the_end=False)

    def end_bounds(self, quantity: Quantity, budget: Budget) -> tuple[int, float]:
        """The least and the greatest value of the quantity over the recurrent states."""
        return self._range(quantity, budget, at_the_end=True)

    def peak_bounds(self, quantity: Quantity, budget: Budget) -> tuple[int, float]:
        """Lower and upper bounds on the maximum of the quantity along a path."""
        if not self.can_fall(quantity):
            return self.end_bounds(quantity, budget)
        at_start = int(quantity.of(self.start_states).min())
        return max(at_start, self.end_bounds(quantity, budget)[0]), self.bounds(quantity, budget)[1]

    def visited(self, budget: Budget) -> tuple[StateGraph, Mask]:
        """The graph of all that can happen, and those of its states that the conditioned chain can be in."""
        graph = self._possible(budget)
        if not self.avoided.clauses:
            return graph, np.ones(len(graph), bool)
        return graph, graph.leading_to(graph.is_recurrent & ~self.avoided.holds(self.states_of(graph)))

    def _possible(self, budget: Budget) -> StateGraph:
        """The graph of all that can happen, however unlikely. Its weights need not mean anything."""
        return self.explored(budget, self.avoided).graph

    def _reachable(self) -> Numbers:
        """The visited states, one per row."""
        graph, is_visited = self.visited(Budget.by_default())
        return np.asarray(graph.states[is_visited, : len(self.start)])

    @property
    def _leads(self) -> Mask:
        """Whether somebody in one species (the row) can ever be in another."""
        return self.structure.leads

    @property
    def _visible(self) -> int:
        return len(self.start) - len(self.hidden)

    def _changes(self, quantity: Quantity) -> list[int]:
        """What each move adds to a linear quantity, also where some of its counters have stopped."""
        visible = self._visible
        own = (*quantity.weights[:visible], *[0] * (visible + 2))
        changes = []
        for source, target in self.structure.moves:
            counted = [
                weight
                for weight, each in zip(quantity.weights[visible:], self.hidden, strict=False)
                if (source, target) in each.counted
            ]
            change = own[target] - own[source]
            changes += [change + sum(extreme(weight, 0) for weight in counted) for extreme in (min, max)]
        return changes

    @cached_property
    def _hidden_ceilings(self) -> Floats:
        """For each hidden coordinate and each start. A person makes a move only once, unless it is on a cycle."""
        starts, leads = self.start_states, self._leads
        ceilings, people = starts[self._visible :].astype(float), self.with_rest(starts[: self._visible])
        for row, (_, counted, cap, *_, indicates) in zip(ceilings, self.hidden, strict=True):
            counted = frozenset(move for move in counted if leads[move])
            sources = sorted({source for source, _ in counted})
            if indicates is not None:
                row[:] = 1
            elif any(leads[target, source] for source, target in counted):
                row[:] = np.maximum(row, cap)
            elif counted:
                may_repeat = any(leads[target, sources].any() for _, target in counted)
                each = leads[:, sources].sum(axis=1) if may_repeat else leads[:, sources].any(axis=1)
                row[:] = np.minimum(row + each @ people, np.maximum(row, cap))
        return np.minimum(ceilings, np.array(self.caps[self._visible :])[:, None]) if self.caps else ceilings

    def _range(self, quantity: Quantity, budget: Budget, *, at_the_end: bool) -> tuple[int, float]:
        """A formula or a list of the states gives the range itself, and otherwise it is a bound."""
        if (states := self._extremes(quantity, budget, at_the_end=at_the_end)) is None:
            least, most = self.limits(quantity)
            return math.ceil(max(least, 0)), most if most == math.inf else math.floor(most)
        values = quantity.of(states)
        return int(values.min()), int(values.max())

    def _extremes(self, quantity: Quantity, budget: Budget, *, at_the_end: bool) -> Ints | None:
        """States among which the quantity takes its least and its greatest value, or None if none are known."""

        def by_formula(chain: Chain) -> Ints | None:
            if not (chain.is_plain and quantity.is_linear):
                return None
            return chain.extreme_ends() if at_the_end else chain.extreme_states()

        if (states := by_formula(self)) is not None:
            return states
        if self._is_listed_for_ranges(budget):
            graph, is_visited = self.visited(budget)
            return self.states_of(graph)[:, is_visited & graph.is_recurrent if at_the_end else is_visited]
        if not self.random_start or self.start_states.shape[1] > _MOST_STARTS:
            return None
        parts = []
        for start in self.start_states.T.tolist():
            if (states := by_formula(self.started_at(tuple(start)))) is None:
                return None
            parts.append(states)
        return np.hstack(parts)

    @abstractmethod
    def _is_listed_for_ranges(self, budget: Budget) -> bool:
        """Whether the range of a quantity that no formula gives is read from a list of the states."""

    def total(self, weights: Sequence[int], name: str = "") -> Quantity:
        """A weighted sum of the species of `structure`, the last of which holds everybody who is in no other."""
        size = len(self.start)
        if len(weights) <= size or not (rest := weights[size]):
            return Quantity(tuple(weights[:size]), 0, name)
        return Quantity(tuple(weight - rest for weight in weights[:size]), rest * self.population, name)

    def any_below(self, totals: Ints, least: Iterable[int]) -> Condition:
        """The condition that some total is below its least value. Each row of `totals` is the weights of one."""
        limits = zip(totals.tolist(), least, strict=True)
        return reduce(
            operator.or_, (self.total(weights).at_most(each - 1) for weights, each in limits), NEVER
        )

    def with_rest(self, states: Ints) -> Ints:
        """The counts of all the species of `structure`."""
        return np.concatenate([states, self.population - states.sum(axis=0, keepdims=True)])


def possible(weights: Numbers) -> Mask:
    """Whether each weight is non-zero. A ball that contains both 0 and other numbers counts as non-zero."""
    return np.asarray(~(weights == 0))
