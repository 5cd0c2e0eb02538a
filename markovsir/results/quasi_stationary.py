"""The law that a lasting epidemic settles into."""

import math

from markovsir.arrays import Number
from markovsir.numbers.arithmetic import Arithmetic
from markovsir.results.counts import CountLaw
from markovsir.solvers.solutions import QuasiStationarySolution


class QuasiStationaryLaw(CountLaw):
    """The law of a count after a long time, given that the epidemic is not yet over."""

    def __init__(
        self, model: object, name: str, arithmetic: Arithmetic, solved: QuasiStationarySolution
    ) -> None:
        masses = solved.masses
        held = (masses.probabilities if masses.logs is None else masses.logs > -math.inf).nonzero()[0]
        super().__init__(model, name, arithmetic, masses, (int(held[0]), int(held[-1])))
        #: Started from this law, the epidemic's duration is exponential with this rate.
        self.decay_rate: Number = solved.decay_rate
        #: Its logarithm, which is right even where `decay_rate` underflows.
        self.log_decay_rate: Number = solved.log_decay_rate
