"""The cells of a file or a DataFrame, by position, with the place that each row came from."""

import io
import itertools
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir.arrays import Ints, Mask
from markovsir.errors import InvalidData
from markovsir.files import netlogo, numerals, workbooks
from markovsir.files.decoding import LARGEST_TABLE, Unreadable, as_utf8, contents, is_workbook
from markovsir.files.headings import Naming, listed, tidy
from markovsir.files.text_format import COMMENT, TextFormat, find_format, records
from markovsir.runtime.kernels import threads

if TYPE_CHECKING:
    import pandas as pd

_PIECE = 2**21


class TableCells(ABC):
    source: str
    #: The heading of each column. It is empty if the column has none.
    headings: list[str]
    notes: list[str]
    #: The decimal mark, where the table shows it.
    decimal: str | None = None
    #: Whether the table may use a decimal comma, so that 1,250 could be 1.25 and 1.250 could be 1250.
    may_be_european = False

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def numbers(self, column: int) -> np.ndarray | None:
        """The column as integers, or as floats with NaN for empty cells. None if its text has to be parsed instead."""

    @abstractmethod
    def texts(self, column: int) -> tuple[Ints, list[str]]:
        """Each row's index into the column's distinct texts, and those texts in order of appearance."""

    @abstractmethod
    def place(self, row: int) -> str:
        """Where a row is in the source, such as "line 12"."""

    def place_of(self, row: int, column: int) -> str:
        """Where a cell is in the source, such as "line 12, column 'i.num'"."""
        return f"{self.place(row)}, column {repr(self.headings[column]) if self.headings[column] else column + 1}"

    def how_to_name(self) -> str:
        """What the columns are, and how to give them other names."""
        has = f"Its headings are {listed(self.headings)}" if any(self.headings) else "It has no header"
        return f"{has}. Name its {len(self.headings)} columns in order with columns=[...] or --columns."

    def kinds(self, column: int) -> Ints:
        """A number for each row, which two rows share if their cells are the same."""
        import pandas as pd

        values = self.numbers(column)
        return self.texts(column)[0] if values is None else pd.factorize(values, use_na_sentinel=False)[0]


def _distinct(column: "pd.Series[Any]") -> tuple[Ints, list[str]]:
    import pandas as pd

    codes, cells = pd.factorize(column, use_na_sentinel=False)
    return codes, [
        "" if is_missing else numerals.plain(workbooks.cell_text(cell))
        for cell, is_missing in zip(cells.tolist(), cells.isna().tolist(), strict=True)
    ]


class FrameCells(TableCells):
    def __init__(self, frame: "pd.DataFrame") -> None:
        self.source, self.notes, self._labels = "the DataFrame", [], frame.index
        levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
        self._frame = frame.reset_index(levels) if levels else frame
        self.headings = [tidy(heading) for heading in self._frame.columns]
        self._columns = [cells for _, cells in self._frame.items()]

    def __len__(self) -> int:
        return len(self._frame)

    def numbers(self, column: int) -> np.ndarray | None:
        cells = self._columns[column]
        if cells.dtype in (np.int64, np.float64):
            return cells.to_numpy()
        if cells.dtype.kind == "m":
            return np.asarray(cells.to_numpy() / np.timedelta64(1, "D"))
        if cells.dtype.kind not in "iuf":
            return None
        return cells.to_numpy(float, na_value=np.nan) if cells.hasnans else cells.to_numpy()

    def texts(self, column: int) -> tuple[Ints, list[str]]:
        cells = self._columns[column]
        return _distinct(
            cells.map(workbooks.cell_text, na_action="ignore") if cells.dtype == object else cells
        )

    def place(self, row: int) -> str:
        return f"row {self._labels[row : row + 1].tolist()[0]!r}"


class TextCells(TableCells):
    """Cells that pandas parses once. The text is read again only for an error, or for a column that is not numbers."""

    def __init__(
        self, source: str, text: bytes, layout: TextFormat, notes: list[str], unit: str = "line"
    ) -> None:
        self.source, self.notes, self._layout, self._unit = source, notes, layout, unit
        self._body = self._below_header(text)
        self.decimal = layout.decimal
        self.may_be_european = unit == "line" and (
            self.decimal == "," if self.decimal else layout.separator != ","
        )
        self._floats_are_sure = not (self.may_be_european and b"." in self._body)
        self._width = max(map(len, [layout.headings or [], *layout.sample]))
        self._frame = self._parsed()
        #: The indices of the records that hold data, or None if all do.
        self._kept = self._rows_with_data()
        #: The positions in the file of the columns that have a heading or a value.
        self._columns, self.headings = self._headed_columns()

    def __len__(self) -> int:
        return len(self._frame if self._kept is None else self._kept)

    def numbers(self, column: int) -> np.ndarray | None:
        cells: np.ndarray = self._frame[self._columns[column]].to_numpy()
        if cells.dtype.kind not in "iuf" or (cells.dtype.kind == "f" and not self._floats_are_sure):
            return None
        return cells if self._kept is None else cells[self._kept]

    def texts(self, column: int) -> tuple[Ints, list[str]]:
        import pandas as pd

        position = self._columns[column]
        cells = self._frame[position]
        if pd.api.types.infer_dtype(cells) != "string":
            cells = self._read(usecols=[position], dtype=object)[position]
        return _distinct(cells if self._kept is None else cells.iloc[self._kept])

    def place(self, row: int) -> str:
        record = row if self._kept is None else int(self._kept[row])
        line = next(itertools.islice(self._records(), record, None))[0] if b'"' in self._body else record + 1
        return f"{self._unit} {self._layout.lines_above + line}"

    def _records(self) -> Iterator[tuple[int, int, list[str]]]:
        return records(map(bytes.decode, io.BytesIO(self._body)), self._layout.separator)

    def _skipped(self, count: int, what: str) -> None:
        if count:
            self.notes.append(f"Skipped {count} {what.format(self._unit + 's' * (count > 1))}.")

    def _below_header(self, text: bytes) -> bytes:
        """The text below the header. Comments and repeated headers become blank lines, which keeps the line numbers."""
        *above, body = text.split(b"\n", self._layout.lines_above)
        self._skipped(self._layout.titles, "{} above the table")
        self._blanked = 0
        if self._layout.headings and all(cell.isdigit() for cell in self._layout.headings if cell):
            self.notes.append("The first row numbers the columns, and was taken for the header.")
        if self._layout.headings and above[-1] in body:
            body, self._blanked = re.subn(b"(?m)^%s$" % re.escape(above[-1]), b"", body)
            self._skipped(self._blanked, "{} with the header again")
        if b"#" in body:
            body, comments = re.subn(f"(?m)^{COMMENT}".encode(), b"", body)
            self._skipped(comments, "{} of comment")
            self._blanked += comments
        return body

    def _read(self, **options: Any) -> "pd.DataFrame":
        """Parse the text in pieces that fit the CPU cache.

        pandas's own chunks can silently truncate a row that is too wide.
        """
        import pandas as pd

        separator = self._layout.separator
        # pandas takes the width from the first row, so a row of zeros is put first. Zeros do not change a
        # column's type.
        zeros = f"{separator.join('0' * self._width)}\n".encode()

        def parse(piece: bytes) -> "pd.DataFrame":
            frame: pd.DataFrame = pd.read_csv(
                io.BytesIO(zeros + piece),
                sep=r"\s+" if separator == " " else separator,
                decimal="," if self.decimal == "," and separator != "," else ".",
                header=None,
                skipinitialspace=b" " in piece,  # This option slows the parser.
                skip_blank_lines=False,
                keep_default_na=False,
                na_values=[""],
                low_memory=False,
                **options,
            )
            return frame.iloc[1:]

        with ThreadPoolExecutor(threads()) as pool:  # The parser releases the GIL.
            return pd.concat(pool.map(parse, _pieces(self._body)), ignore_index=True)

    def _parsed(self) -> "pd.DataFrame":
        import pandas as pd

        with suppress(pd.errors.ParserError):
            return self._read()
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
        filled = np.array([self._filled(position) for position in range(self._width)])
        kept = np.flatnonzero(filled.any(axis=0))
        self._skipped(int(kept[-1]) + 1 - len(kept) - self._blanked if len(kept) else 0, "blank {}")
        end = len(kept)
        while (
            end > 1 and filled[:, kept[0]].sum() > 1 and self._is_remark(frame.iloc[kept[end - 1]].dropna())
        ):
            end -= 1
        self._skipped(len(kept) - end, "{} of words below the table")
        return kept[:end]

    @staticmethod
    def _is_remark(cells: "pd.Series[Any]") -> bool:
        return len(cells) == 1 and bool(re.search(r"[^\W\d]{3}.* |^\W{3,}$", str(cells.iloc[0]).strip()))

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
        rows = slice(None) if self._kept is None else self._kept
        above = f"the {'header' if headings else 'first row'} has {width} columns"
        for position in range(width, self._width):
            for row in np.flatnonzero(self._filled(position)[rows])[:1]:
                raise self._misaligned(row, f"there is a value in column {position + 1}, but {above}")
        # With spaces as separators, a short row does not show which cell is missing.
        if layout.separator == " ":
            for row in np.flatnonzero(~self._filled(width - 1)[rows])[:1]:
                raise self._misaligned(
                    row, f"there are fewer than {width} values between spaces, but {above}"
                )
        headings = headings or [""] * width
        columns = [k for k in range(width) if headings[k] or self._filled(k).any()]
        return columns, [headings[k] for k in columns]

    def _misaligned(self, row: int, problem: str) -> InvalidData:
        return InvalidData(f"{self.source}, {self.place(int(row))}: {problem}.")

    def _filled(self, position: int) -> Mask:
        cells = self._frame[position]
        return (cells.notna() & (cells != "") if cells.dtype.kind == "O" else cells.notna()).to_numpy()


def _pieces(text: bytes) -> Iterator[bytes]:
    """Split the text into pieces, at line ends that are outside quotation marks."""
    start = 0
    while start < len(text):
        end = text.find(b"\n", start + _PIECE) + 1 or len(text)
        if text.find(b'"', start, end) >= 0:
            quotes = text.count(b'"', start, end)
            while quotes % 2 and end < len(text):
                before, end = end, text.find(b"\n", end) + 1 or len(text)
                quotes += text.count(b'"', before, end)
        yield text[start:end]
        start = end


def file_cells(path: str, naming: Naming) -> TableCells:
    try:
        data = contents(path, LARGEST_TABLE)
        if is_workbook(data):
            return _best_sheet(path, workbooks.sheets(data), naming)
        data, guessed = as_utf8(data)
        notes = ["The text is not Unicode, and was read as Windows-1252."] if guessed else []
        data = netlogo.plot_as_table(data, naming, notes)
        return TextCells(path, data, find_format(data, naming), notes)
    except Unreadable as problem:
        raise InvalidData(f"{path} {problem}") from None


def _best_sheet(path: str, sheets: dict[str, bytes], naming: Naming) -> TableCells:
    layouts, notes = {}, list[str]()
    sheets = {name: netlogo.plot_as_table(text, naming, notes) for name, text in sheets.items()}
    for name, text in sheets.items():
        try:
            layouts[name] = find_format(text, naming, separators=",")
        except Unreadable:
            continue
    if not layouts:
        raise Unreadable("has no sheet with rows of numbers.")
    best = max(layouts, key=lambda name: layouts[name].recognised)
    others = [name for name in sheets if name != best]
    notes += [f"Read the sheet {best!r}, and not {listed(others)}."] if others else []
    return TextCells(f"{path}, sheet {best!r}" if others else path, sheets[best], layouts[best], notes, "row")
