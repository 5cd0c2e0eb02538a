"""The distribution at a time, with each probability right relative to itself, however small.

The reference solver's series takes a time in proportion to t. A small chain takes long times by squaring instead.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from markovsir.arrays import Floats
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.solvers.protocol import REFERENCE
from markovsir.solvers.reference import taylor
from markovsir.solvers.solutions import Masses
from markovsir.solvers.sparse.factors import System
from markovsir.solvers.transition_probability import squaring

#: The series has a proven bound, so it is kept unless it is this much slower.
_PREFER_SERIES = 10
_BYTES_PER_EDGE = 50


def cost(system: System, times: Floats) -> Cost:
    return _squaring_cost(system, times) or _series_cost(system, times)


def laws(system: System, times: Floats) -> Iterator[Masses]:
    graph, dense = system.graph, _squaring_cost(system, times)
    edges = graph.sources.astype(np.int64), graph.edges.target.astype(np.int64), graph.edges.rate
    what = "The distribution at a time, with its whole tail,"
    with Job(system.budget, what, dense or _series_cost(system, times), "the form without log") as job:
        if dense:
            for time in times.tolist():
                logs, rounding = squaring.log_law(edges, system.start, time, job)
                yield replace(Masses.from_logs(logs, squaring.METHOD, rounding), certified=False)
        else:
            for logs, rounding in taylor.log_laws(edges, system.start, times, job, system.rate_roundings):
                yield Masses.from_logs(logs, REFERENCE, rounding)


def _series_cost(system: System, times: Floats) -> Cost:
    graph, edges = system.graph, system.graph.edges.rate.size
    series = taylor.cost(edges, float(graph.exit_rates.max()), graph.depth, times)
    return series._replace(memory=_BYTES_PER_EDGE * edges)


def _squaring_cost(system: System, times: Floats) -> Cost | None:
    """None where the series is the better way."""
    dense = squaring.cost(len(system.graph), float(system.graph.exit_rates.max()), times)
    is_better = _PREFER_SERIES * dense.seconds + 0.1 < _series_cost(system, times).seconds
    return dense if is_better and system.budget.allows(dense) else None
