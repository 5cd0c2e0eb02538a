"""From a census of the states to seconds and bytes. The constants were measured."""

import math

from markovsir.jobs.costs import Cost
from markovsir.solvers.binomial.census import Census
from markovsir.solvers.binomial.engine import Contagion
from markovsir.solvers.binomial.plane import shape_of
from markovsir.solvers.binomial.survey import Survey

#: For each person: the odds, the tallies and the answer.
_BYTES_EACH = 200
#: For a byte that the process has not had before.
_FRESH_SECONDS = 4e-10


def of_sweep(survey: Survey, layers: int, repeats: float = 1) -> Cost:
    if survey.contagion.has_cohorts:
        return _with_cohorts(survey, survey.sweep, layers, repeats, survey.contagion.period + 0.5)
    return _on_plane(survey.contagion, survey.sweep, layers, repeats, 1)


def of_walk(survey: Survey, horizon: float) -> Cost:
    census = survey.walk(horizon)
    if survey.contagion.has_cohorts:
        return _with_cohorts(survey, census, 1, 1, 1)
    cost = _on_plane(survey.contagion, census, 1, 1, 2)
    return cost._replace(seconds=cost.seconds + 5e-5 * min(horizon, survey.steps))


def _with_cohorts(survey: Survey, census: Census, layers: int, repeats: float, visits: float) -> Cost:
    """A level is visited again by the mass that infects nobody."""
    contagion, size = survey.contagion, 4 if survey.may_narrow else 8
    period, people = contagion.period, sum(contagion.susceptible) + contagion.infected
    header = 4 * (period + 1)
    memory = size * layers * (census.states_held + 2 * census.fibres_held) + header * census.fibres_held
    seconds = (
        1e-4 * len(contagion.susceptible) * visits * census.levels
        + 4e-7 * census.columns
        + 3e-9 * census.chances
        + (2e-8 + 2e-8 * layers + 6e-10 * header) * census.fibres
        + layers * (3e-9 * census.states + 2e-11 * census.infections)
    )
    return Cost(
        repeats * census.states,
        repeats * seconds + _FRESH_SECONDS * memory + census.most_infected * contagion.seconds_for_odds,
        memory + _BYTES_EACH * people,
    )


def _on_plane(contagion: Contagion, census: Census, layers: int, repeats: float, planes: int) -> Cost:
    people = contagion.susceptible[0] + contagion.infected
    memory = 8.0 * planes * layers * math.prod(shape_of(contagion))
    seconds = (
        1e-7 * census.states
        + 3.5e-9 * (census.infections + census.recoveries)
        + layers * (8e-9 * census.recoveries + 1.5e-10 * census.moves)
        + _FRESH_SECONDS * memory
    )
    return Cost(
        repeats * census.states,
        repeats * seconds + people * contagion.seconds_for_odds,
        memory + _BYTES_EACH * people,
    )
