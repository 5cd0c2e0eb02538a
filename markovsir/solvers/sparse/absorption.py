"""The distribution of the state in the long run."""

import numpy as np

from markovsir.numbers import extended
from markovsir.numbers.extended import ExtendedArray
from markovsir.numbers.rounding import rounding_bound
from markovsir.solvers.sparse.factors import Factors, System


def rounding_at_the_end(system: System, solves: int = 1) -> float:
    """A bound on the relative rounding error of a sum over the recurrent states."""
    return system.rounding(solves) + rounding_bound(int(system.graph.is_recurrent.sum()))


def at_the_end(system: System) -> ExtendedArray:
    """The limit of the distribution of the state.

    Each recurrent class gets the mass that reaches its last state. That mass is divided in proportion to the mean
    time spent in each state between two visits to the last state.
    """
    graph = system.graph
    is_root = np.zeros(len(graph), bool)
    is_root[graph.components[1:] - 1] = True
    is_root &= graph.is_recurrent
    with system.job("The distribution at the end", 2) as job:
        factors = Factors(system, ~is_root, job)
        ended = extended.only(factors.occupation(system.start), is_root)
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
