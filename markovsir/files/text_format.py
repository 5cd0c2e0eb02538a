"""How a text is laid out as a table: its separator, its header and its decimal mark, from its first lines."""

import csv
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from markovsir.files import numerals
from markovsir.files.dates import is_date
from markovsir.files.decoding import Unreadable
from markovsir.files.headings import Naming

#: A space stands for any run of spaces and tabs.
_SEPARATORS = ",;\t| "
_SAMPLE_BYTES = 2**20
#: The header is looked for this far down, and this many rows under it are looked at.
_SAMPLE_LINES = 500
_SAMPLE_ROWS = 30
_MOST_ROWS_OF_SETTINGS = 2
_CHAIN = re.compile(r"\d+( ?- ?\d+)+")
#: Not a spreadsheet's error value, its #### for a narrow cell, or a label such as #1.
COMMENT = r"#(?!N/A|[A-Z/0]+[!?]|\d|#+[,;\t]).*"


@dataclass(frozen=True)
class TextFormat:
    separator: str
    #: None if there is no header.
    headings: list[str] | None
    #: `lines_above` counts the lines before the data, with the header. `titles` counts those that are not the
    #: header or blank.
    lines_above: int
    titles: int
    #: The first rows.
    sample: list[list[str]]
    recognised: int = 0
    #: How many of the lines above the header look like rows of the table.
    rows_above: int = 0

    @property
    def merit(self) -> tuple[int, bool, float]:
        width = len(self.headings or self.sample[-1])
        fitting = sum(len(row) == width for row in self.sample) > len(self.sample) / 2
        cells = [cell for row in self.sample for cell in row if cell]
        return self.recognised, fitting, sum(map(_is_value, cells)) / len(cells)

    @property
    def decimal(self) -> str | None:
        """The decimal mark, where the first rows show one and only one."""
        marks = numerals.decimal_marks(cell for row in self.sample for cell in row)
        return marks.pop() if len(marks) == 1 else None


def records(lines: Iterable[str], separator: str) -> Iterator[tuple[int, int, list[str]]]:
    """The first and last line of each record, counted from 1, and its cells, which may hold line ends."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            yield done + 1, reader.line_num, cells
            done = reader.line_num
    except csv.Error:
        raise Unreadable(
            f"has a quotation mark that is never closed, or no table, at line {done + 1}."
        ) from None


def find_format(text: bytes, naming: Naming, separators: str = _SEPARATORS) -> TextFormat:
    lines = text[:_SAMPLE_BYTES].decode(errors="ignore").split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    if declared := re.match(r'"?sep=(.)', lines[0]):
        lines[0], separators = "", declared[1] if declared[1] in _SEPARATORS else separators
    head = "".join(lines)
    absent = [mark for mark in separators if mark not in head]
    # Any separator that never occurs gives a single column, so only one of those is tried.
    tried = [mark for mark in separators if mark not in absent[1:]]
    layouts = [layout for mark in tried if (layout := _layout(lines, mark, naming))]
    if not layouts:
        raise Unreadable("has no rows of numbers." if text.strip() else "is empty.")
    best = max(layouts, key=lambda layout: (layout.merit, layout.separator not in absent))
    if best.rows_above > _MOST_ROWS_OF_SETTINGS:
        raise Unreadable(
            f"has rows of numbers above its header in line {best.lines_above}. Keep one table in a file."
        )
    return best


def _is_value(cell: str) -> bool:
    return numerals.is_number(cell) or (
        any(map(str.isdigit, cell)) and (is_date(cell) or _CHAIN.fullmatch(cell) is not None)
    )


class _ParsedRow(NamedTuple):
    first_line: int
    last_line: int
    cells: list[str]
    #: How many of the cells are numbers, dates or chains. It is 0 in a comment.
    values: int
    is_comment: bool

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


def _layout(lines: list[str], separator: str, naming: Naming) -> TextFormat | None:
    rows = _first_rows(lines, separator)
    data = [k for k, row in enumerate(rows) if row.values]
    if not data:
        return None
    usual = statistics.median_high(rows[k].filled for k in data[-_SAMPLE_ROWS:])
    # A title may have a number in it, but it has words too, and is short.
    data = list(itertools.dropwhile(lambda k: rows[k].values < rows[k].filled <= usual / 2, data))
    header = _header(rows, data, usual, naming)
    if header is None:
        return TextFormat(
            separator, None, rows[data[0]].first_line - 1, data[0], [rows[k].cells for k in data]
        )
    headings, sample = rows[header].cells, [rows[k] for k in data if k > header]
    rows_above = sum(row.values >= sample[0].values > 1 for row in rows[:header])
    return TextFormat(
        separator,
        headings,
        rows[header].last_line,
        header,
        [row.cells for row in sample],
        naming.recognised(headings),
        rows_above,
    )


def _first_rows(lines: list[str], separator: str) -> list[_ParsedRow]:
    """The first rows that are not blank. Settings such as `beta, 2` may come first, and do not count as a sample."""
    comments = {k for k, line in enumerate(lines, 1) if line.startswith("#") and re.fullmatch(COMMENT, line)}
    bare = (line.lstrip("# ").replace('"', "") if k in comments else line for k, line in enumerate(lines, 1))
    rows: list[_ParsedRow] = []
    streak = 0
    for first, last, raw in records(bare, separator):
        if any(cells := list(map(numerals.plain, raw))):
            values = 0 if first in comments else sum(map(_is_value, cells))
            # In a row of words, or in the first row, "inf" is a heading for infectives and not infinity.
            infinite = sum(map(numerals.is_infinity, cells))
            if rows and first not in comments and values + infinite == sum(map(bool, cells)):
                values += infinite
            rows.append(_ParsedRow(first, last, cells, values, first in comments))
            streak = streak + 1 if values > 1 or values == len(cells) else 0
            if streak == _SAMPLE_ROWS:
                break
    return rows


def _header(rows: list[_ParsedRow], data: list[int], usual: int, naming: Naming) -> int | None:
    """The row of words with the most known headings. If none has any, the one just above the numbers."""
    scores = {}
    for k, row in enumerate(rows[: data[-1]]):
        if row.filled >= usual / 2 and row.values < len(row.cells):
            score = naming.recognised(cell for cell in row.cells if not _is_value(cell))
            if score > 1 or not row.values:
                scores[k] = score
    if any(scores.values()):
        best = max(scores, key=lambda k: (scores[k], not rows[k].is_comment, k + 1 in data))
        return next(
            k
            for k in scores
            if (rows[k].cells, rows[k].is_comment) == (rows[best].cells, rows[best].is_comment)
        )
    above = data[0] - 1
    if above in scores and rows[above].filled > usual / 2 and not rows[above].is_comment:
        return above
    return data[0] if len(data) > 1 and _numbers_the_columns(rows[data[0]].cells) else None


def _numbers_the_columns(cells: list[str]) -> bool:
    """Whether the row is pandas's default header 0,1,2,3.

    Three cells or fewer could be data, unless the first is the empty heading of the index.
    """
    numbers = cells if cells[0] else cells[1:]
    return numbers == list(map(str, range(len(numbers)))) and (len(cells) > 3 or not cells[0])
