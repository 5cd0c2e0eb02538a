"""The quasi-stationary distribution, which a lasting epidemic settles into."""

import math

from markovsir.arrays import Number
from markovsir.numbers.arithmetic import Arithmetic
from markovsir.results.counts import CountLaw
from markovsir.solvers.solutions import QuasiStationarySolution


class QuasiStationaryLaw(CountLaw):
    """The distribution of a count after a long time, given that the epidemic is not yet over.

    `model.quasi_stationary()` gives it. It has all the methods and attributes of a `CountLaw`, and two more.

    Attributes
    ----------
    decay_rate : number
        The rate of extinction, per unit of time. Once the chain is quasi-stationary, the time until the
        epidemic is over is exponential with the mean 1/decay_rate.
    log_decay_rate : number
        The natural logarithm of `decay_rate`. It stays accurate if that is too small for a float.

    Examples
    --------
    >>> import markovsir as ms
    >>> endemic = ms.SIS(20, beta=2).quasi_stationary()
    >>> round(endemic.mean(), 3)
    8.868
    >>> round(1 / endemic.decay_rate, 1)  # The mean time to extinction.
    65.7
    """

    def __init__(
        self, model: object, name: str, arithmetic: Arithmetic, solved: QuasiStationarySolution
    ) -> None:
        masses = solved.masses
        held = (masses.probabilities if masses.logs is None else masses.logs > -math.inf).nonzero()[0]
        most = int(held[-1]) if masses.is_bounded else math.inf
        super().__init__(model, name, arithmetic, masses, (int(held[0]), most))
        #: Started from this distribution, the epidemic's duration is exponential with this rate.
        self.decay_rate: Number = solved.decay_rate
        #: The logarithm of `decay_rate`, which stays accurate if that underflows.
        self.log_decay_rate: Number = solved.log_decay_rate
