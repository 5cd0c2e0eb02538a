"""Further passes over the states that a course has used.

Backwards they give h(x, t), the probability of never meeting what the chain avoids. Forwards they carry more than the
mass. A path that leaves those states counts as 0, and has no more than the probability that the course has dropped.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.quantities import Condition, Quantity
from markovsir.chains.schedule import Schedule
from markovsir.chains.states import numbered, values_at
from markovsir.expressions import trees
from markovsir.expressions.evaluation import partly_evaluated
from markovsir.expressions.resolution import Resolution
from markovsir.expressions.trees import Expression
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.solvers.schedules.course import LEAST_SMOOTH_TOL, Course, Jump
from markovsir.solvers.schedules.fluxes import Flux, PolynomialFlux, interpolated
from markovsir.solvers.uniformization.listed_window import NODES, ListedStep
from markovsir.solvers.uniformization.projection import Projection, integrated

#: The relative error that a second pass of the integrator is taken to add.
REPLAY_ROUNDING = 1e-9


class StateValues(NamedTuple):
    """In each row a function of the state, or a distribution, which is 0 in all other states."""

    states: Ints
    values: Floats

    def at(self, states: Ints) -> Floats:
        return np.array([values_at(states, self.states, row) for row in self.values])


class Replay:
    def __init__(self, course: Course, budget: Budget, error: float) -> None:
        """The course has kept its history. `error` is the absolute error that a probability may have."""
        assert course.history is not None
        self._history, self._budget, self._error = course.history, budget, error
        self._chain, self._origin = course.chain, float(course.chain.time)
        self._avoided = course.chain.avoided

    def chances(self, last: StateValues) -> list[StateValues]:
        """h before each part of the history, and after the last."""
        found = [last]
        with self._job() as job:
            for part in reversed(self._history):
                if isinstance(part, Jump):
                    values = found[-1].at(part.after) * ~self._avoided.holds(part.at)
                    found.append(StateValues(part.states, values))
                else:
                    found.append(
                        StateValues(part.projection.states, self._backwards(part, found[-1], job)[None])
                    )
        return found[::-1]

    def arrivals(
        self, start: StateValues, target: Condition, chances: list[StateValues]
    ) -> tuple[list[tuple[float, float]], list[Flux], StateValues]:
        """The atoms and fluxes of the paths that reach a target and never meet what is avoided, and the rest."""
        atoms, fluxes, law = [], [], start

        def arrive(time: float, states: Ints, masses: Floats, weights: Floats) -> StateValues:
            is_met = target.holds(states)
            atoms.append((time - self._origin, float(masses[is_met] @ weights[is_met])))
            return StateValues(states, (masses * ~is_met)[None])

        with self._job() as job:
            law = arrive(self._origin, start.states, start.values[0], chances[0].at(start.states)[0])
            for part, before, after in zip(self._history, chances, chances[1:], strict=False):
                if isinstance(part, Jump):
                    weights = before.at(part.states)[0]
                    law = arrive(float(part.time), part.at, law.at(part.states)[0], weights)
                    law = _merged(arrive(float(part.time), part.after, law.values[0], weights))
                else:
                    flux = self._smooth_flux if part.projection.is_smooth else self._constant_flux
                    own, law = flux(part, law, target, after, job)
                    fluxes += own
        return [each for each in atoms if each[1]], fluxes, law

    def moments(self, start: StateValues, quantity: Quantity, order: int) -> StateValues:
        """For k up to the order, E[Y^k; the state] at the end, where Y is the integral of the quantity until then."""
        law = StateValues(start.states, np.pad(start.values, ((0, order), (0, 0))))
        schedule, orders = Schedule(self._chain.rates, (quantity.tree,)), np.arange(1, order + 1)[:, None]
        with self._job() as job:
            for part in self._history:
                if isinstance(part, Jump):
                    law = _merged(
                        StateValues(part.after, law.at(part.states) * ~self._avoided.holds(part.at))
                    )
                    continue
                projection = part.projection
                (own,) = schedule.piece(projection.chain.time).further
                speeds = partly_evaluated(own, projection.states)

                def slope(
                    time: float, flat: Floats, projection: Projection = projection, speeds: Any = speeds
                ) -> Floats:
                    rows, speed = flat.reshape(order + 1, -1), trees.float_values(speeds, np.array([time]))
                    if (least := np.where(rows[0] > 0, speed, 0).min()) < -1e-12 * np.abs(speed).max():
                        raise quantity.is_negative(least)
                    slopes = np.array([projection.slope(time, row) for row in rows])
                    slopes[1:] += orders * np.where(projection.is_expanded, speed, 0) * rows[:-1]
                    return slopes.ravel()

                *_, solver = self._integrated(
                    slope, law.at(projection.states).ravel(), part, job, further=own
                )
                law = StateValues(projection.states, solver.y.reshape(order + 1, -1) * projection.is_expanded)
        return law

    def _backwards(self, step: ListedStep, later: StateValues, job: Job) -> Floats:
        projection, values = step.projection, self._at_the_end(step, later)
        if projection.is_smooth:
            *_, solver = self._steps_back(step, values, job)
            return np.asarray(np.abs(solver.y))
        _, _, steps = projection.uniformized(
            values, step.end - step.start, self._error, job, is_backward=True
        )
        return np.asarray(sum(weight * after for weight, after in steps))

    def _at_the_end(self, step: ListedStep, later: StateValues) -> Floats:
        states = step.projection.states
        return np.asarray(later.at(states)[0] * step.projection.is_expanded * ~self._avoided.holds(states))

    def _steps_back(self, step: ListedStep, values: Floats, job: Job) -> Any:
        def slope(time: float, values: Floats) -> Floats:
            return -step.projection.slope(time, values, is_backward=True)

        return self._integrated(slope, values, step, job, is_backward=True)

    def _constant_flux(
        self, step: ListedStep, law: StateValues, target: Condition, later: StateValues, job: Job
    ) -> tuple[list[Flux], StateValues]:
        """The mass and h are both Poisson mixtures of steps, so the flux is a bilinear form in their weights."""
        from scipy.stats import poisson

        projection, duration = step.projection, step.end - step.start
        is_met, rates = target.holds(projection.states), projection.rates_at(0.0)
        reactions, sources = np.nonzero(is_met[projection.targets] & ~is_met & (rates > 0))
        targets, rates = projection.targets[reactions, sources], rates[reactions, sources]
        forwards, _, steps = projection.uniformized(
            law.at(projection.states)[0], duration, self._error, job, is_going=~is_met
        )
        masses, leaving = np.zeros(len(projection)), []
        for weight, after in steps:
            masses += weight * after
            leaving.append(after[sources] * rates)
            job.check_memory(32.0 * sources.size * len(leaving))
        backwards, _, steps = projection.uniformized(
            self._at_the_end(step, later), duration, self._error, job, is_backward=True
        )
        form = np.array(leaving) @ np.array([after[targets] for _, after in steps]).T
        start = step.start - self._origin

        def density(times: Floats) -> Floats:
            so_far = np.clip(times - start, 0, duration)[:, None]
            before = poisson.pmf(np.arange(form.shape[0]), forwards * so_far)
            to_come = poisson.pmf(np.arange(form.shape[1]), backwards * (duration - so_far))
            return np.asarray((before @ form * to_come).sum(axis=1))

        fluxes = interpolated(density, start, step.end - self._origin, self._error / duration)
        return fluxes, StateValues(projection.states, (masses * (~is_met & projection.is_expanded))[None])

    def _smooth_flux(
        self, step: ListedStep, law: StateValues, target: Condition, later: StateValues, job: Job
    ) -> tuple[list[Flux], StateValues]:
        from scipy.integrate import OdeSolution

        projection, edges, pieces = step.projection, [step.end], []
        is_met, fluxes = target.holds(projection.states), list[Flux]()
        for solver in self._steps_back(step, self._at_the_end(step, later), job):
            edges.append(solver.t)
            pieces.append(solver.dense_output())
            job.check_memory(64.0 * len(projection) * len(pieces))
        chances, slope = OdeSolution(edges, pieces), partial(projection.slope, is_going=~is_met)
        for solver in self._integrated(slope, law.at(projection.states)[0], step, job):
            times = solver.t_old + (NODES + 1) / 2 * (solver.t - solver.t_old)
            rows = zip(times, solver.dense_output()(times).T, chances(times).T, strict=True)
            values = [slope(time, masses)[is_met] @ weights[is_met] for time, masses, weights in rows]
            fluxes.append(
                PolynomialFlux(solver.t_old - self._origin, solver.t - self._origin, np.array(values))
            )
        return fluxes, StateValues(projection.states, (solver.y * (~is_met & projection.is_expanded))[None])

    def _integrated(
        self,
        slope: Callable[[float, Floats], Floats],
        values: Floats,
        step: ListedStep,
        job: Job,
        *,
        further: Expression = Fraction(0),
        is_backward: bool = False,
    ) -> Any:
        ends = (step.end, step.start) if is_backward else (step.start, step.end)
        resolution = Resolution(
            [further, *step.projection.chain.network.expressions()], step.projection.states
        )
        return integrated(
            slope, values, *ends, max(self._error, LEAST_SMOOTH_TOL / 1e4) / values.size, resolution, job
        )

    def _job(self) -> Job:
        sizes = [len(part.projection) for part in self._history if isinstance(part, ListedStep)]
        return Job(
            self._budget,
            "Going over the course again",
            Cost(100.0 * sum(sizes), 0.01 * math.sqrt(len(sizes)), 0),
        )


def _merged(law: StateValues) -> StateValues:
    distinct, numbers = numbered(law.states)
    return StateValues(
        distinct, np.array([np.bincount(numbers, row, distinct.shape[1]) for row in law.values])
    )
