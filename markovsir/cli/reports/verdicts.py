"""The report of a verdict on a simulator's runs."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from markovsir.cli.reports.base import Columns, Facts, Prose, Report
from markovsir.errors import InvalidModel
from markovsir.validation import ValidationReport

_TEST_COLUMNS = ("data", "test", "pvalue", "passed", "detail")


@dataclass
class VerdictReport(Report):
    result: ValidationReport
    _warnings: list[str] = field(default_factory=list)

    @property
    def is_failure(self) -> bool:
        return not self.result.passed

    def headline(self) -> str | None:
        if self.result._is_explained_soon():
            return None
        what = "what the pass means" if self.result.passed else "the cause"
        return f"{self.result._verdict()} Working out {what} takes longer; Ctrl-C stops that."

    def columns(self) -> Columns:
        rows = [("runs", "impossible", 0.0, False, sentence) for sentence in self.result.impossible]
        rows += [tuple(getattr(test, name) for name in _TEST_COLUMNS) for test in self.result.tests]
        return dict(zip(_TEST_COLUMNS, np.array(rows, object).T, strict=True))

    def arrays(self) -> dict[str, Any]:
        return {}

    def view(self) -> Prose:
        return Prose(self.result._blocks(solves_all=True))

    def facts(self) -> Facts:
        return self.result.to_dict()

    def notes(self) -> list[str]:
        return [*self.result.notes, *map(str, self.result.diagnosis)]

    def warnings(self) -> list[str]:
        return self._warnings

    def figure(self) -> Any:
        """The plot, or None with a warning if no distribution can be solved. The verdict is valid either way."""
        try:
            return super().figure()
        except InvalidModel as error:
            self._warnings.append(f"The plot was not made. {error}")
            return None
