"""The engine for chains on (x, y_0, ..., y_(R-1)), where y_j were infected j steps ago.

A step leads to (x - k, k, y_0, ..., y_(R-2)), so the states with one x, a *level*, send mass only to lower
levels, or with k = 0 to their own for at most R steps. This module routes the mass between levels, and
`fibres` moves it within one. Only states that hold mass are kept.
"""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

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
from markovsir.solvers.binomial.fibres import Level, Packet
from markovsir.solvers.binomial.tables import infection_table

#: Python's own bytes for a packet.
_PACKET_BYTES = 150
#: A level is copied, and its output made, while its packets are still held.
_WORKING_COPIES = 4


class _Post:
    """Packets that wait for their level."""

    def __init__(self) -> None:
        self._packets: dict[int, list[Packet]] = {}
        self._heap: list[int] = []
        self.bytes = 0

    def __len__(self) -> int:
        return len(self._heap)

    def send(self, levels: list[int], packets: list[tuple[int, Packet]]) -> None:
        """Each packet comes with its place in `levels`."""
        waiting = self._packets
        for place, packet in packets:
            if (level := levels[place]) in waiting:
                waiting[level].append(packet)
            else:
                waiting[level] = [packet]
                heapq.heappush(self._heap, -level)
        self.bytes += _bytes_of([packet for _, packet in packets])

    def take_highest(self) -> tuple[int, list[Packet], int]:
        """Its number, its packets, and their bytes."""
        level = -heapq.heappop(self._heap)
        packets = self._packets.pop(level)
        self.bytes -= (size := _bytes_of(packets))
        return level, packets, size


def _bytes_of(packets: list[Packet]) -> int:
    return 8 * sum(map(len, packets)) + _PACKET_BYTES * len(packets)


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
        parts = [
            np.array(np.broadcast_arrays(*x, low + np.arange(mass.size))) for x, low, mass in self.moving
        ]
        return np.concatenate(parts, axis=1), np.concatenate([mass for _, _, mass in self.moving])


@dataclass(frozen=True)
class CohortEngine:
    contagion: Contagion

    def sweep(self, walls: Walls, riders: Riders, tol: float, job: Job) -> Exits:
        allowance, post, tally = Allowance(tol), self._start(riders), self._tally(riders)
        while post:
            self._advance(post, post, walls, riders, allowance, None, tally, job)
            tally.moving.clear()
        return Exits(tally.ended, tally.reached, allowance.spent, tally.roundings)

    def walk(self, walls: Walls, tol: float, steps: float, job: Job) -> Iterator[Moment]:
        allowance, riders, roundings = Allowance(tol), Riders(), 0.0
        now = self._start(riders)
        while now:
            after, tally, levels = _Post(), self._tally(riders), len(now)
            while now:
                self._advance(
                    now, after, walls, riders, allowance, len(now) + steps * max(levels, 20), tally, job
                )
            roundings += tally.roundings
            yield Moment(Exits(tally.ended, tally.reached, allowance.spent, roundings), tally.states)
            now, steps = after, max(steps - 1, 3)

    @cached_property
    def _strides(self) -> Ints:
        """A level is numbered by its x in each group, as digits."""
        sizes = [size + 1 for size in self.contagion.susceptible]
        return np.array([math.prod(sizes[group + 1 :]) for group in range(len(sizes))])

    @cached_property
    def _odds(self) -> Floats:
        return self.contagion.odds_table()

    def _tally(self, riders: Riders) -> _Tally:
        return _Tally(np.zeros((riders.layers, sum(self.contagion.susceptible) + 1)), np.zeros(riders.layers))

    def _start(self, riders: Riders) -> _Post:
        masses, _ = start_masses(self.contagion, riders)
        post = _Post()
        cohorts = [self.contagion.infected] + [0] * (self.contagion.period - 1)
        post.send(
            [int(self._strides @ self.contagion.susceptible)],
            [(0, fibres.of_one_state(cohorts, masses[:, 0]))],
        )
        return post

    def _advance(
        self,
        source: _Post,
        target: _Post,
        walls: Walls,
        riders: Riders,
        allowance: Allowance,
        stages: float | None,
        tally: _Tally,
        job: Job,
    ) -> None:
        """Take the highest level one step on. `stages` is how many times that is still to be done."""
        held = source.bytes + (target.bytes if target is not source else 0)
        number, packets, size = source.take_highest()
        sizes = np.array(self.contagion.susceptible) + 1
        x = tuple((number // self._strides % sizes).tolist())
        job.check_memory(held + _WORKING_COPIES * size)
        level = Level(packets, self.contagion.period, riders, is_sorted=len(x) == 1)
        del packets

        # It moves for y strictly between these.
        below, above = max(0, walls.floor - sum(x)), walls.ceiling
        low, high = max(level.lowest, below + 1), min(level.highest, above - 1)
        while True:
            threshold = allowance.threshold(stages or 1.5 * number + self.contagion.period + 5, level.states)
            table = infection_table(
                x,
                self._odds[:, low : high + 1],
                threshold / SCALE,
                partial(job.check_memory, held),
            )
            by_y, sent, dropped = level.advance(table, low, threshold, job)
            if allowance.spend(dropped):
                break

        first = level.lowest
        tally.reached += by_y[:, max(above - first, 0) :].sum(axis=1)
        stopped = by_y[:, : max(min(below + 1, above) - first, 0)].sum(axis=1)
        if sum(x) <= walls.floor:
            tally.reached += stopped
        else:
            tally.ended[:, sum(x)] += stopped
        moving = by_y[0, low - first : max(high + 1, low) - first]
        tally.moving.append((x, low, moving))
        tally.roundings += float(by_y[0].sum()) * level.roundings(table)
        target.send((number - table.infections @ self._strides).tolist(), sent)
