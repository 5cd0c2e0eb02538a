"""A simulator's output, as paths or as one row for each run."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.errors import InvalidData
from markovsir.files.headings import Columns, listed
from markovsir.files.tables import Source, Table, read_table

if TYPE_CHECKING:
    import pandas as pd

SUMMARIES = ("final_size", "duration", "peak")
_TABLE_NAME = re.compile(
    r"[^.~].*\.(csv|tsv|txt|dat|tab|out|xlsx|xls|ods)(\.(gz|bz2|xz|zip))?", re.IGNORECASE
)


def read_runs(path: Source, columns: Columns = None) -> "pd.DataFrame":
    """Read a simulator's output from a file, or from a folder with a file for each run.

    The result has `run`, `time` and those of `S`, `E`, `I` and `R` that were found, or else one row for each
    run, with `run` and those of `final_size`, `duration` and `peak`. It is sorted by run and then time. If
    all runs begin at one time in one state, that time is subtracted, so that they begin at 0.

    `columns` names every column in order, or maps some headings to names. The result's `attrs` hold the
    `source`, the heading of each of the `columns`, the `start_time` that was subtracted, and `notes` on
    every choice that was made.
    """
    return as_runs(path, ("S", "E", "I", "R"), columns).frame


@dataclass(frozen=True)
class RunTable:
    """The result of `read_runs`, and the way back from one of its rows to the place that it came from."""

    frame: "pd.DataFrame"
    _tables: list[Table]
    #: For each row of the frame, its row in the tables laid end to end.
    _rows: Ints | range

    def only(self, kept: Mask) -> "RunTable":
        """With some of its rows."""
        return RunTable(self.frame[kept], self._tables, np.asarray(self._rows)[kept])

    def where(self, row: int, name: str | None = None) -> str:
        """Such as "runs.csv, line 12, column 'i.num'", for a position in the frame."""
        row = int(self._rows[row])
        for table in self._tables:
            if row < len(table):
                break
            row -= len(table)
        return table.where(row, name if name and name in table else None)

    def error(self, row: int, name: str | None, problem: str) -> InvalidData:
        return InvalidData(f"{self.where(row, name)}: {problem}")


def as_runs(source: Source, compartments: Sequence[str], columns: Columns = None) -> RunTable:
    """`read_runs` for any compartments. The source may be a DataFrame."""
    import pandas as pd

    notes: list[str] = []
    names = ["run", "time", *compartments, *SUMMARIES]
    folder = isinstance(source, str | os.PathLike) and os.path.isdir(os.path.expanduser(source))
    sources: Sequence[Source] = _files_in(Path(str(source)).expanduser(), notes) if folder else [source]
    tables = [_of_one_kind(read_table(each, names, columns), compartments) for each in sources]
    for table in tables:
        if table.columns.keys() != tables[0].columns.keys():
            raise InvalidData(
                f"{table.source} has {', '.join(table.columns)}, "
                f"but {tables[0].source} has {', '.join(tables[0].columns)}."
            )
    parts = [_paths(table, notes) if "time" in table else _summaries(table) for table in tables]
    values, rows = _joined(parts) if folder else parts[0]
    runs = RunTable(pd.DataFrame(values, copy=False), tables, rows)
    start_time = _start_at_zero(runs, notes) if "time" in values else 0.0
    runs.frame.attrs = {
        "source": str(source) if folder else tables[0].source,
        "columns": tables[0].columns,
        "start_time": start_time,
        "notes": list(dict.fromkeys([note for table in tables for note in table.notes] + notes)),
    }
    return runs


#: Sorted columns, and the row of the table that each of their rows is.
_Part = tuple[dict[str, np.ndarray], Ints | range]


def _files_in(folder: Path, notes: list[str]) -> list[Path]:
    """In the order of their numbers, so that 9 comes before 10."""
    try:
        entries = sorted(
            folder.iterdir(),
            key=lambda path: [int(p) if k % 2 else p for k, p in enumerate(re.split(r"(\d+)", path.name))],
        )
    except OSError as error:
        raise InvalidData(f"{folder} cannot be opened: {error.strerror}.") from None
    files = [path for path in entries if _TABLE_NAME.fullmatch(path.name) and path.stem.lower() != "readme"]
    if not files:
        raise InvalidData(f"{folder} is a folder with no table in it, such as a .csv or .txt file.")
    notes.append(f"Runs are numbered from 1 through {len(files)} files, {files[0].name} to {files[-1].name}.")
    if others := sorted({path.name for path in set(entries) - set(files) if not path.name.startswith(".")}):
        notes.append(f"Did not read {listed(others)}.")
    return files


def _of_one_kind(table: Table, compartments: Sequence[str]) -> Table:
    counted = [name for name in compartments if name in table]
    if counted and "time" in table:
        return table.only(["run", "time", *counted])
    if any(name in table and name not in compartments for name in SUMMARIES):
        return table.only(["run", *SUMMARIES])
    if counted:
        raise table.lacks("a column for time")
    raise table.lacks(f"any of {', '.join(compartments)} with time, or any of {', '.join(SUMMARIES)}")


def _summaries(table: Table) -> _Part:
    values = {"run": table.labels("run") if "run" in table else np.arange(1, len(table) + 1)}
    for name in SUMMARIES:
        if name in table:
            values[name] = table.numbers(name) if name == "duration" else table.counts(name)
    if "duration" in table:
        table.check("duration", values["duration"] >= 0, "0 or more")
    rows = np.argsort(_ranks(values["run"]), kind="stable")
    values = {name: column[rows] for name, column in values.items()}
    for k in np.flatnonzero(values["run"][1:] == values["run"][:-1])[:1]:
        raise table.error(
            rows[k + 1],
            "run",
            f"run {values['run'][k]} already has a row ({table.where(rows[k])}). If they are different "
            f"runs of one model, leave the column out with columns={{{table.columns['run']!r}: None}}.",
        )
    return values, rows


def _paths(table: Table, notes: list[str]) -> _Part:
    time = table.times("time")
    counts = {name: table.counts(name) for name in table.columns if name not in ("run", "time")}
    if "run" not in table:
        return {"run": _runs_from_restarts(table, time, notes), "time": time} | counts, range(len(table))
    values = {"run": table.labels("run"), "time": time} | counts
    run = _ranks(values["run"])
    rows: Ints | range = range(len(table))
    if np.any(run[1:] < run[:-1]):
        rows = np.argsort(run, kind="stable")
        run, time = run[rows], time[rows]
    same_run = run[1:] == run[:-1]
    backwards = same_run & (time[1:] < time[:-1])
    if backwards.any():
        rows = np.asarray(rows)[np.lexsort((time, run))]
        notes.append("The rows of some runs were not in order of time, and were sorted.")
    if not isinstance(rows, range):
        values = {name: column[rows] for name, column in values.items()}
    if backwards.any():
        differ = np.any([np.diff(values[name]) != 0 for name in counts], axis=0)
        tied = same_run & (values["time"][1:] == values["time"][:-1]) & np.isin(run[1:], run[1:][backwards])
        for k in np.flatnonzero(tied & differ)[:1]:
            raise table.error(
                rows[k + 1],
                None,
                f"run {values['run'][k]} has other counts at the same time ({table.where(rows[k])}), and its "
                "rows are not in order of time. Give each run a number of its own.",
            )
    return values, rows


def _ranks(labels: np.ndarray) -> np.ndarray:
    """Small whole numbers in the order of the labels. NumPy sorts those of 16 bits in linear time."""
    import pandas as pd

    if labels.dtype != object and np.all(labels[1:] >= labels[:-1]):
        return labels
    if labels.dtype != object and int(labels.max()) - int(labels.min()) < 2**16:
        return np.asarray(labels - labels.min(), dtype=np.uint16)
    ranks, distinct = pd.factorize(labels, sort=True)
    return ranks.astype(np.min_scalar_type(len(distinct)))


def _runs_from_restarts(table: Table, time: Floats, notes: list[str]) -> Ints:
    remedy = "Add a column that numbers the runs, or name it with columns."
    restarts = np.concatenate([[False], time[1:] < time[:-1]])
    for row in np.flatnonzero(restarts & (time != time[0]))[:1]:
        raise table.error(
            row,
            "time",
            f"time goes back from {time[row - 1]:g} to {time[row]:g}, but not to the start, {time[0]:g}, "
            f"so where the runs begin cannot be told. {remedy}",
        )
    repeats = np.flatnonzero((time[1:] == time[0]) & (time[:-1] == time[0])) + 1
    if len(repeats):
        counts = [table.counts(name) for name in table.columns if name != "time"]
        for row in repeats[np.all([count[repeats] == count[repeats - 1] for count in counts], axis=0)][:1]:
            raise table.error(row, None, f"the start is given twice, as if for several runs. {remedy}")
    if restarts.any():
        notes.append("There is no column of runs, so a new run begins wherever time starts again.")
    restarts[0] = True
    return np.cumsum(restarts, dtype=np.int64)


def _joined(parts: list[_Part]) -> _Part:
    """One after another, with the runs numbered from 1."""
    values = {
        name: np.concatenate([part[name] for part, _ in parts]) for name in parts[0][0] if name != "run"
    }
    run = np.cumsum(np.concatenate([_first_rows(part["run"]) for part, _ in parts]))
    offsets = np.cumsum([0, *(len(rows) for _, rows in parts[:-1])])
    rows = [offset + np.asarray(rows) for offset, (_, rows) in zip(offsets, parts, strict=True)]
    return {"run": run} | values, np.concatenate(rows)


def _first_rows(run: np.ndarray) -> np.ndarray:
    return np.concatenate([[True], run[1:] != run[:-1]])


def _start_at_zero(runs: RunTable, notes: list[str]) -> float:
    """Only a first row that all runs share is surely the initial state. Otherwise the clock is believed."""
    frame = runs.frame
    firsts = frame.iloc[np.flatnonzero(_first_rows(frame["run"].to_numpy())), 1:]
    time = firsts["time"].to_numpy()
    if not time.any() or time.min() == np.inf:
        return 0.0
    if (firsts == firsts.iloc[0]).all(axis=None):
        frame["time"] -= time[0]
        notes.append(
            f"Every run begins at time {time[0]:g} in the same state, so times were shifted to start at 0."
        )
        return float(time[0])
    if time.min() < 0:
        raise runs.error(
            firsts.index[int(time.argmin())], "time", f"time must be 0 or more, not {time.min():g}."
        )
    notes.append("Not every run has a row at time 0. Their first rows differ, so times were not shifted.")
    return 0.0
