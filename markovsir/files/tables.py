"""A user's table, as checked columns under the names that the caller understands."""

import os
from collections.abc import Collection, Iterable, Mapping
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.checks import shown
from markovsir.errors import InvalidData
from markovsir.files import netlogo, numerals
from markovsir.files.cells import FrameCells, TableCells, file_cells
from markovsir.files.dates import UnclearDate, is_date, moments
from markovsir.files.headings import Columns, Naming, listed

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any]"

#: A float can hold every whole number up to this one.
_LARGEST_WHOLE = 2**53
_CANNOT_FIND = ": cannot find "
_NOT_OBSERVED = ("", "na", "n/a", "#n/a", "nan", "null", "none", "missing", ".", "-", "?")
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average", "median")


def read_table(source: Source, names: Iterable[str], columns: Columns = None) -> "DataTable":
    """Read a file or a DataFrame, and find which of `names` it has columns for. None need be there."""
    naming = Naming(names, columns)
    return DataTable.of(read_cells(source, naming), naming)


def is_lack(error: InvalidData) -> bool:
    """Whether the error says only that a column is missing, so that the table may be of another kind."""
    return _CANNOT_FIND in str(error)


def read_cells(source: Source, naming: Naming) -> TableCells:
    import pandas as pd

    if isinstance(source, Mapping):
        try:
            source = pd.DataFrame(source)
        except ValueError:
            raise InvalidData(
                f"A dict of data must hold columns of equal length, not {shown(source)}."
            ) from None
    if isinstance(source, pd.DataFrame):
        cells: TableCells = FrameCells(source)
    elif isinstance(source, str | os.PathLike):
        cells = file_cells(os.path.expanduser(source), naming)
    else:
        raise InvalidData(
            f"The data must be the path of a file, a DataFrame or a dict of columns, not {shown(source)}."
        )
    if not len(cells):
        raise InvalidData(f"{cells.source} has no rows.")
    return cells


def where_in(tables: Iterable["DataTable"], row: int, name: str | None = None) -> str:
    """Where a row or a cell of these tables, laid end to end, is in its source."""
    for table in tables:
        if row < len(table):
            break
        row -= len(table)
    return table.where(row, name if name and name in table else None)


def _are_counts(values: np.ndarray) -> Mask:
    is_in_range = (values >= 0) & (values <= _LARGEST_WHOLE)
    return is_in_range & (values == np.floor(values)) if values.dtype.kind == "f" else is_in_range


class DataTable:
    """Rows are counted from 0 in the order of the source. `name in table` says whether a column was found."""

    def __init__(self, cells: TableCells, positions: dict[str, int], stated: Collection[int]) -> None:
        """`stated` are the columns that the user has named or left out."""
        self.cells, self._positions, self._stated = cells, positions, stated
        self._headings = [heading or f"column {k + 1}" for k, heading in enumerate(cells.headings)]
        self._notes = dict.fromkeys(cells.notes)
        #: The file's path, or "the DataFrame".
        self.source = cells.source
        #: The column that each name was found in, whether or not it is still used.
        self.recognised = positions

    @classmethod
    def of(cls, cells: TableCells, naming: Naming) -> "DataTable":
        positions = naming.positions(cells.source, cells.headings, netlogo.settings(cells.headings))
        return cls(cells, positions, naming.stated(cells.headings))

    def __len__(self) -> int:
        return len(self.cells)

    def __contains__(self, name: str) -> bool:
        return name in self._positions

    @property
    def columns(self) -> dict[str, str]:
        """The heading of each name that was found."""
        return {name: self._headings[k] for name, k in self._positions.items()}

    @property
    def notes(self) -> list[str]:
        """A sentence on each choice made so far. Reading a column may add one."""
        ignored = [heading for k, heading in enumerate(self._headings) if k not in self._positions.values()]
        return [*self._notes, *([f"Ignored {listed(ignored)}."] if ignored else [])]

    def only(self, names: Iterable[str]) -> "DataTable":
        """The same table with the other columns ignored."""
        return self._with({name: self._positions[name] for name in names if name in self})

    def with_column(self, name: str, position: int) -> "DataTable":
        """The same table, in which this column has this name and no other."""
        return self._with(
            {other: k for other, k in self._positions.items() if k != position} | {name: position}
        )

    def _with(self, positions: dict[str, int]) -> "DataTable":
        table = DataTable(self.cells, positions, self._stated)
        table.recognised = self.recognised
        return table

    def unexplained(self) -> dict[int, str]:
        """The heading of each column that is ignored although the user has not left it out, by position."""
        used = {*self._positions.values(), *self._stated}
        return {k: heading for k, heading in enumerate(self.cells.headings) if heading and k not in used}

    def is_stated(self, name: str) -> bool:
        """Whether the user gave a column this name."""
        return self._positions[name] in self._stated

    def position(self, name: str) -> int:
        self.require(name)
        return self._positions[name]

    def require(self, *names: str) -> None:
        if missing := [name for name in names if name not in self]:
            raise self.lacks(f"a column for {' and '.join(missing)}")

    def lacks(self, what: str) -> InvalidData:
        """The error for a table in which `what` cannot be found."""
        return InvalidData(f"{self.source}{_CANNOT_FIND}{what}. {self.cells.how_to_name()}")

    def where(self, row: int, name: str | None = None) -> str:
        """Where a row or a cell is in the source, such as "runs.csv, line 12, column 'i.num'"."""
        place = (
            self.cells.place(int(row))
            if name is None
            else self.cells.place_of(int(row), self._positions[name])
        )
        return f"{self.source}, {place}"

    def error(self, row: int, name: str | None, problem: str) -> InvalidData:
        """The error to raise for a cell, or for a whole row if `name` is None. `problem` must end with a full stop."""
        return InvalidData(f"{self.where(row, name)}: {problem}")

    def counts(self, name: str) -> Ints:
        """The column as whole numbers from 0 up."""
        values = self._values(name, whole=True)
        self.check(name, _are_counts(values), "a whole number from 0 up")
        return values.astype(np.int64)

    def numbers(self, name: str) -> Floats:
        """The column as floats, which may be inf."""
        values = self._values(name, whole=False).astype(float)
        self.check(name, values > -np.inf, "a number")
        return values

    def times(self, name: str) -> Floats:
        """The column as times. Numbers are kept, and dates become days since the earliest."""
        if (found := self._distinct_dates(name)) is None:
            return self.numbers(name)
        codes, dates = found
        first = min(dates)
        self._notes[f"Dates were read as days since {str(first).removesuffix(' 00:00:00')}."] = None
        return np.take([(date - first) / timedelta(days=1) for date in dates], codes)

    def dates(self, name: str) -> list[datetime] | None:
        """The column as dates, or None if it holds none."""
        found = self._distinct_dates(name)
        return found and [found[1][code] for code in found[0].tolist()]

    def observed(self, name: str, *, whole: bool) -> Floats:
        """The column as finite numbers, or as whole numbers from 0 up, with NaN where nothing was observed."""
        values = self._values(name, whole=whole).astype(float)
        codes, cells = self._texts(name)
        is_empty = np.take([cell.lower() in _NOT_OBSERVED for cell in cells], codes)
        is_right = _are_counts(values) if whole else np.isfinite(values)
        self.check(
            name, is_right | is_empty, f"{'a whole number from 0 up' if whole else 'a number'}, or empty"
        )
        return np.where(is_empty, np.nan, values)

    def _distinct_dates(self, name: str) -> tuple[Ints, list[datetime]] | None:
        values = self.cells.numbers(self.position(name))
        if values is not None and not np.all((values > 1.5e7) & (values < 2.1e7)):  # 20240331 is a date.
            return None
        codes, cells = self._filled(name, "a number or a date")
        if not is_date(cells[0]):
            return None
        try:
            return codes, moments(cells)
        except UnclearDate as unclear:
            cell, problem = unclear.args
            raise self.error(int(np.argmax(codes == cell)), name, problem) from None

    def text(self, name: str) -> list[str]:
        """The column as text, without surrounding spaces. An empty cell is an error."""
        codes, cells = self._filled(name, "given")
        return [cells[code] for code in codes.tolist()]

    def labels(self, name: str) -> np.ndarray:
        """The column as labels for groups of rows. The labels are either all numbers or all text."""
        values = self.cells.numbers(self.position(name))
        if values is not None and values.dtype.kind != "f":
            return values.copy()
        if values is not None and np.all((np.abs(values) < _LARGEST_WHOLE) & (values == np.floor(values))):
            return values.astype(np.int64)
        codes, cells = self._filled(name, "given")
        self.check(name, np.take([cell.lower() not in _TOTALS for cell in cells], codes), "a label")
        numbered = np.take([cell.isdecimal() and len(cell) < 100 for cell in cells], codes)
        if numbered.mean() <= 0.5:
            return np.array(cells, dtype=object).take(codes)
        self.check(name, numbered, "a whole number, as in the other rows")
        numbers = list(map(int, cells))
        return np.array(numbers, dtype=np.int64 if max(numbers) < 2**63 else object).take(codes)

    def check(self, name: str, right: np.ndarray, expected: str) -> None:
        """Raise for the first row that is not right, with its cell as it was written."""
        if not right.all():
            row = int(np.argmin(right))
            codes, cells = self._texts(name)
            cell = cells[codes[row]]
            found = f"not {shown(cell)}" if cell else "but it is missing"
            raise self.error(row, name, f"{name} must be {expected}, {found}.")

    def _texts(self, name: str) -> tuple[Ints, list[str]]:
        return self.cells.texts(self.position(name))

    def _filled(self, name: str, expected: str) -> tuple[Ints, list[str]]:
        codes, cells = self._texts(name)
        self.check(name, np.take(list(map(bool, cells)), codes), expected)
        return codes, cells

    def _values(self, name: str, *, whole: bool) -> np.ndarray:
        """The column as numbers, with NaN for a cell that is not a number."""
        values = self.cells.numbers(self.position(name))
        if values is not None:
            return values
        codes, cells = self._texts(name)
        mark = self._decimal_mark(name, codes, cells, whole)
        return np.take([numerals.value(cell, mark) for cell in cells], codes)

    def _decimal_mark(self, name: str, codes: Ints, cells: list[str], whole: bool) -> str:
        """The decimal mark that the column shows, or else the table.

        If neither does, a cell such as 1,250 may be refused.
        """
        if marks := numerals.decimal_marks(cells) or set(self.cells.decimal or ""):
            return max(marks)  # If both appear, take the point. Cells with a decimal comma are then refused.
        european = self.cells.may_be_european
        # In a count, a comma separates thousands, unless every count could be a number with three decimals.
        in_thousands = whole and not all(c.endswith(",000") or (european and "," in c) for c in cells if c)
        for k, cell in enumerate(cells):
            if (("." in cell and european) or ("," in cell and not in_thousands)) and numerals.is_number(
                cell
            ):
                raise self.error(
                    int(np.argmax(codes == k)),
                    name,
                    f"{cell!r} may have decimals or thousands, and no other number shows which. "
                    "Write the numbers without a separator of thousands, or with more decimals.",
                )
        return "."
