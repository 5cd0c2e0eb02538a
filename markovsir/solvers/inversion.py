"""The density, cdf and sf of a time from its Laplace transform L. Errors are estimates, not proofs.

Sampling the Bromwich integral of a function g with transform G along Re z = c, at the spacing 2π/P, gives

    g(t) + sum over n >= 1 of g(t + nP) exp(-ncP) = exp(ct) (2/P) Re sum' G(c + iω_k) exp(iω_k t),

with the first term halved (Abate and Whitt, 1995). One set of samples serves all times between P/8 and
P/4. The series converges slowly only because g starts abruptly at 0, and a smooth window over its last
terms confines the effect of that to times near 0. A window of twice the length halves that distance, so the same
period then serves one more octave.

That gives an absolute accuracy of about 1e-12. For a tail, the same is done to the distribution tilted by
exp(-θt), with θ at the saddle point where its mean is t. The tail is then in the bulk of the tilted
distribution, and comes out right relative to itself. No tilt helps in a valley between two modes.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple, Protocol

import numpy as np

from markovsir.arrays import Complexes, Floats
from markovsir.errors import TooLarge
from markovsir.jobs.costs import Cost
from markovsir.numbers.rounding import ROUNDOFF
from markovsir.runtime.kernels import kernel, threads
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.solutions import Accuracy, Curve, Tolerance

METHOD = "inversion"
#: A probability is accepted only with an estimated error below this.
_ERROR_BOUND = 1e-10
ACCURACY = Accuracy(METHOD, _ERROR_BOUND, False)
#: Samples in a first try. Each further try takes half as many again.
TERMS = 160

_MOST_TERMS = 5000
#: Rather than uniformize for more than so many seconds, inversion is accepted with this relative error.
_PATIENCE, _VALLEY_PRECISION = 2.0, 1e-5
#: The next period weighs exp(-_DAMPING), and rounding grows by at most exp(_DAMPING / 4).
_DAMPING = 32.0
#: Mass below e to this power, relative to the tilted distribution, is left out of the transform.
_LOG_NEGLIGIBLE = -42.0
#: In mean holding times of the slowest state. Outside these, c is lost beside the rates, or they beside c.
_SHORTEST, _LONGEST = 1e-60, 1e11
_PROBES = np.linspace(0.5, 1, 17)
#: Times are evaluated this many at once, so that Ctrl-C is seen in between.
_BATCH = 20_000


class Tilt(NamedTuple):
    """The distribution reweighted by exp(-θt)."""

    theta: float
    #: log L(θ).
    log_total: float
    mean: float
    std: float

    @staticmethod
    def from_moments(theta: float, log_total: float, moments: Floats, unit: float) -> "Tilt":
        """The moments are E[T^k] / k! for k = 0, 1, 2, with T in this unit. They may all have one more factor."""
        _, mean, half_square = (moments / moments[0]).tolist()
        return Tilt(theta, log_total, mean * unit, math.sqrt(2 * half_square - mean**2) * unit)


class Transform(Protocol):
    """L is the Laplace transform of the time to a goal, given that it is reached."""

    @property
    def log_probability(self) -> float:
        """Of the goal. It need only be right to a small absolute error."""

    @property
    def slowest_rate(self) -> float:
        """L has no pole above minus this. In a transform `for_right_tail`, it has one there."""

    @property
    def fastest_rate(self) -> float:
        """At least the exit rate of any state."""

    @property
    def events(self) -> int:
        """The most events on a path."""

    @property
    def octaves(self) -> int:
        """The most that one series should serve. Several are worth it if high frequencies cost less than low ones."""

    @property
    def log_dropped(self) -> float:
        """The logarithm of the probability of the paths that it always leaves out."""

    def octave_cost(self) -> Cost:
        """Of the first samples for one octave of times."""

    def for_right_tail(self, time: float) -> "Transform":
        """One that takes negative arguments. It may leave out what is negligible beside the sf at this time."""

    def tilt(self, theta: float) -> Tilt: ...

    def along(self, c: float, frequencies: Floats, log_negligible: float) -> tuple[float, Complexes]:
        """log L(c), and L(c + iω) / L(c). Paths that weigh exp(log_negligible) in all may be left out."""


_NO_TILT = Tilt(0.0, 0.0, math.nan, math.nan)


@dataclass(frozen=True)
class _Series:
    """Samples of L that serve the times from top / 2**octaves to top."""

    top: float
    octaves: int
    tilt: Tilt
    c: float
    log_total: float
    ratios: Complexes
    transform: Transform

    def evaluate(self, curve: Curve, times: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """log scale, and in its units the values, the error that more terms would cure, and the other errors."""
        period, theta = 4 * self.top, self.tilt.theta
        terms, log_size = self._terms(curve)
        values, truncation = self._windowed_sum(terms, times)
        # Roundings are independent from event to event and from term to term, so they add in squares.
        rounding = 4 * ROUNDOFF * math.sqrt(self.transform.events + terms.size) * float(np.linalg.norm(terms))
        log_scale = self.c * times + log_size
        # Chernoff: the tail that the tilt points to is at most L(θ) exp(θt).
        with np.errstate(over="ignore"):
            aliasing = np.exp(self.tilt.log_total + theta * times - _DAMPING - log_scale)
        # A tilted density is taken to be at most 100 times its mean height over a period. A tail, once
        # tilted, has the area 1 / |θ|.
        aliasing *= 100 / period if curve == "pdf" else 100 / max(100, abs(theta) * period)
        left_out = math.exp(self.tilt.log_total + _LOG_NEGLIGIBLE - log_size) * (
            1e4 / period if curve == "pdf" else 1
        )
        log_dropped = self.transform.log_dropped + (curve == "pdf") * math.log(self.transform.fastest_rate)
        with np.errstate(over="ignore"):
            dropped = np.exp(log_dropped - log_scale)
        return log_scale, values, truncation, rounding + 2 * aliasing + left_out + dropped

    def _terms(self, curve: Curve) -> tuple[Complexes, float]:
        """The samples of G times 2/P, in units of e to the power returned."""
        period = 4 * self.top
        z_periods = self.c * period + 2j * np.pi * np.arange(self.ratios.size)
        if curve == "pdf":
            return self.ratios * (2 / period), self.log_total
        if curve == "cdf":
            return 2 * self.ratios / z_periods, self.log_total
        log_size = max(self.log_total, 0)
        return 2 * (
            math.exp(-log_size) - self.ratios * math.exp(self.log_total - log_size)
        ) / z_periods, log_size

    def _windowed_sum(self, terms: Complexes, times: Floats) -> tuple[Floats, Floats]:
        """The windowed sum, and the size of what the terms under the taper add near each time."""
        window, taper = np.ones(terms.size), _taper(self.octaves)
        window[0], window[-taper.size :] = 0.5, np.cumsum(taper)[::-1] / taper.sum()
        turns = np.exp(0.5j * np.pi * times / self.top)
        return _polynomial(terms * window, turns).real, np.abs(
            _polynomial(terms[-taper.size :] * taper, turns)
        )

    def has_converged(self) -> bool:
        """Whether more terms could take no more than a third off the error."""
        _, _, truncation, other_errors = self.evaluate(
            "pdf", self.top * np.outer(0.5 ** np.arange(self.octaves), _PROBES).ravel()
        )
        return bool(np.all(truncation <= other_errors / 2))


@dataclass(frozen=True)
class Inversion:
    """Keeps its series, so that quantiles, plots and later calls cost no more sweeps."""

    transform: Transform
    _series: dict[float, list[_Series]] = field(default_factory=dict)

    def log_curve(
        self,
        curve: Curve,
        times: Floats,
        tolerance: Tolerance,
        may_tilt: Callable[[float], bool],
        otherwise: Callable[[Floats], float],
    ) -> Floats:
        """The logarithms, with NaN wherever the tolerance cannot be met.

        `may_tilt(t)` permits a tail's sweeps, and `otherwise(times)` is the seconds that uniformization would take.
        """
        logs = self._to_tolerance(curve, times, tolerance, may_tilt)
        if (missing := np.isnan(logs)).any() and otherwise(times[missing]) > _PATIENCE:
            relaxed = tolerance._replace(precision=max(tolerance.precision, _VALLEY_PRECISION))
            logs[missing] = self._to_tolerance(curve, times[missing], relaxed, lambda _: False)
        return logs

    def _to_tolerance(
        self, curve: Curve, times: Floats, tolerance: Tolerance, may_tilt: Callable[[float], bool]
    ) -> Floats:
        logs = np.full(times.size, np.nan)
        with np.errstate(over="ignore", divide="ignore"):
            in_holds = times * self.transform.slowest_rate
            tops = np.exp2(np.ceil(np.log2(times)))
        tops[(in_holds < _SHORTEST) | (in_holds > _LONGEST)] = np.nan
        wanted = np.unique(tops[~np.isnan(tops)])[::-1].tolist()
        for top in wanted:
            latest = float(times[tops == top].max())
            if top in self._series and self._series[top][0].top < latest:
                self._series[top].insert(0, _sample(self.transform, top, _NO_TILT))
            elif top not in self._series:
                lower = [top / 2**k for k in range(self.transform.octaves)]
                served = list(takewhile(lambda each: each in wanted and each not in self._series, lower))
                # The cost of a series for several octaves grows with its period, so that is no longer than it must be.
                series = _sample(self.transform, latest if len(served) > 1 else top, _NO_TILT, len(served))
                self._series.update({each: [series] for each in served})
            logs[tops == top] = self._in_octave(curve, times[tops == top], top, tolerance, may_tilt)
        return logs

    def _in_octave(
        self, curve: Curve, times: Floats, top: float, tolerance: Tolerance, may_tilt: Callable[[float], bool]
    ) -> Floats:
        logs = np.full(times.size, np.nan)
        for series in self._series[top]:
            _accept(series, curve, times, tolerance, logs)
        hopeless = np.zeros(times.size, bool)
        while (waiting := np.flatnonzero(np.isnan(logs) & ~hopeless)).size:
            chosen = waiting[waiting.size // 2]
            time = float(times[chosen])
            if not may_tilt(time):
                break
            transform = self.transform.for_right_tail(top) if time > self._untilted.mean else self.transform
            tilt = _saddle(transform, time, self._untilted)
            if all((series.top, series.tilt.theta) != (top, tilt.theta) for series in self._series[top]):
                self._series[top].append(_sample(transform, top, tilt))
                _accept(self._series[top][-1], curve, times, tolerance, logs)
            if np.isnan(logs[chosen]):  # A valley, and its neighbours lie in it too.
                hopeless |= np.abs(times - time) < top / 8
        return logs

    @cached_property
    def _untilted(self) -> Tilt:
        return self.transform.tilt(0.0)


@functools.cache
def _taper(octaves: int) -> Floats:
    """The window falls from 1 to 0 as the running sum of this, whose sidelobes are near 1e-15."""
    return np.asarray(np.kaiser(96 * 2 ** (octaves - 1), 35) / 2 ** (octaves - 1))


def _sample(transform: Transform, top: float, tilt: Tilt, octaves: int = 1) -> _Series:
    period = 4 * top
    c = tilt.theta + _DAMPING / period
    if abs(c) * period < 1:  # (1 - L(z)) / z would cancel at z = c.
        c += 2 / period
    ratios, negligible = np.empty(0, complex), tilt.log_total + _LOG_NEGLIGIBLE
    while True:
        more = np.arange(ratios.size, max(TERMS * 2 ** (octaves - 1), ratios.size * 3 // 2))
        log_total, added = transform.along(c, 2 * np.pi * more / period, negligible)
        added *= math.exp(min(log_total - negligible, 0))
        ratios = np.concatenate([ratios, added])
        series = _Series(top, octaves, tilt, c, max(log_total, negligible), ratios, transform)
        if ratios.size > _MOST_TERMS or series.has_converged():
            return series


def _saddle(transform: Transform, time: float, tilt: Tilt) -> Tilt:
    """From no tilt to one whose mean is near the time. The mean falls as θ rises, and is infinite at the first pole."""
    pole = -transform.slowest_rate
    # Newton's method on log mean against log(θ - pole), which is a straight line for a gamma distribution.
    low, high = 0.0, math.inf
    for _ in range(60):
        if abs(tilt.mean - time) < min(0.5 * tilt.std, 0.25 * time):
            break
        gap = tilt.theta - pole
        low, high = (gap, high) if tilt.mean > time else (max(low, 0.5 / time), gap)
        step = math.log(tilt.mean / time) * (tilt.mean / tilt.std) / (gap * tilt.std)
        gap *= math.exp(min(max(step, -30), 30))
        if not low < gap < high:
            gap = math.sqrt(low) * math.sqrt(high)
        tilt = transform.tilt(pole + gap)
    return tilt


def log_upper_bound(transform: Transform, times: Floats, log_probability: float, curve: Curve) -> Floats:
    """On the sf or the pdf: Chernoff's bound at half the slowest rate, where each event at most doubles L."""
    log_factor = transform.events * math.log(2) - log_probability
    log_factor += math.log(transform.fastest_rate) if curve == "pdf" else 0
    with np.errstate(over="ignore"):
        return log_factor - transform.slowest_rate * times / 2


def octaves_of(times: Floats) -> int:
    """The number of octaves in which these times lie. Each needs a series."""
    return np.unique(np.ceil(np.log2(times))).size


def in_batches(frequencies: Floats, most: int) -> list[Floats]:
    """Batches of at most this size, for sweeps that run side by side and keep every thread busy."""
    count = threads() * math.ceil(frequencies.size / most / threads())
    return [each for each in np.array_split(frequencies, count) if each.size]


def too_small(curve: Curve, time: float) -> TooLarge:
    return TooLarge(
        f"The {curve} at {time:g} is too small for inversion to tell from its own "
        "error. Try the default method, which then turns to uniformization."
    )


def _accept(series: _Series, curve: Curve, times: Floats, tolerance: Tolerance, logs: Floats) -> None:
    """Fill in the missing logarithms that this series gives well enough."""
    theta = series.tilt.theta
    if (curve == "cdf" and theta < 0) or (curve == "sf" and theta > 0):
        return
    missing = np.flatnonzero(np.isnan(logs) & (times <= series.top))
    for first in range(0, missing.size, _BATCH):
        batch = missing[first : first + _BATCH]
        log_scale, values, truncation, errors = series.evaluate(curve, times[batch])
        errors += truncation
        log_errors = np.log(errors) + log_scale
        good = errors < tolerance.precision * values
        if curve != "pdf":
            good &= log_errors < math.log(_ERROR_BOUND)
        logs[batch[np.log(np.abs(values) + errors) + log_scale < tolerance.log_floor]] = -np.inf
        logs[batch[good]] = np.log(values[good]) + log_scale[good]


def _polynomial(coefficients: Complexes, points: Complexes) -> Complexes:
    values = np.zeros(points.size, complex)
    _horner(coefficients, points, values)
    return values


@kernel
def _horner(coefficients: Complexes, points: Complexes, values: Complexes) -> None:
    for k in range(coefficients.size - 1, -1, -1):
        coefficient = coefficients[k]
        for j in range(points.size):
            values[j] = values[j] * points[j] + coefficient
