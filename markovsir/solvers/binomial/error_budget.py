"""Choosing thresholds for trimming, so that most of tol is spent and never more."""

from typing import TypeAlias

import numpy as np

from markovsir.arrays import Floats
from markovsir.runtime.kernels import kernel
from markovsir.solvers.binomial.engine_base import SCALE

#: An array, so that kernels can keep it.
ErrorBudget: TypeAlias = Floats
#: Its entries. Few of the candidates lie near the threshold, so that is raised by a boost, which is learned.
_TOTAL, SPENT, _BOOST, _SHARE, _THRESHOLD = range(5)

#: Scaled mass below this is dropped even with tol=0.
_NOTHING = SCALE * 1e-308 / 2**20


def new_error_budget(tol: float) -> ErrorBudget:
    """A tenth is kept back for rounding in the bound."""
    return np.array([0.9 * tol * SCALE, 0, 1, 0, 0])


def can_afford(error_budget: ErrorBudget, mass: float) -> bool:
    """Whether a stage can lose so much, whatever its threshold, and still come within what `spend` allows."""
    return bool(4 * mass < error_budget[_TOTAL] - error_budget[SPENT])


@kernel
def next_threshold(error_budget: ErrorBudget, stages: float, candidates: int) -> float:
    """For the next of so many stages that are left, in which so many numbers might be dropped."""
    error_budget[_SHARE] = max(error_budget[_TOTAL] - error_budget[SPENT], 0.0) / max(stages, 4.0)
    error_budget[_THRESHOLD] = max(error_budget[_BOOST] * error_budget[_SHARE] / max(candidates, 1), _NOTHING)
    return float(error_budget[_THRESHOLD])


@kernel
def spend(error_budget: ErrorBudget, dropped: float) -> bool:
    """False if that is too much. The stage must then be done again, with a new threshold."""
    if error_budget[_THRESHOLD] > _NOTHING and dropped > (error_budget[_TOTAL] - error_budget[SPENT]) / 2:
        error_budget[_BOOST] /= 10
        return False
    error_budget[SPENT] += dropped
    error_budget[_BOOST] = min(error_budget[_BOOST] * (1.1 if dropped < error_budget[_SHARE] else 0.8), 20.0)
    return True
