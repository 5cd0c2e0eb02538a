"""Tables in which a row stands for several runs, and other columns that it would be wrong to ignore."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from markovsir.arrays import Ints
from markovsir.files import netlogo
from markovsir.files.headings import words_of
from markovsir.files.tables import DataTable

FREQUENCY = "frequency"
#: Headings that may count the runs or the households in a row. pandas and dplyr write the first three for that.
TALLIES = ("n", "count", "counts", "no", "num", "number", "observed", "total", "weight")
_SURE_TALLIES = TALLIES[:3]
_WEIGHTS = {"weight", "weights", "wt", "frequency", "freq"}
_SHARES = {"probability", "prob", "p", "pmf", "density", "proportion", "prop", "share", "fraction", "percent"}
_RUNS = {"runs", "simulations", "sims", "replicates", "times", "outbreaks", "of"}
_SCENARIOS = {"scenario", "treatment", "condition"}
#: A setting of BehaviorSpace that only tells repetitions apart has one of these words in its name.
_REPETITIONS = {
    "seed",
    "run",
    "rep",
    "repeat",
    "repetition",
    "replicate",
    "replication",
    "trial",
    "iteration",
    "id",
}


def with_frequencies(table: DataTable, outcomes: Sequence[str], doubts: list[str]) -> DataTable:
    """Find the column of frequencies in a table of outcomes. The result has one only if its rows are a tally."""
    import pandas as pd

    cells = table.cells
    if FREQUENCY in table and table.is_stated(FREQUENCY):
        return table
    varies = {k: bool(cells.kinds(k).any()) for k in table.unexplained()}
    is_numbered = "run" in table and not _counts_runs(table)
    if FREQUENCY not in table and not any(varies.values()) and (is_numbered or "run" not in table):
        return table
    seen = pd.DataFrame({name: cells.kinds(table.position(name)) for name in outcomes})
    none_repeats = not seen.duplicated().any()
    are_distinct = none_repeats and not is_numbered
    if FREQUENCY in table:
        is_tally = are_distinct or cells.kinds(table.position(FREQUENCY)).any()
        return table if is_tally else table.only(name for name in table.columns if name != FREQUENCY)
    if "run" in table and are_distinct:
        return table.with_column(FREQUENCY, table.position("run"))

    # Continuous times are distinct in any table, and so say nothing of a tally.
    are_distinct &= all(_is_whole(cells.numbers(table.position(name))) for name in outcomes)
    for column, heading in table.unexplained().items():
        words, values = set(words_of(heading)), cells.numbers(column)
        if not varies[column]:
            continue
        if are_distinct and heading.casefold() in _SURE_TALLIES:
            return table.with_column(FREQUENCY, column)
        is_likely = _is_weight(heading) or ((none_repeats or not is_numbered) and words <= {*TALLIES, *_RUNS})
        if are_distinct and not is_likely:
            is_count = (
                values is not None
                and np.any(np.diff(values) != 1)
                and _is_in_order(table, outcomes[0], values)
            )
            is_likely = bool(words & _SHARES or is_count)
        if is_likely:
            doubts.append(
                f"{table.source}: {heading!r} may count the runs in each row, or something else. Say which with "
                f"columns={{{heading!r}: {FREQUENCY!r}}} or columns={{{heading!r}: None}}."
                + " A frequency must be a whole number of runs."
                * (not _is_whole(values))
            )
    return table


def unequal_runs(
    table: DataTable, run: Ints, rows: Ints | range, parameters: Collection[str]
) -> Iterator[str]:
    """A sentence on each column that may set the runs apart. `run` is sorted, and `rows` are its rows in the table."""
    for column, heading in _parameter_columns(table, parameters).items():
        changes, is_same_run = np.diff(table.cells.kinds(column)[rows]) != 0, run[1:] == run[:-1]
        # Where each run has one row, a weight is taken for a tally.
        is_tally = _is_weight(heading) and not is_same_run.any()
        if changes.any() and not (changes & is_same_run).any() and not is_tally:
            yield _unequal(table.source, heading)


def unequal_tables(source: str, tables: Sequence[DataTable], parameters: Collection[str]) -> list[str]:
    """A sentence on each column that is constant within each table but differs between the tables."""
    values: dict[str, set[str]] = {}
    for table in tables:
        for column, heading in _parameter_columns(table, parameters).items():
            if len(texts := table.cells.texts(column)[1]) == 1:
                values.setdefault(heading, set()).update(texts)
    return [_unequal(source, heading) for heading, texts in values.items() if len(texts) > 1]


def _parameter_columns(table: DataTable, parameters: Collection[str]) -> dict[int, str]:
    """The ignored columns whose headings suggest a parameter, a scenario or a weight."""
    settings, known = netlogo.settings(table.cells.headings), {name.casefold() for name in parameters}
    return {
        column: heading
        for column, heading in table.unexplained().items()
        if (column in settings and _REPETITIONS.isdisjoint(words_of(heading)))
        or heading.casefold() in known
        or not _SCENARIOS.isdisjoint(words_of(heading))
        or _is_weight(heading)
    }


def _is_weight(heading: str) -> bool:
    return not _WEIGHTS.isdisjoint(words_of(heading))


def _unequal(source: str, heading: str) -> str:
    remedy = "Give each run its own rows" if _is_weight(heading) else "Keep the runs of each model apart"
    return (
        f"{source}: {heading!r} differs between the runs, which are all taken to be alike. {remedy}, or if the "
        f"column does not matter, leave it out with columns={{{heading!r}: None}}."
    )


def _counts_runs(table: DataTable) -> bool:
    """Whether a column headed "runs" holds numbers of runs, as opposed to each run's number."""
    values = table.cells.numbers(table.position("run"))
    if table.is_stated("run") or table.columns["run"].casefold() != "runs" or values is None:
        return False
    return bool(np.any(np.diff(np.sort(values)) != 1))


def _is_whole(values: np.ndarray | None) -> bool:
    return values is not None and bool(np.all(values == np.floor(values)))


def _is_in_order(table: DataTable, outcome: str, values: np.ndarray) -> bool:
    """A tally is sorted by its outcome, or from the commonest down. A few rows may be so by chance."""
    outcomes = table.numbers(outcome)
    return len(table) > 4 and bool(np.all(np.diff(outcomes) >= 0) or np.all(np.diff(values) <= 0))
