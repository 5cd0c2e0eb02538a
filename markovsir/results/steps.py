"""The distribution of a time in a discrete-time model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Number, Numbers
from markovsir.chains.clock import Clock
from markovsir.errors import InvalidModel
from markovsir.numbers.arithmetic import FLOAT, Arithmetic, as_typed
from markovsir.results import plots, summaries
from markovsir.results.counts import CountLaw
from markovsir.results.law import each
from markovsir.results.passage import PassageLaw
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.conditioning import open_ended, restricted
from markovsir.solvers.protocol import DEFAULT_TOL
from markovsir.solvers.solutions import Accuracy, Curve, Estimate, Foreseeing, Masses, StepPassage

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_FARTHEST = 10**18
#: The search for a quantile starts with a table of this many steps.
_FIRST_HORIZON = 64


class StepLaw(PassageLaw[StepPassage]):
    """The probability distribution of a time in a discrete-time model. `duration` and `time_to` give it.

    It is used like a frozen SciPy distribution, with `pmf`, `cdf`, `sf`, `ppf`, `mean`, `std` and so on.
    Times are in the model's unit, so for `SteppedSIR` they are multiples of `dt`. Each method solves only
    what it needs, so `mean()` is cheaper than the whole table, and any method may raise `TooLarge`.

    Attributes
    ----------
    values : numpy.ndarray
        The time of each step, from 0.
    probabilities : numpy.ndarray
        The probability of each of `values`.
    probability, log_probability : number
        The probability that the goal is ever reached, and its logarithm. The distribution is conditional on
        that.
    method, error_bound, certified
        The solver, a bound on the error of any probability, and whether it is proven. See `Accuracy`.
    model : Model
        The model that was asked.

    Examples
    --------
    >>> import markovsir as ms
    >>> duration = ms.ReedFrost(4, p=0.2).duration()  # In generations.
    >>> duration.pmf([1, 2, 3, 4]).round(3)
    array([0.512, 0.315, 0.148, 0.025])
    >>> round(duration.mean(), 3)
    1.685
    """

    def __init__(
        self,
        model: object,
        name: str,
        arithmetic: Arithmetic,
        passage: StepPassage | Callable[[], StepPassage],
        steps: tuple[int, float],
        clock: Clock,
        in_arithmetic: Callable[[Arithmetic | None], Any] | None = None,
    ) -> None:
        """Both `passage` and `steps`, the ends of the support, are in steps and not in units of time."""
        super().__init__(model, name, arithmetic, passage, steps, in_arithmetic)
        self._steps, self._clock = steps, clock
        self._so_far: tuple[int, CountLaw] | None = None

    @property
    def values(self) -> Numbers:
        """The time of each step from 0, as an array. It ends where the remaining probability is within `tol`."""
        return (
            self._whole.values
            if self._clock.step == 1
            else self._clock.times(self._whole.values.astype(float))
        )

    @property
    def probabilities(self) -> Numbers:
        """The probability of each of `values`."""
        return self._whole.probabilities

    def pmf(self, t: Any) -> Any:
        """The probability mass function, P(T = t).

        Parameters
        ----------
        t : float or array_like
            Times, in the model's unit. One within a relative 1e-9 of a step counts as that step.

        Returns
        -------
        number or numpy.ndarray
            The probabilities, in the shape of `t`. A time between two steps has probability 0.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SteppedSIR(5, beta=2, dt=0.1).duration().pmf([0.1, 0.15, 0.2]).round(3)
        array([0.085, 0.   , 0.067])
        """
        return self._at("pdf", t)

    def logpmf(self, t: Any) -> Any:
        """The natural logarithm of P(T = t). It stays accurate if the probability is too small for a float.

        Parameters
        ----------
        t : float or array_like
            Times, in the model's unit.

        Returns
        -------
        number or numpy.ndarray
            The logarithms, in the shape of `t`. One is -inf only if the probability is exactly 0.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.ReedFrost(4, p=0.2).duration().logpmf([1, 4, 5]).round(3)
        array([-0.669, -3.706,   -inf])
        """
        return self._log_at("pdf", t)

    def pgf(self, z: Any) -> Any:
        """The probability generating function of the number of steps K, which is E[z ** K].

        K counts steps, not units of time. For `SteppedSIR` it is the time divided by `dt`.

        Parameters
        ----------
        z : number or array_like
            Real or complex numbers, or SymPy expressions.

        Returns
        -------
        number or numpy.ndarray
            The values, in the shape of `z`.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.ReedFrost(2, p=0.5).duration(exact=True).pgf(0.5)
        Fraction(3, 8)
        """
        if checks.has_symbols(z) and self._arithmetic.is_numeric:
            return self._in_symbols().pgf(z)
        return each(
            lambda one: self._arithmetic.shown(self._passage.generating_function(checks.argument("z", one))),
            z,
        )

    def support(self) -> tuple[float, float]:
        """A range of times outside which there is no probability.

        Returns
        -------
        low, high : float
            The ends, in the model's unit of time. `high` is inf if the model sets no limit on the number of
            steps.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.ReedFrost(4, p=0.2).duration().support()
        (1.0, 4.0)
        """
        low, high = self._clock.times(np.array(self._steps, float)).tolist()
        return low, high

    def to_frame(self) -> "DataFrame":
        """The distribution as a table.

        Returns
        -------
        pandas.DataFrame
            One row for each of `values`, with the columns time, pmf, cdf and sf.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.ReedFrost(3, p=0.2).duration().to_frame().round(3)
           time    pmf    cdf     sf
        0     0  0.000  0.000  1.000
        1     1  0.640  0.640  0.360
        2     2  0.296  0.936  0.064
        3     3  0.064  1.000  0.000
        """
        import pandas as pd

        times = self.values
        return pd.DataFrame(
            {"time": times, "pmf": self.probabilities, "cdf": self.cdf(times), "sf": self.sf(times)}
        )

    def _cumulative(self, curve: Curve) -> tuple[Floats, Floats]:
        steps, heights = self._whole._cumulative(curve)
        return steps * float(self._clock.step), heights

    def _plot(self, ax: "Axes | None", style: dict[str, Any]) -> "Axes":
        return plots.masses(
            self, self.values, self.probabilities.astype(float), float(self._clock.step), ax, style
        )

    def _summarised(self) -> summaries.Summary:
        law = self._in_floats()
        return summaries.of_masses(law, law.values, law._whole._masses.probabilities, is_time=True)

    @cached_property
    def _whole(self) -> CountLaw:
        return self._table(None)

    def _table(self, horizon: int | None) -> CountLaw:
        """The distribution of the number of steps. It is valid up to `horizon`, or everywhere if that is None."""
        table = CountLaw(self.model, self._name, self._arithmetic, self._passage.masses(horizon), self._steps)
        self._note(table.accuracy())
        return table

    def _covering(self, steps: Floats) -> CountLaw:
        horizon = int(min(steps[steps < self._steps[1] + 1].max(initial=0), _FARTHEST))
        if self._so_far is None or self._so_far[0] < horizon:
            self._so_far = horizon, self._table(horizon)
        return self._so_far[1]

    def _curve(self, curve: Curve, points: Floats) -> Numbers:
        steps = self._clock.steps(points)
        return self._covering(steps)._curve(curve, steps)

    def _log_curve(self, curve: Curve, points: Floats) -> Numbers:
        steps = self._clock.steps(points)
        return self._covering(steps)._log_curve(curve, steps)

    def _quantiles(self, curve: Curve, q: Numbers) -> Floats:
        """A time without a largest value may have a very long table, so only as much of it is made as is needed."""
        if isinstance(self._passage, Foreseeing):
            self._passage.announce_curves()
        horizon = self._steps[0] + _FIRST_HORIZON
        while self._steps[1] == math.inf and "_whole" not in vars(self) and self._arithmetic == FLOAT:
            table = self._covering(np.array([horizon]))
            if (steps := table._quantiles(curve, q)).max() <= horizon:
                return self._clock.times(steps)
            if table.values.size != horizon + 2:  # The solver returned the whole table.
                break
            horizon *= 8
        return self._clock.times(self._whole._quantiles(curve, q))

    def _zeroth_quantile(self) -> float:
        return self.support()[0] - float(self._clock.step)

    def _draws(self, uniform: Floats) -> Numbers:
        return self.values[self._whole._draws(uniform)]

    def _laplace(self, s: Number) -> Number:
        return self._passage.laplace((s if isinstance(s, complex) else as_typed(s)) * self._clock.step)

    def _moment(self, order: int) -> Number:
        return self._passage.moment(order).value * self._arithmetic.held(self._clock.step**order)

    def _variance(self) -> Number:
        return self._passage.variance() * self._arithmetic.held(self._clock.step**2)

    def _mean_accuracy(self) -> Accuracy:
        accuracy = self._passage.moment(1).accuracy
        return accuracy._replace(
            error_bound=accuracy.error_bound and accuracy.error_bound * float(self._clock.step)
        )

    def _accuracy(self) -> Accuracy:
        return self._accuracy_so_far or self._whole.accuracy()

    def _between(self, low: float, high: float) -> Self:
        start, end = self._clock.steps(np.array([low, high]))
        first, last = np.ceil(max(start, self._steps[0])), np.floor(min(end, self._steps[1]))
        if first > min(last, _FARTHEST):
            raise self._impossible(low, high)
        steps = int(first), int(last) if last < _FARTHEST else math.inf
        between = _Between(self._passage, *steps, self._arithmetic, self._impossible(low, high))
        between.masses(steps[0])  # An impossible condition is refused now, not at its first use.
        return type(self)(
            self.model, self._name_between(low, high), self._arithmetic, between, steps, self._clock
        )


@dataclass(frozen=True)
class _Between:
    """The distribution of a number of steps, given that it lies from `first` to `last`."""

    whole: StepPassage
    first: int
    last: float
    arithmetic: Arithmetic
    impossible: InvalidModel

    def probability(self) -> Estimate:
        return self.whole.probability()

    def log_probability(self) -> Number:
        return self.whole.log_probability()

    def masses(self, horizon: int | None) -> Masses:
        if self.last < math.inf:
            horizon = int(self.last)
        elif horizon is None:
            self.arithmetic.check_numeric("A table of a time that has no largest value")
            return open_ended(self.masses, self.first + 64, DEFAULT_TOL)
        horizon = max(horizon, self.first)
        masses = restricted(self.whole.masses(horizon), self.first, int(min(self.last, _FARTHEST)))
        if masses is None:
            raise self.impossible
        return masses

    def moment(self, order: int) -> Estimate:
        accuracy = self._table.accuracy("mean")._replace(certified=self.last < math.inf)
        return Estimate(self._table._moment(order), accuracy)

    def variance(self) -> Number:
        return self._table._variance()

    def generating_function(self, z: Number) -> Number:
        self._check_converges(self.arithmetic.is_numeric and abs(z) > 1)
        return self._table._mean_power(z)

    def laplace(self, s: Number) -> Number:
        self._check_converges(self.arithmetic.is_numeric and s.real < 0)
        z = self.arithmetic.solve(lambda: [self.arithmetic.exp(-s)])
        return self._table._expectation(lambda k: z**k)

    def _check_converges(self, grows: bool) -> None:
        if grows and self.last == math.inf:
            raise InvalidModel(
                "Given only a lower end, the transform is offered where it cannot diverge: |z| <= 1, s >= 0."
            )

    @cached_property
    def _table(self) -> CountLaw:
        if self.last == math.inf and self.arithmetic != FLOAT:
            raise InvalidModel(
                f"In {self.arithmetic.name}, the moments of a time with no largest value need a finite high."
            )
        return CountLaw(None, "", self.arithmetic, self.masses(None), (self.first, self.last))
