"""Cost estimates, from an approximation of where the mass goes. No answer depends on them.

The number of infections after n events is taken to be normal, with the mean and variance of the linear
noise approximation. A solver that drops mass below a threshold visits a band of this many standard
deviations around that mean.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats
from markovsir.solvers.sir.geometry import Boundary, Lattice

#: With fewer states than this, a sweep of all of them costs less than the estimate would.
_SMALL = 2e6
_OPEN = Boundary(2**62, 0, 0)
#: The stencil's tiles extend beyond the band by about this many states.
_OVERHANG = 8
#: A front holds mass in only about this part of its width at any one time.
_IN_USE = 0.6


class Band(NamedTuple):
    """The states that hold mass. Each array has one entry for each group of consecutive fronts."""

    fronts: Floats
    width: Floats
    fewest_infected: Floats
    most_infected: Floats
    fastest_rate: Floats

    @property
    def states(self) -> float:
        return float(self.fronts @ self.width)


def states_above(lattice: Lattice, log_threshold: float, boundary: Boundary = _OPEN) -> float:
    """About how many states are visited with a probability above exp(log_threshold)."""
    if lattice.state_count < _SMALL:
        return lattice.state_count
    return band_above(lattice, round(max(log_threshold, -1e30)), boundary).states


@functools.lru_cache(32)
def band_above(lattice: Lattice, log_threshold: int, boundary: Boundary = _OPEN) -> Band:
    susceptible, infected, infection, recovery = lattice
    most_recoveries = susceptible + infected - boundary.total_limit if recovery else 0
    deviations = math.sqrt(2 * max(1, -log_threshold))
    segments = [(1.0, 1.0, float(infected), float(infected), infected * (recovery + infection * susceptible))]
    events = mean = variance = 0.0
    while events < lattice.events and (infection or recovery):
        fronts = max(2.0, min(events / 4, lattice.events / 40))
        pressure = infection * max(susceptible - mean, 0.5)
        chance = pressure / (pressure + recovery)
        # More infections so far leave fewer susceptibles, which pulls the path back.
        pull = chance * (1 - chance) / max(susceptible - mean, 1)
        variance = (variance + chance * (1 - chance) * fronts) / (1 + 2 * pull * fronts)
        events, mean = events + fronts, min(mean + chance * fronts, susceptible)
        skew = deviations**2 / (6 + 2 * abs(math.log(pressure / recovery))) if pressure and recovery else 0
        spread = deviations * math.sqrt(variance) + skew * abs(1 - 2 * chance) + 1
        most = min(mean + spread, events, susceptible, (events + boundary.i_limit - infected) / 2)
        fewest = max(mean - spread, (events - infected) / 2, events - most_recoveries, 0)
        if most < fewest:
            break
        bottom, top = infected + 2 * fewest - events, infected + 2 * most - events
        segments.append(
            (fronts, most - fewest + 1, bottom, top, top * (recovery + infection * (susceptible - most)))
        )
    return Band(*np.array(segments).T)


def uniformization_work(lattice: Lattice, times: Floats, log_threshold: int) -> tuple[float, float]:
    """About how many states uniformization updates, and the most that it holds at once.

    A front first holds mass when the fastest paths get there, and last when the slowest do, which are
    those that linger with few infectives.
    """
    band = band_above(lattice, log_threshold)
    if not band.fastest_rate[0]:
        return 1.0, 1.0
    rates = np.maximum(band.fastest_rate, band.fastest_rate[band.fastest_rate > 0].min())
    pressure = lattice.infection * lattice.susceptible
    growth = max(abs(pressure - lattice.recovery), (pressure + lattice.recovery) / np.cbrt(lattice.events))
    # The band covers randomness in the order of events, not in holding times. The latter dominates where nearly all
    # events are infections: an outbreak can then run as if it had `head_start` more infectives. The exponent 4 is
    # fitted.
    head_start = -log_threshold * (max(pressure - lattice.recovery, 0) / (pressure + lattice.recovery)) ** 4
    crossing = band.fronts / rates / (1 + head_start / np.maximum(band.most_infected, 1))
    first = np.cumsum(crossing)
    # The delay is like a mean of as many exponentials as there have been infectives at the fewest.
    rarity = -log_threshold / np.minimum.accumulate(np.maximum(band.fewest_infected, 1))
    last = np.cumsum(band.fronts / rates) + (rarity + np.sqrt(rarity)) / growth
    edges = np.unique(np.minimum(np.concatenate([[0], first, last]), times[-1]))
    holding = (first - crossing <= edges[:-1, None]) & (edges[:-1, None] < last)
    states = holding @ (band.fronts * (band.width + _OVERHANG))
    steps = (holding * rates).max(axis=1) * np.diff(edges)
    # Each time asked for ends a Poisson sum, whose tail costs extra steps.
    stops = np.diff(np.searchsorted(times, edges, side="right"))
    steps += np.sqrt(-2 * log_threshold * steps * (stops + steps / 4000)) + 24 * stops
    return _IN_USE * float(states @ steps), float(states.max(initial=1))
