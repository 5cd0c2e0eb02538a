"""The chain in continuous time of a reaction network, with values for its parameters and a start."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import partial, reduce
from typing import Any, cast

import numpy as np

from markovsir.arrays import Floats, Ints, Mask, Numbers
from markovsir.chains import ceilings, groups, triggers
from markovsir.chains.bounds import Bounds
from markovsir.chains.chain import Chain, Hidden, Size, Transitions, possible
from markovsir.chains.gating import counting
from markovsir.chains.hashing import StateNumbers
from markovsir.chains.quantities import NEVER, Condition, Quantity
from markovsir.chains.rates import RatePattern, Rates
from markovsir.chains.schedule import Piece, Schedule
from markovsir.chains.search import cost_of, explore, explore_from
from markovsir.chains.stage_formulas import StageFormulas
from markovsir.chains.stages import Stages
from markovsir.chains.starts import Start
from markovsir.chains.state_graph import Exploration, StateGraph
from markovsir.chains.states import Reachable, State, States, StateSpace, summed
from markovsir.chains.structure import BIRTH, Structure
from markovsir.chains.transition_search import explore_transitions
from markovsir.errors import InvalidModel
from markovsir.expressions import trees
from markovsir.expressions.trees import Expression
from markovsir.jobs.budget import Budget
from markovsir.numbers.arithmetic import FLOAT, Arithmetic, bits_of
from markovsir.runtime.thread_safety import cached_property


class ReactionChain(Chain):
    """A state counts each species, perhaps apart from a last one that holds the rest."""

    def __init__(
        self,
        rates: Rates,
        initial: tuple[int, ...],
        *,
        is_full: bool,
        has_rest: bool = False,
        random_start: Start | None = None,
        hidden: tuple[Hidden, ...] = (),
        avoided: Condition = NEVER,
        caps: tuple[float, ...] = (),
    ) -> None:
        """If `is_full`, the states are all ways to divide the population among the species, reachable or not.

        If that is so, or if it `has_rest`, the last species holds the rest of the population, and states leave it out.
        """
        self.rates, self.network, self.initial, self.is_full = rates, rates.network, initial, is_full
        self.has_rest = has_rest = has_rest or is_full
        self.start = initial[:-1] if has_rest else initial
        people = len(initial) - len(hidden)
        self.population = (
            int(random_start.states[:people].sum(axis=0).max()) if random_start else sum(initial[:people])
        )
        self.random_start, self.hidden, self.avoided, self.caps = random_start, hidden, avoided, caps
        #: The stopping condition of the last search, and its result.
        self._explored: tuple[Condition, Exploration] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle leaves out the states that were listed."""
        return partial(ReactionChain, **self._arguments), ()

    @property
    def _arguments(self) -> dict[str, Any]:
        names = "rates", "initial", "is_full", "has_rest", "random_start", "hidden", "avoided", "caps"
        return {name: getattr(self, name) for name in names}

    def changed(self, **changes: Any) -> "ReactionChain":
        return ReactionChain(**self._arguments | changes)

    @cached_property
    def states(self) -> States:
        self.check_markov()
        if self.is_full and not self.hidden and not self.avoided.clauses:
            return StateSpace(self.network.species[:-1], self.population)
        return Reachable(self.network.species[: len(self.start)], self.population, self._reachable)

    @property
    def structure(self) -> Structure:
        return Structure.of(self._visible + 1 + self.is_open, self.network.moves)

    @property
    def is_plain(self) -> bool:
        return super().is_plain and self.network.is_simple

    @property
    def is_open(self) -> bool:
        return self.network.is_open

    @property
    def is_timed(self) -> bool:
        return self.network.is_timed

    @property
    def awaits_triggers(self) -> bool:
        """Whether its start is from before the triggers and the indicators of its time."""
        has_begun = self.random_start is not None and self.random_start.time is not None
        return bool(self.network.assigned) and not has_begun

    @cached_property
    def schedule(self) -> Schedule:
        return Schedule(self.rates)

    def is_met_at_start(self, condition: Condition) -> bool:
        return not self.awaits_triggers and super().is_met_at_start(condition)

    def can_rise(self, quantity: Quantity) -> bool:
        return super().can_rise(quantity) or self._is_assigned(quantity, 1)

    def can_fall(self, quantity: Quantity) -> bool:
        return super().can_fall(quantity) or self._is_assigned(quantity, -1)

    def _is_assigned(self, quantity: Quantity, sign: int) -> bool:
        """Whether a trigger or an indicator can move a linear quantity in this direction."""
        if not (assigned := self.network.assigned):
            return False
        counters = [
            k for k, each in enumerate(self.hidden, self._visible) if assigned.intersection(each.entered)
        ]
        return any(
            weight and (k in assigned or (k in counters and sign * weight > 0))
            for k, weight in enumerate(quantity.weights)
        )

    @cached_property
    def ceilings(self) -> list[float]:
        return ceilings.by_form(self, self._leads) if self.is_open else super().ceilings

    @property
    def _leads(self) -> Mask:
        return Structure.of(self._visible + 1 + self.is_open, self.rates.possible_moves).leads

    @property
    def rate_roundings(self) -> int:
        return self.rates.roundings

    @cached_property
    def path_bounds(self) -> Bounds:
        return Bounds(
            self.rates, self.start_distribution.states, self.ceilings if self.is_open or self.caps else None
        )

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

    def _is_listed_for_ranges(self, budget: Budget) -> bool:
        return self.is_finite and not (self.is_timed or self.network.delay)

    def check_markov(self) -> None:
        if self.network.delay:
            raise InvalidModel(
                "With stages=inf the infectious period is fixed, so the state would have to hold the age of each "
                "infection, and there is no finite chain. That leaves final_size(), deterministic() and simulate(). "
                "For the duration, the peak, the course or a matrix, take many stages, such as stages=8."
            )

    def in_full(self, states: Ints) -> Ints:
        """The count of every species."""
        return self.with_rest(states) if self.has_rest else states

    def transitions(self, states: Ints, arithmetic: Arithmetic) -> Transitions:
        self.check_markov()
        rates = self.rates.table(self.in_full(states), arithmetic)
        reaction, source = np.nonzero(possible(rates))
        target = states.take(source, 1) + self.network.changes.T[: len(states)].take(reaction, 1)
        if not self.network.triggers:
            return Transitions(source, target, rates[reaction, source])
        # Triggers may lead two reactions to one state, or a reaction back to where it came from.
        target = self.after_triggers(states[:, source], target)
        found = Transitions(source, target, rates[reaction, source]).changing(states)
        pairs, weights = summed(np.vstack([found.target, found.source]), found.weight)
        return Transitions(pairs[-1], pairs[:-1], weights)

    def after_triggers(self, before: Ints, after: Ints, *counters: Hidden) -> Ints:
        """Where paths are once the triggers have fired that a reaction from `before` to `after` turns true.

        Each further counter gives one more row, with what the triggers add to it.
        """
        after = np.pad(after, ((0, len(counters)), (0, 0)))
        return triggers.after_reaction(self.schedule.network, self.hidden + counters, before, after)

    def crossed(self, states: Ints, time: Fraction, before: Piece | None) -> tuple[Ints, Ints]:
        """The states at a breakpoint, and just after it. `before` is the piece that ends there, if any does."""
        return triggers.crossed(self.schedule, self.hidden, states, time, before)

    @cached_property
    def begun(self) -> "ReactionChain":
        """The chain from just after the triggers of its start."""
        if not self.awaits_triggers:
            return self
        start = self.start_distribution.mapped(partial(_begun, self))
        return self.changed(random_start=start, initial=tuple(start.states[:, 0].tolist()))

    def started_at(self, state: State) -> "ReactionChain":
        return self.changed(initial=tuple(self.in_full(np.array(state)).tolist()), random_start=None)

    def started_from(
        self, start: Start, *added: Hidden, only_where: Condition | None = None
    ) -> "ReactionChain":
        """Added counters count only the moves that are made from states that meet `only_where`, if that is given.

        If the chain is past the triggers of its start, so is a new start that names no time.
        """
        if start.time is None and self.network.assigned and not self.awaits_triggers:
            start = start.at(self.time)
        if (lacking := len(self.initial) + len(added) - len(start.states)) > 0:
            start = start.mapped(partial(_with_indicators, self, lacking))
        return self.changed(
            rates=reduce(partial(counting, only_where=only_where), added, self.rates),
            initial=tuple(start.states[:, 0].tolist()),
            is_full=self.is_full and not added,
            has_rest=self.has_rest and not added,
            random_start=None if start.is_certain else start,
            hidden=self.hidden + added,
        )

    def without_hidden(self, initial: tuple[int, ...]) -> "ReactionChain":
        """The plain chain from one state. No hidden coordinate may be a counter."""
        network = replace(self.network, species=self.network.species[: len(initial)])
        return ReactionChain(
            Rates(network, self.rates.values), initial, is_full=self.is_full, has_rest=self.has_rest
        )

    def avoiding(self, avoided: Condition) -> "ReactionChain":
        return self.changed(avoided=avoided)

    def explored(self, budget: Budget, stop: Condition = NEVER) -> Exploration:
        self.check_markov()
        if self.awaits_triggers and not self.is_timed:
            return self.begun.explored(budget, stop)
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
        if self.network.triggers:
            pattern = RatePattern(self.network, self.rates.values)
            transitions = partial(self.changed(rates=pattern).transitions, arithmetic=FLOAT)
            graph = explore_transitions(self.start_states, transitions, budget, stop, 1e4)
            found = Exploration(graph, next(iter(pattern.refusals), None))
        else:
            is_plain = not self.hidden and self.network.is_simple
            roots = StateNumbers(len(self.initial))
            roots.enter(self.start_distribution.states)
            found = explore(self.rates, roots.rows, budget, stop, is_plain=is_plain)
        self._explored = stop, found
        return found

    @property
    def states_listed(self) -> int:
        """By the last search."""
        return len(self._explored[1].graph) if self._explored else 0

    def whole_space(self, budget: Budget) -> Exploration:
        """The graph of all of `states`, including those that the start cannot reach."""
        if not self.is_full:
            return self.explored(budget)
        size = min(self.states.size, 10**200)
        budget.admit(f"A chain of {size:.3g} states", cost_of(self.rates, size))
        return explore_from(self.rates, self.in_full(self.states._states_at(np.arange(size))).T, budget)

    def transition_count(self, budget: Budget) -> int:
        if not self.is_full or self.avoided.clauses:
            return max(int(self.finite(budget).explored(budget).graph.edges.rate.size), 1)
        # A reaction needs somebody in its source.
        occupied = math.comb(self.states.population - 1 + len(self.start), len(self.start))
        return len(self.network.reactions) * occupied

    def extreme_states(self) -> Ints | None:
        states = self._formulas.extreme_states() if self._formulas else None
        return None if states is None else states[: len(self.start)]

    def extreme_ends(self) -> Ints | None:
        states = self._formulas.extreme_ends() if self._formulas else None
        return None if states is None else states[: len(self.start)]

    @property
    def _formulas(self) -> StageFormulas | None:
        return StageFormulas(self.stages, self.initial) if self.stages else None

    def end_bounds(self, quantity: Quantity, budget: Budget) -> tuple[int, float]:
        if (chain := self._for_supports(budget)) is not self:
            return chain.end_bounds(quantity, budget)
        starts = self.start_distribution.states
        if self.avoided.clauses or (ends := groups.extreme_ends(self.rates, starts, quantity)) is None:
            return super().end_bounds(quantity, budget)
        values = quantity.of(ends[: len(self.start)])
        return int(values.min()), int(values.max())

    def peak_bounds(self, quantity: Quantity, budget: Budget) -> tuple[int, float]:
        return Chain.peak_bounds(self._for_supports(budget), quantity, budget)

    def _for_supports(self, budget: Budget) -> "ReactionChain":
        """The chain from after the triggers of its start, since no path shows the state before them.

        The form of a trigger seldom shows that the counts stay bounded. Without births, a search nearly always does.
        """
        chain = self.begun
        if (
            not self.network.triggers
            or self.is_timed
            or any(each.source == BIRTH for each in self.network.reactions)
        ):
            return chain
        return chain.if_finite(budget) or chain

    def size(self, budget: Budget) -> Size:
        constants = [part for each in self.rates.reactions for part in trees.parts(each.rate)]
        bits = bits_of(Fraction(1), *(part for part in constants if isinstance(part, Fraction)))
        if self.is_plain and self._formulas and self._formulas.has_one_stage:
            return self._formulas.size(bits, is_full=self.is_full, is_symbolic=self.rates.is_symbolic)
        graph, refusal = self.finite(budget).explored(budget)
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

    def _fastest_exact_rate(self, graph: StateGraph) -> float:
        if self.rates.is_symbolic:
            return math.nan
        return max(
            sum(float(self.rates.checked_rate(reaction, state)) for reaction in self.rates.reactions)
            for state in graph.states.tolist()
        )

    def finite(self, budget: Budget) -> "ReactionChain":
        """The chain with caps that no path reaches, if its rates keep it finite. Otherwise this raises."""
        if (chain := self.if_finite(budget)) is None:
            name = self.network.species[self.ceilings.index(math.inf)]
            raise InvalidModel(
                f"The states cannot be listed, since {name} has no largest value. Ask a question such as "
                "transient(times), which finds the states that matter by itself. Or bound the model, with a factor "
                f"such as ({name} < 100) on each rate that adds to {name}."
            )
        return chain

    def if_finite(self, budget: Budget) -> "ReactionChain | None":
        """Like `finite`, but None if a search does not come to an end among the first few hundred thousand states."""
        if self.is_finite:
            return self
        if ReactionChain.if_finite not in self.kept:
            self.kept[ReactionChain.if_finite] = ceilings.by_search(self, budget)
        return cast(ReactionChain | None, self.kept[ReactionChain.if_finite])

    def _reachable(self) -> Numbers:
        if not self.is_finite:
            return self.finite(Budget.by_default())._reachable()
        if (last := self._explored) and last[0] == NEVER == self.avoided:
            return last[1].graph.states[:, : len(self.start)]
        return super()._reachable()


def _begun(chain: ReactionChain, start: Start) -> Start:
    _, states = chain.crossed(start.states, Fraction(0), None)
    distinct, probabilities = summed(states, start.probabilities)
    return replace(start, states=distinct, probabilities=probabilities, time=Fraction(0))


def _with_indicators(chain: ReactionChain, count: int, start: Start) -> Start:
    """A model's own hidden coordinates are indicators of the time, which a start from elsewhere does not have."""
    values = [
        int(bool(value)) for value in chain.schedule.piece(start.time or Fraction(0)).indicators[:count]
    ]
    return replace(
        start, states=np.vstack([start.states, np.tile(np.array(values)[:, None], start.states.shape[1])])
    )
