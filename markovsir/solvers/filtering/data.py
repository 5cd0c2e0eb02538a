"""Two kinds of datum that need only a chain: a state that is seen exactly, and the condition of a conditioned chain."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.chain import Chain
from markovsir.chains.quantities import NEVER
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget
from markovsir.numbers import extended
from markovsir.solvers.filtering.advancing import LogMasses
from markovsir.solvers.filtering.forward import Reading, weighed
from markovsir.solvers.goals import Chances, cannot_happen
from markovsir.solvers.reductions.reweighting import chances_of


@dataclass(frozen=True)
class SeenState:
    """That the chain is in this state, whatever its hidden coordinates are."""

    duration: Fraction
    state: Ints
    log_most = 0.0

    def reading(self, chain: Chain) -> Reading:
        stop = NEVER
        if not (chain.is_open or chain.hidden):
            falling = chain.structure.falling
            stop = chain.any_below(falling, (falling @ chain.with_rest(self.state)).tolist())
        return Reading(chain, stop, self._update)

    def _update(self, law: LogMasses) -> LogMasses:
        return law.part((law.states[: self.state.size] == self.state[:, None]).all(axis=0))


@dataclass(frozen=True)
class MetCondition:
    """That the path never meets what its chain avoids.

    By Bayes's rule, the likelihood under the condition is that of the data and of this, over that of this alone.
    """

    budget: Budget
    duration = Fraction(0)
    log_most = 0.0

    def reading(self, chain: Chain) -> Reading:
        if chain.is_timed:
            raise InvalidModel(
                "With rates or triggers in time, a model made by given(…) has no likelihood. Use the model without the "
                "condition. A forecast can take it afterwards, as in forecast(model, …).given(…)."
            )

        def update(law: LogMasses) -> LogMasses:
            parts = []
            for band, scale in law.bands():
                started = chain.started_from(band.as_start(chain.time))
                logs = log_avoidance(chances_of, started, band.states, self.budget)
                parts.append(weighed(band, logs + scale, len(band.states)))
            return LogMasses.joined(parts)

        return Reading(chain, NEVER, update)


def log_avoidance(
    solve: Callable[[Chain, Budget], Chances], chain: Chain, states: Ints, budget: Budget
) -> Floats:
    """From each of a chain's initial states, the log-probability of never meeting what it avoids."""
    try:
        return extended.logs(*solve(chain, budget).at(states))
    except InvalidModel as error:
        if error.args != cannot_happen().args:
            raise
        return np.full(states.shape[1], -np.inf)
