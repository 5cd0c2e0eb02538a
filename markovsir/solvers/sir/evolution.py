"""The distribution at a time, by uniformization over the window of states that hold mass.

With Λ at least every exit rate in the window, P = I + Q/Λ is a transition matrix, and the distribution a time t later
is the mixture of p Pⁿ with Poisson(Λt) weights. `stencil` applies P, with no matrix. Time is cut into time steps,
each with its own Λ, so fast states cost nothing once the mass has left them. This makes stiff rates and very long
times affordable. All dropped mass is added up, so the error bound is proven.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import poisson
from markovsir.numbers.poisson import SMALLEST_TOL
from markovsir.numbers.rounding import SMALLEST, rounding_bound
from markovsir.solvers.sir import costs, stencil
from markovsir.solvers.sir.front import SCALE
from markovsir.solvers.sir.geometry import Lattice

#: The largest mean number of applications of P in a time step. A longer step wastes less on its Poisson tail, but
#: adapts Λ less often.
_LONGEST_TIME_STEP = 4000
#: The roundings in the three probabilities, the update, the Poisson weight and its mean.
_ROUNDINGS_PER_STEP = 24
_SECONDS_PER_STATE, _BYTES_PER_STATE = 7e-10, 120


class ScaledDistribution(NamedTuple):
    """The distribution at one time. Masses are scaled."""

    #: The states with infectives that hold mass.
    s: Ints
    i: Ints
    mass: Floats
    #: The mass with no infective, by s.
    ended: Floats
    dropped: float
    steps: int

    @property
    def rounding(self) -> float:
        return rounding_bound(_ROUNDINGS_PER_STEP * self.steps)

    @property
    def dropped_probability(self) -> float:
        """The dropped probability, including what underflows in the Poisson weights and in removing the scale."""
        return self.dropped / SCALE + SMALLEST * self.steps * (1000 + self.mass.size)


def cost(lattice: Lattice, times: Floats, tol: float) -> Cost:
    work, states = costs.uniformization_work(lattice, times, _log_threshold(tol))
    # Without recovery a band is one tile wide, so the overhead of each band takes most of the time.
    seconds = work * _SECONDS_PER_STATE * (1 if lattice.recovery else 2.5) + times.size * 3e-4
    return Cost(work, seconds, states * _BYTES_PER_STATE + 48.0 * lattice.susceptible)


def _log_threshold(tol: float) -> int:
    return round(math.log(max(tol, SMALLEST_TOL))) - 16


def distributions(
    lattice: Lattice, times: Floats, tol: float, budget: Budget, what: str
) -> Iterator[ScaledDistribution]:
    """The distribution at each of the sorted times, having dropped at most tol."""
    allowed = max(tol, SMALLEST_TOL) * SCALE
    exits = np.zeros(lattice.susceptible + 1)
    window = ScaledDistribution(
        np.array([lattice.susceptible]), np.array([lattice.infected]), np.array([SCALE]), exits, 0.0, 0
    )
    expected_rate = min(
        float(costs.band_above(lattice, _log_threshold(tol)).fastest_rate.max()), lattice.fastest_rate
    )
    now = 0.0
    remedy = "a larger tol, or fewer or earlier times"
    with Job(budget, what, cost(lattice, times, tol), remedy) as job:
        for index, time in enumerate(times.tolist()):
            while now < time and (rate := _fastest(lattice, window)):
                # Each time step may drop a fraction of the remaining tolerance, so the total stays within tol.
                time_steps_left = min(1 + expected_rate * (float(times[-1]) - now) / _LONGEST_TIME_STEP, 20)
                share = (allowed - window.dropped) / (times.size - index + time_steps_left)
                for uniform in _rates_to_try(rate, expected_rate, lattice.fastest_rate):
                    until = min(time, now + _LONGEST_TIME_STEP / uniform)
                    if after := _time_step(lattice, window, uniform, uniform * (until - now), share, job):
                        break
                assert after is not None  # No state is faster than the last rate tried.
                window, now = after, until
            yield window


def _fastest(lattice: Lattice, window: ScaledDistribution) -> float:
    return float(np.max(window.i * (lattice.recovery + lattice.infection * window.s), initial=0))


def _rates_to_try(current: float, expected: float, highest: float) -> Iterator[float]:
    """Rising values of Λ to try, from just above the window's fastest rate. One that is far too low fails early."""
    rate = 1.25 * current
    while rate < highest:
        yield rate
        if rate >= expected:
            rate *= 1.25
        else:
            rate = 4 * rate if 8 * rate < expected else max(expected, 1.1 * rate)
    yield highest * (1 + 1e-9)


def _time_step(
    lattice: Lattice, window: ScaledDistribution, rate: float, mean: float, tol: float, job: Job
) -> ScaledDistribution | None:
    """The distribution after a Poisson number of steps at this rate, or None if the mass reaches faster states."""
    weights, later, cut = poisson.weights(mean, tol / SCALE / 8)
    steps = weights.size
    weights, later = (np.append(each, np.zeros(-steps % stencil.BAND)) for each in (weights, later))
    chances = lattice._replace(infection=lattice.infection / rate, recovery=lattice.recovery / rate)
    rows = int(min(np.ptp(window.s) + weights.size, window.s.max())) + 2 * stencil.BAND
    # A band drops about one tile in each round. If the total is too large, the time step is repeated.
    threshold = tol * stencil.BAND**2 / (4 * weights.size * rows)
    while True:
        box = stencil.Box.holding(window.s, window.i, window.mass, chances, weights.size, threshold)
        trimmed = job.run(partial(stencil.mix, chances, box, weights, later, threshold, tol / 2))
        if trimmed < 0:
            return None
        s, i, mass = box.mixture()
        heavy = mass > threshold
        dropped = trimmed + float(mass[~heavy].sum()) + cut * SCALE
        if dropped <= tol:
            ended = window.ended * (1 - cut)
            ended[box.s_low : box.s_low + box.ended.size] += box.ended[: ended.size - box.s_low]
            return ScaledDistribution(
                s[heavy], i[heavy], mass[heavy], ended, window.dropped + dropped, window.steps + steps
            )
        threshold /= 100
