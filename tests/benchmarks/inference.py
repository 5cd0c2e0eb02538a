"""The likelihood of the plague in Eyam in 1666, from the counts of Raggett (1982)."""

import itertools
import math
from functools import partial

import numpy as np
import pandas as pd
from harness import Row, within
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import markovsir as ms

EYAM = {
    "time": [0, 0.5, 1, 1.5, 2, 2.5, 3, 4],
    "S": [254, 235, 201, 153, 121, 110, 97, 83],
    "I": [7, 14, 22, 29, 20, 8, 8, 0],
}
FRAME = pd.DataFrame(EYAM)
BETA, GAMMA = 0.0196, 3.204


def from_nothing():
    """The model is made and the table is read and checked, every time."""
    return ms.loglik(ms.SIR(261, beta=BETA, gamma=GAMMA, scaling="none"), counts=FRAME)


def by_scipy():
    """Each interval on its box of (infections, recoveries), where the generator has three diagonals."""
    total = 0.0
    for (t0, s0, i0), (t1, s1, i1) in itertools.pairwise(zip(*EYAM.values(), strict=True)):
        height, width = s0 - s1 + 1, s0 + i0 - s1 - i1 + 1
        infections, recoveries = np.divmod(np.arange(height * width), width)
        infected = np.maximum(i0 + infections - recoveries, 0) * (t1 - t0)
        infect, recover = BETA * (s0 - infections) * infected, GAMMA * infected
        diagonals = [-infect - recover, (recover * (recoveries < width - 1))[:-1], infect[:-width]]
        generator = sparse.diags_array(diagonals, offsets=[0, -1, -width], format="csr")
        total += math.log(expm_multiply(generator, np.eye(1, height * width)[0])[-1])
    return total


PEER = "SciPy's `expm_multiply` on the same boxes"
ROWS = [
    Row("Eyam log-likelihood, `ms.loglik`", PEER, from_nothing, by_scipy, 50, within(atol=1e-10)),
    Row(
        "Eyam log-likelihood, a call of `ms.Likelihood`",
        PEER,
        partial(ms.Likelihood(ms.SIR(261, beta=1, scaling="none"), counts=FRAME), beta=BETA, gamma=GAMMA),
        by_scipy,
        50,
        within(atol=1e-10),
    ),
]
