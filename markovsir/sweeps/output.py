"""A sweep's file: what it already holds, and the saving of each row without risk to the others."""

import errno
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from io import FileIO
from pathlib import Path
from typing import Any, Self

from markovsir import checks
from markovsir.errors import InvalidData, InvalidModel
from markovsir.sweeps import file_format
from markovsir.sweeps.plan import Key, SweepPlan
from markovsir.sweeps.rows import Result, cells_of, result_of

#: Each row is written to the operating system at once, so it survives if the process dies. The file is synced
#: to disk at most this often.
_SYNC_SECONDS = 1.0


class Output:
    """A sweep's file. The constructor only reads it. As a context manager, it locks the file and can save rows."""

    def __init__(self, path: Any, plan: SweepPlan) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InvalidModel(f"output must be the path of a CSV file, not {checks.shown(path)}.")
        if plan.has_symbols():
            raise checks.needs_numbers("A sweep with an output")
        self._name, self._path = os.fspath(path), Path(os.path.realpath(os.path.expanduser(path)))
        self._plan, self._definition = plan, plan.definition()
        self._columns = plan.label_columns + plan.result_columns
        self._header = file_format.header(self._columns)
        #: The cells of each saved row, in the order of the file.
        self._rows: dict[Key, dict[str, str]] = {}
        #: The saved failures that are yet to be tried again.
        self._retried: set[Key] = set()
        self._held = ExitStack()
        self._file: FileIO | None = None
        self._size, self._synced_at = 0, 0.0
        self._read()

    def results(self) -> dict[Key, Result]:
        arithmetic, risks = self._plan.budget.arithmetic, self._plan.risks_in_arithmetic
        return {key: result_of(cells, arithmetic, risks) for key, cells in self._rows.items()}

    def __enter__(self) -> Self:
        with ExitStack() as held, self._naming("write"):
            held.enter_context(self._lock())
            held.callback(self._close)
            self._take_over()
            self._retried = {key for key, result in self.results().items() if not result.is_final}
            self._held = held.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with self._naming("write"):
            self._held.close()

    def save(self, results: dict[Key, Result]) -> None:
        rows = {key: self._cells(key, result) for key, result in results.items()}
        with self._naming("write"):
            if not self._is_as_left():
                self._take_over()
            self._retried -= rows.keys()
            rows = {key: cells for key, cells in rows.items() if self._rows.get(key) != cells}
            if self._rows.keys() & rows.keys():
                # A failed row is being replaced. Drop all rows that wait for a retry now, so that the file is
                # rewritten only once.
                self._rows = {
                    key: cells for key, cells in self._rows.items() if key not in self._retried
                } | rows
                self._replace(self._header + self._lines(self._rows))
            else:
                self._rows |= rows
                self._append(self._lines(rows))

    def _cells(self, key: Key, result: Result) -> dict[str, str]:
        cells = cells_of(result, self._plan.budget.arithmetic)
        cells |= dict(zip(self._plan.label_columns, key, strict=True))
        return {name: cells[name] for name in self._columns if cells.get(name)}

    def _lines(self, rows: dict[Key, dict[str, str]]) -> bytes:
        return b"".join(file_format.row(self._columns, cells, self._definition) for cells in rows.values())

    def _read(self) -> bytes:
        """Load the file's rows and return its bytes. Refuse a file that belongs to another sweep."""
        with self._naming("read"):
            if self._path.exists() and not self._path.is_file():
                raise OSError(errno.EINVAL, "It is a folder or a device, not a file")
            content = self._path.read_bytes() if self._path.exists() else b""
        if self._header.startswith(content.rstrip(b"\0")):
            return content
        reader = file_format.Reader(self._name, content)
        keys, rows = {key for key, _ in self._plan.rows}, {}
        expected, defaults = _flat(self._definition), _flat({"parameters": self._plan.defaults()})
        for line, definition, cells in reader.rows():
            found = defaults | _flat(definition)
            for name in expected | found:
                if (there := found.get(name, "not given")) != (here := expected.get(name, "not given")):
                    raise reader.refusal(
                        f"line {line} is from a different sweep, where {name[-1]} is {there}; in this one it is {here}"
                    )
            key = tuple(cells.get(name, "") for name in self._plan.label_columns)
            if key not in keys:
                labels = ", ".join(map("{}={}".format, self._plan.label_columns, key))
                raise reader.refusal(
                    f"line {line} is from a different sweep, since this grid has no point with {labels}",
                    "Add that point to the grid",
                )
            rows[key] = cells
        if not reader.has_columns(self._columns):
            raise reader.refusal(
                f"its columns are {', '.join(reader.columns)}, and this sweep's are {self._header.decode().strip()}",
                "Restore the columns",
            )
        self._rows = rows | self._rows
        return content

    def _take_over(self) -> None:
        """Restore the file to its standard form, with every known row and no incomplete line."""
        content = self._read()
        whole = self._header + self._lines(self._rows)
        self._open()  # This fails for a read-only file, which must not be replaced either.
        assert self._file is not None
        if whole.startswith(content):
            self._append(whole[len(content) :])
        elif content.startswith(whole):
            self._size = self._file.truncate(len(whole))
        else:
            self._replace(whole)

    def _is_as_left(self) -> bool:
        """Whether the file is as this sweep left it.

        A spreadsheet or a user can replace or delete it despite the lock.
        """
        assert self._file is not None
        with suppress(FileNotFoundError):
            found = self._path.stat()
            return os.path.samestat(found, os.fstat(self._file.fileno())) and found.st_size == self._size
        return False

    def _append(self, lines: bytes) -> None:
        assert self._file is not None
        try:
            written = 0
            while written < len(lines):
                written += self._file.write(lines[written:])
        except OSError:
            with suppress(OSError):
                self._file.truncate(self._size)
            raise
        self._size += len(lines)
        if time.monotonic() > self._synced_at + _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced_at = time.monotonic()

    def _replace(self, content: bytes) -> None:
        draft = self._beside("part")
        try:
            with draft.open("wb") as file:
                shutil.copymode(self._path, draft)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            self._close()  # Windows cannot replace an open file.
            draft.replace(self._path)
        finally:
            draft.unlink(missing_ok=True)
        self._open()

    def _open(self) -> None:
        self._close()
        self._file = FileIO(self._path, "ab")
        self._size = self._file.tell()

    def _close(self) -> None:
        if self._file:
            with self._file as file:
                self._file = None
                os.fsync(file.fileno())

    @contextmanager
    def _lock(self) -> Iterator[None]:
        """Lock the file. The operating system releases the lock when this process ends in any way."""
        from filelock import FileLock, Timeout

        if not self._path.parent.is_dir():
            raise OSError(errno.ENOENT, "Its folder does not exist")
        lock = FileLock(self._beside("lock"), timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise InvalidData(
                f"{self._name}: another sweep is writing this file. Wait for it to end, or give another output."
            ) from None
        try:
            yield
        finally:
            with suppress(OSError):  # This fails on Windows, where `release` removes the file.
                os.unlink(lock.lock_file)
            lock.release()

    def _beside(self, suffix: str) -> Path:
        return self._path.with_name(f".{self._path.name}.{suffix}")

    @contextmanager
    def _naming(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            resume = " Its rows are safe, and the same call resumes from them." if self._size else ""
            raise OSError(
                error.errno, f"Cannot {action} {self._name!r}. {error.strerror or error}.{resume}"
            ) from None


def _flat(definition: dict[str, Any]) -> dict[tuple[str, ...], Any]:
    flat: dict[tuple[str, ...], Any] = {}
    for part, value in definition.items():
        flat |= (
            {(part, name): each for name, each in value.items()}
            if isinstance(value, dict)
            else {(part,): value}
        )
    return flat
