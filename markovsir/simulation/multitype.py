"""Outbreaks among several types of people, simulated person by person.

Each case draws an infectious period, and an exponential wait until their first contact with each other person. A
contact counts if it falls within the period. A person is infected at the earliest such contact, so the times of
infection are the lengths of shortest paths, which Dijkstra's algorithm finds for many runs at once.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints, Numbers
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job

#: The number of people, over all runs, who are simulated at once.
_PEOPLE_AT_ONCE = 2**16


class Outbreaks(NamedTuple):
    #: The number ever infected, with shape (runs, types).
    final_sizes: Ints
    duration: Floats
    peak: Ints
    paths: dict[str, Numbers] | None


def simulate(
    susceptible: Sequence[int],
    infected: Sequence[int],
    rates: Floats,
    shape: float,
    community: float,
    runs: int,
    rng: np.random.Generator,
    times: Floats | None,
    events: bool,
    budget: Budget,
) -> Outbreaks:
    """`rates[i, j]` is the rate at which one case of type i infects one susceptible of type j."""
    people, types = sum(susceptible) + sum(infected), len(rates)
    rows = 2 * people + 1 if events else 0 if times is None else times.size
    seconds = runs * people * (2e-7 + 3e-8 * people + 3e-9 * rows) + 3e-5 * people
    memory = 16.0 * runs * (types + 3 + 5 * rows) + 150.0 * max(people, min(runs * people, _PEOPLE_AT_ONCE))
    parts: list[tuple[Numbers, ...]] = []
    lines: list[tuple[Numbers, ...]] = []
    with Job(budget, "The simulation", Cost(runs * people, seconds, memory), "fewer runs") as job:
        type_of = np.repeat(np.tile(np.arange(types), 2), [*infected, *susceptible])
        at_once = max(_PEOPLE_AT_ONCE // people, 1)
        for first in range(0, runs, at_once):
            size = min(at_once, runs - first), people
            is_first = (np.arange(people) < sum(infected)) | (rng.random(size) < community)
            periods = np.ones(size) if shape == math.inf else rng.standard_gamma(shape, size) / shape
            starts = _infection_times(
                np.where(is_first, 0, np.inf), periods, rates[:, type_of], type_of, rng, job
            )
            is_case, ends = starts < np.inf, starts + periods
            moments, cases, recovered = _course(starts, ends)
            sizes = np.column_stack([is_case[:, type_of == i].sum(axis=1) for i in range(types)])
            parts.append((sizes, np.where(is_case, ends, 0).max(axis=1), (cases - recovered).max(axis=1)))
            if events:
                # The cases at time 0 make one row, which is the start.
                run, event = np.nonzero(
                    (moments < np.inf) & (np.arange(moments.shape[1]) >= is_first.sum(axis=1)[:, None])
                )
                lines.append((first + run, moments[run, event], cases[run, event], recovered[run, event]))
            elif times is not None:
                counts = (
                    np.column_stack([((each <= time) & is_case).sum(axis=1) for time in times]).ravel()
                    for each in (starts, ends)
                )
                lines.append(
                    (first + np.arange(size[0]).repeat(times.size), np.tile(times, size[0]), *counts)
                )
    paths = None
    if lines:
        run, time, cases, recovered = map(np.concatenate, zip(*lines, strict=True))
        paths = {"run": run, "time": time, "S": people - cases, "I": cases - recovered, "R": recovered}
    sizes, duration, peak = map(np.concatenate, zip(*parts, strict=True))
    return Outbreaks(sizes, duration, peak, paths)


def _infection_times(
    times: Floats, periods: Floats, rates: Floats, type_of: Ints, rng: np.random.Generator, job: Job
) -> Floats:
    """Lower `times`, which has shape (runs, people), to the time of each infection. `rates` is by type and person."""
    is_done = np.zeros(times.shape, bool)
    going = np.arange(len(times))
    for _ in range(times.shape[1]):
        job.advance(len(times))
        if not going.size:
            continue
        pending = np.where(is_done[going], np.inf, times[going])
        has_next = pending.min(axis=1) < np.inf
        going, case = going[has_next], pending.argmin(axis=1)[has_next]
        is_done[going, case] = True
        with np.errstate(divide="ignore", over="ignore"):
            waits = rng.standard_exponential((going.size, times.shape[1])) / rates[type_of[case]]
        contacts = np.where(waits < periods[going, case, None], times[going, case, None] + waits, np.inf)
        times[going] = np.minimum(times[going], contacts)
    return times


def _course(starts: Floats, ends: Floats) -> tuple[Floats, Ints, Ints]:
    """The time 0 and that of each event in order, with the cases and the recoveries so far. inf fills the rest."""
    people = starts.shape[1]
    moments = np.column_stack([np.zeros(len(starts)), starts, ends])
    order = np.argsort(moments, axis=1, kind="stable")
    moments = np.take_along_axis(moments, order, axis=1)
    happens = moments < np.inf
    cases = np.cumsum(happens & (order > 0) & (order <= people), axis=1)
    return moments, cases, np.cumsum(happens & (order > people), axis=1)
