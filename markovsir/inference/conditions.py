"""What the condition of a model made by `given` adds to the likelihood of going from one state to another.

It is the factor h(after) / h(before), where h is the probability of meeting the condition from a state. That holds for
a transition probability and for the density of a path alike.
"""

from typing import Any

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.chain import Chain
from markovsir.chains.discrete_chain import DiscreteChain
from markovsir.chains.starts import Start
from markovsir.chains.states import numbered
from markovsir.errors import InvalidModel, TooLarge
from markovsir.jobs.budget import Budget
from markovsir.models.base import Model
from markovsir.models.interface import condition_of, epidemic_of
from markovsir.solvers.filtering.data import log_avoidance
from markovsir.solvers.sparse.chances import ListedChances

#: In discrete time the least likely steps are left out of a solve, so a smaller logarithm of h may be wrong.
_LEAST_LOG_IN_STEPS = -570


def check_state_tells(model: Model[Any]) -> None:
    chain = epidemic_of(model).chain
    if condition_of(model) is None:
        return
    if chain.is_timed or chain.is_open:
        raise InvalidModel(
            f"Rows of whole states cannot be conditioned on {condition_of(model)!r} in a model with births, triggers "
            "or rates in time. Give them as counts= with observe=, or fit the model without the condition."
        )
    if chain.hidden:
        raise InvalidModel(
            f"A row of counts does not tell how far an outbreak has come towards {condition_of(model)!r}: that needs "
            "its past, or its state at the moment when it was over. Write the condition in compartments that no "
            "longer change then, or fit the model without it."
        )


def started_at_each(model: Model[Any], states: Ints) -> Chain:
    """A chain whose solves reach these distinct states, however far out in the model's tails they are."""
    chain, count = epidemic_of(model).chain, states.shape[1]
    return chain.started_from(Start(chain.in_full(states), np.full(count, 1 / count)))


def log_factors(model: Model[Any], before: Ints, after: Ints, budget: Budget) -> Floats:
    """For each pair of states. It is 0 for a model without a condition."""
    count, chain = before.shape[1], epidemic_of(model).chain
    if not chain.avoided.clauses:
        return np.zeros(count)
    states, which = numbered(np.hstack([before, after]))
    logs = log_avoidance(ListedChances.of, started_at_each(model, states), states, budget)
    is_possible = logs > -np.inf
    if isinstance(chain, DiscreteChain) and logs[is_possible].min(initial=0) < _LEAST_LOG_IN_STEPS:
        raise TooLarge(f"From some rows, {condition_of(model)!r} is too unlikely to be solved in floats.")
    before_logs, after_logs = np.split(logs[which], 2)
    with np.errstate(invalid="ignore"):
        return np.where(before_logs > -np.inf, after_logs - before_logs, -np.inf)
