"""The base class for the kinds of data that a likelihood takes."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints, Mask
from markovsir.chains.starts import Start
from markovsir.errors import InvalidData, InvalidModel
from markovsir.files.runs import RunTable
from markovsir.files.tables import DataTable
from markovsir.inference.fitted_models import adjustable, name_of
from markovsir.jobs.budget import Budget, Options
from markovsir.solvers.solutions import Accuracy

if TYPE_CHECKING:
    from pandas import DataFrame


class ObservedData(ABC):
    """Checked data, split into independent outcomes. They can be reused for any values of the model's parameters.

    A method's `model` is of the kind that the subclass was made with.
    """

    #: Whether the rows say how many people there are. Otherwise the model does.
    sets_people = False
    #: Whether the likelihood needs a filter. Only then does it have a rough form, or can it be stiff.
    is_filtered = False
    #: Whether an outcome is possible at all is tried with the parameters times these, which avoid special values.
    _other_factors: tuple[float, ...] = (0.613, 1e-9, 1.63, 1e9)

    def __init__(self, table: DataTable | RunTable, rows: Ints, weights: Ints) -> None:
        self.table = table
        #: A sentence on each choice that was made, beyond those of the table.
        self.notes: list[str] = []
        #: For each outcome, the row that shows it and how often it was seen.
        self._rows, self.weights = rows, weights
        self._is_possible = weights == 0

    @abstractmethod
    def log_chances(self, model: Any, budget: Budget) -> Floats:
        """The log-probability, or log-density, of each outcome."""

    @abstractmethod
    def expected(self, model: Any, budget: Budget) -> "DataFrame":
        """The data beside what the model expects."""

    @abstractmethod
    def _describe(self, outcome: int) -> str:
        """The outcome in words, to follow "cannot produce" in an error message."""

    @abstractmethod
    def unused_fields(self, model: Any) -> Collection[str]:
        """The model's fields that play no part, because the rows give other values for them."""

    def start(self, model: Any) -> dict[str, Any] | None:
        """Arguments for `model.replace` that give the initial state of all the runs, or None if there are none."""
        return None

    def to_draw(self, model: Any, budget: Budget) -> "DataFrame":
        """The table from which `Fit.plot_data` draws."""
        return self.expected(model, budget)

    def with_empty_rows(self, model: Any, count: int) -> "ObservedData":
        """A copy with so many rows after the last of each outbreak, in which nothing is observed."""
        raise InvalidModel(
            "ahead= is for counts with observe=. For other data in time, ask for the state, as in "
            "fit.forecast().transient(range(15)).plot(of='I')."
        )

    def check(self, model: Any) -> None:  # noqa: B027
        """Raise InvalidModel if the parameters are valid for the model but not for these data."""

    def loglik(self, model: Any, budget: Budget) -> float:
        logs = self.log_chances(model, budget)
        self._check_possible(model, budget, self._is_possible | (logs > -np.inf))
        seen = self.weights > 0
        return float(logs[seen] @ self.weights[seen])

    def rough_loglik(self, model: Any, budget: Budget) -> float:
        """For a search. It may be too low where the parameters fit the data very poorly."""
        return self.loglik(model, budget)

    def is_stiff(self, model: Any) -> bool:
        """Whether the rates are so fast that faster ones would cost a search much and change little."""
        return False

    def accuracy(self, model: Any, budget: Budget) -> Accuracy:
        raise InvalidModel(
            "accuracy() is for data that hide the state: counts with observe=, and the times of one kind of event. "
            "With other data, each probability is solved relative to itself, however small it is."
        )

    def last_state(self, model: Any, budget: Budget, run: Any) -> tuple[Any, Start]:
        """The model of one outbreak, and the distribution of its state at the end of its data."""
        raise InvalidModel(
            "A forecast needs counts= or events=. Households and chains are of outbreaks that are over."
        )

    def loglik_by_row(self, model: Any, budget: Budget) -> "DataFrame":
        """Each row's term of the log-likelihood, after the columns that identify the row."""
        import pandas as pd

        terms, seen = np.zeros(len(self.table)), self.weights > 0
        terms[self._rows[seen]] = self.log_chances(model, budget)[seen] * self.weights[seen]
        if isinstance(self.table, RunTable):
            keys = {name: self.table.frame[name].to_numpy() for name in ("run", "time") if name in self.table}
        else:
            keys = {"row": self._rows, "households": self.weights}
        return pd.DataFrame(keys | {"loglik": terms})

    def ruled_out(self, model: Any, budget: Budget, reason: str) -> InvalidData:
        """The error to raise for the first outcome that has probability 0."""
        outcome = int(np.argmax((self.log_chances(model, budget) == -np.inf) & (self.weights > 0)))
        return self._cannot_produce(model, outcome, reason)

    def _are_possible(self, model: Any, budget: Budget) -> Mask:
        return self.log_chances(model, budget) > -np.inf

    def _check_possible(self, model: Any, budget: Budget, is_possible: Mask) -> None:
        others = _with_other_parameters(model, self._other_factors)
        while not is_possible.all():
            if (other := next(others, None)) is None:
                raise self._cannot_produce(model, int(np.argmin(is_possible)), "with any parameters")
            with contextlib.suppress(InvalidModel):
                is_possible = is_possible | self._are_possible(other, budget)
        self._is_possible = is_possible

    def _cannot_produce(self, model: Any, outcome: int, reason: str) -> InvalidData:
        problem = f"{name_of(model)} cannot produce {self._describe(outcome)} {reason}."
        return self.table.error(self._rows[outcome], None, problem)


def _with_other_parameters(model: Any, factors: Sequence[float]) -> Iterator[Any]:
    """Yield the model with other parameter values, to see whether an outcome is possible with any of them.

    A parameter makes a transition impossible only at special values or beyond a threshold.
    """
    given = {name: float(value) for name, value in adjustable(model).items()}
    for factor in factors:
        moved = {name: factor * (value or 1) for name, value in given.items()}
        for changes in [moved, *({name: value} for name, value in moved.items())]:
            with contextlib.suppress(InvalidModel):
                yield model.replace(**changes)


def chosen_run(labels: Sequence[Any], run: Any, verb: str) -> int:
    """The place of a run among the labels. A table without a column of runs has none."""
    if run is None and len(labels) <= 1:
        return 0
    ahead = (
        " A forecast takes no number of days: it is a model, so ask for forecast().transient(range(15)). For the "
        "coming rows of the data, ask for fit.plot_data(ahead=14)."
    ) * (verb == "forecast" and run is not None)
    if not labels:
        raise InvalidModel(f"These data have no column of runs, so there is no run to choose.{ahead}")
    if run is None or str(run) not in (texts := list(map(str, labels))):
        raise InvalidModel(
            f"The data have the runs {checks.shown(labels)}. Say which to {verb}, with run=.{ahead}"
        )
    return texts.index(str(run))


def options_of(budget: Budget) -> Options:
    """The budget as options, so that a model's question runs under the same limits."""
    minutes = budget.max_seconds / 60
    return Options(
        method=budget.method, progress=budget.progress, max_memory=budget.max_memory, max_minutes=minutes
    )
