"""From a problem whose solution is a time to the distribution that the user gets, in either kind of time."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any, cast

import numpy as np

from markovsir import checks
from markovsir.arrays import Numbers
from markovsir.chains.binomial_chain import BinomialChain
from markovsir.chains.chain import Chain
from markovsir.chains.clock import Clock
from markovsir.chains.discrete_chain import DiscreteChain
from markovsir.chains.quantities import Quantity
from markovsir.errors import InvalidModel
from markovsir.expressions import trees
from markovsir.expressions.units import unit_of
from markovsir.jobs.budget import Budget
from markovsir.numbers.arithmetic import FLOAT, Arithmetic, as_typed
from markovsir.results.formula_times import FormulaTimeLaw
from markovsir.results.steps import StepLaw
from markovsir.results.times import TimeLaw
from markovsir.solvers.problems import FirstPassage, Integral, Problem
from markovsir.solvers.select import solve


def law_of(
    model: object,
    name: str,
    chain: Chain,
    problem: Problem[Any],
    budget: Budget,
    clock: Clock | None,
    in_arithmetic: Callable[[Arithmetic | None], Any],
) -> TimeLaw | StepLaw:
    passage = partial(solve, chain, problem, budget)
    is_zero = isinstance(problem, FirstPassage) and chain.is_met_at_start(problem.target)
    if clock:
        steps = (0, 0) if is_zero else _steps(cast(DiscreteChain, chain), problem)
        return StepLaw(model, name, budget.arithmetic, passage, steps, clock, in_arithmetic)
    kind = TimeLaw if budget.arithmetic == FLOAT else FormulaTimeLaw
    law = kind(model, name, budget.arithmetic, passage, (0.0, 0.0 if is_zero else math.inf), in_arithmetic)
    law._may_have_atom = not isinstance(problem, FirstPassage) or chain.starts_at_random
    return law


def in_units(quantity: Quantity, chain: Chain) -> tuple[Quantity, Fraction]:
    """A quantity as a whole number times a unit, so that its sum over the steps has a probability mass function."""
    if (unit := unit_of(quantity.tree)) is None:
        raise InvalidModel(
            f"In discrete time a total is a table of whole multiples of one unit, but {quantity.name} has no such "
            f"unit. Round it, as in floor(100*({quantity.name}))/100."
        )
    if unit in (0, 1):
        return quantity, Fraction(1)
    whole = trees.product(1 / unit, quantity.tree)
    return Quantity.from_expression(whole, f"({quantity.name})/{unit}", len(chain.start)), unit


def typed_times(times: Any, arithmetic: Arithmetic) -> Numbers:
    """With fractions, digits or symbols, times are read as the decimals that were typed, and may be symbols."""
    if arithmetic == FLOAT:
        return checks.times(times)
    given = np.array(checks.sized("times", times), object)
    checks.times(np.zeros(given.shape))  # This checks the shape alone.
    typed = (
        time if time == math.inf else as_typed(checks.non_negative("times", time, symbols=True))
        for time in given.flat
    )
    return arithmetic.array(typed).reshape(given.shape)


def _steps(chain: DiscreteChain, problem: Problem[Any]) -> tuple[int, float]:
    """The fewest and the most steps that a time can have."""
    most = math.inf if chain.can_wait else chain.depth
    if isinstance(problem, Integral):
        longest = max(chain.limits(problem.quantity)[1], 1)
        return 0, most * math.floor(longest) if longest < math.inf else longest
    if not isinstance(problem, FirstPassage) or (
        chain.starts_at_random and (not problem.is_certain or problem.target.holds(chain.start_states).any())
    ):
        return 0, most
    if isinstance(chain, BinomialChain) and not any(chain.start[chain.groups + 1 :]):
        comparison = problem.target.threshold
        if problem.is_certain or (comparison and comparison[:2] == (chain.removed, 1)):
            return max(chain.period, 1), most
    return 1, most
