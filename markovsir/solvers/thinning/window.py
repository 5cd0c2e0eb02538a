"""The distribution of a stepped chain on the states that hold mass, advanced one step at a time."""

from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import TypeAlias

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.hashing import empty_slots
from markovsir.chains.stepped_chain import SteppedChain
from markovsir.jobs.running import Job
from markovsir.numbers.arithmetic import FLOAT
from markovsir.numbers.rounding import rounding_bound
from markovsir.runtime.vectors import TILE, aligned_zeros
from markovsir.solvers.thinning import kernel
from markovsir.solvers.thinning.kernel import Draw, Tiles, TileTable
from markovsir.solvers.thinning.plan import OddsTable, Stage, plan_of

#: Masses are held times this, so that no term that matters is subnormal.
SCALE = 2.0**900
#: No threshold is lower than this probability.
LEAST_THRESHOLD = 1e-306
#: The seconds for one term of one tile, for each tile, and for each draw in Python.
_SECONDS_PER_TERM, _SECONDS_PER_TILE, _SECONDS_PER_DRAW = 8e-9, 4e-8, 6e-5
#: A tile whose key has more entries than this takes longer in proportion.
_SHORT_KEY = 10
#: One call of the kernel has room for so many terms. Ctrl-C and the time limit are seen between calls.
_TERMS_PER_CALL = 2**21
#: So many tiles fit into the cache.
_CACHED_TILES = 6000
_FORWARDS = np.empty((0, TILE))

#: The arguments of `kernel.thin` from the classes to the threshold.
_DrawInputs: TypeAlias = tuple[Ints, Floats, Floats, Draw, float]


class Window:
    tiles: Tiles

    def __init__(self, chain: SteppedChain, job: Job, lanes: tuple[Ints, int] | None = None) -> None:
        self.chain, self.job, self._plan = chain, job, plan_of(chain, lanes)
        self.steps = 0
        #: The probability that has been left out, and the estimated seconds so far.
        self.dropped = self.seconds = 0.0
        self._roundings = 1.0
        self._terms = aligned_zeros((256, kernel.TERM_ROW)).ravel()
        #: What each stage last dropped over its threshold, and the tiles that it made, for each tile of the window.
        self._losses = np.full(len(self._plan.stages), 1e3)
        self._growth = np.full(len(self._plan.stages), 10.0)
        self._seconds_per_tile = _SECONDS_PER_TILE * max(self._plan.columns.size / _SHORT_KEY, 1)
        self.fill(chain.start_distribution.states, chain.starts(FLOAT)[1] * SCALE)

    @property
    def time(self) -> Fraction:
        return self.chain.time + self.steps * self.chain.step

    @property
    def rounding(self) -> float:
        """The relative error of each mass."""
        return rounding_bound(float(self._roundings))

    def listed(self) -> tuple[Ints, Floats, Ints]:
        """The states as columns, their probabilities, and their places for `remove`."""
        states, masses, places = self._listed(len(self.chain.initial))
        return states, masses / SCALE, places

    def remove(self, places: Ints) -> None:
        self.tiles.masses.ravel()[places] = 0

    def account(self, dropped: float, roundings: float, seconds: float) -> None:
        self.dropped += dropped
        self._roundings += roundings
        self.seconds += seconds
        self.job.advance(seconds)
        self.job.check_seconds(self.seconds)

    def advance(self, allowed: float) -> None:
        """Take one step, and drop no more than `allowed` if floats can keep the rest."""
        self._draw_all(allowed)
        if self.chain.needs_finishing:
            states, masses, _ = self._listed(self._plan.size)
            self.fill(self._finished(states), masses)

    def means(self, value: Callable[[Ints], Floats], allowed: float) -> tuple[Ints, Floats]:
        """The window's states, and from each the mean of a function of the state one step later. This uses it up."""
        states, _, places = self._listed(len(self.chain.initial))
        backwards: list[Callable[[Floats], Floats]] = []
        self._draw_all(allowed, backwards)
        ends, _, end_places = self._listed(self._plan.size)
        values = np.zeros_like(self.tiles.masses)
        values.ravel()[end_places] = value(self._finished(ends))
        for pull in reversed(backwards):
            values = pull(values)
        return states, values.ravel()[places]

    def join(self, parts: list[Tiles]) -> None:
        """Replace the window by the sum of these."""
        tiles, tally = Tiles(*map(np.concatenate, zip(*parts, strict=True))), np.zeros(3, np.int64)
        kernel.join(tiles, table := self._table(len(tiles.keys), self._plan.size), tally)
        self._take(table, tally)

    def _take(self, table: TileTable, tally: Ints) -> None:
        count = tally[kernel.COUNT]
        self.tiles = Tiles(table.keys[:count], table.masses[:count])
        seconds = _SECONDS_PER_DRAW + count * TILE * _SECONDS_PER_TILE
        self.account(0.0, float(table.links[:count, 2].max(initial=0)), seconds)

    def _draw_all(self, allowed: float, backwards: list[Callable[[Floats], Floats]] | None = None) -> None:
        """The thresholds are guessed from what the last step dropped, and are lowered if this one drops too much."""
        plan, count = self._plan, max(len(self.tiles.keys), 1)
        parts = self._parts() if backwards is None else [self.tiles]
        thresholds = np.full(len(plan.stages), np.inf)
        while plan.stages:
            # Each try halves them at least. The guesses alone could go round in a circle.
            guesses = allowed / (1.5 * len(plan.stages) * self._losses * count)
            thresholds = np.maximum(np.minimum(guesses, thresholds / 2), LEAST_THRESHOLD)
            tiles, made, dropped, roundings = self._tried(parts, thresholds, backwards)
            self._losses, self._growth = np.maximum(dropped / thresholds / count, 1), made / count
            if dropped[thresholds > LEAST_THRESHOLD].sum() <= allowed:
                self.account(1.001 * float(dropped.sum()) + LEAST_THRESHOLD, roundings, 0.0)
                self.tiles = Tiles(np.ascontiguousarray(tiles.keys[:, : plan.size]), tiles.masses)
                break
        self.steps += 1

    def _tried(
        self, parts: list[Tiles], thresholds: Floats, backwards: list[Callable[[Floats], Floats]] | None
    ) -> tuple[Tiles, Floats, Floats, float]:
        """The tiles after all the draws, the tiles that each draw makes and what it drops, and the roundings."""
        stages, columns = self._plan.stages, self._plan.columns
        sums, (made, in_odds, in_sums) = np.zeros((len(stages), 4)), np.zeros((3, len(stages)))
        # The last draws of all the parts add to one table.
        last = self._table(int(1.3 * self._growth[-1] * max(len(self.tiles.keys), 1)), columns.size)
        last_tally = np.zeros(3, np.int64)
        for keys, masses in parts:
            tiles = Tiles(np.ascontiguousarray(keys[:, columns]), masses)
            for k, stage in enumerate(stages):
                table, tally = last, last_tally
                if stage is not stages[-1]:
                    table = self._table(int(1.3 * self._growth[k] * len(keys)), columns.size)
                    tally = np.zeros(3, np.int64)
                table, inputs, roundings = self._drawn(tiles, stage, thresholds[k], table, tally, sums[k])
                size, in_odds[k] = int(tally[kernel.COUNT]), max(in_odds[k], roundings)
                if backwards is not None:
                    backwards[k:] = [partial(self._pulled, tiles, inputs, table, size)]
                tiles = Tiles(table.keys[:size], table.masses[:size])
                if stage is not stages[-1]:
                    made[k] += size
                    in_sums[k] = max(in_sums[k], table.links[:size, 2].max(initial=0))
            last = table
        made[-1], in_sums[-1] = size, last.links[:size, 2].max(initial=0)
        # A term has the error of the odds once for each hit, and that of the first term. Then terms are added.
        roundings = (in_odds + 5) @ (sums[:, kernel.LARGEST] + sums[:, kernel.DEPTH]) + (in_sums + 12).sum()
        return tiles, made, sums[:, kernel.DROPPED] / SCALE, float(roundings)

    def _parts(self) -> list[Tiles]:
        """Tiles that differ in a count which is remembered until the last draw do not merge before it.

        So they go through the draws in parts, and what lies between two draws stays in the cache.
        """
        plan, (keys, masses) = self._plan, self.tiles
        spread = self._growth[:-1].max(initial=0) * len(keys)
        if (
            spread < 2 * _CACHED_TILES
            or not (kept := np.flatnonzero(plan.stages[-2].draw.kept[plan.size :])).size
        ):
            return [self.tiles]
        order = np.argsort(counts := keys[:, plan.columns[plan.size + kept[0]]], kind="stable")
        counts = counts[order]
        cuts = np.unique(np.searchsorted(counts, counts[:: max(int(len(keys) * _CACHED_TILES / spread), 1)]))
        return [Tiles(keys[part], masses[part]) for part in np.split(order, cuts[1:])]

    def _finished(self, states: Ints) -> Ints:
        size = len(self.chain.initial)
        return self.chain.finished(states[:size], states[size:] > 0, self.time)

    def _pulled(
        self, source: Tiles, inputs: _DrawInputs, table: TileTable, made: int, values: Floats
    ) -> Floats:
        table.masses[:made], pulled = values, np.zeros_like(source.masses)
        self._thin(source, inputs, table, pulled, np.array([0, made, 0]), np.zeros(4))
        return np.divide(pulled, source.masses, out=pulled, where=source.masses > 0)

    def _listed(self, rows: int) -> tuple[Ints, Floats, Ints]:
        count = np.count_nonzero(self.tiles.masses)
        self.job.check_memory(24.0 * count * (rows + 2))
        states, masses, places = np.empty((rows, count), np.int64), np.empty(count), np.empty(count, np.int64)
        kernel.listed(self.tiles, self._plan.direction, states, masses, places)
        return states, masses, places

    def fill(self, states: Ints, masses: Floats) -> None:
        """Replace the window by these states. Their masses are times SCALE."""
        plan = self._plan
        if plan.size > len(states):
            states = np.vstack([states, self.chain.held(states, self.time)])
        keys, tally = np.ascontiguousarray(states, np.int64), np.zeros(3, np.int64)
        table = self._table(masses.size // 4, plan.size)
        while kernel.gather(keys, masses, plan.direction, plan.pivot, table, tally) == kernel.FULL:
            table = self._enlarged(table, tally)
        self._take(table, tally)

    def _drawn(
        self, source: Tiles, stage: Stage, threshold: float, table: TileTable, tally: Ints, sums: Floats
    ) -> tuple[TileTable, _DrawInputs, float]:
        """The table with the draw's outcomes added, what the kernel was given, and the odds' roundings."""
        known, counts = (
            OddsTable.of(stage.exit, self._plan.direction, self.time),
            source.keys[:, stage.reads].T,
        )
        classes, odds, log_miss, roundings = known.looked_up(counts, stage.way)
        inputs, tally[kernel.NEXT] = (classes, odds, log_miss, stage.draw, threshold * SCALE), 0
        while outcome := self._thin(source, inputs, table, _FORWARDS, tally, sums):
            if outcome == kernel.INVALID:
                state = known.states(counts[:, tally[kernel.NEXT], None])[:, 0, tally[kernel.LANE]]
                raise stage.exit.at(self.time).fault_in(state.tolist())
            if outcome == kernel.FULL:
                table = self._enlarged(table, tally)
            else:
                self.job.check_memory(32.0 * self._terms.size)
                self._terms = aligned_zeros((4, self._terms.size)).ravel()
        return table, inputs, roundings

    def _thin(
        self, source: Tiles, inputs: _DrawInputs, table: TileTable, pulled: Floats, tally: Ints, sums: Floats
    ) -> int:
        """Run the kernel from the next tile on, for so few tiles at a time that each call is short."""
        tiles_per_call = max(_TERMS_PER_CALL * kernel.TERM_ROW // self._terms.size, 1)
        while True:
            end = tally.item(kernel.NEXT) + tiles_per_call
            terms, made = sums.item(kernel.TERMS), tally.item(kernel.COUNT)
            some = Tiles(source.keys[:end], source.masses[:end])
            outcome = kernel.thin(some, *inputs, table, self._terms, pulled, tally, sums)
            terms, made = sums.item(kernel.TERMS) - terms, tally.item(kernel.COUNT) - made
            self.account(
                0.0, 0.0, _SECONDS_PER_DRAW + terms * _SECONDS_PER_TERM + made * self._seconds_per_tile
            )
            if outcome != kernel.DONE or end >= len(source.keys):
                return outcome
            tally[kernel.NEXT] = end

    def _table(self, tiles: int, width: int) -> TileTable:
        tiles += 256
        self.job.check_memory(2.0 * tiles * (8 * (TILE + width) + 28))
        room = np.empty((tiles + 1) * TILE)
        masses = room[-room.ctypes.data // 8 % 8 :][: tiles * TILE].reshape(tiles, TILE)
        return TileTable(
            np.empty((tiles, width), np.int64), masses, empty_slots(tiles), np.empty((tiles, 3), np.int32)
        )

    def _enlarged(self, table: TileTable, tally: Ints) -> TileTable:
        larger, count = self._table(2 * len(table.keys), table.keys.shape[1]), tally[kernel.COUNT]
        for name in ("keys", "masses", "links"):
            getattr(larger, name)[:count] = getattr(table, name)[:count]
        kernel.enter_all(larger, tally)
        return larger
