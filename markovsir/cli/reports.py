"""What there is to say of each kind of result, whatever the format."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from markovsir.arrays import Number, Numbers
from markovsir.cli import histograms, models, values
from markovsir.cli.histograms import Bin
from markovsir.cli.text import brief
from markovsir.matrices import Matrix
from markovsir.models.base import Model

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

    text: str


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

    def about(self) -> Facts:
        return {"model": repr(self.model), "parameters": models.parameters(self.model)}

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


@dataclass
class CountReport(Report):
    result: Any

    def columns(self) -> Columns:
        return columns_of(self.result.to_frame())

    def arrays(self) -> dict[str, Any]:
        return _as_law(self.columns())

    def view(self) -> Histogram:
        bins = histograms.of_masses(self.result.values, self.result.probabilities)
        return Histogram(("value", "probability"), bins)

    def facts(self) -> Facts:
        return _moments(self.result) | _accuracy(self.result, "cdf")


class QuasiStationaryReport(CountReport):
    def facts(self) -> Facts:
        return {
            "decay_rate": self.result.decay_rate,
            "log_decay_rate": self.result.log_decay_rate,
        } | super().facts()


@dataclass
class StepsReport(Report):
    """A time in a discrete-time model."""

    result: Any
    times: Numbers | None
    chance: Facts
    #: Whether the answer is in fractions or digits.
    is_unrounded: bool

    def columns(self) -> Columns:
        return self._columns

    def arrays(self) -> dict[str, Any]:
        return _as_law(self._columns)

    def view(self) -> Histogram | Listing:
        if self.times is not None:
            return Listing(self._columns, "pmf")
        bins = histograms.of_masses(self._columns["time"], self._columns["pmf"])
        if self._unlisted:
            bins.append(Bin(f"over {brief(self._columns['time'][-1])}", self._unlisted))
        return Histogram(("time", "probability"), bins)

    def facts(self) -> Facts:
        unlisted = {"unlisted": self._unlisted} if self._unlisted else {}
        return self.chance | _moments(self.result) | unlisted | _accuracy(self.result, "cdf")

    def notes(self) -> list[str]:
        if not self._unlisted:
            return []
        return [
            f"The time has no largest value. The list ends at {brief(self._columns['time'][-1])}, and "
            f"{brief(self._unlisted, 2)} of the probability lies beyond. "
            "To see further, give --times or a smaller --tol."
        ]

    @cached_property
    def _columns(self) -> Columns:
        law, at = self.result, self.times
        if at is None and not self.is_unrounded:
            return columns_of(law.to_frame())
        if at is None:
            at = np.array([values.plainest(k * self.model._step) for k in range(law.values.size)], object)
        return {"time": at, "pmf": law.pmf(at), "cdf": law.cdf(at), "sf": law.sf(at)}

    @property
    def _unlisted(self) -> Number:
        """The chance of a time after the last row. In floats it is 0, as only the error bound holds it."""
        return self._columns["sf"][-1] if self.times is None else 0


@dataclass
class DensityReport(Report):
    """A time in a continuous-time model."""

    result: Any
    times: Numbers | None
    chance: Facts

    def columns(self) -> Columns:
        law, at = self.result, self.times
        if at is None:
            return columns_of(law.to_frame())
        return {"time": at, "pdf": law.pdf(at), "cdf": law.cdf(at), "sf": law.sf(at)}

    def view(self) -> Histogram | Listing:
        if self.times is not None:
            return Listing(self.columns(), "pdf")
        return Histogram(("time", "probability"), histograms.of_density(self.result))

    def facts(self) -> Facts:
        return self.chance | _moments(self.result) | _accuracy(self.result, "cdf")


@dataclass
class MomentsReport(Report):
    """A continuous time in exact arithmetic: its moments are fractions, but its curves are not."""

    result: Any
    chance: Facts

    def columns(self) -> Columns:
        return {name: np.array([value]) for name, value in self.facts().items()}

    def arrays(self) -> dict[str, Any]:
        return {}

    def view(self) -> None:
        return None

    def facts(self) -> Facts:
        return self.chance | _moments(self.result) | _accuracy(self.result, "mean")


@dataclass
class TransientReport(Report):
    result: Any
    times: Numbers

    def columns(self) -> Columns:
        return columns_of(self.result.to_frame()) | {"time": self.times}

    def view(self) -> Listing:
        return Listing(self.columns(), f"mean_{_infectious(self.model)}")

    def facts(self) -> Facts:
        return {"mean_error": self.result.accuracy("mean").error_bound} | _accuracy(self.result, "cdf")


@dataclass
class RunsReport(Report):
    result: Any
    seed: int
    has_paths: bool

    def columns(self) -> Columns:
        return columns_of(self.result.paths if self.has_paths else self.result.to_frame())

    def arrays(self) -> dict[str, Any]:
        return columns_of(self.result.to_frame()) | ({"paths": self.columns()} if self.has_paths else {})

    def view(self) -> Histogram | Listing:
        if self.has_paths:
            return Listing(self.columns(), _infectious(self.model))
        shares = np.bincount(self.result.final_size) / len(self.result)
        return Histogram(("final size", "share"), histograms.of_masses(np.arange(shares.size), shares))

    def facts(self) -> Facts:
        means = {f"mean_{n}": getattr(self.result, n).mean() for n in ("final_size", "duration", "peak")}
        # Means up to a cut-off would pass for those of whole epidemics.
        cut_off = int(np.isnan(self.result.duration).sum())
        return {"runs": len(self.result), "seed": self.seed} | ({"cut_off": cut_off} if cut_off else means)


@dataclass
class MatrixReport(Report):
    source: Model[Any]
    kind: str
    result: Matrix
    #: The d of Dτ = d.
    constants: Matrix | None

    @property
    def model(self) -> Model[Any]:
        return self.source

    @property
    def name(self) -> str:
        return f"{self.kind} matrix"

    @cached_property
    def entries(self) -> Columns:
        """The row, column and value of each entry that is not zero."""
        if hasattr(self.result, "tocoo"):
            matrix = self.result.tocoo()
            return {"row": matrix.row, "column": matrix.col, "value": matrix.data}
        rows, columns, entries = np.array(self.result.row_list(), object).reshape(-1, 3).T
        return {"row": rows.astype(int), "column": columns.astype(int), "value": _from_sympy(entries)}

    @cached_property
    def states(self) -> Columns:
        """One column per coordinate."""
        return dict(zip(self.model.states.names, self.model.states.to_array().T, strict=True))

    @cached_property
    def right_side(self) -> Columns:
        if self.constants is None:
            return {}
        return {
            "d": self.constants if isinstance(self.constants, np.ndarray) else _from_sympy(self.constants)
        }

    def columns(self) -> Columns:
        rows, columns = self.entries["row"], self.entries["column"]
        return (
            {"row": rows, "column": columns}
            | {f"from_{name}": counts[rows] for name, counts in self.states.items()}
            | {f"to_{name}": counts[columns] for name, counts in self.states.items()}
            | {"value": self.entries["value"]}
            | {name: column[rows] for name, column in self.right_side.items()}
        )

    def arrays(self) -> dict[str, Any]:
        return {"states": self.states} | self.entries | self.right_side

    def view(self) -> Listing:
        return Listing(self.columns())

    def facts(self) -> Facts:
        return {"size": self.model.states.size, "entries": self.entries["value"].size}


def _infectious(model: Model[Any]) -> str:
    """The compartment to draw: I, or the last of those that a declared model has in its place."""
    names = getattr(model, "infected_in", "I")
    return str(names if isinstance(names, str) else "I" if "I" in names else names[-1])


def _moments(law: Any) -> Facts:
    mean_error = law.accuracy("mean").error_bound
    return {"mean": law.mean(), "mean_error": mean_error, "var": law.var(), "std": law.std()}


def _accuracy(result: Any, of: str) -> Facts:
    return dict(result.accuracy(of)._asdict())


def columns_of(frame: Any) -> Columns:
    return {name: frame[name].to_numpy() for name in frame.columns}


def _as_law(columns: Columns) -> dict[str, Any]:
    """In JSON, a discrete law's first array is `values`, whether of counts or of times."""
    return dict(zip(("values", "pmf", "cdf", "sf"), columns.values(), strict=True))


def _from_sympy(numbers: Any) -> Numbers:
    """Rationals become Fractions. A Float stays, with all its digits."""
    return np.array([Fraction(n.p, n.q) if n.is_Rational else n for n in numbers], object)
