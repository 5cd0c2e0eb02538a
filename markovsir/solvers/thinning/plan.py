"""The order of the draws of a step, and what a window must remember between them.

Each draw reads the counts from before the step. No order gives that by itself, since infection and recovery both read
and change I. So a key has the coordinates of the new state as far as it is drawn, and beside them those old counts that
a later draw still needs. An old count is forgotten after its last use, which lets the tiles that differ in it merge.
"""

import threading
from collections.abc import Hashable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.chains.hashing import StateNumbers
from markovsir.chains.stepped_chain import SteppedChain
from markovsir.chains.stepping import Exit
from markovsir.chains.structure import BIRTH
from markovsir.runtime.vectors import TILE
from markovsir.solvers.thinning.kernel import Draw

#: A table of odds starts afresh beyond this many tiles, and an exit keeps at most so many tables.
_MOST_CLASSES, _MOST_TABLES = 200_000, 16


class Stage(NamedTuple):
    exit: Exit
    #: Which of the exit's ways is drawn.
    way: int
    #: The entries of a key that hold the old counts which the exit reads.
    reads: list[int]
    draw: Draw


class Plan(NamedTuple):
    #: The number of coordinates of a state, with one more for each trigger: whether its condition holds.
    size: int
    #: A state's key is `state[columns]`.
    columns: Ints
    #: The direction of the lanes among the states, and a coordinate in which that is 1.
    direction: Ints
    pivot: int
    stages: list[Stage]


def plan_of(chain: SteppedChain, lanes: tuple[Ints, int] | None = None) -> Plan:
    """`lanes` may give the direction and the pivot. Chains that differ only in their starts share a plan."""
    if lanes is None and any(not each.counted for each in chain.hidden):
        lanes = _through_the_start(chain)
    key = Plan, tuple(each.counted for each in chain.hidden), lanes and (lanes[0].tobytes(), lanes[1])
    if (plan := chain.stepping.kept.get(key)) is None:
        plan = chain.stepping.kept[key] = _planned(chain, lanes)
    return plan


def _through_the_start(chain: SteppedChain) -> tuple[Ints, int]:
    """A hidden coordinate may keep a total from the start. The lanes are then full only if they change it too."""
    species, starts = chain.stepping.species, chain.start_distribution.states
    direction, pivot = _direction(
        chain, _ordered(chain), len(starts) + len(chain.continuous.network.triggers)
    )
    sample = starts[:, :: starts.shape[1] // 200 + 1]
    sample = (sample - sample[:, :1]).T
    weights = np.linalg.lstsq(sample[:, :species], sample[:, species:])[0]
    is_total = np.abs(sample[:, :species] @ weights - sample[:, species:]).max(axis=0) < 1e-6
    direction[species : len(starts)] = np.rint(direction[:species] @ weights) * is_total
    return direction, pivot


def _planned(chain: SteppedChain, given: tuple[Ints, int] | None) -> Plan:
    size, exits = len(chain.initial) + len(chain.continuous.network.triggers), _ordered(chain)
    ways = [(exit, way) for exit in exits for way in range(len(exit.reactions))]
    changes = [
        np.pad(chain.change_of(exit.reactions[way]), (0, size - len(chain.initial))) for exit, way in ways
    ]
    # A count can be read from the new state until a draw changes it, and so can trials until somebody arrives.
    known: dict[Hashable, int] = {}
    last_use: dict[int, int] = {}

    def column(name: Hashable, species: int, is_changed: bool, stage: int) -> int:
        if not is_changed:
            return species
        known[name] = species
        last_use[number := size + list(known).index(name)] = stage
        return number

    uses = []
    for stage, (exit, _) in enumerate(ways):
        reads = [column(("old", k), k, any(each[k] for each in changes[:stage]), stage) for k in exit.reads]
        has_arrivals = exit.source != BIRTH and any(each[exit.source] > 0 for each in changes[:stage])
        uses.append((reads, column(("left", exit.source), exit.source, has_arrivals, stage)))
    columns = np.array([*range(size), *known.values()])
    direction, pivot = given or _direction(chain, exits, size)
    stages = []
    for stage, ((exit, way), (reads, trials)) in enumerate(zip(ways, uses, strict=True)):
        kept = np.array([k < size or last_use[k] > stage for k in range(columns.size)], np.int64)
        taken = [-(name == ("left", exit.source)) for name in known]
        change = np.append(changes[stage], np.array(taken, np.int64))
        lanes, shift = direction[columns] * kept, int(change[pivot])
        slope = int(direction[exit.source]) if exit.source != BIRTH else 0
        draw = Draw(lanes, pivot, kept, change * kept - shift * lanes, shift, trials, slope)
        stages.append(Stage(exit, way, reads, draw))
    return Plan(size, columns, direction, pivot, stages)


def _ordered(chain: SteppedChain) -> list[Exit]:
    """Each time the exit after which the fewest old counts must be remembered. Births have nothing to remember."""
    waiting, changed, order = list(chain.stepping.exits), set[int](), []

    def touched(exit: Exit) -> set[int]:
        return {k for each in exit.reactions for k in (*each.reactants, *each.products)}

    def burden(exit: Exit) -> tuple[int, int]:
        needed = {k for other in waiting if other is not exit for k in (*other.reads, other.source)}
        return len(needed & (changed | touched(exit))), -len(exit.reads)

    while waiting:
        waiting.remove(best := min(waiting, key=burden))
        order.append(best)
        changed |= touched(best)
    return order


def _direction(chain: SteppedChain, exits: list[Exit], size: int) -> tuple[Ints, int]:
    """The lanes move people from the first species that is drawn from to the last that they can reach."""
    direction, species = np.zeros(size, np.int64), chain.stepping.species
    pivot = next(
        (each.source for each in exits if each.source != BIRTH), exits[0].reactions[0].target if exits else 0
    )
    direction[pivot] = 1
    if all(min(move) >= 0 for move in chain.stepping.rates.possible_moves):
        leads = chain.structure.leads[:species, :species]
        reached = [k for k in np.flatnonzero(leads[pivot]).tolist() if k != pivot]
        if reached:
            direction[min(reversed(reached), key=lambda k: leads[k].sum())] = -1
    return direction, pivot


@dataclass
class OddsTable:
    """The odds of an exit's ways along the lanes of a tile, for each distinct value of the counts that it reads."""

    exit: Exit
    direction: Ints
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def __post_init__(self) -> None:
        self._numbers = StateNumbers(len(self.exit.reads))
        #: The odds and the logarithms of missing, by way, class and lane. Then each class's roundings.
        self._values, self._roundings = np.empty((2, len(self.exit.reactions), 0, TILE)), np.empty(0)

    @staticmethod
    def of(exit: Exit, direction: Ints, time: Fraction) -> "OddsTable":
        tables = exit.stepping.kept.setdefault(
            (OddsTable, exit, direction[: exit.stepping.species].tobytes()), {}
        )
        now = exit.at(time)
        key = repr(now.hazards) if exit.is_timed else ""
        if (table := tables.get(key)) is None or table._numbers.count > _MOST_CLASSES:
            if len(tables) >= _MOST_TABLES:
                tables.clear()
            table = tables[key] = OddsTable(now, direction[: exit.stepping.species])
        return table  # type: ignore[no-any-return]

    def looked_up(self, counts: Ints, way: int) -> tuple[Ints, Floats, Floats, float]:
        """The class of each column of `counts`, the odds and logarithms of each class, and their most roundings."""
        with self._lock:
            if self.exit.reads or not self._numbers.count:
                known = self._numbers.count
                try:
                    classes = self._numbers.enter(counts)
                    if self._numbers.count > known:
                        self._extend(known)
                except BaseException:  # Ctrl-C must not leave classes without values.
                    self.__post_init__()
                    raise
            else:
                classes = np.zeros(counts.shape[1], np.int64)
            roundings = float(self._roundings[classes].max(initial=0))
            return classes, self._values[0, way], self._values[1, way], roundings

    def states(self, counts: Ints) -> Ints:
        """By species, tile and lane. The counts that are not read mean nothing."""
        states = np.zeros((self.direction.size, counts.shape[1], TILE), np.int64)
        reads = self.exit.reads
        states[reads] = counts[:, :, None] + self.direction[reads, None, None] * np.arange(TILE)
        return states

    def _extend(self, known: int) -> None:
        count, states = self._numbers.count, self.states(self._numbers.rows[known:].T)
        states = states if self.direction[self.exit.reads].any() else states[:, :, :1]
        odds, log_miss, roundings = self.exit.odds(states.reshape(len(states), -1))
        if count > self._roundings.size:
            self._values = np.pad(self._values, ((0, 0), (0, 0), (0, count), (0, 0)))
            self._roundings = np.pad(self._roundings, (0, count))
        self._values[:, :, known:count] = np.array([odds, log_miss]).reshape(2, len(odds), count - known, -1)
        self._roundings[known:count] = np.nan_to_num(roundings).reshape(count - known, -1).max(axis=1)
