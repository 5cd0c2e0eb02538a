"""Steps of the uniformized chain, on all cores and with no matrix:

    after(x) = before(x) * (1 - q(x) / Λ) + the sum over reactions r of before(x - r) * rate_r(x - r) / Λ.

The states are cells in rows. Each row has a *span*, outside which it is 0, and a step visits only the cells that the
spans can reach. A value that is too small, or whose q is above Λ, is dropped at once.

Along a row, a rate is a + b * table[offset + column]. For mass action the table is just 0, 1, 2, ..., so no rate has
to come from main memory.
"""

from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Indices, Ints
from markovsir.runtime import atomics
from markovsir.runtime.kernels import inlined, interrupted, kernel
from markovsir.runtime.vectors import (
    TILE,
    end_lane,
    entry,
    filled,
    first_lane,
    if_above,
    lanes_above,
    load,
    prefetch,
    short_loops,
    store,
    total,
)

#: Tiles start at multiples of this, and a row has so many empty cells at each end.
MARGIN = 8
#: Λ is at least this times any q that is kept, so that rounding cannot make 1 - q / Λ negative.
HEADROOM = 1 + 1e-9
#: The span of a row that holds nothing.
NO_SPAN = (2**30, -(2**30))
#: The columns of a row: its first term, the first that is an inflow and not a part of q, the columns of its states that
#: have no negative count, and whether a reaction leads from it to a row that is not there.
FIRST_TERM, FIRST_INFLOW, VALID_LOW, VALID_HIGH, IS_FRONTIER, ROW_SIZE = range(6)
#: The columns of a term: its offset in the table, and for an inflow, the row that it reads, how far it shifts that,
#: and the cell that it reads for column 0.
OFFSET, SOURCE, SHIFT, CELL, TERM_SIZE = range(5)
#: The counters that the threads share, each on its own cache line. Step n is the tickets from n * blocks on.
NEXT_TICKET, FINISHED_TICKETS, OPEN_TICKETS, STATUS = range(0, 64, 16)
#: Why the kernel has returned.
RUNNING, DONE, PAUSED, NEEDS_ROOM, TOO_FAST = range(5)
#: What a block, and then a whole run, has found: the mass that was light, that was too fast, and that can still move,
#: the cells visited, and whether the mass is at the edge of the rows. A run also has its present threshold.
LIGHT, FAST, MOVING, CELLS, AT_EDGE, THRESHOLD = range(6)
#: Each block's results have their own cache line.
RESULT_SIZE = 8
_ROWS_AHEAD = 4


class Stencil(NamedTuple):
    #: There is one more row at the end, which only ends the terms.
    rows: Ints
    terms: Ints
    #: The a and b of each term.
    coefficients: Floats
    table: Floats
    stride: int
    #: The columns in which mass can take another step without leaving its row.
    safe_low: int
    safe_high: int


class Cells(NamedTuple):
    #: The distribution after an even number of steps, that after an odd number, and their mixture so far.
    values: Floats
    spans: Indices


class Run(NamedTuple):
    rate: float
    #: For each n, the weight of p Pⁿ in the mixture, and that of n and all later steps together.
    weights: Floats
    remaining: Floats
    #: The light mass that each step should drop, and the most mass that may be too fast in all.
    light_per_step: float
    most_too_fast: float
    #: Unless this is empty, each step records the flux from these cells at these rates, and the mass that can move.
    records: Floats
    flux_cells: Ints
    flux_rates: Floats
    totals: Floats


class Shared(NamedTuple):
    counters: Ints
    #: One row for each block.
    results: Floats


@kernel
def take_steps(
    stencil: Stencil, cells: Cells, run: Run, shared: Shared, last_step: int, watch: Floats
) -> None:
    """Any number of threads may call this at once. The result does not depend on how many do.

    A thread takes a ticket for a block of rows only once that block can be worked on. So it never waits for a thread
    that has not started. Whichever finishes the last block of a step opens the next step.
    """
    counters, blocks = shared.counters, len(shared.results)
    while atomics.read(counters, STATUS) == RUNNING:
        ticket = atomics.read(counters, NEXT_TICKET)
        if ticket >= atomics.read(counters, OPEN_TICKETS):
            atomics.give_way()
            continue
        if atomics.exchange(counters, NEXT_TICKET, ticket, ticket + 1) != ticket:
            continue
        step = ticket // blocks
        _step_block(stencil, cells, run, shared, step, ticket - step * blocks)
        if atomics.add(counters, FINISHED_TICKETS, 1) + 1 == (step + 1) * blocks:
            status = _finish_step(cells, run, shared, step, watch)
            if status == RUNNING and step >= last_step:
                status = PAUSED
            atomics.add(counters, STATUS, status)
            atomics.add(counters, OPEN_TICKETS, blocks * (status == RUNNING))


@inlined
def _step_block(stencil: Stencil, cells: Cells, run: Run, shared: Shared, step: int, block: int) -> None:
    """Step 0 moves nothing. It only trims the start, and puts it in the mixture."""
    short_loops()
    rows, terms, coefficients, table, stride, safe_low, safe_high = stencil
    before, after, mixed = cells.values[(step + 1) & 1], cells.values[step & 1], cells.values[2]
    old_spans, new_spans, mixed_spans = cells.spans[(step + 1) & 1], cells.spans[step & 1], cells.spans[2]
    per_rate, weight, threshold = 1 / run.rate if step else 0.0, run.weights[step], run.totals[THRESHOLD]
    light, fast, moving = filled(0.0, TILE), filled(0.0, TILE), filled(0.0, TILE)
    fastest, ahead = run.rate / HEADROOM, _ROWS_AHEAD * stride
    count, blocks, visited, is_at_edge = len(rows) - 1, len(shared.results), 0, False
    for row in range(np.uint64(count * block // blocks), np.uint64(count * (block + 1) // blocks)):
        first_term, first_inflow = rows[row, FIRST_TERM], rows[row, FIRST_INFLOW]
        end_term = rows[row + np.uint64(1), FIRST_TERM]
        low = old_spans[row, 0] + 0
        high = old_spans[row, 1] + 0
        leading = np.int64(row)
        for term in range(first_inflow, end_term):
            source, shift = entry(terms, term * TERM_SIZE + SOURCE), entry(terms, term * TERM_SIZE + SHIFT)
            low, leading = min(low, entry(old_spans, 2 * source) + shift), max(leading, source)
            high = max(high, entry(old_spans, 2 * source + 1) + shift)
        # What was here two steps ago has to be overwritten too.
        low = max(min(low, new_spans[row, 0]), rows[row, VALID_LOW])
        high = min(max(high, new_spans[row, 1]), rows[row, VALID_HIGH])
        if low >= high:
            continue
        first, end, start = NO_SPAN[0], NO_SPAN[1], np.int64(row) * stride
        for column in range(low & -MARGIN, high, TILE):
            exit_rate, inflow = filled(0.0, TILE), filled(0.0, TILE)
            for term in range(first_term, first_inflow):
                along = load(table, entry(terms, term * TERM_SIZE + OFFSET) + column, TILE)
                exit_rate = exit_rate + (
                    entry(coefficients, 2 * term) + entry(coefficients, 2 * term + 1) * along
                )
            for term in range(first_inflow, end_term):
                along = load(table, entry(terms, term * TERM_SIZE + OFFSET) + column, TILE)
                cell = entry(terms, term * TERM_SIZE + CELL) + column
                rate = entry(coefficients, 2 * term) + entry(coefficients, 2 * term + 1) * along
                inflow = inflow + rate * load(before, cell, TILE)
            value = load(before, start + column, TILE) * (1.0 - exit_rate * per_rate) + inflow * per_rate
            heavy = if_above(value, threshold, value, 0.0)
            kept = if_above(exit_rate, fastest, 0.0, heavy)
            light, fast = light + (value - heavy), fast + (heavy - kept)
            store(after, start + column, kept)
            _fetch(before, leading * stride + column + ahead)
            _fetch(after, start + column + ahead)
            if weight:
                _fetch(mixed, start + column + ahead)
                store(mixed, start + column, load(mixed, start + column, TILE) + weight * kept)
            if run.records.size:
                moving = moving + if_above(exit_rate, 0.0, kept, 0.0)
            lanes = lanes_above(kept, 0.0)
            first = min(first, column + first_lane(lanes) if lanes else first)
            end = column + end_lane(lanes) if lanes else end
        new_spans[row, 0], new_spans[row, 1], visited = first, end, visited + high - low
        if weight:
            mixed_spans[row, 0], mixed_spans[row, 1] = (
                min(mixed_spans[row, 0], first),
                max(mixed_spans[row, 1], end),
            )
        is_at_edge |= (first < safe_low) | (end > safe_high) | (rows[row, IS_FRONTIER] * end > 0)
    results = shared.results[block]
    results[LIGHT], results[FAST], results[MOVING] = total(light), total(fast), total(moving)
    results[CELLS], results[AT_EDGE] = visited, is_at_edge


@inlined
def _fetch(values: Floats, cell: int | np.int64) -> None:
    """Start to bring a tile into the cache. Rows are too short for the processor to see that it will be needed."""
    prefetch(values, cell)
    prefetch(values, cell + TILE // 2)


@inlined
def _finish_step(cells: Cells, run: Run, shared: Shared, step: int, watch: Floats) -> int:
    """Add up the blocks, and set the next step's threshold so that it drops about what it should."""
    short_loops()
    light = fast = moving = visited = at_edge = flux = 0.0
    for block in range(len(shared.results)):
        results = shared.results[block]
        light, fast, moving = light + results[LIGHT], fast + results[FAST], moving + results[MOVING]
        visited, at_edge = visited + results[CELLS], at_edge + results[AT_EDGE]
    totals, remaining = run.totals, run.remaining[step]
    totals[LIGHT] += remaining * light
    totals[FAST] += remaining * fast
    totals[CELLS] += visited
    if run.records.size:
        for k in range(run.flux_cells.size):
            flux += run.flux_rates[k] * entry(cells.values[step & 1], run.flux_cells[k])
        run.records[step, 0], run.records[step, 1] = flux, moving
    if totals[FAST] > run.most_too_fast:
        return TOO_FAST
    if step + 1 == run.weights.size or not visited:
        return DONE
    # The light mass is about the threshold times the number of cells at the edge of the window.
    edge = min(light / totals[THRESHOLD], visited) + 16
    totals[THRESHOLD] = min(
        run.light_per_step / (edge * run.remaining[step + 1]), 4 * totals[THRESHOLD], 1e300
    )
    return NEEDS_ROOM if at_edge else PAUSED if interrupted(watch, int(visited)) else RUNNING


@kernel
def exchange(cells: Floats, stride: int, rows: Ints, spans: Ints, values: Floats, puts: bool) -> None:
    """Put the values in these spans of these rows, or else move them out."""
    at = 0
    for k in range(rows.size):
        span = cells[rows[k] * stride + spans[k, 0] : rows[k] * stride + spans[k, 1]]
        packed, at = values[at:], at + span.size
        for j in range(span.size):
            if puts:
                span[j] = packed[j]
            else:
                packed[j], span[j] = span[j], 0


@kernel
def fill_exit_rates(stencil: Stencil, rows: Ints, spans: Ints, exit_rates: Floats) -> None:
    """Add q for each state in these spans of these rows."""
    at = 0
    for k in range(rows.size):
        span = exit_rates[at : at + spans[k, 1] - spans[k, 0]]
        for term in range(stencil.rows[rows[k], FIRST_TERM], stencil.rows[rows[k], FIRST_INFLOW]):
            along = stencil.table[stencil.terms[term, OFFSET] + spans[k, 0] :]
            constant, slope = stencil.coefficients[term, 0], stencil.coefficients[term, 1]
            for j in range(span.size):
                span[j] += constant + slope * along[j]
        at += span.size
