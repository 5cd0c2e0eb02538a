"""The distribution of a time in a continuous-time model."""

import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Numbers
from markovsir.numbers.arithmetic import is_zero
from markovsir.results import plots, summaries
from markovsir.results.conditioned_times import Truncated
from markovsir.results.passage import PassageLaw
from markovsir.solvers.solutions import (
    LOG_UNDERFLOW,
    Accuracy,
    Curve,
    Foreseeing,
    Passage,
    Tolerance,
    later_atoms,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

#: The relative error allowed in a returned value, and in one that is only subtracted from 1 or plotted.
_PRECISE, _ROUGH = 1e-7, 1e-2
#: The logarithm of a number so small that 1 minus it rounds to 1.
_LOG_ROUNDOFF = -38.0
#: The least error that is reported. It covers tiny values that are given as 0, and the rounding of 1 - p.
_LEAST_ERROR = 3e-16
_POINTS_PER_OCTAVE = 32


class TimeLaw(PassageLaw[Passage]):
    """The probability distribution of a time in a continuous-time model. `duration` and `time_to` give it.

    It is used like a frozen SciPy distribution, with `pdf`, `cdf`, `sf`, `ppf`, `mean`, `std` and so on.
    Times are in the unit of the model's rates. Each method solves only what it needs, so `mean()` is cheaper
    than `cdf(t)`, and any method may raise `TooLarge`.

    Attributes
    ----------
    probability, log_probability : number
        The probability that the goal is ever reached, and its logarithm. The distribution is conditional on
        that.
    method, error_bound, certified
        The solver, a bound on the error of the probabilities given so far, and whether it is proven. See
        `Accuracy`.
    model : Model
        The model that was asked.

    Examples
    --------
    >>> import markovsir as ms
    >>> duration = ms.SIR(10, beta=2).duration()
    >>> round(duration.mean(), 3), round(duration.median(), 3)
    (2.189, 1.551)
    >>> round(duration.sf(5), 3)  # The probability that the epidemic lasts beyond t = 5.
    0.11
    """

    #: Whether the time may be 0 with a probability above 0. Only a solve tells whether it then always is.
    _may_have_atom = False

    def support(self) -> tuple[float, float]:
        return (0.0, 0.0) if self._may_have_atom and is_zero(self._moment(1)) else self._support

    def pdf(self, t: Any) -> Any:
        """The probability density.

        Parameters
        ----------
        t : float or array_like
            Times, in the unit of the model's rates.

        Returns
        -------
        number or numpy.ndarray
            The probability per unit of time, in the shape of `t`.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(10, beta=2).duration().pdf([1, 2, 5]).round(3)
        array([0.183, 0.117, 0.075])
        """
        return self._at("pdf", t)

    def logpdf(self, t: Any) -> Any:
        """The natural logarithm of the density. It stays accurate if the density is too small for a float.

        Parameters
        ----------
        t : float or array_like
            Times, in the unit of the model's rates.

        Returns
        -------
        number or numpy.ndarray
            The logarithms, in the shape of `t`. One is -inf only if the density is exactly 0.

        Examples
        --------
        >>> import markovsir as ms
        >>> duration = ms.SIR(5, beta=2).duration()
        >>> duration.pdf(1000), round(duration.logpdf(1000), 2)
        (0.0, -997.87)
        """
        return self._log_at("pdf", t)

    def to_frame(self, times: Any = None) -> "DataFrame":
        """The distribution as a table.

        Parameters
        ----------
        times : float or sequence of float, optional
            The times of the rows. The default is 201 evenly spaced times that cover at least 99.9% of the
            probability.

        Returns
        -------
        pandas.DataFrame
            One row per time, with the columns time, pdf, cdf and sf.

        Examples
        --------
        >>> import markovsir as ms
        >>> ms.SIR(10, beta=2).duration().to_frame([1, 2, 5]).round(3)
           time    pdf    cdf     sf
        0   1.0  0.183  0.417  0.583
        1   2.0  0.117  0.554  0.446
        2   5.0  0.075  0.890  0.110
        """
        import pandas as pd

        at = self._grid(201) if times is None else self._listed(times)
        return pd.DataFrame({"time": at, "pdf": self.pdf(at), "cdf": self.cdf(at), "sf": self.sf(at)})

    def _cumulative(self, curve: Curve) -> tuple[Floats, Floats]:
        times = self._grid(401)
        return times, self._curve(curve, times)

    def _plot(self, ax: "Axes | None", style: dict[str, Any]) -> "Axes":
        times = self._grid(401)
        if times.size == 1:
            return plots.masses(self, times, np.ones(1), 1, ax, style)
        atom = float(self.cdf(self._support[0]))
        # On a linear axis, outbreaks that die out at once would be invisible beside those that become endemic.
        is_spread = (
            plots.checked(ax).get_xscale() == "log"
            if ax
            else self._support[0] == 0 and self.cdf(times[1]) - atom > 0.15 * (1 - atom)
        )
        if is_spread:
            times = np.geomspace(self.ppf(atom + 0.001 * (1 - atom)), times[-1], times.size)
        elif atom:  # The density is drawn beside the atom, and not at it.
            times = times[1:]
        density = np.exp(self._solve("pdf", times, Tolerance(_ROUGH, math.log(1e-6 / times[-1]))))
        ax = (plots.density_by_decade if is_spread else plots.density)(self, times, density, ax, style)
        atoms = ({self._support[0]: atom} if atom else {}) | later_atoms(self._passage)
        return plots.with_atoms(ax, atoms) if atoms else ax

    def _summarised(self) -> summaries.Summary:
        before = self._accuracy_so_far
        try:
            return summaries.of_density(self._in_floats())
        except Exception:  # No probability was given, so the error bound must not change.
            self._accuracy_so_far = before
            raise

    def _at(self, curve: Curve, x: Any) -> Any:
        return self._in_symbols()._at(curve, x) if checks.has_symbols(x) else super()._at(curve, x)

    def _listed(self, times: Any) -> Numbers:
        return np.atleast_1d(checks.times(times))

    def _grid(self, points: int) -> Floats:
        low, high = self._support
        return np.unique(np.linspace(low, high if high < 2 * (end := self.ppf(0.999)) - low else end, points))

    def _solve(self, curve: Curve, times: Floats, tolerance: Tolerance) -> Floats:
        low, high = self._support
        early, late = times < low, (times > high) | (times == math.inf)
        logs = np.where({"pdf": False, "cdf": late, "sf": early}[curve], 0.0, np.full(times.size, -np.inf))
        if (inside := ~early & ~late).any():
            distinct, order = np.unique(times[inside], return_inverse=True)
            solved, accuracy = self._passage.log_curve(curve, distinct, tolerance)
            logs[inside] = solved[order]
            # The error bound is for probabilities, so a density adds only the name of its method.
            bound = 0.0 if curve == "pdf" else max(accuracy.error_bound, _LEAST_ERROR)
            self._note(accuracy._replace(error_bound=bound))
        return logs

    def _log_tail(self, curve: Curve, times: Floats, direct: Tolerance, complement: Tolerance) -> Floats:
        """The log of the cdf or sf. The smaller of the two is solved and the other is 1 minus it, so neither
        exceeds 1.
        """
        other: Curve = "sf" if curve == "cdf" else "cdf"
        logs = self._solve(other, times, complement)
        is_small = logs > math.log(0.5)
        logs[~is_small] = np.log1p(-np.exp(logs[~is_small]))
        logs[is_small] = self._solve(curve, times[is_small], direct)
        return logs

    def _curve(self, curve: Curve, points: Floats) -> Floats:
        tolerance = Tolerance(_PRECISE, LOG_UNDERFLOW)
        if curve == "pdf":
            return np.exp(self._solve(curve, points, tolerance))
        return np.exp(self._log_tail(curve, points, tolerance, Tolerance(_ROUGH, _LOG_ROUNDOFF)))

    def _log_curve(self, curve: Curve, points: Floats) -> Floats:
        if curve == "pdf":
            return self._solve(curve, points, Tolerance(_PRECISE))
        return self._log_tail(curve, points, Tolerance(_PRECISE), Tolerance(_PRECISE, LOG_UNDERFLOW))

    def _quantiles(self, curve: Curve, q: Numbers) -> Floats:
        quantiles = np.full(q.size, float(self._support[0]))
        if q.size and self._support[0] < self._support[1]:
            # The levels that an atom at the start of the support covers have their quantile there.
            tolerance = Tolerance(_PRECISE, LOG_UNDERFLOW)
            at_first = math.exp(self._passage.log_curve(curve, quantiles[:1], tolerance).logs[0])
            is_later = q > at_first if curve == "cdf" else q < at_first
            small, large = is_later & (q <= 0.5), is_later & (q > 0.5)
            quantiles[small] = self._invert(curve, np.log(q[small]))
            quantiles[large] = self._invert("sf" if curve == "cdf" else "cdf", np.log1p(-q[large]))
        return quantiles

    def _invert(self, curve: Curve, targets: Floats) -> Floats:
        """The times at which the logarithm of the cdf or sf has these values."""
        from scipy.optimize.elementwise import find_root

        if not targets.size:
            return targets
        if isinstance(self._passage, Foreseeing):
            self._passage.announce_curves()
        floor, sign, origin = targets.min() - 10, 1 if curve == "cdf" else -1, self._support[0]

        def rising(octaves: Floats, target: Floats | float = 0.0, precision: float = _PRECISE) -> Floats:
            logs = self._solve(curve, origin + np.exp2(octaves.ravel()), Tolerance(precision, floor))
            return np.asarray(sign * (np.maximum(logs, floor).reshape(octaves.shape) - target))

        # Widen a grid around the mean until it brackets every target: fast to the left, where a tail is
        # a power of t, and slowly to the right, where it is exponential.
        ends = np.array([-0.25, 0.25]) + math.log2(float(self.mean()) - origin)
        stride = 0.5
        # An atom keeps the curve from passing a target that is near it by more than the rough error.
        limit = sign * max(
            float(self._solve(curve, np.array([origin]), Tolerance(_PRECISE, floor))[0]), floor
        )
        lowest = (sign * targets).min()
        near_atom = lowest - 4 * _ROUGH < limit and (curve == "cdf" or limit > 0)
        while rising(ends[:1], 0, _PRECISE if near_atom else _ROUGH)[0] > lowest - 2 * _ROUGH * (
            not near_atom
        ):
            ends[0], stride = ends[0] - stride, 1.5 * stride
        while rising(ends[1:], 0, _ROUGH)[0] < (sign * targets).max() + 2 * _ROUGH:
            ends[1] += 0.25
        grid = np.linspace(
            ends[0], ends[1], min(int((ends[1] - ends[0]) * _POINTS_PER_OCTAVE), 2 * targets.size + 2)
        )
        cells = np.searchsorted(
            rising(grid, 0, _ROUGH), [sign * targets - 2 * _ROUGH, sign * targets + 2 * _ROUGH]
        )
        brackets = grid[np.maximum(cells[0] - 1, 0)], grid[np.minimum(cells[1], grid.size - 1)]
        roots = find_root(rising, brackets, args=(targets,), tolerances={"xatol": 1e-12, "fatol": 1e-13})
        return np.asarray(origin + np.exp2(roots.x))

    def _accuracy(self) -> Accuracy:
        """The accuracy of all the probabilities given so far or, if there are none, of the cdf at the mean."""
        if self._has_only_moments:
            return self._mean_accuracy()
        if not (self._accuracy_so_far and self._accuracy_so_far.error_bound):
            self.cdf(float(self.mean()))
        assert self._accuracy_so_far is not None
        return self._accuracy_so_far

    def _has_atom(self, time: float) -> bool:
        if time:
            return time in later_atoms(self._passage)
        return self._may_have_atom and self.logcdf(0) > -math.inf

    def _between(self, low: float, high: float) -> Self:
        support = self.support()
        start, end = max(low, support[0]), min(high, support[1])
        if (start, end) == support:
            return self
        if start > end or (start == end and not self._has_atom(start)):
            raise self._impossible(low, high)
        passage = Truncated(self._passage, start, end)
        law = type(self)(self.model, self._name_between(low, high), self._arithmetic, passage, (start, end))
        law._may_have_atom = self._may_have_atom and start == 0
        return law
