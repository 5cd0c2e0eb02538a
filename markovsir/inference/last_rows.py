"""Where a forecast starts if the data tell the whole state: at the last row, with the cases since the first."""

from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import pairwise
from typing import Any, cast

import numpy as np

from markovsir.arrays import Ints
from markovsir.chains.chain import Chain
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.starts import Start
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.inference.hidden_states import counting_cases
from markovsir.jobs.budget import Budget
from markovsir.models.base import Model
from markovsir.models.interface import clock_of, epidemic_of, step_of
from markovsir.numbers.arithmetic import FLOAT, as_typed
from markovsir.results.starts import visible
from markovsir.solvers.filtering.data import SeenState
from markovsir.solvers.filtering.forward import Filter

#: The probability that the distribution of the cases so far leaves out.
_TOL = 1e-13


def start_after(
    model: Model[Any], states: Ints, times: list[float], budget: Budget, *, is_log: bool
) -> Start:
    """For one run, with a state in each column. Its cases are the infected of the first row and all who follow."""
    epidemic = epidemic_of(model)
    chain, exact = epidemic.plain, list(map(as_typed, times))
    if clock := clock_of(model):
        exact = [round(each) * step_of(model) for each in clock.steps(np.subtract(times, times[0])).tolist()]
    # Rates in time see the data's clock, which begins at the model's own start.
    origin = -epidemic.chain.time if chain.is_timed else exact[0]
    first, last = (
        Start(chain.in_full(states[:, [k]]), np.array([1], object), time=Fraction(exact[k] - origin))
        for k in (0, -1)
    )
    started = epidemic.on(chain.started_from(first))
    try:
        counting, cases = counting_cases(started, is_needed=True)
    except InvalidModel:  # Such a model has no cases, and says so when it is asked for them.
        return last
    assert cases
    if not counting.hidden:
        return replace(last, cases=cases.of(states[:, -1:]))
    if is_log:
        return replace(last, cases=np.array([_cases_in_log(epidemic, states)]))
    gaps = (later - earlier for earlier, later in pairwise(exact))
    rows = [SeenState(gap, state) for gap, state in zip(gaps, states.T[1:], strict=True)]
    return replace(last, arithmetic=FLOAT, cases=partial(_with_unseen_cases, started, rows, budget))


def _cases_in_log(epidemic: Epidemic[Chain], states: Ints) -> int:
    """A change that no reaction makes is a trigger's, and counts what the infected gain."""
    network, roles = cast(ReactionChain, epidemic.chain).network, epidemic.roles
    counted = {
        tuple(change[: len(states)]): sum(map(roles.is_case, each.moves))
        for each, change in zip(network.reactions, network.changes.tolist(), strict=True)
    }
    infected = epidemic.people_in(roles.infected).of(states)
    steps = zip(np.diff(states).T.tolist(), np.diff(infected).tolist(), strict=True)
    return int(infected[0] + sum(counted.get(tuple(change), max(gain, 0)) for change, gain in steps))


def _with_unseen_cases(started: Epidemic[Chain], rows: list[SeenState], budget: Budget) -> Start:
    """Where people can be infected again, the rows do not tell the cases between them, so those are filtered."""
    chain, cases = counting_cases(started, is_needed=True)
    start = Filter(chain, rows, replace(budget, tol=None), _TOL).solve().start()
    return visible(len(start.states) - len(chain.hidden), cases, start)
