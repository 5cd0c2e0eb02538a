"""The distributions that an observed value can have. An argument is a number, or one for each state."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from markovsir.arrays import Floats, Mask
from markovsir.numbers.stirling import log_choose

#: A value that is seen exactly may have been written with this relative error.
_WRITTEN = 1e-9
#: Up to so many terms, a rising factorial is multiplied out.
_MOST_TERMS = 10**6


class Domain(NamedTuple):
    """The values that an argument may have."""

    in_words: str
    allows: Callable[[Floats], Mask]


_REAL = Domain("a number", np.isfinite)
_POSITIVE = Domain("above 0", lambda values: values > 0)
_NOT_NEGATIVE = Domain("0 or more", lambda values: values >= 0)
_PROBABILITY = Domain("a probability, from 0 to 1", lambda values: (values >= 0) & (values <= 1))
_COUNT = Domain(
    "a whole number from 0 up to 1e15",
    lambda values: (values >= 0) & (values <= 1e15) & (values == np.floor(values)),
)


class Distribution(ABC):
    #: The name of each argument, in their order, and its domain.
    arguments: ClassVar[tuple[tuple[str, Domain], ...]]
    #: Whether its values are whole numbers from 0 up.
    is_count: ClassVar[bool] = True

    @abstractmethod
    def logs(self, value: float, arguments: Sequence[Floats]) -> Floats:
        """The logarithm of the probability or of the density of a value."""

    @abstractmethod
    def log_most(self, value: float, constants: Sequence[float | None]) -> float:
        """The most that `logs` can be. An argument that depends on the state is None."""

    @abstractmethod
    def frozen(self, arguments: Sequence[Floats]) -> Any:
        """As a SciPy distribution, for its moments, its cdf and its draws."""


class Poisson(Distribution):
    arguments = (("mean", _NOT_NEGATIVE),)

    def logs(self, value: float, arguments: Sequence[Floats]) -> Floats:
        (mean,) = arguments
        return _times_log(value, mean) - mean - math.lgamma(value + 1)

    def log_most(self, value: float, constants: Sequence[float | None]) -> float:
        return float(self.logs(value, [np.array(value)]))

    def frozen(self, arguments: Sequence[Floats]) -> Any:
        from scipy import stats

        return stats.poisson(*arguments)


class NegativeBinomial(Distribution):
    """Its variance is mean + mean² / size."""

    arguments = (("mean", _NOT_NEGATIVE), ("size", _POSITIVE))

    def logs(self, value: float, arguments: Sequence[Floats]) -> Floats:
        mean, size = arguments
        return np.asarray(
            _log_rising(size, value)
            + _times_log(value, mean)
            - (size + value) * np.log1p(mean / size)
            - math.lgamma(value + 1)
        )

    def log_most(self, value: float, constants: Sequence[float | None]) -> float:
        if constants[1] is None:  # It is a mixture of Poisson distributions.
            return Poisson().log_most(value, [None])
        return float(self.logs(value, [np.array(value), np.array(constants[1])]))

    def frozen(self, arguments: Sequence[Floats]) -> Any:
        from scipy import stats

        mean, size = arguments
        # Beyond this size it differs from a Poisson distribution by less than SciPy's probability would be rounded.
        size = np.minimum(size, 1e8 * np.maximum(mean, 1e-8))
        return stats.nbinom(size, size / (size + mean))


class Binomial(Distribution):
    arguments = (("n", _COUNT), ("p", _PROBABILITY))

    def logs(self, value: float, arguments: Sequence[Floats]) -> Floats:
        from scipy.special import xlog1py

        trials, chance = arguments
        hits = np.minimum(trials, value)
        ways, others = log_choose(trials.astype(np.int64), hits.astype(np.int64)), trials - hits
        return np.where(trials >= value, ways + _times_log(value, chance) + xlog1py(others, -chance), -np.inf)

    def log_most(self, value: float, constants: Sequence[float | None]) -> float:
        if not (chance := constants[1]) or value / chance > 1e12:
            return 0.0
        # The most likely number of trials is the floor of value / chance.
        trials = np.maximum(math.floor(value / chance) + np.arange(-1.0, 2), value)
        return float(self.logs(value, [trials, np.array(chance)]).max())

    def frozen(self, arguments: Sequence[Floats]) -> Any:
        from scipy import stats

        return stats.binom(arguments[0].astype(np.int64), arguments[1])


class Normal(Distribution):
    arguments = (("mean", _REAL), ("sd", _POSITIVE))
    is_count = False

    def logs(self, value: float, arguments: Sequence[Floats]) -> Floats:
        mean, deviation = arguments
        return np.asarray(
            -(((value - mean) / deviation) ** 2) / 2 - np.log(deviation * math.sqrt(2 * math.pi))
        )

    def log_most(self, value: float, constants: Sequence[float | None]) -> float:
        return math.inf if constants[1] is None else -math.log(constants[1] * math.sqrt(2 * math.pi))

    def frozen(self, arguments: Sequence[Floats]) -> Any:
        from scipy import stats

        return stats.norm(*arguments)


class Exact(Distribution):
    arguments = (("value", _REAL),)
    is_count = False

    def logs(self, value: float, arguments: Sequence[Floats]) -> Floats:
        return np.where(np.abs(arguments[0] - value) <= _WRITTEN * min(abs(value), 1e6), 0, -np.inf)

    def log_most(self, value: float, constants: Sequence[float | None]) -> float:
        return 0.0

    def frozen(self, arguments: Sequence[Floats]) -> Any:
        return _Certain(arguments[0])


class _Certain(NamedTuple):
    values: Floats

    def mean(self) -> Floats:
        return self.values

    def var(self) -> Floats:
        return 0 * self.values

    def cdf(self, value: float) -> Mask:
        return self.values <= value

    def ppf(self, _: float) -> Floats:
        return self.values

    def rvs(self, **_: object) -> Floats:
        return self.values


BY_NAME: dict[str, Distribution] = {
    "poisson": Poisson(),
    "negbin": NegativeBinomial(),
    "binomial": Binomial(),
    "normal": Normal(),
}


def _times_log(factor: float, values: Floats) -> Floats:
    """0 log 0 is 0."""
    with np.errstate(divide="ignore"):
        return factor * np.log(values) if factor else np.zeros(np.shape(values))


def _log_rising(sizes: Floats, count: float) -> Floats:
    """The logarithm of k (k + 1) … (k + count - 1) / k^count. A difference of log-gammas would cancel for a large k."""
    from scipy.special import betaln

    distinct, numbers = np.unique(sizes, return_inverse=True)
    if distinct.size * count <= _MOST_TERMS:
        logs = np.log1p(np.arange(count) / distinct[:, None]).sum(axis=1)
    else:
        logs = math.lgamma(count) - betaln(distinct, count) - count * np.log(distinct)
    return np.asarray(logs[numbers].reshape(np.shape(sizes)))
