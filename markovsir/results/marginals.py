"""The distribution of one count, from that of the state."""

from collections.abc import Callable
from functools import partial

import numpy as np

from markovsir import checks
from markovsir.arrays import Ints
from markovsir.numbers.rounding import rounding_bound
from markovsir.solvers.solutions import Masses, StateDistribution


def of(quantity: Callable[[Ints], Ints], size: int, snapshot: StateDistribution) -> Masses:
    counts, joint = quantity(snapshot.states), snapshot.masses
    size = max(size, counts.max(initial=0) + 1)
    checks.fits_in_memory("The distribution", size)
    if joint.probabilities.dtype == object:
        probabilities = np.full(size, joint.probabilities[:1].sum() * 0)
        np.add.at(probabilities, counts, joint.probabilities)
    else:
        probabilities = np.bincount(counts, joint.probabilities, size).astype(float, copy=False)
    logs = None
    if joint.logs is not None:
        logs = np.full(size, -np.inf)
        np.logaddexp.at(logs, counts, joint.logs)
    refine = snapshot.refine and partial(_refined, quantity, size, snapshot.refine)
    adding = rounding_bound(np.bincount(counts, minlength=1).max()) if probabilities.dtype != object else 0
    return Masses(
        probabilities,
        joint.method,
        joint.dropped,
        joint.rounding + adding,
        logs,
        refine,
        joint.event_rounding + adding,
        joint.certified,
    )


def _refined(quantity: Callable[[Ints], Ints], size: int, refine: Callable[[], StateDistribution]) -> Masses:
    return of(quantity, size, refine())
