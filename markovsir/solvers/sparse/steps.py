"""The pdf, cdf and sf of the time to a goal, by uniformization in extended-range floats.

With P = I + Q/Λ, each curve is a sum over n of Poisson(n; Λt) a_n, where a_n is the curve's value after n
steps of P. The a_n are kept, so further times cost no more steps. Nothing is dropped or subtracted, so each
value is right relative to itself. With cycles, the law of the state comes to the quasi-stationary shape, and
from then on the curves are exponential. That is how a time of 1e80 is reached.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Mask
from markovsir.chains.state_graph import Edges
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import extended
from markovsir.numbers.extended import ExtendedArray, at, gain, of, plus, put, times
from markovsir.numbers.rounding import SMALLEST, rounding_bound
from markovsir.runtime.kernels import interrupted, kernel
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.first_passage import UNIFORMIZATION
from markovsir.solvers.solutions import Accuracy, Curve, LogValues, Tolerance
from markovsir.solvers.sparse.decay import Decay, decay_seconds, slowest_decay
from markovsir.solvers.sparse.factors import System

_SECONDS_PER_EDGE, _BYTES_PER_STEP = 4e-9, 100
_CURVES = ("pdf", "cdf", "sf")
#: A Poisson sum ends where the rest is below two to this power of it.
_NEGLIGIBLE = -60
#: The law has the quasi-stationary shape if it is this near to it in every state, relative to itself.
_SAME_SHAPE = 1e-11
#: The error of the exponential tail is to be this part of what is allowed.
_MARGIN = 1e-4


class _Tail(NamedTuple):
    """After so many steps, `alive` is spread as the decay's law, but for `astray` in all."""

    steps: int
    log_alive: float
    log_astray: float
    #: The relative error in any state, which is inf if some mass is outside the decay's law.
    spread: float


class Steps:
    def __init__(self, system: System, live: Mask, to_goal: Floats, chances: ExtendedArray) -> None:
        """`chances` are those of reaching the goal, and the live states are the others from which that can be."""
        self._system, self._live, self._to_goal, self._chances = system, live, to_goal, chances
        self._network = graph = system.graph
        self._rate = 1.02 * float(graph.exit_rates[live].max())
        self._log_chance = extended.log(extended.at(chances, graph.start))
        self._mass = system.unit(graph.start)
        #: For each step, the three curves times the chance of the goal.
        self._table = extended.zeros(0)
        #: The law was last compared with the quasi-stationary one so many steps ago that the table reaches
        #: every time that is too early for that tail.
        self._tail: _Tail | None = None

    def seconds(self, time: float) -> float:
        """That it would take to reach this time step by step."""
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
                logs[missing], error = self._in_tail(self._tail, curve, times[missing], tolerance)
                if not np.isnan(logs[missing]).all():
                    accuracy = accuracy._joined(
                        Accuracy(f"{UNIFORMIZATION} + decay", error + rounding, False)
                    )
            if not (unsolved := np.isnan(logs)).any():
                return LogValues(
                    logs, accuracy._joined(Accuracy(UNIFORMIZATION, rounding * math.exp(logs.max()), True))
                )
            self._extend(curve, float(times[unsolved][-1]))

    @property
    def _steps(self) -> int:
        return self._table[0].size // len(_CURVES)

    def _steps_for(self, time: float) -> float:
        mean = min(self._rate * time, 1e200)
        return mean + 10 * math.sqrt(mean) + 30

    def _cost(self, steps: float) -> Cost:
        work = steps * (2 * len(self._network) + self._network.edges.rate.size)
        return Cost.of(work, _SECONDS_PER_EDGE, (self._steps + steps) * _BYTES_PER_STEP)

    @cached_property
    def _decay(self) -> Decay | None:
        return slowest_decay(self._system, self._live)

    def _extend(self, curve: Curve, time: float) -> None:
        steps = max(self._steps_for(time) - self._steps, self._steps / 4, 30)
        may_leap = self._network.has_cycles and self._cost(steps).seconds > max(
            0.05, decay_seconds(self._system)
        )
        decay = self._decay if may_leap else None
        if decay:
            steps = min(steps, max(self._steps / 4, 1000))
        with Job(
            self._system.budget, f"The {curve} at {time:g}, by uniformization,", self._cost(steps)
        ) as job:
            done, table = self._steps, extended.zeros(len(_CURVES) * (self._steps + int(steps)))
            table[0][: self._table[0].size], table[1][: self._table[1].size] = self._table
            mass, chain = (
                extended.copy(self._mass),
                (self._network.edges, self._network.exit_rates, self._rate, self._live),
            )
            job.run(
                partial(
                    _walk,
                    *chain,
                    self._to_goal,
                    self._chances,
                    mass,
                    extended.zeros(self._live.size),
                    done,
                    table,
                )
            )
        if decay and done:
            self._tail = self._compared(decay)
        self._mass, self._table = extended.only(mass, self._live), table

    def _compared(self, decay: Decay) -> _Tail:
        alive = extended.total(self._mass)
        shape, inside = extended.divided(self._mass, alive), decay.law[0] > 0
        astray = float(np.abs(extended.floats(shape) - extended.floats(decay.law)).sum()) + rounding_bound(4)
        # Mass that has yet to enter the decay's law no longer counts once it is far below all of that law.
        outside = (
            extended.log(extended.total(extended.part(shape, ~inside)))
            - extended.logs(*decay.law)[inside].min()
        )
        spread = (
            extended.spread(extended.only(shape, inside), decay.law)
            if outside < 2 * _NEGLIGIBLE
            else math.inf
        )
        return _Tail(self._steps, extended.log(alive), extended.log(alive) + math.log(astray), spread)

    def _summed(self, curve: Curve, times: Floats) -> Floats:
        """NaN where more steps are needed."""
        logs, column = np.full(times.size, np.nan), _CURVES.index(curve)
        if self._steps:
            values = self._table[0][column :: len(_CURVES)], self._table[1][column :: len(_CURVES)]
            # No value is above the chance of the goal, or for the pdf Λ times that.
            ceiling = (self._log_chance + (curve == "pdf") * math.log(self._rate)) / math.log(2) + 1
            # Past the last step, the sf and so the pdf only fall.
            last = float(self._table[1][-1] + 2 + (curve == "pdf") * math.log2(self._rate))
            means = extended.products(
                extended.from_floats(times), extended.from_floats(np.full(times.size, self._rate))
            )
            cost = Cost(times.size, 2e-7 * times.size * math.sqrt(self._steps), 0)
            with Job(self._system.budget, f"The {curve}", cost) as job:
                job.run(
                    partial(_poisson_sums, values, ceiling, ceiling if curve == "cdf" else last, means, logs)
                )
        return np.asarray(logs - self._log_chance)

    def _in_tail(
        self, tail: _Tail, curve: Curve, times: Floats, tolerance: Tolerance
    ) -> tuple[Floats, float]:
        """The curve where the tail gives it well enough, and NaN elsewhere, and its absolute error.

        Each step from then on keeps 1 - α/Λ of the mass, and the Poisson sum of those powers is an exponential.
        That holds for times at which no earlier step counts.
        """
        decay, logs = self._decay, np.full(times.size, np.nan)
        assert decay is not None
        rate = extended.decays(decay.rate, 1 / self._rate)
        # The time at which the exponential has fallen as far as the steps have.
        origin = tail.steps / self._rate * (-math.log1p(-rate) / rate if rate else 1)
        means = np.minimum(times * self._rate, 1e300) * (1 - rate)
        if not (is_late := means - 12 * np.sqrt(means) > tail.steps).any():
            return logs, 0.0
        decays = np.array([extended.decays(decay.rate, time - origin) for time in times[is_late].tolist()])
        log_to_come = tail.log_alive + extended.log(
            extended.total(extended.products(decay.law, self._chances))
        )
        if curve == "cdf":
            reached = extended.log(extended.at(self._table, len(_CURVES) * tail.steps + 1))
            with np.errstate(divide="ignore"):
                log_decays = extended.log(decay.rate) + np.log(times[is_late] - origin)
                late = np.logaddexp(
                    reached, log_to_come + np.where(decays > 1e-17, np.log(-np.expm1(-decays)), log_decays)
                )
        else:
            late = log_to_come - decays + (curve == "pdf") * extended.log(decay.rate)
        log_error = tail.log_astray + (curve == "pdf") * math.log(self._rate)
        is_sure = (tail.spread < _SAME_SHAPE) | (log_error - late < math.log(_MARGIN * tolerance.precision))
        logs[is_late] = np.where(is_sure, late - self._log_chance, np.nan)
        if log_error - self._log_chance < tolerance.log_floor - 1:
            logs[is_late] = np.where(
                late - self._log_chance < tolerance.log_floor - 1, -np.inf, logs[is_late]
            )
        return logs, decay.error + min(tail.spread, math.exp(min(tail.log_astray - self._log_chance, 0)))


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
    done: int,
    table: ExtendedArray,
    watch: Floats,
) -> None:
    """Fill the rest of the table. `mass` is the law at the first step that is not in it, before and after."""
    per_rate = 1 / rate
    for step in range(done, table[0].size // 3):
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


@kernel
def _poisson_sums(
    values: ExtendedArray, ceiling: float, last: float, means: ExtendedArray, logs: Floats, watch: Floats
) -> None:
    """Outwards from the mode. No value is above 2**ceiling, nor above 2**last beyond the table."""
    count = values[0].size
    for k in range(logs.size):
        mean = at(means, k)
        plain = mean[0] * 2.0 ** min(max(mean[1], -1000), 1000)
        if plain >= count:
            continue
        mode = int(plain)
        weights, total, is_complete = of(1.0), at(values, mode), False
        # The weights from the n-th outwards add up to less than count times the n-th.
        slack = math.log2(count) + 2 - _NEGLIGIBLE
        weight = of(1.0)
        for n in range(mode - 1, -1, -1):
            weight = extended.over(times(weight, of(n + 1.0)), mean)
            weights, total = plus(weights, weight), plus(total, times(weight, at(values, n)))
            if weight[1] + ceiling + slack < total[1]:
                break
        weight = of(1.0)
        for n in range(mode + 1, count):
            weight = extended.over(times(weight, mean), of(float(n)))
            weights, total = plus(weights, weight), plus(total, times(weight, at(values, n)))
            most = last if n == count - 1 else ceiling
            if not weight[0] or (weight[1] + most + slack < total[1] and weight[1] + slack < 0):
                is_complete = True
                break
        if is_complete:
            mantissa, exponent = extended.over(total, weights)
            logs[k] = math.log(mantissa) + exponent * math.log(2) if mantissa else -np.inf
        if interrupted(watch, 1):
            break
