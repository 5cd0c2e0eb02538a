"""The reports of distributions: of a count, of a time, and of the state at some times."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from markovsir.arrays import Number, Numbers
from markovsir.cli import values
from markovsir.cli.number_text import brief
from markovsir.cli.reports import histograms
from markovsir.cli.reports.base import Columns, Facts, Histogram, Listing, Report, columns_of, infectious
from markovsir.cli.reports.histograms import Bin
from markovsir.models.interface import step_of
from markovsir.runtime.thread_safety import cached_property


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
        decay = {"decay_rate": self.result.decay_rate, "log_decay_rate": self.result.log_decay_rate}
        return decay | super().facts()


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
            at = np.array([values.plainest(k * step_of(self.model)) for k in range(law.values.size)], object)
        return {"time": at, "pmf": law.pmf(at), "cdf": law.cdf(at), "sf": law.sf(at)}

    @property
    def _unlisted(self) -> Number:
        """The probability of a time after the last row. In floats it is 0, because it is part of the error bound."""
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
        return Listing(self.columns(), f"mean_{infectious(self.model)}")

    def facts(self) -> Facts:
        return {"mean_error": self.result.accuracy("mean").error_bound} | _accuracy(self.result, "cdf")


def _moments(law: Any) -> Facts:
    mean_error = law.accuracy("mean").error_bound
    return {"mean": law.mean(), "mean_error": mean_error, "var": law.var(), "std": law.std()}


def _accuracy(result: Any, of: str) -> Facts:
    return dict(result.accuracy(of)._asdict())


def _as_law(columns: Columns) -> dict[str, Any]:
    """In JSON, a discrete distribution's first array is `values`, whether of counts or of times."""
    return dict(zip(("values", "pmf", "cdf", "sf"), columns.values(), strict=True))
