"""Where the paths end."""

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.numbers import extended
from markovsir.numbers.extended import ExtendedArray
from markovsir.numbers.rounding import rounding_bound
from markovsir.solvers.sparse.factors import Factors, System


def rounding_at_the_end(system: System, solves: int = 1) -> float:
    """Of a sum over the closed states."""
    return system.rounding(solves) + rounding_bound(int(system.graph.is_recurrent.sum()))


def last_value(system: System, counts: Ints, size: int, what: str) -> Floats:
    """The logarithms of the law of a count that never falls, and so is constant on each closed component."""
    graph = system.graph
    with system.job(what, 1) as job:
        ended = Factors(system, ~graph.is_recurrent, job).occupation(system.unit(graph.start))
    closed = graph.is_recurrent
    return extended.logs(*extended.totals(extended.part(ended, closed), counts[closed], size))


def at_the_end(system: System) -> ExtendedArray:
    """The limit of the law of the state.

    Each closed component gets the mass that reaches its last state, and shares it out by the time spent in each
    state between two visits to that one.
    """
    graph = system.graph
    is_root = np.zeros(len(graph), bool)
    is_root[graph.components[1:] - 1] = True
    is_root &= graph.is_recurrent
    with system.job("The law at the end", 2) as job:
        factors = Factors(system, ~is_root, job)
        ended = extended.only(factors.occupation(system.unit(graph.start)), is_root)
        if np.array_equal(is_root, graph.is_recurrent):
            return ended
        from_root, inflow = is_root[graph.sources], np.zeros(len(graph))
        inflow[graph.edges.target[from_root]] = graph.edges.rate[from_root]
        between = factors.occupation(extended.from_floats(inflow))
    between[0][is_root], between[1][is_root] = 1, 0
    component, count = graph.component_of, graph.components.size
    scale = extended.quotients(
        extended.totals(ended, component, count), extended.totals(between, component, count)
    )
    return extended.products(between, extended.part(scale, component))
