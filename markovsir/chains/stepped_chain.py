"""The chain of a reaction network that is run in steps.

A step makes the draws of `stepping.py`, stops the counters at their caps, and fires the triggers whose conditions were
false at its start and are true at its end. It has the coordinates of the chain in continuous time.
"""

import bisect
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from markovsir import checks
from markovsir.arrays import Ints, Mask, Numbers
from markovsir.chains import outcomes, triggers
from markovsir.chains.binomial_chain import BinomialChain, Hazard
from markovsir.chains.chain import Chain, Hidden, Size, Transitions
from markovsir.chains.discrete_chain import DiscreteChain
from markovsir.chains.quantities import NEVER, Condition, Quantity
from markovsir.chains.rates import Rates
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.reactions import Reaction, ReactionNetwork
from markovsir.chains.schedule import Schedule
from markovsir.chains.starts import Start, zeros
from markovsir.chains.state_graph import Exploration
from markovsir.chains.states import Reachable, State, States, summed
from markovsir.chains.stepping import HAZARD_ROUNDINGS, LINEAR, Exit, Stepping
from markovsir.chains.structure import BIRTH, Structure, has_cycles, ways_to_place
from markovsir.errors import InvalidModel
from markovsir.expressions import trees
from markovsir.expressions.pieces import TIME, has_time
from markovsir.expressions.trees import Expression, Operation
from markovsir.jobs.budget import Budget
from markovsir.numbers.arithmetic import Arithmetic, as_typed, bits_of
from markovsir.runtime.thread_safety import cached_property

#: The range of a quantity is read from a list of the states if there are at most so many transitions.
_FEW_TRANSITIONS = 200_000


class Mark(NamedTuple):
    """A hidden coordinate that is set after each step, to an expression in the new state and in its own old value."""

    coordinate: int
    value: Quantity
    #: The most that it can be.
    ceiling: float
    #: Where this holds, it changes no more.
    final: Condition = NEVER


@dataclass(frozen=True, eq=False)
class SteppedChain(DiscreteChain):
    stepping: Stepping
    #: It holds the start, the hidden coordinates and what is avoided, and tells what the form of the rates implies.
    continuous: ReactionChain
    marks: tuple[Mark, ...] = ()
    #: The mark that counts the steps, if there is one. The chain then no longer depends on the time.
    timer: int | None = None
    #: If the start has been through the triggers of the time 0, this is `continuous` from before them.
    awaiting: ReactionChain | None = None

    def __post_init__(self) -> None:
        names = "population", "start", "initial", "random_start", "hidden", "avoided"
        vars(self).update({name: getattr(self.continuous, name) for name in names}, step=self.stepping.step)

    def __reduce__(self) -> tuple[Any, ...]:
        return SteppedChain, (self.stepping, self.continuous, self.marks, self.timer, self.awaiting)

    @staticmethod
    def of(stepping: Stepping, continuous: ReactionChain) -> "SteppedChain":
        return SteppedChain(stepping, continuous)._begun()

    @cached_property
    def states(self) -> States:
        self.check_listable()
        if self.continuous.is_full and not self.hidden and not self.avoided.clauses:
            return self.continuous.states
        return Reachable(self.continuous.network.species[: len(self.start)], self.population, self._reachable)

    @property
    def structure(self) -> Structure:
        return self.continuous.structure

    @property
    def is_plain(self) -> bool:
        return self.continuous.is_plain

    @property
    def is_open(self) -> bool:
        return self.continuous.is_open

    @property
    def is_timed(self) -> bool:
        return self.timer is None and self.stepping.rates.network.is_timed

    @property
    def time(self) -> Fraction:
        """The time of the start."""
        return as_typed(self.continuous.time)

    @cached_property
    def has_cycles(self) -> bool:
        """Whether a path may come back to a state that it has left."""
        is_reset = any(trees.counts_in(each.condition) for each in self.stepping.rates.network.triggers)
        return is_reset or self.stepping.has_births or has_cycles(self.stepping.rates.possible_moves)

    @cached_property
    def timed_steps(self) -> float:
        """The number of steps after which nothing depends on the time. It may be inf."""
        if not self.stepping.rates.network.is_timed:
            return 0
        *_, (step, rates) = self.remaining_rates()
        return math.inf if rates.network.is_timed else step

    def remaining_rates(self) -> Iterator[tuple[int, Rates]]:
        """Each number of steps after which more is past, with the rates and the triggers that then remain."""
        yield 0, self.continuous.rates
        if self.continuous.is_timed:
            for time, rates in self.continuous.schedule.all_remaining(self.time):
                yield math.floor((time - self.time) / self.step) + 1, rates

    @cached_property
    def ceilings(self) -> list[float]:
        ceilings = list(self.continuous.ceilings)
        for mark in self.marks:
            ceilings[mark.coordinate] = mark.ceiling
        return ceilings

    def limits(self, quantity: Quantity) -> tuple[float, float]:
        if quantity.is_linear and self._reads_marks(quantity):
            return super().limits(Quantity((), 0, quantity.name, quantity.tree))
        return self.continuous.limits(quantity) if quantity.is_linear else super().limits(quantity)

    def can_rise(self, quantity: Quantity) -> bool:
        return self._reads_marks(quantity) or self.continuous.can_rise(quantity)

    def can_fall(self, quantity: Quantity) -> bool:
        return self._reads_marks(quantity) or self.continuous.can_fall(quantity)

    def in_full(self, states: Ints) -> Ints:
        return self.continuous.in_full(states)

    def extreme_states(self) -> Ints | None:
        return self.continuous.extreme_states()

    def extreme_ends(self) -> Ints | None:
        return self.continuous.extreme_ends()

    def started_at(self, state: State) -> "SteppedChain":
        return replace(self, continuous=self.continuous.started_at(state), awaiting=None)

    @property
    def before_triggers(self) -> "SteppedChain":
        if self.awaiting is None:
            return self
        return replace(self, continuous=self.awaiting.avoiding(self.avoided), awaiting=None)

    def started_from(self, start: Start, *added: Hidden) -> "SteppedChain":
        return replace(self, continuous=self.continuous.started_from(start, *added), awaiting=None)._begun()

    def avoiding(self, avoided: Condition) -> "SteppedChain":
        return replace(self, continuous=self.continuous.avoiding(avoided))

    def marked(
        self, name: str, value: Expression, ceiling: float = math.inf, final: Condition = NEVER
    ) -> "SteppedChain":
        """With a last coordinate that is set to `value` at the start, where it reads as 0, and after each step."""
        size = len(self.initial)
        mark = Mark(size, Quantity.from_expression(value, name, size + 1), ceiling, final)
        chain = replace(self.before_triggers, marks=(*self.marks, mark))
        values = partial(_at_start, mark) if self.awaiting is None else zeros
        return chain.started_from(chain.start_distribution.extended(values), Hidden(name))

    def with_timer(self, last: int) -> "SteppedChain":
        """With a last coordinate that counts the steps up to `last`. From there on the time stands still."""
        size = len(self.initial)
        value = Operation("min", (trees.total(size, Fraction(1)), Fraction(last)))
        chain = self.started_from(self.start_distribution.extended(zeros), Hidden("steps"))
        return replace(
            chain, marks=(*self.marks, Mark(size, Quantity((), 0, "steps", value), last)), timer=size
        )

    def first_step_of(self, indicator: int) -> int:
        """The step from which an indicator that something is past is 1."""

        def is_set(step: int) -> bool:
            return bool(dict(self._events_at(self.time + step * self.step).indicators)[indicator])

        *_, (last, _) = self.remaining_rates()
        return bisect.bisect_left(range(last + 1), True, key=is_set)

    def change_of(self, reaction: Reaction) -> Ints:
        """What one person who takes the reaction adds to each coordinate, if no counter is at its cap."""
        change = np.zeros(len(self.initial), np.int64)
        np.add.at(
            change,
            [*reaction.reactants, *reaction.products],
            [-1] * len(reaction.reactants) + [1] * len(reaction.products),
        )
        for k, each in enumerate(self.hidden, self.stepping.species):
            change[k] = sum(map(each.counted.__contains__, reaction.moves))
        return change

    @cached_property
    def needs_finishing(self) -> bool:
        """Whether a step does more than its draws."""
        is_capped = any(each.counted and each.cap < math.inf for each in self.hidden)
        return is_capped or bool(self.marks or self.continuous.network.assigned)

    def held(self, states: Ints, time: Fraction) -> Mask:
        """Whether the condition of each trigger (the row) holds in each state, which has every coordinate."""
        return triggers.truths(self._events_at(time), states)

    def finished(self, states: Ints, held: Mask, time: Fraction) -> Ints:
        """The states at the end of a step, from those after its draws. `held` is from the start of the step."""
        caps = [min(each.cap, 2**62) if each.counted else 2**62 for each in self.hidden]
        states = np.minimum(states, np.array([2**62] * self.stepping.species + caps, np.int64)[:, None])
        states = self._triggered(states, held, time)
        for mark in self.marks:
            states[mark.coordinate] = mark.value.of(states)
        return states

    def outcomes(self, states: Ints, arithmetic: Arithmetic | None) -> Transitions:
        """With the steps that change nothing. With no arithmetic the weights are logarithms."""
        self.check_listable(is_whole=False)
        full = self.in_full(states)
        source, target, weight = outcomes.drawn(self._exits, self.change_of, full, arithmetic)
        if not self.needs_finishing:
            return Transitions(source, target[: len(states)], weight)
        steps = np.zeros(states.shape[1], np.int64) if self.timer is None else full[self.timer]
        target = target.copy()
        for step in np.unique(steps).tolist():
            now, chosen = self.time + step * self.step, np.flatnonzero(steps[source] == step)
            held = self.held(full[:, source[chosen]], now)
            # Once the timer has stopped no time passes, or a trigger of the next step would fire again and again.
            is_stopped = self.timer is not None and step == self._timer_steps
            target[:, chosen] = self.finished(target[:, chosen], held, now if is_stopped else now + self.step)
        return outcomes.merged(Transitions(source, target[: len(states)], weight), arithmetic)

    def transitions(self, states: Ints, arithmetic: Arithmetic) -> Transitions:
        return self.outcomes(states, arithmetic).changing(states)

    def possible_transitions(self, states: Ints) -> Transitions:
        arithmetic = None
        if symbols := sum(map(checks.is_symbolic, [*self.stepping.rates.values.values(), self.step])):
            from markovsir.numbers.symbols import Symbolic

            arithmetic = Symbolic(symbols, False)
        source, target, _ = self.outcomes(states, arithmetic).changing(states)
        return Transitions(source, target, np.ones(source.size))

    def stay(self, states: Ints, arithmetic: Arithmetic) -> Numbers:
        stay = arithmetic.full(states.shape[1], 1)
        if self.has_cycles or self.needs_finishing:  # People can then swap places.
            for first in range(0, stay.size, 256):
                source, target, weight = self.outcomes(states[:, first : first + 256], arithmetic)
                is_same = (target == states[:, first + source]).all(axis=0)
                stay[first : first + 256] = arithmetic.number(0)
                stay[first + source[is_same]] = weight[is_same]
            return stay
        full = self.in_full(states)
        for exit in self._exits:
            if (is_occupied := full[exit.source] > 0).any():
                miss = exit.chances(full[:, is_occupied], arithmetic)[1].prod(axis=0)
                stay[is_occupied] *= miss ** arithmetic.counts(full[exit.source, is_occupied])
        return stay

    def infections(self, states: Ints, arithmetic: Arithmetic, time: Fraction | None = None) -> Numbers:
        """Those that the draws of the step from `time` make."""
        full, cases = self.in_full(states), arithmetic.full(states.shape[1], 0)
        for exit in self._exits if time is None else [each.at(time) for each in self.stepping.exits]:
            counts = [sum(map(self.stepping.infecting.__contains__, each.moves)) for each in exit.reactions]
            if exit.source == BIRTH and counts[0]:
                cases += counts[0] * exit.checked_odds(full).odds[0]
            elif any(counts) and (is_occupied := full[exit.source] > 0).any():
                left = arithmetic.counts(full[exit.source, is_occupied])
                for count, hit, miss in zip(
                    counts, *exit.chances(full[:, is_occupied], arithmetic), strict=True
                ):
                    cases[is_occupied] += count * left * hit
                    left = left * miss
        return np.asarray(cases / arithmetic.number(self.step))

    @cached_property
    def depth(self) -> int:
        if self.has_cycles or self.is_open:
            return int(min(self.state_count, 10**15))
        return int(self.continuous.path_bounds.events + self._timer_steps)

    @property
    def can_wait(self) -> bool:
        return True

    @cached_property
    def longest_wait(self) -> float:
        if self.stepping.rates.network.is_timed or self.is_open:
            hazard = 0.0
        else:
            hazard = self.continuous.path_bounds.slowest_rate * float(self.step)
        if hazard > 1e-12 and not self.has_cycles:
            return -1 / math.expm1(-hazard)
        if self.why_not_listable():
            return math.inf
        graph = self.explored(Budget.by_default()).graph
        return 1 / float(graph.exit_rates[graph.degrees > 0].min(initial=1))

    @cached_property
    def rate_roundings(self) -> int:
        """Each person brings one factor, whose error grows with the hazard by the exponential rule."""
        people = max(
            [self.population, *(each for each in self.ceilings[: self.stepping.species] if each < math.inf)]
        )
        return int(4 * HAZARD_ROUNDINGS * (people + len(self.stepping.exits)) + 750 * HAZARD_ROUNDINGS)

    def roundings_in(self, steps: float) -> float:
        """The depth is no guide here, since with triggers or cycles it is only a very loose bound."""
        return self.rate_roundings * (2 * steps + 1)

    def transition_count(self, budget: Budget) -> int:
        self.check_listable()
        if self.is_open:
            return max(int(self._possible(budget).edges.rate.size), 1)
        return int(min(self._placements(with_draws=True), self.state_count**2))

    def size(self, budget: Budget) -> Size:
        transitions = self.transition_count(budget)
        states = len(self._possible(budget)) if self.is_open else self.state_count
        constants = [
            part for each in self.stepping.exits for own in each.hazards for part in trees.parts(own)
        ]
        bits = bits_of(Fraction(1), *(part for part in constants if isinstance(part, Fraction)))
        depth, rough = min(self.depth, states), float(min(states, 10**50))
        work = rough**3 / 3 if self.has_cycles else 0.0
        roundings = self.rate_roundings * (depth + 1.0) + 4 * work
        return Size(states, transitions, depth, roundings, rough * self.population / 2, bits, work)

    def explored(self, budget: Budget, stop: Condition = NEVER) -> Exploration:
        self.check_listable()
        return super().explored(budget, stop)

    def why_not_listable(self, *, is_whole: bool = True) -> str | None:
        """Why its states cannot be listed, or if not `is_whole`, the outcomes of a step. None if they can."""
        network = self.continuous.network
        if self.is_timed:
            return "its steps depend on the time"
        if self.stepping.has_births:
            return "a step can bring any number of people"
        is_raised = not network.is_conservative and any(
            trees.counts_in(each.condition) for each in network.triggers
        )
        for k, name in enumerate(network.species if is_whole else ()):
            counts = k >= self.stepping.species and self.hidden[k - self.stepping.species].counted
            is_marked = any(mark.coordinate == k for mark in self.marks)
            if self._ceiling(k) == math.inf and (is_raised or is_marked or (counts and self.has_cycles)):
                return f"{name} has no largest value"
        return None

    @property
    def is_small(self) -> bool:
        """Whether a list of its transitions is known to be short."""
        is_counted = not (self.is_open or self.why_not_listable())
        return is_counted and self.transition_count(Budget.by_default()) <= _FEW_TRANSITIONS

    def check_listable(self, *, is_whole: bool = True) -> None:
        if reason := self.why_not_listable(is_whole=is_whole):
            raise InvalidModel(
                f"This needs a list of the states and of the steps between them, but in this model {reason}. Ask in "
                "floats for transient(times), final_size(), peak() or duration(), which need no such list."
            )

    @cached_property
    def as_binomial_chain(self) -> BinomialChain | None:
        """The same chain in the same coordinates, if it is that of SteppedSIR."""
        own, stages = self.continuous, self.is_plain and self.continuous.stages
        if not stages or (len(own.start), stages.pool, stages.stages, stages.removed) != (2, 0, (1,), 2):
            return None
        rates = stages.infection[0], stages.leaving[0]
        if not own.is_full or not all(isinstance(each, Fraction) for each in (*rates, self.step)):
            return None
        infection, recovery = (cast(Fraction, each) * self.step for each in rates)
        most, rule = self.population - 1, self.stepping.rule
        if rule == LINEAR and max(infection * most, recovery) > 1:
            return None
        return BinomialChain(
            self.population,
            ("s", "i"),
            self.start,
            (Hazard(infection, most, rule),),
            recovery=Hazard(recovery, 1, rule),
            step=self.step,
        )

    @cached_property
    def _exits(self) -> Sequence[Exit]:
        if self.timer is None:
            return self.stepping.exits
        time = trees.total(self.time, trees.product(self.step, self.timer))
        return [each.at(time) for each in self.stepping.exits]

    @property
    def _leads(self) -> Mask:
        return self.continuous._leads

    @property
    def _timer_steps(self) -> int:
        return 0 if self.timer is None else int(self.ceilings[self.timer])

    @cached_property
    def state_count(self) -> int:
        """At least the number of its states."""
        return 10**200 if self.is_open else self._placements(with_draws=False)

    def _ceiling(self, coordinate: int) -> float:
        return self.ceilings[coordinate] if coordinate < len(self.ceilings) else self.population

    def _placements(self, *, with_draws: bool) -> int:
        """At least the number of states of a closed chain. With a place for each draw too, that of its transitions."""
        species, structure = self.stepping.species, self.structure
        starts, leads = self.start_distribution.states, self._leads[:species, :species]
        places = np.ones(species, np.int64)
        for exit in self.stepping.exits if with_draws else ():
            places[exit.source] += len(exit.reactions)
        if self.continuous.is_full:
            count = ways_to_place(self.population, int(places.sum()))
        else:
            people, count = starts[:species].max(axis=1), 1
            for group in structure.conserved[:, :species].astype(bool):
                used = leads[group & (people > 0)].any(axis=0)
                totals = starts[:species][group].sum(axis=0)
                count *= ways_to_place(int(totals.max()), int(places[used].sum()) + bool(np.ptp(totals)))
        for k, each in enumerate(self.hidden, species):
            is_fixed = not (
                each.counted or each.indicates is not None or k in [mark.coordinate for mark in self.marks]
            )
            count *= np.unique(starts[k]).size if is_fixed else int(min(self._ceiling(k), 10**18)) + 1
        return min(count, 10**200)

    def _reads_marks(self, quantity: Quantity) -> bool:
        return bool(self.marks) and any(
            mark.coordinate in trees.counts_in(quantity.tree) for mark in self.marks
        )

    def _is_listed_for_ranges(self, budget: Budget) -> bool:
        return self.is_small

    def _begun(self) -> "SteppedChain":
        """The chain from just after the triggers of its start."""
        if not self.continuous.awaits_triggers:
            return self
        start = self.start_distribution.mapped(partial(_begun, self))
        return replace(self, continuous=self.continuous.started_from(start), awaiting=self.continuous)

    def _triggered(self, states: Ints, held: Mask, time: Fraction) -> Ints:
        if not self.continuous.network.assigned:
            return states
        network = self._events_at(time)
        states = triggers.fired(network, self.hidden, states, held)
        for species, value in network.indicators:
            states[species] = bool(value)
        return states

    def _events_at(self, time: Fraction) -> ReactionNetwork:
        """The triggers and the indicators.

        An indicator says that something is past. If a rate or a trigger changes only just after this time, the step
        from here still has the old one, so the indicators keep the values that they had just before.
        """
        schedule = self.continuous.schedule
        key: Hashable = time if self.continuous.is_timed else None
        if (known := self.kept.get(Schedule)) is None or known[0] != key:
            network = schedule.at(time)
            if network.indicators and _changes_just_after(schedule, time):
                before = schedule.at(time - self.step / 10**30)
                network = replace(network, indicators=before.indicators)
            known = self.kept[Schedule] = key, network
        return cast(ReactionNetwork, known[1])


def reactions_of(chain: Chain) -> ReactionChain | None:
    """The chain in continuous time that this one is, or that it is stepped from."""
    chain = chain.continuous if isinstance(chain, SteppedChain) else chain
    return chain if isinstance(chain, ReactionChain) else None


def _changes_just_after(schedule: Schedule, time: Fraction) -> bool:
    def forms(rates: Rates) -> str:
        return repr([each.rate for each in rates.network.reactions])

    later = [
        trees.bound(each, {TIME: time}) if has_time(each) else each
        for each in schedule.piece(time).conditions
    ]
    if repr(later) != repr([each.condition for each in schedule.at(time).triggers]):
        return True
    return forms(schedule.rates_at(time)) != forms(schedule.rates_after(time))


def _begun(chain: SteppedChain, start: Start) -> Start:
    held = np.zeros((len(chain.continuous.network.triggers), start.states.shape[1]), bool)
    states = chain.finished(start.states, held, Fraction(0))
    distinct, probabilities = summed(states, start.probabilities)
    return replace(start, states=distinct, probabilities=probabilities, time=Fraction(0))


def _at_start(mark: Mark, start: Start) -> Ints:
    return mark.value.of(np.vstack([start.states, zeros(start)]))
