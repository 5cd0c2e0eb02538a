"""Choosing thresholds for trimming, so that most of tol is spent and never more."""

from typing import TypeAlias

import numpy as np

from markovsir.arrays import Floats
from markovsir.runtime.kernels import kernel
from markovsir.solvers.binomial.engine import SCALE

#: An array, so that kernels can keep it.
Allowance: TypeAlias = Floats
#: Its entries. Few of the candidates lie near the threshold, so that is raised by a boost, which is learned.
_TOTAL, SPENT, _BOOST, _SHARE, _THRESHOLD = range(5)

#: Scaled mass below this is dropped even with tol=0.
_NOTHING = SCALE * 1e-308 / 2**20


def allowance_of(tol: float) -> Allowance:
    """A tenth is kept back for rounding in the bound."""
    return np.array([0.9 * tol * SCALE, 0, 1, 0, 0])


def can_afford(allowance: Allowance, mass: float) -> bool:
    """Whether a stage can lose so much, whatever its threshold, and still come within what `spend` allows."""
    return bool(4 * mass < allowance[_TOTAL] - allowance[SPENT])


@kernel
def next_threshold(allowance: Allowance, stages: float, candidates: int) -> float:
    """For the next of so many stages that are left, in which so many numbers might be dropped."""
    allowance[_SHARE] = max(allowance[_TOTAL] - allowance[SPENT], 0.0) / max(stages, 4.0)
    allowance[_THRESHOLD] = max(allowance[_BOOST] * allowance[_SHARE] / max(candidates, 1), _NOTHING)
    return float(allowance[_THRESHOLD])


@kernel
def spend(allowance: Allowance, dropped: float) -> bool:
    """False if that is too much. The stage must then be done again, with a new threshold."""
    if allowance[_THRESHOLD] > _NOTHING and dropped > (allowance[_TOTAL] - allowance[SPENT]) / 2:
        allowance[_BOOST] /= 10
        return False
    allowance[SPENT] += dropped
    allowance[_BOOST] = min(allowance[_BOOST] * (1.1 if dropped < allowance[_SHARE] else 0.8), 20.0)
    return True
