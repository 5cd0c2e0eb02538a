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
    """The population, numbered with the initial infectives first, and then group by group."""

    infected: int
    p: float
    period: int
    #: For each group: the index after its last member, its numbers of contacts, and their cumulative probabilities.
    ends: Ints
    contacts: Ints
    cumulative: Floats


def tuckwell_williams(
    infected: int, groups: Sequence[tuple[int, Mapping[int, Fraction]]], p: float, period: float
) -> Simulator:
    """`groups` holds each group's size, and the distribution of a member's contacts in a day."""
    shape = len(groups), max(len(pmf) for _, pmf in groups)
    contacts, cumulative = np.zeros(shape, np.int64), np.ones(shape)
    for group, (_, pmf) in enumerate(groups):
        contacts[group, : len(pmf)], cumulative[group, : len(pmf)] = list(pmf), np.cumsum(list(pmf.values()))
    ends = infected + np.cumsum([size for size, _ in groups])
    people = _People(infected, p, int(min(period, _NEVER)), ends, contacts, cumulative)

    meetings = sum(
        size * float(sum(count * probability for count, probability in pmf.items())) for size, pmf in groups
    )
    rate = p * meetings / max(ends[-1] - 1, 1)
    generation = min(period, 1 + 1 / rate if rate else 1)
    days = generation * (2 + 2 * math.log(ends[-1]) * (rate * period > 1 if rate else 0))
    return Simulator(partial(_fill, people), days, days * (meetings / 2 + 2 * ends[-1]) * _SECONDS_PER_DRAW)


def _fill(people: _People, rng: np.random.Generator, record: Record, watch: Floats) -> None:
    _run(people, np.empty(people.ends[-1], np.int64), rng, record, watch)


@kernel
def _run(people: _People, infected_on: Ints, rng: np.random.Generator, record: Record, watch: Floats) -> None:
    population, row = infected_on.size, 0
    for run in range(record.peak.size):
        infected_on[: people.infected], infected_on[people.infected :] = 0, _NEVER
        day = seen = 0
        while True:
            s = i = 0
            for person in range(population):
                s += infected_on[person] > day
                i += 0 <= day - infected_on[person] < people.period
            can_spread = people.p > 0 and _anybody_meets(people, infected_on)
            is_over = i == 0 or (people.period == _NEVER and not can_spread)
            seen = record_state(record, run, row, seen, day, np.inf if is_over else day + 1, (s, i), i)
            row += 1
            if interrupted(watch, 1):
                return
            if is_over:
                break
            for group in range(people.ends.size):
                for person in range(people.ends[group - 1] if group else people.infected, people.ends[group]):
                    if infected_on[person] == _NEVER and _becomes_infected(
                        people, group, person, day, infected_on, rng
                    ):
                        infected_on[person] = day + 1
            day += 1
        record.final_size[run] = population - s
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
def _anybody_meets(people: _People, infected_on: Ints) -> bool:
    """Whether some susceptible can have a contact."""
    for group in range(people.ends.size):
        if max(people.contacts[group]) > 0:
            for person in range(people.ends[group - 1] if group else people.infected, people.ends[group]):
                if infected_on[person] == _NEVER:
                    return True
    return False
