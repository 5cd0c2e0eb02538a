"""Where the paths end, and the largest count on the way."""

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.numbers import extended
from markovsir.numbers.extended import ExtendedArray
from markovsir.numbers.rounding import rounding_bound
from markovsir.solvers.sparse.factors import Factors, System


def rounding_at_the_end(system: System, solves: int = 1) -> float:
    """Of a sum over the closed states."""
    return system.rounding(solves) + rounding_bound(int(system.network.is_closed.sum()))


def last_value(system: System, counts: Ints, what: str) -> Floats:
    """The logarithms of the law of a count that never falls, and so is constant on each closed block."""
    network = system.network
    with system.job(what, 1) as job:
        ended = Factors(system, ~network.is_closed, job).occupation(system.unit(network.start))
    closed = network.is_closed
    return extended.logs(
        *extended.totals(extended.part(ended, closed), counts[closed], system.budget.population + 1)
    )


def largest_value(system: System, counts: Ints, what: str) -> Floats:
    """The same for the largest value of any count.

    Mass that has got no higher than a cap is followed until it ends or passes the cap, where it waits for a
    later one. So no probability is a difference of two others.
    """
    network = system.network
    closed = network.is_closed
    # A path that enters a closed block visits all of it.
    counts = np.where(closed, network.over_blocks(np.maximum, counts), counts)
    caps = np.unique(counts[counts >= counts[network.start]]).tolist()
    logs, mass = np.full(system.budget.population + 1, -np.inf), system.unit(network.start)
    ends = np.flatnonzero(closed)
    with system.job(what, len(caps), len(caps)) as job:
        for cap in caps:
            is_below = counts <= cap
            mass = Factors(system, is_below & ~closed, job).occupation(mass)
            logs[cap] = extended.log(extended.total(extended.part(mass, ends[is_below[ends]])))
            mass = extended.only(mass, ~is_below)
    return logs


def at_the_end(system: System) -> ExtendedArray:
    """The limit of the law of the state.

    Each closed block gets the mass that reaches its last state, and shares it out by the time spent in each
    state between two visits to that one.
    """
    network = system.network
    is_root = np.zeros(len(network), bool)
    is_root[network.blocks[1:] - 1] = True
    is_root &= network.is_closed
    with system.job("The law at the end", 2) as job:
        factors = Factors(system, ~is_root, job)
        ended = extended.only(factors.occupation(system.unit(network.start)), is_root)
        if np.array_equal(is_root, network.is_closed):
            return ended
        from_root, inflow = is_root[network.sources], np.zeros(len(network))
        inflow[network.moves.target[from_root]] = network.moves.rate[from_root]
        between = factors.occupation(extended.from_floats(inflow))
    between[0][is_root], between[1][is_root] = 1, 0
    block, count = network.block_of, network.blocks.size
    scale = extended.quotients(extended.totals(ended, block, count), extended.totals(between, block, count))
    return extended.products(between, extended.part(scale, block))
