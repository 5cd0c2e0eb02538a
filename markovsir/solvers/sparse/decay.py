"""The quasi-stationary distribution ν, which keeps its shape as it decays at the rate α: νA = αν.

Inverse iteration takes x to y = xA⁻¹, which subtracts nothing. The ratios x/y enclose α (Collatz and
Wielandt), and y decays, state by state, at a rate between the least of them and the greatest.
"""

import math
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Mask
from markovsir.chains.state_graph import Edges
from markovsir.jobs.running import Job
from markovsir.numbers import extended
from markovsir.numbers.extended import ExtendedArray, ExtendedFloat
from markovsir.numbers.rounding import SMALLEST, rounding_bound
from markovsir.solvers.exponential_tail import ExponentialTail
from markovsir.solvers.sparse.factors import Factors, System

#: The ratios are to agree to this relative difference, or as far as rounding lets them.
_AGREEMENT, _ROUGH_AGREEMENT = 1e-15, 1e-11
_MOST_ITERATIONS, _USUAL_ITERATIONS = 5000, 30
_LOG_NEGLIGIBLE = -120


class DecayDistance(NamedTuple):
    """The distance of a vector of masses from the quasi-stationary distribution."""

    #: The logarithms of the total mass, and of the L1 distance from the quasi-stationary distribution with that
    #: total.
    log_alive: float
    log_astray: float
    #: The largest relative difference in a state. It is inf if mass lies outside that distribution's support.
    spread: float


class Decay(NamedTuple):
    #: The quasi-stationary distribution, which adds up to 1 over the live states.
    law: ExtendedArray
    rate: ExtendedFloat
    #: The rate at which the distribution flows into each state that is not live.
    outflow: ExtendedArray
    #: An estimate of the relative error of any of these.
    error: float

    def compared(self, mass: ExtendedArray) -> DecayDistance:
        """Compare masses on the live states with the quasi-stationary distribution."""
        if not (alive := extended.total(mass))[0]:
            return DecayDistance(-math.inf, -math.inf, math.inf)
        shape, inside = extended.divided(mass, alive), self.law[0] > 0
        distance = float(np.abs(extended.floats(shape) - extended.floats(self.law)).sum()) + rounding_bound(4)
        # Mass outside the support is ignored once it is far below the least probability inside it.
        outside = (
            extended.log(extended.total(extended.part(shape, ~inside)))
            - extended.logs(*self.law)[inside].min()
        )
        spread = (
            extended.spread(extended.only(shape, inside), self.law) if outside < _LOG_NEGLIGIBLE else math.inf
        )
        return DecayDistance(extended.log(alive), extended.log(alive) + math.log(distance), spread)

    def tail(
        self,
        mass: ExtendedArray,
        origin: float,
        log_reached: float,
        chances: ExtendedArray,
        log_chance: float,
        fastest_rate: float,
        dropped: float = 0.0,
    ) -> ExponentialTail:
        """The tail of the time to a goal, whose probability is `chances` by state and exp(log_chance) at the start."""
        log_alive, log_astray, spread = self.compared(mass)
        log_to_come = log_alive + extended.log(extended.total(extended.products(self.law, chances)))
        if dropped:  # At worst, that mass was about to reach the goal.
            log_astray = float(np.logaddexp(log_astray, math.log(dropped)))
            spread += math.exp(
                min(math.log(dropped * fastest_rate + SMALLEST) - log_to_come - extended.log(self.rate), 0)
            )
        logs = log_reached - log_chance, log_to_come - log_chance, log_astray - log_chance
        return ExponentialTail(origin, self.rate, *logs, spread, fastest_rate, self.error)


def decay_seconds(system: System) -> float:
    return system.cost(2 * _USUAL_ITERATIONS, 2).seconds


def slowest_decay(system: System, live: Mask) -> Decay | None:
    """The slowest mode of decay, or None if two modes have rates too close for iteration to separate them."""
    with system.job("The quasi-stationary distribution", 2 * _USUAL_ITERATIONS, 2) as job:
        if (slowest := _slowest_component(system, live, job)) is None:
            return None
        factors, law, spreads = Factors(system, live, job), system.unit(slowest), [math.inf]
        law = extended.divided(law, extended.total(law))
        for _ in range(_MOST_ITERATIONS):
            occupation = factors.occupation(law)
            following = extended.only(occupation, live)
            lifetime = extended.total(extended.part(occupation, live))
            following = extended.divided(following, lifetime)
            spreads.append(extended.spread(law, following))
            law = following
            if spreads[-1] <= _AGREEMENT or spreads[-2] <= spreads[-1] < _ROUGH_AGREEMENT:
                # This estimates the remaining error, assuming geometric convergence.
                left = spreads[-1] * len(spreads)
                outflow = extended.divided(extended.only(occupation, ~live), lifetime)
                return Decay(
                    law, extended.over(extended.of(1.0), lifetime), outflow, left + system.rounding()
                )
    return None


def _slowest_component(system: System, live: Mask, job: Job) -> Mask | None:
    """The component that holds its mass longest. The distribution lies on it, and on those that it leads to."""
    graph = system.graph
    component, count = graph.component_of, graph.components.size - 1
    if np.ptp(component[live]) == 0:
        return live
    # Edges between components are sent to a state that is not live, so that each component decays by itself.
    targets = np.where(
        component[graph.sources] == component[graph.edges.target], graph.edges.target, np.argmin(live)
    )
    factors = Factors(
        system, live, job, edges=Edges(graph.edges.first, targets.astype(np.int32), graph.edges.rate)
    )
    mass = system.unit(live)
    for _ in range(_MOST_ITERATIONS):
        following = extended.only(factors.occupation(mass), live)
        lifetimes = extended.logs(*extended.part(extended.quotients(following, mass), live))
        least = _ends(np.minimum, lifetimes, component[live], count)
        most = _ends(np.maximum, lifetimes, component[live], count)
        mass = following
        best = int(np.nanargmax(least))
        if not (np.delete(most, best) > least[best] - _ROUGH_AGREEMENT).any():
            return np.asarray(live & (component == best))
        if np.nanmax((most - least)[most > least[best] - _ROUGH_AGREEMENT]) < _ROUGH_AGREEMENT:
            break
    return None


def _ends(end: np.ufunc, values: Floats, component: np.ndarray, count: int) -> Floats:
    """The least or the greatest value in each component, and NaN where it has none."""
    ends, firsts = np.full(count, np.nan), np.flatnonzero(np.diff(component, prepend=-1))
    ends[component[firsts]] = end.reduceat(values, firsts)
    return ends
