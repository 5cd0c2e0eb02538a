"""The report of a fit, with its intervals and profiles."""

import math
import warnings
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from markovsir.cli.reports.base import Columns, Facts, Listing, Report, columns_of
from markovsir.inference import Fit
from markovsir.inference.households import Households, household
from markovsir.models.compartmental import Compartmental
from markovsir.models.derived.derivation import taken_apart
from markovsir.models.multitype import Multitype
from markovsir.results.plots import title_of
from markovsir.runtime.thread_safety import cached_property

_PLOTS_ACROSS = 3


def quietly() -> AbstractContextManager[Any]:
    """Suppress a fit's warnings, which the command prints itself."""
    return warnings.catch_warnings(action="ignore", category=UserWarning)


@dataclass
class FitReport(Report):
    result: Fit
    kind: str
    source: str
    confidence: float
    has_expected: bool
    has_intervals: bool

    @property
    def model(self) -> Any:
        """The fitted model, with the initial counts of the data's first row where the data set them."""
        model = self.result.model
        if isinstance(model, Multitype):
            return model
        if not self.result._data.sets_people:
            return model.replace(**self._start) if self._start else model
        if isinstance(self.result._data, Households):
            return self.result._data.first_household(model)
        susceptible, infected = (int(self._expected[name][0]) for name in ("susceptible", "infected"))
        return household(model, susceptible, infected)

    def about(self) -> Facts:
        return super().about() | {"model": self._model_text}

    def columns(self) -> Columns:
        return self._expected if self.has_expected else self._estimates

    def arrays(self) -> dict[str, Any]:
        rows = {"loglik_by_row": columns_of(self.result.loglik_by_row())}
        return (
            {"covariance": self._covariance}
            | rows
            | ({"expected": self._expected} if self.has_expected else {})
        )

    def view(self) -> list[Listing]:
        listings = [self._estimates, *([self._expected] if self.has_expected else [])]
        return [Listing(columns, is_whole=True) for columns in listings]

    def facts(self) -> Facts:
        intervals, found = self._intervals, self.result
        return {
            "source": self.source,
            "data": self.kind,
            "estimates": found.estimates,
            "confidence": self.confidence,
            "intervals": intervals,
            "loglik": found.loglik,
            "aic": found.aic,
            "converged": found.converged,
            "on_boundary": found.on_boundary,
            "unidentified": found.unidentified,
            "warnings": found.warnings,
            "notes": self.notes(),
        }

    def summary(self) -> Facts:
        facts = self.facts()
        troubles = {name: ", ".join(facts[name]) for name in ("on_boundary", "unidentified") if facts[name]}
        return {
            "data": f"{self.kind} in {self.source}",
            "loglik": f"{facts['loglik']:.6f}",
            "AIC": f"{facts['aic']:.2f}",
            "intervals": f"{100 * self.confidence:.10g}%, by profile likelihood"
            if self.has_intervals
            else "none",
            **({} if facts["converged"] else {"converged": "no"}),
            **troubles,
        }

    def notes(self) -> list[str]:
        if isinstance(self.model, Multitype):
            own = ["Each row sets susceptible and infected. The model keeps its own."]
            return [*self.result.notes, *own * self.result._data.sets_people]
        is_declared = isinstance(taken_apart(self.model)[0], Compartmental)
        if self.result._data.sets_people:
            people = "the initial counts" if is_declared else "population and infected"
            return [*self.result.notes, f"Each row sets {people}. The model has the first row's."]
        if not self.result._unused_fields or self.kind == "chains":
            return self.result.notes
        flag = "--set {}={}" if is_declared else "--{} {}"
        flags = " ".join(flag.format(*change) for change in (self._start or {}).items())
        start = f"To start a question from the data, give it {flags or 'the counts of a first row'}."
        return [*self.result.notes, f"Each run starts from its first row. {start}"]

    def warnings(self) -> list[str]:
        return list(self.result.warnings)

    def figure(self) -> Any:
        """One profile for each free parameter."""
        import matplotlib.pyplot as plt

        count = len(self.result.estimates)
        down, across = math.ceil(count / _PLOTS_ACROSS), min(count, _PLOTS_ACROSS)
        figure = plt.figure(figsize=(max(4.8 * across, 6.4), 4.2 * down), layout="constrained")
        for place, name in enumerate(self.result.estimates, 1):
            with quietly():
                ax = self.result.plot(
                    name, figure.add_subplot(down, across, place), confidence=self.confidence
                )
            ax.set(title="", xlabel=name, ylabel="profile log-likelihood")
        figure.suptitle(
            title_of(self.model, self._model_text), fontsize="medium", wrap=True, parse_math=False
        )
        return figure

    @cached_property
    def _start(self) -> dict[str, Any] | None:
        return self.result._data.start(self.result.model) if self.result._unused_fields else None

    @property
    def _model_text(self) -> str:
        """The model as text. It shows the initial state of the data if there is one, and otherwise no initial state."""
        return repr(self.model) if self._start or self.result._data.sets_people else self.result._model_text

    @cached_property
    def _intervals(self) -> dict[str, list[float]]:
        """The intervals. A profile may find a higher point, so read `converged` and `warnings` after these."""
        names = self.result.estimates if self.has_intervals else ()
        with quietly():
            return {name: list(self.result.interval(name, self.confidence)) for name in names}

    @property
    def _covariance(self) -> dict[Any, Any]:
        """A profile may show that the fit has not converged, so the intervals are found first."""
        _ = self._intervals
        return self.result.covariance().to_dict()

    @cached_property
    def _estimates(self) -> Columns:
        rows = [
            (name, value, *self._intervals.get(name, ())) for name, value in self.result.estimates.items()
        ]
        return dict(zip(("parameter", "estimate", "low", "high"), np.array(rows, object).T, strict=False))

    @cached_property
    def _expected(self) -> Columns:
        return columns_of(self.result.expected())
