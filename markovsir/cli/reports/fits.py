"""The report of a fit, with its intervals and profiles."""

import math
import textwrap
import warnings
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from markovsir.cli.reports.base import Columns, Facts, Report, ShownTable, columns_of, observation_facts
from markovsir.cli.terminal import reworded, tell
from markovsir.errors import InvalidModel
from markovsir.inference import Fit, data_plots
from markovsir.inference.hidden_states import HiddenStates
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
        if not self._sets_people:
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

    def view(self) -> list[ShownTable]:
        listings = [self._estimates, *([self._expected] if self.has_expected else [])]
        return [ShownTable(columns, is_whole=True) for columns in listings]

    def facts(self) -> Facts:
        intervals, found = self._intervals, self.result
        return {
            "source": self.source,
            "data": self.kind,
            **observation_facts(found.observation),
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
        facts, seen = self.facts(), self.result.observation
        troubles = {name: ", ".join(facts[name]) for name in ("on_boundary", "unidentified") if facts[name]}
        return {
            "data": f"{self.kind} in {self.source}",
            **{f"observed {name}": law for name, law in (seen.columns if seen else {}).items()},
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
        if self._sets_people:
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
        """The data beside the fit, and below them the profile of each free parameter that has an interval."""
        import matplotlib.pyplot as plt

        try:
            panels = self.result._panels()
        except InvalidModel as error:
            tell(f"The plot has only the profiles. {reworded(str(error))}")
            panels = []
        names = list(self.result.estimates) if self.has_intervals or not panels else []
        down, across = math.ceil(len(names) / _PLOTS_ACROSS), min(len(names), _PLOTS_ACROSS)
        width, height = data_plots.size_of(panels) if panels else (6.4, 0)
        figure = plt.figure(figsize=(max(4.8 * across, width), height + 3.6 * down), layout="constrained")
        heights = [each for each in (height, 3.6 * down) if each]
        parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
        if panels:
            data_plots.drawn_in(parts[0], panels)
        for place, name in enumerate(names, 1):
            with quietly():
                ax = self.result.plot(
                    name, parts[-1].add_subplot(down, across, place), confidence=self.confidence
                )
            ax.set(title="", xlabel=name, ylabel="profile log-likelihood")
        figure.suptitle(
            textwrap.fill(title_of(self.model, self._model_text), 80, max_lines=4),
            fontsize="small",
            parse_math=False,
        )
        return figure

    @property
    def _sets_people(self) -> bool:
        """Whether the rows are households that give their own start."""
        return self.result._data.sets_people and not isinstance(self.result._data, HiddenStates)

    @cached_property
    def _start(self) -> dict[str, Any] | None:
        return self.result._data.start(self.result.model) if self.result._unused_fields else None

    @property
    def _model_text(self) -> str:
        """The model as text. It shows the initial state of the data if there is one, and otherwise no initial state."""
        return repr(self.model) if self._start or self._sets_people else self.result._model_call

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
