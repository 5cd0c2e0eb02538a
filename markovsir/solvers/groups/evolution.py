"""Uniformization on the list of all the states. Among many small groups, nearly all of them soon hold mass."""

from collections.abc import Iterator

import numpy as np

from markovsir.arrays import Floats
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import extended, poisson
from markovsir.numbers.rounding import SMALLEST, rounding_bound
from markovsir.solvers.protocol import UNIFORMIZATION
from markovsir.solvers.solutions import Masses
from markovsir.solvers.sparse.factors import System

#: The Poisson tails are cut here by default, so that only the smallest probabilities need another solve.
_TOL = 1e-20
#: With more steps than this, the shortcuts for long times and stiff rates are worth their cost.
_MOST_STEPS = 5000
_SECONDS_PER_EDGE, _BYTES_PER_EDGE, _BYTES_PER_STATE = 2e-9, 30, 50


def is_long(system: System, times: Floats) -> bool:
    return bool(not 0 < system.graph.exit_rates.max() * float(times[-1]) <= _MOST_STEPS)


def distributions(system: System, times: Floats) -> Iterator[Masses]:
    """On the graph's states, at finite times that are sorted: p(t) = Σ Poisson(n; Λt) p(0) (I + Q/Λ)^n."""
    from scipy.sparse import csc_array

    graph, size = system.graph, len(system.graph)
    first, target, rate = graph.edges
    fastest = float(graph.exit_rates.max())
    means, tol = (fastest * np.diff(times, prepend=0)).tolist(), (system.budget.tol or _TOL) / times.size
    work = sum(poisson.steps_needed(mean, tol) for mean in means)
    cost = Cost.of(
        work,
        (rate.size + 4 * size) * _SECONDS_PER_EDGE,
        _BYTES_PER_EDGE * rate.size + _BYTES_PER_STATE * size,
    )
    with Job(system.budget, "The distribution at a time", cost, "fewer or earlier times") as job:
        moves = csc_array(
            (rate / fastest, target, first.astype(np.int32) if rate.size < 2**31 else first), (size, size)
        )
        stays = (fastest - graph.exit_rates) / fastest
        # An error in an exit rate changes a path's probability as much as one in a step does.
        per_step = 2 * system.rate_roundings + graph.degrees.max() + np.bincount(target).max() + 12
        law, dropped, steps = extended.floats(system.start), 0.0, 0
        for mean in means:
            if mean:
                weights, _, cut = poisson.weights(mean, tol)
                now, law = law, weights[0] * law
                for weight in weights[1:].tolist():
                    now = moves @ now + stays * now
                    law += weight * now
                    job.advance(1)
                steps, dropped = steps + weights.size, dropped + 2 * cut
            lost = dropped + SMALLEST * steps * (rate.size + 2 * size)
            yield Masses(law, UNIFORMIZATION, lost, rounding_bound(steps * per_step))
