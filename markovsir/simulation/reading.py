"""A quantity or a condition, read from a log of events.

`cases` and `new(…)` are counted from the moves in the log, so they check the solvers' coordinates as well.
"""

from typing import Any, NamedTuple

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains.chain import Chain
from markovsir.chains.quantities import Condition, Quantity
from markovsir.chains.reactions import ReactionNetwork
from markovsir.epidemic import words
from markovsir.epidemic.epidemic import Epidemic
from markovsir.expressions import trees
from markovsir.expressions.pieces import TIME
from markovsir.simulation.record import Record, Simulator


class LoggedRuns(NamedTuple):
    """The states that some runs pass through, run after run."""

    #: The number of rows of each run, and its first and last row.
    length: Ints
    first: Ints
    last: Ints
    #: When each state is entered, and its counts, with one row for each compartment and any counter.
    times: Floats
    counts: Ints

    @staticmethod
    def of(record: Record, kept: Ints) -> "LoggedRuns":
        length, times, events = record.length[kept], record.event_times, record.events
        if kept.size < record.length.size or length.sum() < times.size:
            rows = np.repeat(np.cumsum(record.length)[kept] - np.cumsum(length), length)
            rows += np.arange(rows.size)
            times, events = times[rows], events[rows]
        ends = np.cumsum(length)
        return LoggedRuns(length, ends - length, ends - 1, times, events.T)

    def first_where(self, holds: Mask) -> tuple[Ints, Mask]:
        """Each run's first row for which this is true, and whether it has one."""
        rows = np.append(np.flatnonzero(holds), holds.size)
        rows = rows[np.searchsorted(rows, self.first)]
        return np.minimum(rows, self.last), rows <= self.last


class LogReader:
    """Its table has a row for each name in the text, and a column for each state in a log."""

    def __init__(
        self, epidemic: Epidemic[Chain], text: Any, *, is_condition: bool, is_timed: bool = False
    ) -> None:
        """Only a condition that `is_timed` may use t."""
        tree = words.parsed(epidemic, text, is_condition=is_condition, time=TIME if is_timed else None)
        self._epidemic, self._names = epidemic, [name for name in trees.names_in(tree) if name != TIME]
        self.text, size = text, max(len(self._names), 1)
        tree = trees.bound(tree, {TIME: TIME} | {name: k for k, name in enumerate(self._names)})
        #: The conditions on the time alone. `condition` reads their indicators from further rows, below the table.
        tree, self.indicated = words.without_time(tree, text, size)
        size += len(self.indicated)
        self.quantity = Quantity.from_expression(tree, text, size)
        self.condition = Condition.from_expression(tree, text, size) if is_condition else None
        roles = epidemic.roles
        self._holder = {k: at for at, members in enumerate(roles.compartments.values()) for k in members}
        self._counters = {
            name: words.counter_of(epidemic, name) for name in self._names if name not in roles.totals
        }

    def logging(self, simulator: Simulator) -> Simulator:
        """The simulator whose log this can read."""
        return simulator.counting(tuple(self._counters.values())) if simulator.counting else simulator

    def table(self, rows: LoggedRuns, earlier_cases: Ints | int, before: Ints | None = None) -> Ints:
        """For runs that go on, `before` is the table of the states in which they were left."""
        roles, table = self._epidemic.roles, np.zeros((max(len(self._names), 1), rows.times.size), np.int64)
        for k, name in enumerate(self._names):
            if name in roles.totals:
                table[k] = people_in(self._epidemic, roles.totals[name], rows.counts)
                continue
            logged = rows.counts[len(roles.compartments) :]
            if len(logged):
                table[k] = logged[list(self._counters).index(name)]
            else:
                table[k, 1:] = np.cumsum(self._moves(name, np.diff(rows.counts)))
            so_far = 0 * rows.first if before is None else before[k]
            if len(logged) and before is None:
                so_far = table[k, rows.first] + earlier_cases * (name == words.CASES)
            elif name == words.CASES and before is None:
                infected = people_in(self._epidemic, roles.infected, rows.counts[:, rows.first])
                so_far = earlier_cases + infected
            table[k] += np.repeat(so_far - table[k, rows.first], rows.length)
        return table

    def is_changed_by(self, network: ReactionNetwork) -> Mask:
        """Whether each reaction, and then each trigger, may change the value."""
        totals, reactions = self._epidemic.roles.totals, network.reactions
        size = max(len(self._names), 1) + len(self.indicated)
        moved, read = np.zeros((size, len(reactions)), np.int64), set[int]()
        for k, name in enumerate(self._names):
            if name in totals:
                moved[k] = network.changes[:, list(totals[name])].sum(axis=1)
            else:
                moved[k] = [
                    sum(move in self._counters[name].counted for move in each.moves) for each in reactions
                ]
            read.update(totals[name] if name in totals else self._counters[name].entered)
        quantities = (
            [each.quantity for each in self.condition.comparisons] if self.condition else [self.quantity]
        )
        is_changed = np.zeros(len(reactions), bool)
        for each in quantities:
            is_changed |= each.of(moved) != each.constant if each.is_linear else moved.any(axis=0)
        by_triggers = [any(species in read for species, _ in each.assignments) for each in network.triggers]
        return np.append(is_changed, np.array(by_triggers, bool))

    def _moves(self, name: str, changes: Ints) -> Ints:
        """How many of a counter's moves are in each change of the compartments. People only move on to the next."""
        moves = np.zeros(changes.shape[1], np.int64)
        for target in {self._holder[target] for _, target in self._counters[name].counted}:
            moves += changes[target:].sum(axis=0)
        return moves


def people_in(epidemic: Epidemic[Chain], species: tuple[int, ...], counts: Ints) -> Ints:
    """The total of some species, which must make up whole compartments."""
    total = np.zeros(counts.shape[1], np.int64)
    for row, members in zip(counts, epidemic.roles.compartments.values(), strict=False):
        if members and members[0] in species:
            total += row
    return total
