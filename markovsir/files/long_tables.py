"""Long tables, which have a row for each compartment at each time, turned into tables with a column for each."""

from collections.abc import Collection
from contextlib import suppress

import numpy as np

from markovsir.arrays import Ints
from markovsir.errors import InvalidData
from markovsir.files.cells import TableCells
from markovsir.files.headings import Naming, listed, tidy, words_of
from markovsir.files.tables import DataTable
from markovsir.files.tallies import FREQUENCY

#: The names of the column that says what a row counts, and of the column that holds the count.
LABEL, VALUE = "state", "count"
_VALUE_WORDS = {"count", "counts", "value", "values", "n", "num", "number", "people", "individuals", "y"}
#: A column with more different texts than this does not list compartments.
_MOST_LABELS = 5000


def widened(table: DataTable, naming: Naming, counted: Collection[str]) -> DataTable | None:
    """The table with a column for each compartment, or None if no column lists any of the names in `counted`."""
    if (label := _label_column(table, naming, counted)) is None:
        return None
    value = _value_column(table, label)
    keys = {name: table.position(name) for name in ("run", "time") if name in table}
    if "time" in table:
        table.times("time")  # Report an invalid time now, before it can look like a missing row.
    cells = _WideCells(table, keys, label, value)
    named = dict(zip(cells.headings, keys, strict=False))
    naming = naming.after(table.cells.headings, named | cells.left_out)
    found = naming.positions(cells.source, cells.headings)
    cells.check_gaps(table.with_column(VALUE, value), [found[name] for name in counted if name in found])
    return DataTable.of(cells, naming)


def _label_column(table: DataTable, naming: Naming, counted: Collection[str]) -> int | None:
    if LABEL in table and LABEL not in counted and table.is_stated(LABEL):
        return table.position(LABEL)
    cells, others = table.cells, naming.after(table.cells.headings, {})
    for column in table.unexplained():
        labels = _tidy_texts(cells, column)[1] if cells.numbers(column) is None else []
        if len(labels) <= _MOST_LABELS and others.within(labels).positions(cells.source, labels).keys() & set(
            counted
        ):
            return column
    return None


def _value_column(table: DataTable, label: int) -> int:
    for name in (VALUE, FREQUENCY):
        if name in table:
            return table.position(name)
    others = {k: heading for k, heading in table.unexplained().items() if k != label}
    fitting = [k for k, heading in others.items() if set(words_of(heading)) <= _VALUE_WORDS] or list(others)
    if len(fitting) == 1:
        return fitting[0]
    heading = table.cells.headings[label]
    if not fitting:
        raise table.lacks(f"a column for the counts of the compartments that {heading!r} lists")
    raise InvalidData(
        f"{table.source}: {heading!r} lists the compartments, but their counts could be in any of "
        f"{listed([others[k] for k in fitting])}. Say which, as in columns={{{others[fitting[-1]]!r}: {VALUE!r}}}."
    )


class _WideCells(TableCells):
    """A wide view of a long table. Each cell points into the long table, so an error can name its line."""

    def __init__(self, table: DataTable, keys: dict[str, int], label: int, value: int) -> None:
        self._long = long = table.cells
        self.source, self.decimal, self.may_be_european = long.source, long.decimal, long.may_be_european
        labels, texts = _tidy_texts(long, label)
        table.with_column(LABEL, label).check(LABEL, np.take(list(map(bool, texts)), labels), "given")
        moment = _joint(np.zeros(len(long), np.int64), *map(long.kinds, keys.values()))
        # A time can repeat, through rounding or in a new run. A compartment's k-th count at a time goes into
        # the k-th row for that time.
        repeat = _earlier_alike(_joint(moment, labels))
        row = _joint(moment, repeat)
        others = [k for k in range(len(long.headings)) if k not in (*keys.values(), label, value)]
        _check_one_stratum(
            table, _joint(moment, labels), row, [k for k in others if k in table.unexplained()]
        )

        rows = np.full((len(texts), int(row.max()) + 1), -1)
        rows[labels, row] = np.arange(len(long))
        self._first = np.unique(row, return_index=True)[1]
        carried = [k for k in others if np.array_equal(kinds := long.kinds(k), kinds[self._first][row])]
        #: For each column, its column in the long table and its rows there. A count that is not listed has -1.
        self._columns = [(k, self._first) for k in (*keys.values(), *carried)] + [
            (value, each) for each in rows
        ]
        self.headings = [long.headings[k] or name for name, k in keys.items()]
        self.headings += [*(long.headings[k] for k in carried), *texts]
        self.left_out = {
            long.headings[k]: None for k in carried if k not in table.unexplained() and long.headings[k]
        }
        by, of = (long.headings[k] or f"column {k + 1}" for k in (label, value))
        self.notes = [*long.notes, f"The table is long: {of!r} holds the count of the compartment in {by!r}."]

    def __len__(self) -> int:
        return self._first.size

    def numbers(self, column: int) -> np.ndarray | None:
        position, rows = self._columns[column]
        values = self._long.numbers(position)
        return None if values is None else np.where(rows < 0, 0, values[rows])

    def texts(self, column: int) -> tuple[Ints, list[str]]:
        import pandas as pd

        position, rows = self._columns[column]
        codes, texts = self._long.texts(position)
        codes, used = pd.factorize(np.where(rows < 0, -1, codes[rows]))
        return codes, ["0" if code < 0 else texts[code] for code in used.tolist()]

    def place(self, row: int) -> str:
        return self._long.place(int(self._first[row]))

    def place_of(self, row: int, column: int) -> str:
        position, rows = self._columns[column]
        return self._long.place_of(int(rows[row] if rows[row] >= 0 else self._first[row]), position)

    def how_to_name(self) -> str:
        return f"It lists {listed(self.headings)}. Name a compartment with columns={{{self.headings[-1]!r}: ...}}."

    def check_gaps(self, table: DataTable, compartments: list[int]) -> None:
        """Check the compartments that have no row at some time.

        Counting by group leaves out empty groups. So a missing row is read as 0 if the total is then constant.
        """
        rows = np.array([self._columns[column][1] for column in compartments])
        if not (rows < 0).any():
            return
        with suppress(InvalidData):
            if not np.ptp(np.where(rows < 0, 0, table.counts(VALUE)[rows]).sum(axis=0)):
                self.notes.append("A compartment that is not listed at a time was taken to be empty.")
                return
        row, missing = np.argwhere(rows.T < 0)[0]
        label = self.headings[compartments[missing]]
        problem = f"there is no row for {label!r} at this time. Give every compartment a row at every time."
        raise table.error(self._first[row], None, problem)


def _tidy_texts(cells: TableCells, column: int) -> tuple[Ints, list[str]]:
    """As `TableCells.texts`, with texts that look the same made one."""
    import pandas as pd

    codes, texts = cells.texts(column)
    merged, distinct = pd.factorize(np.array(list(map(tidy, texts)), dtype=object))
    return merged[codes], distinct.tolist()


def _check_one_stratum(table: DataTable, entry: Ints, row: Ints, columns: list[int]) -> None:
    """Refuse several counts of one compartment at one time, if another column, such as age, tells them apart."""
    if entry.max() + 1 == entry.size:
        return
    for column in columns:
        kinds = table.cells.kinds(column)
        # An index of the rows or of the events tells them apart too, but it has many more values than a group has.
        if _joint(entry, kinds).max() + 1 == entry.size and 2 * (kinds.max() + 1) <= row.max() + 1:
            heading = table.cells.headings[column]
            remedy = (
                "give each its own number"
                if "run" in table
                else f"say so with columns={{{heading!r}: 'run'}}"
            )
            raise InvalidData(
                f"{table.source}: a compartment has several counts at one time, which {heading!r} tells apart. Add "
                f"them up if they are groups of people. If they are runs, {remedy}."
            )


def _joint(first: Ints, *others: Ints) -> Ints:
    """A number for each distinct combination, in order of appearance."""
    import pandas as pd

    for other in others:
        first = pd.factorize(first * (int(other.max()) + 1) + other)[0]
    return first


def _earlier_alike(kinds: Ints) -> Ints:
    import pandas as pd

    return np.asarray(pd.Series(kinds).groupby(kinds).cumcount(), np.int64)
