"""Reading and checking a table of households, or of a simulator's final sizes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from markovsir.arrays import Ints
from markovsir.checks import in_words
from markovsir.epidemic.view import View
from markovsir.errors import InvalidData, warn
from markovsir.files.column_groups import grouped
from markovsir.files.headings import Columns, Naming, is_like
from markovsir.files.model_columns import vocabulary_of
from markovsir.files.runs import RunTable, as_runs, is_several, naming_of
from markovsir.files.tables import DataTable, is_lack, read_cells
from markovsir.files.tallies import FREQUENCY, TALLIES
from markovsir.files.told_cases import told_cases
from markovsir.inference.trajectories import plain_chain
from markovsir.models.base import Model
from markovsir.models.compartmental import Compartmental
from markovsir.models.interface import (
    clock_of,
    epidemic_of,
    is_declared,
    with_compartments,
)

NAMES = ("susceptible", "infected", "cases", "final_size", "households", *TALLIES)


def read_households(model: Model[Any], source: Any, columns: Columns) -> DataTable | RunTable:
    compartments = list(model.initial) if is_declared(model) else []
    if (table := read_as(source, NAMES, model, columns, compartments)) and is_of_households(table):
        return _with_compartments(model, table, columns) if is_declared(model) else table
    try:
        runs = as_runs(source, vocabulary_of(model), columns)
    except InvalidData as error:
        if table is None or not is_lack(error):
            raise
        raise table.lacks("a column for cases or final_size") from None
    if "final_size" not in runs and "time" not in runs:
        raise runs.table.lacks("a column for cases or final_size")
    if "duration" in runs:
        _check_ended(runs, model)
    if {"time", "duration", "peak"} & runs.table.columns.keys():
        runs.notes.append("Only the final sizes are fitted.")
    return runs


def read_as(
    source: Any, names: Sequence[str], model: Model[Any], columns: Columns, by_request: Sequence[str] = ()
) -> DataTable | None:
    """Read one table with these column names. Return None for several tables, or if `columns` fits only runs.

    A name in `by_request` is used only if `columns` gives it.
    """
    if is_several(source):
        return None
    try:
        naming = Naming(names, columns, by_request=by_request)
    except InvalidData as error:
        try:
            naming_of(vocabulary_of(model), columns)
        except InvalidData:
            raise error from None
        return None
    cells = read_cells(source, naming)
    # `columns` may name a heading that is missing here, because a long table lists its compartments in rows.
    table = DataTable.of(cells, naming.within(cells.headings))
    if "cases" in table or "chain" in table:
        naming.check_headings(cells.source, cells.headings)
    return table


def is_of_households(table: DataTable) -> bool:
    """Whether the table lists households, and not a simulator's runs, whose final sizes can also be fitted."""
    return "cases" in table or (
        "final_size" in table and ("susceptible" in table or "infected" in table or _is_tallied(table))
    )


def frequencies(table: DataTable | RunTable) -> Ints:
    """The number of households that each row stands for. It is 1 if no column gives it."""
    if isinstance(table, RunTable):
        for doubt in table.doubts:
            warn(doubt)
        return np.ones(len(table), np.int64)
    if "households" not in table:
        if unclear := [heading for name, heading in table.columns.items() if name in TALLIES]:
            raise InvalidData(
                f"{table.source}: {unclear[0]!r} may count the households in each row, or something else. "
                f"Say which with columns={{{unclear[0]!r}: 'households'}} or columns={{{unclear[0]!r}: None}}."
            )
        return np.ones(len(table), np.int64)
    households = table.counts("households")
    if not households.any():
        raise InvalidData(f"{table.source}: households is 0 in every row, so there are no data.")
    return households


def kinds_of(*columns: Ints) -> dict[tuple[int, ...], Ints]:
    """The rows of each kind of household, in order of appearance. A kind is a row of these columns."""
    rows: dict[tuple[int, ...], list[int]] = {}
    for row, kind in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        rows.setdefault(kind, []).append(row)
    return {kind: np.array(each) for kind, each in rows.items()}


def has_people(table: DataTable) -> bool:
    if ("susceptible" in table) != ("infected" in table):
        raise InvalidData(
            f"{table.source}: each row needs both 'susceptible' and 'infected', the numbers at the start. Add or "
            f"name a column for {'infected' if 'susceptible' in table else 'susceptible'}: the model's is not used. "
            "With neither column, every household is like the model."
        )
    return "susceptible" in table


def declared_start(model: Model[Any], table: DataTable | RunTable) -> dict[str, Ints]:
    """The columns that give the start of a declared model, by compartment. It is empty if there are none."""
    if not (is_declared(model) and isinstance(table, DataTable)):
        return {}
    if not (given := [name for name in model.initial if name in table and name not in NAMES]):
        return {}
    if missing := [name for name, count in model.initial.items() if count and name not in given]:
        raise table.lacks(
            f"a column for {in_words(missing)}. The rows give {in_words(given)} at the start, so they must give "
            "every compartment that has people in the model"
        )
    return {name: table.counts(name) for name in given}


def final_sizes_of_runs(model: Model[Any], runs: DataTable | RunTable) -> Ints:
    """The final size of each run, from a table with one row for each run that holds its last state."""
    assert isinstance(runs, RunTable)
    groups, counts, contradictions, _ = grouped(model, runs)
    if contradictions:
        raise InvalidData(contradictions[0])
    epidemic = epidemic_of((groups and with_compartments(model, groups)) or model)
    if not runs.is_first.all():
        raise InvalidData(f"{runs.source} has several rows for a run. Give it as counts= or events=.")
    if not (counts and (cases := told_cases(view := View(epidemic, tuple(counts)))) and view.tells_end):
        raise InvalidData(
            f"{runs.source}: the columns do not tell how many were infected, and that each run is over."
        )
    total = sum(counts.get(name, 0) for name in epidemic.compartments)
    is_all = set(epidemic.compartments) <= counts.keys()
    is_wrong = total != model.population if is_all and epidemic.keeps_population else total > model.population
    for row in np.flatnonzero(is_wrong & (not epidemic.chain.is_open))[:1]:
        raise runs.error(row, None, f"the counts do not add up to the population, {model.population}.")
    states = view.states(counts)
    for row in np.flatnonzero(~epidemic.is_over(states))[:1]:
        raise runs.error(row, None, "the epidemic is not over, so its final size is not known.")
    return cases.of(states)


def check_one_size(table: DataTable | RunTable, cases: Ints) -> None:
    """Refuse an ignored column that may hold the size of each household.

    In a table of runs, a column is suspected only if its values are large enough to exceed every run's cases.
    """
    own = table if isinstance(table, DataTable) else table.table
    for column, heading in own.unexplained().items():
        values = own.cells.numbers(column)
        if values is None or not np.ptp(values) or np.any(values != np.floor(values)):
            continue
        is_index = np.unique(values).size == values.size and (
            values.size > 20 or np.ptp(values) < values.size
        )
        if not is_index and (
            own is table or (values.size == cases.size and np.all(np.sort(values) > np.sort(cases)))
        ):
            raise InvalidData(
                f"{own.source}: {heading!r} may be the size of each household. Give each row's numbers at the start as "
                f"columns 'susceptible' and 'infected' or, if all are like the model, leave it out with "
                f"columns={{{heading!r}: None}}."
            )


def check_ascertained(table: DataTable | RunTable, infected: Ints, cases: Ints, weights: Ints) -> list[str]:
    """Refuse a household that could not have been found, and return a note on what is conditioned."""
    for row in np.flatnonzero((infected + cases == 0) & (weights > 0))[:1]:
        problem = "the household has no case, but ascertained=True says that each was found through a case."
        raise table.error(row, "cases" if "cases" in table else None, problem)
    if infected[weights > 0].all():
        return ["Every household has an initial case, so ascertained=True changes nothing."]
    return ["Each household with no initial case is conditioned on having a case."]


def _with_compartments(model: Compartmental, table: DataTable, columns: Columns) -> DataTable:
    """The table, in which a column may also be a compartment of the model."""
    # Beside a simulator's final sizes, compartments are the state at the end.
    if not any(name in table for name in ("cases", "susceptible", "infected")):
        return table.only(name for name in table.columns if name in NAMES)
    naming = Naming([*model.initial, *NAMES], columns)
    table = DataTable.of(table.cells, naming.within(table.cells.headings))
    # Where the model leaves no doubt, the usual two columns name its compartments.
    for name, members in (("susceptible", model.susceptible_in), ("infected", model.infected_in)):
        first, *others = [members] if isinstance(members, str) else members
        if name in table and name not in model.initial:
            if others or first in table:
                raise InvalidData(
                    f"{table.source}: {table.columns[name]!r} does not say who starts in "
                    f"{in_words([first, *others], 'or')}. Name each column of the start after its compartment, and "
                    f"leave a total out with columns={{{table.columns[name]!r}: None}}."
                )
            table = table.with_column(first, table.position(name))
    return table


def _is_tallied(table: DataTable) -> bool:
    """Whether a column counts the households, under a heading that `read_runs` would not take for a frequency."""
    return "households" in table and (
        table.is_stated("households") or not is_like(table.columns["households"], FREQUENCY)
    )


def _check_ended(runs: RunTable, model: Model[Any]) -> None:
    """Refuse runs that seem to be cut off. Their duration is inf, or a time of the cut that many runs share."""
    durations = runs.frame["duration"].to_numpy()
    counts = np.unique(durations, return_counts=True)[1]
    has_last_step = bool(clock_of(model) and getattr(plain_chain(model), "period", 0))
    if np.isinf(durations).any() or (not has_last_step and counts[-1] > max([2, *counts[-2:-1]])):
        raise runs.error(
            int(durations.argmax()),
            "duration",
            "the run seems to have been cut off, and then its final size is not known. If every run has ended, "
            f"leave the column out with columns={{{runs.table.columns['duration']!r}: None}}.",
        )
