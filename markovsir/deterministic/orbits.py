"""The solution of a scheme's equations, piece by piece, until it comes to rest.

A state is the count of each place, and then the new cases so far. Pieces double in length. With a stay of
fixed length τ each is τ long, and those who leave in one piece are those who came in the one before (the method
of steps).
"""

import math
import warnings
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from markovsir.arrays import Floats
from markovsir.budget import Budget, Cost
from markovsir.clock import Clock
from markovsir.errors import InvalidModel, TooLarge
from markovsir.expressions import programs
from markovsir.expressions.programs import Program
from markovsir.jobs import Job
from markovsir.kernels import interrupted, kernel
from markovsir.schemes import Scheme

_RTOL = 1e-12
#: Counts are followed relative to themselves, as one that is tiny in a trough may grow again. That fails where
#: a count reaches 0 in a finite time, and the second tolerance is then used.
_ATOLS = (1e-60, 1e-13)
#: At rest, no count changes by more than this part of itself, or else it is falling and below this many people.
_AT_REST = 1e-11
_MOST_EVALUATIONS, _MOST_IN_A_PIECE = 10**6, 10**5
_SECONDS_PER_INSTRUCTION = 5e-9


class _Piece(NamedTuple):
    start: float
    #: The integrator's steps, from 0 to the piece's length.
    grid: Floats
    #: From times since its start to states, one per column.
    states: Callable[[Any], Floats]


class _Stalled(ArithmeticError):
    pass


class Orbit:
    def __init__(self, scheme: Scheme) -> None:
        self._scheme, self._stack = scheme, scheme.program.new_stack()
        self._changes = np.column_stack([scheme.changes, scheme.infects]).astype(float)
        self._pieces: list[_Piece] = []
        self._now, self._state = 0.0, np.array([*scheme.initial, 0.0])
        self._is_at_rest, self._evaluations = False, 0
        #: Of those who are in the fixed place now, how many are still there some time later.
        self._staying: Callable[[Any], Any] = lambda _: (
            scheme.initial[scheme.delay.place] if scheme.delay else 0
        )

    def at(self, times: Floats) -> Floats:
        """At rising times, one state per column."""
        while not self._is_at_rest and self._now <= times[-1]:
            self._extend()
        states = np.repeat(self._state[:, None], times.size, axis=1)
        firsts = np.searchsorted(times, [*(piece.start for piece in self._pieces), self._now])
        for piece, first, end in zip(self._pieces, firsts, firsts[1:], strict=False):
            if first < end:
                states[:, first:end] = piece.states(times[first:end] - piece.start)
        states[:, times == 0] = np.array([[*self._scheme.initial, 0]]).T
        return np.where(np.abs(states) < _ATOLS[0] * 1e5, 0, np.abs(states))  # The sign of noise around 0.

    def grid(self) -> Floats:
        """The integrator's steps until it is at rest."""
        self.at(np.array([math.inf]))
        return np.unique(np.concatenate([piece.start + piece.grid for piece in self._pieces]))

    def largest(self, places: tuple[int, ...]) -> float:
        """Of the sum of these places."""
        from scipy.optimize import minimize_scalar

        def depth(piece: _Piece, times: Any) -> Any:
            return -piece.states(times)[list(places)].sum(axis=0)

        self.at(np.array([math.inf]))
        lows = []
        for piece in self._pieces:
            depths = depth(piece, piece.grid)
            around = piece.grid[max((k := int(depths.argmin())) - 1, 0) : k + 2]
            options: Any = {"xatol": 1e-9 * (around[-1] - around[0])}
            found = minimize_scalar(
                partial(depth, piece), bounds=(around[0], around[-1]), method="bounded", options=options
            )
            lows += [depths[k], found.fun]
        return -float(min(lows))

    def rates(self, state: Floats) -> Floats:
        rates = np.empty(len(self._changes))
        _fill_rates(self._scheme.program, np.maximum(state, 0), self._stack, rates)
        if not math.isfinite(rates.sum()):
            label = self._scheme.transitions[int(np.argmin(np.isfinite(rates)))].label
            raise InvalidModel(
                f"{label} is not a finite number where the ODE has {self._scheme.shown(state.round(6))}."
            )
        return rates

    def by_euler(self, times: Floats, dt: float, budget: Budget) -> Floats:
        """A time between two steps gets the state at the earlier."""
        steps = np.floor(Clock(Fraction(dt)).steps(times))
        seconds = (
            steps[-1] * _SECONDS_PER_INSTRUCTION * (self._scheme.program.codes.size + self._changes.size)
        )
        states, state = np.empty((times.size, self._state.size)), np.array([*self._scheme.initial, 0.0])
        with Job(
            budget, "Euler's method", Cost(steps[-1], seconds, 0, (0, 0)), "a larger dt, or earlier times"
        ) as job:
            room = state, self._stack, np.empty(len(self._changes)), states
            failed_at = job.run(partial(_take_steps, self._scheme.program, dt * self._changes, steps, *room))
        if failed_at:
            raise InvalidModel(
                f"With dt={dt:g}, Euler's method makes a count negative at t = {failed_at * dt:g}. Use a smaller dt."
            )
        return states.T

    def _extend(self) -> None:
        if self._evaluations > _MOST_EVALUATIONS or self._now > 1e200:
            raise TooLarge(
                f"The ODE has not come to rest by t = {self._now:g}, and is followed no further. Try earlier times."
            )
        before, delay, staying = self._state, self._scheme.delay, self._staying
        length = float(delay.stay) if delay else self._now or self._first_length()
        start = before.copy()
        if delay:  # Its entry counts only those who come during this piece.
            start[delay.place] = 0

        def in_full(time: Any, state: Floats) -> Floats:
            if delay:
                state, left = state.copy(), staying(time)
                state[delay.place] += left
                state[delay.place + 1] += before[delay.place] - left
            return state

        solution = self._solve(
            lambda time, state: self.rates(in_full(time, state)) @ self._changes, start, length
        )
        self._pieces.append(_Piece(self._now, solution.t, lambda time: in_full(time, solution.sol(time))))
        self._now, self._state = self._now + length, solution.y[:, -1].copy()
        if delay:
            self._state[delay.place + 1] += before[delay.place]
            self._staying = lambda time: solution.y[delay.place, -1] - solution.sol(time)[delay.place]
        self._check_rest(before)

    def _check_rest(self, before: Floats) -> None:
        is_spent = (self._state < _AT_REST) & ((self._state < before) | (self._state < _ATOLS[0] * 1e5))
        is_still = np.abs(self._state - before) <= _AT_REST * before
        # New cases go on for ever where people go round in circles.
        if self._pieces[-1].start and (is_spent | is_still)[: -1 if self._scheme.has_cycles else None].all():
            self._state[is_spent & ~is_still], self._is_at_rest = 0, True

    def _first_length(self) -> float:
        """About the mean stay of the people who move at the start."""
        per_person = self.rates(self._state) / np.maximum(self._state[self._scheme.float_rates.sources], 1)
        return 1 / float(per_person.max()) if per_person.max() > 0 else 1.0

    def _solve(self, slopes: Callable[[float, Floats], Floats], start: Floats, length: float) -> Any:
        from scipy.integrate import solve_ivp

        def counted(time: float, state: Floats) -> Floats:
            self._evaluations += 1
            if self._evaluations > limit:
                raise _Stalled
            return slopes(time, state)

        for atol in _ATOLS:
            limit = self._evaluations + _MOST_IN_A_PIECE
            try:
                with warnings.catch_warnings(action="ignore"):  # LSODA warns when it fails.
                    solution = solve_ivp(
                        counted,
                        (0, length),
                        start,
                        "LSODA",
                        dense_output=True,
                        rtol=_RTOL,
                        atol=atol,
                        first_step=1e-12 * length,
                    )
            except (_Stalled, ValueError) as error:
                if isinstance(error, InvalidModel):
                    raise
                continue
            if solution.success:
                return solution
        raise TooLarge(f"The ODE could not be followed beyond t = {self._now:g}. Try earlier times.")


@kernel
def _fill_rates(program: Program, state: Floats, stack: Floats, rates: Floats) -> None:
    for kind in range(rates.size):
        rates[kind] = programs.run(program, kind, state, stack)[0]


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
            _fill_rates(program, state, stack, rates)
            done += 1
            for place in range(state.size):
                for kind in range(rates.size):
                    state[place] += rates[kind] * changes[kind, place]
                if not state[place] >= 0:
                    return done
        for place in range(state.size):
            states[row, place] = state[place]
    return 0
