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
from markovsir.files.tables import DataTable, is_lack, read_cells
from markovsir.files.tallies import FREQUENCY, TALLIES
from markovsir.files.told_cases import told_cases
from markovsir.inference.fitted_models import has_random_start
from markovsir.inference.observed_data import ObservedData, in_words, options_of
from markovsir.inference.trajectories import plain_chain
from markovsir.jobs.budget import Budget
from markovsir.models.base import Model
from markovsir.models.compartmental import Compartmental
from markovsir.models.derived.derivation import taken_apart
from markovsir.models.interface import (
    clock_of,
    epidemic_of,
    has_own_start,
    is_declared,
    original_of,
    start_fields,
    unconditioned,
    with_compartments,
)

if TYPE_CHECKING:
    from pandas import DataFrame

NAMES = ("susceptible", "infected", "cases", "final_size", "households", *TALLIES)
#: The fields of the model that a row of households replaces.
PEOPLE = ("population", "infected", "exposed", "recovered")


class Households(ObservedData):
    def __init__(self, model: Model[Any], source: Any, columns: Columns, ascertained: bool) -> None:
        original, epidemic = original_of(model), epidemic_of(unconditioned(model))
        table = source if isinstance(source, RunTable) else _read(original, source, columns)
        super().__init__(table, np.arange(len(table)), frequencies(table))
        declared = _declared_start(original, table)
        #: Whether the rows say who lives in each household. Otherwise all are like the model.
        self.sets_people = bool(declared) or (isinstance(table, DataTable) and _has_people(table))
        if declared:
            _check_own_start(model, "households")
            # Everybody who is not infected at the start may become a case.
            infected = np.zeros(len(table), np.int64) + sum(
                declared.get(name, 0) for name in _infected_in(original)
            )
            susceptible = sum(declared.values()) - infected
            headings = cast(DataTable, table).columns
            found = [name if headings[name] == name else f"{name} ({headings[name]!r})" for name in declared]
            empty = [name for name in cast(Compartmental, original).initial if name not in declared]
            rest = f", with nobody in {in_words(empty, 'or')}" if empty else ""
            self.notes.append(f"Each row gives {in_words(found)} at the start{rest}.")
        elif self.sets_people:
            check_template(model, "households")
            susceptible, infected = table.counts("susceptible"), table.counts("infected")
        elif has_random_start(model):
            if "cases" in table:
                raise InvalidModel(
                    "cases leaves out the initial cases, whose number is random in this model. Give the column "
                    "final_size, which includes them."
                )
            susceptible, infected = np.full(len(table), model.population), np.zeros(len(table), np.int64)
            self.notes.append(
                "Each household is like the model, with its random start. Its cases include the first."
            )
        else:
            unstepped = taken_apart(model)[0] if epidemic.chain.random_start else unconditioned(model)
            cases = epidemic_of(unstepped).cases_at_start
            others = model.population - cases - getattr(original, "recovered", 0) * has_own_start(model)
            susceptible, infected = np.full(len(table), others), np.full(len(table), cases)
            self.notes.append(
                f"Each household is like the model, with {others} susceptible and {cases} infected."
            )
        name = "cases" if "cases" in table else "final_size"
        self._cases = table.counts(name) if name in table else _final_sizes(unconditioned(model), table)
        self._cases = self._cases - infected * (name == "final_size")
        # Where people arrive, there may be any number of cases.
        is_open = epidemic.chain.is_open
        if name == "cases" and not is_open:
            room = "the number susceptible" + f", {susceptible[0]}" * (not self.sets_people)
            cast(DataTable, table).check(
                name, self._cases <= susceptible, f"at most {room}, as it leaves out the initial cases"
            )
        for row in np.flatnonzero(((self._cases > susceptible) & (not is_open)) | (self._cases < 0))[:1]:
            least, size = infected[row], infected[row] + self._cases[row]
            room = f"at least {least}" if is_open else f"from {least} to {least + susceptible[row]}"
            raise table.error(
                row, name, f"the final size, with the initial cases, must be {room}, not {size}."
            )
        for row in np.flatnonzero((susceptible + infected == 0) & (not is_open))[:1]:
            column = next(iter(declared), "susceptible")
            raise table.error(row, column, f"{column} must be at least 1 where nobody is infected, not '0'.")
        if not self.sets_people:
            check_one_size(table, self._cases)
        if ascertained:
            self.notes += check_ascertained(table, infected, self._cases, self.weights)
        #: The columns that give the start.
        self._start = declared or {"susceptible": susceptible, "infected": infected}
        self._susceptible, self._infected, self._ascertained = susceptible, infected, ascertained
        self._kinds = kinds_of(*self._start.values())

    def check(self, model: Model[Any]) -> None:
        for kind in self._kinds:
            self._household(model, kind)

    def log_chances(self, model: Model[Any], budget: Budget) -> Floats:
        logs = np.empty(self._cases.size)
        for kind, rows in self._kinds.items():
            logs[rows] = self._log_chances_of(model, kind, self._cases[rows], budget)
        return logs

    def expected(self, model: Model[Any], budget: Budget) -> "DataFrame":
        import pandas as pd

        frames = []
        for kind, rows in self._kinds.items():
            cases = np.arange(max(self._susceptible[rows[0]], self._cases[rows].max()) + 1)
            observed = np.bincount(self._cases[rows], self.weights[rows], cases.size).astype(np.int64)
            if self._ascertained:
                chances = np.exp(self._log_chances_of(model, kind, cases, budget))
            else:  # The logarithms would need the farthest tails.
                law = self._household(model, kind).final_size(**options_of(budget))
                chances = law.pmf(self._infected[rows[0]] + cases)
            counts = {"cases": cases, "observed": observed, "expected": observed.sum() * chances}
            frames.append(pd.DataFrame(dict(zip(self._start, kind, strict=True)) | counts))
        return pd.concat(frames, ignore_index=True)

    def unused_fields(self, model: Model[Any]) -> Collection[str]:
        is_own = all(self._household(model, kind) == model for kind in self._kinds)
        return () if is_own else (*PEOPLE, "initial")

    def first_household(self, model: Model[Any]) -> Model[Any]:
        return self._household(model, next(iter(self._kinds)))

    def _log_chances_of(
        self, model: Model[Any], kind: tuple[int, ...], cases: Ints, budget: Budget
    ) -> Floats:
        """The log-probabilities of these further cases in one kind of household."""
        law = self._household(model, kind).final_size(**options_of(budget))
        infected = self._infected[self._kinds[kind][0]]
        logs: Floats = law.logpmf(infected + cases)
        if infected or not self._ascertained:
            return logs
        if (found := law.logsf(0)) == -np.inf:
            return np.full(cases.size, -np.inf)
        return np.where(cases > 0, logs - found, -np.inf)

    def _household(self, model: Model[Any], kind: tuple[int, ...]) -> Model[Any]:
        if not self.sets_people:
            return model
        if is_declared(model):
            return model.replace(
                initial=dict.fromkeys(model.initial, 0) | dict(zip(self._start, kind, strict=True))
            )
        return household(model, *kind)

    def _describe(self, outcome: int) -> str:
        start = in_words([f"{name}={counts[outcome]}" for name, counts in self._start.items()])
        return f"cases={self._cases[outcome]} from {start}"


def _declared_start(model: Model[Any], table: DataTable | RunTable) -> dict[str, Ints]:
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


def _infected_in(model: Model[Any]) -> Sequence[str]:
    names = cast(Compartmental, model).infected_in
    return [names] if isinstance(names, str) else names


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


def check_ascertained(table: DataTable | RunTable, infected: Ints, cases: Ints, weights: Ints) -> list[str]:
    """Refuse a household that could not have been found, and return a note on what is conditioned."""
    for row in np.flatnonzero((infected + cases == 0) & (weights > 0))[:1]:
        problem = "the household has no case, but ascertained=True says that each was found through a case."
        raise table.error(row, "cases" if "cases" in table else None, problem)
    if infected[weights > 0].all():
        return ["Every household has an initial case, so ascertained=True changes nothing."]
    return ["Each household with no initial case is conditioned on having a case."]


def is_of_households(table: DataTable) -> bool:
    """Whether the table lists households, and not a simulator's runs, whose final sizes can also be fitted."""
    return "cases" in table or (
        "final_size" in table and ("susceptible" in table or "infected" in table or _is_tallied(table))
    )


def _is_tallied(table: DataTable) -> bool:
    """Whether a column counts the households, under a heading that `read_runs` would not take for a frequency."""
    return "households" in table and (
        table.is_stated("households") or not is_like(table.columns["households"], FREQUENCY)
    )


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


def _read(model: Model[Any], source: Any, columns: Columns) -> DataTable | RunTable:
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


def _has_people(table: DataTable) -> bool:
    if ("susceptible" in table) != ("infected" in table):
        raise InvalidData(
            f"{table.source}: each row needs both 'susceptible' and 'infected', the numbers at the start. Add or "
            f"name a column for {'infected' if 'susceptible' in table else 'susceptible'}: the model's is not used. "
            "With neither column, every household is like the model."
        )
    return "susceptible" in table


def _final_sizes(model: Model[Any], runs: DataTable | RunTable) -> Ints:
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


def _check_own_start(model: Model[Any], kind: str) -> None:
    if not has_own_start(model):
        raise InvalidModel(
            f"Each row of {kind} gives its own start, so the model's would be ignored. Give a model without "
            "starting_from and with a whole number for infected."
        )


def check_template(model: Model[Any], kind: str) -> None:
    _check_own_start(model, kind)
    if is_declared(model):
        cause = "a declared model does not say where they go. Use a named model, such as SIR or ReedFrost"
    elif getattr(model, "groups", None):
        cause = "they do not say who is in which of the groups. Give contacts in place of groups"
    else:
        return
    raise InvalidModel(f"Each row of {kind} sets the numbers susceptible and infected, but {cause}.")


def household(template: Model[Any], susceptible: int, infected: int) -> Model[Any]:
    nobody = {name: 0 for name in start_fields(original_of(template)).values() if name != "infected"}
    return template.replace(population=susceptible + infected, infected=infected, **nobody)
