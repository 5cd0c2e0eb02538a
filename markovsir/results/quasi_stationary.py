"""The law that a lasting epidemic settles into."""

from markovsir.arithmetic import Arithmetic
from markovsir.arrays import Number
from markovsir.results.counts import CountLaw
from markovsir.solvers.answers import QuasiStationary


class QuasiStationaryLaw(CountLaw):
    """The law of a count after a long time, given that the epidemic is not yet over."""

    #: Started from this law, the epidemic's duration is exponential with this rate.
    decay_rate: Number
    #: Its logarithm, which is right even where `decay_rate` underflows.
    log_decay_rate: Number

    @classmethod
    def _of(
        cls, model: object, name: str, arithmetic: Arithmetic, solved: QuasiStationary
    ) -> "QuasiStationaryLaw":
        masses = solved.masses
        held = (masses.probabilities if masses.logs is None else masses.logs > -float("inf")).nonzero()[0]
        law = cls(model, name, arithmetic, masses, (int(held[0]), int(held[-1])))
        law.decay_rate, law.log_decay_rate = solved.decay_rate, solved.log_decay_rate
        return law
