"""Estimated seconds and bytes, from the counts of work that `work_estimator` gives. The constants were measured."""

import math

from markovsir.jobs.costs import Cost
from markovsir.solvers.binomial.engine_base import ChainParameters
from markovsir.solvers.binomial.plane_engine import shape_of
from markovsir.solvers.binomial.work_counts import WorkCounts
from markovsir.solvers.binomial.work_estimator import WorkEstimator

#: The bytes needed per person for the odds, the absorbed mass and the answer.
_BYTES_EACH = 200
#: The seconds per byte that the system takes to give the process new memory.
_FRESH_SECONDS = 4e-10


def of_sweep(estimator: WorkEstimator, layers: int, repeats: float = 1) -> Cost:
    if estimator.parameters.has_cohorts:
        return _with_cohorts(estimator, estimator.sweep, layers, repeats, estimator.parameters.period + 0.5)
    return _on_plane(estimator.parameters, estimator.sweep, layers, repeats, 1)


def of_walk(estimator: WorkEstimator, horizon: float) -> Cost:
    work = estimator.walk(horizon)
    if estimator.parameters.has_cohorts:
        return _with_cohorts(estimator, work, 1, 1, 1)
    cost = _on_plane(estimator.parameters, work, 1, 1, 2)
    return cost._replace(seconds=cost.seconds + 5e-5 * min(horizon, estimator.steps))


def _with_cohorts(
    estimator: WorkEstimator, work: WorkCounts, layers: int, repeats: float, visits: float
) -> Cost:
    """`visits` is the mean number of visits to a level. Mass that infects nobody comes back to the same level."""
    parameters, size = estimator.parameters, 4 if estimator.allows_float32 else 8
    header = 4 * (parameters.period + 1)
    memory = size * layers * (work.states_held + 2 * work.fibres_held) + header * work.fibres_held
    seconds = (
        1e-4 * len(parameters.susceptible) * visits * work.levels
        + 4e-7 * work.columns
        + 3e-9 * work.table_entries
        + (2e-8 + 2e-8 * layers + 6e-10 * header) * work.fibres
        + layers * (3e-9 * work.states + 2e-11 * work.infections)
    )
    odds_seconds = work.most_infected * parameters.seconds_for_odds
    return _total(
        parameters, repeats * work.states, repeats * seconds + _FRESH_SECONDS * memory + odds_seconds, memory
    )


def _on_plane(
    parameters: ChainParameters, work: WorkCounts, layers: int, repeats: float, planes: int
) -> Cost:
    memory = 8.0 * planes * layers * math.prod(shape_of(parameters))
    seconds = (
        1e-7 * work.states
        + 3.5e-9 * (work.infections + work.recoveries)
        + layers * (8e-9 * work.recoveries + 1.5e-10 * work.transitions)
        + _FRESH_SECONDS * memory
    )
    odds_seconds = parameters.population * parameters.seconds_for_odds
    return _total(parameters, repeats * work.states, repeats * seconds + odds_seconds, memory)


def _total(parameters: ChainParameters, states: float, seconds: float, memory: float) -> Cost:
    return Cost(states, seconds, memory + _BYTES_EACH * parameters.population)
