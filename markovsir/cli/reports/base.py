"""What every format asks of a report, and the ways in which a person is shown one."""

import datetime
from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from markovsir.arrays import Number, Numbers
from markovsir.cli.reports.histograms import Bin
from markovsir.models.base import Model
from markovsir.models.derived.derivation import taken_apart
from markovsir.models.interface import arguments_of
from markovsir.observations import Observation
from markovsir.results.summaries import LEVELS
from markovsir.solvers.solutions import Accuracy

Columns: TypeAlias = dict[str, Numbers]
Facts: TypeAlias = dict[str, Any]


class Histogram(NamedTuple):
    #: The headings of the bins' labels and of their probabilities.
    headings: tuple[str, str]
    #: The bins of each mode.
    groups: list[list[Bin]]


class ShownTable(NamedTuple):
    columns: Columns
    #: The column to draw as bars.
    drawn: str | None = None
    #: Whether every row is shown, however many there are.
    is_whole: bool = False


class Prose(NamedTuple):
    """A result's own text, which is shown without further facts or notes."""

    #: Each paragraph is shown as soon as it is ready.
    paragraphs: Iterable[str]


View: TypeAlias = Histogram | ShownTable | list[ShownTable] | Prose | None


class Report(ABC):
    """A result, prepared for output.

    Call `facts` last. A distribution that is solved on demand has an error bound only for the values given so
    far.
    """

    result: Any
    #: The file that was written as the result was solved.
    saved_in: Path | None = None
    #: The probability of the condition that the model is given, if it has one.
    given_probability: Number | None = None
    has_one_model = True

    @property
    def model(self) -> Any:
        return self.result.model

    @property
    def name(self) -> str:
        return str(self.result._name)

    @property
    def is_failure(self) -> bool:
        """Whether the result is a verdict against the user's data."""
        return False

    def headline(self) -> str | None:
        """A line to print on standard error before a report that takes long to finish."""
        return None

    def about(self) -> Facts:
        given = {} if self.given_probability is None else {"given_probability": self.given_probability}
        parameters = arguments_of(taken_apart(self.model)[0])
        return {"model": repr(self.model), "parameters": parameters} | derivation_of(self.model) | given

    def largest_mean(self) -> Number:
        """A bound on the size of the means in the columns."""
        return self.model.population

    @abstractmethod
    def columns(self) -> Columns:
        """The whole result as one table, for CSV."""

    def arrays(self) -> dict[str, Any]:
        """The whole result for JSON, where it need not be one table."""
        return self.columns()

    @abstractmethod
    def view(self) -> View:
        """The chart, table or text that the default format shows."""

    @abstractmethod
    def facts(self) -> Facts:
        """The scalar results, such as the mean and the error bound."""

    def summary(self) -> Facts:
        """The facts that the default format shows."""
        return self.facts()

    def notes(self) -> list[str]:
        """Sentences on what the columns do not show."""
        return []

    def advice(self) -> list[str]:
        """Sentences on how to read the default format, or on what to ask next. Only that format shows them."""
        return []

    def warnings(self) -> list[str]:
        """Messages to print on standard error, in every format."""
        return []

    def figure(self) -> Any:
        """The Matplotlib figure, or None if there is nothing to draw."""
        return self.result.plot().figure


def infectious(model: Model[Any]) -> str:
    """The compartment to draw: I, or the last of those that a declared model has in its place, or its first."""
    names = getattr(model, "infected_in", "I")
    name = str(names if isinstance(names, str) else "I" if "I" in names else names[-1])
    compartments = getattr(model, "initial", [name])
    return name if name in compartments else next(iter(compartments))


def mean_facts(of_mean: Accuracy, of_masses: Accuracy) -> Facts:
    """The bound on a mean. Whether it is proven is said only where that differs from the bound on the probabilities."""
    differs = of_mean.certified != of_masses.certified
    return {"mean_error": of_mean.error_bound} | ({"mean_certified": of_mean.certified} if differs else {})


def quantile_rows(distributions: Iterable[Any]) -> Numbers:
    """The quantiles of counts, with a row for each of `LEVELS` and a column for each distribution."""
    return np.transpose([each.ppf(LEVELS) for each in distributions]).astype(int)


def derivation_of(model: Model[Any]) -> Facts:
    """The steps of a model, the table that it starts from and the condition that it is given, where it has them."""
    derivation = taken_apart(model)[1]
    facts: Facts = {"stepped": derivation.steps, "start": derivation.start, "given": derivation.condition}
    return {name: value for name, value in facts.items() if value is not None}


def observation_facts(observation: Observation | None) -> Facts:
    if observation is None:
        return {}
    t0 = str(observation.t0) if isinstance(observation.t0, datetime.date) else observation.t0
    return {"observe": {"columns": observation.columns, "parameters": observation.parameters, "t0": t0}}


def columns_of(frame: Any) -> Columns:
    """Dates become text."""
    return {
        name: (each.astype(str) if each.dtype.kind == "M" else each).to_numpy()
        for name, each in frame.items()
    }
