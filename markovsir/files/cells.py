"""The cells of a file or a DataFrame, by position, with the place that each row came from."""

import io
import itertools
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir.arrays import Ints
from markovsir.errors import InvalidData
from markovsir.files import numerals, workbooks
from markovsir.files.headings import Naming, listed, tidy
from markovsir.files.layout import COMMENT, Layout, find_layout, records
from markovsir.files.text import LARGEST_TABLE, Unreadable, as_utf8, contents, is_workbook

if TYPE_CHECKING:
    import pandas as pd


class Cells(ABC):
    source: str
    #: One for each column; empty where a column has none.
    headings: list[str]
    notes: list[str]
    #: The decimal mark, where the table shows it.
    decimal: str | None = None
    #: Whether 1.250 may be more than a thousand, as it may where commas do not separate the cells.
    points_may_group = False

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def numbers(self, column: int) -> np.ndarray | None:
        """The quick way: integers, or floats with NaN for empty cells. None if the text must be looked at."""

    @abstractmethod
    def texts(self, column: int) -> tuple[Ints, list[str]]:
        """For each row an index into the column's different texts, and those, in order of appearance."""

    @abstractmethod
    def place(self, row: int) -> str:
        """Such as "line 12"."""


def _distinct(column: "pd.Series[Any]") -> tuple[Ints, list[str]]:
    import pandas as pd

    codes, cells = pd.factorize(column, use_na_sentinel=False)
    return codes, ["" if pd.isna(cell) else numerals.plain(workbooks.cell_text(cell)) for cell in cells]


class FrameCells(Cells):
    def __init__(self, frame: "pd.DataFrame") -> None:
        self.source, self.notes, self._labels = "the DataFrame", [], frame.index
        levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
        self._frame = frame.reset_index(levels) if levels else frame
        self.headings = [tidy(heading) for heading in self._frame.columns]

    def __len__(self) -> int:
        return len(self._frame)

    def numbers(self, column: int) -> np.ndarray | None:
        cells = self._frame.iloc[:, column]
        if cells.dtype.kind == "m":
            return np.asarray(cells.to_numpy() / np.timedelta64(1, "D"))
        if cells.dtype.kind not in "iuf":
            return None
        return cells.to_numpy(float, na_value=np.nan) if cells.hasnans else cells.to_numpy()

    def texts(self, column: int) -> tuple[Ints, list[str]]:
        cells = self._frame.iloc[:, column]
        return _distinct(
            cells.map(workbooks.cell_text, na_action="ignore") if cells.dtype == object else cells
        )

    def place(self, row: int) -> str:
        return f"row {self._labels[row : row + 1].tolist()[0]!r}"


class TextCells(Cells):
    """pandas parses the rows, once. Only an error, or a column that is not plain numbers, goes back to the text."""

    def __init__(
        self, source: str, text: bytes, layout: Layout, notes: list[str], unit: str = "line"
    ) -> None:
        self.source, self.notes, self._layout, self._unit = source, notes, layout, unit
        self._body = self._below_header(text)
        self.decimal = layout.decimal
        self.points_may_group = layout.separator != "," and self.decimal != "." and b"." in self._body
        self._width = max(map(len, [layout.headings or [], *layout.sample]))
        self._frame = self._parsed()
        #: The records that are rows, where some are not.
        self._kept = self._rows_with_data()
        #: The positions in the file of the columns that have a heading or a value.
        self._columns, self.headings = self._headed_columns()

    def __len__(self) -> int:
        return len(self._frame if self._kept is None else self._kept)

    def numbers(self, column: int) -> np.ndarray | None:
        cells: np.ndarray = self._frame[self._columns[column]].to_numpy()
        if cells.dtype.kind not in "iuf" or (cells.dtype.kind == "f" and self.points_may_group):
            return None
        return cells if self._kept is None else cells[self._kept]

    def texts(self, column: int) -> tuple[Ints, list[str]]:
        position = self._columns[column]
        cells = self._frame[position]
        if cells.dtype.kind != "O":
            cells = self._read(dtype={position: object})[position]
        return _distinct(cells if self._kept is None else cells.iloc[self._kept])

    def place(self, row: int) -> str:
        return self._place_of_record(row if self._kept is None else int(self._kept[row]))

    def _place_of_record(self, record: int) -> str:
        line = next(itertools.islice(self._records(), record, None))[0] if b'"' in self._body else record + 1
        return f"{self._unit} {self._layout.lines_above + line}"

    def _records(self) -> Iterator[tuple[int, int, list[str]]]:
        return records(map(bytes.decode, io.BytesIO(self._body)), self._layout.separator)

    def _skipped(self, count: int, what: str) -> None:
        if count:
            self.notes.append(f"Skipped {count} {what.format(self._unit + 's' * (count > 1))}.")

    def _below_header(self, text: bytes) -> bytes:
        """With comments and repeats of the header made blank, so that lines keep their numbers."""
        *above, body = text.split(b"\n", self._layout.lines_above)
        self._skipped(self._layout.titles, "{} above the table")
        self._blanked = 0
        if self._layout.headings and above[-1] in body:
            body, self._blanked = re.subn(b"(?m)^%s$" % re.escape(above[-1]), b"", body)
            self._skipped(self._blanked, "{} with the header again")
        if b"#" in body:
            body, comments = re.subn(f"(?m)^{COMMENT}".encode(), b"", body)
            self._skipped(comments, "{} of comment")
            self._blanked += comments
        return body

    def _read(self, **options: Any) -> "pd.DataFrame":
        import pandas as pd

        separator = self._layout.separator
        frame: pd.DataFrame = pd.read_csv(
            io.BytesIO(self._body),
            sep=r"\s+" if separator == " " else separator,
            decimal="," if self.decimal == "," and separator != "," else ".",
            header=None,
            names=range(self._width),
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
            **options,
        )
        return frame

    def _parsed(self) -> "pd.DataFrame":
        import pandas as pd

        try:
            frame = self._read()
            if isinstance(frame.index, pd.RangeIndex):  # Otherwise the first row was too wide.
                return frame
        except pd.errors.ParserError:
            pass
        widths = {len(cells): first for first, _, cells in self._records()}
        if max(widths) > self._width + 100:
            line = self._layout.lines_above + widths[max(widths)]
            raise Unreadable(f"has {max(widths)} cells in line {line}, and {self._width} in the first rows.")
        self._width = max(self._width, *widths)
        try:
            return self._read()
        except pd.errors.ParserError:
            line = self._layout.lines_above + max(widths.values())
            raise Unreadable(f"has a quotation mark that is never closed, at line {line} or later.") from None

    def _rows_with_data(self) -> Ints | None:
        frame = self._frame
        if any(dtype.kind in "iu" for dtype in frame.dtypes):
            return None
        filled = frame.notna().to_numpy()
        kept = np.flatnonzero(filled.any(axis=1))
        self._skipped(int(kept[-1]) + 1 - len(kept) - self._blanked if len(kept) else 0, "blank {}")
        end = len(kept)
        while end > 1 and filled[kept[0]].sum() > 1 and self._is_remark(frame.iloc[kept[end - 1]].dropna()):
            end -= 1
        self._skipped(len(kept) - end, "{} of words below the table")
        return kept[:end]

    @staticmethod
    def _is_remark(cells: "pd.Series[Any]") -> bool:
        return len(cells) == 1 and bool(re.search(r"[^\W\d]{3}.* ", str(cells.iloc[0]).strip()))

    def _headed_columns(self) -> tuple[list[int], list[str]]:
        layout = self._layout
        headings = [tidy(heading) for heading in layout.headings or []]
        # R's write.table gives its quoted row names no heading, not even an empty one.
        if (
            headings
            and all(len(row) == len(headings) + 1 and row[-1] for row in layout.sample)
            and re.match(rb'"[^"]*"[^"]', self._body)
            and not self._frame[0].duplicated().any()
        ):
            headings.insert(0, "")
        width = len(headings or layout.sample[0])
        for position in range(width, self._width):
            record = next((k for k in self._filled(position) if self._kept is None or k in self._kept), None)
            if record is not None:
                raise InvalidData(
                    f"{self.source}, {self._place_of_record(record)}: there is a value in column {position + 1}, "
                    f"but the {'header' if headings else 'first row'} has only {width} columns."
                )
        headings = headings or [""] * width
        columns = [k for k in range(width) if headings[k] or len(self._filled(k))]
        return columns, [headings[k] for k in columns]

    def _filled(self, position: int) -> Ints:
        return np.flatnonzero(self._frame[position].notna())


def file_cells(path: str, naming: Naming) -> Cells:
    try:
        data = contents(path, LARGEST_TABLE)
        if is_workbook(data):
            return _best_sheet(path, workbooks.sheets(data), naming)
        data, guessed = as_utf8(data)
        notes = ["The text is not Unicode, and was read as Windows-1252."] if guessed else []
        return TextCells(path, data, find_layout(data, naming), notes)
    except Unreadable as problem:
        raise InvalidData(f"{path} {problem}") from None


def _best_sheet(path: str, sheets: dict[str, bytes], naming: Naming) -> Cells:
    layouts = {}
    for name, text in sheets.items():
        try:
            layouts[name] = find_layout(text, naming, separators=",")
        except Unreadable:
            continue
    if not layouts:
        raise Unreadable("has no sheet with rows of numbers.")
    best = max(layouts, key=lambda name: layouts[name].recognised)
    others = [name for name in sheets if name != best]
    notes = [f"Read the sheet {best!r}, and not {listed(others)}."] if others else []
    return TextCells(f"{path}, sheet {best!r}" if others else path, sheets[best], layouts[best], notes, "row")
