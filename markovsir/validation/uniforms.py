"""Draws from many different laws, each replaced by its quantile in its own law. Those are uniform."""

from dataclasses import dataclass

import numpy as np

from markovsir.arrays import Floats
from markovsir.validation import bets
from markovsir.validation.evidence import Comparison, Finding, beside

_CUTS = (0.002, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.998)


@dataclass(frozen=True)
class Uniforms:
    """Each quantile is known to lie from least to most."""

    least: Floats
    most: Floats

    def findings(self, data: str, test: str, things: str) -> list[Finding]:
        found, size = [], self.least.size
        for cut in _CUTS:
            fewest, most = (int(np.count_nonzero(ends <= cut)) for ends in (self.most, self.least))
            detail = f"{things} in the lowest {cut:.1%} of their law: {beside(fewest, most, cut * size)}"
            found.append(Finding(data, test, bets.pvalue(bets.on_count(fewest, most, size, cut)), 1, detail))
        return found

    def comparison(self, name: str) -> Comparison:
        points, size = np.linspace(0, 1, 51), self.least.size
        surely, possibly = (
            np.searchsorted(np.sort(quantiles), points, "right") / size
            for quantiles in (self.most, self.least)
        )
        return Comparison(name, points, points, surely, possibly, size, is_discrete=False)
