"""The report of simulated runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from markovsir.cli.reports import histograms
from markovsir.cli.reports.base import Columns, Facts, Histogram, Report, ShownTable, columns_of, infectious
from markovsir.results import plots
from markovsir.results.summaries import LEVELS, quantiles_text

_MOST_DRAWN = 50


@dataclass
class RunsReport(Report):
    result: Any
    seed: int
    has_paths: bool
    #: The other quantities of each run that were asked for.
    further: Columns
    #: The table of what was drawn from an observation, which takes the place of the paths.
    observed: Any = None

    @property
    def _outcomes(self) -> Columns:
        return columns_of(self.result.to_frame().drop(columns="run"))

    def columns(self) -> Columns:
        if self.observed is not None:
            return columns_of(self.observed)
        return columns_of(self.result.paths if self.has_paths else self.result.to_frame()) | self.further

    def arrays(self) -> dict[str, Any]:
        return (
            columns_of(self.result.to_frame())
            | self.further
            | ({"paths": self.columns()} if self.has_paths else {})
        )

    def view(self) -> Histogram | ShownTable:
        if self.has_paths or "final_size" not in self._outcomes:
            return ShownTable(self.columns(), infectious(self.model))
        shares = np.bincount(self.result.final_size) / len(self.result)
        return Histogram(("final size", "share"), histograms.of_masses(np.arange(shares.size), shares))

    def figure(self) -> Any:
        if self.observed is None:
            return super().figure()
        import matplotlib.pyplot as plt

        names = self.observed.columns[2:]
        figure, axes = plt.subplots(
            len(names), figsize=(7, 1 + 3 * len(names)), squeeze=False, layout="constrained"
        )
        runs = [run for _, run in self.observed[self.observed["run"] < _MOST_DRAWN].groupby("run")]
        for ax, name in zip(axes.flat, names, strict=True):
            plots.paths(self.result, [(run["time"].to_numpy(), run[name].to_numpy()) for run in runs], ax, {})
            ax.set_ylabel(f"{name} ({len(runs)} simulated)", parse_math=False)
        return figure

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
