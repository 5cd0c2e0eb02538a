"""The report of some quantities and conditions at some times."""

import math
import textwrap
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from markovsir.arrays import Numbers
from markovsir.cli.number_text import brief
from markovsir.cli.reports.base import Columns, Facts, Report, ShownTable, mean_facts, quantile_rows
from markovsir.cli.terminal import reworded_lines
from markovsir.errors import InvalidModel, TooLarge
from markovsir.results import fade_out, plots
from markovsir.results.summaries import LEVELS
from markovsir.runtime.thread_safety import cached_property
from markovsir.solvers.solutions import Accuracy


@dataclass
class QuantitiesReport(Report):
    result: Any
    times: Numbers
    quantities: list[str]
    conditions: list[str]

    def columns(self) -> Columns:
        return self._columns

    def arrays(self) -> dict[str, Any]:
        return self._columns | {
            f"quantile_{level}_{name}": column
            for name, quantiles in self._quantiles.items()
            for level, column in zip(LEVELS, quantiles, strict=True)
        }

    def view(self) -> list[ShownTable]:
        """A table for each quantity, and one for each condition."""
        time, listings = {"time": self.times}, []
        for name in self.quantities:
            columns = {f"mean {name}": self._columns[f"mean_{name}"], "std": self._columns[f"std_{name}"]}
            if name in self._quantiles:
                columns |= {
                    f"{level:.0%}": row for level, row in zip(LEVELS, self._quantiles[name], strict=True)
                }
            listings.append(ShownTable(time | columns, "50%" if name in self._quantiles else f"mean {name}"))
        for name in self.conditions:
            listings.append(
                ShownTable(time | {f"P({name})": self._columns[f"probability_{name}"]}, f"P({name})")
            )
        return listings

    def facts(self) -> Facts:
        self.columns()
        laws = [law for each in self._laws.values() for law in each]
        accuracy = self.result.accuracy("cdf")
        facts = dict(accuracy._asdict()) | {
            "error_bound": max([accuracy.error_bound, *(law.error_bound for law in laws)])
        }
        means = [law.accuracy("mean") for law in laws]
        means += [
            self.result._estimated_mean_error(name) for name in self.quantities if name not in self._laws
        ]
        return (mean_facts(reduce(Accuracy._joined, means), accuracy) if means else {}) | facts

    def summary(self) -> Facts:
        """The modes of each quantity, at the time when its mean is highest."""
        shape: Facts = {}
        for name, laws in self._laws.items():
            highest = int(self._columns[f"mean_{name}"].argmax())
            if (summary := laws[highest]._summary).modes:
                shape |= summary.facts(f"{name} at {brief(self.times[highest])}, ")
        return shape | self.facts()

    def largest_mean(self) -> Any:
        return max([1, *(abs(mean) for name in self.quantities for mean in self._columns[f"mean_{name}"])])

    def advice(self) -> list[str]:
        note = fade_out.advice(self.result) if self.quantities else None
        return [reworded_lines(note)] if note else []

    def figure(self) -> Any:
        """A panel for each quantity, since their scales may differ, and one for all the conditions."""
        import matplotlib.pyplot as plt

        count = len(self.quantities) + bool(self.conditions)
        figure, axes = plt.subplots(
            count, figsize=(6.4, 1.6 + 2.6 * count), squeeze=False, layout="constrained"
        )
        # The times are drawn in rising order. The long run has no place on their axis.
        times, order = np.unique(self.times.astype(float), return_index=True)
        is_course = times.size > 1 and times[-1] < math.inf
        places = times if is_course else [f"{time:g}" for time in times]
        style: dict[str, Any] = {"marker": "."} if is_course else {"marker": "o", "linestyle": ""}
        for ax, name in zip(axes.flat, self.quantities, strict=False):
            if name not in self._quantiles:
                ax.plot(places, self._columns[f"mean_{name}"][order].astype(float), label="mean", **style)
            else:
                least, low, median, high, most = self._quantiles[name][:, order]
                ax.plot(places, median, color="C0", label="median", **style)
                for ends, alpha, label in (((low, high), 0.3, "50%"), ((least, most), 0.15, "90%")):
                    draw, width = (ax.fill_between, 0) if is_course else (ax.vlines, 10)
                    draw(places, *ends, color="C0", alpha=alpha, linewidth=width, label=f"central {label}")
            ax.set_ylabel(name, parse_math=False)
        for name in self.conditions:
            heights = self._columns[f"probability_{name}"][order].astype(float)
            axes[-1, 0].plot(places, heights, label=name, **style)
            axes[-1, 0].set_ylabel("probability")
        for ax in axes.flat:
            ax.set_xlabel("time")
            ax.margins(x=0.05 if is_course else 0.7)
            ax.legend()
        for note in self.advice():
            figure.supxlabel(note, fontsize="small")
        title = textwrap.fill(plots.title_of(self.model, repr(self.model)), 80, max_lines=4)
        figure.suptitle(title, fontsize="small", parse_math=False)
        return figure

    @cached_property
    def _columns(self) -> Columns:
        columns = {"time": self.times}
        for name in self.quantities:
            columns |= {f"mean_{name}": self.result.mean(name), f"std_{name}": self.result.std(name)}
        return columns | {f"probability_{name}": self.result.probability(name) for name in self.conditions}

    @cached_property
    def _laws(self) -> dict[str, list[Any]]:
        """The distributions of the quantities that are counts. One such as I/N has only its moments."""
        laws = {}
        for name in self.quantities:
            try:
                laws[name] = self.result.marginal(name)
            except (InvalidModel, TooLarge):
                self.columns()  # This raises again if the quantity has no moments either.
        return laws

    @cached_property
    def _quantiles(self) -> dict[str, Numbers]:
        return {name: quantile_rows(laws) for name, laws in self._laws.items()}
