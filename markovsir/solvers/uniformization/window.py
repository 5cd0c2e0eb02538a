"""A distribution that moves on in time steps. Each has its own Λ, so that a quiet time costs little."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.bounds import Bounds
from markovsir.chains.row_rates import RowRates
from markovsir.jobs.running import Job
from markovsir.numbers import poisson
from markovsir.numbers.arithmetic import FLOAT
from markovsir.numbers.poisson import SMALLEST_TOL
from markovsir.numbers.rounding import SMALLEST, rounding_bound
from markovsir.runtime.vectors import TILE
from markovsir.solvers.uniformization import costs, stencil
from markovsir.solvers.uniformization.layout import Layout
from markovsir.solvers.uniformization.pace import Pace
from markovsir.solvers.uniformization.rows import MassRows
from markovsir.solvers.uniformization.stencil import Run
from markovsir.solvers.uniformization.workspace import MIXTURE, START, Workspace

#: Masses are multiplied by this, so that no slow subnormal number arises.
SCALE = 2.0**560

_SECONDS_PER_STEP = 1e-7
_NO_FLUX = np.empty(0, np.int64), np.empty(0)


class TimeStep(NamedTuple):
    start: float
    duration: float
    rate: float
    #: If they are kept, for each n after n steps of P: the flux into the stopping condition, and the mass that moves.
    records: Floats
    #: The most additions in the sum that makes a record.
    additions: int


class _Mixture(NamedTuple):
    rows: MassRows
    exit_rates: Floats
    dropped: float
    records: Floats


class RowWindow:
    """States that meet the rates' stopping condition keep the mass that reaches them."""

    def __init__(
        self, bounds: Bounds, rates: RowRates, *, flux_weights: Callable[[Ints], Floats] | None = None
    ) -> None:
        """With `flux_weights`, each time step has its records. They weigh the flux by the state that it enters."""
        self._bounds, self.rates, self._flux_weights = bounds, rates, flux_weights
        #: One from an earlier window on the same network may be put here. It is used for as long as the mass fits.
        self.layout: Layout | None = None
        self._space: Workspace | None = None
        #: The cells and the rows of all the steps so far, and the rows of all the layouts.
        self._cells = self._rows = self._rows_laid = 0.0

    def start(self, states: Ints, probabilities: Floats, tol: float) -> None:
        """At time 0, from distinct states with the count of every species. At most `tol` will be dropped."""
        self.rows = MassRows.of(states, probabilities * SCALE, self.rates.direction)
        self.now, self.steps = 0.0, 0
        self._tol, self._dropped = max(tol, SMALLEST_TOL) * SCALE, 0.0
        exit_rates = self.rates.rates.table(states[:, ~self.rates.stop.holds(states)], FLOAT).sum(axis=0)
        self.pace = Pace(float(exit_rates.max(initial=0)))

    @property
    def dropped(self) -> float:
        """With what underflows in the Poisson weights, and on the way out of the scale."""
        return self._dropped / SCALE + SMALLEST * (self.steps + 1) * (1000 + self.rows.values.size)

    @property
    def rounding(self) -> float:
        """Of each probability, relative to itself. A step rounds the rates, their sums and a Poisson weight."""
        rates = self.rates.rates
        return rounding_bound(self.steps * (rates.roundings + len(rates.possible) + 12) + 2)

    @property
    def seconds(self) -> float:
        """An estimate of the time spent so far, which does not depend on the machine."""
        rates = self.rates.rates
        stepping = costs.seconds(rates, self._cells, self._rows) + self.steps * _SECONDS_PER_STEP
        return stepping + costs.layout_seconds(rates, self._rows_laid)

    def distribution(self) -> tuple[Ints, Floats]:
        """The states that hold mass, and their probabilities."""
        return self.rows._replace(values=self.rows.values / SCALE).listed()

    def probability_of(self, state: Ints) -> float:
        return self.rows.value_at(state) / SCALE

    def advance(self, time: float, job: Job, stops_left: int = 1) -> None:
        """Go on to this time, which is the first of so many that are yet to be reached."""
        while self.now < time:
            self.time_step(time, job, stops_left)

    def time_step(self, time: float, job: Job, stops_left: int = 1) -> TimeStep:
        """Go on towards this time. If that raises, the window is as it was."""
        left, pace = time - self.now, self.pace
        # Each time step may spend a part of what is left, so that any number of them stay within tol.
        whole_share = (self._tol - self._dropped) / (stops_left + 0.25 + pace.time_steps_in(left))
        rate, duration = pace.first_try(left)
        try:
            while True:
                highest = min(self._holding({START: self.rows}, job).fastest_rate, self._bounds.fastest_rate)
                rate, duration = pace.limited(rate, duration, highest * stencil.HEADROOM**2)
                # A time step that goes only part of the way has a smaller window, and gains less from dropping.
                share = whole_share * (1 if duration == left else 0.2)
                if isinstance(found := self._mixture(rate, duration, share, job), _Mixture):
                    break
                rate = pace.raised(rate, found)
        except BaseException:
            self._space = None
            raise
        if self.rates.interpreter:
            self.rates.check(
                found.rows._replace(values=found.rows.values * (found.exit_rates == 0)).listed()[0]
            )
        pace.note(rate, duration, found.exit_rates, found.rows.values, share / 100)
        step = TimeStep(
            self.now, duration, rate, found.records / SCALE, 200 + 2 * found.rows.values.size // TILE
        )
        self.steps += len(found.records)
        self.rows, self._dropped = found.rows, self._dropped + found.dropped
        self.now = time if duration == left else self.now + duration
        return step

    def _mixture(self, rate: float, duration: float, share: float, job: Job) -> _Mixture | float:
        """The Poisson mixture of the steps from the workspace's start.

        If too much mass reaches states that are faster than the rate, this gives the part of the steps that were taken.
        """
        weights, later, cut = poisson.weights(rate * duration, share / SCALE / 16)
        light, remaining = 0.6 * share / weights.size, later + weights
        most_too_fast = (self._tol - self._dropped - share) / 2
        while True:
            records = np.zeros((weights.size, 2 * bool(self._flux_weights)))
            totals = np.zeros(stencil.THRESHOLD + 1)
            totals[stencil.THRESHOLD] = light / (self.rows.values.size + 16)
            status, steps = self._run(
                Run(rate, weights, remaining, light, most_too_fast, records, *_NO_FLUX, totals), job
            )
            assert self._space is not None
            exit_rates = self._space.exit_rates_in(MIXTURE)
            _, _, rows = map(self._space.take, range(3))
            if status == stencil.TOO_FAST:
                return steps / weights.size
            # The tails of the weights also lack what was cut, so that counts twice.
            if (dropped := totals[stencil.LIGHT] + 2 * cut * SCALE) <= share:
                return _Mixture(rows, exit_rates, float(dropped + totals[stencil.FAST]), records)
            light /= 10
            self._holding({START: self.rows}, job)

    def _run(self, run: Run, job: Job) -> tuple[int, int]:
        """Take all the steps, or stop where the mass is too fast. Returns the status and the number of steps."""
        step, cells = 0, float(self.rows.values.size)
        while True:
            assert self._space is not None
            if self._flux_weights:
                flux_cells, flux_rates = self._space.flux(self._flux_weights)
                run = run._replace(flux_cells=flux_cells, flux_rates=flux_rates)
            before, first = run.totals[stencil.CELLS], step
            status, step = self._space.take_steps(run, step, cells, job)
            cells = (run.totals[stencil.CELLS] - before) / (step - first)
            self._cells += cells * (step - first)
            self._rows += len(self._space.layout) * (step - first)
            job.check_seconds(self.seconds)
            if status in (stencil.DONE, stencil.TOO_FAST):
                return status, step
            if status == stencil.NEEDS_ROOM:
                parts = {buffer: self._space.take(buffer) for buffer in ((step + 1) & 1, MIXTURE)}
                self._space = self.layout = None
                self._holding(parts, job)

    def _holding(self, parts: dict[int, MassRows], job: Job) -> Workspace:
        """Put these rows in these buffers. The layout stays if they fit in it, and fill enough of it."""
        layout, held = self.layout, list(parts.values())
        places = [layout.places_of(rows) if layout else None for rows in held]
        if not layout or any(each is None for each in places) or layout.is_too_large_for(held[0]):
            self._space = None
            self.layout = layout = Layout.around(
                held, self.rates.rates.changes, self._bounds.counts, partial(self._admit_layout, job)
            )
            self._rows_laid += len(layout)
            places = list(map(layout.places_of, held))
        self._space = space = self._space or Workspace(layout, self.rates, job)
        for (buffer, rows), where in zip(parts.items(), places, strict=True):
            assert where is not None
            space.put(buffer, rows, where)
        return space

    def _admit_layout(self, job: Job, rows: float, cells: float) -> None:
        job.check_memory(costs.memory(self.rates.rates, rows, cells))
        job.check_seconds(self.seconds + costs.layout_seconds(self.rates.rates, rows))
