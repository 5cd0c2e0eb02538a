"""A report whose numbers are written to the digits that were asked for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from markovsir.cli.reports.base import Columns, Facts, Report, ShownTable, View
from markovsir.numbers.rounding import SMALLEST


@dataclass
class InDigits(Report):
    """A report whose numbers are Decimals, which unlike mpmath's floats know how many digits they have."""

    whole: Report
    digits: int

    def __post_init__(self) -> None:
        self.result = self.whole.result
        self.given_probability = _rounded(self.whole.given_probability, self.digits)

    @property
    def model(self) -> Any:
        return self.whole.model

    @property
    def name(self) -> str:
        return self.whole.name

    def columns(self) -> Columns:
        return dict(_rounded(self.whole.columns(), self.digits))

    def arrays(self) -> dict[str, Any]:
        return dict(_rounded(self.whole.arrays(), self.digits))

    def view(self) -> View:
        def rounded(part: ShownTable) -> ShownTable:
            return part._replace(columns=_rounded(part.columns, self.digits))

        view = self.whole.view()
        if isinstance(view, list):
            return list(map(rounded, view))
        return rounded(view) if isinstance(view, ShownTable) else view

    def facts(self) -> Facts:
        return self._in_digits(self.whole.facts())

    def summary(self) -> Facts:
        return self._in_digits(self.whole.summary())

    def notes(self) -> list[str]:
        return self.whole.notes()

    def advice(self) -> list[str]:
        return self.whole.advice()

    def figure(self) -> Any:
        return self.whole.figure()

    def _in_digits(self, unrounded: Facts) -> Facts:
        facts = dict(_rounded(unrounded, self.digits))
        sizes = {
            "error_bound": 1,
            "mean_error": facts.get("mean", _rounded(self.whole.largest_mean(), self.digits)),
        }
        for name in sizes.keys() & facts.keys():
            facts[name] = _widened(facts[name], sizes[name], self.digits)
        return facts


def rows_in(digits: int, columns: Columns) -> Columns:
    """Round a table in which each row has its own error bounds, and widen those bounds to match."""
    columns = dict(_rounded(columns, digits))
    for name, sizes in (("error_bound", [1] * len(columns["mean"])), ("mean_error", columns["mean"])):
        bounds = zip(columns[name], sizes, strict=True)
        columns[name] = np.array(
            [None if bound is None else _widened(bound, size, digits) for bound, size in bounds], object
        )
    return columns


def _widened(bound: float, size: Any, digits: int) -> float:
    """Widen an error bound by the rounding to decimals, which is at most half a unit in the last place."""
    return math.nextafter(bound + max(float(Decimal(size) * Decimal(f"5e-{digits}")), SMALLEST), math.inf)


def _rounded(value: Any, digits: int) -> Any:
    if isinstance(value, Mapping):
        return {name: _rounded(member, digits) for name, member in value.items()}
    if isinstance(value, np.ndarray) and value.dtype == object:
        return np.fromiter((_rounded(member, digits) for member in value), object)
    if not hasattr(value, "_mpf_"):
        return value
    import mpmath

    return Decimal(mpmath.nstr(value, digits, strip_zeros=False, min_fixed=0, max_fixed=0))
