"""The solver for binomial chains in floats. It turns each problem into a sweep or a walk of an engine."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.binomial_chain import BinomialChain
from markovsir.chains.quantities import Condition
from markovsir.jobs.costs import Cost
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.binomial import costs, expected_durations
from markovsir.solvers.binomial.engine_base import LARGEST_FACTOR, Accumulators, Exits, TargetBoundary
from markovsir.solvers.binomial.passage import BinomialPassage
from markovsir.solvers.binomial.runner import WALK, Runner, smaller
from markovsir.solvers.problems import (
    Absorption,
    Evolution,
    FirstPassage,
    LongRun,
    Maximum,
    PassageTimes,
    Problem,
)
from markovsir.solvers.protocol import SWEEP, Solver, evolution_tol
from markovsir.solvers.solutions import Masses, StateDistribution, StepPassage, single
from markovsir.solvers.trivial import never_met

#: The number of values of the peak whose probabilities one sweep computes.
_PEAKS_PER_SWEEP = 16


class BinomialSolver(Solver[BinomialChain]):
    chains = BinomialChain
    methods: ClassVar = {
        Absorption: (SWEEP,),
        Maximum: (SWEEP,),
        PassageTimes: (SWEEP,),
        FirstPassage: (SWEEP, WALK),
        Evolution: (WALK,),
        LongRun: (WALK,),
    }

    def unsupported(self, problem: Problem[Any]) -> str | None:
        chain = self.chain
        if reason := super().unsupported(problem):
            return reason
        if not (chain.recovers or chain.groups == 1):
            return "no engine has groups without recovery"
        if any(chain.start[chain.groups + 1 :]):
            return "its engines start with the newly infected only"
        if chain.longest_wait >= LARGEST_FACTOR / 1e6:
            return "a state that is all but never left would overflow"
        match problem:
            case Absorption(quantity):
                is_known = set(quantity.weights[: chain.groups]) == {-1} and (
                    chain.recovers or not any(quantity.weights[chain.groups :])
                )
                is_known |= not chain.recovers and quantity == chain.infected
            case Maximum(quantity):
                is_known = quantity == chain.infected
            case FirstPassage(target, is_certain):
                is_known = is_certain or _boundary_of(chain, target) is not None
            case Evolution(_, with_whole_tail, needs_states):
                is_known = not with_whole_tail and not (needs_states and self._lumps_states)
            case LongRun(_, needs_states):
                is_known = not (needs_states and self._lumps_states)
            case _:
                is_known = True
        return None if is_known else "it has no engine for this problem"

    def method_names(self, problem: Problem[Any]) -> tuple[str, ...]:
        """`method=` accepts these names even where the reference solver answers in place of this one."""
        return self.methods[type(problem)]

    def absorption(self, problem: Absorption) -> Masses:
        least, most = map(int, self.chain.end_bounds(problem.quantity, self.budget))
        if least == most:
            return Masses.certain(most, problem.size, self.budget, SWEEP)
        tol = self._runner.absorption_tol
        exits = self._runner.sweep(problem.what, self._runner.at_the_end, Accumulators(), tol)
        return self._masses(
            exits.ended[0, ::-1], least, problem.size, exits, partial(self._finer(tol).solve, problem)
        )

    def maximum(self, problem: Maximum) -> Masses:
        fewest, most = map(int, self.chain.peak_bounds(problem.quantity, self.budget))
        if fewest == most:
            return Masses.certain(most, problem.size, self.budget, SWEEP)
        tol, windows = self._runner.absorption_tol, range(fewest, most + 1, _PEAKS_PER_SWEEP)
        with self._runner.engine("The peak", partial(self._peak_cost, fewest), tol) as engine:
            masses, dropped, roundings = np.zeros(most - fewest + 1 + _PEAKS_PER_SWEEP), 0.0, 0.0
            for first_peak in windows:
                exits = engine.sweep(
                    TargetBoundary(first_peak + _PEAKS_PER_SWEEP),
                    Accumulators(_PEAKS_PER_SWEEP + 2, first_peak),
                    tol / len(windows),
                )
                masses[first_peak - fewest : first_peak - fewest + _PEAKS_PER_SWEEP] = exits.ended[2:].sum(
                    axis=1
                )
                dropped, roundings = dropped + exits.dropped, roundings + exits.roundings
                if not exits.reached[0]:
                    break
        errors = exits._replace(dropped=dropped, roundings=roundings)
        return self._masses(
            masses[:-_PEAKS_PER_SWEEP], fewest, problem.size, errors, partial(self._finer(tol).solve, problem)
        )

    def first_passage(self, problem: FirstPassage) -> StepPassage:
        boundary = None if problem.is_certain else _boundary_of(self.chain, problem.target)
        return never_met(self.chain, problem.target, self.budget) or BinomialPassage(
            self._runner, problem, boundary
        )

    def evolution(self, problem: Evolution) -> Iterator[StateDistribution]:
        runner, last = self._runner, float(problem.times[-1])
        tol = evolution_tol(self.budget, self.chain.states.size, partial(runner.walk_cost, last, 0.0))
        ended: Any = 0
        step = -1
        with closing(runner.walk("The distribution at a time", runner.at_the_end, tol, last)) as walk:
            for time in problem.times.tolist():
                while step < time and (following := next(walk, None)):
                    latest, step = following, step + 1
                    ended = ended + latest.exits.ended[0]
                states, masses = self._ended(ended)
                if step == time:
                    moving_states, moving = latest.moving()
                    states, masses = (
                        np.concatenate([states, moving_states], axis=1),
                        np.concatenate([masses, moving]),
                    )
                again = partial(self._finer(tol).solve, Evolution(np.array([time])))
                yield self._lumped(
                    states, runner.masses(masses, latest.exits, WALK, step + 1), partial(single, again)
                )

    def long_run(self, problem: LongRun) -> StateDistribution:
        runner, tol = self._runner, self._runner.absorption_tol
        exits = runner.sweep("The distribution at the end", runner.at_the_end, Accumulators(), tol)
        states, scaled = self._ended(exits.ended[0])
        masses = runner.masses(scaled, exits, SWEEP, self.chain.depth)
        return self._lumped(states, masses, partial(self._finer(tol).solve, problem))

    def passage_times(self, problem: PassageTimes) -> Floats:
        return expected_durations.expected_steps(self.chain, problem.target, self.budget)

    @cached_property
    def _runner(self) -> Runner:
        return Runner(self.chain, self.budget)

    def _finer(self, tol: float) -> Solver[Any]:
        """The solver that keeps more of the tails than this `tol` does."""
        return self.with_tol(smaller(tol)) if tol else self._runner.reference.in_balls()

    def _peak_cost(self, fewest: int, tol: float) -> Cost:
        estimator = self._runner.estimator(tol)
        # A sweep with a low threshold reaches few states, so the average sweep costs about half of a full one.
        return costs.of_sweep(
            estimator,
            _PEAKS_PER_SWEEP + 2,
            1 + max(estimator.sweep.most_infected - fewest, 0) / _PEAKS_PER_SWEEP / 2,
        )

    def _masses(
        self, scaled: Floats, first: int, size: int, exits: Exits, refine: Callable[[], Masses]
    ) -> Masses:
        """A distribution with `size` entries, from the scaled masses of the values `first`, `first + 1` and so on."""
        full = np.zeros(size)
        full[first : first + scaled.size] = scaled
        return replace(self._runner.masses(full, exits, SWEEP, self.chain.depth), refine=refine)

    def _ended(self, by_susceptible: Floats) -> tuple[Ints, Floats]:
        """The final states and their masses. A state is a column with each group's x and then y.

        The engines report only the total number of susceptibles left, so all of them are put in the first group.
        """
        x = np.flatnonzero(by_susceptible)
        states = np.zeros((self.chain.groups + 1, x.size), np.int64)
        states[0], states[-1] = x, 0 if self.chain.recovers else self.chain.population - x
        return states, by_susceptible[x]

    def _lumped(
        self, states: Ints, masses: Masses, refine: Callable[[], StateDistribution]
    ) -> StateDistribution:
        return StateDistribution(states[: len(self.chain.start)], masses, refine, self._lumps_states)

    @property
    def _lumps_states(self) -> bool:
        return self.chain.groups > 1 or self.chain.cohorts > 1


def _boundary_of(chain: BinomialChain, target: Condition) -> TargetBoundary | None:
    """The boundary for a target of the form I >= n or R >= n, or None for any other target."""
    if target.threshold is None:
        return None
    *weights, constant = target.inequalities(len(chain.start))[0].tolist()
    if tuple(weights) == chain.infected.weights:
        return TargetBoundary(chain.infected.constant - constant)
    if tuple(weights) == chain.removed.weights:
        return TargetBoundary(chain.population + 1, chain.population - chain.removed.constant + constant)
    return None
