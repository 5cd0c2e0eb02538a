"""The final size with a staged infectious period, in O(stages * N²).

The final size does not depend on who infects when (Ludwig, 1975). So let one infective at a time live through
all of its stages while the others wait. The state is then the number of susceptibles s, and the number j of
stages completed by anybody. The epidemic is over when j is the stages times the cases.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np

from markovsir.arrays import Floats, Number
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import extended
from markovsir.numbers.arithmetic import FLOAT, Arithmetic, bits_of
from markovsir.numbers.extended import ExtendedArray
from markovsir.numbers.rounding import SMALLEST, rounding_bound
from markovsir.runtime.kernels import LANES, interrupted, kernel, padded
from markovsir.solvers.problems import Absorption, Problem
from markovsir.solvers.protocol import Solver, absorption_tol
from markovsir.solvers.sir.front import (
    NOTHING,
    ROUNDINGS_PER_EVENT,
    SCALE,
    SECONDS_PER_FRONT,
    SECONDS_PER_STATE,
    advance,
    trim,
)
from markovsir.solvers.sir.outbreak import Outbreak, in_floats, outbreak_of, placed
from markovsir.solvers.solutions import Masses

METHOD = "one at a time"

_SECONDS_PER_EXTENDED_STATE = 6e-9


class StagesSolver(Solver[ReactionChain]):
    chains = ReactionChain
    methods: ClassVar = {Absorption: (METHOD,)}

    def unsupported(self, problem: Problem[Any]) -> str | None:
        chain = self.chain
        outbreak = outbreak_of(chain, cast(Absorption, problem).quantity)
        if not (outbreak and outbreak.is_exact and len(outbreak.rates) > 1):
            return "the chain has not several stages that infect"
        are_floats = self.budget.arithmetic != FLOAT or not any(
            math.isnan(in_floats(rate)) for pair in outbreak.rates for rate in pair
        )
        return None if are_floats else "its rates are beyond floats"

    def absorption(self, problem: Absorption) -> Masses:
        susceptible, infected, rates, least = cast(Outbreak, outbreak_of(self.chain, problem.quantity))
        odds = tuple(
            infection / leaving for infection, leaving in cast(list[tuple[Fraction, Fraction]], rates)
        )
        return _OneAtATime(self, susceptible, infected, odds, least, problem.size).final_size()


@dataclass(frozen=True)
class _OneAtATime:
    solver: StagesSolver
    susceptible: int
    infected: int
    #: For each stage, the rate of infecting one susceptible over the rate of leaving the stage.
    odds: tuple[Fraction, ...]
    #: The entry of the solution that stands for no new case, and the number of entries.
    least: int
    size: int

    def final_size(self) -> Masses:
        budget = self.solver.budget
        if budget.arithmetic != FLOAT:
            return self._plainly(budget.arithmetic)
        tol = absorption_tol(budget, self._states)
        # The mass lies within some standard deviations of its mean path.
        band = 2 * math.sqrt(-math.log(tol or SMALLEST) * self.susceptible) + 1
        states = min(self._states, self._events * band)
        seconds = states * SECONDS_PER_STATE + self._events * SECONDS_PER_FRONT
        with Job(budget, "The final size", Cost(states, seconds, self._memory)) as job:
            leave, infect = self._chances()
            # On the front j + infections = f, the stage at s is (f - infections) mod the stages.
            stage = (np.arange(len(self.odds))[:, None] + np.arange(leave.shape[1]) - self.susceptible) % len(
                self.odds
            )
            by_front = np.take_along_axis(leave, stage, 0), np.take_along_axis(infect, stage, 0)
            mass, ended = np.zeros(leave.shape[1]), np.zeros(self.susceptible + 1)
            dropped = job.run(
                partial(_sweep, *by_front, self.infected, max(tol * SCALE, NOTHING), mass, ended)
            )
        lost = dropped / SCALE + SMALLEST * (ended.size + self._events)
        return Masses(
            placed(ended[::-1] / SCALE, self.least, self.size, 0.0),
            METHOD,
            lost,
            self._rounding,
            refine=self._with_whole_tail,
        )

    @property
    def _states(self) -> float:
        return len(self.odds) * (self.susceptible + 1) * (self.infected + self.susceptible / 2)

    @property
    def _events(self) -> int:
        return len(self.odds) * (self.susceptible + self.infected) + self.susceptible

    @property
    def _memory(self) -> float:
        return 56.0 * len(self.odds) * self.susceptible + 32.0 * self.size

    @property
    def _rounding(self) -> float:
        return rounding_bound(ROUNDINGS_PER_EVENT * self._events + 2 * self.susceptible)

    def _chances(self) -> tuple[Floats, Floats]:
        """For each stage and s, the probabilities that the next event ends the stage, and that it is an infection."""
        pressure = np.outer(np.array(self.odds, float), np.arange(self.susceptible + LANES + 2.0))
        return 1 / (1 + pressure), pressure / (1 + pressure)

    def _with_whole_tail(self) -> Masses:
        cost = Cost.of(self._states, _SECONDS_PER_EXTENDED_STATE, self._memory)
        with self.solver.whole_tail_job("The final size", cost) as job:
            mass = extended.zeros(self.susceptible + 1)
            job.run(partial(_sweep_extended, *self._chances(), self.infected, mass))
        return Masses.from_logs(
            placed(extended.logs(*mass)[::-1], self.least, self.size, -np.inf), METHOD, self._rounding
        )

    def _plainly(self, arithmetic: Arithmetic) -> Masses:
        factors = (
            len(set(self.odds)) * self._states / len(self.odds) if len(set(self.odds)) > 1 else self._states
        )
        seconds, memory = arithmetic.cost_of_step(
            factors / 2, bits_of(*self.odds) + math.log2(self.susceptible + 1)
        )
        cost = Cost.of(self._states, seconds, 50 * memory * self.size)
        with self.solver.exact_job("The final size", cost) as job:
            held = arithmetic.solve(partial(self._law, arithmetic, job))
        return Masses(
            placed(held, self.least, self.size, arithmetic.held(0)), METHOD, rounding=arithmetic.rounding(0)
        )

    def _law(self, arithmetic: Arithmetic, job: Job) -> list[Number]:
        """The distribution of the new cases. An entry is final once all of its cases have completed their stages."""
        pressures = [
            [arithmetic.number(odds) * s for s in range(self.susceptible, -1, -1)] for odds in self.odds
        ]
        chances = [[(1 / (1 + each), each / (1 + each)) for each in stage] for stage in pressures]
        mass = [arithmetic.number(1)] + [arithmetic.number(0)] * self.susceptible
        for case in range(self.infected + self.susceptible):
            for stage in chances:
                onward = 0
                for new in range(max(case - self.infected + 1, 0), len(mass)):
                    visits = mass[new] + onward
                    mass[new], onward = visits * stage[new][0], visits * stage[new][1]
                    job.advance(1)
        return mass


@kernel
def _sweep(
    leave: Floats, infect: Floats, infected: int, tol: float, mass: Floats, ended: Floats, watch: Floats
) -> float:
    """One event at a time, as in `front`. Returns the scaled mass that was dropped."""
    stages, susceptible = leave.shape[0], ended.size - 1
    events = stages * (susceptible + infected) + susceptible
    low, high, dropped, mass[susceptible] = susceptible, susceptible, 0.0, SCALE
    for front in range(events + 1):
        if front == stages * infected + (stages + 1) * (susceptible - high):
            ended[high], mass[high] = mass[high], 0
            high -= 1
        low, high, dropped = trim(mass, low, high, tol / (events + 1), dropped, tol)
        if low > high or interrupted(watch, high - low + 1):
            break
        low, row = max(low - 1, 0), front % stages
        advance(mass[low:], leave[row, low : low + padded(high - low + 1)], infect[row, low:])
    return dropped


@kernel
def _sweep_extended(leave: Floats, infect: Floats, infected: int, mass: ExtendedArray, watch: Floats) -> None:
    """The recurrence of `_OneAtATime._law`, by the susceptibles left."""
    susceptible = mass[0].size - 1
    extended.put(mass, susceptible, extended.of(1.0))
    for case in range(infected + susceptible):
        most = susceptible - max(case - infected + 1, 0)
        for stage in range(leave.shape[0]):
            onward = extended.of(0.0)
            for s in range(most, -1, -1):
                visits = extended.plus(extended.at(mass, s), onward)
                extended.put(mass, s, extended.times(visits, (leave[stage, s], 0)))
                onward = extended.times(visits, (infect[stage, s], 0))
            if interrupted(watch, most + 1):
                return
