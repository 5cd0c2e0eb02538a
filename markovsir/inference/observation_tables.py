"""A table of observations: its outbreaks, the time of each row since the start, and the values that were seen."""

import copy
import datetime
import itertools
from collections.abc import Collection, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints
from markovsir.errors import InvalidData, InvalidModel
from markovsir.files.dates import UnclearDate, is_date, moments
from markovsir.files.headings import Columns
from markovsir.files.tables import DataTable, Source, read_table
from markovsir.numbers.arithmetic import as_typed

_DAY = datetime.timedelta(days=1)


class ObservedOutbreak(NamedTuple):
    label: Any
    #: Its rows, in the order of time, and the time of each since the start.
    rows: Ints
    times: list[Fraction]
    #: Its population, if the table gives one.
    population: int | None


class ObservationTable:
    def __init__(
        self, source: Source, columns: Columns, names: Sequence[str], counts: Collection[str], t0: Any
    ) -> None:
        """The columns `names` are observed, and those in `counts` hold whole numbers from 0 up."""
        if "time" in names:
            raise InvalidModel("time is the column of the times, so it cannot be observed.")
        others = [name for name in ("run", "population", "t0") if name not in names]
        self.table = table = read_table(source, [*names, "time", *others], columns)
        table.require("time", *names)
        self._others = [name for name in others if name in table]
        #: NaN stands for an empty cell.
        self.values = {name: table.observed(name, whole=name in counts) for name in names}
        #: The date of each row, if the times are dates.
        self.dates = table.dates("time")
        self.labels = table.labels("run") if "run" in self._others else np.zeros(len(table), np.int64)
        times = self._since_the_start(t0)
        self.times: Floats = np.array(times, float)
        self.outbreaks = [self._outbreak(label, times) for label in dict.fromkeys(self.labels.tolist())]

    @property
    def has_runs(self) -> bool:
        return "run" in self._others

    def with_empty_rows(self, count: int, gaps: Sequence[Fraction]) -> Self:
        """Each outbreak gets so many more rows, and has its own gap between them."""
        longer, last = copy.copy(self), np.repeat([each.rows[-1] for each in self.outbreaks], count)
        waits = [[k * gap for k in range(1, count + 1)] for gap in gaps]
        rows = len(self.times) + np.arange(last.size).reshape(len(gaps), count)
        longer.outbreaks = [
            each._replace(
                rows=np.append(each.rows, own), times=each.times + [each.times[-1] + t for t in later]
            )
            for each, own, later in zip(self.outbreaks, rows, waits, strict=True)
        ]
        longer.times = np.append(
            self.times, [float(t) for each in longer.outbreaks for t in each.times[-count:]]
        )
        longer.labels = np.append(self.labels, self.labels[last])
        longer.values = {
            name: np.append(each, np.full(last.size, np.nan)) for name, each in self.values.items()
        }
        if dates := self.dates:
            pairs = zip(last.tolist(), itertools.chain(*waits), strict=True)
            longer.dates = [*dates, *(dates[row] + float(wait) * _DAY for row, wait in pairs)]
        return longer

    def _since_the_start(self, t0: Any) -> list[Fraction]:
        table = self.table
        if "t0" in self._others:
            if t0 is not None:
                raise InvalidData(
                    f"{table.source} has a column t0, so the observation cannot have a t0 as well."
                )
            starts: Sequence[Any] = table.dates("t0") or exact_numbers(table, "t0")
        else:
            starts = [as_time("t0", t0)] * len(table) if t0 is not None else [Fraction(0)] * len(table)
        has_date = isinstance(starts[0], datetime.datetime)
        if self.dates is None:
            # Beside a t0 that is a date, numbers are days since then.
            return [
                time - (0 if has_date else start)
                for time, start in zip(exact_numbers(table, "time"), starts, strict=True)
            ]
        if not has_date:
            example = (min(self.dates) - _DAY).date().isoformat()
            raise table.error(
                0,
                "time",
                "the times are dates, so the observation needs the date at which the model starts, as in "
                f"ms.Observation({{...}}, t0={example!r}), or --t0 in the command.",
            )
        return [days_between(start, date) for date, start in zip(self.dates, starts, strict=True)]

    def _outbreak(self, label: Any, times: list[Fraction]) -> ObservedOutbreak:
        table = self.table
        rows = sorted(np.flatnonzero(self.labels == label).tolist(), key=times.__getitem__)
        if times[rows[0]] < 0:
            raise table.error(
                rows[0], "time", "this is before t0, when the model starts. Give an earlier t0."
            )
        for earlier, later in itertools.pairwise(rows):
            if times[earlier] == times[later]:
                hint = " Several outbreaks in one table need a column called run." * (not self.has_runs)
                raise table.error(later, "time", f"this time is there twice.{hint}")
        sizes = table.counts("population")[rows] if "population" in self._others else np.zeros(0, np.int64)
        for k in np.flatnonzero(sizes != sizes[:1])[:1]:
            problem = f"the population goes from {sizes[0]} to {sizes[k]}, but it is the size of a run at its start."
            raise table.error(rows[k], "population", problem)
        return ObservedOutbreak(
            label, np.array(rows), [times[row] for row in rows], int(sizes[0]) if sizes.size else None
        )


def exact_numbers(table: DataTable, name: str) -> list[Fraction]:
    """As they were written, so that a row at 0.3 meets a breakpoint at 0.3."""
    values = table.numbers(name)
    table.check(name, np.abs(values) < 1e100, "finite")
    return list(map(as_typed, values.tolist()))


def as_time(name: str, value: Any) -> Fraction | datetime.datetime:
    """A number or a date."""
    if isinstance(value, np.datetime64 | datetime.date) or (
        isinstance(value, str) and is_date(value.strip())
    ):
        try:
            return moments([str(value).strip()])[0]
        except UnclearDate as unclear:
            raise InvalidModel(f"{name}: {unclear.args[1]}") from None
    try:
        return as_typed(checks.real(name, value))
    except InvalidModel:
        raise InvalidModel(
            f"{name} must be a number, or a date such as '2024-03-31', not {checks.shown(value)}."
        ) from None


def days_between(start: datetime.datetime, end: datetime.datetime) -> Fraction:
    """A date without a time zone is taken to be in that of the other."""
    if (start.tzinfo is None) != (end.tzinfo is None):
        start, end = start.replace(tzinfo=None), end.replace(tzinfo=None)
    tick = datetime.timedelta(microseconds=1)
    return Fraction((end - start) // tick, _DAY // tick)
