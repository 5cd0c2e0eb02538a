"""The law at a time, by uniformization in float64 over the states that hold mass.

Time is cut into stretches. Each has its own rate Λ, a little above the exit rate of any state with mass, so
quiet times cost little. Mass that is light, or that strays to a faster state, is dropped and counted. Once
the law has settled, or has taken the quasi-stationary shape, all later times follow without more steps.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from markovsir.arrays import Floats
from markovsir.chains.state_graph import Edges
from markovsir.errors import TooLarge
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import extended, poisson
from markovsir.numbers.rounding import SMALLEST, rounding_bound
from markovsir.runtime.kernels import interrupted, kernel
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.first_passage import UNIFORMIZATION
from markovsir.solvers.sir.front import NOTHING, SCALE
from markovsir.solvers.solutions import Masses
from markovsir.solvers.sparse import absorption
from markovsir.solvers.sparse.decay import Decay, decay_seconds, slowest_decay
from markovsir.solvers.sparse.factors import System

_SECONDS_PER_EDGE = 1.3e-9
#: The mean number of steps in a stretch. Longer ones waste fewer on the Poisson tail, but follow Λ less closely.
_STRETCH = 800
_HEADROOM = 1.3
#: Below this tol, rounding hides whether the law has settled.
_LEAST_TOL_TO_SETTLE = 2e-13


def cost(system: System, times: Floats, tol: float) -> Cost:
    graph = system.graph
    rates = graph.exit_rates
    horizon = float(times[-1])
    if rates.any() and (tol >= _LEAST_TOL_TO_SETTLE or not graph.has_cycles):
        # Slow states come one after another, and at the slowest the mass must fall to tol.
        patience = (1 + 2 * graph.has_cycles) * (3 * math.log(len(graph)) - math.log(tol or SMALLEST))
        if patience < horizon * float(rates[rates > 0].min()):
            horizon = min(horizon, patience / graph.slowest_rate)
    mean = float(rates.max()) * horizon
    steps = mean + 8 * math.sqrt(mean * (times.size + mean / _STRETCH)) + 24 * times.size
    work = steps * (len(graph) + graph.edges.rate.size) / (1 if graph.has_cycles else 1.5)
    return Cost.of(work, _SECONDS_PER_EDGE)


class March:
    def __init__(self, system: System, tol: float) -> None:
        self._system, self._network, self._tol = system, system.graph, tol
        #: Scaled, as is what was dropped.
        self._mass = np.zeros(len(self._network))
        self._mass[self._network.start] = SCALE
        self._now = self._dropped = 0.0
        self._steps = self._stretches = 0
        #: The law at any later time, once that is known.
        self._ahead: Callable[[float], Masses] | None = None

    def laws(self, times: Floats) -> Iterator[Masses]:
        """At finite times, sorted."""
        remedy = "earlier times" if self._tol >= _LEAST_TOL_TO_SETTLE else "a larger tol, or earlier times"
        expected = cost(self._system, times, self._tol)
        with Job(self._system.budget, "The law at a time", expected, remedy) as job:
            for time in times.tolist():
                while self._now < time and not self._ahead:
                    self._advance(time, job)
                    self._ahead = self._settled(float(times[-1]) - self._now)
                yield self._ahead(time) if self._ahead else self._masses(self._mass / SCALE)

    def _advance(self, time: float, job: Job) -> None:
        """By one stretch. The k-th may drop tol / (2k(k + 1)), so that all together drop at most half of tol."""
        self._stretches += 1
        share = max(self._tol / (2 * self._stretches * (self._stretches + 1)) * SCALE, NOTHING)
        rates = self._network.exit_rates
        if not (rate := _HEADROOM * float(rates[self._mass > 0].max())):
            self._now = time
            return
        while True:
            rate = min(rate, float(rates.max()))
            step = min(time - self._now, _STRETCH / rate)
            chances, _, cut = poisson.weights(rate * step, share / SCALE / 4)
            total, light = np.zeros(rates.size), share / (4 * chances.size * rates.size)
            buffers = self._mass.copy(), np.zeros(rates.size), total
            dropped = job.run(
                partial(
                    _mix,
                    self._network.edges,
                    self._network.reach,
                    rates,
                    rate,
                    chances,
                    light,
                    share / 2,
                    *buffers,
                )
            )
            if dropped <= share / 2:
                break
            rate *= 1.5
        self._now = time if step == time - self._now else self._now + step
        self._mass, self._dropped, self._steps = (
            total,
            self._dropped + dropped + cut * SCALE,
            self._steps + chances.size,
        )

    def _masses(
        self, probabilities: Floats, lost: float = 0.0, rounding: float = 0.0, method: str = UNIFORMIZATION
    ) -> Masses:
        rounding += rounding_bound(self._steps * (self._system.step_roundings + 6))
        lost += self._dropped / SCALE + SMALLEST * (probabilities.size + self._stretches)
        return Masses(probabilities, method, lost, rounding, certified=method == UNIFORMIZATION)

    def _settled(self, remaining: float) -> Callable[[float], Masses] | None:
        graph = self._network
        stepping = remaining * float(graph.exit_rates.max()) * graph.edges.rate.size * _SECONDS_PER_EDGE
        if not graph.has_cycles or self._tol < _LEAST_TOL_TO_SETTLE or stepping < 0.05:
            return None
        # Looking for the limit costs an elimination, which is worth it only beside more steps than that.
        spent = self._steps * graph.edges.rate.size * _SECONDS_PER_EDGE
        if spent < 1e-7 * len(graph) or stepping < self._seconds_to_settle:
            return None
        law = self._mass / SCALE
        # A Markov chain never edges two laws apart, so the distance now bounds the error at all later times.
        if graph.exit_rates[graph.is_recurrent].any():
            if (distance := float(np.abs(law - self._end * law.sum()).sum())) > self._tol / 2:
                return None
            return lambda _: self._masses(
                self._end, distance, absorption.rounding_at_the_end(self._system, 3)
            )
        if self._decay is None:
            return None
        alive, ended = float(law[~graph.is_recurrent].sum()), law * graph.is_recurrent
        distance = float(np.abs(law - ended - alive * extended.floats(self._decay.law)).sum())
        return (
            partial(self._decayed, self._decay, alive, ended, distance) if distance <= self._tol / 2 else None
        )

    def _decayed(self, decay: Decay, alive: float, ended: Floats, distance: float, time: float) -> Masses:
        decays = extended.decays(decay.rate, time - self._now)
        exits = extended.floats(extended.divided(decay.outflow, decay.rate))
        law = ended + alive * (math.exp(-decays) * extended.floats(decay.law) - math.expm1(-decays) * exits)
        return self._masses(law, distance, decay.error * (2 + min(decays, 745)), f"{UNIFORMIZATION} + decay")

    @cached_property
    def _seconds_to_settle(self) -> float:
        """Infinite if there is no room for the elimination. The steps can do without it."""
        try:
            return decay_seconds(self._system)
        except TooLarge:
            return math.inf

    @cached_property
    def _end(self) -> Floats:
        return extended.floats(absorption.at_the_end(self._system))

    @cached_property
    def _decay(self) -> Decay | None:
        return slowest_decay(self._system, ~self._network.is_recurrent)


@kernel
def _mix(
    edges: Edges,
    reach: tuple[int, int],
    exit_rates: Floats,
    rate: float,
    chances: Floats,
    light: float,
    most_dropped: float,
    mass: Floats,
    after: Floats,
    total: Floats,
    watch: Floats,
) -> float:
    """total = sum over n of chances[n] * mass (I + Q / rate)^n. Returns what was dropped, early if that is too much."""
    low, high, dropped, per_rate = 0, mass.size, 0.0, 1 / rate
    for chance in chances:
        first, last = high, low
        for state in range(np.uint64(low), np.uint64(high)):
            here, mass[state] = mass[state], 0
            if here <= light or exit_rates[state] > rate:
                dropped += here
                continue
            first, last = min(first, int(np.int64(state))), int(np.int64(state))
            if chance:
                total[state] += chance * here
            flow = here * per_rate
            after[state] += flow * (rate - exit_rates[state])
            for edge in range(np.uint64(edges.first[state]), np.uint64(edges.first[state + np.uint64(1)])):
                after[np.uint32(edges.target[edge])] += flow * edges.rate[edge]
        if dropped > most_dropped or first > last or interrupted(watch, 3 * (high - low)):
            break
        mass, after, low, high = after, mass, max(first - reach[0], 0), min(last + reach[1] + 1, mass.size)
    return dropped
