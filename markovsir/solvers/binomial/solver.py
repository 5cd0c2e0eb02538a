"""The questions of a chain-binomial model."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from markovsir.arrays import Floats
from markovsir.chains.chain import DiscreteChain, Goal
from markovsir.jobs.budget import Cost
from markovsir.solvers.binomial import costs, expected_durations
from markovsir.solvers.binomial.engine import LARGEST_FACTOR, Exits, Moment, Riders, Walls
from markovsir.solvers.binomial.passage import BinomialPassage
from markovsir.solvers.binomial.runner import SWEEP, WALK, Runner
from markovsir.solvers.reference.discrete import DiscreteReference
from markovsir.solvers.solutions import (
    Masses,
    StateDistribution,
    StepPassage,
    snapshot_at,
)

#: So many caps on the peak ride in one sweep.
_CAPS = 16


@dataclass(frozen=True)
class BinomialSolver:
    #: The solvers that `method=` can force, by question.
    methods: ClassVar[dict[str, tuple[str, ...]]] = {
        "final_size": (SWEEP,),
        "peak": (SWEEP,),
        "expected_durations": (SWEEP,),
        "passage": (SWEEP, WALK),
        "transient": (WALK,),
    }

    runner: Runner

    @staticmethod
    def suits(chain: DiscreteChain) -> bool:
        """No engine has groups without recovery, and a state that is all but never left would overflow."""
        return (chain.recovers or chain.groups == 1) and chain.longest_wait < LARGEST_FACTOR / 1e6

    def final_size(self) -> Masses:
        if not self.runner.reference.chain.recovers:
            return self._certain(self.runner.reference.chain.peak_bounds("I")[0])
        exits = self.runner.sweep(
            "The final size", self.runner.walls(None), Riders(), self.runner.reference.absorption_tol
        )
        return self._of_cases(
            exits.ended[0, ::-1], exits, self._finer(self.runner.reference.absorption_tol).final_size
        )

    def peak(self, compartment: str) -> Masses:
        chain = self.runner.reference.chain
        fewest, most = chain.peak_bounds(compartment)
        if fewest == most:
            return self._certain(most)
        if compartment != "I":
            return self.final_size() if compartment == "R" else self.runner.reference.peak(compartment)
        tol, windows = self.runner.reference.absorption_tol, range(fewest, most + 1, _CAPS)
        with self.runner.engine("The peak", partial(self._peak_cost, fewest), tol) as engine:
            masses, dropped, roundings = np.zeros(most - fewest + 1 + _CAPS), 0.0, 0.0
            for cap in windows:
                exits = engine.sweep(Walls(cap + _CAPS), Riders(_CAPS + 2, cap), tol / len(windows))
                masses[cap - fewest : cap - fewest + _CAPS] = exits.ended[2:].sum(axis=1)
                dropped, roundings = dropped + exits.dropped, roundings + exits.roundings
                if not exits.reached[0]:
                    break
        errors = exits._replace(dropped=dropped, roundings=roundings)
        return self._of_cases(masses[:-_CAPS], errors, partial(self._finer(tol).peak, "I"))

    def passage(self, goal: Goal | None) -> StepPassage:
        plain = self.runner.reference.passage(goal)
        return plain if goal and goal.compartment == "S" else BinomialPassage(self.runner, goal, plain)

    def transient(self, times: Floats) -> Iterator[StateDistribution]:
        tol = self.runner.reference.transient_tol_for(partial(self.runner.walk_cost, float(times[-1]), 0.0))
        ended: Any = 0
        step = -1
        with closing(
            self.runner.walk("The law at a time", self.runner.walls(None), tol, float(times[-1]))
        ) as walk:
            for time in times.tolist():
                while step < time and (following := next(walk, None)):
                    moment, step = following, step + 1
                    ended = ended + moment.exits.ended[0]
                snapshot = self._snapshot(moment, ended, step, is_over=step < time)
                yield snapshot._replace(refine=partial(snapshot_at, self._finer(tol), time))

    def expected_durations(self) -> Floats:
        return expected_durations.expected_steps(self.runner.reference.chain, self.runner.budget)

    def _finer(self, tol: float) -> "BinomialSolver | DiscreteReference":
        finer = self.runner.finer(tol)
        return BinomialSolver(finer) if finer else self.runner.reference.in_balls()

    def _peak_cost(self, fewest: int, tol: float) -> Cost:
        survey = self.runner.survey(tol)
        # The sweeps under the lowest caps reach few of the states.
        return costs.of_sweep(survey, _CAPS + 2, 1 + max(survey.sweep.most_infected - fewest, 0) / _CAPS / 2)

    def _certain(self, count: int) -> Masses:
        return Masses.certain(count, self.runner.budget, SWEEP)

    def _of_cases(self, scaled: Floats, exits: Exits, refine: Callable[[], Masses]) -> Masses:
        """From one entry for each count from the initial infectives up, to one for each from 0 to N."""
        full = np.zeros(self.runner.budget.population + 1)
        full[self.runner.contagion.infected : self.runner.contagion.infected + scaled.size] = scaled
        return replace(
            self.runner.masses(full, exits, SWEEP, self.runner.reference.chain.depth), refine=refine
        )

    def _snapshot(self, moment: Moment, ended: Floats, step: int, *, is_over: bool) -> StateDistribution:
        """Its states are lumped: each group's x, then y if the chain has one. Ended ones are the first group's."""
        chain, x = self.runner.reference.chain, np.flatnonzero(ended)
        states = np.zeros((chain.groups + 1, x.size), np.int64)
        states[0], states[-1] = x, 0 if chain.recovers else self.runner.budget.population - x
        masses = ended[x]
        if not is_over:
            moving_states, moving = moment.moving()
            states, masses = np.concatenate([states, moving_states], axis=1), np.concatenate([masses, moving])
        return StateDistribution(
            states[: len(chain.start)], self.runner.masses(masses, moment.exits, WALK, step + 1)
        )
