"""What every format asks of a report, and the ways in which a person is shown one."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from markovsir.arrays import Numbers
from markovsir.cli.reports.histograms import Bin
from markovsir.models.base import Model
from markovsir.models.interface import arguments_of

Columns: TypeAlias = dict[str, Numbers]
Facts: TypeAlias = dict[str, Any]


class Histogram(NamedTuple):
    #: Over the labels of the bins, and over their probabilities.
    headings: tuple[str, str]
    bins: list[Bin]


class Listing(NamedTuple):
    columns: Columns
    #: The column to draw as bars.
    drawn: str | None = None
    #: Whether every row is shown, however many there are.
    is_whole: bool = False


class Prose(NamedTuple):
    """A result's own account of itself, which needs no facts or notes beside it."""

    #: Each is shown as soon as it is ready.
    paragraphs: Iterable[str]


View: TypeAlias = Histogram | Listing | list[Listing] | Prose | None


class Report(ABC):
    """A lazy law's error bound covers the values that it has given so far, so ask for `facts` last."""

    result: Any
    #: The file that was written as the result was solved.
    saved_in: Path | None = None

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
        """For standard error, before a report that takes long to finish."""
        return None

    def about(self) -> Facts:
        return {"model": repr(self.model), "parameters": arguments_of(self.model)}

    @abstractmethod
    def columns(self) -> Columns:
        """The whole result as one table, for CSV."""

    def arrays(self) -> dict[str, Any]:
        """The same for JSON, which need not be one table."""
        return self.columns()

    @abstractmethod
    def view(self) -> View:
        """What a person is shown of it."""

    @abstractmethod
    def facts(self) -> Facts:
        """The single numbers."""

    def summary(self) -> Facts:
        """Those that a person is shown."""
        return self.facts()

    def notes(self) -> list[str]:
        """What the columns leave out, though the whole result was asked for."""
        return []

    def warnings(self) -> list[str]:
        """For standard error, whatever the format."""
        return []

    def figure(self) -> Any:
        """None if there is nothing to draw."""
        return self.result.plot().figure


def infectious(model: Model[Any]) -> str:
    """The compartment to draw: I, or the last of those that a declared model has in its place."""
    names = getattr(model, "infected_in", "I")
    return str(names if isinstance(names, str) else "I" if "I" in names else names[-1])


def columns_of(frame: Any) -> Columns:
    return {name: frame[name].to_numpy() for name in frame.columns}
