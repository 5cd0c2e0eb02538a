"""The ODE over one interval of time. A state is the count of each species, and then the new cases so far."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from markovsir.arrays import Floats
from markovsir.deterministic.vector_fields import VectorField
from markovsir.errors import InvalidModel, TooLarge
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
#: A segment ends where a count passes this.
MOST_PEOPLE = 1e40
#: This lock has two reasons. In older SciPy, all threads share the state of LSODA. And two threads that hid
#: warnings at once could leave them hidden.
_LSODA = Lock()


class Segment(NamedTuple):
    #: The integrator's steps, from 0 to the segment's length.
    grid: Floats
    #: A function from times since the segment's start to states, one per column.
    states: Callable[[Any], Floats]
    end: Floats
    field: VectorField
    #: At the end: the logarithm of the total infected, which may underflow a float, and each species' share of it.
    scaled_infected: tuple[float, Floats] | None = None
    #: Where that is known, a function that gives the largest such logarithm in the segment.
    most_log_infected: Callable[[], float] | None = None
    #: For a fixed period: how many of the people in the delayed compartment at the end remain a given time later.
    staying: Callable[[Any], Any] | None = None


class _Stalled(ArithmeticError):
    pass


class _Steps(NamedTuple):
    times: Floats
    #: A function from times to the variables that were integrated.
    variables: Callable[[Any], Floats]
    last: Floats


class Integrator:
    """It follows one vector field from one time. Its own times are counted from then."""

    def __init__(self, field: VectorField, origin: float, length: float, longest_step: float) -> None:
        self._field, self._system = field, field.system
        self._origin, self._length, self._longest_step = origin, length, longest_step
        self.evaluations = 0

    def after(self, before: Segment) -> Segment:
        """The segment is shorter than was asked if the vector field ends sooner."""
        if delay := self._system.network.delay:
            return self._delayed(before, delay.source)
        if self._can_fade(before) and (segment := self._rescaled(before)):
            return segment
        steps = self._solved(self._slopes, before.end)
        return self._checked(Segment(*steps, self._field))

    def _slopes(self, time: float, state: Floats) -> Floats:
        return self._field.slopes(self._origin + time, state)

    def _can_fade(self, before: Segment) -> bool:
        """Whether somebody is infected, and the flows of the infected vanish with them."""
        infected, nobody = list(self._system.roles.infected), before.end.copy()
        nobody[infected] = 0
        changes = self._system.changes[:, infected].any(axis=1)
        return bool(before.scaled_infected or before.end[infected].sum() > 0) and not any(
            np.nan_to_num(self._field.raw_rates(self._origin + time, nobody)[: changes.size])[changes].any()
            for time in np.linspace(0, self._length, 8)
        )

    def _rescaled(self, before: Segment) -> Segment | None:
        """Integrate the logarithm of the total infected, and each infected species' share of that total.

        In these variables the infection can grow again after a trough of any depth.
        """
        infected, start = np.array(self._system.roles.infected), np.append(before.end, 0)
        total = before.end[infected].sum()
        start[-1], start[infected] = before.scaled_infected or (math.log(total), before.end[infected] / total)

        def in_people(state: Floats, total: Any = None) -> Floats:
            people = state[:-1].copy()
            people[infected] *= np.exp(np.minimum(state[-1], 100)) if total is None else total
            return people

        def slopes(time: float, state: Floats) -> Floats:
            total = math.exp(min(max(state[-1], _LOG_FEW), 100))  # A trial step may overshoot.
            slopes = np.empty(state.size)
            slopes[:-1] = self._slopes(time, in_people(state, total))
            gains, shares = slopes[infected] / total, state[infected]
            slopes[-1] = growth = gains.sum() / shares.sum()
            slopes[infected] = gains - growth * shares
            return slopes

        atol = np.append(np.full(before.end.size, _FINE_ATOL), _RTOL)
        if (steps := self._try(slopes, start, atol, in_people)) is None:
            return None
        times, variables, end = steps
        return self._checked(
            Segment(
                times,
                lambda time: in_people(variables(time)),
                in_people(end),
                self._field,
                (end[-1], end[infected]),
                lambda: float(variables(times)[-1].max()),
            )
        )

    def _delayed(self, before: Segment, compartment: int) -> Segment:
        """Integrate the delay equation over one fixed period, by the method of steps.

        The people who leave the delayed compartment in this segment are those who entered it in the segment
        before.
        """
        start, present = before.end.copy(), before.end[compartment]
        start[compartment] = 0  # During the integration, this entry counts only the new arrivals.

        def in_full(time: Any, state: Floats) -> Floats:
            state, left = state.copy(), before.staying(time) if before.staying else present
            state[compartment] += left
            state[compartment + 1] += present - left
            return state

        times, variables, last = self._solved(
            lambda time, state: self._slopes(time, in_full(time, state)), start
        )
        end = last.copy()
        end[compartment + 1] += present
        return Segment(
            times,
            lambda time: in_full(time, variables(time)),
            end,
            self._field,
            staying=lambda time: last[compartment] - variables(time)[compartment],
        )

    def _checked(self, segment: Segment) -> Segment:
        system, times, states = self._system, self._origin + segment.grid, segment.states(segment.grid)
        for time, state in zip(times, states.T, strict=True) if not system.network.is_simple else ():
            rates = self._field.rates(time, state)
            if rates.min() < _NEGATIVE * max(rates.max(), 1):
                raise InvalidModel(
                    f"{system.network.reactions[rates.argmin()].label} is negative at t = {time:g}, where the ODE has "
                    f"{system.shown(state)}. Its counts need not be whole. Write the rate as max(…, 0)."
                )
        if (is_negative := states[:-1] < _NEGATIVE).any():
            step, compartment = np.argwhere(is_negative.T)[0]
            name, rates = system.roles.species[compartment], self._field.rates(times[step], states[:, step])
            label = system.network.reactions[int(np.argmin(rates * system.changes[:, compartment]))].label
            raise InvalidModel(
                f"{label} goes on taking people out of {name} when the ODE has emptied it. A rate is for the whole "
                f"compartment, so it needs a factor such as {name} or min({name}, 1)."
            )
        return segment

    def _solved(self, slopes: Callable[[float, Floats], Floats], start: Floats) -> _Steps:
        for atol in (_FINE_ATOL, _COARSE_ATOL):
            if (steps := self._try(slopes, start, atol, lambda state: state)) is not None:
                return steps
        raise TooLarge(
            f"The ODE could not be followed for another {self._length:g} units of time after t = {self._origin:g}. "
            "Try earlier times."
        )

    def _try(
        self,
        slopes: Callable[[float, Floats], Floats],
        start: Floats,
        atol: Any,
        in_people: Callable[[Floats], Floats],
    ) -> _Steps | None:
        from scipy.integrate import LSODA, OdeSolution

        limit = self.evaluations + _MOST_EVALUATIONS

        def counted(time: float, state: Floats) -> Floats:
            self.evaluations += 1
            if self.evaluations > limit or not np.isfinite(state).all():
                raise _Stalled
            return slopes(time, state)

        def guards(time: float, variables: Floats) -> Floats:
            return self._field.guards(self._origin + time, in_people(variables))

        settings: Any = {"rtol": _RTOL, "atol": atol, "first_step": 1e-12 * self._length}
        times, parts, seen = [0.0], list[Any](), [guards(0, start)]
        try:
            with _LSODA, warnings.catch_warnings(action="ignore"):  # LSODA warns when it fails.
                solver: Any = LSODA(counted, 0, start, self._length, max_step=self._longest_step, **settings)
                while solver.status == "running" and not (parts and (seen[-1] < 0).any()):
                    solver.step()
                    if solver.status == "failed" or solver.t == times[-1]:
                        return None
                    times.append(solver.t)
                    parts.append(solver.dense_output())
                    seen.append(guards(solver.t, solver.y))
                    if in_people(solver.y)[:-1].max() > MOST_PEOPLE:
                        break
        except _Stalled:
            return None
        grid, variables = np.array(times), OdeSolution(times, parts)
        end = _first_negative(lambda time: guards(time, variables(time)), grid, np.array(seen))
        if end is None:
            return _Steps(grid, variables, solver.y.copy())
        return _Steps(np.append(grid[grid < end], end), variables, variables(end))


def _first_negative(guards: Callable[[float], Floats], grid: Floats, seen: Floats) -> float | None:
    """The first time at which a guard is negative, also between two steps. `seen` has their values at the steps."""
    from scipy.optimize import minimize_scalar

    def one(k: int, time: float) -> float:
        return float(guards(time)[k])

    found = [grid[-1]] if (seen[-1] < 0).any() else []
    padded = np.vstack([seen[1], seen, seen[-2]])
    rises = padded[:-2] - seen, padded[2:] - seen
    # Around a local minimum, a guard falls below its value at the step by less than it changes in a few steps.
    for step, k in np.argwhere((np.minimum(*rises) >= 0) & (seen >= 0) & (seen < 4 * np.maximum(*rises))):
        bounds = grid[max(step - 1, 0)], grid[min(step + 1, grid.size - 1)]
        options: Any = {"xatol": 1e-6 * (bounds[1] - bounds[0])}
        lowest = minimize_scalar(partial(one, k), bounds=bounds, method="bounded", options=options)
        if lowest.fun < 0:
            found.append(lowest.x)
    if not found:
        return None
    late = float(min(found))
    early = float(grid[grid < late][-1])
    for _ in range(60):
        middle = (early + late) / 2
        early, late = (early, middle) if (guards(middle) < 0).any() else (middle, late)
    return late
