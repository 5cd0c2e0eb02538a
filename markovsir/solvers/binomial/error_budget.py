"""The error budget: it chooses thresholds for trimming, so that the mass dropped comes near to tol but not above."""

from typing import TypeAlias

import numpy as np

from markovsir.arrays import Floats
from markovsir.runtime.kernels import kernel
from markovsir.solvers.binomial.engine_base import SCALE

#: The budget is an array, so that kernels can update it.
ErrorBudget: TypeAlias = Floats
#: The entries are the scaled mass that may be dropped, the mass dropped so far, a factor on the threshold, and the
#: current stage's share and threshold. Most dropped values are far below the threshold, so share / candidates would
#: be too cautious. The factor corrects that, and adapts to what each stage really drops.
_TOTAL, SPENT, _BOOST, _SHARE, _THRESHOLD = range(5)

#: Scaled mass below this is dropped even with tol=0.
_NOTHING = SCALE * 1e-308 / 2**20


def new_error_budget(tol: float) -> ErrorBudget:
    """A budget of 0.9 tol. The other tenth is kept for the rounding errors in the bound."""
    return np.array([0.9 * tol * SCALE, 0, 1, 0, 0])


def can_afford(error_budget: ErrorBudget, mass: float) -> bool:
    """Whether a stage can lose this mass in addition to its trimming, and still be accepted by `spend`."""
    return bool(4 * mass < error_budget[_TOTAL] - error_budget[SPENT])


@kernel
def next_threshold(error_budget: ErrorBudget, stages: float, candidates: int) -> float:
    """The threshold for the next of the remaining `stages`, in which up to `candidates` values may be dropped."""
    error_budget[_SHARE] = max(error_budget[_TOTAL] - error_budget[SPENT], 0.0) / max(stages, 4.0)
    error_budget[_THRESHOLD] = max(error_budget[_BOOST] * error_budget[_SHARE] / max(candidates, 1), _NOTHING)
    return float(error_budget[_THRESHOLD])


@kernel
def spend(error_budget: ErrorBudget, dropped: float) -> bool:
    """Charge a stage's dropped mass. Returns False if it is too much, and the stage must then be repeated."""
    if error_budget[_THRESHOLD] > _NOTHING and dropped > (error_budget[_TOTAL] - error_budget[SPENT]) / 2:
        error_budget[_BOOST] /= 10
        return False
    error_budget[SPENT] += dropped
    error_budget[_BOOST] = min(error_budget[_BOOST] * (1.1 if dropped < error_budget[_SHARE] else 0.8), 20.0)
    return True
