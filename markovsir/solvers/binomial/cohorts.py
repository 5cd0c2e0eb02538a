"""The engine for chains on (x, y_0, ..., y_(R-1)), where y_j were infected j steps ago.

A step leads to (x - k, k, y_0, ..., y_(R-2)), so the states with one x, a *level*, send mass only to lower
levels, or with k = 0 to their own for at most R steps. This module routes the mass between levels, and
`levels` takes one a step on. Only states that hold mass are kept.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.jobs import Job
from markovsir.solvers.binomial import fibres
from markovsir.solvers.binomial.engine import (
    SCALE,
    Allowance,
    Contagion,
    Exits,
    Moment,
    Riders,
    Walls,
    start_masses,
)
from markovsir.solvers.binomial.levels import Level
from markovsir.solvers.binomial.post import Post
from markovsir.solvers.binomial.store import Store
from markovsir.solvers.binomial.tables import infection_table


@dataclass
class _Tally:
    """What has become of the mass, in a sweep or in one step."""

    ended: Floats
    reached: Floats
    roundings: float = 0.0

    def __post_init__(self) -> None:
        #: For each level, its x by group, its lowest y that moves, and the mass from there up.
        self.moving: list[tuple[tuple[int, ...], int, Floats]] = []

    def states(self) -> tuple[Ints, Floats]:
        xs, lows, masses = zip(*self.moving, strict=True)
        sizes = np.array([mass.size for mass in masses])
        ys = np.arange(sizes.sum()) + np.repeat(np.array(lows) - (np.cumsum(sizes) - sizes), sizes)
        return np.vstack([np.repeat(xs, sizes, axis=0).T, ys]), np.concatenate(masses)


class CohortEngine:
    def __init__(self, contagion: Contagion, job: Job, room: float) -> None:
        """It makes room for so many bytes of packets."""
        self._contagion, self._job, self._odds = contagion, job, contagion.odds([0])
        self._store = Store(room, job.check_memory)
        #: A level is numbered by its x in each group, as digits.
        self._bases = [size + 1 for size in contagion.susceptible]
        self._strides = [math.prod(self._bases[group + 1 :]) for group in range(len(self._bases))]

    def sweep(self, walls: Walls, riders: Riders, tol: float) -> Exits:
        allowance, post, tally = Allowance(tol), self._start(riders), self._tally(riders)
        while post:
            self._advance(post, post, walls, riders, allowance, None, tally)
            tally.moving.clear()
        return Exits(tally.ended, tally.reached, allowance.spent, tally.roundings)

    def walk(self, walls: Walls, tol: float, steps: float, horizon: float) -> Iterator[Moment]:
        allowance, riders, roundings = Allowance(tol), Riders(), 0.0
        now = self._start(riders)
        while now:
            after, tally, levels = Post() if horizon > 0 else None, self._tally(riders), now.count_levels()
            for left in range(levels, 0, -1):
                self._advance(now, after, walls, riders, allowance, left + steps * max(levels, 20), tally)
            roundings += tally.roundings
            yield Moment(Exits(tally.ended, tally.reached, allowance.spent, roundings), tally.states)
            now, steps, horizon = after or Post(), max(steps - 1, 3), horizon - 1

    def _tally(self, riders: Riders) -> _Tally:
        layers = riders.layers
        return _Tally(np.zeros((layers, sum(self._contagion.susceptible) + 1)), np.zeros(layers))

    def _odds_for(self, ys: range) -> Floats:
        """They are slow to work out, and most epidemics never have everybody infected at once."""
        if ys and ys.stop > (known := self._odds.shape[1]):
            everybody = sum(self._contagion.susceptible) + self._contagion.infected
            more = range(known, min(ys.stop + known // 8, everybody + 1))
            self._odds = np.hstack([self._odds, self._contagion.odds(more)])
        return self._odds[:, ys.start : ys.stop]

    def _start(self, riders: Riders) -> Post:
        masses, _ = start_masses(self._contagion, riders)
        cohorts = [self._contagion.infected] + [0] * (self._contagion.period - 1)
        post = Post()
        packet = fibres.of_one_state(cohorts, masses[:, 0])
        (address,) = self._store.reserve(np.array([packet.size]))
        self._store.floats[address : address + packet.size] = packet
        post.send(np.array([math.prod(self._bases) - 1]), np.array([[address]]))
        return post

    def _advance(
        self,
        source: Post,
        target: Post | None,
        walls: Walls,
        riders: Riders,
        allowance: Allowance,
        stages: float | None,
        tally: _Tally,
    ) -> None:
        """Take the highest level one step on. `stages` is how many times that is still to be done.

        With no target, its mass is only counted.
        """
        store, period = self._store, self._contagion.period
        number, addresses = source.take_highest()
        x = tuple(number // stride % base for stride, base in zip(self._strides, self._bases, strict=True))
        check_memory = partial(self._job.check_memory, store.bytes, source.bytes)
        level = Level(store, addresses, period, riders, is_sorted=len(x) == 1)

        # It moves for y strictly between these.
        below, above = max(0, walls.floor - sum(x)), walls.ceiling
        first, end = level.lowest, level.highest + 1
        ys = range(low := max(first, below + 1), max(min(end, above), low))
        odds = self._odds_for(range(0) if target is None else ys)
        while True:
            threshold = allowance.threshold(stages or 1.5 * number + period + 5, level.states)
            table = infection_table(x, self._strides, odds, low, threshold / SCALE, check_memory)
            by_y, sent, dropped = level.advance(table, threshold, self._job)
            if allowance.spend(dropped):
                break
            store.release(sent)
        store.release(addresses)
        if target is not None:
            target.send(number - table.falls, sent)

        if end > above:
            tally.reached += by_y[:, max(above - first, 0) :].sum(axis=1)
        if first <= below:
            stopped = by_y[:, : max(min(below + 1, above) - first, 0)].sum(axis=1)
            if sum(x) <= walls.floor:
                tally.reached += stopped
            else:
                tally.ended[:, sum(x)] += stopped
        tally.moving.append((x, low, by_y[0, low - first : ys.stop - first]))
        tally.roundings += float(by_y[0].sum()) * level.roundings(table)
