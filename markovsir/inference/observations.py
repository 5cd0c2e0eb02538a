"""What the three kinds of data have in common."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from markovsir.arrays import Floats, Ints, Mask
from markovsir.budget import Budget, Options
from markovsir.errors import InvalidData, InvalidModel
from markovsir.files.tables import Table
from markovsir.models.base import Model

if TYPE_CHECKING:
    from pandas import DataFrame

AnyModel: TypeAlias = Model[Any]

#: Headings that may stand for `households`. To ignore one would be to take each row for a single household.
TALLIES = ("n", "no", "num", "number", "count", "counts", "observed", "total", "weight")


class Observations(ABC):
    """Checked data, as independent outcomes. They serve every model that differs only in its parameters."""

    def __init__(self, table: Table, rows: Ints, weights: Ints) -> None:
        self.table = table
        #: For each outcome, the row that shows it and how often it was seen.
        self._rows, self.weights = rows, weights
        self._is_possible = weights == 0

    @staticmethod
    @abstractmethod
    def names(model: AnyModel) -> list[str]:
        """The columns that it can use."""

    @abstractmethod
    def log_chances(self, model: AnyModel, budget: Budget) -> Floats:
        """Of each outcome."""

    @abstractmethod
    def expected(self, model: AnyModel, budget: Budget) -> "DataFrame":
        """The data beside what the model expects."""

    @abstractmethod
    def _describe(self, outcome: int) -> str:
        """To follow "cannot produce"."""

    def check(self, model: AnyModel) -> None:  # noqa: B027
        """Raise if parameters that suit the model itself do not suit these data."""

    def loglik(self, model: AnyModel, budget: Budget) -> float:
        logs = self.log_chances(model, budget)
        self._is_possible |= logs > -np.inf
        if not self._is_possible.all():
            self._check_possible(model, budget)
        seen = self.weights > 0
        return float(logs[seen] @ self.weights[seen])

    def ruled_out(self, model: AnyModel, budget: Budget, reason: str) -> InvalidData:
        """The error for the first outcome that has no chance."""
        outcome = int(np.argmax((self.log_chances(model, budget) == -np.inf) & (self.weights > 0)))
        return self._cannot_produce(model, outcome, reason)

    def _are_possible(self, model: AnyModel, budget: Budget) -> Mask:
        return self.log_chances(model, budget) > -np.inf

    def _check_possible(self, model: AnyModel, budget: Budget) -> None:
        for other in _with_other_parameters(model):
            with contextlib.suppress(InvalidModel):
                self._is_possible |= self._are_possible(other, budget)
            if self._is_possible.all():
                return
        raise self._cannot_produce(model, int(np.argmin(self._is_possible)), "with any parameters")

    def _cannot_produce(self, model: AnyModel, outcome: int, reason: str) -> InvalidData:
        problem = f"{type(model).__name__} cannot produce {self._describe(outcome)} {reason}."
        return self.table.error(self._rows[outcome], None, problem)


def _with_other_parameters(model: AnyModel) -> Iterator[AnyModel]:
    """A rate or a chance rules a move out only at special values, or past a threshold. These are elsewhere."""
    given = {name: float(value) for name, value in adjustable(model).items()}
    for factor in (0.613, 1e-9, 1.63, 1e9):
        moved = {name: factor * (value or 1) for name, value in given.items()}
        for changes in [moved, *({name: value} for name, value in moved.items())]:
            with contextlib.suppress(InvalidModel):
                yield model.replace(**changes)


def adjustable(model: AnyModel) -> dict[str, Any]:
    """The parameters in which a likelihood is a function. The length of a step is not: it sets the clock."""
    return {name: value for name, value in model._parameters.items() if not (name == "dt" and model._clock)}


def frequencies(table: Table) -> Ints:
    """Without a column that counts them, each row is one household."""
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


def options_of(budget: Budget) -> Options:
    """To hand the same limits to a model's question."""
    minutes = budget.max_seconds / 60
    return Options(
        method=budget.method, progress=budget.progress, max_memory=budget.max_memory, max_minutes=minutes
    )


def in_words(names: Sequence[str], last: str = "and") -> str:
    return f"{', '.join(names[:-1])} {last} {names[-1]}" if len(names) > 1 else "".join(names)
