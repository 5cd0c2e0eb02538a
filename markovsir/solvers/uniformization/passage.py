"""The time to a target, with its curves from a moving window. All else comes from the next solver."""

import math
from collections.abc import Callable, Iterator
from typing import cast

import numpy as np

from markovsir.arrays import Floats, Number
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.search import cost_of
from markovsir.jobs.budget import Budget
from markovsir.numbers.arithmetic import FLOAT
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.first_passage import CurveMethod, FloatPassage
from markovsir.solvers.goals import Goal
from markovsir.solvers.inversion import Transform
from markovsir.solvers.problems import FirstPassage
from markovsir.solvers.protocol import DEFAULT_TOL
from markovsir.solvers.solutions import CERTAIN, Estimate, Moments, Passage
from markovsir.solvers.uniformization.curves import WindowCurves
from markovsir.solvers.uniformization.uniformizer import Uniformizer


class WindowPassage(FloatPassage):
    """The target is certain to be reached, unless a transform gives its probability."""

    def __init__(
        self,
        chain: ReactionChain,
        problem: FirstPassage,
        goal: Goal,
        budget: Budget,
        fallback: Callable[[], Moments],
        transform: Transform | None = None,
    ) -> None:
        super().__init__(budget, transform)
        self.chain, self.problem, self.goal, self._make_fallback = chain, problem, goal, fallback
        self._uniformizer = Uniformizer(chain, problem.target | chain.avoided, budget, goal)

    def probability(self) -> Estimate:
        return Estimate(1.0, CERTAIN)

    def variance(self) -> Number:
        return self._fallback.variance()

    def laplace(self, s: Number) -> Number:
        return self._fallback.laplace(s)

    @cached_property
    def _fallback(self) -> Passage:
        return cast(Passage, self._make_fallback())

    @cached_property
    def _rates_at_start(self) -> Floats:
        return self.chain.rates.table(self.chain.path_bounds.starts, FLOAT)

    @property
    def _exit_rate_at_start(self) -> float:
        speeds = self.goal.clock.floats(self.chain.path_bounds.starts) if self.goal.clock else 1
        return float((self._rates_at_start.sum(axis=0) / speeds).max())

    @property
    def _rate_at_start(self) -> float:
        starts, changes = self.chain.path_bounds.starts, self.chain.network.changes
        reaction, start = np.nonzero(self._rates_at_start * ~self._uniformizer.stop.holds(starts))
        flows = self._rates_at_start[reaction, start] * self.chain.start_probabilities[start]
        return float(flows @ self.goal.float_weights(starts[:, start] + changes.T[:, reaction]))

    @cached_property
    def _curves(self) -> WindowCurves:
        return WindowCurves(self._uniformizer, math.exp(self._log_chance), is_certain=self.goal.is_certain)

    def _solve_moment(self, order: int) -> Estimate:
        return self._fallback.moment(order)

    def _direct_methods(self, times: Floats) -> Iterator[CurveMethod]:
        if not self.goal.clock and (
            self.chain.path_bounds.levels is not None
            or not self._uniformizer.needs_states(times, DEFAULT_TOL)
        ):
            yield self._curves.log_curve
        yield self._fallback.log_curve

    def _seconds_to_uniformize(self, times: Floats) -> float:
        if self.goal.clock:  # Only a list of the states can pass over those in which time stands still.
            return 100 * cost_of(self.chain.rates, self.chain.path_bounds.states).seconds
        return self._uniformizer.cost(times[-1:], 1e-20).seconds
