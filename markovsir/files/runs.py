"""A simulator's output, as paths or as one row for each run."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints, Mask
from markovsir.errors import InvalidData
from markovsir.files import long_tables
from markovsir.files.headings import Columns, Naming, listed
from markovsir.files.model_columns import Vocabulary
from markovsir.files.returned_runs import columns_in, is_nested
from markovsir.files.tables import DataTable, Source, read_cells, where_in
from markovsir.files.tallies import FREQUENCY, unequal_runs, unequal_tables, with_frequencies
from markovsir.jobs.public_calls import public

if TYPE_CHECKING:
    import pandas as pd

#: One table, a folder of them, or a list of them.
RunSource: TypeAlias = "Source | Sequence[Source]"

SUMMARIES = ("final_size", "duration", "peak")
_OR_SUMMARIES = f" with time, or any of {', '.join(SUMMARIES)}"
_TABLE_NAME = re.compile(
    r"[^.~].*\.(csv|tsv|txt|dat|tab|out|xlsx|xls|ods)(\.(gz|bz2|xz|zip))?", re.IGNORECASE
)


@public
def read_runs(path: RunSource, columns: Columns = None) -> "pd.DataFrame":
    """Read a simulator's output into a table with standard column names.

    Common headings, such as "susceptible", "i.num" or "sim", are recognised. A file may be text, compressed
    text or a workbook. If all runs begin at the same time and in the same state, that time is subtracted, so
    that they begin at 0. A row with a frequency is repeated that many times.

    Parameters
    ----------
    path : str, os.PathLike, pandas.DataFrame, dict or list
        A file, a DataFrame, a dict or a tuple of columns, or a list or an array of rows. It may also be a folder
        or a list of such tables, whose runs are then numbered from 1.
    columns : list or dict, optional
        Names for columns whose headings are missing or not recognised. A list names every column in order, as
        in ["time", "S", "I"]. A dict maps some headings to names, as in {"ill": "I"}. None leaves a column
        out.

    Returns
    -------
    pandas.DataFrame
        For trajectories, the columns are `run`, `time` and those of `S`, `E`, `I` and `R` that were found. For data
        with one row for each run, they are `run` and those of `final_size`, `duration` and `peak` that were
        found. Rows are sorted by run and then by time. The frame's `attrs` hold the `source`, the heading of
        each of the `columns`, the `start_time` that was subtracted, and `notes` on every choice that was
        made.

    Raises
    ------
    InvalidData
        If the table cannot be read, lacks the columns, or has a value that is not valid.

    Examples
    --------
    >>> import markovsir as ms
    >>> runs = ms.read_runs({"sim": [1, 1, 2, 2], "day": [0, 1, 0, 1], "infected": [1, 2, 1, 0]})
    >>> runs
       run  time  I
    0    1   0.0  1
    1    1   1.0  2
    2    2   0.0  1
    3    2   1.0  0
    >>> runs.attrs["columns"]
    {'run': 'sim', 'time': 'day', 'I': 'infected'}
    """
    runs = as_runs(path, Vocabulary(), columns)
    runs.start_at_zero()
    runs.frame.attrs = runs.reading | {"notes": runs.notes + runs.doubts}
    return runs.frame


@dataclass
class RunTable:
    """Sorted runs, with a record of where each row is in the source."""

    frame: "pd.DataFrame"
    source: str
    _tables: list[DataTable]
    #: For each row of the frame, its row in the tables laid end to end.
    _rows: Ints | range
    #: A sentence on each choice that was made.
    notes: list[str]
    #: A sentence on each ignored column that could change a result, with a remedy.
    doubts: list[str]
    #: Whether a row stood for several runs.
    is_tally: bool
    #: The time that was subtracted from every time.
    start_time: float = 0.0

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: str) -> bool:
        return name in self.frame

    @property
    def table(self) -> DataTable:
        """The first table that was read. All the tables have the same columns."""
        return self._tables[0]

    @property
    def reading(self) -> dict[str, Any]:
        return {"source": self.source, "columns": self.table.columns, "start_time": self.start_time}

    @property
    def is_first(self) -> Mask:
        """Whether each row is the first of its run."""
        return differs(self.frame["run"].to_numpy())

    @property
    def is_last(self) -> Mask:
        return np.append(self.is_first[1:], True)

    def counts(self, name: str) -> Ints:
        return self.frame[name].to_numpy(np.int64)

    def only(self, kept: Mask) -> "RunTable":
        """A copy with only the rows that are `kept`."""
        return replace(self, frame=self.frame[kept], _rows=np.asarray(self._rows)[kept])

    def where(self, row: int, name: str | None = None) -> str:
        """Where a row of the frame is in the source, such as "runs.csv, line 12, column 'i.num'"."""
        return where_in(self._tables, int(self._rows[row]), name)

    def error(self, row: int, name: str | None, problem: str) -> InvalidData:
        return InvalidData(f"{self.where(row, name)}: {problem}")

    def beside(self, name: str) -> Floats | None:
        """The values, in the frame's order, of a column that was recognised by this name but not used.

        None if there is none.
        """
        found = []
        for table in self._tables:
            if name in table or name not in table.recognised:
                return None
            if (values := table.cells.numbers(table.recognised[name])) is None:
                return None
            found.append(values.astype(float))
        return np.concatenate(found)[self._rows]

    def heading_beside(self, name: str) -> str:
        return self.table.cells.headings[self.table.recognised[name]]

    @property
    def first_rows(self) -> "pd.DataFrame":
        """The first row of each run, without the column of runs."""
        return self.frame.iloc[np.flatnonzero(self.is_first), 1:]

    def start_at_zero(self) -> None:
        """Shift the times to start at 0 if all runs have the same first row, which must then be the initial state."""
        if "time" not in self:
            return
        firsts = self.first_rows
        time = firsts["time"].to_numpy()
        if not time.any() or time.min() == np.inf:
            return
        are_ends = len(firsts) == len(self) > 1
        if not are_ends and (firsts == firsts.iloc[0]).all(axis=None):
            self.start_time = float(time[0])
            self.frame["time"] -= self.start_time
            self.notes.append(
                f"Every run begins at time {self.start_time:g} in the same state, so times were shifted to start at 0."
            )
        elif time.min() < 0:
            row = firsts.index[int(time.argmin())]
            raise self.error(row, "time", f"time must be 0 or more, not {time.min():g}.")
        elif not are_ends or "run" in self.table:
            self.notes.append(
                "Not every run has a row at time 0. Their first rows differ, so times were not shifted."
            )


def as_runs(source: RunSource, vocabulary: Vocabulary, columns: Columns = None) -> RunTable:
    """Read runs in any layout, without shifting their times."""
    import pandas as pd

    notes: list[str] = []
    doubts: list[str] = []
    name, sources = sources_of(source, notes)
    naming = naming_of(vocabulary, columns)
    tables = [_read(each, naming, vocabulary, label) for label, each in sources]
    tables = [_of_one_kind(table, vocabulary, doubts) for table in tables]
    for table in tables:
        if table.columns.keys() != tables[0].columns.keys():
            raise InvalidData(
                f"{table.source} has {', '.join(table.columns)}, "
                f"but {tables[0].source} has {', '.join(tables[0].columns)}."
            )
    parts, is_tally = [], FREQUENCY in tables[0] and FREQUENCY not in vocabulary.counted
    doubts += unequal_tables(name, tables, vocabulary.parameters) if name else []
    for table in tables:
        is_counted = any(name in table for name in vocabulary.counted)
        values, rows = _paths(table, vocabulary, notes) if is_counted else _summaries(table)
        doubts += unequal_runs(table, values["run"], rows, vocabulary.parameters)
        parts.append(_repeated(table, values, rows, notes) if is_tally else (values, rows))
    values, rows = _joined(parts, tables) if name else parts[0]
    notes = list(dict.fromkeys([note for table in tables for note in table.notes] + notes))
    return RunTable(
        pd.DataFrame(values, copy=False), name or tables[0].source, tables, rows, notes, doubts[:3], is_tally
    )


def naming_of(vocabulary: Vocabulary, columns: Columns) -> Naming:
    names = ["run", "time", *vocabulary.counted, *SUMMARIES, FREQUENCY]
    # The long-table names must be requested in `columns`, since a wide table may have the same headings.
    return Naming(names, columns, vocabulary.totals, by_request=[long_tables.LABEL, long_tables.VALUE])


def is_several(source: Any) -> bool:
    """Whether it is a folder or a list of tables."""
    if isinstance(source, str | os.PathLike):
        return os.path.isdir(os.path.expanduser(source))
    if is_nested(source) and is_nested(source[0]):
        return True
    return isinstance(source, list | tuple) and bool(source) and all(map(_is_table, source))


#: Sorted columns, and for each of their rows its index in the original table.
_Part = tuple[dict[str, np.ndarray], Ints | range]


def sources_of(source: Any, notes: list[str]) -> tuple[str | None, list[tuple[str | None, Any]]]:
    """A name for the whole collection (None for one table), and each source with a label (None for a path)."""
    if not is_several(source):
        return None, [("the table" if is_nested(source) else None, _as_table("The runs", source))]
    if isinstance(source, str | os.PathLike):
        return str(source), [(None, path) for path in _files_in(Path(source).expanduser(), notes)]
    notes.append(f"Runs are numbered from 1 through the {len(source):,} tables of the list.")
    named = (
        None if isinstance(each, str | os.PathLike) else f"table {k} of the list"
        for k, each in enumerate(source)
    )
    return "the list", [(name, _as_table(f"Item {k} of the list", source[k])) for k, name in enumerate(named)]


def _as_table(subject: str, source: Any) -> Any:
    table = source if _is_table(source) else columns_in(source) if is_nested(source) else None
    if table is None:
        raise InvalidData(
            f"{subject} must be the path of a file, a DataFrame, a dict or a tuple of columns, or rows of equal "
            f"length such as (time, S, I, R), not {checks.shown(source)}."
        )
    return table


def _is_table(source: Any) -> bool:
    return isinstance(source, str | os.PathLike | Mapping) or hasattr(source, "columns")


def _read(source: Any, naming: Naming, vocabulary: Vocabulary, label: str | None) -> DataTable:
    cells = read_cells(source, naming)
    cells.source = label or cells.source
    table = DataTable.of(cells, naming.within(cells.headings))
    is_wide = any(name in table for name in [*vocabulary.counted, *SUMMARIES])
    wide = None if is_wide else long_tables.widened(table, naming, vocabulary.counted)
    if wide is None:
        naming.check_headings(cells.source, cells.headings)
    return wide or table


def _files_in(folder: Path, notes: list[str]) -> list[Path]:
    """The tables in a folder, in natural order, so that run9 comes before run10."""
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


def _of_one_kind(table: DataTable, vocabulary: Vocabulary, doubts: list[str]) -> DataTable:
    """Keep only the columns for one kind of data: paths, end states or summaries."""
    counted = [name for name in vocabulary.counted if name in table]
    summaries = [name for name in SUMMARIES if name in table and name not in counted]
    tally = [FREQUENCY] * (FREQUENCY not in counted)
    if counted and ("time" in table or not summaries):
        if _are_ends(table, vocabulary):
            outcomes = [*counted, *["time"] * ("time" in table)]
            ends = table.only(["run", "time", *counted, *tally])
            return with_frequencies(ends, outcomes, doubts) if tally else ends
        if "time" not in table:
            added = f"{vocabulary.emptied[-1]} of zeros" if vocabulary.emptied else "time of inf"
            ended = f"If these are the states in which runs ended, add a column {added}."
            raise InvalidData(f"{table.lacks('a column for time')} {ended}")
        if tally and FREQUENCY in table and table.is_stated(FREQUENCY):
            raise InvalidData(
                f"{table.source}: a frequency needs one row for each outcome, but these rows are trajectories."
            )
        return table.only(["run", "time", *counted])
    if summaries:
        return with_frequencies(table.only(["run", *summaries, *tally]), summaries, doubts)
    raise table.lacks(f"any of {', '.join(vocabulary.counted)}{_OR_SUMMARIES}")


def with_advice(error: InvalidData, advice: str) -> InvalidData:
    """Where no compartment was found, advice on the columns that there are takes the place of less likely remedies."""
    lack, is_of_counts, _ = str(error).partition(_OR_SUMMARIES)
    if advice and is_of_counts:
        return InvalidData(f"{lack}.{advice} If a column is a compartment, name it with columns.")
    return InvalidData(f"{error}{advice}")


def _are_ends(table: DataTable, vocabulary: Vocabulary) -> bool:
    """Whether each row is a run of its own, as it was when it ended or was stopped."""
    if len(table) < 2:
        return False
    if "run" in table and "time" in table:
        labels = (
            table.cells.kinds(table.position("run")) if len(table) < 1000 else _ranks(table.labels("run"))
        )
        return bool(labels[0] != labels[1] and np.unique(labels).size == len(table))
    if not (emptied := [table.counts(name) for name in vocabulary.emptied if name in table]):
        return False
    is_going = np.any(emptied, axis=0)
    if "time" not in table:
        return not is_going.any()
    time = table.times("time")
    is_rising = np.all(time[1:] > time[:-1])
    if not is_going.any():
        return bool(time[0] > 0 or not is_rising)
    # Runs that were stopped before they were over were all stopped at the same time.
    return bool(time[is_going].min() == time.max() and time.min() > 0 and not is_rising)


def _repeated(table: DataTable, values: dict[str, np.ndarray], rows: Ints | range, notes: list[str]) -> _Part:
    """Repeat each row of a tally as often as its frequency says."""
    frequencies = table.counts(FREQUENCY)[rows]
    checks.fits_in_memory(
        f"{table.source}, by its frequencies,", total := float(frequencies.sum(dtype=float))
    )
    if not total:
        raise InvalidData(f"{table.source}: the frequency is 0 in every row, so there are no runs.")
    notes.append(f"By {table.columns[FREQUENCY]!r}, the rows of {table.source} stand for {total:,.0f} runs.")
    repeated = {name: np.repeat(column, frequencies) for name, column in values.items()}
    return repeated | {"run": np.arange(1, int(total) + 1)}, np.repeat(rows, frequencies)


def _summaries(table: DataTable) -> _Part:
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


def _paths(table: DataTable, vocabulary: Vocabulary, notes: list[str]) -> _Part:
    """The columns of paths, sorted by run and time. Rows without a time are end states, and get the time inf."""
    time = table.times("time") if "time" in table else np.full(len(table), np.inf)
    counts = {name: table.counts(name) for name in vocabulary.counted if name in table}
    if "run" not in table and _are_ends(table, vocabulary):
        notes.append("There is no column of runs. Each row was taken for a run of its own, at its end.")
        return {"run": np.arange(1, len(table) + 1), "time": time} | counts, range(len(table))
    if "run" not in table:
        run = _runs_from_restarts(table, time, counts, vocabulary, notes)
        return {"run": run, "time": time} | counts, range(len(table))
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
    """Small whole numbers with the same order as the labels. NumPy sorts 16-bit integers in linear time."""
    import pandas as pd

    if labels.dtype != object and np.all(labels[1:] >= labels[:-1]):
        return labels
    if labels.dtype != object and int(labels.max()) - int(labels.min()) < 2**16:
        return np.asarray(labels - labels.min(), dtype=np.uint16)
    ranks, distinct = pd.factorize(labels, sort=True)
    return ranks.astype(np.min_scalar_type(len(distinct)))


def _runs_from_restarts(
    table: DataTable, time: Floats, counts: dict[str, Ints], vocabulary: Vocabulary, notes: list[str]
) -> Ints:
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
        is_same = np.all([count[repeats] == count[repeats - 1] for count in counts.values()], axis=0)
        for row in repeats[is_same][:1]:
            raise table.error(row, None, f"the start is given twice, as if for several runs. {remedy}")
        # A run may have ended at a time that was rounded to the start.
        if emptied := [counts[name][repeats - 1] for name in vocabulary.emptied if name in counts]:
            is_start = np.all([count[repeats] == count[0] for count in counts.values()], axis=0)
            restarts[repeats] = is_start & ~np.any(emptied, axis=0)
    if restarts.any():
        notes.append("There is no column of runs, so a new run begins wherever time starts again.")
    restarts[0] = True
    return np.cumsum(restarts, dtype=np.int64)


def _joined(parts: list[_Part], tables: list[DataTable]) -> _Part:
    """Concatenate the parts, and number their runs from 1."""
    values = {
        name: np.concatenate([part[name] for part, _ in parts]) for name in parts[0][0] if name != "run"
    }
    run = np.cumsum(np.concatenate([differs(part["run"]) for part, _ in parts]))
    offsets = np.cumsum([0, *map(len, tables[:-1])])
    rows = [offset + np.asarray(rows) for offset, (_, rows) in zip(offsets, parts, strict=True)]
    return {"run": run} | values, np.concatenate(rows)


def differs(values: np.ndarray) -> Mask:
    """Whether each value is the first, or differs from the one before."""
    return np.concatenate([[True], values[1:] != values[:-1]])
