"""Sweeps of one chain as jobs: what each is expected to cost, and the watch on what it does cost."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar, cast

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.gating import with_clock
from markovsir.chains.linear_noise import Spread, spread
from markovsir.chains.quantities import ALWAYS, Condition, Quantity
from markovsir.chains.rates import FASTEST, SLOWEST
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.row_rates import RowRates
from markovsir.expressions.intervals import interval
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import extended
from markovsir.numbers.extended import ExtendedArray
from markovsir.numbers.rounding import rounding_bound
from markovsir.runtime.kernels import threads
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.levels.order import Order, order_of
from markovsir.solvers.levels.sweep import MOST_REPORTED, Channels, Sweep, WeightedStates

T = TypeVar("T")


#: For each reaction: of a row, and of a state. For each channel of a state. For the Python around a sweep.
_SECONDS_PER_ROW, _SECONDS_PER_STATE, _SECONDS_PER_CHANNEL, _SECONDS_PER_SWEEP = 4e-8, 3e-10, 6e-10, 2e-4
#: A forecast takes some milliseconds, so it is made only if visiting every state would take longer than this.
_SECONDS_WITHOUT_FORECAST = 0.1
#: The least mass that a state is kept for is about e to this power times all that may be dropped.
_LOG_SHARE_OF_A_STATE = -10
REMEDY = "a larger tol"


class Region(NamedTuple):
    """The states that hold mass."""

    rows: Ints
    #: Those that cannot be left, one per column.
    ends: Ints
    #: The logarithm of the mass that leaves the region.
    log_dropped: float
    #: If nothing was dropped, whether the rows also have states that no path reaches.
    has_holes: bool


class Sweeper:
    """The chain has an `order_of` its states. Paths end in the states that meet `stop`, and in those that it avoids.

    Sweeps are of the unconditioned chain. Time runs at the rate `clock`, if there is one.
    """

    def __init__(
        self, chain: ReactionChain, stop: Condition, budget: Budget, clock: Quantity | None = None
    ) -> None:
        self.chain, self.budget, self.bounds = chain, budget, chain.path_bounds
        self.order = cast(Order, order_of(self.bounds))
        rates, self._clock = chain.rates, None
        if clock:
            self._clock = interval(clock.tree, [0] * len(chain.initial), self.bounds.counts)
            rates = with_clock(rates, clock)
        self.rates = RowRates(rates, self.order.direction, stop | chain.avoided)
        self.start = WeightedStates.of(self.bounds.starts, extended.from_floats(chain.start_probabilities))

    @property
    def slowest_rate(self) -> float:
        """At most the exit rate of any state in which time runs, per unit of that time."""
        return self.bounds.slowest_rate / (min(self._clock.most, FASTEST) if self._clock else 1)

    @property
    def fastest_rate(self) -> float:
        return self.bounds.fastest_rate / (max(self._clock.least_positive, SLOWEST) if self._clock else 1)

    def rounding(self, channels: int = 1, sweeps: float = 1) -> float:
        """The relative error of a sum of values. An event rounds a rate, the exit rate, and the sums of a channel."""
        rates = self.rates.rates
        per_event = 2 * (rates.roundings + len(rates.possible)) + 3 * channels
        return rounding_bound(per_event * (self.bounds.events + sweeps) + 200)

    def cost(
        self, log_tol: float, channels: int = 1, sweeps: float = 1, *, are_parallel: bool = False
    ) -> Cost:
        """Of so many sweeps, each of which may drop exp(log_tol)."""
        together = min(sweeps, threads()) if are_parallel else 1
        cost = self._cost(self.bounds.states, channels, sweeps, together)
        if cost.seconds > _SECONDS_WITHOUT_FORECAST or not self.budget.allows(cost):
            cost = self._cost(self.states(log_tol), channels, sweeps, together)
        return cost

    def states(self, log_tol: float) -> float:
        """About how many a sweep visits."""
        if log_tol == -math.inf:
            return self.bounds.states
        within, levels = self._spread
        sections = within.states(log_tol + _LOG_SHARE_OF_A_STATE, self.bounds.counts, is_flat=True)
        # Paths that outlast the mean also pass about one level for each factor of e.
        states = float(sections @ levels - sections.mean() * log_tol)
        return min(self.chain.copies * states, self.bounds.states)

    def widest(self, log_tol: float) -> float:
        """About the most that a species holds which people only pass through."""
        if self.bounds.states < 1e4 or log_tol == -math.inf:
            return math.inf
        within, _ = self._spread
        passed = within.variances[:, self.bounds.is_passed]
        reach = within.means[:, self.bounds.is_passed] + np.sqrt(-2 * log_tol * np.abs(passed))
        return float(reach.max(initial=0)) or math.inf

    def job(self, what: str, cost: Cost) -> Job:
        return Job(self.budget, what, cost, REMEDY * bool(self.budget.tol is None or self.budget.tol < 1e-6))

    def run_all(
        self,
        what: str,
        log_tol: float,
        batches: Sequence[Channels],
        task: Callable[[Sweep], T],
        memory: float = 0,
    ) -> list[T]:
        """One job with a sweep for each batch of channels. The sweeps run side by side."""
        cost = self.cost(log_tol, batches[0].size, len(batches), are_parallel=True)
        with self.job(what, cost._replace(memory=cost.memory + memory)) as job:
            together = min(len(batches), threads())
            each = partial(self.new_sweep, job, cost.work / len(batches), len(batches) / together, together)
            tasks = [partial(lambda batch, watch: task(each(batch, watch)), batch) for batch in batches]
            return [job.run(tasks[0])] if len(tasks) == 1 else job.run_all(tasks)

    def new_sweep(
        self,
        job: Job,
        states: float,
        in_turn: float,
        together: int,
        channels: Channels,
        watch: Floats,
        rates: RowRates | None = None,
    ) -> Sweep:
        """About `states` are expected. The job has so many such sweeps in turn, and so many together."""

        def guard(visited: float, held: float) -> None:
            job.check_memory(held * together)
            job.check_seconds(self._cost(visited, channels.size, in_turn, 1).seconds)

        rates = rates or (self.rates.copy() if together > 1 else self.rates)
        return Sweep(self.bounds, self.order, rates, self._clock, channels, self._rows(states), guard, watch)

    def region(self, what: str, log_tol: float) -> Region:
        def task(sweep: Sweep) -> Region:
            ends = np.hstack([part.states for part in sweep.forwards(self.start, log_tol, keeps_rows=True)])
            return Region(sweep.region, ends, sweep.log_dropped, sweep.has_holes)

        memory = 32.0 * (8 + self.order.direction.size) * self._rows(self.cost(log_tol).work)
        return self.run_all(what, log_tol, [Channels()], task, memory)[0]

    def outcomes(
        self, values: Callable[[Ints], ExtendedArray], log_tol: float, where: Condition = ALWAYS
    ) -> tuple[WeightedStates, float]:
        """The mean of a value at the end, from each state that holds mass and meets `where`.

        Paths that leave those states count as 0. The logarithm of their probability is returned too, and is at most
        `log_tol`.
        """
        what = "The probability of an outcome"
        region, cost, parts = self.region(what, log_tol), self.cost(log_tol), []
        ends = WeightedStates.of(region.ends, values(region.ends))

        def task(job: Job, watch: Floats) -> None:
            held = 0.0
            for part in self.new_sweep(job, cost.work, 1, 1, Channels(), watch).backwards(
                region.rows, ends, where
            ):
                parts.append(part)
                job.check_memory(held := held + 4 * sum(each.nbytes for each in part))

        with self.job(what, cost) as job:
            job.run(partial(task, job))
        return WeightedStates.joined(parts), region.log_dropped

    @cached_property
    def _spread(self) -> tuple[Spread, Floats]:
        """Within the levels, and the number of levels that each of its steps passes."""
        chain, levels = self.chain, cast(Ints, self.bounds.levels)
        found = spread(chain.rates, self.bounds.starts, chain.start_probabilities, self.rates.stop, math.inf)
        return found.within_levels(levels), found.durations * (found.rates @ found.changes @ levels)

    def _rows(self, states: float) -> float:
        """A level is taken to be a simplex."""
        levels, dimension = self.bounds.events + 1, max(self.bounds.dimension - 1, 1)
        length = (states / levels * math.factorial(min(dimension, 20))) ** (1 / dimension) / dimension
        return states / max(length, 1)

    def _cost(self, states: float, channels: int, sweeps: float, together: float) -> Cost:
        rows, reactions = self._rows(states), len(self.chain.rates.possible)
        cells, slowdown = states + 10 * rows, 1 + 8 * bool(self.rates.interpreter)
        seconds = reactions * (rows * _SECONDS_PER_ROW + cells * _SECONDS_PER_STATE * slowdown)
        seconds += cells * channels * _SECONDS_PER_CHANNEL + _SECONDS_PER_SWEEP
        # The widest level has several times the mean, and for a moment the pool is there twice.
        memory = 8.0 * 10 * cells / (self.bounds.events + 1) * (channels + reactions + 1)
        memory += (
            8.0
            * (self.order.direction.size + 2)
            * (min(states, MOST_REPORTED) + 10 * rows / (self.bounds.events + 1))
        )
        return Cost(states * sweeps, seconds * sweeps / together, memory * together)
