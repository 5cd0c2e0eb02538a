"""The condition of a conditioned chain, as a last datum."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from markovsir.chains.chain import Chain
from markovsir.chains.quantities import NEVER
from markovsir.chains.states import values_at
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget
from markovsir.solvers.filtering.advancing import Weighted
from markovsir.solvers.filtering.forward import Reading, weighed
from markovsir.solvers.problems import Avoidance
from markovsir.solvers.select import solve


@dataclass(frozen=True)
class Outcome:
    """That the path never meets what its chain avoids. By Bayes's rule, the likelihood under the condition is that of
    the data and of this, over the probability of this alone.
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

        def update(law: Weighted) -> Weighted:
            start = chain.start_distribution.in_floats()
            chances = solve(chain.started_from(start.taken_as_exact()), Avoidance(), self.budget)
            with np.errstate(divide="ignore"):
                return weighed(law, np.log(values_at(law.states, start.states, chances)), len(law.states))

        return Reading(chain, NEVER, update)
