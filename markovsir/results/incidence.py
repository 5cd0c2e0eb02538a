"""The epidemic curve: the expected number of new cases per unit of time, in a distribution of the state."""

from collections.abc import Callable
from fractions import Fraction
from functools import partial

import numpy as np

from markovsir.arrays import Number, Numbers
from markovsir.chains.chain import Chain
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.stepped_chain import SteppedChain
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget
from markovsir.numbers.arithmetic import FLOAT
from markovsir.solvers.reductions.reweighting import chances_of
from markovsir.solvers.reductions.transitions import ConditionedTransitions
from markovsir.solvers.solutions import StateDistribution

#: The rates are worked out for so many states at a time, which stay in the cache.
_BATCH = 2**14


def in_distribution(
    epidemic: Epidemic[Chain], snapshot: StateDistribution, time: Fraction | None, budget: Budget
) -> Number:
    """Only rates that depend on the time need its value. It is None in the long run."""
    arithmetic, states, probabilities = budget.arithmetic, snapshot.states, snapshot.masses.probabilities
    infections: Callable[..., Numbers] = epidemic.infections
    if not (chain := epidemic.chain).is_plain:
        epidemic.check_cases()
    if chain.is_timed:
        if chain.avoided.clauses or time is None:
            raise InvalidModel(
                "With rates in time, the incidence is given at finite times and without a condition. Ask for "
                "mean('cases') at several times, whose differences are the new cases."
            )
        if isinstance(chain, ReactionChain):
            infections = epidemic.on(chain.changed(rates=chain.schedule.rates_after(time))).infections
        elif isinstance(chain, SteppedChain):
            infections = partial(chain.infections, time=time)
    if chain.avoided.clauses:
        if isinstance(chain, SteppedChain) and not chain.is_small:
            raise InvalidModel(
                "Given a condition, the incidence of a stepped model needs a list of all its steps, and this one "
                "has too many. Ask for mean('cases') at several times, whose differences are the new cases."
            )
        chances = chances_of(chain, budget) if arithmetic == FLOAT else None
        infections = partial(infections, transitions=ConditionedTransitions(chain, budget, chances))
    parts = [
        np.sum(
            probabilities[k : k + _BATCH]
            * arithmetic.solve(partial(infections, states[:, k : k + _BATCH], arithmetic))
        )
        for k in range(0, max(probabilities.size, 1), _BATCH)
    ]
    return arithmetic.shown(sum(parts[1:], parts[0]))
