"""Choosing the engine for a chain, and running it within a budget."""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from markovsir.arrays import Floats
from markovsir.budget import Budget, Cost
from markovsir.chain import Goal
from markovsir.jobs import Job
from markovsir.rounding import ROUNDOFF, rounding_bound
from markovsir.solvers.answers import (
    Masses,
)
from markovsir.solvers.binomial import survey
from markovsir.solvers.binomial.cohorts import CohortEngine
from markovsir.solvers.binomial.engine import SCALE, Contagion, Engine, Exits, Moment, Riders, Walls
from markovsir.solvers.binomial.plane import PlaneEngine, shape_of
from markovsir.solvers.reference_discrete import DiscreteReference

SWEEP, WALK = "sweep", "stepping"
#: What is lost below the range of float64, at most.
_UNDERFLOW = 1e-300

#: An estimate of memory may be too low by this factor.
_ROOM_TO_SPARE = 4

#: Tried in turn, for a remedy.
_LARGER_TOLS = (1e-12, 1e-9, 1e-6, 1e-4, 1e-2)


def smaller(tol: float) -> float:
    """The next tol to try, on the way down to 0."""
    return tol**3 if tol > 1e-30 else 0.0


@dataclass(frozen=True)
class Runner:
    contagion: Contagion
    #: The same chain, for tails that float64 cannot hold.
    reference: DiscreteReference

    @property
    def budget(self) -> Budget:
        return self.reference.budget

    def finer(self, tol: float) -> "Runner | None":
        """One that keeps more of the tails than this tol does, if there is one."""
        if not tol:
            return None
        return replace(self, reference=replace(self.reference, budget=replace(self.budget, tol=smaller(tol))))

    def walls(self, goal: Goal | None) -> Walls:
        population = self.budget.population
        if goal and goal.compartment == "I":
            return Walls(goal.at_least)
        return Walls(population + 1, population - goal.at_least if goal else -1)

    def sweep(self, what: str, walls: Walls, riders: Riders, tol: float) -> Exits:
        with self.engine(what, partial(self.sweep_cost, riders.layers), tol) as engine:
            return engine.sweep(walls, riders, tol)

    def walk(self, what: str, walls: Walls, tol: float, horizon: float) -> Generator[Moment, None, None]:
        with self.engine(what, partial(self.walk_cost, horizon), tol) as engine:
            yield from engine.walk(walls, tol, min(horizon + 1, survey.outline(self.contagion, tol).steps))

    def masses(self, scaled: Floats, exits: Exits, method: str, steps: float) -> Masses:
        """With the errors of the exits, which took at most so many steps."""
        worst = self.reference.operations(int(steps))
        return Masses(
            scaled / SCALE,
            method,
            exits.dropped / SCALE + _UNDERFLOW,
            rounding_bound(worst),
            event_rounding=1.01 * ROUNDOFF * (exits.roundings / SCALE + 8 * self.budget.population),
        )

    @contextmanager
    def engine(self, what: str, cost: Callable[[float], Cost], tol: float) -> Iterator[Engine]:
        """For one job, which is refused if its cost at that tol is too high."""
        population = self.budget.population
        estimate, remedy = cost(tol), ""
        estimate = estimate._replace(
            seconds=estimate.seconds + population * self.contagion.seconds_for_odds,
            memory=estimate.memory + 200 * population,
        )
        if not self.budget.allows(estimate):
            fitting = (
                f"tol={larger:g}"
                for larger in _LARGER_TOLS
                if larger > tol and self.budget.allows(cost(larger))
            )
            remedy = next(fitting, "a shorter infectious period" * (self.contagion.period > 1))
        with Job(self.budget, what, estimate, remedy) as job:
            if self.contagion.has_cohorts:
                room = min(_ROOM_TO_SPARE * estimate.memory, self.budget.max_memory)
                yield CohortEngine(self.contagion, job, room)
            else:
                yield PlaneEngine(self.contagion, job)

    def sweep_cost(self, layers: int, tol: float, horizon: float = math.inf) -> Cost:
        """The constants were measured."""
        states, fan_out, levels, *_ = survey.outline(self.contagion, tol, horizon)
        growth = (1 + self.contagion.period / 2, max(1, self.contagion.period / 2))
        if not self.contagion.has_cohorts:
            per_entry = 3e-9 if self.contagion.recovery_odds in (0, math.inf) else 3e-10
            seconds = states * (3e-7 + fan_out * (per_entry + layers * 1.5e-10))
            return Cost(
                states,
                seconds,
                8.0 * layers * math.prod(shape_of(self.contagion)),
                (2, 1 + bool(self.contagion.recovery_odds)),
            )
        seconds = states * layers * (7e-9 + 6e-11 * fan_out) + levels * (5e-4 + 3e-6 * fan_out)
        return Cost(states, seconds, 15 * layers * states * min(1, fan_out / 2 / levels), growth)

    def walk_cost(self, horizon: float, tol: float) -> Cost:
        sweep, outline = self.sweep_cost(1, tol, horizon), survey.outline(self.contagion, tol, horizon)
        steps = min(horizon + 1, outline.steps)
        # The part of the states that hold mass at one step. Early on, it has reached few of them.
        occupied = min(0.5, 2 * steps / outline.steps)
        memory = 2 * sweep.memory if not self.contagion.has_cohorts else 15 * outline.states * occupied
        return Cost(
            sweep.work * steps * occupied, (sweep.seconds * occupied + 6e-5) * steps, memory, sweep.growth
        )
