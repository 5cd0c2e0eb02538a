"""`markovsir sweep`: one question over a grid."""

import logging
import shutil
import tempfile
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from click import Choice, ClickException, Option, UsageError

from markovsir import checks
from markovsir.cli import grids, values
from markovsir.cli.destination import Destination
from markovsir.cli.partial_models import PartialModel
from markovsir.cli.reports import sweep_plots
from markovsir.cli.reports.base import Report
from markovsir.cli.reports.sweeps import SweepReport
from markovsir.cli.terminal import tell
from markovsir.errors import InvalidModel
from markovsir.models.base import Model
from markovsir.models.interface import epidemic_of
from markovsir.sweeps import risks, schedulers, sweep
from markovsir.sweeps.questions import QUESTIONS

OPTIONS = [
    Option(
        ["--over"],
        metavar="NAME=VALUES",
        required=True,
        multiple=True,
        help="A list 1,2,1/7, a range 1..5, or start:stop:step. A list, range, table or expression as "
        "one value goes in brackets: [5..15],[2,6]. NAME may be a table's entry, such as beta[10]. "
        "Repeat it for every combination.",
    ),
    Option(
        ["--together"],
        metavar="NAMES",
        multiple=True,
        help="Swept names whose values are paired, not combined, as in beta,gamma.",
    ),
    Option(
        ["--question"],
        type=Choice([name.replace("_", "-") for name in QUESTIONS]),
        default="final-size",
        show_default=True,
        help="What to ask at each point.",
    ),
    Option(
        ["--of"],
        metavar="QUANTITY",
        help="The question's own --of. For transient, quantities and conditions between commas.",
    ),
    Option(
        ["--reach"],
        metavar="GOAL",
        help="The goal of time-to: I=50, or a condition. Or sweep it, as in --over I=10,50 or "
        "--over 'condition=S<=10,S<=20'.",
    ),
    Option(
        ["--times"], metavar="TIMES", help="The times for transient: 1,2,3, or 0..10, or start:stop:step."
    ),
    Option(
        ["--above"],
        metavar="VALUES",
        multiple=True,
        help="Add the probability of more than each count or time, as in 50,100.",
    ),
    Option(["--at-most"], metavar="VALUES", multiple=True, help="Add the probability of at most each one."),
    Option(["--quantiles"], metavar="LEVELS", multiple=True, help="Add these quantiles, as in 0.5,0.95."),
    Option(["--scheduler"], metavar="ADDRESS", help="Solve on this Dask scheduler's workers, not here."),
]
#: The options that only some questions take.
_TAKEN_BY = {
    "of": [
        name.replace("_", "-")
        for name, kind in QUESTIONS.items()
        if name == "transient" or (kind.argument and kind.argument.name == "of")
    ],
    "reach": ["time-to"],
    "times": ["transient"],
}
#: This many points at each end of the grid are tried in the search for a valid model.
_TRIED = 500


def ask(
    partial_model: PartialModel,
    options: Any,
    destination: Destination,
    over: tuple[str, ...],
    together: tuple[str, ...],
    question: str,
    scheduler: str | None = None,
    **own: Any,
) -> Report:
    further = {
        name: values.listed(name, ",".join(texts)) for name in risks.ARGUMENTS if (texts := own.pop(name, ()))
    }
    asked = risks.checked(further)
    if destination.plot and len(asked) > sweep_plots.MOST_CURVES:
        raise UsageError(f"--plot draws at most {sweep_plots.MOST_CURVES} columns, not {len(asked)}.")
    grid = grids.grid(over, together, partial_model.type_of)
    swept = [name for names in grid for name in names]
    model = _first_model(partial_model, grid)
    arguments = options | _arguments(question, model, swept, own)
    if both := sorted(arguments.keys() & further.keys()):
        raise UsageError(
            f"{both[0]} is the goal's compartment, so it cannot also ask for columns. Rename it."
        )
    is_new = not (destination.csv_file and destination.csv_file.exists())
    with _naming_faults(), ExitStack() as stack:
        executor = None if scheduler is None else stack.enter_context(_on_scheduler(scheduler))
        output = stack.enter_context(_keeping_rows(destination.csv_file))
        frame = sweep(
            model, question.replace("-", "_"), grid, executor=executor, output=output, **(arguments | further)
        )
    report = SweepReport(frame, model, question, swept, arguments, asked, destination.csv_file)
    if frame["error"].notna().all() and frame.get("probability", frame["mean"]).isna().all():
        if is_new:  # The file holds no result, and would make the corrected command fail.
            output.unlink(missing_ok=True)
        raise InvalidModel(f"Every point failed. {report.warnings()[0]}")
    return report


def _first_model(partial_model: PartialModel, grid: grids.Grid) -> Model[Any]:
    """The model of the first valid point. Any point will do, since every point sets all the swept values."""
    refusals = []
    for point in grids.outermost(grid, _TRIED):
        try:
            return partial_model.model(
                **{name: value for name, value in point.items() if partial_model.type_of(name)}
            )
        except InvalidModel as refusal:
            refusals.append(refusal)
        except UsageError as missing:
            unknown = [
                name
                for name in point
                if checks.hint(name, partial_model.types.keys() - {*partial_model.given, *point})
            ]
            hint = "".join(
                f" Is --over {name} a misspelling?" for name in unknown if name not in partial_model.types
            )
            raise UsageError(missing.message + hint) from None
    raise refusals[0]


def _arguments(question: str, model: Model[Any], swept: list[str], own: dict[str, str]) -> dict[str, Any]:
    for name in own:
        if question not in _TAKEN_BY[name]:
            raise UsageError(f"--{name} is for --question {' or '.join(_TAKEN_BY[name])}, not {question}.")
    if question == "transient":
        if "times" not in own:
            raise UsageError("--question transient needs --times, as in --times 0..10.")
        of = {"of": values.expressions([own["of"]], epidemic_of(model).totals)} if "of" in own else {}
        return {"times": values.times(own["times"])} | of
    if "reach" in own:
        goal = values.goal(own["reach"], epidemic_of(model).totals)
        return {"condition": goal} if isinstance(goal, str) else goal
    if question == "total" and "of" not in [*own, *swept]:
        raise UsageError("--question total needs --of, as in --of I.")
    if (
        question == "time-to"
        and "condition" not in swept
        and sum(name in epidemic_of(model).totals for name in swept) != 1
    ):
        raise UsageError("--question time-to needs one goal, as in --reach I=50 or --over I=10,50.")
    return own


@contextmanager
def _on_scheduler(address: str) -> Iterator[Executor]:
    """Connect with logging turned off.

    Dask logs a traceback for each request that a lost scheduler leaves unanswered.
    """
    logging.disable()
    try:
        with schedulers.connected(address) as executor:
            yield executor
    finally:
        logging.disable(logging.NOTSET)


@contextmanager
def _keeping_rows(output: Path | None) -> Iterator[Path]:
    """The file in which rows are saved. A temporary one is kept only if the sweep is interrupted."""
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
    """Report an OSError from the file, the workers or the scheduler, so that it is not blamed on standard output."""
    try:
        yield
    except OSError as error:
        raise ClickException(error.strerror or str(error)) from None
