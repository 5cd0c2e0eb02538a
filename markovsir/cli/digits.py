"""A report whose numbers are written to the digits that were asked for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from markovsir.cli.reports import Columns, Facts, Histogram, Listing, Report
from markovsir.rounding import SMALLEST


@dataclass
class InDigits(Report):
    """Its numbers are Decimals, which unlike mpmath's floats know how many digits they have."""

    whole: Report
    digits: int

    def __post_init__(self) -> None:
        self.result = self.whole.result

    @property
    def model(self) -> Any:
        return self.whole.model

    @property
    def name(self) -> str:
        return self.whole.name

    def columns(self) -> Columns:
        return dict(self._rounded(self.whole.columns()))

    def arrays(self) -> dict[str, Any]:
        return dict(self._rounded(self.whole.arrays()))

    def view(self) -> Histogram | Listing | None:
        view = self.whole.view()
        return view._replace(columns=self._rounded(view.columns)) if isinstance(view, Listing) else view

    def facts(self) -> Facts:
        """The bounds grow by the rounding to decimals, which is at most half a unit in the last place."""
        facts = dict(self._rounded(self.whole.facts()))
        sizes = {"error_bound": 1, "mean_error": facts.get("mean", self.model.population)}
        for name in sizes.keys() & facts.keys():
            rounding = float(Decimal(sizes[name]) * Decimal(f"5e-{self.digits}"))
            facts[name] = math.nextafter(facts[name] + max(rounding, SMALLEST), math.inf)
        return facts

    def omission(self) -> str | None:
        return self.whole.omission()

    def _rounded(self, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {name: self._rounded(member) for name, member in value.items()}
        if isinstance(value, np.ndarray) and value.dtype == object:
            return np.fromiter(map(self._rounded, value), object)
        if not hasattr(value, "_mpf_"):
            return value
        import mpmath

        return Decimal(mpmath.nstr(value, self.digits, strip_zeros=False, min_fixed=0, max_fixed=0))
