"""The reports of distributions: of a count, of a time, and of the state at some times."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from markovsir.arrays import Number, Numbers
from markovsir.cli.number_text import brief
from markovsir.cli.reports import histograms
from markovsir.cli.reports.base import (
    Columns,
    Facts,
    Histogram,
    Report,
    ShownTable,
    columns_of,
    infectious,
    mean_facts,
    quantile_rows,
)
from markovsir.cli.reports.histograms import Bin
from markovsir.cli.terminal import reworded_lines
from markovsir.files.notation import plainest
from markovsir.models.interface import epidemic_of
from markovsir.results import fade_out
from markovsir.results.settings import spacing_of
from markovsir.results.summaries import LEVELS, Mode, Summary, if_cheap
from markovsir.runtime.thread_safety import cached_property


class DistributionReport(Report):
    """A distribution, with its quantiles and its modes."""

    @abstractmethod
    def _scalars(self) -> Facts:
        """The facts other than quantiles and modes."""

    @property
    def _is_whole(self) -> bool:
        """Whether the whole distribution was asked for. If not, a summary must not take long."""
        return True

    @cached_property
    def _summary(self) -> Summary | None:
        """None if it takes too long, or if an exact answer has none in floats."""
        if self._is_whole:
            return if_cheap(lambda: self.result._summary, math.inf)
        return if_cheap(lambda: self.result._summary)

    def _solved(self) -> tuple[Facts, Summary | None]:
        """A time's error bound covers the probabilities given so far. If only some were asked for, a summary
        must not widen their bound, so it is solved last.
        """
        if self._is_whole:
            summary = self._summary
            return self._scalars(), summary
        return self._scalars(), self._summary

    @property
    def _modes(self) -> list[Mode]:
        return self._summary.modes if self._summary else []

    def facts(self) -> Facts:
        numbers, summary = self._solved()
        if summary is None:
            return numbers | {"quantiles": None, "modes": None}
        quantiles = dict(zip(map(str, LEVELS), summary.quantiles, strict=True))
        return numbers | {"quantiles": quantiles, "modes": [mode._asdict() for mode in summary.modes]}

    def summary(self) -> Facts:
        numbers, summary = self._solved()
        if summary and any(mode.up_to == 0 for mode in summary.modes):  # That mode shows the same number.
            numbers.pop("probability_of_zero", None)
        reached = {name: numbers[name] for name in numbers.keys() & {"probability"}}
        return reached | (summary.facts() if summary else {}) | numbers

    def advice(self) -> list[str]:
        if self._summary or self._is_whole:
            return []
        return [f"The quantiles need a longer solve. To get them, give neither {self._option} nor --exact."]

    @property
    def _option(self) -> str:
        """The option that says where to give the distribution."""
        return "--times"


@dataclass
class CountReport(DistributionReport):
    result: Any

    def columns(self) -> Columns:
        return columns_of(self.result.to_frame())

    def arrays(self) -> dict[str, Any]:
        return _as_law(self.columns())

    def view(self) -> Histogram:
        bins = histograms.of_masses(self.result.values, self.result.probabilities, self._modes)
        return Histogram(("value", "probability"), bins)

    def _scalars(self) -> Facts:
        return _moments(self.result) | _accuracy(self.result, "cdf")


class QuasiStationaryReport(CountReport):
    def _scalars(self) -> Facts:
        decay = {"decay_rate": self.result.decay_rate, "log_decay_rate": self.result.log_decay_rate}
        return decay | super()._scalars()


@dataclass
class TimeReport(DistributionReport):
    """A time, or a total over time."""

    result: Any
    #: Where the distribution was asked for, or None for all of it.
    times: Numbers | None
    #: The heading of the values.
    variable: str
    #: The probability of the goal, if there is one.
    reached: Facts

    @property
    def _is_whole(self) -> bool:
        return self.times is None

    @property
    def _option(self) -> str:
        return "--times" if self.variable == "time" else "--at"

    def _headed(self, columns: Columns) -> Columns:
        return {self.variable if name == "time" else name: column for name, column in columns.items()}

    def _atom(self) -> Facts:
        """In continuous time, the probability of exactly 0, which no density shows."""
        atom = self.result.cdf(0)
        return {"probability_of_zero": atom} if atom else {}


@dataclass
class StepsReport(TimeReport):
    """A time in a discrete-time model."""

    #: Whether the answer is in fractions or digits.
    is_unrounded: bool

    def columns(self) -> Columns:
        return self._headed(self._columns)

    def arrays(self) -> dict[str, Any]:
        return _as_law(self._columns)

    def view(self) -> Histogram | ShownTable:
        if self.times is not None:
            return ShownTable(self.columns(), "pmf")
        bins = histograms.of_masses(self._columns["time"], self._columns["pmf"], self._modes)
        if self._unlisted:
            bins[-1].append(Bin(f"over {brief(self._columns['time'][-1])}", self._unlisted))
        return Histogram((self.variable, "probability"), bins)

    def _scalars(self) -> Facts:
        unlisted = {"unlisted": self._unlisted} if self._unlisted else {}
        return self.reached | _moments(self.result) | unlisted | _accuracy(self.result, "cdf")

    def notes(self) -> list[str]:
        if not self._unlisted:
            return []
        return [
            f"The {self.variable} has no largest value. The list ends at {brief(self._columns['time'][-1])}, and "
            f"{brief(self._unlisted, 2)} of the probability lies beyond. "
            f"To see further, give {self._option} or a smaller --tol."
        ]

    @cached_property
    def _columns(self) -> Columns:
        law, at = self.result, self.times
        if at is None and not self.is_unrounded:
            return columns_of(law.to_frame())
        if at is None:
            at = np.array([plainest(k * spacing_of(law)) for k in range(law.values.size)], object)
        return {"time": at, "pmf": law.pmf(at), "cdf": law.cdf(at), "sf": law.sf(at)}

    @property
    def _unlisted(self) -> Number:
        """The probability of a time after the last row. In floats it is 0, because it is part of the error bound."""
        return self._columns["sf"][-1] if self.times is None else 0


class DensityReport(TimeReport):
    """A time in a continuous-time model."""

    def columns(self) -> Columns:
        law, at = self.result, self.times
        if at is None:
            return self._headed(columns_of(law.to_frame()))
        return {self.variable: at, "pdf": law.pdf(at), "cdf": law.cdf(at), "sf": law.sf(at)}

    def view(self) -> Histogram | ShownTable:
        if self.times is not None:
            return ShownTable(self.columns(), "pdf")
        return Histogram((self.variable, "probability"), histograms.of_density(self.result, self._modes))

    def _scalars(self) -> Facts:
        return self.reached | self._atom() | _moments(self.result) | _accuracy(self.result, "cdf")


class MomentsReport(TimeReport):
    """A continuous time in exact arithmetic: its moments are fractions, but its curves are not."""

    def columns(self) -> Columns:
        return {name: np.array([value]) for name, value in self._scalars().items()}

    def arrays(self) -> dict[str, Any]:
        return {}

    def view(self) -> None:
        return None

    @property
    def _is_whole(self) -> bool:
        return False

    def advice(self) -> list[str]:
        if self._summary is None:
            return super().advice()
        return ["The quantiles and any modes are computed in floats, and are not exact."]

    def _scalars(self) -> Facts:
        return self.reached | self._atom() | _moments(self.result, "mean") | _accuracy(self.result, "mean")


class OnlyMomentsReport(MomentsReport):
    """A total whose rates or quantity depend on the time, of which only the moments can be solved."""

    def advice(self) -> list[str]:
        return [
            "A total that depends on the time has only moments. For its distribution, use simulate --total."
        ]

    def _atom(self) -> Facts:
        return {}


@dataclass
class TransientReport(Report):
    result: Any
    times: Numbers

    def columns(self) -> Columns:
        return columns_of(self.result.to_frame()) | {"time": self.times}

    def view(self) -> list[ShownTable]:
        """The moments of each compartment, and then the quantiles of the infectious one."""
        name = infectious(self.model)
        columns = {"time": self.times} | {
            f"{name} {level:.0%}": column
            for level, column in zip(LEVELS, quantile_rows(self.result.marginal(name)), strict=True)
        }
        return [ShownTable(self.columns()), ShownTable(columns, f"{name} 50%")]

    def arrays(self) -> dict[str, Any]:
        return self.columns() | {
            f"quantile_{level}_{name}": column
            for name in epidemic_of(self.model).compartments
            for level, column in zip(LEVELS, quantile_rows(self.result.marginal(name)), strict=True)
        }

    def facts(self) -> Facts:
        return mean_facts(self.result.accuracy("mean"), self.result.accuracy("cdf")) | _accuracy(
            self.result, "cdf"
        )

    def summary(self) -> Facts:
        """At one time, each compartment's quantiles and modes. At several, the modes of the infectious one
        when its mean is highest.
        """
        shape: Facts = {}
        if self.times.size == 1:
            for name in epidemic_of(self.model).compartments:
                shape |= self.result.marginal(name)[0]._summary.facts(f"{name} ")
        else:
            name = infectious(self.model)
            highest = int(self.result.mean(name).argmax())
            if (summary := self.result.marginal(name)[highest]._summary).modes:
                shape = summary.facts(f"{name}({brief(self.times[highest])}) ")
        return shape | self.facts()

    def advice(self) -> list[str]:
        return [reworded_lines(note)] if (note := fade_out.advice(self.result)) else []

    def figure(self) -> Any:
        ax = self.result.plot()
        for note in ax.texts:
            note.set_text(reworded_lines(note.get_text()))
        return ax.figure


def _moments(law: Any, beside: str = "cdf") -> Facts:
    """`beside` names the accuracy that the report gives along with them."""
    of_mean, mean, spread = law.accuracy("mean"), law.mean(), {"var": law.var(), "std": law.std()}
    return {"mean": mean} | mean_facts(of_mean, law.accuracy(beside)) | spread


def _accuracy(result: Any, of: str) -> Facts:
    return dict(result.accuracy(of)._asdict())


def _as_law(columns: Columns) -> dict[str, Any]:
    """In JSON, a discrete distribution's first array is `values`, whether of counts or of times."""
    return dict(zip(("values", "pmf", "cdf", "sf"), columns.values(), strict=True))
