"""The text of a sweep's file, which docs/sweeps.md specifies.

A spreadsheet rounds numbers, and turns 3/7 into a date. So each row repeats itself in a cell of JSON, which
spreadsheets leave alone, and only that cell is read back.
"""

import csv
import io
import json
import re
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from markovsir.errors import InvalidData
from markovsir.files.decoding import Unreadable, as_utf8
from markovsir.files.escaping import csv_cell, harmless
from markovsir.sweeps.plan import FILE_COLUMNS

VERSION = 1


class Row(NamedTuple):
    line: int
    #: What all the rows of a sweep share.
    definition: dict[str, Any]
    cells: dict[str, str]


def header(columns: list[str]) -> bytes:
    return _line([*columns, *FILE_COLUMNS])


def row(columns: list[str], cells: dict[str, str], definition: dict[str, Any]) -> bytes:
    sweep = _json({"format": VERSION} | definition)
    filled = {name: cells[name] for name in columns if cells.get(name)}
    return _line(
        [*(filled.get(name, "") for name in columns), sweep, _json([filled, _checksum(sweep, filled)])]
    )


def _json(value: Any) -> str:
    """JSON in ASCII, which every encoding preserves. Semicolons are escaped, so that `harmless` leaves it unchanged."""
    return json.dumps(value, separators=(",", ":")).replace(";", r"\u003b")


def _checksum(sweep: str, cells: dict[str, str]) -> str:
    return f"{zlib.crc32((sweep + _json(cells)).encode()):08x}"


def _line(cells: Iterable[str]) -> bytes:
    return (",".join(map(csv_cell, cells)) + "\n").encode()


class Reader:
    """The rows of a file as it was written, or as a spreadsheet or an editor has saved it since."""

    def __init__(self, name: str, content: bytes) -> None:
        self._name = name
        # A crash of the machine can leave zeros where the last rows should be. UTF-16 has zeros throughout.
        if b"\0" not in (written := content.rstrip(b"\0")):
            content = written
        try:
            text = as_utf8(content)[0].decode()
        except Unreadable as error:
            raise self.refusal(f"it {str(error).removesuffix('.')}") from None
        self._lines = [
            (number, line)
            for number, line in enumerate(io.StringIO(text), 1)
            if not re.fullmatch(r'sep=.\n|[\s,;"]*', line)
        ]
        self.columns, self._delimiter = self._header()

    def rows(self) -> Iterator[Row]:
        """Yield the complete rows. Only the last line may be incomplete."""
        for number, line in self._lines[1:]:
            if not line.endswith("\n") and line.count('"') % 2:
                return
            cells = _split(line, self._delimiter)
            named = {name: cell for name, cell in zip(self.columns, cells, strict=False) if name}
            if found := self._row(number, *(named.get(name, "") for name in FILE_COLUMNS)):
                if sum(map(bool, cells)) > sum(map(bool, named.values())):
                    raise self.refusal(
                        f"line {number} has cells that the header does not name", "Remove them"
                    )
                yield found
            elif line.endswith("\n"):
                raise self.refusal(
                    f"line {number} is no row of a sweep, or its sweep or record cell has been changed",
                    "Delete that line to have it solved again",
                )

    def has_columns(self, columns: list[str]) -> bool:
        """Whether the file has these columns, in any order.

        Non-ASCII letters are ignored, as re-encoding may change them.
        """

        def plain(names: Iterable[str]) -> list[str]:
            return sorted(re.sub(r"[^ -~]|[?']", "", harmless(name)) for name in names if name)

        return plain(self.columns) == plain([*columns, *FILE_COLUMNS])

    def refusal(self, cause: str, remedy: str = "") -> InvalidData:
        remedies = f"{remedy}, or give" if remedy else "Give"
        return InvalidData(f"{self._name}: {cause}. The file was left as it is. {remedies} another output.")

    def _header(self) -> tuple[list[str], str]:
        for delimiter in ",;\t":
            names = [name.strip() for name in _split(self._lines[0][1], delimiter)] if self._lines else []
            if set(FILE_COLUMNS) <= set(names):
                return names, delimiter
        raise self.refusal(
            "its first line is not the header of a sweep, which has the columns sweep and record"
        )

    def _row(self, number: int, sweep: str, record: str) -> Row | None:
        try:
            definition = json.loads(sweep)
            version = definition.pop("format")
            cells, checksum = json.loads(record) if version == VERSION else ({}, None)
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            return None
        if version != VERSION:
            raise self.refusal(
                f"line {number} is in format {version!r}, and this markovsir reads format {VERSION}",
                "Upgrade markovsir",
            )
        return Row(number, definition, cells) if checksum == _checksum(sweep.strip(), cells) else None


def _split(line: str, delimiter: str) -> list[str]:
    """Split a CSV line.

    The csv module's global limit on a cell is raised meanwhile, as an exact fraction can exceed it.
    """
    limit = csv.field_size_limit(max(csv.field_size_limit(), len(line)))
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    finally:
        csv.field_size_limit(limit)
