"""One sweep, forwards from a distribution or backwards from an outcome. This gives the kernel memory as it asks."""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.bounds import Bounds
from markovsir.chains.quantities import ALWAYS, NEVER, Condition
from markovsir.chains.row_rates import RowRates, for_marking
from markovsir.expressions.intervals import Interval
from markovsir.numbers import extended
from markovsir.numbers.extended import ExtendedArray
from markovsir.runtime.kernels import STOP, WORK_DONE
from markovsir.runtime.vectors import TILE, aligned_zeros
from markovsir.solvers.levels import kernel
from markovsir.solvers.levels.kernel import (
    COUNTS,
    CURSOR,
    HIGH,
    KEY,
    LOW,
    MADE,
    ORIGIN,
    REPORTED,
    START,
    TOP,
    WIDTH,
)
from markovsir.solvers.levels.order import Order

#: What underflows is below the tolerance by so many bits.
_SPARE_BITS = 80
#: The kernel returns after so many states times channels, which takes some milliseconds.
_PAUSE = 2**23
_FIRST_ROWS, _FIRST_POOL, _FIRST_WIDTH, _FIRST_REPORT = 256, 2**13, 256, 1024
#: The states times the channels that are handed over at a time.
MOST_REPORTED = 2**14
#: The pool grows only a little at a time, since a ring that is too long does not stay in the cache.
_GROWTH = 1.4

#: It is told the states that the task has visited and the bytes that it is about to hold. It may stop it by raising.
Guard = Callable[[float, float], None]


class WeightedStates(NamedTuple):
    """States, one per column, with the count of every species. Each has the value values[:, k] * 2**exponents[k]."""

    states: Ints
    values: Floats
    exponents: Ints

    @staticmethod
    def of(states: Ints, weights: ExtendedArray) -> "WeightedStates":
        return WeightedStates(states, weights[0][None], weights[1])

    @staticmethod
    def joined(parts: "list[WeightedStates]") -> "WeightedStates":
        return (
            parts[0]
            if len(parts) == 1
            else WeightedStates(*(np.concatenate(each, -1) for each in zip(*parts, strict=True)))
        )

    def times(self, factors: ExtendedArray) -> "WeightedStates":
        """Without the states whose factor is 0."""
        return WeightedStates(self.states, self.values * factors[0], self.exponents + factors[1]).part(
            factors[0] > 0
        )

    def part(self, where: np.ndarray) -> "WeightedStates":
        places = np.flatnonzero(where) if where.dtype == bool else where
        return WeightedStates(
            self.states.take(places, 1), self.values.take(places, 1), self.exponents[places]
        )

    @property
    def weights(self) -> ExtendedArray:
        """The first channel."""
        return extended.from_floats(self.values[0], self.exponents)

    @property
    def magnitudes(self) -> ExtendedArray:
        return extended.from_floats(np.abs(self.values[0]), self.exponents)


@dataclass(frozen=True)
class Channels:
    """What a state carries: the moments of the time up to an order, or its characteristic function.

    Each path is weighed by exp(-discount * time).
    """

    discount: float = 0.0
    order: int = 0
    #: The unit of time in the moments.
    unit: float = 1.0
    frequencies: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def size(self) -> int:
        return 2 * self.frequencies.size or self.order + 1


class Sweep:
    """It runs once. `forwards` and `backwards` yield their results in parts, and the attributes are set at the end."""

    #: The logarithm of the weight that was left out.
    log_dropped: float
    #: After a sweep backwards, the least exit rate plus discount among the states that can be left and have a value.
    slowest_rate: float
    #: After a sweep forwards that was asked to keep them, the rows of the states that hold mass.
    region: Ints
    #: If it dropped nothing, whether those rows also have states that no path reaches.
    has_holes: bool

    def __init__(
        self,
        bounds: Bounds,
        order: Order,
        rates: RowRates,
        clock: Interval | None,
        channels: Channels,
        rows_expected: float,
        guard: Guard,
        watch: Floats,
    ) -> None:
        """With a `clock`, the last of the rates is the one at which time runs, and lies in this interval."""
        self._clock = clock
        self._bounds, self._order, self._rates, self.channels = bounds, order, rates, channels
        self._rows_expected, self._guard, self._watch = rows_expected, guard, watch

    def forwards(
        self, start: WeightedStates, log_tol: float, *, keeps_rows: bool = False
    ) -> Iterator[WeightedStates]:
        """The weight that ends in each state that cannot be left. At most exp(log_tol) is dropped."""
        bits = log_tol / math.log(2)
        is_extended = (found := self._unit(bits, int(start.exponents.max()))) is None
        unit = found or 0
        tol_exponent = math.floor(max(bits, 2 * kernel.NO_EXPONENT)) if is_extended else unit
        # A little is left for what underflows.
        tol = 0.99 * 2.0 ** (bits - tol_exponent)
        rows, pool = self._start_rows(start, unit, is_extended)
        settings = self._settings(rows, pool)._replace(
            is_extended=is_extended, keeps_rows=keeps_rows, tol=tol, tol_exponent=float(tol_exponent)
        )
        arrays = yield from self._run(settings, self._new_arrays(settings, rows, pool), unit)
        dropped = arrays.totals[kernel.DROPPED] + tol * 2.0**-_SPARE_BITS
        self.log_dropped = math.log(dropped) + tol_exponent * math.log(2) if dropped else -math.inf
        if keeps_rows:
            self.region = arrays.rows[len(rows) : len(rows) + arrays.tally[MADE]]
            self.has_holes = bool(arrays.totals[kernel.HOLES])

    def backwards(
        self, region: Ints, ends: WeightedStates, where: Condition = ALWAYS, wanted: Ints | None = None
    ) -> Iterator[WeightedStates]:
        """From each state of a region, the sum over the paths that stay in it of their weight times their end's value.

        States whose value is 0 are left out. So may be those that do not meet `where`, and those that come after all
        the `wanted` states.
        """
        rows, pool, (direction, to_position, to_key) = region[::-1].copy(), np.zeros(TILE), self._order
        rows[:, KEY] *= -1
        first = int(rows[0, KEY] if wanted is None else -(to_key @ wanted).max())
        settings = self._settings(rows, pool)._replace(is_backward=True, reported_from=first)
        ends = ends.part(np.argsort(-(to_key @ ends.states), kind="stable"))
        reported, reported_ends = for_marking(where if where.is_linear else ALWAYS, direction.size)
        arrays = self._new_arrays(settings, rows, pool)._replace(
            ends=np.column_stack([-(to_key @ ends.states), to_position @ ends.states]),
            end_values=np.column_stack([ends.values[0], ends.exponents]),
            reported=reported,
            reported_ends=reported_ends,
        )
        arrays = yield from self._run(settings, arrays, 0)
        longest = float(arrays.totals[kernel.LONGEST_HOLD])
        self.slowest_rate = 1 / longest if longest else math.inf

    def _unit(self, tol_bits: float, top: int) -> int | None:
        """The power of two in which plain floats can hold all from the tolerance to 2**top. None if there is none.

        An operation that underflows loses less than 2**-1022, and there are far fewer than 2**70 of them.
        """
        bounds, channels = self._bounds, self.channels
        speed = self._clock.most if self._clock else 1
        fastest = bounds.fastest_rate + speed * (
            channels.discount + float(channels.frequencies.max(initial=0))
        )
        longest = speed * (bounds.events + channels.order) / (bounds.slowest_rate * channels.unit) + 1
        lowest = tol_bits - math.log2(1 + fastest) - 70 - _SPARE_BITS + 1022
        highest = (
            top + math.log2(1 + 1 / bounds.slowest_rate) + channels.order * math.log2(longest) + 64 - 1023
        )
        return math.floor(max(min(top, lowest), highest)) if highest + 1 < lowest else None

    def _settings(self, rows: Ints, pool: Floats) -> kernel.Settings:
        """For a sweep forwards in extended range that drops nothing."""
        return kernel.Settings(
            is_backward=False,
            is_extended=True,
            keeps_rows=False,
            has_clock=self._clock is not None,
            channels=self.channels.size,
            discount=float(self.channels.discount),
            per_unit=1 / self.channels.unit,
            tol=0.0,
            tol_exponent=2 * kernel.NO_EXPONENT,
            rows_expected=float(self._rows_expected),
            reported_from=0,
            given_rows=len(rows),
            given_values=pool.size,
            pause=_PAUSE // self.channels.size,
        )

    def _start_rows(self, start: WeightedStates, unit: int, is_extended: bool) -> tuple[Ints, Floats]:
        """The start as rows, and their values in units of 2**unit. The states are distinct."""
        direction, to_position, to_key = self._order
        keys, positions = to_key @ start.states, to_position @ start.states
        order = np.argsort(keys, kind="stable")
        keys, positions = keys[order], positions[order]
        firsts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
        ends = np.concatenate([firsts[1:], [keys.size]])
        rows = np.empty((firsts.size, COUNTS + direction.size), np.int64)
        rows[:, KEY], rows[:, HIGH] = keys[firsts], np.maximum.reduceat(positions, firsts) + 1
        rows[:, LOW] = rows[:, ORIGIN] = np.minimum.reduceat(positions, firsts)
        rows[:, COUNTS:] = start.states.T[order[firsts]] - positions[firsts, None] * direction
        rows[:, WIDTH] = widths = rows[:, HIGH] - rows[:, LOW]
        channels = self.channels.size
        stops = TILE + np.cumsum(widths) * (channels + is_extended + 1)
        rows[:, START] = stops - widths * (channels + is_extended + 1)
        self._guard(0, 8.0 * stops[-1])
        pool = np.zeros((int(stops[-1]) // TILE + 2) * TILE)
        cells, strides = np.repeat([rows[:, START] - rows[:, LOW], widths], ends - firsts, axis=1)
        cells += positions
        mantissas, exponents = start.values[0, order], start.exponents[order] - unit
        # At time 0, the real part is 1 at every frequency.
        for channel in range(0, 2 * self.channels.frequencies.size or 1, 2):
            pool[cells + channel * strides] = (
                mantissas if is_extended else extended.floats((mantissas, exponents))
            )
        if is_extended:
            pool[cells + channels * strides] = exponents
        pool[cells + (channels + is_extended) * strides] = 1
        return rows, pool

    def _run(
        self, settings: kernel.Settings, arrays: kernel.Arrays, unit: int
    ) -> Generator[WeightedStates, None, kernel.Arrays]:
        rates, watch = self._rates, self._watch
        while True:
            status = kernel.sweep(settings, arrays, rates.polynomials, rates.interpreter, watch)
            if status in (kernel.DONE, kernel.NEEDS_WIDTH):
                count, arrays.tally[REPORTED] = arrays.tally[REPORTED], 0
                states, values = arrays.states[:, :count].copy(), arrays.values[:, :count].copy()
                if not settings.is_backward:
                    rates.check(states)
                exponents = values[-1].astype(np.int64) if settings.is_extended else np.full(count, unit)
                yield WeightedStates(states, values[: settings.channels], exponents)
            if status == kernel.DONE or watch[STOP]:
                return arrays
            held = sum(array.nbytes for array in arrays)
            if status == kernel.NEEDS_RATES:
                rates.settle()
            elif status == kernel.NEEDS_WIDTH:
                arrays = _with_wider_rows(settings, arrays)
            elif status == kernel.NEEDS_ROWS:
                self._guard(watch[WORK_DONE], held + 2 * arrays.rows.nbytes)
                arrays = _with_more_rows(settings, arrays)
            elif status == kernel.NEEDS_POOL:
                row = int(arrays.tally[kernel.WANTED]) * (settings.channels + len(arrays.reactions) + 1)
                size = int(_GROWTH * arrays.pool.size) // TILE * TILE + 2 * row
                self._guard(watch[WORK_DONE], held + 8 * size)
                arrays = _with_larger_pool(settings, arrays, size)
            else:
                self._guard(watch[WORK_DONE], held)

    def _new_arrays(self, settings: kernel.Settings, rows: Ints, pool: Floats) -> kernel.Arrays:
        direction, to_position, to_key = self._order
        changes = self._bounds.rates.changes * (-1 if settings.is_backward else 1)
        reactions = np.zeros((len(changes) + 1, kernel.CHANGE + direction.size), np.int64)
        reactions[:-1, kernel.KEY_STEP] = np.abs(changes @ to_key)
        reactions[:-1, kernel.SHIFT] = changes @ to_position
        reactions[:-1, kernel.CHANGE :] = changes - (changes @ to_position)[:, None] * direction
        width = max(_FIRST_WIDTH, TILE * len(reactions))
        whole_pool = _new_pool(pool.size + _FIRST_POOL, width)
        whole_pool[: pool.size] = pool
        return kernel.Arrays(
            reactions,
            np.concatenate([rows, np.zeros((_FIRST_ROWS, rows.shape[1]), np.int64)]),
            whole_pool,
            self.channels.frequencies,
            np.empty((0, 2), np.int64),
            np.empty((0, 2)),
            *for_marking(NEVER, direction.size),
            np.empty((direction.size, _FIRST_REPORT), np.int64),
            np.empty((settings.channels + settings.is_extended, _FIRST_REPORT)),
            np.zeros(kernel.WANTED + 1, np.int64),
            np.zeros(kernel.HOLES + 1),
            np.zeros((len(reactions), kernel.LINK_SIZE), np.int64),
            np.zeros((len(reactions), 2)),
            np.ones(direction.size + 1),
            np.zeros((kernel.SCRATCH_ROWS, width)),
        )


def _new_pool(size: int, margin: int) -> Floats:
    return aligned_zeros((1, size + 2 * margin))[0, margin:-margin]


def _with_more_rows(settings: kernel.Settings, arrays: kernel.Arrays) -> kernel.Arrays:
    """A row's place in a ring of twice the length is in one of two copies of the old ring."""
    return arrays._replace(rows=np.concatenate([arrays.rows, arrays.rows[settings.given_rows :]]))


def _with_larger_pool(settings: kernel.Settings, arrays: kernel.Arrays, size: int) -> kernel.Arrays:
    """The values that are in use move to the start of the ring, in their order."""
    pool, given, top = _new_pool(size, arrays.scratch.shape[1]), settings.given_values, int(arrays.tally[TOP])
    pool[:given] = arrays.pool[:given]
    made, ring = arrays.tally[MADE], len(arrays.rows) - settings.given_rows
    places = settings.given_rows + np.arange(arrays.reactions[:-1, CURSOR].min(initial=made), made) % ring
    if places.size:
        starts = arrays.rows[places, START]
        oldest, end = int(starts[0]), arrays.pool.size
        parts = (
            [arrays.pool[oldest:top]] if oldest < top else [arrays.pool[oldest:end], arrays.pool[given:top]]
        )
        arrays.tally[TOP] = given + sum(part.size for part in parts)
        np.concatenate(parts, out=pool[given : arrays.tally[TOP]])
        arrays.rows[places, START] = np.where(
            starts >= oldest, starts - oldest + given, starts + end - oldest
        )
    return arrays._replace(pool=pool)


def _with_wider_rows(settings: kernel.Settings, arrays: kernel.Arrays) -> kernel.Arrays:
    """With room for the next row, and for more reported states at a time."""
    width = int(arrays.tally[kernel.WANTED])
    count = max(min(2 * arrays.states.shape[1], MOST_REPORTED // len(arrays.values)), 2 * width)
    arrays = arrays._replace(
        states=np.empty((len(arrays.states), count), np.int64), values=np.empty((len(arrays.values), count))
    )
    if width <= arrays.scratch.shape[1]:
        return arrays
    return _with_larger_pool(
        settings, arrays._replace(scratch=np.zeros((kernel.SCRATCH_ROWS, 2 * width))), arrays.pool.size
    )
