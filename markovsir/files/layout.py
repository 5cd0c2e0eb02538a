"""How a text is laid out as a table: its separator, its header and its decimal mark, from its first lines."""

import csv
import re
import statistics
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from markovsir.files import numerals
from markovsir.files.dates import is_date
from markovsir.files.headings import Naming
from markovsir.files.text import Unreadable

#: A space stands for any run of spaces and tabs.
_SEPARATORS = ",;\t| "
_SAMPLE_BYTES = 2**20
#: The header is looked for this far down, and this many rows under it are looked at.
_SAMPLE_LINES = 500
_SAMPLE_ROWS = 30
#: Not a spreadsheet's error value, its #### for a narrow cell, or a label such as #1.
COMMENT = r"#(?!N/A|[A-Z/0]+[!?]|\d|#+[,;\t]).*"


@dataclass(frozen=True)
class Layout:
    separator: str
    #: None if there is no header.
    headings: list[str] | None
    #: The number of lines before the rows, the header included, and how many of them are neither it nor blank.
    lines_above: int
    titles: int
    #: The first rows.
    sample: list[list[str]]
    recognised: int

    @property
    def merit(self) -> tuple[int, bool, float]:
        width = len(self.headings or self.sample[0])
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


def find_layout(text: bytes, naming: Naming, separators: str = _SEPARATORS) -> Layout:
    lines = text[:_SAMPLE_BYTES].decode(errors="ignore").split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    if declared := re.match(r'"?sep=(.)', lines[0]):
        lines[0], separators = "", declared[1] if declared[1] in _SEPARATORS else separators
    # A separator that never occurs gives one column, and one such try is enough.
    absent = [mark for mark in separators if not any(mark in line for line in lines)]
    tried = [mark for mark in separators if mark not in absent[1:]]
    layouts = [layout for mark in tried if (layout := _layout(lines, mark, naming))]
    if not layouts:
        raise Unreadable("has no rows of numbers." if text.strip() else "is empty.")
    return max(layouts, key=lambda layout: (layout.merit, layout.separator not in absent))


def _is_value(cell: str) -> bool:
    return numerals.is_number(cell) or is_date(cell)


def _layout(lines: list[str], separator: str, naming: Naming) -> Layout | None:
    comments = {k + 1 for k, line in enumerate(lines) if re.fullmatch(COMMENT, line)}
    bare = (line.lstrip("# ") if k + 1 in comments else line for k, line in enumerate(lines))
    rows: list[tuple[int, int, list[str]]] = []
    data: list[int] = []
    for first, last, raw in records(bare, separator):
        if any(cells := list(map(numerals.plain, raw))):
            if first not in comments and any(map(_is_value, cells)):
                data.append(len(rows))
            rows.append((first, last, cells))
            # Settings above the header have numbers too, so go on until the rows have settled.
            if len(data) >= _SAMPLE_ROWS and _settled([rows[k][2] for k in data[-_SAMPLE_ROWS:]]):
                break
    if not data:
        return None
    usual = statistics.median(sum(map(bool, rows[k][2])) for k in data[-_SAMPLE_ROWS:])
    worded = [
        k
        for k, (_, _, cells) in enumerate(rows[: data[-1]])
        if 2 * sum(map(bool, cells)) >= usual and (k not in data or _has_words(cells, naming))
    ]
    scores = {k: naming.recognised(rows[k][2]) for k in worded}
    header = max(worded, key=lambda k: (scores[k], rows[k][0] not in comments, k + 1 in data), default=None)
    if header is not None and not scores[header]:
        above = data[0] - 1
        header = above if above in worded and rows[above][0] not in comments else None
    if header is None:
        return Layout(separator, None, rows[data[0]][0] - 1, data[0], [rows[k][2] for k in data], 0)
    sample = [rows[k][2] for k in data if k > header]
    return Layout(separator, rows[header][2], rows[header][1], header, sample, scores[header])


def _settled(rows: list[list[str]]) -> bool:
    """Whether these look like rows of data, rather than settings such as `beta, 2`."""
    return all(sum(map(_is_value, row)) > 1 or len(row) == 1 for row in rows)


def _has_words(cells: list[str], naming: Naming) -> bool:
    """Whether a row with numbers in it is a header all the same."""
    words = [cell for cell in cells if cell and not _is_value(cell)]
    return len(words) > 1 and naming.recognised(words) > 1
