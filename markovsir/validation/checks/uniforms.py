"""Tests by the probability integral transform: a draw's cdf value in its own distribution is uniform."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from markovsir.arrays import Floats, Ints, Numbers
from markovsir.runtime.thread_safety import cached_property
from markovsir.validation.checks import e_values
from markovsir.validation.evidence import CdfComparison, Finding, beside

_CUTS = (0.002, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.998)


@dataclass(frozen=True)
class Uniforms:
    """Values that are uniform under the model. Each is known only to lie between `least` and `most`."""

    least: Floats
    most: Floats

    def findings(self, data: str, test: str, things: str) -> list[Finding]:
        return self.findings_by_kind(data, test, [things], np.zeros(self.least.size, np.int8))

    def findings_by_kind(self, data: str, test: str, things: Sequence[str], kinds: Numbers) -> list[Finding]:
        """Test the draws of each kind that `things` describes. A draw of kind -1 may be of any kind, or of none."""
        # For each kind, how many draws are surely, and how many are possibly, at or below each cut and 1.
        surely, possibly = (
            np.cumsum(_counts(kinds, ends, len(things)), axis=1).tolist() for ends in self._cells
        )
        found = []
        for kind, described in enumerate(things, 1):
            unknown, size = surely[0][-1], surely[kind][-1]
            for cut, fewest, most in zip(_CUTS, surely[kind], possibly[kind], strict=False):
                log_e_value = e_values.on_count(fewest, most + unknown, size + unknown, cut)
                detail = f"{described} in the lowest {cut:.1%} of their distribution: "
                detail += beside(fewest, most, cut * size)
                found.append(Finding(data, test, e_values.pvalue(log_e_value), 1, detail))
        return found

    def of_kind(self, kinds: Numbers, kind: int) -> "Uniforms":
        """The draws of one kind. One of kind -1 may be among them, and may have any value."""
        is_kept = (kinds == kind) | (kinds < 0)
        is_known = kinds[is_kept] == kind
        return Uniforms(np.where(is_known, self.least[is_kept], 0), np.where(is_known, self.most[is_kept], 1))

    @cached_property
    def _cells(self) -> list[Numbers]:
        """The number of cuts below each value's upper limit, and the number below its lower limit."""
        return [
            np.asarray(sum((ends > cut).view(np.int8) for cut in _CUTS)) for ends in (self.most, self.least)
        ]

    def comparison(self, name: str) -> CdfComparison:
        points, size = np.linspace(0, 1, 51), self.least.size
        surely, possibly = (
            np.searchsorted(np.sort(quantiles), points, "right") / size
            for quantiles in (self.most, self.least)
        )
        return CdfComparison(name, points, points, surely, possibly, size, is_discrete=False)


def _counts(kinds: Numbers, cells: Numbers, size: int) -> Ints:
    """The number of draws in each cell, with one row for each kind from -1 up."""
    width = len(_CUTS) + 1
    counts = np.bincount((kinds + np.int64(1)) * width + cells, minlength=(size + 1) * width)
    return counts[: (size + 1) * width].reshape(-1, width)
