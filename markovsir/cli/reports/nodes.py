"""The report of each node's probability."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from markovsir.cli.reports.base import Columns, Facts, Report, ShownTable


@dataclass
class NodesReport(Report):
    source: Any
    of: str
    #: A DataFrame with a row for each time and a column for each node.
    result: Any

    @property
    def model(self) -> Any:
        return self.source

    @property
    def name(self) -> str:
        return f"probability that each node is {'a case' if self.of == 'cases' else f'in {self.of}'}"

    def columns(self) -> Columns:
        times, nodes = self.result.index.to_numpy(), self.result.columns.to_numpy()
        return {
            "time": np.repeat(times, nodes.size),
            "node": np.tile(nodes, times.size),
            "probability": self.result.to_numpy().ravel(),
        }

    def view(self) -> ShownTable:
        return ShownTable(self.columns(), "probability", is_whole=True)

    def facts(self) -> Facts:
        return dict(self.result.attrs)
