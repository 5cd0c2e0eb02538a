"""A rough approximation of a chain-binomial epidemic, used to estimate costs. No error bound depends on it.

Here c is the number of cases so far, and y is the number infected.
"""

import math
from dataclasses import dataclass

import numpy as np

from markovsir.arrays import Floats
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.binomial.cohorts.step_kernel import FLOAT32_LOSS
from markovsir.solvers.binomial.engine_base import ChainParameters
from markovsir.solvers.binomial.work_counts import (
    GroupHazards,
    MassGrid,
    WorkCounts,
    count,
    count_paths,
    log_ways,
)

#: The number of grid points along each axis, and the number of times at which a walk is sampled.
_POINTS, _TIMES = 32, 10
#: A chain with fewer states takes no longer to solve than to estimate, so a simple formula is used.
_FEW = 10_000
#: The sizes of early cohorts are correlated. That lowers the number of states by about this factor.
_CORRELATED = 2.5
#: Paths are counted for at most this many steps. A longer epidemic has far more paths than states.
_BRIEF = 10


@dataclass(frozen=True)
class WorkEstimator:
    parameters: ChainParameters
    tol: float

    @cached_property
    def sweep(self) -> WorkCounts:
        people = self.parameters.population
        places = len(self.parameters.susceptible) + max(self.parameters.period, 1)
        if people >= _FEW or (states := math.comb(people + places, places)) >= _FEW:
            work = count(self._grid_for_sweep(), self._by_group, self.tol)
            return work.thinned(min(self._paths() / (work.states + 1), 1))
        row = people / 3
        transitions = states * row * (row if self._by_group.recovery else 1)
        return WorkCounts(
            states, states, people, states * row, states, transitions, 0, 0, states, states, people
        )

    def walk(self, horizon: float) -> WorkCounts:
        """The work of a walk. The states at the horizon are stored, but are not moved on."""
        (steps,), (widths,) = _grid(np.zeros(1), np.full(1, min(horizon, self.steps)), _TIMES)
        each = np.array([self._at(max(step, 1)) for step in steps.tolist()])
        total, most = WorkCounts(*(widths @ each).tolist()), WorkCounts(*each.max(axis=0).tolist())
        if horizon < self.steps:
            moved = WorkCounts(*(total - each[-1]).tolist())
            total = (
                moved._replace(states=total.states, fibres=total.fibres)
                if self.parameters.has_cohorts
                else moved
            )
        return total._replace(
            states_held=most.states_held, fibres_held=most.fibres_held, most_infected=most.most_infected
        )

    @cached_property
    def steps(self) -> float:
        """The approximate number of steps until nearly all the mass is absorbed."""
        period, cases, log_people = self.parameters.period, self._most_cases, math.log(self._susceptible + 2)
        generation = min(self._infectious, 1 + (1 / self._rate if self._hazard > 1e-250 else 0))
        growth = max(min(abs(self._r0 - 1), 1) / 2, (cases + 1) ** (-1 / 3))
        steps = generation * (self._depth / 2 + 2 * log_people) / growth / 2
        # The epidemic lasts until almost no susceptibles are left.
        if not self._by_group.is_proportional and self._rate > 1:
            steps = max(steps, (1 + math.log(self._rate)) / self._hazard)
        if period:
            return min(steps + period, period * (cases + 1)) + 1
        return (
            steps + (self._infectious * (self._depth + log_people) if self._infectious < math.inf else 0) + 1
        )

    @property
    def allows_float32(self) -> bool:
        """Whether storing batches in float32 would use only a small part of tol."""
        return self.tol > 2 * FLOAT32_LOSS and 2 * FLOAT32_LOSS * self.steps < self.tol

    def _at(self, step: float) -> WorkCounts:
        """The work of one step of a walk."""
        period, sweep = self.parameters.period, self.sweep
        # Once the epidemic has taken off, most states of a sweep hold mass. That share then falls with time.
        left = max(1 - step / self.steps, 0.01)
        share = 0.8 * (left**2 / (1 + period / 10) if period else math.sqrt(left))
        late = WorkCounts(*(share * each for each in sweep))
        if sweep.states > 3 * _FEW and (grid := self._grid_while_branching(step)):
            early = count(grid, self._by_group, self.tol / step)
            if (states := early.states / (_CORRELATED if grid.cohorts > 2 else 1)) < late.states:
                # Until the first cases recover, they are the oldest cohort, and each state is a fibre.
                fibres = states * (1 if step < period else early.fibres / (early.states or 1))
                return early._replace(states=states, fibres=fibres, states_held=states, fibres_held=fibres)
        both_steps = 1.5 + min(period, 10) / 4
        return late._replace(
            levels=sweep.levels * math.sqrt(share),
            states_held=both_steps * late.states,
            fibres_held=both_steps * late.fibres,
            most_infected=sweep.most_infected,
        )

    def _paths(self) -> float:
        """A bound on the states from the number of paths, whose variances are taken along the mean trajectory.

        The bound is useful only if everybody is infected within a few steps. Otherwise it is inf.
        """
        period, x = self.parameters.period, float(self._susceptible)
        if period < 2 or len(self.parameters.susceptible) > 1:
            return math.inf
        cohorts, variances = [float(self.parameters.infected)], []
        for _ in range(_BRIEF):
            escape = math.exp(-self._hazard * sum(cohorts[-period:]))
            cohorts.append(x * (1 - escape))
            variances.append(cohorts[-1] * escape)
            if (x := x * escape) < 1:
                # After its last infection a path goes on through further states, which it shares with others.
                return period / 2 * count_paths(np.array(variances), self.tol)
        return math.inf

    def _grid_for_sweep(self) -> MassGrid:
        """The mass that ever visits each (c, y).

        In Sellke's construction c is about binomial, given the total infection pressure that c and y imply.
        """
        n, period, hazard = self._susceptible, self.parameters.period, self._hazard
        c, heights = self._column(0, math.inf)
        ever, ones = np.maximum(c + self.parameters.infected, 1), np.ones(c.shape)
        if self._infectious == math.inf:
            return MassGrid(c, ever, heights, ones, 0 * c, 1, ones)

        def around(centre: Floats, deviation: Floats) -> tuple[Floats, Floats]:
            radius = 1.5 * math.sqrt(2 * self._depth) * deviation + self._depth
            return _grid(np.clip(centre - radius, 1, ever)[:, 0], np.clip(centre + radius, 1, ever)[:, 0])

        if not self._by_group.is_proportional:
            centre = (n - c) * math.expm1(hazard)
            y, widths = around(centre, np.sqrt(centre * math.exp(hazard) + 1))
            newest = np.minimum(y, c)
            return MassGrid(
                c, y, heights, widths, _log_binomial(newest, n - c + newest, hazard) - np.log(y), 1, ones
            )

        # `to_come` is the mean number of infectious steps that an infective has left. Infectious periods of random
        # length multiply the variance by `noise`.
        to_come, escaped = (period + 1) / 2 if period else self._infectious, (n - c + 0.5) / (n + 1)
        noise = 1 + (not period) * (1 - 1 / to_come) * escaped * self._r0**2 * (c + self._seeds) / (c + 1)
        y, widths = around(
            (self._infectious * ever + (np.log(escaped) + self._from_outside) / hazard) / to_come,
            np.sqrt(noise * (c + 1) / escaped) / (n + 1) / hazard / to_come,
        )
        exposure = self._from_outside + hazard * np.maximum(self._infectious * ever - to_come * y, 0.5)
        log_mass = _log_binomial(c, n, exposure) / noise + np.log(max(period, 1) / y) / 2
        growth = (self._r0 * (n - c + y / 2) / (n + 1)) ** (2 / (period + 1))
        return MassGrid(c, y, heights, widths, log_mass, max(period, 1), growth)

    def _grid_while_branching(self, step: float) -> MassGrid | None:
        """The mass at an early step, or None once the epidemic no longer behaves like a branching process.

        c is then about negative binomial, and each state is one way to split c into cohorts.
        """
        n, period, rate, seeds = self._susceptible, self.parameters.period, self._rate, self._seeds
        if not self._by_group.is_proportional:
            return self._grid_at_constant_hazard(step)
        young = min(step, period or 1)  # In these first steps nobody recovers.
        growth = self._r0 ** (2 / (period + 1)) if period else 1 + rate - 1 / self._infectious
        log_growth = math.log(max(growth, 1e-9)) or 1e-9
        if young * math.log1p(rate) + (step - young) * log_growth > math.log(n + 1):
            return None
        mean = seeds * math.expm1(young * math.log1p(rate))
        later = math.expm1((step - young) * log_growth) / log_growth
        mean += rate * (mean + seeds * (not period)) * later * math.sqrt(growth)
        mean = mean * (n + 1) / (n + 1 + mean) + 1e-280
        generations = (step - young) / self._infectious
        clumping = 1 / (1 + rate) + min(generations / 3, 1 / max(abs(self._r0 - 1), 1e-9))
        shape = seeds / max((1 - 1 / step) * clumping, 1e-6)

        radius = math.sqrt(2 * self._depth * mean * (1 + mean / shape)) + self._depth * (0.7 + mean / shape)
        c, heights = self._column(mean, radius)
        log_mass = log_ways(c, shape - 1) - shape * math.log1p(mean / shape) - c * math.log1p(shape / mean)
        parts = min(round(step), period + 1) if period else 1 + (self._infectious < math.inf)
        ratio, ones = 1 + rate if step <= period else max(growth, 1), np.ones(c.shape)
        return MassGrid(c, np.maximum(c, 1), heights, ones, np.minimum(log_mass, 0), parts, ratio * ones)

    def _grid_at_constant_hazard(self, step: float) -> MassGrid:
        """The mass at a step if the probability of infection does not depend on y. Then c is binomial."""
        n, hazard = self._susceptible, self._hazard
        before, mean = (-n * math.expm1(-hazard * steps) for steps in (step - 1, step))
        c, heights = self._column(mean, math.sqrt(2 * self._depth * mean) + self._depth)
        log_mass, ones = (
            _log_binomial(c, n, hazard * step + self._from_outside) - math.log1p(mean) / 2,
            np.ones(c.shape),
        )
        growth = (mean - before + 1) / (before + 1)
        return MassGrid(c, np.maximum(c, 1), heights, ones, log_mass, min(round(step), 2), growth * ones)

    def _column(self, centre: float, radius: float) -> tuple[Floats, Floats]:
        c, heights = _grid(*np.clip([[centre - radius], [centre + radius]], 0, self._most_cases))
        return c.T, heights.T

    @cached_property
    def _susceptible(self) -> int:
        return sum(self.parameters.susceptible)

    @cached_property
    def _by_group(self) -> GroupHazards:
        period = self.parameters.period
        one, two = np.log1p(np.clip(self.parameters.odds([1, 2]), 1e-280, 1e9)).T[:, :, None, None]
        sizes = np.array(self.parameters.susceptible, float)[:, None, None]
        recovery = 1 / self._infectious if not period and self._infectious > 1 else 0
        return GroupHazards(sizes, one, period != 1 or bool((one != two).any()), recovery)

    @cached_property
    def _hazard(self) -> float:
        return self._by_group.mean_hazard

    @cached_property
    def _from_outside(self) -> float:
        return math.log1p(min(self.parameters.community_odds, 1e9))

    @cached_property
    def _seeds(self) -> float:
        return max(self.parameters.infected - self._susceptible * math.expm1(-self._from_outside), 1)

    @cached_property
    def _infectious(self) -> float:
        """The mean infectious period, in steps."""
        odds = self.parameters.recovery_odds
        return self.parameters.period or (min(1 + 1 / odds, 1e100) if odds else math.inf)

    @cached_property
    def _rate(self) -> float:
        """The mean number of people whom one infective infects in the first step."""
        return max(-self._susceptible * math.expm1(-self._hazard), 1e-280)

    @cached_property
    def _r0(self) -> float:
        return min(self._rate * self._infectious, 1e9)

    @cached_property
    def _depth(self) -> float:
        """Minus the logarithm of the smallest mass that is kept. For a normal tail at z deviations, that is z² / 2."""
        return -math.log(max(self.tol, 1e-305)) + 2 * max(self.parameters.period, 1)

    @cached_property
    def _most_cases(self) -> float:
        """The most cases that have enough mass to matter. For R0 < 1, a branching process bounds them."""
        r0, n = self._r0, float(self._susceptible)
        if r0 >= 1:
            return n
        rarity = max(
            r0 - 1 - math.log(r0) if self.parameters.period else math.log((1 + r0) ** 2 / 4 / r0), 1e-300
        )
        return min(n, 1.5 * self._seeds / (1 - r0) + self._depth / rarity + 1)


def _grid(low: Floats, high: Floats, points: int = _POINTS) -> tuple[Floats, Floats]:
    """One row of points for each range, denser at its low end, and how many integers each point stands for."""
    spans = (high - low)[:, None]
    if spans.max() < points and spans.min() == spans.max():
        return low[:, None] + np.arange(round(spans.max()) + 1), np.ones((len(low), round(spans.max()) + 1))
    parts = np.linspace(0, 1, points) ** 1.5
    widths = np.gradient(parts) * np.r_[0.5, np.ones(points - 2), 0.5]
    return low[:, None] + spans * parts, (spans + 1) * widths


def _log_binomial(hits: Floats, trials: Floats | int, hazard: Floats | float) -> Floats:
    """The logarithm of the binomial probability of `hits`, relative to that of the most likely count."""
    misses, trials = trials - hits, np.maximum(trials, 1)
    for_hits = np.log(-np.expm1(-hazard) + 1e-300) - np.log(hits / trials + 1e-300)
    return np.asarray(hits * for_hits - misses * (hazard + np.log(misses / trials + 1e-300)))
