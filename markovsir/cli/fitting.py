"""`markovsir fit`: maximum likelihood, with no need to give what is free or what the rows set."""

import math
import warnings
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from click import Choice, Option, UsageError

from markovsir import checks
from markovsir.checks import Real
from markovsir.cli import data_files, values
from markovsir.cli.delivery import Delivery
from markovsir.cli.drafts import Draft
from markovsir.cli.reports import Columns, Facts, Listing, Report, columns_of
from markovsir.errors import InvalidModel
from markovsir.files import headings, notation
from markovsir.files.tables import read_table
from markovsir.inference import Fit, fit
from markovsir.inference.counts import Counts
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
    Option(["--expected"], is_flag=True, default=False, help="Give the data beside what the fit expects."),
    Option(["--method"], metavar="NAME", help="'reference' for the plain solvers."),
]
#: A free parameter without a value starts at the first of these that the model takes.
_STARTS = (0.1, 1e-3, 1e-6, 1e-12)
#: The people of a model in which the rows will set them.
_ANY_HOUSEHOLD = {"population": 2, "infected": 1, "exposed": 0, "recovered": 0}
_PLOTS_ACROSS = 3


def ask(
    draft: Draft,
    options: Any,
    delivery: Delivery,
    data: tuple[str, ...],
    columns: tuple[str, ...],
    free: tuple[str, ...],
    bounds: tuple[str, ...],
    confidence: str,
    expected: bool,
    kind: str | None = None,
    method: str | None = None,
) -> Report:
    path, naming, names = data_files.path(data, delivery), data_files.columns(columns), _free(draft, free)
    level = float(checks.real("confidence", notation.scalar(confidence)))
    if not 0 < level < 1:
        raise InvalidModel(f"confidence must be between 0 and 1, such as 0.95, not {level:g}.")

    # Groups must add up to the population, so they take no stand-in for it.
    lacks_people = "population" in draft.types and {"population", "groups"}.isdisjoint(draft.given)
    people = {name: count for name, count in _ANY_HOUSEHOLD.items() if lacks_people and name in draft.types}
    model = _started(draft, names, people)
    kind = kind or kind_of(_readable_again(path, "--kind"), model, naming)
    if lacks_people and kind == "counts":
        model = _started(draft, names, people | {"population": _population(path, model, naming)})

    arguments = options | {kind: path, "method": method}
    with _quietly():
        found = fit(model, free=names, columns=naming, bounds=values.bounds(bounds), **arguments)
    return FitReport(found, kind, path, level, expected)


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


def _quietly() -> AbstractContextManager[Any]:
    """The command gives a fit's warnings in its own way."""
    return warnings.catch_warnings(action="ignore", category=UserWarning)


@dataclass
class FitReport(Report):
    result: Fit
    kind: str
    source: str
    confidence: float
    has_expected: bool

    @property
    def model(self) -> Model[Any]:
        """With the people of the first row, where the rows set them."""
        model = self.result.model
        if self.kind == "counts":
            return model
        susceptible, infected = (int(self._expected[name][0]) for name in ("susceptible", "infected"))
        people = _ANY_HOUSEHOLD | {"population": susceptible + infected, "infected": infected}
        return model.replace(**{name: count for name, count in people.items() if hasattr(model, name)})

    def columns(self) -> Columns:
        return self._expected if self.has_expected else self._estimates

    def arrays(self) -> dict[str, Any]:
        return {"expected": self._expected} if self.has_expected else {}

    def view(self) -> list[Listing]:
        listings = [self._estimates, *([self._expected] if self.has_expected else [])]
        return [Listing(columns, is_whole=True) for columns in listings]

    def facts(self) -> Facts:
        intervals, found = self._intervals, self.result
        return {
            "source": self.source,
            "data": self.kind,
            "estimates": found.estimates,
            "confidence": self.confidence,
            "intervals": intervals,
            "loglik": found.loglik,
            "aic": found.aic,
            "converged": found.converged,
            "on_boundary": found.on_boundary,
            "unidentified": found.unidentified,
            "warnings": found.warnings,
            "notes": self.notes(),
        }

    def summary(self) -> Facts:
        facts = self.facts()
        troubles = {name: ", ".join(facts[name]) for name in ("on_boundary", "unidentified") if facts[name]}
        return {
            "data": f"{self.kind} in {self.source}",
            "loglik": f"{facts['loglik']:.6f}",
            "AIC": f"{facts['aic']:.2f}",
            "intervals": f"{100 * self.confidence:.10g}%, by profile likelihood",
            **({} if facts["converged"] else {"converged": "no"}),
            **troubles,
        }

    def notes(self) -> list[str]:
        by_row = ["Each row sets population and infected. The model has the first row's."]
        return [*self.result.notes, *([] if self.kind == "counts" else by_row)]

    def warnings(self) -> list[str]:
        return list(self.result.warnings)

    def figure(self) -> Any:
        """One profile for each free parameter."""
        import matplotlib.pyplot as plt

        count = len(self.result.estimates)
        down, across = math.ceil(count / _PLOTS_ACROSS), min(count, _PLOTS_ACROSS)
        figure = plt.figure(figsize=(max(4.8 * across, 6.4), 4.2 * down), layout="constrained")
        for place, name in enumerate(self.result.estimates, 1):
            with _quietly():
                ax = self.result.plot(
                    name, figure.add_subplot(down, across, place), confidence=self.confidence
                )
            ax.set(title="", xlabel=name, ylabel="profile log-likelihood")
        figure.suptitle(repr(self.model), fontsize="medium", wrap=True, parse_math=False)
        return figure

    @cached_property
    def _intervals(self) -> dict[str, list[float]]:
        """A profile may come on a higher point, so `converged` and `warnings` are read after these."""
        with _quietly():
            return {name: list(self.result.interval(name, self.confidence)) for name in self.result.estimates}

    @cached_property
    def _estimates(self) -> Columns:
        estimates = self.result.estimates
        rows = np.array([(name, estimates[name], *ends) for name, ends in self._intervals.items()], object)
        return dict(zip(("parameter", "estimate", "low", "high"), rows.T, strict=True))

    @cached_property
    def _expected(self) -> Columns:
        return columns_of(self.result.expected())
