"""What all laws share. Each name means what it does on a frozen SciPy distribution."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Number, Numbers
from markovsir.errors import InvalidModel
from markovsir.numbers.arithmetic import FLOAT, Arithmetic, as_typed
from markovsir.results.display import Solved
from markovsir.solvers.solutions import Accuracy, Curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_HIGHEST_MOMENT = 100


class Law(Solved):
    """The law of a random number. Methods take a number and give one, or take an array and keep its shape."""

    def __init__(self, model: object, name: str, arithmetic: Arithmetic) -> None:
        super().__init__(model, name)
        self._arithmetic = arithmetic

    @abstractmethod
    def _curve(self, curve: Curve, points: Floats) -> Numbers:
        """At a flat array of points, none of them NaN. For a discrete law "pdf" is the pmf."""

    @abstractmethod
    def _log_curve(self, curve: Curve, points: Floats) -> Numbers: ...

    @abstractmethod
    def _quantiles(self, curve: Curve, q: Numbers) -> Floats:
        """The least x with cdf(x) >= q, or with sf(x) <= q. Each q is between 0 and 1, and is as laws hold it."""

    @abstractmethod
    def _moment(self, order: int) -> Number: ...

    @abstractmethod
    def _variance(self) -> Number: ...

    @abstractmethod
    def _mean_accuracy(self) -> Accuracy: ...

    @abstractmethod
    def _between(self, low: float, high: float) -> Self: ...

    @abstractmethod
    def support(self) -> tuple[float, float]:
        """The ends of the range outside which there is no probability."""

    @abstractmethod
    def to_frame(self) -> "DataFrame":
        """A table of the law."""

    @abstractmethod
    def _plot(self, ax: "Axes | None", style: dict[str, Any]) -> "Axes": ...

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the law, on new axes unless given some. `style` goes to Matplotlib."""
        self._arithmetic.check_numeric("A plot")
        return self._plot(ax, style)

    def cdf(self, x: Any) -> Any:
        """P(X <= x)."""
        return self._at("cdf", x)

    def sf(self, x: Any) -> Any:
        """P(X > x), summed from its own end, so that a small one is right."""
        return self._at("sf", x)

    def logcdf(self, x: Any) -> Any:
        """log P(X <= x). It is right however small the probability, and -inf only where that is 0."""
        return self._log_at("cdf", x)

    def logsf(self, x: Any) -> Any:
        """log P(X > x). It is right however small the probability, and -inf only where that is 0."""
        return self._log_at("sf", x)

    def ppf(self, q: Any) -> Any:
        """The least x with cdf(x) >= q. NaN for a q outside [0, 1]."""
        return self._quantiles_or_nan("cdf", q)

    def isf(self, q: Any) -> Any:
        """The least x with sf(x) <= q, which reaches further into the tail than ppf(1 - q)."""
        return self._quantiles_or_nan("sf", q)

    def median(self) -> Number:
        return self.ppf(0.5)

    def interval(self, confidence: float) -> tuple[float, float]:
        """The range around the median that holds this much probability."""
        if not 0 <= checks.real("confidence", confidence) <= 1:
            raise InvalidModel(f"confidence must be from 0 to 1, not {checks.shown(confidence)}.")
        return self.ppf((1 - confidence) / 2), self.isf((1 - confidence) / 2)

    def moment(self, order: Any) -> Any:
        """E[X ** order]."""
        return each(self._checked_moment, order)

    def mean(self) -> Number:
        return self._arithmetic.shown(self._moment(1))

    def var(self) -> Number:
        return self._arithmetic.shown(self._variance())

    def std(self) -> Number:
        """A float even for an exact law, since a square root is seldom a fraction."""
        return self._arithmetic.square_root(self._variance())

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """Draws from the law, by inverting its cdf."""
        self._arithmetic.check_numeric("Drawing from a law")
        shape = (
            ()
            if size is None
            else tuple(checks.count("size", n) for n in np.atleast_1d(checks.sized("size", size)))
        )
        checks.fits_in_memory("size", math.prod(map(float, shape)))
        uniform = 1 - checks.random_generator("random_state", random_state).random(shape)
        return _elementwise(self._draws, np.asarray(uniform))

    def conditional(self, low: float | None = None, high: float | None = None) -> Self:
        """The law given that low <= X <= high. An end that is left out is open."""
        start = -math.inf if low is None else checks.limit("low", low)
        end = math.inf if high is None else checks.limit("high", high)
        if start > end:
            raise InvalidModel(f"low must be at most high, but low={start:g} and high={end:g}.")
        return self._between(start, end)

    def accuracy(self, of: str = "cdf") -> Accuracy:
        """`method`, `error_bound` and `certified`, of the "mean" or of the probabilities ("cdf")."""
        return (
            self._mean_accuracy() if checks.choice("of", of, ("mean", "cdf")) == "mean" else self._accuracy()
        )

    def _checked_moment(self, order: Any) -> Number:
        if (order := checks.count("order", order)) > _HIGHEST_MOMENT:
            raise InvalidModel(f"order must be at most {_HIGHEST_MOMENT}, not {order}.")
        return self._arithmetic.shown(self._moment(order))

    def _draws(self, uniform: Floats) -> Numbers:
        return self._quantiles("cdf", np.minimum(uniform, 1 - 2.0**-53))

    def _at(self, curve: Curve, x: Any) -> Any:
        return _elementwise(
            lambda points: self._arithmetic.all_shown(self._curve(curve, points)), checks.floats("x", x)
        )

    def _log_at(self, curve: Curve, x: Any) -> Any:
        return _elementwise(lambda points: self._log_curve(curve, points), checks.floats("x", x))

    def _quantiles_or_nan(self, curve: Curve, q: Any) -> Any:
        self._arithmetic.check_numeric("A quantile")
        rounded = checks.floats("q", q)
        levels = rounded if self._arithmetic == FLOAT else np.array(q, object)
        quantiles, (bottom, top) = np.full(rounded.shape, np.nan), (0, 1) if curve == "cdf" else (1, 0)
        quantiles[levels == bottom], quantiles[levels == top] = self._zeroth_quantile(), self.support()[1]
        if (inside := np.isnan(quantiles) & (rounded >= 0) & (rounded <= 1)).any():
            levels = levels[inside]
            if self._arithmetic != FLOAT:
                levels = self._arithmetic.array(
                    self._arithmetic.held(as_typed(checks.real("q", one))) for one in levels
                )
            quantiles[inside] = self._quantiles(curve, levels)
        return quantiles if rounded.ndim else quantiles.item()

    def _zeroth_quantile(self) -> float:
        return self.support()[0]

    def _name_between(self, low: float, high: float) -> str:
        if high == math.inf:
            return self._name if low == -math.inf else f"{self._name} (given at least {low:g})"
        return f"{self._name} (given {'at most' if low == -math.inf else f'{low:g} to'} {high:g})"

    def _impossible(self, low: float, high: float) -> InvalidModel:
        return InvalidModel(
            f"The {self._name} lies from low={low:g} to high={high:g} with probability 0, so there is no law "
            f"given that. Its support is {self.support()}."
        )


def each(function: Callable[[Any], Any], arguments: Any) -> Any:
    """Apply a function of one number to a number, or to each in an array."""
    if not np.ndim(checks.sized("The argument", arguments)):
        return function(arguments)
    return np.reshape([function(one) for one in np.ravel(np.array(arguments, object))], np.shape(arguments))


def _elementwise(function: Callable[[Floats], Numbers], points: Floats) -> Any:
    """Apply a function of flat arrays, keep the shape, and give NaN for NaN."""
    flat = points.ravel()
    known = ~np.isnan(flat)
    values = function(flat[known])
    if not known.all():
        values, found = np.full(flat.size, np.nan, np.result_type(values, float)), values
        values[known] = found
    return values.reshape(points.shape) if points.ndim else values.item()
