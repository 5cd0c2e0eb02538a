"""The solution of a reaction network's ODE, over time intervals that double in length until equilibrium."""

import math
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from markovsir.arrays import Floats
from markovsir.chains.clock import Clock
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.structure import has_cycles
from markovsir.deterministic.pieces import Equations, Piece, fill_rates
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel, TooLarge
from markovsir.expressions.programs import Program
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.runtime.kernels import interrupted, kernel

#: At equilibrium, each count changes by at most this fraction of itself, or is falling and below this many people.
_AT_REST = 1e-11
#: A count below this is numerical noise, and is given as 0.
_NOISE = 1e-36
_MOST_EVALUATIONS = 200_000
_SECONDS_PER_INSTRUCTION = 5e-9


class Orbit:
    def __init__(self, epidemic: Epidemic[ReactionChain]) -> None:
        self._epidemic, self.equations = epidemic, Equations(epidemic)
        self._start = np.array([*epidemic.chain.initial, 0.0])
        #: The first piece has length 0 and holds the start. Each edge is the time at which a piece ends.
        self._pieces = [Piece(np.zeros(1), lambda _: self._start[:, None], self._start)]
        self._edges = [0.0]
        self._rest: Floats | None = None

    def at(self, times: Floats) -> Floats:
        """The states at increasing times, one per column."""
        while self._rest is None and self._edges[-1] <= times[-1]:
            self._extend()
        states = np.repeat((self._start if self._rest is None else self._rest)[:, None], times.size, axis=1)
        firsts = np.searchsorted(times, self._edges)
        for piece, edge, first, end in zip(self._pieces[1:], self._edges, firsts, firsts[1:], strict=False):
            if first < end:
                states[:, first:end] = piece.states(times[first:end] - edge)
        states[:, times == 0] = self._start[:, None]
        return np.where(states < _NOISE, 0, states)

    def grid(self) -> Floats:
        """The times of the integrator's steps, up to equilibrium."""
        self.at(np.array([math.inf]))
        steps = [edge + piece.grid for edge, piece in zip(self._edges, self._pieces[1:], strict=False)]
        return np.unique(np.concatenate(steps))

    def largest(self, members: tuple[int, ...]) -> float:
        """The maximum over time of the total of these species."""
        from scipy.optimize import minimize_scalar

        def negated(piece: Piece, times: Any) -> Any:
            return -piece.states(times)[list(members)].sum(axis=0)

        self.at(np.array([math.inf]))
        minima = []
        for piece in self._pieces[1:]:
            values = negated(piece, piece.grid)
            around = piece.grid[max((k := int(values.argmin())) - 1, 0) : k + 2]
            options: Any = {"xatol": 1e-9 * (around[-1] - around[0])}
            found = minimize_scalar(
                partial(negated, piece), bounds=(around[0], around[-1]), method="bounded", options=options
            )
            minima += [values[k], found.fun]
        return -float(min(minima))

    def by_euler(self, times: Floats, dt: float, budget: Budget) -> Floats:
        """The states by Euler's method. A time between two steps gets the state at the earlier one."""
        steps = np.floor(Clock(Fraction(dt)).steps(times))
        seconds = (
            steps[-1]
            * _SECONDS_PER_INSTRUCTION
            * (self._epidemic.chain.rates.program.codes.size + self.equations.changes.size)
        )
        states, state = np.empty((times.size, self._start.size)), self._start.copy()
        with Job(
            budget, "Euler's method", Cost(steps[-1], seconds, 0), "a larger dt, or earlier times"
        ) as job:
            buffers = state, self.equations.stack, np.empty(len(self.equations.changes)), states
            failed_at = job.run(
                partial(
                    _take_steps,
                    self._epidemic.chain.rates.program,
                    dt * self.equations.changes,
                    steps,
                    *buffers,
                )
            )
        if failed_at:
            raise InvalidModel(
                f"With dt={dt:g}, Euler's method makes a count negative at t = {failed_at * dt:g}. Use a smaller dt."
            )
        return states.T

    def _extend(self) -> None:
        now, before, delay = self._edges[-1], self._pieces[-1], self._epidemic.chain.network.delay
        if self.equations.evaluations > _MOST_EVALUATIONS or now > 1e200:
            raise TooLarge(
                f"The ODE has not come to rest by t = {now:g}, and is followed no further. It may oscillate, or be "
                "at its threshold. Ask solve() for earlier times."
            )
        length = (
            float(self._epidemic.chain.rates.fixed_stay)
            if delay
            else now or 1 / float(self._per_person(self._start).max() or 1)
        )
        self._pieces.append(self.equations.after(before, length))
        self._edges.append(now + length)
        self._rest = self._at_rest(before, self._pieces[-1], now)

    def _at_rest(self, before: Piece, after: Piece, elapsed: float) -> Floats | None:
        is_spent = (after.end < _AT_REST) & ((after.end < before.end) | (after.end < _NOISE))
        is_still = np.abs(after.end - before.end) <= _AT_REST * before.end
        rest = np.where(is_spent & ~is_still, 0, after.end)
        is_rising = (
            before.scaled_infected
            and after.scaled_infected
            and after.scaled_infected[0] > before.scaled_infected[0] + _AT_REST
        )
        # If the network has cycles, the count of cases grows for ever, so it is left out of the test.
        is_done = (is_spent | is_still)[
            : -1 if has_cycles(self._epidemic.chain.rates.possible_moves) else None
        ].all() and not is_rising
        # A flow whose time scale exceeds the elapsed time may not have shown yet, so this is not equilibrium.
        per_person = self._per_person(rest)
        return (
            rest
            if elapsed and is_done and not ((per_person > 0) & (per_person * elapsed < 1)).any()
            else None
        )

    def _per_person(self, state: Floats) -> Floats:
        """Each rate, per person in its source. A rate that is undefined there counts as 0."""
        rates = np.empty(len(self._epidemic.chain.rates.reactions))
        fill_rates(self._epidemic.chain.rates.program, np.maximum(state, 0), self.equations.stack, rates)
        return np.nan_to_num(
            rates / np.maximum(state[self._epidemic.chain.rates.float_rates.sources], 1), posinf=0
        )


@kernel
def _take_steps(
    program: Program,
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
            fill_rates(program, state, stack, rates)
            done += 1
            for compartment in range(state.size):
                for kind in range(rates.size):
                    state[compartment] += rates[kind] * changes[kind, compartment]
                if not state[compartment] >= 0:
                    return done
        for compartment in range(state.size):
            states[row, compartment] = state[compartment]
    return 0
