"""Final sizes in households, each of which is a small population of its own."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.epidemic.view import View
from markovsir.errors import InvalidData, InvalidModel, warn
from markovsir.files.column_groups import grouped
from markovsir.files.headings import Columns, Naming, is_like
from markovsir.files.model_columns import vocabulary_of
from markovsir.files.runs import RunTable, as_runs, is_several, naming_of
from markovsir.files.tables import Table, is_lack, read_cells
from markovsir.files.tallies import FREQUENCY, TALLIES
from markovsir.inference.observed_data import ObservedData, options_of
from markovsir.jobs.budget import Budget
from markovsir.models.base import Model
from markovsir.models.compartmental import Compartmental
from markovsir.models.interface import clock_of, epidemic_of, start_fields, with_compartments

if TYPE_CHECKING:
    from pandas import DataFrame

NAMES = ("susceptible", "infected", "cases", "final_size", "households", *TALLIES)
#: The fields of the model that a row of households replaces.
PEOPLE = ("population", "infected", "exposed", "recovered")


class Households(ObservedData):
    def __init__(self, model: Model[Any], source: Any, columns: Columns) -> None:
        table = source if isinstance(source, RunTable) else _read(model, source, columns)
        #: Whether the rows say who lives in each household. Otherwise all are like the model.
        self.sets_people = isinstance(table, Table) and _has_people(table)
        super().__init__(table, np.arange(len(table)), frequencies(table))
        if self.sets_people:
            check_template(model, "households")
            susceptible, infected = table.counts("susceptible"), table.counts("infected")
        else:
            cases = epidemic_of(model).cases_at_start
            others = model.population - cases - getattr(model, "recovered", 0)
            susceptible, infected = np.full(len(table), others), np.full(len(table), cases)
            self.notes.append(
                f"Each household is like the model, with {others} susceptible and {cases} infected."
            )
        name = "cases" if "cases" in table else "final_size"
        self._cases = table.counts(name) if name in table else _final_sizes(model, table)
        self._cases = self._cases - infected * (name == "final_size")
        if name == "cases":
            room = "the number susceptible" + f", {susceptible[0]}" * (not self.sets_people)
            cast(Table, table).check(
                name, self._cases <= susceptible, f"at most {room}, as it leaves out the initial cases"
            )
        for row in np.flatnonzero((self._cases > susceptible) | (self._cases < 0))[:1]:
            least, size = infected[row], infected[row] + self._cases[row]
            room = f"from {least} to {least + susceptible[row]}"
            raise table.error(
                row, name, f"the final size, with the initial cases, must be {room}, not {size}."
            )
        for row in np.flatnonzero(susceptible + infected == 0)[:1]:
            raise table.error(
                row, "susceptible", "susceptible must be at least 1 where nobody is infected, not '0'."
            )
        if not self.sets_people:
            check_one_size(table, self._cases)
        self._kinds = kinds_of(susceptible, infected)

    def check(self, model: Model[Any]) -> None:
        for kind in self._kinds:
            self._household(model, *kind)

    def log_chances(self, model: Model[Any], budget: Budget) -> Floats:
        logs = np.empty(self._cases.size)
        for (susceptible, infected), rows in self._kinds.items():
            law = self._household(model, susceptible, infected).final_size(**options_of(budget))
            logs[rows] = law.logpmf(infected + self._cases[rows])
        return logs

    def expected(self, model: Model[Any], budget: Budget) -> "DataFrame":
        import pandas as pd

        frames = []
        for (susceptible, infected), rows in self._kinds.items():
            law = self._household(model, susceptible, infected).final_size(**options_of(budget))
            observed = np.bincount(self._cases[rows], self.weights[rows], susceptible + 1).astype(np.int64)
            kind = {"susceptible": susceptible, "infected": infected, "cases": np.arange(susceptible + 1)}
            expected = observed.sum() * law.probabilities[infected : infected + susceptible + 1]
            frames.append(pd.DataFrame(kind | {"observed": observed, "expected": expected}))
        return pd.concat(frames, ignore_index=True)

    def unused_fields(self, model: Model[Any]) -> Collection[str]:
        is_own = all(self._household(model, *kind) == model for kind in self._kinds)
        return () if is_own else PEOPLE

    def _household(self, model: Model[Any], susceptible: int, infected: int) -> Model[Any]:
        return household(model, susceptible, infected) if self.sets_people else model

    def _describe(self, outcome: int) -> str:
        susceptible, infected = next(kind for kind, rows in self._kinds.items() if outcome in rows)
        return f"cases={self._cases[outcome]} from susceptible={susceptible} and infected={infected}"


def is_of_households(table: Table) -> bool:
    """Whether the table lists households, and not a simulator's runs, whose final sizes can also be fitted."""
    return "cases" in table or (
        "final_size" in table and ("susceptible" in table or "infected" in table or _is_tallied(table))
    )


def _is_tallied(table: Table) -> bool:
    """Whether a column counts the households, under a heading that `read_runs` would not take for a frequency."""
    return "households" in table and (
        table.is_stated("households") or not is_like(table.columns["households"], FREQUENCY)
    )


def read_as(source: Any, names: Sequence[str], model: Model[Any], columns: Columns) -> Table | None:
    """Read one table with these column names. Return None for several tables, or if `columns` fits only runs."""
    if is_several(source):
        return None
    try:
        naming = Naming(names, columns)
    except InvalidData as error:
        try:
            naming_of(vocabulary_of(model), columns)
        except InvalidData:
            raise error from None
        return None
    cells = read_cells(source, naming)
    # `columns` may name a heading that is missing here, because a long table lists its compartments in rows.
    table = Table.of(cells, naming.within(cells.headings))
    if "cases" in table or "chain" in table:
        naming.check_headings(cells.source, cells.headings)
    return table


def _read(model: Model[Any], source: Any, columns: Columns) -> Table | RunTable:
    if (table := read_as(source, NAMES, model, columns)) and is_of_households(table):
        return table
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


def _has_people(table: Table) -> bool:
    if ("susceptible" in table) != ("infected" in table):
        raise InvalidData(
            f"{table.source}: each row needs both 'susceptible' and 'infected', the numbers at the start. Add or "
            f"name a column for {'infected' if 'susceptible' in table else 'susceptible'}: the model's is not used. "
            "With neither column, every household is like the model."
        )
    return "susceptible" in table


def _final_sizes(model: Model[Any], runs: Table | RunTable) -> Ints:
    """The final size of each run, from a table with one row for each run that holds its last state."""
    assert isinstance(runs, RunTable)
    groups, counts, contradictions, _ = grouped(model, runs)
    if contradictions:
        raise InvalidData(contradictions[0])
    epidemic = epidemic_of((groups and with_compartments(model, groups)) or model)
    if not runs.is_first.all():
        raise InvalidData(f"{runs.source} has several rows for a run. Give it as counts= or events=.")
    if not (counts and (view := View(epidemic, tuple(counts))).tells_cases and view.tells_end):
        raise InvalidData(
            f"{runs.source}: the columns do not tell how many were infected, and that each run is over."
        )
    total = sum(counts.get(name, 0) for name in epidemic.compartments)
    is_all = set(epidemic.compartments) <= counts.keys()
    for row in np.flatnonzero(total != model.population if is_all else total > model.population)[:1]:
        raise runs.error(row, None, f"the counts do not add up to the population, {model.population}.")
    states = view.states(counts)
    for row in np.flatnonzero(~epidemic.is_over(states))[:1]:
        raise runs.error(row, None, "the epidemic is not over, so its final size is not known.")
    return epidemic.cases.of(states)


def check_one_size(table: Table | RunTable, cases: Ints) -> None:
    """Refuse an ignored column that may hold the size of each household.

    In a table of runs, a column is suspected only if its values are large enough to exceed every run's cases.
    """
    own = table if isinstance(table, Table) else table.table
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


def _check_ended(runs: RunTable, model: Model[Any]) -> None:
    """Refuse runs that seem to be cut off. Their duration is inf, or a time of the cut that many runs share."""
    durations = runs.frame["duration"].to_numpy()
    counts = np.unique(durations, return_counts=True)[1]
    has_last_step = bool(clock_of(model) and getattr(epidemic_of(model).chain, "period", 0))
    if np.isinf(durations).any() or (not has_last_step and counts[-1] > max([2, *counts[-2:-1]])):
        raise runs.error(
            int(durations.argmax()),
            "duration",
            "the run seems to have been cut off, and then its final size is not known. If every run has ended, "
            f"leave the column out with columns={{{runs.table.columns['duration']!r}: None}}.",
        )


def frequencies(table: Table | RunTable) -> Ints:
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


def kinds_of(susceptible: Ints, infected: Ints) -> dict[tuple[int, int], Ints]:
    """The rows of each kind of household, in order of appearance."""
    kinds = dict.fromkeys(zip(susceptible.tolist(), infected.tolist(), strict=True))
    return {(s, i): np.flatnonzero((susceptible == s) & (infected == i)) for s, i in kinds}


def check_template(model: Model[Any], kind: str) -> None:
    if isinstance(model, Compartmental):
        cause = "a declared model does not say where they go. Use a named model, such as SIR or ReedFrost"
    elif getattr(model, "groups", None):
        cause = "they do not say who is in which of the groups. Give contacts in place of groups"
    else:
        return
    raise InvalidModel(f"Each row of {kind} sets the numbers susceptible and infected, but {cause}.")


def household(template: Model[Any], susceptible: int, infected: int) -> Model[Any]:
    nobody = {name: 0 for name in start_fields(template).values() if name != "infected"}
    return template.replace(population=susceptible + infected, infected=infected, **nobody)
