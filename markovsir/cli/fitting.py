"""`markovsir fit`: maximum likelihood, with no need to give what is free or what the rows set."""

import dataclasses
from contextlib import suppress
from pathlib import Path
from typing import Any

from click import Choice, Option, UsageError

from markovsir import checks
from markovsir.checks import Real
from markovsir.cli import data_files, values
from markovsir.cli.destination import Destination
from markovsir.cli.partial_models import PartialModel
from markovsir.cli.reports.base import Report
from markovsir.cli.reports.fits import FitReport
from markovsir.cli.terminal import tell
from markovsir.errors import InvalidModel
from markovsir.files import notation
from markovsir.files.model_files import as_spelled
from markovsir.files.runs import RunTable
from markovsir.inference import Fit, Likelihood, trajectories
from markovsir.inference.data_kinds import recognise
from markovsir.inference.fitting import checked_confidence
from markovsir.models.base import Model
from markovsir.models.interface import epidemic_of
from markovsir.models.multitype import Multitype
from markovsir.models.parameters import table_of

OPTIONS = [
    *data_files.options(
        "Counts at some times, a log of events, final sizes of households, or chains of cases by generation.",
        "time,S,I",
    ),
    Option(
        ["--kind"],
        type=Choice(["counts", "events", "households", "chains"]),
        help="Of the data.  [default: by its columns and rows]",
    ),
    Option(
        ["--free"],
        metavar="NAMES",
        required=True,
        multiple=True,
        help="The parameters to estimate, as in beta,gamma. A value given for one is where the search starts.",
    ),
    Option(
        ["--ascertained"],
        is_flag=True,
        default=False,
        help="Households with no initial case are in the data only because they had a case.",
    ),
    Option(
        ["--bounds"],
        metavar="NAME=LOW:HIGH",
        multiple=True,
        help="The range of a free parameter. Either end may be left out. May be repeated.",
    ),
    Option(
        ["--confidence"],
        metavar="NUMBER",
        default="0.95",
        show_default=True,
        help="Of the profile-likelihood intervals.",
    ),
    Option(
        ["--no-intervals"], is_flag=True, default=False, help="Give only the estimates, which is far quicker."
    ),
    Option(["--expected"], is_flag=True, default=False, help="Give the data beside what the fit expects."),
    Option(["--method"], metavar="NAME", help="'reference' for the plain solvers."),
]
#: A free parameter without a value starts at the first of these that the model takes.
_STARTS = (0.1, 1e-3, 1e-6, 1e-12)
#: Placeholder counts for a model whose people will be set by the rows of the data.
_ANY_HOUSEHOLD = {"population": 2, "infected": 1, "exposed": 0, "recovered": 0}
_NO_PEOPLE = "Give the population. The rows of {} do not say how many people there are."


def ask(
    partial_model: PartialModel,
    options: Any,
    destination: Destination,
    data: tuple[str, ...],
    columns: tuple[str, ...],
    free: tuple[str, ...],
    bounds: tuple[str, ...],
    confidence: str,
    no_intervals: bool,
    expected: bool,
    ascertained: bool,
    kind: str | None = None,
    method: str | None = None,
) -> Report:
    path, naming = data_files.path(data, destination), data_files.columns(columns)
    level = checked_confidence(notation.scalar(confidence))
    options = options | {"method": method, "ascertained": ascertained}
    if list(partial_model.types) == [field.name for field in dataclasses.fields(Multitype)]:
        names, kind = values.names(",".join(free)), kind or "households"
        # Only beta has no default, and the data may add types whose factors are free.
        start = {"beta": 1} if "beta" in names and "beta" not in partial_model.given else {}
        likelihood = Likelihood(partial_model.model(**start), columns=naming, **options | {kind: path})
        ranges = {as_spelled(likelihood.model, name): ends for name, ends in values.bounds(bounds).items()}
        found_fit = Fit(likelihood, [as_spelled(likelihood.model, name) for name in names], ranges)
        return FitReport(found_fit, kind, path, level, expected, not no_intervals)

    names = _free(partial_model, free)

    # Groups must add up to the population, so a model with groups cannot take a placeholder for it.
    # A start is a table for one population, so the same holds for a model with a start.
    lacks_people = (
        "population" in partial_model.types
        and {"population", "groups"}.isdisjoint(partial_model.given)
        and not partial_model.has_start
    )
    people = {
        name: count for name, count in _ANY_HOUSEHOLD.items() if lacks_people and name in partial_model.types
    }
    model = _started(partial_model, names, people)
    found = None if kind else recognise(_readable_again(path), model, naming)
    kind, runs = (found.kind, found.runs) if found else (str(kind), None)
    if kind in ("counts", "events") and runs is None:
        runs = trajectories.read(model, path, naming)
    if lacks_people and runs is not None:
        model = _started(partial_model, names, {"population": _population(runs, model)})
    elif lacks_people and found and not found.has_people:
        raise UsageError(_NO_PEOPLE.format(path))
    rows = trajectories.ObservedRows(model, runs, None) if found and runs and kind == "counts" else None
    if rows and rows.is_event_log() and not rows.may_be_visits():
        kind = "events"
        tell(
            f"{path} is read as a log of every event. If its times were chosen beforehand, give --kind counts."
        )

    arguments = options | {kind: path if runs is None else runs}
    likelihood = Likelihood(model, columns=naming, **arguments)
    if lacks_people and runs is None and not likelihood._data.sets_people:
        raise UsageError(_NO_PEOPLE.format(path))
    return FitReport(
        Fit(likelihood, names, values.bounds(bounds)), kind, path, level, expected, not no_intervals
    )


def _free(partial_model: PartialModel, texts: tuple[str, ...]) -> list[str]:
    known = [name for name, annotation in partial_model.types.items() if annotation is Real]
    names = values.names(",".join(texts))
    return [
        name if table_of(name) in known else checks.choice("A free parameter", name, known) for name in names
    ]


def _started(partial_model: PartialModel, free: list[str], people: dict[str, int]) -> Model[Any]:
    unknown = [name for name in free if name not in partial_model.given and not table_of(name)]
    for start in _STARTS[:-1]:
        with suppress(InvalidModel):
            model = partial_model.model(**people, **dict.fromkeys(unknown, start))
            if "beta" in unknown and getattr(model, "scaling", None) == "none":
                return model.replace(beta=start / model.population)  # High rates are slow to solve.
            return model
    return partial_model.model(**people, **dict.fromkeys(unknown, _STARTS[-1]))


def _population(runs: RunTable, model: Model[Any]) -> int:
    compartments = epidemic_of(model).compartments
    if "time" not in runs:
        raise UsageError(_NO_PEOPLE.format(runs.source))
    if missing := [name for name in compartments if name not in runs]:
        raise UsageError(
            f"Give the population. The counts in {runs.source} do not tell it, as they have no column for {missing[0]}."
        )
    return sum(int(runs.counts(name)[0]) for name in compartments)


def _readable_again(path: str) -> str:
    if Path(path).is_fifo():
        raise UsageError(f"{path} is a pipe, and can be read only once. Give --kind, or a file.")
    return path
