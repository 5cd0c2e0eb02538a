"""The report of a forecast: whether it is over, how many more cases will come, and the course from now on."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from markovsir.cli.number_text import brief
from markovsir.cli.reports.base import Facts, observation_facts
from markovsir.cli.reports.quantities import QuantitiesReport
from markovsir.errors import InvalidModel, TooLarge
from markovsir.inference import Fit
from markovsir.inference.surface import assignments
from markovsir.observations import Observation
from markovsir.results.summaries import LEVELS, quantiles_text
from markovsir.runtime.thread_safety import cached_property

if TYPE_CHECKING:
    from markovsir.cli.likelihoods import Read


@dataclass
class ForecastReport(QuantitiesReport):
    read: "Read"
    fit: Fit | None
    observation: Observation | None
    #: The count that was asked for, or None for the default, which is left out where the model has none.
    more: str | None
    options: Any

    @property
    def name(self) -> str:
        return "forecast"

    def about(self) -> Facts:
        """The start is a distribution over many states, and is left out."""
        return {name: value for name, value in super().about().items() if name != "start"}

    def facts(self) -> Facts:
        found = {"source": self.read.path, "data": self.read.kind} | observation_facts(self.observation)
        found |= {
            "estimates": self.fit.estimates if self.fit else {},
            "probability_over": self._probability_over,
        }
        law = self._more
        more = None
        if not isinstance(law, str):
            more = {
                "of": self.more or "new(I)",
                "mean": law.mean(),
                "probability_of_zero": law.pmf(0),
                "quantiles": dict(zip(map(str, LEVELS), law.ppf(LEVELS).tolist(), strict=True)),
                "error_bound": law.error_bound,
            }
        notes = {"warnings": self.warnings(), "notes": self.notes()}
        return found | {"more": more} | notes | super().facts()

    def summary(self) -> Facts:
        facts = self.facts()
        shown = {"data": f"{self.read.kind} in {self.read.path}"}
        shown |= {"estimates": assignments(self.fit.estimates)} if self.fit else {}
        shown |= {} if self._probability_over is None else {"P(over now)": brief(self._probability_over)}
        if more := facts["more"]:
            name = f"{more['of']} to come"
            shown |= {
                f"mean {name}": brief(more["mean"]),
                f"P(no {name})": brief(more["probability_of_zero"]),
                name: quantiles_text(list(more["quantiles"].values())),
            }
        return shown | super().facts()

    def notes(self) -> list[str]:
        data = self.read.likelihood._data
        held = "their estimates" if self.fit else "the values that were given"
        return [
            *data.table.notes,
            *data.notes,
            *([f"No count of what is to come: {self._more}"] if isinstance(self._more, str) else []),
            f"Times count from the end of the data. The parameters are held at {held}, so their uncertainty is not "
            "in the forecast.",
        ]

    def advice(self) -> list[str]:
        return []

    def warnings(self) -> list[str]:
        return list(self.fit.warnings) if self.fit else []

    def figure(self) -> Any:
        figure = super().figure()
        for ax in figure.axes:
            ax.set_xlabel("time since the end of the data")
        return figure

    @cached_property
    def _probability_over(self) -> float | None:
        """None if the model's epidemic has no end."""
        try:
            return float(self.model.duration(**self.options).cdf(0))
        except (InvalidModel, TooLarge):
            return None

    @cached_property
    def _more(self) -> Any:
        """The distribution, or the reason why there is none."""
        try:
            law = self.model.final_size(self.more or "new(I)", **self.options)
            law.mean()
        except (InvalidModel, TooLarge) as error:
            if self.more:
                raise
            return str(error)
        return law
