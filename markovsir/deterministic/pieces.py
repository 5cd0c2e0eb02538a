"""The ODE over one interval of time. A state is the count of each species, and then the new cases so far."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from markovsir.arrays import Floats
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.deterministic.continuity import check_continuous
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel, TooLarge
from markovsir.expressions import programs
from markovsir.expressions.programs import Program
from markovsir.runtime.kernels import kernel
from markovsir.runtime.thread_safety import Lock

_RTOL = 1e-12
#: Absolute tolerances. The first keeps a small relative error even in tiny counts. It fails if a compartment
#: empties in a finite time, and the second is then used.
_FINE_ATOL, _COARSE_ATOL = 1e-40, 1e-13
#: The logarithm of a number of infected below which the rates are taken to be linear in that number.
_LOG_FEW = -140.0
_MOST_EVALUATIONS = 50_000
#: A count below this is truly negative, and not a rounding error.
_NEGATIVE = -1e-8
#: This lock has two reasons. In older SciPy, all threads share the state of LSODA. And two threads that hid
#: warnings at once could leave them hidden.
_LSODA = Lock()


class Piece(NamedTuple):
    #: The integrator's steps, from 0 to the piece's length.
    grid: Floats
    #: A function from times since the piece's start to states, one per column.
    states: Callable[[Any], Floats]
    end: Floats
    #: At the end: the logarithm of the total infected, which may underflow a float, and each species' share of it.
    scaled_infected: tuple[float, Floats] | None = None
    #: For a fixed period: how many of the people in the delayed compartment at the end remain a given time later.
    staying: Callable[[Any], Any] | None = None


class _Stalled(ArithmeticError):
    pass


class Equations:
    def __init__(self, epidemic: Epidemic[ReactionChain]) -> None:
        for reaction in epidemic.chain.rates.reactions:
            check_continuous(reaction, "the ODE")
        self.epidemic, self.stack = epidemic, epidemic.chain.rates.program.new_stack()
        changes = epidemic.chain.network.changes
        self.changes = np.column_stack([changes, epidemic.roles.infects[: len(changes)]]).astype(float)
        self.evaluations = 0

    def rates(self, state: Floats) -> Floats:
        rates = np.empty(len(self.changes))
        fill_rates(self.epidemic.chain.rates.program, np.maximum(state, 0), self.stack, rates)
        if not math.isfinite(rates.sum()):
            label = self.epidemic.chain.rates.reactions[int(np.argmin(np.isfinite(rates)))].label
            raise InvalidModel(
                f"{label} is not a finite number where the ODE has {self.epidemic.chain.network.shown(state.round(6))}."
            )
        return rates

    def after(self, before: Piece, length: float) -> Piece:
        if self.epidemic.chain.network.delay:
            return self._delayed(before, self.epidemic.chain.network.delay.source, length)
        if (before.scaled_infected or before.end[list(self.epidemic.roles.infected)].any()) and (
            piece := self._rescaled(before, length)
        ):
            return piece
        solution = self._solved(lambda _, state: self.rates(state) @ self.changes, before.end, length)
        return self._checked(Piece(solution.t, solution.sol, solution.y[:, -1].copy()))

    def _rescaled(self, before: Piece, length: float) -> Piece | None:
        """Integrate the logarithm of the total infected, and each infected species' share of that total.

        In these variables the infection can grow again after a trough of any depth.
        """
        infected, start = np.array(self.epidemic.roles.infected), np.append(before.end, 0)
        total = before.end[infected].sum()
        start[-1], start[infected] = before.scaled_infected or (math.log(total), before.end[infected] / total)

        def in_people(state: Floats, total: Any = None) -> Floats:
            people = state[:-1].copy()
            people[infected] *= np.exp(state[-1]) if total is None else total
            return people

        def slopes(_: float, state: Floats) -> Floats:
            total = math.exp(min(max(state[-1], _LOG_FEW), 100))  # A trial step may overshoot.
            slopes = np.empty(state.size)
            slopes[:-1] = self.rates(in_people(state, total)) @ self.changes
            gains, shares = slopes[infected] / total, state[infected]
            slopes[-1] = growth = gains.sum() / shares.sum()
            slopes[infected] = gains - growth * shares
            return slopes

        atol = np.append(np.full(before.end.size, _FINE_ATOL), _RTOL)
        if (solution := self._try(slopes, start, length, atol)) is None:
            return None
        end = solution.y[:, -1]
        return self._checked(
            Piece(
                solution.t,
                lambda time: in_people(solution.sol(time)),
                in_people(end),
                (end[-1], end[infected]),
            )
        )

    def _delayed(self, before: Piece, compartment: int, length: float) -> Piece:
        """Integrate the delay equation over one fixed period, by the method of steps.

        The people who leave the delayed compartment in this piece are those who entered it in the piece
        before.
        """
        start, present = before.end.copy(), before.end[compartment]
        start[compartment] = 0  # During the integration, this entry counts only the new arrivals.

        def in_full(time: Any, state: Floats) -> Floats:
            state, left = state.copy(), before.staying(time) if before.staying else present
            state[compartment] += left
            state[compartment + 1] += present - left
            return state

        solution = self._solved(
            lambda time, state: self.rates(in_full(time, state)) @ self.changes, start, length
        )
        end = solution.y[:, -1].copy()
        end[compartment + 1] += present
        return Piece(
            solution.t,
            lambda time: in_full(time, solution.sol(time)),
            end,
            staying=lambda time: solution.y[compartment, -1] - solution.sol(time)[compartment],
        )

    def _checked(self, piece: Piece) -> Piece:
        states = piece.states(piece.grid)
        if (is_negative := states[:-1] < _NEGATIVE).any():
            step, compartment = np.argwhere(is_negative.T)[0]
            name, rates = self.epidemic.roles.species[compartment], self.rates(states[:, step])
            label = self.epidemic.chain.rates.reactions[
                int(np.argmin(rates * self.changes[:, compartment]))
            ].label
            raise InvalidModel(
                f"{label} goes on taking people out of {name} when the ODE has emptied it. A rate is for the whole "
                f"compartment, so it needs a factor such as {name} or min({name}, 1)."
            )
        return piece

    def _solved(self, slopes: Callable[[float, Floats], Floats], start: Floats, length: float) -> Any:
        for atol in (_FINE_ATOL, _COARSE_ATOL):
            if (solution := self._try(slopes, start, length, atol)) is not None:
                return solution
        raise TooLarge(
            f"The ODE could not be followed for another {length:g} units of time. Try earlier times."
        )

    def _try(self, slopes: Callable[[float, Floats], Floats], start: Floats, length: float, atol: Any) -> Any:
        from scipy.integrate import solve_ivp

        limit = self.evaluations + _MOST_EVALUATIONS

        def counted(time: float, state: Floats) -> Floats:
            self.evaluations += 1
            if self.evaluations > limit or not np.isfinite(state).all():
                raise _Stalled
            return slopes(time, state)

        settings: Any = {"dense_output": True, "rtol": _RTOL, "atol": atol, "first_step": 1e-12 * length}
        try:
            with _LSODA, warnings.catch_warnings(action="ignore"):  # LSODA warns when it fails.
                solution = solve_ivp(counted, (0, length), start, "LSODA", **settings)
        except InvalidModel:
            raise
        except (_Stalled, ValueError):  # SciPy raises ValueError if two steps have the same time.
            return None
        return solution if solution.success else None


@kernel
def fill_rates(program: Program, state: Floats, stack: Floats, rates: Floats) -> None:
    for kind in range(rates.size):
        rates[kind] = programs.run(program, kind, state, stack)[0]
