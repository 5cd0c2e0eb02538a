"""The report of simulated runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from markovsir.cli.reports import histograms
from markovsir.cli.reports.base import Columns, Facts, Histogram, Listing, Report, columns_of, infectious
from markovsir.results.summaries import LEVELS, quantiles_text


@dataclass
class RunsReport(Report):
    result: Any
    seed: int
    has_paths: bool
    #: The other quantities of each run that were asked for.
    further: Columns

    @property
    def _outcomes(self) -> Columns:
        return columns_of(self.result.to_frame().drop(columns="run"))

    def columns(self) -> Columns:
        return columns_of(self.result.paths if self.has_paths else self.result.to_frame()) | self.further

    def arrays(self) -> dict[str, Any]:
        return (
            columns_of(self.result.to_frame())
            | self.further
            | ({"paths": self.columns()} if self.has_paths else {})
        )

    def view(self) -> Histogram | Listing:
        if self.has_paths or "final_size" not in self._outcomes:
            return Listing(self.columns(), infectious(self.model))
        shares = np.bincount(self.result.final_size) / len(self.result)
        return Histogram(("final size", "share"), histograms.of_masses(np.arange(shares.size), shares))

    def summary(self) -> Facts:
        facts = self.facts()
        if "cut_off" in facts:
            return facts | self._further_facts()
        return (
            facts
            | {
                f"{name}_quantiles": quantiles_text(np.quantile(values, LEVELS, method="inverted_cdf"))
                for name, values in self._outcomes.items()
            }
            | self._further_facts()
        )

    def _further_facts(self) -> Facts:
        """A condition may never be met. Its time is summarised over the runs that meet it."""
        facts: Facts = {}
        for name, column in self.further.items():
            if (finite := column[np.isfinite(column)]).size < column.size:
                facts[f"{name} reached in"] = f"{finite.size:,} of {column.size:,} runs"
            if finite.size:
                facts[f"mean {name}"] = finite.mean()
                facts[f"{name} quantiles"] = quantiles_text(
                    np.quantile(finite, LEVELS, method="inverted_cdf")
                )
        return facts

    def facts(self) -> Facts:
        means = {f"mean_{name}": values.mean() for name, values in self._outcomes.items()}
        # If runs were cut off, their means would be mistaken for those of whole epidemics, so none is shown.
        cut_off = int(np.isnan(self._outcomes.get("duration", 0)).sum())
        return {"runs": len(self.result), "seed": self.seed} | ({"cut_off": cut_off} if cut_off else means)
