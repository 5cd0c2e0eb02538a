"""The time to a goal under a schedule: what arrives at breakpoints, between them, and after the last."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Number
from markovsir.errors import InvalidModel, TooLarge
from markovsir.numbers.poisson import SMALLEST_TOL
from markovsir.numbers.rounding import SMALLEST, rounding_bound
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.protocol import DEFAULT_TOL
from markovsir.solvers.schedules.course import MOST_OF_A_MOMENT, STILL_TO_ACCRUE, has_heavy_tail
from markovsir.solvers.schedules.fluxes import Flux
from markovsir.solvers.solutions import (
    Accuracy,
    Curve,
    Estimate,
    LogValues,
    Passage,
    Tolerance,
)
from markovsir.solvers.uniformization.listed_window import NODE_WEIGHTS, NODES

#: The relative error that is allowed for in SciPy's gamma functions, and in the sums of their values.
_GAMMA_ROUNDING = 1e-12
#: The paths that are dropped are taken to need at most this many times the usual time.
_OUTLIER = 100


class Rest(NamedTuple):
    """From this time on, so much mass arrives with this distribution."""

    time: float
    mass: float
    passage: Passage


@dataclass(frozen=True)
class Arrived:
    """The mass that reaches the goal, in one solve."""

    atoms: Sequence[tuple[float, float]]
    fluxes: Sequence[Flux]
    rest: Rest | None
    #: The mass that counts against the goal, and that which is dropped.
    missed: float
    dropped: float
    #: Its `error_bound` is relative to each mass.
    accuracy: Accuracy
    #: Whether no solve can drop less.
    is_finest: bool

    @cached_property
    def in_fluxes(self) -> Floats:
        return np.array([each.moment(0) for each in self.fluxes], float)

    @cached_property
    def total(self) -> float:
        return self.moment(0)

    def moment(self, order: int) -> float:
        total = sum(time**order * mass for time, mass in self.atoms) + sum(
            each.moment(order) for each in self.fluxes
        )
        if rest := self.rest:
            own = [rest.passage.moment(k).value if k else 1 for k in range(order + 1)]
            total += rest.mass * sum(
                math.comb(order, k) * rest.time ** (order - k) * each for k, each in enumerate(own)
            )
        return float(total)

    def curve(self, curve: Curve, times: Floats, tolerance: Tolerance) -> tuple[Floats, Accuracy]:
        """Not yet divided by the total. The accuracy is that of the rest."""
        values, accuracy = np.zeros(times.size), self.accuracy._replace(error_bound=0.0)
        for time, mass in self.atoms if curve != "pdf" else ():
            values += mass * ((times >= time) == (curve == "cdf"))
        starts, ends = (
            np.array([getattr(each, end) for each in self.fluxes], float) for end in ("start", "end")
        )
        numbers = np.searchsorted(starts, times, "right") - 1
        for number in np.unique(numbers).tolist():
            at, flux = np.flatnonzero(numbers == number), self.fluxes[number] if number >= 0 else None
            if curve != "pdf":
                values[at] += (
                    self.in_fluxes[: max(number, 0)].sum()
                    if curve == "cdf"
                    else self.in_fluxes[number + 1 :].sum()
                )
            if flux and curve == "pdf":
                values[at] += flux.density(np.minimum(times[at], flux.end)) * (times[at] < flux.end)
            elif flux:
                inside = np.minimum(times[at], ends[number])
                end = np.full(at.size, flux.start if curve == "cdf" else flux.end)
                values[at] += flux.between(np.minimum(inside, end), np.maximum(inside, end))
        if rest := self.rest:
            values[times < rest.time] += rest.mass * (curve == "sf")
            if (is_late := times >= rest.time).any():
                floor = tolerance.log_floor + math.log(self.total / rest.mass)
                logs, own = rest.passage.log_curve(
                    curve, times[is_late] - rest.time, tolerance._replace(log_floor=floor)
                )
                values[is_late] += rest.mass * np.exp(logs)
                accuracy = accuracy._joined(own)
        return values, accuracy


class ScheduledPassage:
    """It is solved again, with less dropped, where what is dropped is not small beside a value."""

    def __init__(self, solve: Callable[[float], Arrived], tol: float | None, blocked_until: float) -> None:
        """The form of the goal shows that it cannot be met before `blocked_until`."""
        self._solve, self._blocked_until = solve, blocked_until
        self._tol = DEFAULT_TOL / 100 if tol is None else tol
        self._found = solve(self._tol)
        while (
            self._found.dropped > max(100 * self._tol, DEFAULT_TOL) * self._found.total and self._is_refined()
        ):
            pass

    @property
    def is_impossible(self) -> bool:
        return not (self._found.total or self._found.dropped)

    @property
    def _arrived(self) -> Arrived:
        """For all but the probability, which is right to within its bound however small it is."""
        if self._found.is_finest and self._found.dropped > 1e-9 * self._found.total:
            raise TooLarge(
                f"The goal is never reached, or with a probability below {1e9 * self._found.dropped:.0e}. That is too "
                "small for its time to be solved in this model."
            )
        return self._found

    @property
    def atoms(self) -> dict[float, float]:
        found = self._arrived
        atoms: dict[float, float] = {}
        for time, mass in found.atoms:
            if time > 0:
                atoms[time] = atoms.get(time, 0.0) + mass / found.total
        return atoms

    def probability(self) -> Estimate:
        found = self._found
        whole = found.total + found.missed or SMALLEST
        value = found.total / whole
        error = min(found.dropped / whole, 1) + 2 * self._rounding * value * bool(found.missed)
        return Estimate(value, found.accuracy._replace(error_bound=error))

    def log_probability(self) -> float:
        while 0 < 1e-9 * self._arrived.missed < self._arrived.dropped and self._is_refined():
            pass
        return -math.log1p(self._arrived.missed / self._arrived.total) + 0.0

    def moment(self, order: int) -> Estimate:
        """Nothing bounds the time of a path that was dropped, so the error is an estimate."""
        found = self._arrived
        value = found.moment(order) / found.total
        share, latest = found.dropped / found.total, found.fluxes[-1].end if found.fluxes else 0.0
        usual, late = share * _OUTLIER**order * value, share * STILL_TO_ACCRUE * latest**order
        if order and late > max(usual, MOST_OF_A_MOMENT * value) > 0:
            if not self._is_refined():
                raise has_heavy_tail(order)
            return self.moment(order)
        error = 2 * self._rounding * value + max(usual, late * bool(order))
        if found.rest and order:
            own = found.rest.passage.moment(order)
            error += value * own.accuracy.error_bound / (own.value or 1)
        return Estimate(value, Accuracy(found.accuracy.method, float(error), False))

    def variance(self) -> float:
        mean, square = self.moment(1).value, self.moment(2).value
        if square - mean**2 > 1e-4 * square:
            return float(square - mean**2)
        # The time is nearly constant, so that difference has lost its digits.
        times, masses = self._quadrature()
        total = float((times - mean) ** 2 @ masses)
        if rest := self._arrived.rest:
            total += rest.mass * (
                rest.passage.variance() + (rest.time + rest.passage.moment(1).value - mean) ** 2
            )
        return total / self._arrived.total

    def laplace(self, s: Number) -> Number:
        s, found = s if isinstance(s, complex) else float(s), self._arrived
        if s.real < 0:
            raise InvalidModel(
                "In this model the Laplace transform is offered only where it cannot diverge: s >= 0."
            )
        while True:
            edges = [
                np.linspace(each.start, each.end, 2 + int(min(abs(s) * (each.end - each.start), 1e5)))
                for each in found.fluxes
            ]
            total = sum(mass * np.exp(-s * time) for time, mass in found.atoms)
            total += sum(map(_discounted, found.fluxes, edges, [s] * len(edges)))
            if found.rest:
                total += found.rest.mass * np.exp(-s * found.rest.time) * found.rest.passage.laplace(s)
            if found.dropped < 1e-9 * abs(total) or not self._is_refined():
                return np.asarray(total / found.total).item()
            found = self._arrived

    def log_curve(self, curve: Curve, times: Floats, tolerance: Tolerance) -> LogValues:
        while True:
            found = self._arrived
            values, accuracy = found.curve(curve, times, tolerance)
            # A density is taken to be at most a million times as high as its mean up to the mean time.
            lost = found.dropped * (1e6 / (self.moment(1).value or 1) if curve == "pdf" else 1)
            with np.errstate(divide="ignore", invalid="ignore"):
                logs, log_most = np.log(np.array([values, np.abs(values) + lost]) / found.total)
            is_zero = (log_most < tolerance.log_floor) | ((values == 0) & self._is_surely_zero(curve, times))
            is_unsure = ~is_zero & ~(lost <= tolerance.precision * values)
            if not is_unsure.any() or not self._is_refined(
                float(np.abs(values[is_unsure]).min()) * tolerance.precision / lost
            ):
                break
        if is_unsure.any() and tolerance.log_floor == -math.inf:
            raise TooLarge(f"The {curve} at {times[is_unsure][0]:g} is too small to be solved in this model.")
        error = accuracy.error_bound + 2 * (found.dropped / found.total + self._rounding)
        return LogValues(
            np.where(is_zero | (values <= 0), -np.inf, logs), accuracy._replace(error_bound=error)
        )

    def _is_surely_zero(self, curve: Curve, times: Floats) -> np.ndarray:
        """Before the first step in which a state that holds mass has a transition to the goal, none arrives."""
        found = self._arrived
        firsts = [each.start for each, mass in zip(found.fluxes, found.in_fluxes, strict=True) if mass]
        first = min(
            [*firsts, *(time for time, _ in found.atoms), found.rest.time if found.rest else math.inf]
        )
        until = first if found.is_finest else min(first, self._blocked_until)
        is_early = times <= until if curve == "cdf" else times < until
        return np.asarray((curve != "sf") & ((times == 0) | is_early))

    def _quadrature(self) -> tuple[Floats, Floats]:
        parts = [each.quadrature() for each in self._arrived.fluxes]
        parts += [(np.array([time]), np.array([mass])) for time, mass in self._arrived.atoms]
        times, masses = (np.concatenate([np.empty(0), *(part[k] for part in parts)]) for k in (0, 1))
        return times, masses

    @property
    def _rounding(self) -> float:
        return self._found.accuracy.error_bound + _GAMMA_ROUNDING + rounding_bound(len(self._found.fluxes))

    def _is_refined(self, factor: float = 0.0) -> bool:
        """Solve again, dropping less by at least this factor. False if no less can be dropped."""
        if self._found.is_finest:
            return False
        self._tol = max(min(self._tol * 1e-4, max(self._tol * factor / 100, self._tol**2)), SMALLEST_TOL)
        self._found = self._solve(self._tol)
        return True


def _discounted(flux: Flux, edges: Floats, s: complex | float) -> Number:
    """The integral of the flux times exp(-s t). A stretch in which that turns or falls fast is split at the edges."""
    if edges.size == 2:
        times, masses = flux.quadrature()
        return np.exp(-s * times) @ masses
    edges = np.union1d(edges, flux.quadrature()[0][:: NODES.size])
    halves = np.diff(edges)[:, None] / 2
    times = (edges[:-1, None] + (NODES + 1) * halves).ravel()
    return np.exp(-s * times) @ (flux.density(times) * (NODE_WEIGHTS * halves).ravel())
