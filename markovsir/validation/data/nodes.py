"""What each node did, beside the totals, and the spells in which its hazard was constant."""

from typing import NamedTuple, cast

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains.structure import downstream
from markovsir.files.node_histories import NodeHistories
from markovsir.models.graphs.contact_graph import ContactGraph
from markovsir.models.interface import Nodes, nodes_of
from markovsir.numbers.arithmetic import FLOAT
from markovsir.validation.aggregation import distinct, totals
from markovsir.validation.data.paths import Paths
from markovsir.validation.evidence import Evidence
from markovsir.validation.hypothesis import Hypothesis, Unanswered


class Spells(NamedTuple):
    """Added up by node, compartment and infected neighbours. Only the susceptible have any such neighbours."""

    node: Ints
    state: Ints
    neighbours: Ints
    #: The sum of the weights of the edges from those neighbours.
    pressure: Floats
    #: The number of spells that the node ended by moving on, and the first row with such a move.
    moves: Floats
    row: Ints
    #: The least and the most that their total length can be.
    least: Floats
    most: Floats


class Stays(NamedTuple):
    """Each stay in a compartment other than S. If it has not ended, it is longer than `length`."""

    state: Ints
    length: Floats
    #: The most by which rounding has changed the length.
    error: Floats
    has_ended: Mask


def graph_of(hypothesis: Hypothesis) -> Nodes:
    if (nodes := hypothesis.once("nodes", lambda: nodes_of(hypothesis.model))) is None:
        raise Unanswered
    return nodes


def start_shares(hypothesis: Hypothesis) -> Floats:
    """The probability that a node (the column) starts in each compartment, before any condition."""
    nodes, chain = graph_of(hypothesis), hypothesis.epidemic.chain
    states, chances = chain.starts(FLOAT)
    means, sizes = (
        chain.with_rest(states[: hypothesis.epidemic.coordinates]) @ chances,
        np.bincount(nodes.classes),
    )
    return np.array([(means[each].sum(axis=1) / sizes)[nodes.classes] for each in nodes.coordinates.values()])


class NodePaths(Evidence):
    """As evidence, the changes are checked for those that no node can make."""

    data = "paths"

    def __init__(self, histories: NodeHistories, paths: Paths, hypothesis: Hypothesis) -> None:
        self.paths, self.start, self.is_log = paths, histories.start, histories.is_log
        self.labels = graph_of(hypothesis).graph.nodes
        #: 1 if the model's start was put before each run's totals, and otherwise 0.
        self._added = (paths.time.size - len(histories.totals)) // len(paths)
        changes = histories.changes
        self.changes = changes._replace(row=changes.row + self._added * (changes.run + 1))
        self._names, self._spells = paths.epidemic.compartments, dict[ContactGraph, Spells]()
        self._is_stepped = bool(hypothesis.step)

    @property
    def has_start(self) -> bool:
        return not (self._added or self.paths.time[self.paths.first].any())

    @property
    def has_every_move(self) -> bool:
        paths = self.paths
        if self._is_stepped:
            return paths.has_every_state and (self.is_log or paths.are_single_steps)
        return paths.is_event_log and bool(np.diff(self.changes.row).all())

    def states_in(self, rows: Ints) -> Ints:
        """The compartment of each node (the column) in one row of each run."""
        states, changes = self.start.copy(), self.changes
        done = np.flatnonzero(changes.row <= rows[changes.run])[::-1]
        last = done[np.unique((changes.run * len(self.labels) + changes.node)[done], return_index=True)[1]]
        states[changes.run[last], changes.node[last]] = changes.after[last]
        return states

    def impossible(self, hypothesis: Hypothesis) -> list[str]:
        changes, flows, size = self.changes, self.paths.view.flows, len(self._names)
        can = np.array([np.isin(np.arange(size), list(downstream([k], flows))) for k in range(size)])
        return self.shown(~can[changes.before, changes.after], "cannot go")

    def shown(self, is_wrong: Mask, how: str) -> list[str]:
        """A sentence on the first of these changes, if there are any."""
        _, rows, nodes, before, after = (each[is_wrong] for each in self.changes)
        if not rows.size:
            return []
        move = f"from {self._names[before[0]]} to {self._names[after[0]]}"
        return [self.paths.shown(rows, f"the node {checks.shown(self.labels[nodes[0]])} {how} {move}")]

    def spells(self, graph: ContactGraph) -> Spells:
        if graph not in self._spells:
            self._spells[graph] = self._spells_on(graph)
        return self._spells[graph]

    def stays(self) -> Stays:
        run, row, node, _, state = self._entries()
        order = np.lexsort((row, node, run))
        run, row, state = run[order], row[order], state[order]
        has_ended = np.append(np.diff(run * len(self.labels) + node[order]) == 0, False)
        end, kept = self.paths.time[np.where(has_ended, np.roll(row, -1), self.paths.last[run])], state > 0
        return Stays(
            state[kept], (end - self.paths.time[row])[kept], self._errors(end[kept]), has_ended[kept]
        )

    def _entries(self) -> tuple[Ints, Ints, Ints, Ints, Ints]:
        """The changes, after one from -1 for each node at each start."""
        run, node = np.indices(self.start.shape).reshape(2, -1)
        starts = run, self.paths.first[run] + self._added, node, np.full(run.size, -1), self.start.ravel()
        return cast(tuple[Ints, Ints, Ints, Ints, Ints], tuple(map(np.append, starts, self.changes)))

    def _errors(self, times: Floats) -> Floats:
        return 0 * times if self._is_stepped else self.paths.resolution.widths(times)

    def _spells_on(self, graph: ContactGraph) -> Spells:
        """A spell begins with each change of a node, and each time that a neighbour becomes or ceases to be I."""
        import pandas as pd

        paths, infectious, size = self.paths, self._names.index("I"), len(self.labels)
        run, row, node, before, after = self._entries()
        signs = (after == infectious).astype(np.int64) - (before == infectious)
        bounds = np.searchsorted(graph.sources, np.arange(size + 1))
        degrees = np.diff(bounds)[node] * (signs != 0)
        checks.fits_in_memory("The runs, with each change at each of its edges,", 16 * int(degrees.sum()))
        cause = np.repeat(np.arange(run.size), degrees)
        edge = (bounds[node] - np.cumsum(degrees) + degrees)[cause] + np.arange(cause.size)
        weights, nothing = np.array(graph.weights, float), np.zeros(run.size, np.int64)
        # A node's own change comes before those of its neighbours in the same step, which it did not yet see.
        who = np.append(run * size + node, run[cause] * size + graph.targets[edge])
        order = np.lexsort((row := np.append(row, row[cause]), who))
        who, row, is_own = who[order], row[order], order < run.size
        state = after[order[np.maximum.accumulate(np.arange(order.size) * is_own)]]
        neighbours, pressure = (
            pd.Series(np.append(nothing, each)[order]).groupby(who).cumsum().to_numpy() * (state == 0)
            for each in (signs[cause], signs[cause] * weights[graph.kinds[edge]])
        )
        pressure = np.where(neighbours > 0, np.maximum(pressure, weights.min(initial=np.inf)), 0.0)
        goes_on, last = np.append(who[1:] == who[:-1], False), paths.last[who // size]
        end_row = np.where(goes_on, np.roll(row, -1), last)
        end, is_move = paths.time[end_row], goes_on & np.roll(is_own, -1)
        length, error = end - paths.time[row], self._errors(end)
        # Unless its last row says so, a log does not tell how long a run was watched after its last change.
        is_closed = ~np.isin(paths.last, self.changes.row) | (self._is_stepped and not self.is_log)
        unseen = np.where(goes_on | is_closed[who // size], 0, paths.time.max() - end)
        kind, each = distinct(who % size, state, neighbours, pd.factorize(pressure)[0])
        first_rows = np.zeros(each.size, np.int64)
        first_rows[kind[is_move][::-1]] = end_row[is_move][::-1]
        return Spells(
            who[each] % size,
            state[each],
            neighbours[each],
            pressure[each],
            totals(kind, is_move),
            first_rows,
            totals(kind, np.maximum(length - error, 0)),
            totals(kind, length + error + unseen),
        )
