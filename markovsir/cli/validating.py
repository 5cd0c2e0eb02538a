"""`markovsir validate`: a simulator's file against the model."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from click import Option

from markovsir import checks
from markovsir.cli import data_files
from markovsir.cli.delivery import Delivery
from markovsir.cli.drafts import Draft
from markovsir.cli.reports import Columns, Facts, Prose, Report
from markovsir.errors import InvalidModel
from markovsir.files import notation
from markovsir.validation import ValidationReport, validate

OPTIONS = [
    *data_files.options(
        "The runs: counts on a grid of times or after each event, or one row for each run. A file or a folder.",
        "run,time,S,I,R",
    ),
    Option(
        ["--alpha"],
        metavar="NUMBER",
        default="0.001",
        show_default=True,
        help="The most chance that a correct simulator fails.",
    ),
    Option(
        ["--seed"],
        metavar="INTEGER",
        default="0",
        show_default=True,
        help="For the few tests that draw random numbers.",
    ),
]
_TEST_COLUMNS = ("data", "test", "pvalue", "passed", "detail")


def ask(
    draft: Draft,
    limits: Any,
    delivery: Delivery,
    data: tuple[str, ...],
    columns: tuple[str, ...],
    alpha: str,
    seed: str,
) -> Report:
    verdict = validate(
        draft.model(),
        paths=data_files.path(data, delivery),
        columns=data_files.columns(columns),
        alpha=notation.scalar(alpha),
        rng=checks.random_generator("seed", notation.scalar(seed)),
        **limits,
    )
    return VerdictReport(verdict)


@dataclass
class VerdictReport(Report):
    result: ValidationReport
    _warnings: list[str] = field(default_factory=list)

    @property
    def is_failure(self) -> bool:
        return not self.result.passed

    def columns(self) -> Columns:
        rows = [("runs", "impossible", 0.0, False, sentence) for sentence in self.result.impossible]
        rows += [tuple(getattr(test, name) for name in _TEST_COLUMNS) for test in self.result.tests]
        return dict(zip(_TEST_COLUMNS, np.array(rows, object).T, strict=True))

    def arrays(self) -> dict[str, Any]:
        return {}

    def view(self) -> Prose:
        return Prose(str(self.result))

    def facts(self) -> Facts:
        return self.result.to_dict()

    def notes(self) -> list[str]:
        return [*self.result.notes, *map(str, self.result.diagnosis)]

    def warnings(self) -> list[str]:
        return self._warnings

    def figure(self) -> Any:
        """Runs can be tested where no law can be solved, and then the verdict still stands."""
        try:
            return super().figure()
        except InvalidModel as error:
            self._warnings.append(f"The plot was not made. {error}")
            return None
