"""Final sizes in households, each of which is a small population of its own."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from markovsir.arrays import Floats, Ints
from markovsir.checks import in_words
from markovsir.errors import InvalidModel
from markovsir.files.headings import Columns
from markovsir.files.runs import RunTable
from markovsir.files.tables import DataTable
from markovsir.inference.fitted_models import has_random_start
from markovsir.inference.household_tables import (
    check_ascertained,
    check_one_size,
    declared_start,
    final_sizes_of_runs,
    frequencies,
    has_people,
    kinds_of,
    read_households,
)
from markovsir.inference.observed_data import ObservedData, options_of
from markovsir.jobs.budget import Budget
from markovsir.models.base import Model
from markovsir.models.compartmental import Compartmental
from markovsir.models.derived.derivation import taken_apart
from markovsir.models.interface import (
    epidemic_of,
    has_own_start,
    is_declared,
    original_of,
    start_fields,
    unconditioned,
)

if TYPE_CHECKING:
    from pandas import DataFrame

#: The fields of the model that a row of households replaces.
PEOPLE = ("population", "infected", "exposed", "recovered")


class Households(ObservedData):
    def __init__(self, model: Model[Any], source: Any, columns: Columns, ascertained: bool) -> None:
        original, epidemic = original_of(model), epidemic_of(unconditioned(model))
        table = source if isinstance(source, RunTable) else read_households(original, source, columns)
        super().__init__(table, np.arange(len(table)), frequencies(table))
        declared = declared_start(original, table)
        #: Whether the rows say who lives in each household. Otherwise all are like the model.
        self.sets_people = bool(declared) or (isinstance(table, DataTable) and has_people(table))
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
        self._cases = (
            table.counts(name) if name in table else final_sizes_of_runs(unconditioned(model), table)
        )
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


def _infected_in(model: Model[Any]) -> Sequence[str]:
    names = cast(Compartmental, model).infected_in
    return [names] if isinstance(names, str) else names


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
