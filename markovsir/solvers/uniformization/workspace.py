"""The memory in which a window takes its steps, and the threads that take them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.row_rates import RowRates
from markovsir.jobs.running import Job
from markovsir.runtime.kernels import threads
from markovsir.runtime.thread_safety import cached_property
from markovsir.runtime.vectors import aligned_zeros
from markovsir.solvers.uniformization import costs, stencil
from markovsir.solvers.uniformization.layout import Layout
from markovsir.solvers.uniformization.rate_terms import RateTerms
from markovsir.solvers.uniformization.rows import MassRows
from markovsir.solvers.uniformization.stencil import NO_SPAN, Cells, Run

#: The buffers that hold the start of a run, and its mixture.
START, MIXTURE = 1, 2

#: A block has about so many cells. There are few enough to share out at little cost.
_BLOCK_CELLS, _MOST_BLOCKS = 2**14, 32
#: The kernel returns after about so many cells. It has threads if a step has so many, and 100 such steps are left.
_PAUSE, _CELLS_FOR_THREADS = 2**25, 40_000


class Workspace:
    """A layout with its rates and its cells. The cells are 0 between runs."""

    def __init__(self, layout: Layout, rates: RowRates, job: Job) -> None:
        self.layout, self._rates = layout, rates
        self._flux: tuple[Ints, Floats] | None = None
        size, stride = len(layout), layout.stride
        self.terms = RateTerms.of(
            layout,
            rates,
            lambda entries: job.check_memory(costs.memory(rates.rates, size, size * stride), 8 * entries),
        )
        self.stencil = self.terms.stencil(layout)
        # A third of a page apart, as a load waits for any earlier store to the same place in another page.
        length = (size * stride + 2 * layout.margin) // 512 * 512 + 512 + 168
        values = aligned_zeros((1, 3 * length + layout.margin))[0, layout.margin :].reshape(3, length)
        self.cells = Cells(values, np.tile(np.array(NO_SPAN, np.int32), (3, size, 1)))

    @cached_property
    def _spans(self) -> Ints:
        """For each row, the columns of its states."""
        valid, margin = self.layout.valid, self.layout.margin
        return np.maximum.accumulate(np.clip(valid, margin, self.layout.stride - margin), axis=1)

    @cached_property
    def fastest_rate(self) -> float:
        """Of any state that the mass can ever reach, or inf if that is not known."""
        if not self.layout.is_closed:
            return np.inf
        return float(self._exit_rates(np.arange(len(self.layout)), self._spans).max())

    def flux(self, weights: Callable[[Ints], Floats]) -> tuple[Ints, Floats]:
        """The cells from which a reaction meets the stopping condition, and its rate times the weight of its target."""
        if self._flux is None:
            cells, stop = self._cells_near_stop(), self._rates.stop
            states, rates = self.layout.states_at(cells), np.zeros(cells.size)
            for reaction, change in enumerate(self.layout.changes):
                own = self.terms.at(cells, reaction)
                fires = np.flatnonzero(own > 0)
                fires = fires[stop.holds(states[:, fires] + change[:, None])]
                rates[fires] += own[fires] * weights(states[:, fires] + change[:, None])
            self._flux = cells[rates > 0], rates[rates > 0]
        return self._flux

    def _cells_near_stop(self) -> Ints:
        layout, found, spans, stop = self.layout, [np.empty(0, np.int64)], self._spans, self._rates.stop
        if not stop.is_linear:
            rows = MassRows(layout.direction, layout.origins, spans - layout.shear, np.empty(0))
            return self._cells_of(rows, np.arange(len(layout)))
        for *weights, constant in stop.inequalities(layout.direction.size).tolist():
            # Only the rows that come within one reaction of the condition are looked at state by state.
            ends = (weights @ layout.firsts + constant)[:, None] + (weights @ layout.direction) * (
                spans - [0, 1]
            )
            is_near = (ends.min(axis=1) < 0) & (
                ends.max(axis=1) + (layout.changes @ weights).max(initial=0) >= 0
            )
            rows = MassRows(
                layout.direction, layout.origins[:, is_near], spans[is_near] - layout.shear, np.empty(0)
            )
            found.append(self._cells_of(rows, np.flatnonzero(is_near)))
        # Sorting is several times faster than the hashing of np.unique.
        cells = np.sort(np.concatenate(found))
        return cells[np.diff(cells, prepend=-1) > 0]

    def _cells_of(self, rows: MassRows, places: Ints) -> Ints:
        return rows.along(places * self.layout.stride + self.layout.shear, 1)

    def put(self, buffer: int, rows: MassRows, places: Ints) -> None:
        self.cells.spans[buffer, places] = spans = rows.spans + self.layout.shear
        stencil.exchange(self.cells.values[buffer], self.layout.stride, places, spans, rows.values, True)

    def take(self, buffer: int) -> MassRows:
        """Empty a buffer, and return what was in it."""
        (places, spans), layout = self._held(buffer), self.layout
        values = np.empty(int(np.diff(spans).sum()))
        stencil.exchange(self.cells.values[buffer], layout.stride, places, spans, values, False)
        self.cells.spans[buffer, places] = NO_SPAN
        return MassRows(layout.direction, layout.origins[:, places], spans - layout.shear, values)

    def exit_rates_in(self, buffer: int) -> Floats:
        """Of the states that `take` will give."""
        return self._exit_rates(*self._held(buffer))

    def take_steps(self, run: Run, step: int, cells: float, job: Job) -> tuple[int, int]:
        """From this step on, with about so many cells in each. Returns the kernel's status and the next step."""
        # The number of blocks does not depend on the machine, and so no digit does.
        blocks = max(
            min(len(self.layout) * self.layout.stride // _BLOCK_CELLS, len(self.layout), _MOST_BLOCKS), 1
        )
        counters = np.zeros(stencil.STATUS + 1, np.int64)
        counters[stencil.NEXT_TICKET] = counters[stencil.FINISHED_TICKETS] = step * blocks
        counters[stencil.OPEN_TICKETS] = (step + 1) * blocks
        shared = stencil.Shared(counters, np.zeros((blocks, stencil.RESULT_SIZE)))
        cells += len(self.layout)
        task = partial(stencil.take_steps, self.stencil, self.cells, run, shared, step + int(_PAUSE / cells))
        is_shared = (
            cells > _CELLS_FOR_THREADS and cells * (run.weights.size - step) > 100 * _CELLS_FOR_THREADS
        )
        job.run_all([task] * (min(threads(), blocks) if is_shared else 1), is_quick=not is_shared)
        return int(counters[stencil.STATUS]), int(counters[stencil.FINISHED_TICKETS]) // blocks

    def _held(self, buffer: int) -> tuple[Ints, Ints]:
        spans = self.cells.spans[buffer]
        places = np.flatnonzero(spans[:, 0] < spans[:, 1])
        return places, spans[places].astype(np.int64)

    def _exit_rates(self, places: Ints, spans: Ints) -> Floats:
        exit_rates = np.zeros(int(np.diff(spans).sum()))
        stencil.fill_exit_rates(self.stencil, places, np.ascontiguousarray(spans), exit_rates)
        return exit_rates
