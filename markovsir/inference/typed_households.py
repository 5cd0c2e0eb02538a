"""Final sizes by type, in households of a `Multitype`."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.checks import in_words
from markovsir.errors import InvalidData, warn
from markovsir.files.headings import Columns, Naming
from markovsir.files.runs import is_several
from markovsir.files.tables import DataTable, read_cells
from markovsir.files.tallies import TALLIES
from markovsir.inference.household_tables import check_ascertained, check_one_size, frequencies, kinds_of
from markovsir.inference.observed_data import ObservedData
from markovsir.jobs.budget import Budget
from markovsir.models.multitype import COLUMNS, Multitype, household_of, people_of, with_types
from markovsir.solvers.multitype import Household, joint_final_size, log_probabilities

if TYPE_CHECKING:
    from pandas import DataFrame

_TYPED = re.compile(rf"(?:{'|'.join(COLUMNS)})[_ .]([^.,]+)", re.IGNORECASE)
#: Columns with these endings add up the others, and taking them for a type would count everybody twice.
_TOTALS = ("total", "all", "sum", "overall")


class TypedHouseholds(ObservedData):
    def __init__(self, model: Multitype, source: Any, columns: Columns, ascertained: bool) -> None:
        table, suffixes = _read(model, source, columns)
        super().__init__(table, np.arange(len(table)), frequencies(table))
        #: The model, which also knows the types that only the table has.
        self.model = with_types(model, list(suffixes))
        self._suffixes, self._ascertained = suffixes, ascertained
        self.sets_people = any(kind in table.recognised for kind in COLUMNS[:2]) or any(
            kind + suffix in table for kind in COLUMNS[:2] for suffix in suffixes.values()
        )
        if self.sets_people:
            _require(table, [kind + suffix for suffix in suffixes.values() for kind in COLUMNS])
            susceptible, infected = (self._counts(table, kind) for kind in COLUMNS[:2])
        else:
            people = people_of(self.model)
            occupied = (name for name, count in zip(self.model.types, people[0], strict=True) if count)
            table.require(*(f"cases{suffixes.get(name, f'_{name}')}" for name in occupied))
            susceptible, infected = (np.tile(counts, (len(table), 1)) for counts in people)
            self.notes.append("Each household is like the model.")
        #: The further cases, with shape (rows, types).
        self._cases = self._counts(table, "cases")
        for name, suffix in suffixes.items():
            k = self.model.types.index(name)
            room = (
                f"susceptible{suffix}" if self.sets_people else f"the model's {susceptible[0, k]} susceptible"
            )
            table.check(
                f"cases{suffix}",
                self._cases[:, k] <= susceptible[:, k],
                f"at most {room}, as it leaves out the initial cases",
            )
        for row in np.flatnonzero((susceptible + infected).sum(axis=1) == 0)[:1]:
            raise table.error(row, None, "the household has nobody who is susceptible or infected.")
        if not self.sets_people:
            check_one_size(table, self._cases.sum(axis=1))
        if ascertained:
            self.notes += check_ascertained(
                table, infected.sum(axis=1), self._cases.sum(axis=1), self.weights
            )
        self._kinds = kinds_of(*susceptible.T, *infected.T)
        self._note_new_types(model, table)

    def log_chances(self, model: Multitype, budget: Budget) -> Floats:
        logs = np.empty(len(self._cases))
        for kind, rows in self._kinds.items():
            household = _household(model, kind)
            distinct, which = np.unique(self._cases[rows], axis=0, return_inverse=True)
            found = log_probabilities(household, list(map(tuple, distinct.tolist())), budget)
            logs[rows] = self._conditioned(household, distinct, found)[which.ravel()]
        return logs

    def expected(self, model: Multitype, budget: Budget) -> "DataFrame":
        import pandas as pd

        frames = []
        for kind, rows in self._kinds.items():
            household = _household(model, kind)
            logs = joint_final_size(household, budget).logs
            assert logs is not None
            outcomes = np.array(list(household.outcomes()))
            places = np.ravel_multi_index(tuple(self._cases[rows].T), outcomes[-1] + 1)
            observed = np.bincount(places, self.weights[rows], len(outcomes)).astype(np.int64)
            counted: list[Any] = [household.susceptible, household.infected, outcomes.T]
            columns = {
                column + suffix: counts[model.types.index(name)]
                for column, counts in zip(COLUMNS, counted, strict=True)
                for name, suffix in self._suffixes.items()
            }
            expected = observed.sum() * np.exp(self._conditioned(household, outcomes, logs))
            frames.append(pd.DataFrame(columns | {"observed": observed, "expected": expected}))
        return pd.concat(frames, ignore_index=True)

    def unused_fields(self, model: Multitype) -> Collection[str]:
        susceptible, infected = people_of(model)
        return () if self._kinds.keys() == {(*susceptible, *infected)} else COLUMNS[:2]

    def _conditioned(self, household: Household, cases: Ints, logs: Floats) -> Floats:
        """The log-probabilities given that the household was found, which takes an infection from outside."""
        if not self._ascertained or any(household.infected):
            return logs
        if not (household.community and any(household.susceptible)):
            return np.full(logs.size, -np.inf)
        return np.where(cases.any(axis=1), logs - household.log_chance_of_introduction(), -np.inf)

    def _counts(self, table: DataTable, kind: str) -> Ints:
        """One kind of column for all types, with shape (rows, types). A type without columns has nobody."""
        counts = np.zeros((len(table), len(self.model.types)), np.int64)
        for name, suffix in self._suffixes.items():
            counts[:, self.model.types.index(name)] = table.counts(kind + suffix)
        return counts

    def _note_new_types(self, model: Multitype, table: DataTable) -> None:
        if not (new := [name for name in self._suffixes if name not in model.types]):
            return
        self.notes.append(
            f"The model has no {in_words(new, 'or')}, so each of their factors is 1 unless it is free."
        )
        mixing = model.mixing or {}
        named = {*(model.susceptibility or ()), *(model.infectivity or ()), *mixing}.union(*mixing.values())
        if unused := [name for name in model.types if name in named and name not in self._suffixes]:
            warn(
                f"{table.source} has no columns for {in_words(unused, 'or')}, so those factors of the model have no "
                f"effect. It has columns for {in_words(new)}, which the model lacks. If they are the same types, "
                "give them the same names."
            )

    def _describe(self, outcome: int) -> str:
        cases = dict(zip(self.model.types, self._cases[outcome], strict=True))
        return in_words([f"cases{suffix}={cases[name]}" for name, suffix in self._suffixes.items()])


def _household(model: Multitype, kind: tuple[int, ...]) -> Household:
    return household_of(model, kind[: len(kind) // 2], kind[len(kind) // 2 :])


def _read(model: Multitype, source: Any, columns: Columns) -> tuple[DataTable, dict[str, str]]:
    """The table, and for each type that it has, what follows "cases" in the name of its column."""
    if is_several(source):
        raise InvalidData("Households by type must be in one table. Join the tables, as with pandas.concat.")

    def naming(types: Iterable[str]) -> Naming:
        typed = [f"{kind}_{name}" for name in types for kind in COLUMNS]
        return Naming([*typed, *COLUMNS, "households", *TALLIES], columns)

    given: list[Any]
    if isinstance(columns, Mapping):
        given = list(columns.values())
    else:
        given = (
            columns.split(",") if isinstance(columns, str) else list(columns) if np.iterable(columns) else []
        )
    types = _types_in(given, () if isinstance(model.susceptible, int) else model.types)
    cells = read_cells(source, naming(types))
    types = _types_in(DataTable.of(cells, naming(types)).unexplained().values(), types)
    table = DataTable.of(cells, naming(types))
    suffixes = {name: f"_{name}" for name in types if any(f"{kind}_{name}" in table for kind in COLUMNS)}
    if suffixes:
        # Columns without a type are totals, and are listed as ignored.
        return table.only(name for name in table.columns if name not in COLUMNS), suffixes
    if len(model.types) == 1 and "cases" in table:
        return table, {model.types[0]: ""}
    wanted = ["cases"] if len(model.types) == 1 else [f"cases_{name}" for name in model.types]
    raise table.lacks(f"a column for {in_words(wanted)}")


def _types_in(headings: Iterable[Any], known: Collection[str]) -> list[str]:
    """The known types, and then those that the headings name."""
    types = {name.casefold(): name for name in known}
    new: dict[str, str] = {}
    for heading in headings:
        if (match := _TYPED.fullmatch(str(heading).strip())) and match[1].casefold() not in (
            *types,
            *_TOTALS,
        ):
            new.setdefault(match[1].casefold(), match[1])
    return [*known, *new.values()]


def _require(table: DataTable, names: list[str]) -> None:
    if missing := [name for name in names if name not in table]:
        raise table.lacks(
            f"a column for {in_words(missing)}. Each type needs its numbers susceptible and infected at the start "
            "and its further cases, also where they are all 0"
        )
