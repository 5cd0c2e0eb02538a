"""The pattern of many small groups, such as the nodes of a graph, in each of which people pass through stages.

A group is a path of species that no move enters or leaves. Its first species is a pool S, which is left at the rate
S Σ b_j X_j, where each X_j is a later species of any group. Each later species is left at the rate c X. The last is
never left, or leads back to the pool. The pattern is read from the form of the rates.
"""

import math
import random
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np

from markovsir.arrays import Ints
from markovsir.chains.quantities import Quantity
from markovsir.chains.rates import Rates
from markovsir.expressions.trees import Operation

#: With fewer groups, the states lie in long rows, and their number grows as a low power of the population.
_FEWEST_GROUPS = 5
_SAMPLES = 100
#: The remedy for a job that is too large.
FEWER_GROUPS = "fewer nodes or groups that are not alike, or simulate()"


class Subpopulation(NamedTuple):
    #: The numbers of its species, from the pool on. A species that is never left is the last.
    path: tuple[int, ...]
    #: b_j for each species j whose b_j is not 0.
    infection: dict[int, Fraction]
    #: c for each species after the pool.
    leaving: tuple[Fraction, ...]


@lru_cache(4)
def groups_of(rates: Rates) -> tuple[Subpopulation, ...] | None:
    """None unless the network has the pattern. A species that people can neither enter nor leave is in no group."""
    network = rates.network
    if len(network.reactions) < _FEWEST_GROUPS or not network.is_simple or network.delay:
        return None
    onward: dict[int, int] = {}
    own: dict[int, Fraction] = {}
    forces: dict[int, dict[int, Fraction]] = {}
    for reaction, polynomial in zip(network.reactions, rates.polynomials, strict=True):
        source = reaction.source
        if not polynomial or reaction.counters or source in onward:
            return None
        onward[source] = reaction.target
        for monomial, value in polynomial.items():
            if len(monomial) > 2 or monomial.count(source) != 1 or isinstance(value, Operation):
                return None
            if len(monomial) == 2:
                forces.setdefault(source, {})[sum(monomial) - source] = cast(Fraction, value)
            elif value != 0:
                own[source] = cast(Fraction, value)
    entered = set(onward.values())
    pools = sorted(forces.keys() | (onward.keys() - entered))
    if len(pools) < _FEWEST_GROUPS or len(entered) < len(onward) or own.keys() & pools:
        return None
    groups = []
    for pool in pools:
        path = [pool, onward[pool]]
        while path[-1] in own and onward[path[-1]] != pool:
            path.append(onward[path[-1]])
        infection = {species: value for species, value in forces.get(pool, {}).items() if value != 0}
        if path[-1] in forces or infection.keys() & pools:
            return None
        groups.append(
            Subpopulation(tuple(path), infection, tuple(own.get(each, Fraction(0)) for each in path[1:]))
        )
    return tuple(groups)


def extreme_ends(rates: Rates, starts: Ints, quantity: Quantity) -> Ints | None:
    """The last states with the fewest and with the most cases, from each start. States are columns.

    It is None unless the quantity is known to have its least and its greatest last value among them.
    """
    groups = groups_of(rates)
    if not groups or not quantity.is_linear or any(group.leaving[-1] != 0 for group in groups):
        return None
    weights = np.pad(quantity.weights, (0, len(starts) - len(quantity.weights)))
    gains = [weights[group.path[-1]] - weights[group.path[0]] for group in groups]
    others = np.setdiff1d(np.arange(len(starts)), [species for group in groups for species in group.path])
    if min(gains) < 0 < max(gains) or starts[others[rates.changes[:, others].any(axis=0)]].any():
        return None
    # Somebody in a stage that is never left infects all whom they can. Anybody else may infect all, or none.
    lasting = set(others.tolist()) | {group.path[-1] for group in groups}
    return np.hstack([_ends(groups, starts, infecting) for infecting in (lasting, set(range(len(starts))))])


def _ends(groups: Sequence[Subpopulation], starts: Ints, infecting: set[int]) -> Ints:
    """The last states, if those in some species infect all whom they can, and others infect nobody."""
    is_visited, ends = starts > 0, starts.copy()
    exposed: dict[int, list[Subpopulation]] = defaultdict(list)
    for group in groups:
        stages = list(group.path[1:])
        is_visited[stages] = np.logical_or.accumulate(is_visited[stages])
        ends[stages], ends[stages[-1]] = 0, starts[stages].sum(axis=0)
        for species in infecting & group.infection.keys():
            exposed[species].append(group)
    waiting = np.flatnonzero(is_visited.any(axis=1)).tolist()
    for species in waiting:
        for (pool, *stages), *_ in exposed[species]:
            if (cases := ends[pool] * is_visited[species]).any():
                ends[pool] -= cases
                ends[stages[-1]] += cases
                is_visited[stages] |= cases > 0
                waiting += stages
    return ends


def estimated_states(
    groups: Sequence[Subpopulation], initial: Sequence[int], *, at_the_end: bool = False
) -> float:
    """About how many states, or last states, can be reached. It is seldom much too high.

    This is Knuth's estimate of the size of a search tree. Each group that an infectious one can infect is given one of
    its states at random, and the numbers of choices are multiplied.
    """
    group_of = {species: k for k, group in enumerate(groups) for species in group.path}
    infectious = {species for group in groups for species in group.infection}
    reached: list[set[int]] = [set() for _ in groups]
    for k, group in enumerate(groups):
        for species in group.infection.keys() & group_of.keys():
            reached[group_of[species]].add(k)
    # For each group: the number of its states, and the share of them in which nobody has been infectious.
    ways, quiet, first = [], [], []
    for k, (path, _, leaving) in enumerate(groups):
        pool, later = initial[path[0]], 1 if at_the_end else len(path) - 1
        latent = (
            0 if at_the_end else next((j for j, each in enumerate(path[1:]) if each in infectious), later)
        )
        ways.append(math.comb(pool + later, later))
        quiet.append(0 if leaving[-1] != 0 else math.comb(pool + latent, latent) / ways[-1])
        if any(
            initial[each]
            for each, rate in zip(path[1:], leaving, strict=True)
            if rate != 0 or each in infectious
        ):
            first.append(k)
    rng, total = random.Random(0), 0.0
    for _ in range(_SAMPLES):
        spreading, seen, log_ways = list(first), set(first), sum(math.log(ways[k]) for k in first)
        for source in spreading:
            for k in sorted(reached[source] - seen):
                seen.add(k)
                log_ways += math.log(ways[k])
                if rng.random() >= quiet[k]:
                    spreading.append(k)
        total += math.exp(min(log_ways, 400))
    return total / _SAMPLES
