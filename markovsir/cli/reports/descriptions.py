"""The report of what a model is: its equations, and its diagram."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from markovsir.cli.reports.base import Columns, Facts, Prose, Report
from markovsir.descriptions.equations import Equations


@dataclass
class DescriptionReport(Report):
    result: Equations

    @property
    def name(self) -> str:
        return "equations"

    def columns(self) -> Columns:
        rates = self.result.reactions
        return {
            "reaction": np.array(list(rates), object),
            "rate": np.array(list(map(str, rates.values())), object),
        }

    def view(self) -> Prose:
        text = repr(self.result)
        if "\n" not in text:  # The equations of so many reactions are not shown.
            text = "\n".join(f"  {reaction}: {rate}" for reaction, rate in self.result.reactions.items())
        return Prose([str(self.model), text])

    def facts(self) -> Facts:
        return {"latex": self.result.latex()}

    def figure(self) -> Any:
        return self.model.plot().figure
