"""The report of a matrix, with the labels of its states."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from markovsir.arrays import Numbers
from markovsir.chains.matrices import Matrix
from markovsir.cli.reports.base import Columns, Facts, Report, ShownTable
from markovsir.models.base import Model
from markovsir.runtime.thread_safety import cached_property


@dataclass
class MatrixReport(Report):
    source: Model[Any]
    kind: str
    result: Matrix
    #: The right-hand side d of the duration system Dτ = d.
    constants: Matrix | None

    @property
    def model(self) -> Model[Any]:
        return self.source

    @property
    def name(self) -> str:
        return f"{self.kind} matrix"

    @cached_property
    def entries(self) -> Columns:
        """The row, column and value of each entry that is not zero."""
        if hasattr(self.result, "tocoo"):
            matrix = self.result.tocoo()
            return {"row": matrix.row, "column": matrix.col, "value": matrix.data}
        rows, columns, entries = np.array(self.result.row_list(), object).reshape(-1, 3).T
        return {"row": rows.astype(int), "column": columns.astype(int), "value": _from_sympy(entries)}

    @cached_property
    def states(self) -> Columns:
        """The chain's states, with one column for each coordinate."""
        return dict(zip(self.model.states.names, self.model.states.to_array().T, strict=True))

    @cached_property
    def right_side(self) -> Columns:
        if self.constants is None:
            return {}
        is_floats = isinstance(self.constants, np.ndarray)
        return {"d": self.constants if is_floats else _from_sympy(self.constants)}

    def columns(self) -> Columns:
        rows, columns = self.entries["row"], self.entries["column"]
        return (
            {"row": rows, "column": columns}
            | {f"from_{name}": counts[rows] for name, counts in self.states.items()}
            | {f"to_{name}": counts[columns] for name, counts in self.states.items()}
            | {"value": self.entries["value"]}
            | {name: column[rows] for name, column in self.right_side.items()}
        )

    def arrays(self) -> dict[str, Any]:
        return {"states": self.states} | self.entries | self.right_side

    def view(self) -> ShownTable:
        return ShownTable(self.columns())

    def facts(self) -> Facts:
        return {"size": self.model.states.size, "entries": self.entries["value"].size}


def _from_sympy(numbers: Any) -> Numbers:
    """Rationals become Fractions. A Float stays, with all its digits."""
    return np.array([Fraction(n.p, n.q) if n.is_Rational else n for n in numbers], object)
