"""`markovsir sweep`: one question over a grid."""

import logging
import re
import shutil
import tempfile
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from click import Choice, ClickException, Option, UsageError

from markovsir import checks
from markovsir.cli import digits, grids, models, values
from markovsir.cli.delivery import Delivery
from markovsir.cli.drafts import Draft
from markovsir.cli.reports import Columns, Facts, Listing, Report
from markovsir.cli.terminal import tell
from markovsir.errors import InvalidModel
from markovsir.files import notation
from markovsir.models.base import Model
from markovsir.sweeps import executors, sweep
from markovsir.sweeps.questions import NAMES, Result
from markovsir.sweeps.spelling import spelled

OPTIONS = [
    Option(
        ["--over"],
        metavar="NAME=VALUES",
        required=True,
        multiple=True,
        help="A list 1,2,1/7, a range 1..5, or start:stop:step. A value that is itself a list or a range goes "
        "in brackets: [5..15],[2,6]. Repeat it for every combination.",
    ),
    Option(
        ["--together"],
        metavar="NAMES",
        multiple=True,
        help="Swept names whose values are paired, not combined, as in beta,gamma.",
    ),
    Option(
        ["--question"],
        type=Choice([name.replace("_", "-") for name in NAMES]),
        default="final-size",
        show_default=True,
        help="What to ask at each point.",
    ),
    Option(
        ["--of"],
        metavar="NAMES",
        help="The compartment of peak or quasi-stationary [default: I], or those of transient [default: all].",
    ),
    Option(["--reach"], metavar="NAME=COUNT", help="The goal of time-to. Or sweep it, as in --over I=10,50."),
    Option(["--times"], metavar="TIMES", help="Those of transient: 1,2,3, or 0..10, or start:stop:step."),
    Option(["--scheduler"], metavar="ADDRESS", help="Solve on this Dask scheduler's workers, not here."),
]
#: The options that only some questions take.
_TAKEN_BY = {"of": ("peak", "quasi-stationary", "transient"), "reach": ("time-to",), "times": ("transient",)}
#: So many points at each end of the grid are tried for a model to start from.
_TRIED = 500
_MOST_FAILURES_TOLD = 10


def ask(
    draft: Draft,
    options: Any,
    delivery: Delivery,
    over: tuple[str, ...],
    together: tuple[str, ...],
    question: str,
    scheduler: str | None = None,
    **own: str,
) -> Report:
    grid = grids.grid(over, together, draft.types)
    swept = [name for names in grid for name in names]
    model = _first_model(draft, grid)
    arguments = options | _arguments(question, model, swept, own)
    is_new = not (delivery.csv_file and delivery.csv_file.exists())
    with _naming_faults(), ExitStack() as stack:
        executor = None if scheduler is None else stack.enter_context(_on_scheduler(scheduler))
        output = stack.enter_context(_keeping_rows(delivery.csv_file))
        frame = sweep(model, question.replace("-", "_"), grid, executor=executor, output=output, **arguments)
    report = SweepReport(frame, model, question, swept, arguments, delivery.csv_file)
    if frame["error"].notna().all() and frame.get("probability", frame["mean"]).isna().all():
        if is_new:  # It holds no result, and would have the corrected command refused.
            output.unlink(missing_ok=True)
        raise InvalidModel(f"Every point failed. {report.warnings()[0]}")
    return report


def _first_model(draft: Draft, grid: grids.Grid) -> Model[Any]:
    """Any point's will do, since each sets all that is swept. One that the model refuses fails by itself."""
    refusals = []
    for point in grids.outermost(grid, _TRIED):
        try:
            return draft.model(**{name: value for name, value in point.items() if name in draft.types})
        except InvalidModel as refusal:
            refusals.append(refusal)
        except UsageError as missing:
            unknown = [
                name for name in point if checks.hint(name, draft.types.keys() - {*draft.given, *point})
            ]
            hint = "".join(f" Is --over {name} a misspelling?" for name in unknown if name not in draft.types)
            raise UsageError(missing.message + hint) from None
    raise refusals[0]


def _arguments(question: str, model: Model[Any], swept: list[str], own: dict[str, str]) -> dict[str, Any]:
    for name in own:
        if question not in _TAKEN_BY[name]:
            raise UsageError(f"--{name} is for --question {' or '.join(_TAKEN_BY[name])}, not {question}.")
    if question == "transient":
        if "times" not in own:
            raise UsageError("--question transient needs --times, as in --times 0..10.")
        return {"times": values.times(own["times"])} | (
            {"of": values.names(own["of"])} if "of" in own else {}
        )
    if "reach" in own:
        return values.goal(own["reach"], model._chain.totals)
    if question == "time-to" and sum(name in model._chain.totals for name in swept) != 1:
        raise UsageError("--question time-to needs one goal, as in --reach I=50 or --over I=10,50.")
    return own


@contextmanager
def _on_scheduler(address: str) -> Iterator[Executor]:
    """Without Dask's log, which gives a traceback for each request that a lost scheduler leaves unanswered."""
    logging.disable()
    try:
        with executors.on_scheduler(address) as executor:
            yield executor
    finally:
        logging.disable(logging.NOTSET)


@contextmanager
def _keeping_rows(output: Path | None) -> Iterator[Path]:
    """The file that takes each row. Unless the user has named one, it outlasts only a sweep that is cut short."""
    file, is_kept = output or Path(tempfile.mkdtemp(prefix="markovsir-"), "sweep.csv"), False
    try:
        yield file
    except (CancelledError, BrokenExecutor):
        if is_kept := file.exists() and file.read_bytes().count(b"\n") > 1:
            how = "the same command resumes" if output else "give that as --output to resume"
            tell(f"The finished rows are in {file}; {how}.")
        raise
    finally:
        if not (output or is_kept):
            shutil.rmtree(file.parent, ignore_errors=True)


@contextmanager
def _naming_faults() -> Iterator[None]:
    """Of the file, the workers or the scheduler. None of them is about standard output."""
    try:
        yield
    except OSError as error:
        raise ClickException(error.strerror or str(error)) from None


def _in_full(label: Any) -> str:
    return label if isinstance(label, str) else spelled(label)


@dataclass
class SweepReport(Report):
    result: Any
    #: That of any one point.
    source: Model[Any]
    question: str
    swept: list[str]
    arguments: dict[str, Any]
    saved_in: Path | None

    @property
    def name(self) -> str:
        return f"sweep of {self.question}"

    def about(self) -> Facts:
        """Without what is swept, which has no one value."""
        fixed = self._unswept(models.parameters(self.source))
        tables = [name for name in ("initial", "parameters") if fixed.get(name)]
        if self.question == "time-to" and not self._asked:
            tables = [name for name in tables if name != "initial"]  # The swept compartment is the goal.
        fixed |= {name: self._unswept(fixed[name]) for name in tables}
        shown = ", ".join(f"{name}={spelled(value)}" for name, value in fixed.items() if value is not None)
        return {"model": f"{type(self.source).__name__}({shown})", "parameters": fixed}

    def columns(self) -> Columns:
        return self._columns

    def arrays(self) -> dict[str, Any]:
        rows = zip(*self._columns.values(), strict=True)
        return {"rows": [dict(zip(self._columns, row, strict=True)) for row in rows]}

    def view(self) -> Listing:
        names = [*self._labels, "probability", "decay_rate", "mean", "std"]
        shown = {name: column for name, column in self._columns.items() if name in names}
        shown |= {name: np.array(list(map(_in_full, shown[name])), object) for name in self._labels}
        if self._failures:
            shown["error"] = np.array([(error or "").partition(":")[0] for error in self._columns["error"]])
        return Listing(shown, "mean", is_whole=True)

    def facts(self) -> Facts:
        counts = {"points": len(set(self._points)), "failed": len(self._failures)}
        return (
            {"question": self.question, "arguments": self._asked, "over": self.swept}
            | counts
            | self._accuracy
        )

    def summary(self) -> Facts:
        asked = {name: spelled(value) for name, value in self._asked.items()}
        if asked and self.question == "time-to":
            asked = {"reach": "=".join(asked.popitem())}
        points = {"points": len(set(self._points))} | (
            {"failed": len(self._failures)} if self._failures else {}
        )
        return asked | points | self._accuracy

    def warnings(self) -> list[str]:
        told = []
        for point, error in list(self._failures.items())[:_MOST_FAILURES_TOLD]:
            where = ", ".join(map("{} = {}".format, self.swept, map(_in_full, point)))
            told.append(f"At {where}: {re.sub('^(InvalidModel|TooLarge): ', '', error)}")
        count = f"{len(self._failures):,} of {len(set(self._points)):,} points failed."
        rest = " CSV and JSON give each one's error." * (len(told) < len(self._failures))
        return [*told, count + rest] if told else []

    def _unswept(self, parameters: Any) -> dict[str, Any]:
        return {name: value for name, value in parameters.items() if name not in self.swept}

    @property
    def _asked(self) -> dict[str, Any]:
        """The compartments, or the goal."""
        names = self.source._chain.totals if self.question == "time-to" else ["of"]
        return {name: value for name, value in self.arguments.items() if name in names}

    @property
    def _accuracy(self) -> Facts:
        """The worst of any row."""
        solved = {name: column[self.result["error"].isna()] for name, column in self._columns.items()}
        if not solved["mean"].size:
            return {}
        return {
            "mean_error": max(solved["mean_error"]),
            "method": ", ".join(dict.fromkeys(solved["method"])),
            "error_bound": max(solved["error_bound"]),
            "certified": all(solved["certified"]),
        }

    @property
    def _labels(self) -> list[str]:
        return [name for name in self.result if name in self.swept or name not in Result._fields]

    @property
    def _points(self) -> Iterator[tuple[Any, ...]]:
        return zip(*(self._columns[name] for name in self.swept), strict=True)

    @cached_property
    def _failures(self) -> dict[tuple[Any, ...], str]:
        return {
            point: error for point, error in zip(self._points, self._columns["error"], strict=True) if error
        }

    @cached_property
    def _columns(self) -> Columns:
        """Labels are as in a sweep's file, and what is missing is None."""
        frame = self.result.astype(object).where(self.result.notna(), None)
        columns = {name: frame[name].to_numpy() for name in frame}
        for name in self._labels:
            columns[name] = np.array([notation.scalar(spelled(value)) for value in self.result[name]], object)
        return (
            digits.rows_in(int(self.arguments["digits"]), columns) if "digits" in self.arguments else columns
        )
