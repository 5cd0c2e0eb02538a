"""`markovsir fit`: maximum likelihood, with no need to give what is free or what the rows set."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from click import Choice, Option, UsageError

from markovsir import checks
from markovsir.checks import Real
from markovsir.cli import data_files, values
from markovsir.cli.delivery import Delivery
from markovsir.cli.drafts import Draft
from markovsir.cli.reports.base import Report
from markovsir.cli.reports.fits import FitReport, quietly
from markovsir.errors import InvalidModel
from markovsir.files import headings, notation
from markovsir.files.tables import read_table
from markovsir.inference import fit
from markovsir.inference.counts import Counts
from markovsir.inference.fitting import checked_confidence
from markovsir.inference.likelihood import kind_of
from markovsir.models.base import Model

OPTIONS = [
    *data_files.options(
        "Counts at some times, final sizes of households, or chains of cases by generation.", "time,S,I"
    ),
    Option(
        ["--kind"],
        type=Choice(["counts", "households", "chains"]),
        help="Of the data.  [default: by its columns]",
    ),
    Option(
        ["--free"],
        metavar="NAMES",
        required=True,
        multiple=True,
        help="The parameters to estimate, as in beta,gamma. A value given for one is where the search starts.",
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
#: The people of a model in which the rows will set them.
_ANY_HOUSEHOLD = {"population": 2, "infected": 1, "exposed": 0, "recovered": 0}


def ask(
    draft: Draft,
    options: Any,
    delivery: Delivery,
    data: tuple[str, ...],
    columns: tuple[str, ...],
    free: tuple[str, ...],
    bounds: tuple[str, ...],
    confidence: str,
    no_intervals: bool,
    expected: bool,
    kind: str | None = None,
    method: str | None = None,
) -> Report:
    path, naming, names = data_files.path(data, delivery), data_files.columns(columns), _free(draft, free)
    level = checked_confidence(notation.scalar(confidence))

    # Groups must add up to the population, so they take no stand-in for it.
    lacks_people = "population" in draft.types and {"population", "groups"}.isdisjoint(draft.given)
    people = {name: count for name, count in _ANY_HOUSEHOLD.items() if lacks_people and name in draft.types}
    model = _started(draft, names, people)
    kind = kind or kind_of(_readable_again(path, "--kind"), model, naming)
    if lacks_people and kind == "counts":
        model = _started(draft, names, people | {"population": _population(path, model, naming)})

    arguments = options | {kind: path, "method": method}
    with quietly():
        found = fit(model, free=names, columns=naming, bounds=values.bounds(bounds), **arguments)
    return FitReport(found, kind, path, level, expected, not no_intervals)


def _free(draft: Draft, texts: tuple[str, ...]) -> list[str]:
    known = [name for name, annotation in draft.types.items() if annotation is Real]
    return [checks.choice("A free parameter", name, known) for name in values.names(",".join(texts))]


def _started(draft: Draft, free: list[str], people: dict[str, int]) -> Model[Any]:
    unknown = [name for name in free if name not in draft.given]
    for start in _STARTS[:-1]:
        with suppress(InvalidModel):
            model = draft.model(**people, **dict.fromkeys(unknown, start))
            if "beta" in unknown and getattr(model, "scaling", None) == "none":
                return model.replace(beta=start / model.population)  # High rates are slow to solve.
            return model
    return draft.model(**people, **dict.fromkeys(unknown, _STARTS[-1]))


def _population(path: str, model: Model[Any], naming: headings.Columns) -> int:
    table = read_table(_readable_again(path, "the population"), Counts.names(model), naming)
    if missing := [name for name in model._chain.compartments if name not in table]:
        raise UsageError(
            f"Give the population. The counts in {path} do not tell it, as they have no column for {missing[0]}."
        )
    return sum(int(table.counts(name)[0]) for name in model._chain.compartments)


def _readable_again(path: str, remedy: str) -> str:
    if Path(path).is_fifo():
        raise UsageError(f"{path} is a pipe, and can be read only once. Give {remedy}, or a file.")
    return path
