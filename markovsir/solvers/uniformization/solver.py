"""The problems that a moving window solves."""

from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar

import numpy as np

from markovsir.arrays import Floats
from markovsir.chains.quantities import NEVER
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.solvers.goals import Goal
from markovsir.solvers.problems import Evolution, FirstPassage, Problem, TransitionProbabilities
from markovsir.solvers.protocol import UNIFORMIZATION, Solver, evolution_tol
from markovsir.solvers.solutions import Masses, Passage, StateDistribution, single
from markovsir.solvers.uniformization import transitions
from markovsir.solvers.uniformization.listed_window import AnyWindow
from markovsir.solvers.uniformization.passage import WindowPassage
from markovsir.solvers.uniformization.uniformizer import Uniformizer

#: Below this, squaring a dense matrix gives a transition probability sooner than a window is set up.
_FEW_STATES = 150


class WindowSolver(Solver[ReactionChain]):
    chains, is_general = ReactionChain, True
    methods: ClassVar = {
        Evolution: (UNIFORMIZATION,),
        FirstPassage: (UNIFORMIZATION,),
        TransitionProbabilities: (),
    }

    def unsupported(self, problem: Problem[Any]) -> str | None:
        if isinstance(problem, Evolution) and problem.with_whole_tail:
            return "its floats underflow"
        if isinstance(problem, FirstPassage) and not (
            problem.is_certain
            and self.chain.is_finite
            and self.chain.path_bounds.levels is None
            and not (problem.clock or self.chain.avoided.clauses)
        ):
            return "the time needs a solve of all the states in any case"
        if isinstance(problem, TransitionProbabilities):
            if not self.chain.network.is_simple:
                return "it follows totals that only moves of one person keep"
            bounds = self.chain.path_bounds
            if problem.only_if_possible or bounds.levels is not None or bounds.states < _FEW_STATES:
                return "the states between two rows have a faster method"
        return super().unsupported(problem)

    def first_passage(self, problem: FirstPassage) -> Passage:
        return WindowPassage(
            self.chain,
            problem,
            Goal(problem.target, is_certain=True),
            self.budget,
            partial(self.fall_back, problem),
        )

    def transition_probabilities(self, problem: TransitionProbabilities) -> Floats:
        logs = transitions.log_probabilities(self.chain, problem, self.budget)
        if (left := np.isnan(logs)).any():
            prepared = problem.prepared.get(WindowSolver, (None,))
            if prepared[0] != left.tobytes():
                prepared = problem.prepared[WindowSolver] = left.tobytes(), {}
            ends = problem.starts[:, left], problem.ends[:, left]
            logs[left] = self.fall_back(
                TransitionProbabilities(*ends, problem.times[left], prepared=prepared[1])
            )
        return logs

    def evolution(self, problem: Evolution) -> Iterator[StateDistribution]:
        uniformizer, times = Uniformizer(self.chain, NEVER, self.budget), problem.times
        tol = evolution_tol(self.budget, uniformizer.bounds.states, partial(uniformizer.cost, times, 0.0))
        if uniformizer.needs_states(times, tol):
            yield from self.fall_back(problem)
            return
        with uniformizer.job("The distribution at a time", uniformizer.cost(times, tol)) as job:
            window = uniformizer.window(0.9 * tol)
            for index, time in enumerate(times.tolist()):
                window.advance(time, job, times.size - index)
                again = Evolution(np.array([time]), with_whole_tail=not tol)
                finer = self.with_tol(0.0).evolution if tol else self.fall_back
                yield distribution_in(window, self.chain)._replace(
                    refine=partial(single, partial(finer, again))
                )


def distribution_in(window: AnyWindow, chain: ReactionChain) -> StateDistribution:
    states, probabilities = window.distribution()
    masses = Masses(probabilities, UNIFORMIZATION, window.dropped, window.rounding)
    return StateDistribution(states[: len(chain.start)], masses)
