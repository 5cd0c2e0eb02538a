"""The chain in continuous time of a reaction network, with values for its parameters and a start."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import partial, reduce
from typing import Any, cast

import numpy as np

from markovsir.arrays import Floats, Ints, Mask, Numbers
from markovsir.chains.bounds import Bounds
from markovsir.chains.chain import Chain, Hidden, Size, Transitions, possible
from markovsir.chains.gating import counting
from markovsir.chains.quantities import NEVER, Condition
from markovsir.chains.rates import Rates
from markovsir.chains.search import cost_of, explore, explore_from
from markovsir.chains.stages import Stages, fastest_rate
from markovsir.chains.starts import Start
from markovsir.chains.state_graph import Exploration, StateGraph
from markovsir.chains.states import Reachable, State, States, StateSpace
from markovsir.chains.structure import Structure
from markovsir.errors import InvalidModel
from markovsir.expressions import trees
from markovsir.expressions.trees import Expression
from markovsir.jobs.budget import Budget
from markovsir.numbers.arithmetic import FLOAT, Arithmetic, bits_of
from markovsir.runtime.thread_safety import cached_property


class ReactionChain(Chain):
    """A state counts each species. On a full space, the last species holds the rest and is left out."""

    def __init__(
        self,
        rates: Rates,
        initial: tuple[int, ...],
        *,
        is_full: bool,
        random_start: Start | None = None,
        hidden: tuple[Hidden, ...] = (),
        avoided: Condition = NEVER,
        caps: tuple[float, ...] = (),
    ) -> None:
        """If `is_full`, the states are all ways to divide the population among the species, reachable or not."""
        self.rates, self.network, self.initial, self.is_full = rates, rates.network, initial, is_full
        self.start = initial[:-1] if is_full else initial
        self.population = sum(initial[: len(initial) - len(hidden)])
        self.random_start, self.hidden, self.avoided, self.caps = random_start, hidden, avoided, caps
        #: The stopping condition of the last search, and its result.
        self._explored: tuple[Condition, Exploration] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle leaves out the states that were listed."""
        return partial(ReactionChain, **self._arguments), ()

    @property
    def _arguments(self) -> dict[str, Any]:
        names = "rates", "initial", "is_full", "random_start", "hidden", "avoided", "caps"
        return {name: getattr(self, name) for name in names}

    def changed(self, **changes: Any) -> "ReactionChain":
        return ReactionChain(**self._arguments | changes)

    @cached_property
    def states(self) -> States:
        self.check_markov()
        if self.is_full and not self.avoided.clauses:
            return StateSpace(self.network.species[:-1], self.population)
        return Reachable(self.network.species[: len(self.start)], self.population, self._reachable)

    @property
    def structure(self) -> Structure:
        return Structure.of(self._visible + 1, self.network.moves)

    @property
    def _leads(self) -> Mask:
        return Structure.of(self._visible + 1, self.rates.possible_moves).leads

    @property
    def rate_roundings(self) -> int:
        return self.rates.roundings

    @cached_property
    def path_bounds(self) -> Bounds:
        return Bounds(self.rates, self.start_distribution.states)

    @property
    def start_probabilities(self) -> Floats:
        """The probability of each initial state of `path_bounds`."""
        return self.starts(FLOAT)[1]

    @cached_property
    def stages(self) -> Stages[Expression] | None:
        """The pattern of stages with its coefficients' values, if the network has it and none is negative."""
        if (form := self.network.stages) is None:
            return None
        pool, stages, removed, infection, leaving = form
        values = list(map(self.rates.coefficient, (*leaving, *infection.values())))
        for value in values:
            if value is None:
                return None
        known = cast(list[Any], values)
        return Stages(
            pool,
            stages,
            removed,
            dict(zip(infection, known[len(leaving) :], strict=True)),
            tuple(known[: len(leaving)]),
        )

    def check_markov(self) -> None:
        if self.network.delay:
            raise InvalidModel(
                "With stages=inf the infectious period is fixed, so the state would have to hold the age of each "
                "infection, and there is no finite chain. That leaves final_size(), deterministic() and simulate(). "
                "For the duration, the peak, the course or a matrix, take many stages, such as stages=8."
            )

    def in_full(self, states: Ints) -> Ints:
        """The count of every species."""
        return self.with_rest(states) if self.is_full else states

    def transitions(self, states: Ints, arithmetic: Arithmetic) -> Transitions:
        self.check_markov()
        rates = self.rates.table(self.in_full(states), arithmetic)
        reaction, source = np.nonzero(possible(rates))
        target = states.take(source, 1) + self.network.changes.T[: len(states)].take(reaction, 1)
        return Transitions(source, target, rates[reaction, source])

    def started_at(self, state: State) -> "ReactionChain":
        return self.changed(initial=tuple(self.in_full(np.array(state)).tolist()), random_start=None)

    def started_from(
        self, start: Start, *added: Hidden, only_where: Condition | None = None
    ) -> "ReactionChain":
        """Added counters count only the moves that are made from states that meet `only_where`, if that is given."""
        return self.changed(
            rates=reduce(partial(counting, only_where=only_where), added, self.rates),
            initial=tuple(start.states[:, 0].tolist()),
            is_full=self.is_full and not added,
            random_start=None if start.is_certain else start,
            hidden=self.hidden + added,
        )

    def without_hidden(self, initial: tuple[int, ...]) -> "ReactionChain":
        """The plain chain from one state. No hidden coordinate may be a counter."""
        network = replace(self.network, species=self.network.species[: len(initial)])
        return ReactionChain(Rates(network, self.rates.values), initial, is_full=self.is_full)

    def avoiding(self, avoided: Condition) -> "ReactionChain":
        return self.changed(avoided=avoided)

    def explored(self, budget: Budget, stop: Condition = NEVER) -> Exploration:
        self.check_markov()
        stop = stop | self.boundary if self.caps else stop
        if last := self._explored:
            stopped, (graph, _) = last
            if stopped == stop or (
                stopped == NEVER and not graph.degrees[stop.holds(self.states_of(graph))].any()
            ):
                budget.admit(
                    f"A chain of {len(graph):,} states", cost_of(self.rates, len(graph))._replace(seconds=0)
                )
                return last[1]
        people = len(self.initial) - len(self.hidden)
        found = explore(self.rates, self.start_distribution.states.T, budget, stop, people)
        self._explored = stop, found
        return found

    def whole_space(self, budget: Budget) -> Exploration:
        """The graph of all of `states`, including those that the start cannot reach."""
        if not self.is_full:
            return self.explored(budget)
        size = min(self.states.size, 10**200)
        budget.admit(f"A chain of {size:.3g} states", cost_of(self.rates, size))
        return explore_from(self.rates, self.in_full(self.states._states_at(np.arange(size))).T, budget)

    def transition_count(self, budget: Budget) -> int:
        if not self.is_full or self.avoided.clauses:
            return max(int(self.explored(budget).graph.edges.rate.size), 1)
        # A reaction needs somebody in its source.
        occupied = math.comb(self.states.population - 1 + len(self.start), len(self.start))
        return len(self.network.reactions) * occupied

    def extreme_states(self) -> Ints | None:
        if self.stages and len(self.stages.stages) == 1:
            everybody = self._after(self.stages, self._at_risk(self.stages), self.stages.stages[0])
            return np.hstack([np.array([self.start, everybody]).T, cast(Ints, self.extreme_ends())])
        return None

    def extreme_ends(self) -> Ints | None:
        if (
            (stages := self.stages)
            and stages.removed is not None
            and all(rate != 0 for rate in stages.leaving)
        ):
            return np.array(
                [self._after(stages, cases, stages.removed) for cases in (0, self._at_risk(stages))]
            ).T
        if stages and len(stages.stages) == 1:
            return np.array([self._after(stages, self._at_risk(stages), stages.stages[0])]).T
        return None

    def size(self, budget: Budget) -> Size:
        constants = [part for each in self.rates.reactions for part in trees.parts(each.rate)]
        bits = bits_of(Fraction(1), *(part for part in constants if isinstance(part, Fraction)))
        if self.is_plain and self.stages and len(self.stages.stages) == 1:
            return self._size_with_one_stage(self.stages, bits)
        graph, refusal = self.explored(budget)
        work = graph.band_elimination_work
        per_transition = 2 * (self.rates.roundings + len(self.network.reactions)) + 3
        # States with the same exit rate share their factor, but a determinant has one for each state on a cycle.
        # On a line, as in SIS, the pivots are plain rates.
        has_determinants = graph.has_cycles and len(self.start) > 1
        factors = 2 * len(graph) if has_determinants else np.unique(graph.exit_rates).size
        return Size(
            self.states.size if self.is_plain else len(graph),
            self.transition_count(budget),
            graph.depth,
            graph.depth * per_transition + 4 * work,
            max(factors, graph.depth) / 4,
            bits + 2 * math.log2(self.population + 1),
            work,
            self._fastest_exact_rate(graph) if refusal else float(graph.exit_rates.max()),
        )

    def _size_with_one_stage(self, stages: Stages[Expression], bits: float) -> Size:
        s, i = self.initial[stages.pool], self.initial[stages.stages[0]]
        dimension, depth = 1 + (stages.removed is not None), 2 * s + i
        states = math.comb((self.population if self.is_full else s + i) + dimension, dimension)
        rates = stages.infection[0], stages.leaving[0]
        fastest = math.nan if self.rates.is_symbolic else fastest_rate(s, i, *map(_rough_value, rates))
        # Each state that a path can pass brings its factor γ + βs. Most states have few before them.
        return Size(
            states, dimension * states, depth, 12 * depth, states / 6, bits + math.log2(s + 1), 0.0, fastest
        )

    def _fastest_exact_rate(self, graph: StateGraph) -> float:
        if self.rates.is_symbolic:
            return math.nan
        return max(
            sum(float(self.rates.checked_rate(reaction, state)) for reaction in self.rates.reactions)
            for state in graph.states.tolist()
        )

    def _at_risk(self, stages: Stages[Expression]) -> int:
        """How many can leave the pool: all if somebody is in or before a stage that infects, and otherwise none."""
        last = max((stage for stage, rate in stages.infection.items() if rate != 0), default=-1)
        return self.initial[stages.pool] * any(self.initial[species] for species in stages.stages[: last + 1])

    def _after(self, stages: Stages[Expression], cases: int, gathered_in: int) -> State:
        """The state after `cases` new infections, with everybody ever infected in the species `gathered_in`."""
        counts = list(self.initial)
        counts[stages.pool] -= cases
        for species in stages.stages:
            cases, counts[species] = cases + counts[species], 0
        counts[gathered_in] += cases
        return tuple(counts[: len(self.start)])

    def _reachable(self) -> Numbers:
        if not self.is_finite:
            raise InvalidModel(
                f"The states cannot be listed: they hold {self.hidden[-1].name}, which has no largest value. "
                "Ask a question such as transient(times), which needs no list."
            )
        if (last := self._explored) and last[0] == NEVER == self.avoided:
            return last[1].graph.states[:, : len(self.start)]
        graph, is_visited = self.visited(Budget.by_default())
        return np.asarray(graph.states[is_visited, : len(self.start)])


def _rough_value(constant: Expression) -> float:
    return float(min(trees.close_value(constant, ()), 1e300))
