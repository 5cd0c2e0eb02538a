"""What `Model.simulate` does: it checks the arguments, and hands the model's start and condition to the simulation."""

from contextlib import suppress
from typing import Any

import numpy as np

from markovsir import checks
from markovsir.errors import InvalidModel, TooLarge
from markovsir.jobs.budget import Budget, Limits, Options, in_total
from markovsir.jobs.costs import Cost
from markovsir.models.base import Model
from markovsir.models.derived.given import GivenModel
from markovsir.results.runs import Runs
from markovsir.simulation import running
from markovsir.simulation.blocks import RunPlan, Starts

#: The probability of a condition is used to foresee the cost, if so many seconds are enough to solve for it.
_SECONDS_TO_FORESEE = 0.2


def simulate(model: Model[Any], runs: int, rng: Any, times: Any, events: bool, limits: Limits) -> Runs:
    budget = budget_of(limits)
    grid = None if times is None else checks.times(times).ravel()
    if checks.flag("events", events) and grid is not None and np.ndim(times) > 0:
        raise InvalidModel(
            "paths hold either the state at some times or every event; give times or events=True. For every event "
            "up to one time, give that time as a number, as in times=10, events=True."
        )
    if model._symbols:
        raise checks.needs_numbers("A simulation")
    model._check_floats()
    runs, generator = checks.count("runs", runs, least=1), checks.random_generator("rng", rng)
    budget.admit("A simulation", Cost.of_memory(model._root._bytes_to_simulate_each * model.population))
    source, given = (model.model, _given(model, budget)) if isinstance(model, GivenModel) else (model, None)
    plan = RunPlan(
        source._epidemic, source._simulator, Starts.of(source._epidemic), model._clock, np.empty(0)
    )
    return running.simulate(model, plan, given, runs, generator, grid, events, budget)


def budget_of(limits: Limits) -> Budget:
    if refused := [
        name for name in limits if name in Options.__annotations__.keys() - Limits.__annotations__
    ]:
        raise InvalidModel(
            f"A simulation runs in floats only and solves nothing, so it takes no {refused[0]}=."
        )
    if "seed" in limits:
        raise InvalidModel("A simulation takes its seed as rng=, as NumPy and SciPy do.")
    return Budget.of(limits, kind=Limits)


def _given(model: GivenModel[Any], budget: Budget) -> running.Given:
    model.model._check_ends(budget, "end at which a condition could be judged")
    with suppress(TooLarge, InvalidModel), in_total(_SECONDS_TO_FORESEE, TooLarge):
        return running.Given(model.condition, float(model.probability))
    return running.Given(model.condition, 1.0)
