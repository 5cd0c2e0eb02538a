"""The windows of one chain, and what each is expected to cost."""

import math

import numpy as np

from markovsir.arrays import Floats
from markovsir.chains.linear_noise import Spread, spread
from markovsir.chains.quantities import NEVER, Condition
from markovsir.chains.reaction_chain import ReactionChain
from markovsir.chains.row_rates import RowRates
from markovsir.chains.search import cost_of
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers.poisson import SMALLEST_TOL, steps_needed
from markovsir.solvers.goals import Goal
from markovsir.solvers.uniformization import costs
from markovsir.solvers.uniformization.listed_window import AnyWindow, ListedWindow
from markovsir.solvers.uniformization.rows import direction_of
from markovsir.solvers.uniformization.window import RowWindow

#: A forecast takes some milliseconds, so it is made only if stepping every state would take longer than this.
_SECONDS_WITHOUT_FORECAST = 0.05
#: The least mass that a state is kept for is about e to this power times all that may be dropped.
_LOG_SHARE_OF_A_STATE = -16
#: A list of the states offers shortcuts with cycles, and with very many steps. They are looked for beyond these.
_SECONDS_WITH_CYCLES, _STIFF_STEPS = 0.05, 1e5
#: Of Python for one time step, and of handing over one state of a distribution.
_SECONDS_PER_TIME_STEP, _SECONDS_PER_RESULT, _BYTES_PER_RESULT = 3e-4, 6e-8, 150


class Uniformizer:
    def __init__(
        self, chain: ReactionChain, stop: Condition, budget: Budget, goal: Goal | None = None
    ) -> None:
        """The flux that a window records is weighed by the `goal`. By default it is that into `stop`."""
        self._goal = goal or Goal(stop)
        self.chain, self.stop, self.budget, self.bounds = chain, stop, budget, chain.path_bounds
        #: A list of the states tells by when the distribution should have settled, and the true greatest exit rate.
        self.settling_time, self.fastest_rate = math.inf, self.bounds.fastest_rate
        self._spread: tuple[float, Spread] | None = None

    def window(self, tol: float, *, keeps_records: bool = False) -> AnyWindow:
        """At the start."""
        if self.chain.network.triggers:
            listed = ListedWindow(
                self.chain, self.stop, flux_weights=self._goal.float_weights if keeps_records else None
            )
            listed.start(self.bounds.starts, self.chain.start_probabilities, tol)
            return listed
        variances = self._spread[1].variances.max(axis=0) if self._spread else None
        rates = RowRates(self.chain.rates, direction_of(self.bounds, self.stop, variances), self.stop)
        window = RowWindow(
            self.bounds, rates, flux_weights=self._goal.float_weights if keeps_records else None
        )
        window.start(self.bounds.starts, self.chain.start_probabilities, tol)
        return window

    def job(self, what: str, cost: Cost) -> Job:
        return Job(self.budget, what, cost, "a larger tol, or fewer or earlier times")

    def cost(self, times: Floats, tol: float, *, settles: bool = False) -> Cost:
        """Of the distributions at these times. If it `settles`, the window need not go beyond the settling time."""
        if self.chain.network.triggers:
            # No forecast follows their jumps, so the window watches its own cost.
            return Cost(1e3 * self.bounds.starts.shape[1], 0.1, 0)
        bounds, log_threshold = self.bounds, math.log(max(tol, SMALLEST_TOL)) + _LOG_SHARE_OF_A_STATE
        horizon = min(float(times[-1]), self.settling_time if settles else math.inf, 1e200)
        latest = min(horizon, steps_needed(bounds.events, max(tol, SMALLEST_TOL)) / bounds.slowest_rate)
        cost = self._cost(np.array([bounds.states]), np.array([self.fastest_rate * latest]), times.size, tol)
        if cost.seconds <= _SECONDS_WITHOUT_FORECAST and self.budget.allows(cost):
            return cost
        if not self._spread or self._spread[0] < horizon:
            found = spread(self.chain.rates, bounds.starts, self.chain.start_probabilities, NEVER, horizon)
            self._spread = horizon, found.skewed(log_threshold)
        found = self._spread[1]
        ends = np.cumsum(found.durations)
        # After the mean has come to rest, the last paths go on at the slowest rate, or with cycles for ever.
        ends[-1] = max(
            ends[-1], horizon if bounds.levels is None else ends[-1] - log_threshold / bounds.slowest_rate
        )
        durations = np.diff(np.minimum(ends, horizon), prepend=0)
        states = self.chain.copies * found.states(log_threshold, bounds.counts)
        if self.chain.time:
            # The start is then a solved distribution. Its states are counted, and can be far fewer than a normal's.
            states *= min(bounds.starts.shape[1] / states[0], 1)
        states = np.minimum(states, bounds.states)
        rates = np.minimum(found.exit_rates(log_threshold), self.fastest_rate)
        return self._cost(states[durations > 0], (rates * durations)[durations > 0], times.size, tol)

    def needs_states(self, times: Floats, tol: float) -> bool:
        """Whether the way is so long that the shortcuts on a list of all the states are worth looking for."""
        if not self.chain.is_finite:
            return False
        cost, listing = self.cost(times, tol), cost_of(self.chain.rates, self.bounds.states)
        is_stiff = self.bounds.fastest_rate * float(times[-1]) > _STIFF_STEPS
        is_long = cost.seconds > _SECONDS_WITH_CYCLES if self.bounds.levels is None else is_stiff
        return is_long and self.budget.allows(listing) and listing.seconds < max(cost.seconds / 4, 0.01)

    def _cost(self, states: Floats, steps: Floats, results: int, tol: float) -> Cost:
        """With so many states and so many steps in each stretch of time."""
        rates, dimension = self.chain.rates, max(self.bounds.dimension, 1)
        total, largest = min(float(steps.sum()), 1e200), float(states.max(initial=1))
        time_steps = results + total / 4000 + 2
        tails = time_steps * (steps_needed(total / time_steps, max(tol, SMALLEST_TOL)) - total / time_steps)
        # A window is taken to be a simplex, and its layout the box around that.
        lengths = np.maximum((states * math.factorial(min(dimension, 20))) ** (1 / dimension) / dimension, 1)
        each_step = np.minimum(steps, 1e100) * (1 + tails / 2 / max(total, 1e-9))
        cells, rows = float(states @ each_step), float(states / lengths @ each_step)
        seconds = costs.seconds(rates, cells, 1.5 * rows)
        seconds += time_steps * _SECONDS_PER_TIME_STEP + results * largest * _SECONDS_PER_RESULT
        length = float(lengths.max(initial=1))
        memory = costs.memory(rates, 1.7 * largest / length, 1.7 * largest * (dimension + 32 / length))
        return Cost(cells, seconds, memory + largest * _BYTES_PER_RESULT)
