"""The end of an epidemic among many groups, with one infective at a time.

The end does not depend on who infects when (Ludwig, 1975). So latent stages are skipped, and one infective lives
through its stages while the others wait. An infective with nobody left to infect is forgotten. A state is then: the
number in each pool, the number waiting in each group, and the current infective if that is beyond its first stage. It
is packed into the bits of one integer, in this order.

With at most m stages, each event lowers (m + 1) (those in pools) + (stages still to be lived through). The states are
visited by that level, so only a few levels are held at a time. Nothing is subtracted, unlike in the triangular
equations of Ball (1986), so each probability is right relative to itself.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from markovsir.arrays import Ints, Numbers
from markovsir.chains.groups import Subpopulation
from markovsir.numbers.arithmetic import FLOAT, Arithmetic

#: The bits that one table look-up reads, and the states that are worked on at a time.
_TABLE_BITS, _BATCH = 11, 2**15
#: For each state that waits to be merged and visited.
BYTES_PER_STATE = 70


class InfectiousStage(NamedTuple):
    group: int
    leaving: Fraction
    #: The rate of infecting one person in each group's pool, where that is not 0.
    infection: dict[int, Fraction]
    #: The number of stages from this one on.
    remaining: int


@dataclass(frozen=True)
class NaturalHistory:
    """What a group's people do that matters for the end."""

    pool: int
    #: The species in which they have all their infectious stages before them, and the one in which they end.
    waiting: tuple[int, ...]
    last: int
    stages: tuple[InfectiousStage, ...]


def natural_histories(groups: Sequence[Subpopulation]) -> list[NaturalHistory]:
    """The groups must have no cycles."""
    infected: dict[int, dict[int, Fraction]] = defaultdict(dict)
    for k, group in enumerate(groups):
        for species, rate in group.infection.items():
            infected[species][k] = rate
    histories = []
    for k, (path, _, leaving) in enumerate(groups):
        infectious = [j for j, species in enumerate(path) if infected[species]] or [len(path) - 1, 0]
        first, last = infectious[0], infectious[-1]
        stages = (
            InfectiousStage(k, leaving[j - 1], infected[path[j]], last - j + 1)
            for j in range(first, last + 1)
        )
        histories.append(NaturalHistory(path[0], path[1 : first + 1], path[-1], tuple(stages)))
    return histories


class Ends(NamedTuple):
    #: The packed counts of the pools, and the probability of each.
    keys: Numbers
    masses: Numbers
    #: For floats: the most roundings in a probability, and the number of products that may have underflowed.
    roundings: int
    underflows: int


class OneAtATime:
    def __init__(self, histories: Sequence[NaturalHistory], sizes: Sequence[int]) -> None:
        """`sizes` has the most people that each group can have in its pool, or waiting."""
        self._histories, widths = histories, [int(size).bit_length() for size in sizes]
        self._bits = bits = sum(widths)
        # The first stage of the group k has the number k, and the later stages follow. A group that infects nobody gets
        # a first stage too, which is never visited.
        firsts = [
            each.stages[0] if each.stages else InfectiousStage(k, Fraction(1), {}, 1)
            for k, each in enumerate(histories)
        ]
        self._stages = firsts + [stage for each in histories for stage in each.stages[1:]]
        seconds = len(histories) + np.cumsum([0] + [len(each.stages[1:]) for each in histories])[:-1]
        following = np.append(seconds, np.arange(len(histories), len(self._stages)) + 1)
        remaining = np.array([stage.remaining for stage in self._stages])
        key_bits = 2 * bits + (len(self._stages).bit_length() if remaining.max() > 1 else 0)
        self._dtype: Any = np.int64 if key_bits < 63 else object
        self._shifts = np.cumsum([0, *widths[:-1]]).astype(self._dtype)
        self._units, self._caps = 1 << self._shifts, (1 << np.array(widths, self._dtype)) - 1
        self._group = np.array([stage.group for stage in self._stages])
        self._following = np.where(remaining > 1, following, 0).astype(self._dtype)
        self._remaining = np.where(np.arange(remaining.size) < len(histories), 0, remaining)
        self._depth = remaining.max()
        self._fields = self._caps << self._shifts
        infectors: list[int] = [0] * len(histories)
        for stage in self._stages:
            for k in stage.infection:
                infectors[k] |= int(self._fields[stage.group])
        self._owner = np.repeat(np.arange(len(histories)), widths)
        self._powers = 1 << np.arange(bits).astype(self._dtype)
        self._infectors = _by_bits(np.bitwise_or, np.array(infectors, self._dtype)[self._owner])
        self._people = _by_bits(np.add, (self._powers >> self._shifts[self._owner]).astype(np.int64))

    def pools(self, keys: Numbers) -> Ints:
        """The count of each group's pool, with a column for each key."""
        return np.asarray((keys >> self._shifts[:, None]) & self._caps[:, None], np.int64)

    def ends(
        self, starts: Ints, masses: Numbers, arithmetic: Arithmetic, report: Callable[[int, float], None]
    ) -> Ends:
        """From states with the count of every species, one per column. The masses are working numbers.

        After each batch, `report` is told the number of states that were visited and the bytes that are held.
        """
        pools = np.array([starts[each.pool] for each in self._histories], self._dtype)
        waiting = np.array([starts[list(each.waiting)].sum(axis=0) for each in self._histories], self._dtype)
        keys = ((pools + (waiting << self._bits)) << self._shifts[:, None]).sum(axis=0)
        step = _StageRates(self._stages, arithmetic)
        levels: dict[int, list[tuple[Numbers, Numbers]]] = defaultdict(list)
        held = self._add_to_levels(levels, keys, masses)
        ended, roundings, underflows = [], 0, 0
        while levels:
            parts = levels.pop(max(levels))
            keys, masses, terms = _merged(parts, arithmetic)
            is_over = keys >> self._bits == 0
            ended.append((keys[is_over], masses[is_over]))
            keys, masses = keys[~is_over], masses[~is_over]
            for k in range(0, keys.size, _BATCH):
                targets, flows = self._transitions(keys[k : k + _BATCH], masses[k : k + _BATCH], step)
                if arithmetic == FLOAT:
                    underflows += int(np.count_nonzero(flows < 1e-300))
                held += self._add_to_levels(levels, targets, flows)
                memory = held * BYTES_PER_STATE * (1 if self._dtype is np.int64 else 3)
                report(min(keys.size - k, _BATCH), memory)
            held -= sum(part[0].size for part in parts) - ended[-1][0].size
            roundings += terms + step.roundings
        keys, masses = map(np.concatenate, zip(*ended, strict=True))
        return Ends(keys, masses, roundings, underflows)

    def _transitions(self, keys: Numbers, masses: Numbers, step: "_StageRates") -> tuple[Numbers, Numbers]:
        """The state after each next event of the current infective, and the mass that goes there."""
        bits = self._bits
        waiting, later = (keys >> bits) & ((1 << bits) - 1), (keys >> 2 * bits).astype(np.int64)
        stage = np.where(later > 0, later, self._owner[np.searchsorted(self._powers, waiting & -waiting)])
        total, infections = step.leaving[stage], []
        for degree, (groups, rates) in enumerate(zip(step.groups, step.rates, strict=True)):
            rows = np.flatnonzero(step.degrees[stage] > degree)
            if not rows.size:
                break
            group = groups[stage[rows]]
            counts = ((keys[rows] >> self._shifts[group]) & self._caps[group]).astype(np.int64)
            rows, group, counts = rows[counts > 0], group[counts > 0], counts[counts > 0]
            rate = rates[stage[rows]] * step.arithmetic.counts(counts)
            total[rows] += rate
            infections.append((rows, self._units[group], rate))
        # A stage that is never left has infected all that it can once nobody is in reach, and may then be forgotten.
        is_spent = step.is_endless[stage]
        for rows, _, _ in infections:
            is_spent[rows] = False
        total[is_spent] = step.arithmetic.number(1)
        rows = np.flatnonzero(is_spent | ~step.is_endless[stage])
        leaving = np.where(is_spent[rows], total[rows], step.leaving[stage[rows]])
        moved = np.where(
            later[rows] > 0, later[rows].astype(self._dtype) << bits, self._units[self._group[stage[rows]]]
        )
        targets = [keys[rows] - (moved << bits) + (self._following[stage[rows]] << 2 * bits)]
        targets += [keys[rows] - unit + (unit << bits) for rows, unit, _ in infections]
        flows = [
            masses[rows] * (rate / total[rows]) for rows, _, rate in [(rows, None, leaving), *infections]
        ]
        return np.concatenate(targets), np.concatenate(flows)

    def _add_to_levels(
        self, levels: dict[int, list[tuple[Numbers, Numbers]]], keys: Numbers, masses: Numbers
    ) -> int:
        """Forget the infectives that can infect nobody, and add each state to its level. Returns their number."""
        bits = self._bits
        pools, later = keys & ((1 << bits) - 1), (keys >> 2 * bits).astype(np.int64)
        able = self._infectors(pools)
        waiting = (keys >> bits) & able
        level = (self._depth + 1) * self._people(pools) + self._depth * self._people(waiting)
        keys = pools | (waiting << bits)
        if self._depth > 1:
            later[able & self._fields[self._group[later]] == 0] = 0
            keys, level = keys | (later.astype(self._dtype) << 2 * bits), level + self._remaining[later]
        for number, rows in _runs(level):
            levels[number].append((keys[rows], masses[rows]))
        return int(keys.size)


class _StageRates:
    """The rates of the stages as working numbers. Row d of a table is about each stage's neighbour number d."""

    def __init__(self, stages: Sequence[InfectiousStage], arithmetic: Arithmetic) -> None:
        self.arithmetic, self.degrees = arithmetic, np.array([len(each.infection) for each in stages])
        self.leaving = arithmetic.array(arithmetic.number(each.leaving) for each in stages)
        self.is_endless = np.array([each.leaving == 0 for each in stages])
        self.groups = np.zeros((self.degrees.max(), len(stages)), np.int64)
        self.rates: Numbers = np.zeros(self.groups.shape, arithmetic.dtype)
        for k, each in enumerate(stages):
            self.groups[: self.degrees[k], k] = list(each.infection)
            self.rates[: self.degrees[k], k] = arithmetic.array(
                map(arithmetic.number, each.infection.values())
            )
        #: Two in a rate, those and one for each term in the total, a quotient and a product.
        self.roundings = 2 + (2 + len(self.groups)) + 2


def _by_bits(join: np.ufunc, values: Numbers) -> Callable[[Numbers], Numbers]:
    """The function that joins the values of the bits that are set in each key."""
    tables = []
    for first in range(0, values.size, _TABLE_BITS):
        table = np.zeros(1, values.dtype)
        for value in values[first : first + _TABLE_BITS]:
            table = np.append(table, join(table, np.full(1, value, values.dtype)))
        tables.append(table)

    def joined(keys: Numbers) -> Numbers:
        result = np.zeros(keys.size, values.dtype)
        for k, table in enumerate(tables):
            bits = (keys >> k * _TABLE_BITS) & (table.size - 1)
            join(result, table[bits.astype(np.int64, copy=False)], result)
        return result

    return joined


def _runs(levels: Ints) -> Iterator[tuple[int, Ints]]:
    """Each distinct level with its positions."""
    lowest = int(levels.min())
    above = levels - lowest
    # NumPy sorts short integers by radix.
    order = np.argsort(above.astype(np.min_scalar_type(above.max())), kind="stable")
    edges = np.flatnonzero(np.diff(above[order], prepend=-1, append=-1)).tolist()
    for first, end in pairwise(edges):
        yield lowest + int(above[order[first]]), order[first:end]


def _merged(parts: list[tuple[Numbers, Numbers]], arithmetic: Arithmetic) -> tuple[Numbers, Numbers, int]:
    """The distinct keys, the total mass of each, and the most terms in a total."""
    keys, masses = (np.concatenate(each) for each in zip(*parts, strict=True))
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    firsts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    totals = np.add.reduceat(masses[order], firsts)
    if not arithmetic.is_numeric:
        totals = arithmetic.array(map(arithmetic.tidy, totals))
    return keys[firsts], totals, int(np.diff(firsts, append=keys.size).max())
