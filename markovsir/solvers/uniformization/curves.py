"""The pdf, cdf and sf of the time to a target, from what a window records as it goes.

Within a time step, each curve is a sum over n of Poisson(n; Λt) a_n, where a_n is its value after n steps of P. The a_n
are kept, so further times cost no more steps. Where a value is not far above what was dropped, the window is run again
and drops less.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from markovsir.arrays import Floats
from markovsir.jobs.running import Job
from markovsir.numbers import extended, poisson
from markovsir.numbers.poisson import SMALLEST_TOL
from markovsir.numbers.rounding import SMALLEST, rounding_bound
from markovsir.solvers.exponential_tail import ExponentialTail
from markovsir.solvers.protocol import UNIFORMIZATION
from markovsir.solvers.solutions import LOG_UNDERFLOW, Accuracy, Curve, LogValues, Tolerance
from markovsir.solvers.uniformization.listed_window import AnyWindow
from markovsir.solvers.uniformization.uniformizer import Uniformizer
from markovsir.solvers.uniformization.window import TimeStep

#: From a window, the mass that has reached the target, and the time that is wanted, to the tail if it is worth finding.
TailFinder: TypeAlias = Callable[[AnyWindow, float, float], ExponentialTail | None]

#: The first run drops this part of the target's probability. Even with a large tol it drops at most the second.
_FIRST_TOL, _LARGEST_TOL = 1e-16, 1e-8
#: A value that is wanted as a float, not as a logarithm, may be off by this much.
_EDGE_OF_FLOATS = 1e-270
#: A window does not know how often it will be asked to go on, and keeps enough of its tol for so many more times.
_EXTENSIONS = 6


class _RecordedStep(NamedTuple):
    step: TimeStep
    #: The mass that had reached the target at its start, and the errors at its end.
    reached: float
    dropped: float
    rounding: float


class WindowCurves:
    def __init__(
        self,
        uniformizer: Uniformizer,
        probability: float,
        *,
        is_certain: bool,
        find_tail: TailFinder | None = None,
    ) -> None:
        """The uniformizer stops at the target, which is reached with this probability."""
        self._uniformizer, self._probability, self._is_certain = uniformizer, probability, is_certain
        self._find_tail = find_tail
        tol = uniformizer.budget.tol
        self._tol = probability * (_FIRST_TOL if tol is None else min(tol, _LARGEST_TOL))
        self._restart()

    def log_curve(self, curve: Curve, times: Floats, tolerance: Tolerance) -> LogValues:
        """NaN where floats are not enough."""
        logs, accuracy = np.full(times.size, np.nan), Accuracy(UNIFORMIZATION, SMALLEST, True)
        while self._probability > SMALLEST_TOL:
            missing = np.flatnonzero(np.isnan(logs))
            self._extend(curve, times[missing], tolerance)
            assert self._window is not None
            is_late, tol = times[missing] > self._window.now, self._tol / 1e3
            if is_late.any() and self._tail:
                logs[missing[is_late]] = late = self._tail.log_curve(
                    curve, times[missing[is_late]], tolerance
                )
                tol = 0.0 if np.isnan(late).any() else tol
                if not np.isnan(late).all():
                    error = self._tail.error + self._window.rounding
                    accuracy = accuracy._joined(Accuracy(f"{UNIFORMIZATION} + decay", error, False))
            missing = missing[~is_late]
            values, dropped, rounding = self._values(curve, times[missing])
            is_good = dropped + rounding < tolerance.precision * values
            if self._tol <= SMALLEST_TOL and tolerance.log_floor >= LOG_UNDERFLOW:
                is_good |= dropped + rounding < _EDGE_OF_FLOATS * self._probability
            with np.errstate(divide="ignore"):
                log_most = np.log((np.abs(values) + dropped + rounding) / self._probability)
                logs[missing[log_most < tolerance.log_floor]] = -np.inf
                logs[missing[is_good]] = np.log(values[is_good] / self._probability)
            error = float((dropped + rounding)[is_good].max(initial=0)) / self._probability
            accuracy = accuracy._joined(Accuracy(UNIFORMIZATION, error, True))
            is_curable = np.isnan(logs[missing]) & (dropped > rounding)
            if self._tol <= SMALLEST_TOL or (tol and not is_curable.any()):
                break
            # What was found is a lower bound on a value, so it tells how little may be dropped.
            least = (
                float((values / dropped)[is_curable].min(initial=1)) * tolerance.precision * self._tol / 1e4
            )
            self._tol = min(tol, max(least, self._tol**3))
            self._restart()
        return LogValues(logs, accuracy)

    def _restart(self) -> None:
        self._window: AnyWindow | None = None
        self._records: list[_RecordedStep] = []
        self._reached = 0.0
        self._tail: ExponentialTail | None = None

    def _extend(self, curve: Curve, times: Floats, tolerance: Tolerance) -> None:
        """Go on to the last time, or until the tail gives the rest or has stopped getting better."""
        last = float(times[-1])

        def is_enough(window: AnyWindow) -> bool:
            late = times[times > window.now]
            return not late.size or bool(
                self._tail and not np.isnan(self._tail.log_curve(curve, late, tolerance)).any()
            )

        if self._window and is_enough(self._window):
            return
        # Going a little further spares many short time steps while a quantile is sought.
        until = min(max(last, 1.2 * self._window.now), 1.2 * last) if self._window else last
        cost = self._uniformizer.cost(np.array([until]), self._tol, settles=self._find_tail is not None)
        with self._uniformizer.job(f"The {curve} at {last:g}, by uniformization,", cost) as job:
            window = self._window = self._window or self._uniformizer.window(self._tol, keeps_records=True)
            while not is_enough(window):
                self._record(window, until, job)
                before = self._tail
                self._tail = self._find_tail(window, self._reached, last) if self._find_tail else None
                if before and self._tail and last > 20 * window.now and not _is_better(self._tail, before):
                    return

    def _record(self, window: AnyWindow, until: float, job: Job) -> None:
        step = window.time_step(until, job, _EXTENSIONS)
        assert isinstance(step, TimeStep)  # The rates are constant.
        self._records.append(_RecordedStep(step, self._reached, window.dropped, window.rounding))
        self._reached = float(_mixed(step, _arrived(step, self._reached), np.array([step.duration]))[0])

    def _values(self, curve: Curve, times: Floats) -> tuple[Floats, Floats, Floats]:
        """Before they are divided by the target's probability, with their errors from dropping and from rounding."""
        values, dropped, rounding = np.empty((3, times.size))
        steps = np.searchsorted([record.step.start for record in self._records], times) - 1
        for number in np.unique(steps).tolist():
            (step, reached, lost, relative), at = self._records[number], steps == number
            is_flux, is_moving = curve == "pdf", curve == "sf" and self._is_certain
            terms = step.records[:, int(is_moving)] if is_flux or is_moving else _arrived(step, reached)
            values[at] = _mixed(step, terms, times[at] - step.start)
            dropped[at] = lost * (self._uniformizer.bounds.fastest_rate if is_flux else 1)
            # The records add up the cells of a window, and the cdf adds up the records.
            rounding[at] = values[at] * (1.5 * relative + rounding_bound(step.additions))
        if curve == "sf" and not self._is_certain:
            values, rounding = self._probability - values, rounding + 1e-11 * self._probability
        return values, dropped, rounding


def _is_better(tail: ExponentialTail, before: ExponentialTail) -> bool:
    """Whether it is still on its way to the shape. In the end, rounding and dropping keep it from getting nearer."""
    astray, astray_before = (each.log_astray - each.log_to_come for each in (tail, before))
    return (
        astray > math.log(_LARGEST_TOL * 10)
        or astray < astray_before - 0.001
        or tail.spread < 0.999 * before.spread
    )


def _arrived(step: TimeStep, reached: float) -> Floats:
    """The mass at the target after each number of steps."""
    return np.cumsum(np.append(reached, step.records[:-1, 0] / step.rate))


def _mixed(step: TimeStep, terms: Floats, times: Floats) -> Floats:
    """The terms after the last are 0. Their weight is counted as dropped."""
    means = extended.products(
        extended.from_floats(times), extended.from_floats(np.full(times.size, step.rate))
    )
    logs, ceiling = np.full(times.size, np.nan), math.log2(float(terms.max()) + SMALLEST) + 1
    for first in range(0, times.size, 10_000):  # Python can see Ctrl-C between these.
        batch = slice(first, first + 10_000)
        poisson.log_mixtures(
            extended.from_floats(terms),
            ceiling,
            -math.inf,
            (means[0][batch], means[1][batch]),
            logs[batch],
            np.zeros(2),
        )
    return np.asarray(np.exp(logs))
