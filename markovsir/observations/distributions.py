"""The distributions that an observed value can have. An argument is a number, or one for each state."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from markovsir.arrays import Floats, Mask

#: A value that is seen exactly may have been written with this relative error.
_WRITTEN = 1e-9
#: Up to so many terms, a rising factorial is multiplied out.
_MOST_TERMS = 10**6


class Argument(NamedTuple):
    name: str
    #: What it must be, in words.
    kind: str

    def allows(self, values: Floats) -> Mask:
        match self.kind:
            case "a whole number from 0 up":
                return np.asarray((values >= 0) & (values == np.floor(values)))
            case "a probability, from 0 to 1":
                return (values >= 0) & (values <= 1)
            case "above 0":
                return values > 0
            case "0 or more":
                return values >= 0
        return np.isfinite(values)


class Distribution(ABC):
    arguments: ClassVar[tuple[Argument, ...]]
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
    arguments = (Argument("mean", "0 or more"),)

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

    arguments = (Argument("mean", "0 or more"), Argument("size", "above 0"))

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
    arguments = (Argument("n", "a whole number from 0 up"), Argument("p", "a probability, from 0 to 1"))

    def logs(self, value: float, arguments: Sequence[Floats]) -> Floats:
        from scipy.special import betaln, xlog1py

        trials, chance = arguments
        others = np.maximum(trials - value, 0)
        ways = -betaln(others + 1, value + 1) - np.log(others + value + 1)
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
    arguments = (Argument("mean", "a number"), Argument("sd", "above 0"))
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
    arguments = (Argument("value", "a number"),)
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
