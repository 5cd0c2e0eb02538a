"""Runs on a graph that tell of each node: long tables, wide tables, EoN's full data, and lists of transmissions."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints
from markovsir.errors import InvalidData
from markovsir.files import numerals, workbooks
from markovsir.files.cells import TableCells
from markovsir.files.headings import Columns, Naming, listed, tidy
from markovsir.files.model_columns import Vocabulary
from markovsir.files.runs import SUMMARIES, sources_of
from markovsir.files.tables import DataTable, read_cells, where_in
from markovsir.files.tallies import FREQUENCY, unequal_runs, unequal_tables

NODE, STATE, INFECTOR, INFECTEE = "node", "state", "infector", "infectee"
_PREFIX = re.compile(r"^(node|agent|person|n|x)[ _.]?", re.IGNORECASE)
#: What is written for the infector of an initial case, unless a node has that label.
_NOBODY = ("", "none", "na", "nan", "null", "-1", "-")


class NodeRecords(NamedTuple):
    """One entry for each time that a node is mentioned, in the order of the source."""

    source: str
    tables: list[DataTable]
    #: The row of each entry in the tables laid end to end.
    row: Ints
    #: Runs are numbered from 0, and nodes by their positions in the graph. With no column of times, they are inf.
    run: Ints
    time: Floats
    node: Ints
    #: The position of the node's compartment. For transmissions it is that of the infector, or -1 for an initial case.
    value: Ints
    notes: list[str]

    @property
    def are_transmissions(self) -> bool:
        return INFECTOR in self.tables[0]

    def where(self, entry: int) -> str:
        return where_in(self.tables, int(self.row[entry]))


def is_full_data(source: Any) -> bool:
    """Whether it is what EoN gives for one run with return_full_data=True."""
    return hasattr(source, "node_history") and hasattr(source, "G")


def histories(full_data: Any) -> dict[str, list[Any]]:
    """EoN's full data as the columns of a long table."""
    rows = [(*each, node) for node in full_data.G for each in zip(*full_data.node_history(node), strict=True)]
    rows.sort(key=lambda row: row[0])
    return {name: [row[k] for row in rows] for k, name in enumerate(["time", STATE, NODE])}


def node_records(
    source: Any,
    nodes: Sequence[Hashable],
    compartments: Sequence[str],
    vocabulary: Vocabulary,
    columns: Columns,
) -> NodeRecords | None:
    """None if the source has only totals or summaries."""
    notes: list[str] = []
    runs = [source] if is_full_data(source) else source
    if isinstance(runs, list | tuple) and runs and all(map(is_full_data, runs)):
        source = list(map(histories, runs))
    name, sources = sources_of(source, notes)
    others = [*vocabulary.counted, *SUMMARIES, FREQUENCY]
    naming = Naming(["run", "time", NODE, STATE, INFECTOR, INFECTEE, "count"], columns, by_request=others)
    reader = _Reader(nodes, compartments, naming)
    parts: list[tuple[Ints, Ints, Floats, Ints, Ints]] = []
    tables: list[DataTable] = []
    for label, each in sources:
        cells = read_cells(each, naming)
        cells.source = label or cells.source
        if (found := reader.read(cells)) is None and not tables:
            return None
        if found is None or (tables and found[0].columns.keys() != tables[0].columns.keys()):
            raise InvalidData(f"{cells.source} does not have the columns of {tables[0].source}.")
        table, row, node, value = found
        time = table.times("time") if "time" in table else np.full(len(table), np.inf)
        if "time" in table:
            table.check(
                "time", np.isfinite(time), "finite. Give the states in which runs ended without times"
            )
        run = _runs(table, time, is_wide=row.size > len(table))
        if "run" not in table and "time" in table and row.size == len(table):
            _check_one_run(table, time, node)
        order = np.argsort(run, kind="stable")
        for doubt in unequal_runs(table, run[order], order, vocabulary.parameters):
            raise InvalidData(doubt)
        first = parts[-1][1].max() + 1 if parts else 0
        parts.append((row + sum(map(len, tables)), run[row] + first, time[row], node, value))
        tables.append(table)
        notes += table.notes if NODE in table or INFECTOR in table else table.cells.notes
    for doubt in unequal_tables(name, tables, vocabulary.parameters) if name else ():
        raise InvalidData(doubt)
    row, run, time, node, value = map(np.concatenate, zip(*parts, strict=True))
    return NodeRecords(
        name or tables[0].source, tables, row, run, time, node, value, list(dict.fromkeys(notes))
    )


def _runs(table: DataTable, time: Floats, *, is_wide: bool) -> Ints:
    import pandas as pd

    if "run" in table:
        return np.asarray(pd.factorize(table.labels("run"))[0], np.int64)
    if not is_wide:
        return np.zeros(time.size, np.int64)
    return np.cumsum(np.append(False, (time[1:] < time[:-1]) | (time[1:] == np.inf)))


def _check_one_run(table: DataTable, time: Floats, node: Ints) -> None:
    """Within one run, the rows of a node are in order of time, and it starts only once."""
    rows = np.argsort(node, kind="stable")
    earlier, later = time[rows[:-1]], time[rows[1:]]
    is_again = (np.diff(node[rows]) == 0) & ((later < earlier) | (later == time.min()))
    for row in np.sort(rows[1:][is_again])[:1]:
        raise table.error(
            row, None, "this node starts again, as if in another run. Add a column that numbers the runs."
        )


class _Reader:
    def __init__(self, nodes: Sequence[Hashable], compartments: Sequence[str], naming: Naming) -> None:
        self._nodes, self._compartments, self._naming = nodes, compartments, naming
        self._positions = {_text(node): k for k, node in enumerate(nodes)}

    def read(self, cells: TableCells) -> tuple[DataTable, Ints, Ints, Ints] | None:
        """The table and, for each entry, its row, its node and its value."""
        naming = self._naming.within(cells.headings)
        headed = self._headed(cells)
        positions = naming.positions(cells.source, cells.headings, headed.values())
        table, rows = (
            DataTable(cells, positions, {*naming.stated(cells.headings), *headed.values()}),
            np.arange(len(cells)),
        )
        if INFECTOR in table and (INFECTEE in table or NODE in table) and STATE not in table:
            infected = INFECTEE if INFECTEE in table else NODE
            table = table.only(["run", "time", INFECTOR, infected])
            return table, rows, self._nodes_in(table, infected), self._nodes_in(table, INFECTOR)
        if NODE in table and STATE in table and "count" not in table:
            table = table.only(["run", "time", NODE, STATE])
            return table, rows, self._nodes_in(table, NODE), self._states_in(cells, [positions[STATE]])[:, 0]
        if not headed:
            return None
        if missing := [node for k, node in enumerate(self._nodes) if k not in headed]:
            raise InvalidData(
                f"{cells.source} has columns for nodes, but none for the node {checks.shown(missing[0])}."
            )
        states, size = self._states_in(cells, [headed[k] for k in sorted(headed)]), len(headed)
        return (
            table.only(["run", "time"]),
            np.repeat(rows, size),
            np.tile(np.arange(size), rows.size),
            states.ravel(),
        )

    def _headed(self, cells: TableCells) -> dict[int, int]:
        """The column of each node, if most nodes have one. Nodes may be called S, I and R, as totals are."""
        found = {}
        for k, heading in enumerate(cells.headings):
            if (
                node := self._positions.get(heading, self._positions.get(_PREFIX.sub("", heading)))
            ) is not None:
                found[node] = k
        are_totals = all(cells.numbers(k) is not None for k in found.values()) and bool(
            Naming(self._compartments, None).recognised(cells.headings)
        )
        return (
            found
            if 2 * len(found) > len(self._nodes) and not are_totals and not self._naming.is_in_order
            else {}
        )

    def _nodes_in(self, table: DataTable, name: str) -> Ints:
        if len(self._positions) < len(self._nodes):
            raise InvalidData(
                "Two nodes of the graph are written alike, such as 1 and '1'. Give them distinct labels."
            )
        codes, texts = table.cells.texts(table.position(name))
        unknown = [-1 if name == INFECTOR and text.lower() in _NOBODY else -2 for text in texts]
        found = np.take(list(map(self._positions.get, map(tidy, texts), unknown)), codes)
        table.check(name, found > -2, f"one of the graph's nodes, {checks.shown(list(self._nodes))}")
        return np.asarray(found, np.int64)

    def _states_in(self, cells: TableCells, columns: list[int]) -> Ints:
        read = [(codes, list(map(tidy, texts))) for codes, texts in map(cells.texts, columns)]
        labels = list(dict.fromkeys(text for _, texts in read for text in texts))
        # The user's names for what is no heading are for the states.
        stated = self._naming.after(cells.headings, {}).within(labels).positions(cells.source, labels)
        named = Naming(self._compartments, None).positions(cells.source, labels) | stated
        known: Mapping[str, int] = {
            labels[named[name]]: k for k, name in enumerate(self._compartments) if name in named
        }
        states = np.array(
            [np.take([known.get(text, -1) for text in texts], codes) for codes, texts in read]
        ).T
        for row, k in np.argwhere(states < 0)[:1]:
            text = read[k][1][read[k][0][row]]
            raise InvalidData(
                f"{cells.source}, {cells.place_of(row, columns[k])}: a node's state must be one of "
                f"{listed(self._compartments)}, not {text!r}. Say what it stands for, as in "
                f"columns={{{text!r}: {self._compartments[0]!r}}}."
            )
        return states


def _text(node: Hashable) -> str:
    return tidy(numerals.plain(workbooks.cell_text(node)))
