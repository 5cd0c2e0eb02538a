"""Tables in which a row stands for several runs, and other columns that it would be wrong to ignore."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from markovsir.arrays import Ints
from markovsir.files import netlogo
from markovsir.files.headings import words_of
from markovsir.files.tables import Table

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


def with_frequencies(table: Table, outcomes: Sequence[str], doubts: list[str]) -> Table:
    """Of a table with a row for each outcome. The result has a frequency only if its rows are a tally."""
    import pandas as pd

    cells = table.cells
    if FREQUENCY in table and table.is_stated(FREQUENCY):
        return table
    varies = {k: bool(cells.kinds(k).any()) for k in table.unexplained()}
    is_numbered = "run" in table and not _counts_runs(table)
    if FREQUENCY not in table and not any(varies.values()) and (is_numbered or "run" not in table):
        return table
    seen = pd.DataFrame({name: cells.kinds(table.position(name)) for name in outcomes})
    are_distinct = not (is_numbered or seen.duplicated().any())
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
        is_likely = words & _WEIGHTS or (not is_numbered and words <= {*TALLIES, *_RUNS})
        if are_distinct and not is_likely and values is not None and np.any(np.diff(values) != 1):
            is_likely = words & _SHARES or _is_in_order(table, outcomes[0], values)
        if is_likely:
            doubts.append(
                f"{table.source}: {heading!r} may count the runs in each row, or something else. Say which with "
                f"columns={{{heading!r}: {FREQUENCY!r}}} or columns={{{heading!r}: None}}."
                + " A frequency must be a whole number of runs."
                * (not _is_whole(values))
            )
    return table


def unequal_runs(table: Table, run: Ints, rows: Ints | range, parameters: Collection[str]) -> Iterator[str]:
    """A sentence on each column that may set the runs apart. `run` is sorted, and `rows` are its rows in the table."""
    settings, known = netlogo.settings(table.cells.headings), {name.casefold() for name in parameters}
    for column, heading in table.unexplained().items():
        words = set(words_of(heading))
        is_setting = column in settings and not words & _REPETITIONS
        is_weight = bool(words & _WEIGHTS) and run.size > 1 and bool((run[1:] == run[:-1]).any())
        if is_setting or is_weight or heading.casefold() in known or words & _SCENARIOS:
            changes = np.diff(table.cells.kinds(column)[rows]) != 0
            if changes.any() and not (changes & (run[1:] == run[:-1])).any():
                remedy = (
                    "Give each run its own rows" if is_weight else "Keep the runs of one model in a table"
                )
                yield (
                    f"{table.source}: {heading!r} differs between the runs, which are all taken to be alike. "
                    f"{remedy}, or if the column does not matter, leave it out with columns={{{heading!r}: None}}."
                )


def _counts_runs(table: Table) -> bool:
    """Whether a column headed "runs" holds numbers of runs, as opposed to each run's number."""
    values = table.cells.numbers(table.position("run"))
    if table.is_stated("run") or table.columns["run"].casefold() != "runs" or values is None:
        return False
    return bool(np.any(np.diff(np.sort(values)) != 1))


def _is_whole(values: np.ndarray | None) -> bool:
    return values is not None and bool(np.all(values == np.floor(values)))


def _is_in_order(table: Table, outcome: str, values: np.ndarray) -> bool:
    """A tally is sorted by its outcome, or from the commonest down. A few rows may be so by chance."""
    outcomes = table.numbers(outcome)
    return len(table) > 4 and bool(np.all(np.diff(outcomes) >= 0) or np.all(np.diff(values) <= 0))
