"""Tuckwell and Williams's own simulation: person by person, with every contact drawn.

It uses neither the probability of escape nor a binomial distribution, so it checks the chain as well as its
solvers.
"""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.runtime.kernels import interrupted, kernel
from markovsir.simulation.record import Record, Simulator, record_state

_SECONDS_PER_DRAW = 8e-9
_NEVER = 2**62


class _People(NamedTuple):
    """The population. In a run, those who are not susceptible at the start come first, and then each group."""

    size: int
    p: float
    period: int
    #: For each group: its numbers of contacts, and their cumulative probabilities.
    contacts: Ints
    cumulative: Floats


def tuckwell_williams(
    population: int, groups: Sequence[tuple[int, Mapping[int, Fraction]]], p: float, period: float
) -> Simulator:
    """`groups` holds each group's size, and the distribution of a member's contacts in a day."""
    shape = len(groups), max(len(pmf) for _, pmf in groups)
    contacts, cumulative = np.zeros(shape, np.int64), np.ones(shape)
    for group, (_, pmf) in enumerate(groups):
        contacts[group, : len(pmf)], cumulative[group, : len(pmf)] = list(pmf), np.cumsum(list(pmf.values()))
    people = _People(population, p, int(min(period, _NEVER)), contacts, cumulative)

    meetings = sum(
        size * float(sum(count * probability for count, probability in pmf.items())) for size, pmf in groups
    )
    rate = p * meetings / max(population - 1, 1)
    generation = min(period, 1 + 1 / rate if rate else 1)
    days = generation * (2 + 2 * math.log(population) * (rate * period > 1 if rate else 0))
    return Simulator(partial(_fill, people), days, days * (meetings / 2 + 2 * population) * _SECONDS_PER_DRAW)


def _fill(people: _People, rng: np.random.Generator, record: Record, watch: Floats) -> None:
    infected_on, edges = np.empty(people.size, np.int64), np.empty(len(people.contacts) + 1, np.int64)
    _run(people, infected_on, edges, rng, record, watch)


@kernel
def _begin(people: _People, start: Ints, infected_on: Ints, edges: Ints) -> None:
    """Set the day on which each person was infected, and the first member of each group."""
    groups = edges.size - 1
    edges[groups] = people.size
    for group in range(groups - 1, -1, -1):
        edges[group] = edges[group + 1] - start[group]
    # Those in no cohort have recovered or, if nobody recovers, are infected.
    infected_on[: edges[0]], infected_on[edges[0] :] = -people.period * (people.period != _NEVER), _NEVER
    person = 0
    for age in range(start.size - groups):
        infected_on[person : person + start[groups + age]] = -age
        person += start[groups + age]


@kernel
def _run(
    people: _People, infected_on: Ints, edges: Ints, rng: np.random.Generator, record: Record, watch: Floats
) -> None:
    population, row = infected_on.size, 0
    for run in range(record.peak.size):
        _begin(people, record.starts[record.start[run]], infected_on, edges)
        day = seen = immune = 0
        while True:
            s = i = 0
            for person in range(population):
                s += infected_on[person] > day
                i += 0 <= day - infected_on[person] < people.period
            if day == 0:
                immune = population - s - i
            can_spread = people.p > 0 and _anybody_meets(people, infected_on, edges)
            is_over = i == 0 or (people.period == _NEVER and not can_spread)
            counts = s, i, population - s - i
            seen = record_state(record, run, row, seen, day, np.inf if is_over else day + 1, counts, i)
            row += 1
            if interrupted(watch, 1):
                return
            if is_over:
                break
            for group in range(edges.size - 1):
                for person in range(edges[group], edges[group + 1]):
                    if infected_on[person] == _NEVER and _becomes_infected(
                        people, group, person, day, infected_on, rng
                    ):
                        infected_on[person] = day + 1
            day += 1
        record.final_size[run] = population - s - immune
        record.duration[run] = np.inf if people.period == _NEVER and s else day


@kernel
def _becomes_infected(
    people: _People, group: int, person: int, day: int, infected_on: Ints, rng: np.random.Generator
) -> bool:
    """Whether a susceptible is infected on this day. The contacts are drawn with replacement from all the others."""
    drawn, kind = rng.random(), 0
    while drawn >= people.cumulative[group, kind]:
        kind += 1
    for _ in range(people.contacts[group, kind]):
        other = int(rng.random() * (infected_on.size - 1))
        other += other >= person
        if 0 <= day - infected_on[other] < people.period and rng.random() < people.p:
            return True
    return False


@kernel
def _anybody_meets(people: _People, infected_on: Ints, edges: Ints) -> bool:
    """Whether some susceptible can have a contact."""
    for group in range(edges.size - 1):
        if max(people.contacts[group]) > 0:
            for person in range(edges[group], edges[group + 1]):
                if infected_on[person] == _NEVER:
                    return True
    return False
