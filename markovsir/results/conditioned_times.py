"""The distribution of a continuous time, given that it lies in an interval. Its moments come from quadrature."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from markovsir.arrays import Floats, Mask, Number, Numbers
from markovsir.errors import InvalidModel, TooLarge
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.solutions import (
    LOG_UNDERFLOW,
    Accuracy,
    Curve,
    Estimate,
    LogValues,
    Passage,
    Tolerance,
    later_atoms,
)

#: The relative error allowed in the values of the unconditional curves.
_PRECISION = 1e-8
#: A difference of two tail probabilities is used only if it is at least this fraction of the larger one.
_CANCELLATION = 0.02
_QUADRATURE_TOL = 1e-9


@dataclass(frozen=True)
class Truncated:
    """Both ends belong to the interval, with their atoms. If they are equal, there must be an atom there."""

    whole: Passage
    low: float
    high: float

    def probability(self) -> Estimate:
        return self.whole.probability()

    def log_probability(self) -> float:
        return float(self.whole.log_probability())

    @property
    def atoms(self) -> dict[float, float]:
        log_total = float(self._total.logs[0])
        inside = (pair for pair in later_atoms(self.whole).items() if self.low <= pair[0] <= self.high)
        return {time: math.exp(math.log(probability) - log_total) for time, probability in inside}

    def moment(self, order: int) -> Estimate:
        """E[T^k] = low^k + the integral of k t^(k - 1) P(T > t) from low on."""
        value = self.low**order + float(self._integral(lambda t: order * t ** (order - 1.0), order, 0).real)
        method = f"{self._total.accuracy.method} + quadrature"
        return Estimate(value, Accuracy(method, value * self._error, False))

    def variance(self) -> float:
        # The moments are taken about `low`. Those about 0 would cancel for a narrow interval far from 0.
        mean = self._integral(np.ones_like, 1, 0).real
        return self._integral(lambda t: 2 * (t - self.low), 2, 0).real - mean**2

    def laplace(self, s: Number) -> Number:
        if self.high == math.inf and self.whole.laplace(s.real) == math.inf:
            return math.inf
        rate = complex(s)
        rest = self._integral(lambda t: rate * np.exp(-rate * (t - self.low)), 0, -rate.real, 1)
        value = np.exp(-rate * self.low) * (1 - rest)
        return complex(value) if isinstance(s, complex) else float(value.real)

    def log_curve(self, curve: Curve, times: Floats, tolerance: Tolerance) -> LogValues:
        log_total = float(self._total.logs[0])
        floor = tolerance.log_floor + log_total
        if curve == "pdf" and self.low == self.high:
            logs, accuracy = np.full(times.size, np.inf), self._total.accuracy
        elif curve == "pdf":
            logs, accuracy = self.whole.log_curve(curve, times, Tolerance(tolerance.precision, floor))
        else:
            ends = np.full(times.size, self.low if curve == "cdf" else self.high)
            logs, accuracy = self._log_mass(np.minimum(times, ends), np.maximum(times, ends), floor)
            logs = np.logaddexp(logs, self._log_atom) if curve == "cdf" else logs
        return LogValues(logs - log_total, accuracy._joined(Accuracy(accuracy.method, self._error, False)))

    @property
    def _error(self) -> float:
        return 2 * _PRECISION / _CANCELLATION

    @cached_property
    def _total(self) -> LogValues:
        logs, accuracy = self._log_mass(np.array([self.low]), np.array([self.high]), self._log_atom - 25)
        return LogValues(np.logaddexp(logs, self._log_atom), accuracy)

    @cached_property
    def _log_atom(self) -> float:
        """The logarithm of the probability of the time `low`."""
        if not self.low:
            return float(self._whole_at("cdf", np.zeros(1), LOG_UNDERFLOW).logs[0])
        return math.log(atom) if (atom := later_atoms(self.whole).get(self.low)) else -math.inf

    def _whole_at(self, curve: Curve, times: Floats, floor: float) -> LogValues:
        distinct, order = np.unique(times, return_inverse=True)
        finite = distinct[np.isfinite(distinct)]
        logs, accuracy = self.whole.log_curve(curve, finite, Tolerance(_PRECISION, floor))
        return LogValues(
            np.append(logs, 0.0 if curve == "cdf" else -np.inf)[order].reshape(times.shape), accuracy
        )

    @cached_property
    def _side(self) -> Curve:
        """The curve, cdf or sf, that is smaller on the interval, so that a difference of its values cancels less."""
        return "sf" if self.high == math.inf or self.low > self.whole.moment(1).value else "cdf"

    def _difference(self, side: Curve, starts: Floats, ends: Floats, floor: float) -> tuple[LogValues, Mask]:
        """log P(start < T <= end) from two values of the cdf or of the sf, and where their difference cancels."""
        tail_floor = floor - 25
        if floor == -math.inf:  # The smaller tail is needed only beside the larger, and may be 0.
            tail_floor = self._whole_at(side, starts if side == "sf" else ends, floor).logs.min() - 50
        tails, accuracy = self._whole_at(side, np.array([starts, ends]), tail_floor)
        larger, smaller = tails.max(axis=0), tails.min(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.where((larger == -np.inf) | (starts == ends), 0, -np.expm1(smaller - larger))
            logs = larger + np.log(share)
        return LogValues(logs, accuracy), (share < _CANCELLATION) & (larger > floor) & (starts < ends)

    def _log_mass(self, starts: Floats, ends: Floats, floor: float) -> LogValues:
        """log P(start < T <= end), from a difference of either tail or, if both cancel, by integrating the density."""
        from scipy.integrate import cubature

        (logs, accuracy), close = self._difference(self._side, starts, ends, floor)
        if close.any():
            other: Curve = "cdf" if self._side == "sf" else "sf"
            found, is_still_close = self._difference(other, starts[close], ends[close], floor)
            logs[close] = found.logs
            close[np.flatnonzero(close)] = is_still_close
        if close.any():
            origin, length = starts[close], (ends - starts)[close]
            # A density below this adds nothing that is wanted, and may be 0.
            least = floor - 25 - math.log(length.max())
            at_ends = self._whole_at("pdf", np.array([origin, origin + length]), least).logs
            scale = at_ends.max(axis=0, initial=least)

            def density(x: Floats) -> Floats:
                logs = self._whole_at("pdf", origin + x * length, scale.min() - 50).logs
                return np.asarray(np.exp(logs - scale))

            integral = cubature(density, [0], [1], rtol=_PRECISION, max_subdivisions=200)
            if integral.status != "converged" or not (integral.estimate[scale > least] > 0).all():
                raise InvalidModel(
                    f"From {self.low:g} to {self.high:g} the density is too small and too steep to integrate. "
                    "Condition on a wider interval."
                )
            with np.errstate(divide="ignore"):
                logs[close] = np.log(integral.estimate * length) + scale
            for time, probability in later_atoms(self.whole).items():
                inside = close & (starts < time) & (time <= ends)
                logs[inside] = np.logaddexp(logs[inside], math.log(probability))
        return LogValues(logs, accuracy._replace(error_bound=0.0))

    def _integral(
        self, weight: Callable[[Floats], Numbers], power: int, growth: float, scale: float = 0
    ) -> complex:
        """The integral of weight(t) P(T > t) from `low` to `high`, over subintervals that double in length.

        The weight grows like t^power exp(growth t).
        """
        from scipy.integrate import cubature

        def log_sf(times: Floats, floor: float) -> Floats:
            return self.log_curve("sf", times, Tolerance(_PRECISION, floor)).logs

        def integrand(x: Floats) -> Floats:
            floor = -40 - power * math.log(2 + (end - self.low) / length) - max(growth, 0) * (end - self.low)
            values = weight(x[:, 0]) * np.exp(log_sf(x[:, 0], max(floor, LOG_UNDERFLOW)))
            return np.stack([values.real, values.imag], axis=1)

        # The first subinterval is so short that the sf falls by at most a half in it.
        length = min(
            self.high - self.low, float(self.whole.moment(1).value), 1 / abs(growth) if growth else math.inf
        )
        if (log_half := log_sf(np.array([self.low]), LOG_UNDERFLOW)[0] + math.log(0.5)) == -math.inf:
            return 0j
        while log_sf(np.array([self.low + length]), log_half - 1.3)[0] < log_half:
            length /= 4
        total, start = 0j, self.low
        while start < self.high:
            end = min(self.high, 2 * start - self.low + length)
            tol = _QUADRATURE_TOL * (abs(total) + scale)
            jumps = [np.array([time]) for time in later_atoms(self.whole) if start < time < end]
            found = cubature(
                integrand, [start], [end], rtol=_QUADRATURE_TOL, atol=tol, max_subdivisions=50, points=jumps
            )
            part = complex(*found.estimate)
            if found.error.max() > self._error * (abs(total + part) + scale):
                raise TooLarge(
                    f"From {start:g} to {end:g} the distribution changes too often to be integrated. Condition on a "
                    "narrower interval, or ask for cdf(t)."
                )
            total, start = total + part, end
            if abs(part) <= _QUADRATURE_TOL * abs(total):
                break
        return total
