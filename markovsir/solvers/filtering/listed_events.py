"""The filter for the times of one kind of event on a small chain, in one kernel.

Between two events the mass moves by the unseen reactions and is killed by the seen ones. This is what `Filter` does
with such data, with the same bound. But the states are listed once for all parameters, and no step returns to Python,
which makes a fit some tens of times as fast.
"""

import math
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.states import places_among
from markovsir.jobs.budget import Budget
from markovsir.numbers.arithmetic import FLOAT
from markovsir.runtime.kernels import inlined, kernel

_MOST_STATES = 100_000
#: The steps of one wait, and the states times the steps of all of them. Beyond either, the general filter is better.
_MOST_STEPS, _MOST_WORK = 1e5, 2e8
#: The mean number of steps in one mixture, whose first Poisson weight must not underflow.
_LONGEST_MIXTURE = 100.0
#: A smaller value is taken as 0, so that no slow subnormal number arises.
_NOTHING = 1e-300
_TOLS = (1e-80, 1e-280)


class Listing(NamedTuple):
    #: With the count of every species.
    states: Ints
    #: For each reaction (the row) and state, the state that it leads to, or -1 if that is not listed.
    targets: Ints

    @staticmethod
    def of(chain: ReactionChain, budget: Budget) -> "Listing | None":
        start = chain.start_distribution
        if start.dropped or not chain.is_finite or chain.path_bounds.states > _MOST_STATES:
            return None
        states = np.ascontiguousarray(chain.explored(budget).graph.states.T, np.int64)
        return Listing(
            states, np.array([places_among(states + each[:, None], states) for each in chain.network.changes])
        )


class _Reached(NamedTuple):
    """Some of the listed states, with the unseen transitions among them."""

    #: The number of each listed state among these, or -1, and the other way round.
    numbers: Ints
    members: Ints
    values: Floats
    exits: Floats
    before: Floats
    after: Floats
    sources: Ints
    ends: Ints
    flows: Floats


def log_terms(
    listing: Listing, chain: ReactionChain, is_seen: Mask, waits: Floats, precision: float
) -> Floats | None:
    """For the first event, for each later one after its wait, and for no more during the last wait.

    It is None if the listing lacks a state that these rates reach, or if the precision is not proven.
    """
    rates = np.ascontiguousarray(chain.rates.table(listing.states, FLOAT))
    start = chain.start_distribution.in_floats()
    places = [np.flatnonzero((each == listing.states.T).all(axis=1))[:1] for each in start.states.T]
    if rates[listing.targets < 0].any() or not all(each.size for each in places):
        return None
    fastest = max(float(rates[is_seen].sum(axis=0).max()), _NOTHING)
    log_most = np.pad(np.full(waits.size - 1, math.log(fastest)), 1)
    count, edges = rates.shape[1], rates.size
    room = _Reached(
        *np.empty((2, count), np.int64),
        *np.empty((4, count)),
        *np.empty((2, edges), np.int64),
        np.empty(edges),
    )  # type: ignore[call-arg]
    for tol in _TOLS:
        masses = np.bincount(np.concatenate(places), start.probabilities, rates.shape[1]).astype(float)
        terms, dropped = found = np.empty((2, waits.size + 1))
        if not _filter(listing.targets, rates, is_seen, masses, np.append(np.inf, waits), tol, room, found):
            return None
        with np.errstate(over="ignore"):
            if np.exp(np.log(dropped) + np.cumsum((log_most - terms)[::-1])[::-1]).sum() <= precision:
                return terms
    return None


@kernel
def _filter(
    targets: Ints,
    rates: Floats,
    is_seen: Mask,
    masses: Floats,
    waits: Floats,
    tol: float,
    room: _Reached,
    found: Floats,
) -> bool:
    """The rows of `found` get each term, and what was dropped before it. False if it gives up or no mass is left."""
    work = 0.0
    for k in range(waits.size):
        own = _unseen(targets, rates, is_seen, masses, room)
        size, width = own.values.size, own.values.size + own.flows.size
        most_steps = min(_MOST_STEPS, (_MOST_WORK - work) / width)
        if waits[k] == math.inf:
            steps, log_scale, dropped = _occupy(own, tol, most_steps)
        else:
            steps, log_scale, dropped = _wait(own, waits[k], tol, most_steps)
        work, total = work + steps * width, 0.0
        for j in range(size):
            if k + 1 == waits.size:
                total += own.values[j] if waits[k] < math.inf or not own.exits[j] else 0.0
                continue
            for reaction in range(len(rates)):
                flow = own.values[j] * rates[reaction, own.members[j]]
                if is_seen[reaction] and flow > 0:
                    masses[targets[reaction, own.members[j]]] += flow
                    total += flow
        if steps > most_steps or not total > _NOTHING:
            return False
        found[0, k], found[1, k] = math.log(total) + log_scale, dropped + (2 * steps + 3) * size * _NOTHING
        for state in range(masses.size):
            masses[state] /= total
    return True


@inlined
def _unseen(targets: Ints, rates: Floats, is_seen: Mask, masses: Floats, room: _Reached) -> _Reached:
    """The states that the mass can reach unseen, in the first part of the room. The mass moves there."""
    numbers, members, values, exits, before, after, sources, ends, flows = room
    size = edges = at = 0
    for state in range(masses.size):
        numbers[state] = size if masses[state] else -1
        if masses[state]:
            members[size], size = state, size + 1
    while at < size:
        state = members[at]
        values[at], masses[state], exits[at] = masses[state], 0.0, 0.0
        for reaction in range(len(rates)):
            exits[at] += rates[reaction, state]
            if not is_seen[reaction] and rates[reaction, state]:
                target = targets[reaction, state]
                if numbers[target] < 0:
                    numbers[target], members[size], size = size, target, size + 1
                sources[edges], ends[edges], flows[edges] = at, numbers[target], rates[reaction, state]
                edges += 1
        at += 1
    return _Reached(
        numbers,
        members,
        values[:size],
        exits[:size],
        before[:size],
        after[:size],
        sources,
        ends,
        flows[:edges],
    )


@inlined
def _occupy(own: _Reached, tol: float, most_steps: float) -> tuple[float, float, float]:
    """Replace the masses by the mean time in each state before an event, or by the mass that stays there for ever."""
    _, _, values, exits, before, after, sources, ends, flows = own
    steps, left = 0.0, 1.0
    for j in range(values.size):
        after[j], values[j] = values[j], 0.0
    while left > tol and steps <= most_steps:
        left, steps = 0.0, steps + 1
        for j in range(values.size):
            before[j], after[j] = after[j] / (exits[j] or 1.0) if after[j] > _NOTHING else 0.0, 0.0
            values[j] += before[j]
        for edge in range(flows.size):
            after[ends[edge]] += before[sources[edge]] * flows[edge]
            left += before[sources[edge]] * flows[edge]
    return steps, 0.0, left


@inlined
def _wait(own: _Reached, time: float, tol: float, most_steps: float) -> tuple[float, float, float]:
    """Uniformization. Gives its steps, the logarithm of the factor taken out of the values, and the mass dropped."""
    _, _, values, exits, before, after, sources, ends, flows = own
    fastest = 0.0
    for rate in exits:
        fastest = max(fastest, rate * (1 + 1e-9))
    if not 0 < fastest * time <= most_steps:
        return fastest * time, 0.0, 0.0
    mixtures = math.ceil(fastest * time / _LONGEST_MIXTURE)
    mean, per_rate, steps, log_scale, dropped = fastest * time / mixtures, 1 / fastest, 0.0, 0.0, 0.0
    for _ in range(mixtures):
        weight, n, total = math.exp(-mean), 0, 0.0
        for j in range(values.size):
            before[j], values[j] = values[j], weight * values[j]
        # From twice the mean on, each weight is more than all the later ones together.
        while n < 2 * mean or weight > tol:
            n += 1
            weight *= mean / n
            for j in range(values.size):
                after[j] = before[j] * (1 - exits[j] * per_rate)
            for edge in range(flows.size):
                after[np.uint64(ends[edge])] += before[np.uint64(sources[edge])] * flows[edge] * per_rate
            least = _NOTHING / weight
            for j in range(values.size):
                before[j] = after[j] if after[j] > _NOTHING else 0.0
                values[j] += weight * (before[j] if before[j] > least else 0.0)
        for value in values:
            total += value
        for j in range(values.size):
            values[j] /= total
        steps, dropped, log_scale = (
            steps + n,
            dropped + weight * math.exp(log_scale),
            log_scale + math.log(total),
        )
    return steps, log_scale, dropped
