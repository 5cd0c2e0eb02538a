"""What all distributions share. Each name means what it does on a frozen SciPy distribution."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Number, Numbers
from markovsir.errors import InvalidModel
from markovsir.numbers.arithmetic import FLOAT, Arithmetic, as_typed
from markovsir.results import plots
from markovsir.results.display import Solved
from markovsir.results.summaries import Summary, if_cheap
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.solutions import Accuracy, Curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_HIGHEST_MOMENT = 100


class Law(Solved):
    """The distribution of a random number. A method takes a number, or an array whose shape it keeps."""

    def __init__(self, model: object, name: str, arithmetic: Arithmetic) -> None:
        super().__init__(model, name)
        self._arithmetic = arithmetic

    @abstractmethod
    def _curve(self, curve: Curve, points: Floats) -> Numbers:
        """The curve at a flat array of points, none of them NaN. For a discrete distribution, "pdf" is the pmf."""

    @abstractmethod
    def _log_curve(self, curve: Curve, points: Floats) -> Numbers: ...

    @abstractmethod
    def _quantiles(self, curve: Curve, q: Numbers) -> Floats:
        """The least x with cdf(x) >= q, or with sf(x) <= q. Each q is in (0, 1), in the arithmetic's internal
        type.
        """

    @abstractmethod
    def _moment(self, order: int) -> Number: ...

    @abstractmethod
    def _variance(self) -> Number: ...

    @abstractmethod
    def _mean_accuracy(self) -> Accuracy: ...

    @abstractmethod
    def _summarised(self) -> Summary: ...

    @abstractmethod
    def _between(self, low: float, high: float) -> Self: ...

    @abstractmethod
    def support(self) -> tuple[float, float]:
        """The least and the greatest possible value.

        Returns
        -------
        low, high : float
            There is no probability outside this range. For a time, `high` may be inf.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(20, beta=2).duration().support()
        (0.0, inf)
        """

    @abstractmethod
    def to_frame(self) -> "DataFrame":
        """The distribution as a table."""

    @abstractmethod
    def _plot(self, ax: "Axes | None", style: dict[str, Any]) -> "Axes": ...

    @abstractmethod
    def _cumulative(self, curve: Curve) -> tuple[Floats, Floats]:
        """Points that span the distribution, and the cdf or the survival function there."""

    def plot(self, ax: "Axes | None" = None, *, kind: str = "pdf", **style: Any) -> "Axes":
        """Plot the distribution: its probabilities if it is discrete, and its density if it is continuous.

        On new axes, the scale is logarithmic if large outbreaks would otherwise be too flat to see.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        kind : {"pdf", "pmf", "cdf", "sf"}, default "pdf"
            "cdf" plots P(X <= x), and "sf" plots P(X > x). The other two mean the same.
        **style
            Keywords for Matplotlib, such as `color` or `label`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes. `ax.figure.savefig(path)` saves the plot.

        Examples
        --------
        >>> import markovsir as ms
        >>> ax = ms.SIR(20, beta=2).final_size().plot(label="beta = 2")
        >>> ax = ms.SIR(20, beta=3).final_size().plot(ax, label="beta = 3")
        >>> ax = ms.SIR(20, beta=2).final_size().plot(kind="cdf")
        """
        self._arithmetic.check_numeric("A plot")
        if checks.choice("kind", kind, ("pdf", "pmf", "cdf", "sf")) in ("pdf", "pmf"):
            return self._plot(ax, style)
        return plots.cumulative(self, kind, *self._cumulative(cast(Curve, kind)), ax, style)

    def cdf(self, x: Any) -> Any:
        """The cumulative distribution function, P(X <= x).

        Parameters
        ----------
        x : float or array_like
            Numbers of people, or for the distribution of a time, times.

        Returns
        -------
        number or numpy.ndarray
            The probabilities, in the shape of `x`.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(20, beta=2).final_size().cdf([1, 5, 10]).round(3)
        array([0.345, 0.518, 0.597])
        """
        return self._at("cdf", x)

    def sf(self, x: Any) -> Any:
        """The survival function, P(X > x). For a small probability it is more accurate than `1 - cdf(x)`.

        Parameters
        ----------
        x : float or array_like
            Numbers of people, or for the distribution of a time, times.

        Returns
        -------
        number or numpy.ndarray
            The probabilities, in the shape of `x`.

        Examples
        --------
        >>> import markovsir as ms
        >>> round(ms.SIR(20, beta=2).final_size().sf(10), 3)  # The probability of more than 10 cases.
        0.403
        """
        return self._at("sf", x)

    def logcdf(self, x: Any) -> Any:
        """The natural logarithm of P(X <= x). It stays accurate if the probability is too small for a float.

        Parameters
        ----------
        x : float or array_like
            Numbers of people, or for the distribution of a time, times.

        Returns
        -------
        number or numpy.ndarray
            The logarithms, in the shape of `x`. One is -inf only if the probability is exactly 0.

        Examples
        --------
        >>> import markovsir as ms
        >>> round(ms.SIR(20, beta=2, infected=10).final_size().logcdf(10), 3)  # Nobody else is infected.
        -6.931
        """
        return self._log_at("cdf", x)

    def logsf(self, x: Any) -> Any:
        """The natural logarithm of P(X > x). It stays accurate if the probability is too small for a float.

        Parameters
        ----------
        x : float or array_like
            Numbers of people, or for the distribution of a time, times.

        Returns
        -------
        number or numpy.ndarray
            The logarithms, in the shape of `x`. One is -inf only if the probability is exactly 0.

        Examples
        --------
        >>> import markovsir as ms
        >>> duration = ms.SIR(5, beta=2).duration()
        >>> duration.sf(1000), round(duration.logsf(1000), 2)
        (0.0, -997.87)
        """
        return self._log_at("sf", x)

    def ppf(self, q: Any) -> Any:
        """The quantile function: the least x with cdf(x) >= q.

        Parameters
        ----------
        q : float or array_like
            Probabilities from 0 to 1.

        Returns
        -------
        number or numpy.ndarray
            The quantiles, in the shape of `q`. As in SciPy, a q outside [0, 1] gives NaN, and `ppf(0)` of a
            discrete distribution is one step below its support.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(20, beta=2).final_size().ppf([0.25, 0.5, 0.75])
        array([ 1.,  5., 16.])
        """
        return self._quantiles_or_nan("cdf", q)

    def isf(self, q: Any) -> Any:
        """The inverse survival function: the least x with sf(x) <= q. For a tiny q it is better than
        `ppf(1 - q)`.

        Parameters
        ----------
        q : float or array_like
            Probabilities from 0 to 1.

        Returns
        -------
        number or numpy.ndarray
            The quantiles, in the shape of `q`. A q outside [0, 1] gives NaN.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(20, beta=2).peak().isf(0.01)  # At most 1% of outbreaks have a higher peak.
        13.0
        """
        return self._quantiles_or_nan("sf", q)

    def median(self) -> Number:
        """The median, which is `ppf(0.5)`.

        Returns
        -------
        number
            A number of people, or for the distribution of a time, a time.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(20, beta=2).final_size().median()
        5.0
        """
        return self.ppf(0.5)

    def interval(self, confidence: float) -> tuple[float, float]:
        """The central interval that holds at least a given probability.

        Parameters
        ----------
        confidence : float
            The probability, from 0 to 1. Each tail outside the interval holds at most half of the rest.

        Returns
        -------
        low, high : number
            The ends, which both belong to the interval.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(20, beta=2).peak().interval(0.9)
        (1.0, 11.0)
        """
        if not 0 <= checks.real("confidence", confidence) <= 1:
            raise InvalidModel(f"confidence must be from 0 to 1, not {checks.shown(confidence)}.")
        return self.ppf((1 - confidence) / 2), self.isf((1 - confidence) / 2)

    def moment(self, order: Any) -> Any:
        """The moment about zero, E[X ** order].

        Parameters
        ----------
        order : int or array_like of int
            From 0 to 100.

        Returns
        -------
        number or numpy.ndarray
            The moments, in the shape of `order`.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(3, beta=2).final_size(exact=True).moment(2)
        Fraction(159, 35)
        """
        return each(self._checked_moment, order)

    def mean(self) -> Number:
        """The mean, E[X].

        Returns
        -------
        number
            In people, or in units of time. It is a float, unless fractions, digits or symbols were asked for.

        Examples
        --------
        >>> import markovsir as ms
        >>> model = ms.SIR(3, beta=2)
        >>> round(model.final_size().mean(), 3), model.final_size(exact=True).mean()
        (1.937, Fraction(339, 175))
        """
        return self._arithmetic.shown(self._moment(1))

    def var(self) -> Number:
        """The variance.

        Returns
        -------
        number
            In the square of the mean's unit, and of the same type as the mean.

        Examples
        --------
        >>> import markovsir as ms
        >>> round(ms.SIR(20, beta=2).final_size().var(), 3)
        53.302
        """
        return self._arithmetic.shown(self._variance())

    def std(self) -> Number:
        """The standard deviation.

        Returns
        -------
        number
            In the unit of the mean. It is a float even with `exact=True`, since a square root is seldom a
            fraction.

        Examples
        --------
        >>> import markovsir as ms
        >>> round(ms.SIR(20, beta=2).final_size().std(), 3)
        7.301
        """
        return self._arithmetic.square_root(self._variance())

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """Draw random values from the distribution. This inverts the cdf, and simulates no epidemic.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result. By default one number is drawn.
        random_state : int or numpy.random.Generator, optional
            The seed. By default each call gives new values.

        Returns
        -------
        number or numpy.ndarray
            Independent draws. Counts are integers.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(20, beta=2).final_size().rvs(5, random_state=1)
        array([ 4,  1, 18,  1, 14])
        """
        self._arithmetic.check_numeric("Drawing from a distribution")
        shape = (
            ()
            if size is None
            else tuple(checks.count("size", n) for n in np.atleast_1d(checks.sized("size", size)))
        )
        checks.fits_in_memory("size", math.prod(map(float, shape)))
        uniform = 1 - checks.random_generator("random_state", random_state).random(shape)
        return _elementwise(self._draws, np.asarray(uniform))

    def conditional(self, low: float | None = None, high: float | None = None) -> Self:
        """The distribution given that low <= X <= high, for example that of the large outbreaks only.

        Parameters
        ----------
        low, high : float, optional
            The ends of the range, both included. By default there is no limit on that side.

        Returns
        -------
        CountLaw, TimeLaw or StepLaw
            The conditional distribution, of the same kind as this one.

        Raises
        ------
        InvalidModel
            If the range has probability 0.

        Examples
        --------
        >>> import markovsir as ms
        >>> size = ms.SIR(20, beta=2).final_size()
        >>> round(size.mean(), 3), round(size.conditional(low=6).mean(), 3)
        (8.118, 15.09)
        """
        start = -math.inf if low is None else checks.limit("low", low)
        end = math.inf if high is None else checks.limit("high", high)
        if start > end:
            raise InvalidModel(f"low must be at most high, but low={start:g} and high={end:g}.")
        return self._between(start, end)

    def accuracy(self, of: str = "cdf") -> Accuracy:
        """The solver that was used, a bound on its error, and whether that bound is proven.

        The distribution of a time is solved on demand. Its "cdf" bound covers the probabilities that it has
        given so far, so ask for it last.

        Parameters
        ----------
        of : {"cdf", "mean"}, default "cdf"
            Whether the bound is for the probabilities or for the mean.

        Returns
        -------
        Accuracy
            The `method`, the absolute `error_bound` and `certified`.

        Examples
        --------
        >>> import markovsir as ms
        >>> accuracy = ms.SIR(20, beta=2).final_size().accuracy("mean")
        >>> accuracy.error_bound < 1e-10, accuracy.certified
        (True, True)
        """
        return (
            self._mean_accuracy() if checks.choice("of", of, ("mean", "cdf")) == "mean" else self._accuracy()
        )

    @cached_property
    def _summary(self) -> Summary:
        """The quantiles and the modes. For a time, they need a solve."""
        return self._summarised()

    @property
    def _is_typeset(self) -> bool:
        return self._arithmetic != FLOAT

    def _summary_facts(self, prefix: str = "") -> dict[str, str]:
        """The quantiles and the modes as text, or nothing if they are formulas or need a long solve."""
        summary = if_cheap(lambda: self._summary) if self._arithmetic.is_numeric else None
        return summary.facts(prefix) if summary else {}

    def _moment_facts(self) -> dict[str, str]:
        if not self._arithmetic.is_numeric:
            return {}
        return {"mean": f"{float(self.mean()):.10g}", "std": f"{float(self.std()):.10g}"}

    def _checked_moment(self, order: Any) -> Number:
        if (order := checks.count("order", order)) > _HIGHEST_MOMENT:
            raise InvalidModel(f"order must be at most {_HIGHEST_MOMENT}, not {order}.")
        return self._arithmetic.shown(self._moment(order))

    def _draws(self, uniform: Floats) -> Numbers:
        return self._quantiles("cdf", np.minimum(uniform, 1 - 2.0**-53))

    def _at(self, curve: Curve, x: Any) -> Any:
        return _elementwise(
            lambda points: self._arithmetic.all_shown(self._curve(curve, points)), self._points(curve, x)
        )

    def _log_at(self, curve: Curve, x: Any) -> Any:
        return _elementwise(lambda points: self._log_curve(curve, points), self._points(curve, x))

    def _points(self, curve: Curve, x: Any) -> Floats:
        """The argument, checked under the name that it has in the signature."""
        is_time = hasattr(self, "laplace")
        name = "x" if curve != "pdf" else "t" if is_time else "k"
        return checks.floats(name, x, checks.time_hint if is_time else None)

    def _quantiles_or_nan(self, curve: Curve, q: Any) -> Any:
        self._arithmetic.check_numeric("A quantile")
        rounded = checks.floats("q", q)
        levels = rounded if self._arithmetic == FLOAT else np.array(q, object)
        quantiles, (bottom, top) = np.full(rounded.shape, np.nan), (0, 1) if curve == "cdf" else (1, 0)
        if np.any(levels == bottom) or np.any(levels == top):  # The support may take a search for the states.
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
            f"The {self._name} lies from low={low:g} to high={high:g} with probability 0, so there is no distribution "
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
