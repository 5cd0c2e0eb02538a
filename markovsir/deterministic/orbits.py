"""The solution of a reaction network's ODE, over time intervals that end at events, or double until equilibrium."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.clock import Clock
from markovsir.chains.rates import Rates
from markovsir.chains.reactions import Trigger, as_declared
from markovsir.chains.schedule import Schedule
from markovsir.deterministic import rest
from markovsir.deterministic.rest import Envelope
from markovsir.deterministic.segments import MOST_PEOPLE, Integrator, Segment
from markovsir.deterministic.vector_fields import OdeSystem, Position, VectorField, fill_rates
from markovsir.epidemic.roles import Roles
from markovsir.errors import InvalidModel, TooLarge
from markovsir.expressions import trees
from markovsir.expressions.pieces import has_time
from markovsir.expressions.programs import Program
from markovsir.expressions.resolution import Resolution
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.runtime.kernels import interrupted, kernel

#: Evaluations of the rates, in the search for an equilibrium and on the way to a finite time.
_MOST_UNTIL_REST, _MOST_UNTIL_TIME = 200_000, 1_000_000
#: An event takes as long as so many evaluations.
_EVALUATIONS_PER_EVENT = 100
#: Where rates depend on the time, a segment has at most so many cells of a mesh, whose lengths are within this ratio.
_MOST_CELLS, _MOST_RATIO = 200, 8
_SECONDS_PER_INSTRUCTION = 5e-9


class Orbit:
    def __init__(self, rates: Rates, roles: Roles, initial: tuple[float, ...]) -> None:
        self._rates, self.system = rates, OdeSystem(rates.network, roles)
        reactions = tuple(
            each._replace(rate=as_declared(each.rate), needs=()) for each in rates.network.reactions
        )
        self._schedule = Schedule(
            Rates(replace(rates.network, reactions=reactions, indicators=()), rates.values)
        )
        #: The states at the breakpoints. They differ from those just before and just after if triggers fire.
        self._instants: dict[float, Floats] = {}
        start = np.array([*initial[: self.system.size], 0.0])
        state, field = self._crossed(
            Position(self.system, start, [False] * len(rates.network.triggers)), Fraction(0)
        )
        #: Where the next segment starts.
        self._next = Segment(np.zeros(1), lambda _: state[:, None], state, field)
        #: Each edge after the first is the time at which a segment ends.
        self._segments: list[Segment] = []
        self._edges, self._evaluations = [0.0], 0
        self._rest: Floats | None = None
        read = set().union(*map(trees.counts_in, self._schedule.network.expressions()))
        self._is_read = np.array([k in read for k in range(start.size)])
        self._is_read[:-1] |= bool(rates.network.delay)
        self._restart_windows()

    def at(self, times: Floats) -> Floats:
        """The states at increasing times, one per column."""
        while self._rest is None and self._edges[-1] <= times[-1]:
            self._extend(_MOST_UNTIL_REST if times[-1] == math.inf else _MOST_UNTIL_TIME)
        states = np.repeat(
            (self._next.end if self._rest is None else self._rest)[:, None], times.size, axis=1
        )
        firsts = np.searchsorted(times, self._edges)
        for segment, edge, first, end in zip(self._segments, self._edges, firsts, firsts[1:], strict=False):
            if first < end:
                states[:, first:end] = segment.states(times[first:end] - edge)
        for column in np.flatnonzero(np.isin(times, list(self._instants))):
            states[:, column] = self._instants[times[column]]
        # A count that rises without end does so at a constant rate once the others rest.
        if (is_endless := np.isinf(states) & np.isfinite(times)).any():
            slopes = self._next.field.slopes(self._edges[-1], states[:, -1])
            rows, columns = np.nonzero(is_endless)
            states[is_endless] = self._next.end[rows] + slopes[rows] * (times[columns] - self._edges[-1])
        return np.where(states < rest.NOISE, 0, states)

    def incidence(self, times: Floats, states: Floats) -> Floats:
        """The new cases per unit of time, without those that triggers add. At an event, it is the rate just after."""
        fields = [segment.field for segment in (*self._segments, self._next)]
        places = np.searchsorted(self._edges, times, "right") - 1
        return np.array(
            [
                fields[place].slopes(time if time < math.inf else self._edges[-1], state)[-1]
                for place, time, state in zip(places, times, states.T, strict=True)
            ]
        )

    def grid(self) -> Floats:
        """The times of the integrator's steps, up to equilibrium."""
        self.at(np.array([math.inf]))
        steps = [edge + segment.grid for edge, segment in zip(self._edges, self._segments, strict=False)]
        return np.unique(np.concatenate(steps))

    def largest(self, members: tuple[int, ...]) -> float:
        """The maximum over time of the total of these species."""
        from scipy.optimize import minimize_scalar

        def negated(segment: Segment, times: Any) -> Any:
            return -segment.states(times)[list(members)].sum(axis=0)

        instants = self.at(np.array([*self._instants, math.inf]))
        minima = [-instants[list(members)].sum(axis=0).max()]
        for segment in self._segments:
            values = negated(segment, segment.grid)
            around = segment.grid[max((k := int(values.argmin())) - 1, 0) : k + 2]
            options: Any = {"xatol": 1e-9 * (around[-1] - around[0])}
            found = minimize_scalar(
                partial(negated, segment), bounds=(around[0], around[-1]), method="bounded", options=options
            )
            minima += [values[k], found.fun]
        return -float(min(minima))

    def by_euler(self, times: Floats, dt: float, budget: Budget) -> Floats:
        """The states by Euler's method. A time between two steps gets the state at the earlier one."""
        network, system, program = self._schedule.network, self.system, self._next.field.program
        if network.is_timed or network.triggers or any(map(trees.has_jumps, network.expressions())):
            raise InvalidModel(
                "Euler's method would step over the times at which rates change or triggers fire. Leave method out."
            )
        steps = np.floor(Clock(Fraction(dt)).steps(times))
        seconds = steps[-1] * _SECONDS_PER_INSTRUCTION * (program.codes.size + system.changes.size)
        state = self._instants[0].copy()
        states = np.empty((times.size, state.size))
        with Job(
            budget, "Euler's method", Cost(steps[-1], seconds, 0), "a larger dt, or earlier times"
        ) as job:
            buffers = state, program.new_stack(), np.empty(len(system.changes)), states
            failed_at = job.run(
                partial(_take_steps, program, system.sources, dt * system.changes, steps, *buffers)
            )
        if failed_at:
            raise InvalidModel(
                f"With dt={dt:g}, Euler's method makes a count negative at t = {failed_at * dt:g}. Use a smaller dt."
            )
        return states.T

    def _extend(self, most_evaluations: int) -> None:
        now, before = self._edges[-1], self._next
        if before.end[:-1].max() > MOST_PEOPLE:
            raise TooLarge(
                f"The ODE grows without end: {self.system.network.species[before.end[:-1].argmax()]} passes "
                f"{MOST_PEOPLE:g} at t = {now:g}. Ask solve() for earlier times."
            )
        if self._evaluations > most_evaluations or now > 1e200:
            raise TooLarge(
                f"The ODE has not come to rest by t = {now:g}, and is followed no further. It may oscillate, or be "
                "at its threshold. Ask solve() for earlier times."
            )
        breakpoint = self._piece.end
        end = min(self._window_end, float(breakpoint))
        end, step = self._resolved(now, end)
        length = float(self._rates.fixed_stay) if self.system.network.delay else end - now
        integrator = Integrator(before.field, now, length, step)
        segment = following = integrator.after(before)
        is_cut = segment.grid[-1] < length
        end = min(now + segment.grid[-1], end) if is_cut else end
        is_event = bool((segment.field.guards(end, segment.end) < 0).any()) or is_cut
        if is_event or end == float(breakpoint):
            position = segment.field.left_at(now + segment.grid[-1], segment.end)
            if is_event:
                state, field = self._entered(position, Fraction(end))
            if end == float(breakpoint):
                state, field = self._crossed(position, Fraction(breakpoint))
            is_reset = position.assigned.intersection(self.system.roles.infected)
            following = segment._replace(
                end=state, field=field, scaled_infected=None if is_reset else segment.scaled_infected
            )
            self._evaluations += _EVALUATIONS_PER_EVENT
        self._segments.append(segment)
        self._edges.append(end)
        self._next, self._evaluations = following, self._evaluations + integrator.evaluations
        if is_event:
            self._restart_windows()
        else:
            self._watch(segment)

    def _crossed(self, position: Position, time: Fraction) -> tuple[Floats, VectorField]:
        """Go through a breakpoint."""
        position.fire(self._schedule.at(time).triggers)
        self._instants[float(time)] = position.state
        self._piece = self._schedule.piece(time)
        return self._entered(position, time)

    def _entered(self, position: Position, time: Fraction) -> tuple[Floats, VectorField]:
        triggers = [
            Trigger(condition, each.assignments, each.label)
            for condition, each in zip(self._piece.conditions, self._schedule.at(time).triggers, strict=True)
        ]
        rates = [each.rate for each in self._piece.rates.network.reactions]
        field = position.vector_field(rates, triggers, float(time))
        return position.state, field

    def _resolved(self, start: float, end: float) -> tuple[float, float]:
        """The end of a segment, and a step so short that the integrator cannot pass over a pulse in a rate."""
        rates = [each.rate for each in self._piece.rates.network.reactions if has_time(each.rate)]
        if not rates or end <= start:
            return end, math.inf
        counts = np.ceil(np.clip(self._next.end, 0, 2**53)).astype(np.int64)
        reached, shortest, longest = start, math.inf, 0.0
        for time in islice(Resolution(rates, counts[:, None]).mesh(start, end), _MOST_CELLS):
            step = time - reached
            if max(longest, step) > _MOST_RATIO * min(shortest, step):
                break
            reached, shortest, longest = time, min(shortest, step), max(longest, step)
        return reached, min(shortest, (reached - start) / 4)

    def _restart_windows(self) -> None:
        """What came before a change says nothing about the rest after it."""
        self._origin: float = self._edges[-1]
        self._windows: list[Envelope] = []
        self._ends = [self._next.end]
        self._open: Envelope | None = None
        if self.system.network.delay:
            length = float(self._rates.fixed_stay)
        else:
            length = 1 / float(self._per_person(self._next.end).max() or 1)
            # Rates that are slow now tell nothing of how soon they will change.
            length = min(length, self._origin or (1 if self.system.network.is_timed else math.inf))
        self._window_end: float = self._origin + max(length, 1e-6 * self._origin)

    def _watch(self, segment: Segment) -> None:
        """Add a segment to the open window. When that is full, see whether the ODE rests."""
        now, network = self._edges[-1], self.system.network
        if network.is_timed:
            states = np.column_stack([segment.states(segment.grid), self._next.end])
            log = segment.most_log_infected() if segment.most_log_infected else math.nan
            window = Envelope(states.min(axis=1), states.max(axis=1), log)
            self._open = window = self._open.joined(window) if self._open else window
        else:
            window = Envelope(
                segment.end, segment.end, segment.scaled_infected[0] if segment.scaled_infected else math.nan
            )
        if now < self._window_end:
            return
        elapsed, self._open = now - self._origin, None
        self._windows.append(window)
        self._ends.append(self._next.end)
        self._window_end = now + (float(self._rates.fixed_stay) if network.delay else elapsed)
        if len(self._windows) < 2:
            return
        if (limit := rest.limit(self._windows[-2], window, self._next.end, self._is_read)) is None:
            return
        # A flow whose time scale exceeds the elapsed time may not have shown yet, so this is not equilibrium.
        is_endless = np.isinf(limit)
        per_person = self._per_person(np.where(is_endless, 0, limit))
        if ((per_person > 0) & (per_person * elapsed < 2)).any():
            return
        earlier, later = np.diff(self._ends[-3:], axis=0)[:, is_endless]
        slopes = self._next.field.slopes(now, np.where(is_endless, 0, limit))[is_endless]
        is_steady = np.allclose(later, slopes * elapsed / 2, rtol=1e-9, atol=0) and (later >= earlier).all()
        if not is_steady:
            return
        remaining, next_change = self._schedule.remaining(Fraction(self._origin))
        if next_change <= now:
            self._restart_windows()
        elif next_change == math.inf and rest.repeats(
            remaining.network, self._origin + elapsed / 4, elapsed / 4
        ):
            self._rest = limit

    def _per_person(self, state: Floats) -> Floats:
        """Each rate, per person in its source. A rate that is undefined there counts as 0."""
        sources = np.array([each.source for each in self.system.network.reactions])
        rates = self._next.field.raw_rates(self._edges[-1], state)[: sources.size]
        return np.nan_to_num(rates / np.where(sources < 0, 1, np.maximum(state[sources], 1)), posinf=0)


@kernel
def _take_steps(
    program: Program,
    sources: Ints,
    changes: Floats,
    steps: Floats,
    state: Floats,
    stack: Floats,
    rates: Floats,
    states: Floats,
    watch: Floats,
) -> int:
    """Returns the step that makes a count negative, or 0."""
    done = 0
    for row in range(steps.size):
        while done < steps[row] and not interrupted(watch, 1):
            fill_rates(program, sources, state, stack, rates)
            done += 1
            for compartment in range(state.size):
                for kind in range(rates.size):
                    state[compartment] += rates[kind] * changes[kind, compartment]
                if not state[compartment] >= 0:
                    return done
        for compartment in range(state.size):
            states[row, compartment] = state[compartment]
    return 0
