"""Three approximations to the duration of the simple epidemic."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir import checks
from markovsir.approximations.simple_epidemic import SimpleEpidemic, log_power
from markovsir.arrays import Floats
from markovsir.closed_forms.duration import check_ends
from markovsir.errors import InvalidModel
from markovsir.jobs.public_calls import public
from markovsir.models.si import SI
from markovsir.results import plots
from markovsir.results.display import Displayed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The number of terms in the series for 1 - H. For y < 1/e, later terms are below 1e-18 of the first.
_SERIES_TERMS = 13


@public
def binomial_duration(model: SI) -> "BinomialDuration":
    """The distribution of the time until the binomial approximation has no susceptibles left.

    It approximates `model.duration()`. See `binomial` for the process.

    Parameters
    ----------
    model : SI
        The simple epidemic, in which nobody recovers.

    Returns
    -------
    BinomialDuration
        It has `pdf`, `cdf`, `sf`, `mean` and `plot`.

    Raises
    ------
    InvalidModel
        If nobody is susceptible, or if `beta` or `infected` is 0.

    Examples
    --------
    >>> import markovsir as ms
    >>> model = ms.SI(20)
    >>> round(ms.approximations.binomial_duration(model).mean(), 2), round(ms.closed_forms.mean_duration(model), 2)
    (6.49, 7.1)
    """
    return BinomialDuration(model, "binomial approximation", _epidemic("binomial_duration", model))


@public
def gani_swift_duration(model: SI) -> "GaniSwiftDuration":
    """The approximate density of the duration as Gani and Swift print it, whose mean is in their Table 1.

    Its integral is below 1. For a proper distribution, use `binomial_duration`.

    Parameters
    ----------
    model : SI
        The simple epidemic, in which nobody recovers.

    Returns
    -------
    GaniSwiftDuration
        It has `pdf`, `mean`, `total` and `plot`.

    Raises
    ------
    InvalidModel
        If nobody is susceptible, or if `beta` or `infected` is 0.

    Examples
    --------
    >>> import markovsir as ms
    >>> round(ms.approximations.gani_swift_duration(ms.SI(20)).mean(), 2)
    6.44
    """
    return GaniSwiftDuration(model, "Gani and Swift's approximation", _epidemic("gani_swift_duration", model))


@public
def kendall_duration(model: SI) -> "KendallDuration":
    """Kendall's limit distribution of the duration, for one infective among many susceptibles.

    It approximates `model.duration()`.

    Parameters
    ----------
    model : SI
        The simple epidemic, with `infected=1`.

    Returns
    -------
    KendallDuration
        It has `pdf`, `cdf`, `sf`, `mean` and `plot`.

    Raises
    ------
    InvalidModel
        If `infected` is not 1, if nobody is susceptible, or if `beta` is 0.

    Examples
    --------
    >>> import markovsir as ms
    >>> model = ms.SI(20)
    >>> round(ms.approximations.kendall_duration(model).mean(), 2), round(ms.closed_forms.mean_duration(model), 2)
    (7.04, 7.1)
    """
    epidemic = _epidemic("kendall_duration", model)
    if model.infected != 1:
        raise InvalidModel(
            f"Kendall's limit distribution is for infected=1, not {model.infected}. Use binomial_duration."
        )
    return KendallDuration(model, "Kendall's approximation", epidemic)


class _Duration(Displayed):
    """An approximate duration. Its methods give a number for one time, and an array of the same shape for an array."""

    def __init__(self, model: SI, name: str, epidemic: SimpleEpidemic) -> None:
        super().__init__(model, name)
        self._epidemic = epidemic
        #: b(N+I), the exponential rate at which I grows at the start and S decays at the end.
        self._speed = epidemic.rate * epidemic.population

    @abstractmethod
    def pdf(self, t: Any) -> Any: ...

    @abstractmethod
    def mean(self) -> float: ...

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the density as a dashed line, on the same scale as `model.duration().plot()`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        **style
            Matplotlib properties, such as `color` and `label`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import markovsir as ms
        >>> ax = ms.approximations.binomial_duration(ms.SI(20)).plot()
        >>> ax = ms.approximations.kendall_duration(ms.SI(20)).plot(ax, color="black")
        """
        times = np.linspace(0, self.mean() + 8 / self._speed, 401)
        ax = plots.axes(self, ax, "duration", "density")
        ax.plot(times, self.pdf(times), **plots.styled(style, linestyle="--", label=self._name))
        return plots.with_legend(ax, "duration")

    def _facts(self) -> dict[str, str]:
        return {"mean duration": f"{self.mean():.10g}"}


class _LastOfBinomial(_Duration):
    """The density is the probability that one susceptible is left, times the rate at which that one is infected."""

    @abstractmethod
    def _last_rate(self, times: Floats) -> Floats: ...

    def pdf(self, t: Any) -> Any:
        """The approximate density of the duration.

        Parameters
        ----------
        t : float or array_like
            Times, in the model's unit of time.

        Returns
        -------
        float or numpy.ndarray
            The density per unit of time, in the shape of `t`. It is 0 before time 0.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.approximations.binomial_duration(ms.SI(20)).pdf([4, 6, 8]).round(3)
        array([0.013, 0.359, 0.112])
        """

        def density(times: Floats) -> Floats:
            size, (log_escape, log_risk) = self._epidemic.susceptibles, self._epidemic.log_chances(times)
            one_left: Floats = size * np.exp(log_escape + log_power(log_risk, size - 1))
            return one_left * self._last_rate(times)

        return _from_zero(density, t, before=0)

    def mean(self) -> float:
        """The approximate mean duration: the integral of t * pdf(t), by quadrature.

        Returns
        -------
        float
            The mean, in the model's unit of time.

        Examples
        --------
        >>> import markovsir as ms
        >>> round(ms.approximations.binomial_duration(ms.SI(20)).mean(), 2)
        6.49
        """
        return self._integral(power=1)

    def _integral(self, power: int) -> float:
        """∫ t^power pdf(t) dt, by the substitution x = -N log(1 - s(t)). In the binomial process, x is exponential."""
        from scipy.integrate import quad

        size, infectives, _ = epidemic = self._epidemic

        def integrand(x: float) -> float:
            time = np.log1p(epidemic.population / infectives / np.expm1(x / size)) / self._speed
            return float(time**power * np.exp(-x) * self._last_rate(time) / epidemic.hazard(time))

        return float(quad(integrand, 0, 100, points=[1, 10], epsabs=0, epsrel=1e-12, limit=200)[0])


class BinomialDuration(_LastOfBinomial):
    """The duration of the binomial approximation, which `binomial_duration` returns.

    If each of the N susceptibles is still susceptible at time t with probability s(t), the cdf is (1 - s(t))
    ** N.

    Attributes
    ----------
    model : SI
        The model that is approximated.

    Examples
    --------
    >>> import markovsir as ms
    >>> duration = ms.approximations.binomial_duration(ms.SI(20))
    >>> round(duration.mean(), 2), round(duration.sf(10), 3)
    (6.49, 0.017)
    """

    def cdf(self, t: Any) -> Any:
        """The approximate probability that everybody is infected by time `t`.

        Parameters
        ----------
        t : float or array_like
            Times, in the model's unit of time.

        Returns
        -------
        float or numpy.ndarray
            P(duration <= t), in the shape of `t`.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.approximations.binomial_duration(ms.SI(20)).cdf([4, 6, 8]).round(3)
        array([0.002, 0.398, 0.881])
        """
        return _from_zero(lambda times: np.exp(self._log_cdf(times)), t, before=0)

    def sf(self, t: Any) -> Any:
        """The approximate probability that somebody is still susceptible at time `t`.

        Parameters
        ----------
        t : float or array_like
            Times, in the model's unit of time.

        Returns
        -------
        float or numpy.ndarray
            P(duration > t), in the shape of `t`. It keeps its digits where 1 - cdf(t) would round to 0.

        Examples
        --------
        >>> import markovsir as ms
        >>> round(ms.approximations.binomial_duration(ms.SI(20)).sf(10), 3)
        0.017
        """
        return _from_zero(lambda times: 0 - np.expm1(self._log_cdf(times)), t, before=1)

    def _log_cdf(self, times: Floats) -> Floats:
        return self._epidemic.susceptibles * self._epidemic.log_chances(times)[1]

    def _last_rate(self, times: Floats) -> Floats:
        return self._epidemic.hazard(times)


class GaniSwiftDuration(_LastOfBinomial):
    """Gani and Swift's approximate density of the duration, which `gani_swift_duration` returns.

    It is the binomial approximation's probability that one susceptible is left, times the exact chain's rate
    of the last infection. That product does not integrate to 1, so there is no `cdf`.

    Attributes
    ----------
    model : SI
        The model that is approximated.
    total : float
        The integral of the density, which is below 1.

    Examples
    --------
    >>> import markovsir as ms
    >>> density = ms.approximations.gani_swift_duration(ms.SI(20))
    >>> round(density.mean(), 2), round(density.total, 4)
    (6.44, 0.9998)
    """

    @property
    def total(self) -> float:
        """∫ f(t) dt, which falls short of 1. Neither `pdf` nor `mean` is divided by it."""
        return self._integral(power=0)

    def _last_rate(self, times: Floats) -> Floats:
        return np.full(np.shape(times), self._epidemic.rate * (self._epidemic.population - 1))


class KendallDuration(_Duration):
    """Kendall's limit distribution of the duration T, which `kendall_duration` returns.

    Let there be N susceptibles, and let b be the rate at which one infective infects one susceptible. Then W
    = b(N+1)T - 2 log N has the cdf H = x K₁(x), where x = 2 exp(-W/2) and K₁ is a modified Bessel function. A
    little of the probability lies below T = 0.

    Attributes
    ----------
    model : SI
        The model that is approximated.

    Examples
    --------
    >>> import markovsir as ms
    >>> duration = ms.approximations.kendall_duration(ms.SI(20))
    >>> round(duration.mean(), 2), round(duration.sf(10), 3)
    (7.04, 0.066)
    """

    def pdf(self, t: Any) -> Any:
        """The approximate density of the duration.

        Parameters
        ----------
        t : float or array_like
            Times, in the model's unit of time.

        Returns
        -------
        float or numpy.ndarray
            The density per unit of time, in the shape of `t`.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.approximations.kendall_duration(ms.SI(20)).pdf([4, 6, 8]).round(3)
        array([0.042, 0.233, 0.161])
        """
        from scipy.special import k0

        return self._of_w(lambda w: self._speed * 2 * np.exp(-w) * k0(2 * np.exp(-w / 2)), t)

    def cdf(self, t: Any) -> Any:
        """The approximate probability that everybody is infected by time `t`.

        Parameters
        ----------
        t : float or array_like
            Times, in the model's unit of time.

        Returns
        -------
        float or numpy.ndarray
            P(duration <= t), in the shape of `t`.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.approximations.kendall_duration(ms.SI(20)).cdf([4, 6, 8]).round(3)
        array([0.018, 0.305, 0.737])
        """
        return self._of_w(lambda w: np.where(w > 1, 1 - _upper_tail(w), _lower_tail(w)), t)

    def sf(self, t: Any) -> Any:
        """The approximate probability that somebody is still susceptible at time `t`.

        Parameters
        ----------
        t : float or array_like
            Times, in the model's unit of time.

        Returns
        -------
        float or numpy.ndarray
            P(duration > t), in the shape of `t`. It keeps its digits where 1 - cdf(t) would round to 0.

        Examples
        --------
        >>> import markovsir as ms
        >>> round(ms.approximations.kendall_duration(ms.SI(20)).sf(10), 3)
        0.066
        """
        return self._of_w(lambda w: np.where(w > 1, _upper_tail(w), 1 - _lower_tail(w)), t)

    def mean(self) -> float:
        """The approximate mean duration, 2 (log N + 0.5772...) / (b (N+1)).

        Euler's constant appears twice because W is the sum of two Gumbel variables: one for the slow start of
        the epidemic, and one for its slow end.

        Returns
        -------
        float
            The mean, in the model's unit of time.

        Examples
        --------
        >>> import markovsir as ms
        >>> round(ms.approximations.kendall_duration(ms.SI(20)).mean(), 2)
        7.04
        """
        return 2 * (math.log(self._epidemic.susceptibles) + np.euler_gamma) / self._speed

    def _of_w(self, function: Callable[[Floats], Floats], t: Any) -> Any:
        with np.errstate(over="ignore"):
            w = self._speed * checks.floats("t", t) - 2 * math.log(self._epidemic.susceptibles)
        # Outside this range every curve is 0 or 1 in floats, and its formula would give 0 × ∞.
        values = function(np.minimum(np.maximum(w, -20), 800))
        return values if values.ndim else values.item()


def _lower_tail(w: Floats) -> Floats:
    from scipy.special import k1

    x = 2 * np.exp(-w / 2)
    return np.asarray(x * k1(x))


def _upper_tail(w: Floats) -> Floats:
    """1 - H = Σ y^(k+1) (w + ψ(k+1) + ψ(k+2)) / (k! (k+1)!) with y = exp(-w). For w > 1 every term is positive."""
    from scipy.special import digamma, factorial

    k, w = np.arange(_SERIES_TERMS), w[..., None]
    terms = np.exp(-w * (k + 1)) * (w + digamma(k + 1) + digamma(k + 2)) / (factorial(k) * factorial(k + 1))
    return np.asarray(terms.sum(axis=-1))


def _from_zero(function: Callable[[Floats], Floats], t: Any, before: float) -> Any:
    times = checks.floats("t", t)
    with np.errstate(invalid="ignore"):  # NaN gives NaN.
        values = np.where(times < 0, before, function(np.abs(times)))
    return values if times.ndim else values.item()


def _epidemic(function: str, model: SI) -> SimpleEpidemic:
    epidemic = SimpleEpidemic.of(function, model)
    check_ends(model)
    if not epidemic.susceptibles:
        raise InvalidModel("Nobody is susceptible, so the duration is 0 and there is nothing to approximate.")
    return epidemic
