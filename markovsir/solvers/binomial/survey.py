"""A rough picture of a chain-binomial epidemic, from which costs are estimated. No answer depends on it."""

import math
from typing import NamedTuple

from markovsir.solvers.binomial.engine import Contagion


class Outline(NamedTuple):
    """The states that hold more than a threshold of mass."""

    states: float
    #: The moves that are worked out from each.
    fan_out: float
    levels: float
    most_infected: float
    #: The steps until nearly all the mass has stopped.
    steps: float


def outline(contagion: Contagion, tol: float, horizon: float = math.inf) -> Outline:
    """As far as the mass gets in so many steps."""
    sizes, infected, odds, _, period, recovery_odds, community_odds = contagion
    susceptible = sum(sizes)
    everybody = susceptible + infected

    def incidence(y: float, share: float = 1) -> float:
        chances = map(_chance, odds([min(round(y), everybody)])[:, 0].tolist())
        return share * sum(size * chance for size, chance in zip(sizes, chances, strict=True))

    infectious = period or (1 + 1 / recovery_odds if recovery_odds else math.inf)
    seeds = max(infected + susceptible * _chance(community_odds), 1)
    rate = max(incidence(1), 1e-300)
    r0 = min(rate * infectious, 1e9)
    depth = -math.log(max(tol, 1e-305)) + 2 * max(period, 1)  # Half the square of a number of deviations.
    deviations = math.sqrt(2 * depth)

    # A branching process bounds a small outbreak, and the deterministic peak describes a large one.
    cases, peak = float(susceptible), seeds
    if r0 < 1:
        cases = min(cases, seeds * r0 / (1 - r0) + depth / max(r0 - 1 - math.log(r0), 1e-300) + 1)
    else:
        peak += susceptible * (1 - (1 + math.log(r0)) / r0)
    growth_so_far = math.exp(min(horizon * math.log1p(rate), 50)) if horizon < math.inf else math.inf
    peak = min(peak, seeds * growth_so_far)
    cases = min(cases, (seeds + depth / 2) * growth_so_far)
    typical = min(
        0.6 * peak / min(infectious, 1e9) if recovery_odds or period else math.inf, incidence(peak, 0.5)
    )
    most_infected = min(peak + deviations * math.sqrt(peak + cases / 4) + depth / 3, cases + seeds)

    def width(mean: float) -> float:
        """Of a binomial row."""
        spread = deviations * math.sqrt(mean) + depth / (4 + 2 * abs(math.log(min(mean, 1) + 1e-300)))
        return min(min(mean, spread) + spread + 1, cases + 1)

    groups = math.prod(min(size, cases) + 1 for size in sizes)
    levels = min(groups, (cases + 1) * (deviations * math.sqrt(cases / 4) + 1) ** (len(sizes) - 1))
    if period > 1 or len(sizes) > 1:
        # The cohorts fill a ball, whose share of its cube falls fast with the dimension.
        log_ball = period * math.log(1.4 * width(typical) * math.sqrt(math.pi) / 2) - math.lgamma(
            period / 2 + 1
        )
        log_simplex = _log_ways(most_infected, period)
        log_states = min(
            math.log(levels) + min(max(log_ball, math.log(period)), log_simplex),
            _log_ways(cases + seeds, period + len(sizes)),
        )
        if horizon < 2 * period:  # A state is then no more than its path.
            log_states = min(
                log_states,
                _log_ways(cases, int(horizon) * len(sizes)),
                horizon * len(sizes) * math.log(width(typical)),
            )
        states, fan_out = math.exp(min(log_states, 230)), width(typical / len(sizes)) ** len(sizes)
    else:
        across = min(most_infected, 2 * deviations * math.sqrt(peak), everybody / 2) if recovery_odds else 0
        states = levels * (across + 1)
        fan_out = width(typical) * (width(typical) / 2 + 1 if 0 < recovery_odds < math.inf else 1)

    generation = min(infectious, 1 + (1 / rate if incidence(1) else 0))
    growth = max(min(abs(r0 - 1), 1) / 2, (cases + 1) ** (-1 / 3))
    lingering = infectious * (depth + math.log(everybody + 1)) if 0 < recovery_odds < math.inf else period
    steps = generation * (depth / 2 + 2 * math.log(everybody + 1)) / growth / 2 + lingering
    if period:
        steps = min(steps, period * (cases + 1))
    return Outline(states, fan_out, levels, most_infected, steps + 1)


def _chance(odds: float) -> float:
    return 1 / (1 + 1 / odds) if odds else 0.0


def _log_ways(people: float, places: int) -> float:
    return math.lgamma(people + places + 1) - math.lgamma(people + 1) - math.lgamma(places + 1)
