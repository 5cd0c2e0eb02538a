"""The far tails of the time to a goal, by uniformization of a whole graph in extended-range floats.

With P = I + Q/Λ, each curve is a sum over n of Poisson(n; Λt) a_n, where a_n is the curve's value after n
steps of P. The a_n are kept, so further times cost no more steps. Nothing is dropped or subtracted, so each
value is right relative to itself. With cycles, the steps go on only until the curves have an exponential tail.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from markovsir.arrays import Floats, Mask
from markovsir.chains.state_graph import Edges
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import extended, poisson
from markovsir.numbers.extended import ExtendedArray, at, gain, of, plus, put, times
from markovsir.numbers.rounding import SMALLEST, rounding_bound
from markovsir.runtime.kernels import interrupted, kernel
from markovsir.solvers.exponential_tail import ExponentialTail
from markovsir.solvers.protocol import UNIFORMIZATION
from markovsir.solvers.solutions import Accuracy, Curve, LogValues, Tolerance
from markovsir.solvers.sparse.arrivals import Arrivals
from markovsir.solvers.sparse.decay import Decay, decay_seconds
from markovsir.solvers.sparse.factors import Factors

_SECONDS_PER_EDGE, _BYTES_PER_STEP = 4e-9, 100
_CURVES = ("pdf", "cdf", "sf")


class ExtendedCurves:
    def __init__(self, arrivals: Arrivals, to_goal: Floats, decay: Callable[[], Decay | None]) -> None:
        """`to_goal` is the rate at which each state gains the goal's weights. No start may be passed in no time."""
        system, is_timed = arrivals.system, arrivals.system.is_timed > 0
        self._system, self._live, self._to_goal = system, arrivals.live & is_timed, to_goal
        self._graph, self._decay, self._chances = system.graph, decay, arrivals.chances
        self._is_instant = arrivals.live & ~is_timed
        self._rate = 1.02 * float(self._graph.exit_rates[self._live].max())
        self._log_chance = extended.log(arrivals.reached)
        self._mass = system.start
        #: For each step, the three curves times the probability of the goal.
        self._table = extended.zeros(0)
        #: The number of steps at which the exponential tail was found, and the tail. The table goes far enough beyond
        #: that step to cover every time that is too early for the tail.
        self._tail: tuple[int, ExponentialTail] | None = None

    def seconds(self, time: float) -> float:
        """The estimated seconds to uniformize up to this time."""
        return self._cost(self._steps_for(time) - self._steps).seconds

    def log_curve(self, curve: Curve, times: Floats, tolerance: Tolerance) -> LogValues:
        logs, accuracy = np.full(times.size, np.nan), Accuracy(UNIFORMIZATION, SMALLEST, True)
        while True:
            missing = np.flatnonzero(np.isnan(logs))
            logs[missing] = self._summed(curve, times[missing])
            rounding = self._system.rounding(2) + rounding_bound(
                self._steps * (self._system.step_roundings + 10) + 4000
            )
            if self._tail and (missing := np.flatnonzero(np.isnan(logs))).size:
                logs[missing] = self._in_tail(*self._tail, curve, times[missing], tolerance)
                if not np.isnan(logs[missing]).all():
                    error = self._tail[1].error + rounding
                    accuracy = accuracy._joined(Accuracy(f"{UNIFORMIZATION} + decay", error, False))
            if not (unsolved := np.isnan(logs)).any():
                return LogValues(
                    logs, accuracy._joined(Accuracy(UNIFORMIZATION, rounding * math.exp(logs.max()), True))
                )
            self._extend(curve, float(times[unsolved][-1]))

    @property
    def _steps(self) -> int:
        return self._table[0].size // len(_CURVES)

    def _steps_for(self, time: float) -> float:
        return poisson.steps_needed(min(self._rate * time, 1e200))

    def _cost(self, steps: float) -> Cost:
        work = steps * (2 * len(self._graph) + self._graph.edges.rate.size)
        work *= 1 + 3 * self._is_instant.any()
        return Cost.of(work, _SECONDS_PER_EDGE, (self._steps + steps) * _BYTES_PER_STEP)

    def _extend(self, curve: Curve, time: float) -> None:
        steps = max(self._steps_for(time) - self._steps, self._steps / 4, 30)
        may_use_tail = (
            self._graph.has_cycles
            and not self._is_instant.any()
            and self._cost(steps).seconds > max(0.05, decay_seconds(self._system))
        )
        decay = self._decay() if may_use_tail else None
        if decay:
            steps = min(steps, max(self._steps / 4, 1000))
        with Job(
            self._system.budget, f"The {curve} at {time:g}, by uniformization,", self._cost(steps)
        ) as job:
            done, table = self._steps, extended.zeros(len(_CURVES) * (self._steps + int(steps)))
            table[0][: self._table[0].size], table[1][: self._table[1].size] = self._table
            mass, after = extended.copy(self._mass), extended.zeros(self._live.size)
            chain = self._graph.edges, self._graph.exit_rates, self._rate, self._live
            walk = partial(_walk, *chain, self._to_goal, self._chances, mass, after, table)
            if not self._is_instant.any():
                job.run(partial(walk, done, done + int(steps)))
            else:  # After each step, the mass passes through the states in which time stands still.
                passing = Factors(self._system, self._is_instant, job)
                for step in range(done, done + int(steps)):
                    job.run(partial(walk, step, step + 1), is_quick=self._live.size < 10**6)
                    mass[0][:], mass[1][:] = extended.only(passing.occupation(mass), self._live)
        if decay and done:
            self._tail = done, self._tail_from(decay)
        self._mass, self._table = extended.only(mass, self._live), table

    def _tail_from(self, decay: Decay) -> ExponentialTail:
        """Each later step keeps 1 - α/Λ of the mass, and the Poisson sum of those powers is an exponential."""
        part = extended.decays(decay.rate, 1 / self._rate)
        # The time at which the exponential has fallen as far as the steps have.
        origin = self._steps / self._rate * (-math.log1p(-part) / part if part else 1)
        per_rate = extended.of(1 / self._rate)
        last = len(_CURVES) * (self._steps - 1)
        reached = extended.log(plus(at(self._table, last + 1), times(at(self._table, last), per_rate)))
        return decay.tail(self._mass, origin, reached, self._chances, self._log_chance, self._rate)

    def _summed(self, curve: Curve, times: Floats) -> Floats:
        """The logarithms of the Poisson sums at these times, with NaN where more steps are needed."""
        logs, column = np.full(times.size, np.nan), _CURVES.index(curve)
        if self._steps:
            values = self._table[0][column :: len(_CURVES)], self._table[1][column :: len(_CURVES)]
            # No value is above the probability of the goal, or for the pdf Λ times that.
            log2_bound = (self._log_chance + (curve == "pdf") * math.log(self._rate)) / math.log(2) + 1
            # Past the last step, the sf and so the pdf only fall.
            last = float(self._table[1][-1] + 2 + (curve == "pdf") * math.log2(self._rate))
            means = extended.products(
                extended.from_floats(times), extended.from_floats(np.full(times.size, self._rate))
            )
            cost = Cost(times.size, 2e-7 * times.size * math.sqrt(self._steps), 0)
            with Job(self._system.budget, f"The {curve}", cost) as job:
                job.run(
                    partial(
                        poisson.log_mixtures,
                        values,
                        log2_bound,
                        log2_bound if curve == "cdf" else last,
                        means,
                        logs,
                    )
                )
        return np.asarray(logs - self._log_chance)

    def _in_tail(
        self, steps: int, tail: ExponentialTail, curve: Curve, times: Floats, tolerance: Tolerance
    ) -> Floats:
        """The tail holds at times at which no earlier step counts. The logarithm is NaN at the others."""
        means = np.minimum(times * self._rate, 1e300) * (1 - extended.decays(tail.rate, 1 / self._rate))
        logs, is_late = np.full(times.size, np.nan), means - 12 * np.sqrt(means) > steps
        logs[is_late] = tail.log_curve(curve, times[is_late], tolerance)
        return logs


@kernel
def _walk(
    edges: Edges,
    exit_rates: Floats,
    rate: float,
    live: Mask,
    to_goal: Floats,
    chances: ExtendedArray,
    mass: ExtendedArray,
    after: ExtendedArray,
    table: ExtendedArray,
    done: int,
    end: int,
    watch: Floats,
) -> None:
    """Fill these steps of the table. `mass` is the distribution at the next step to fill, before and after."""
    per_rate = 1 / rate
    for step in range(done, end):
        pdf = cdf = sf = of(0.0)
        if step:
            cdf = plus(at(table, 3 * step - 2), times(at(table, 3 * step - 3), of(per_rate)))
        for state in range(np.uint64(live.size)):
            mantissa, exponent = here = at(mass, state)
            if mantissa and live[state]:
                sf = plus(sf, times(here, at(chances, state)))
                if to_goal[state]:
                    pdf = plus(pdf, times(here, of(to_goal[state])))
                gain(after, state, here, (1 - exit_rates[state] * per_rate, 0))
                for edge in range(
                    np.uint64(edges.first[state]), np.uint64(edges.first[state + np.uint64(1)])
                ):
                    gain(
                        after,
                        np.uint32(edges.target[edge]),
                        (mantissa * per_rate, exponent),
                        (edges.rate[edge], 0),
                    )
        for state in range(np.uint64(live.size)):
            put(mass, state, extended.taken(after, state))
        put(table, 3 * step, pdf)
        put(table, 3 * step + 1, cdf)
        put(table, 3 * step + 2, sf)
        if interrupted(watch, 2 * live.size + edges.rate.size):
            return
