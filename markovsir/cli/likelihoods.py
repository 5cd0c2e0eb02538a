"""The likelihood that a command's options describe, with no need to give what is free or what the rows set."""

import dataclasses
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from click import Choice, Option, UsageError

from markovsir import checks
from markovsir.checks import Real
from markovsir.cli import data_files, observing, values
from markovsir.cli.destination import Destination
from markovsir.cli.partial_models import PartialModel
from markovsir.cli.terminal import tell
from markovsir.errors import InvalidModel
from markovsir.files import notation
from markovsir.files.model_files import as_spelled
from markovsir.files.runs import RunTable
from markovsir.inference import Likelihood, trajectories
from markovsir.inference.data_kinds import recognise
from markovsir.inference.event_times import are_times_of_one_kind
from markovsir.models.base import Model
from markovsir.models.interface import epidemic_of
from markovsir.models.multitype import Multitype
from markovsir.models.parameters import table_of

#: A free parameter without a value starts at the first of these that the model takes.
_STARTS = (0.1, 1e-3, 1e-6, 1e-12)
#: Placeholder counts for a model whose people will be set by the rows of the data.
_ANY_HOUSEHOLD = {"population": 2, "infected": 1, "exposed": 0, "recovered": 0}
_NO_PEOPLE = "Give the population. The rows of {} do not say how many people there are."


class Read(NamedTuple):
    likelihood: Likelihood
    kind: str
    path: str
    #: The parameters to estimate.
    free: list[str]

    def ranges(self, bounds: tuple[str, ...]) -> dict[str, tuple[Any, Any]]:
        model, given = self.likelihood.model, values.bounds(bounds)
        if given and not self.free:
            raise UsageError("--bounds is for a free parameter. Give --free.")
        return {
            as_spelled(model, name) if isinstance(model, Multitype) else name: ends
            for name, ends in given.items()
        }


def options(about: str, kinds: list[str], *, needs_free: bool) -> list[Option]:
    return [
        *data_files.options(about, "time,S,I"),
        Option(["--kind"], type=Choice(kinds), help="The kind of data.  [default: by its columns and rows]"),
        *observing.OPTIONS,
        Option(
            ["--event"],
            metavar="TRANSITION",
            help="The data are the times of only this event, such as 'I -> R'.",
        ),
        Option(
            ["--until"],
            metavar="TIME",
            help="With --event, the time or date at which observation ended, or inf.  [default: the last event]",
        ),
        Option(
            ["--free"],
            metavar="NAMES",
            required=needs_free,
            multiple=True,
            help="The parameters to estimate, as in beta,gamma. A value given for one is where the search starts.",
        ),
        Option(
            ["--bounds"],
            metavar="NAME=LOW:HIGH",
            multiple=True,
            help="The range of a free parameter. Either end may be left out. May be repeated.",
        ),
        Option(["--method"], metavar="NAME", help="'reference' for the plain solvers."),
        Option(
            ["--tol"],
            metavar="NUMBER",
            help="Where the state is hidden, the bound on the error of the log-likelihood.  [default: 5e-7]",
        ),
    ]


def read(
    partial_model: PartialModel,
    limits: Any,
    destination: Destination,
    data: tuple[str, ...],
    columns: tuple[str, ...],
    free: tuple[str, ...],
    observe: tuple[str, ...],
    observe_with: tuple[str, ...],
    ascertained: bool = False,
    kind: str | None = None,
    t0: str | None = None,
    event: str | None = None,
    until: str | None = None,
    method: str | None = None,
    tol: str | None = None,
) -> Read:
    path, names = data_files.path(data, destination), values.names(",".join(free)) if free else []
    arguments = limits | {
        "method": method,
        "ascertained": ascertained,
        "columns": data_files.columns(columns),
    }
    arguments |= {} if tol is None else {"tol": notation.scalar(tol)}
    if until is not None and event is None:
        raise UsageError("--until is for the times of one kind of event. Name that, as in --event 'I -> R'.")
    if event is not None and kind not in (None, "events"):
        raise UsageError(
            f"--event says that the data are times of events, so they cannot be of --kind {kind}."
        )
    kind = kind if event is None else "events"
    # A model file's observation is about counts, and the same file may be fitted to other data.
    is_observed = kind in (None, "counts") or observe or observe_with or t0 is not None
    seen = observing.observation(partial_model, observe, observe_with, t0, names) if is_observed else None
    if seen and kind not in (None, "counts"):
        raise UsageError(f"An observation says how counts arise, so it cannot go with data of {kind}.")
    arguments |= {"observe": seen, "until": None if until is None else notation.time(until)}

    if list(partial_model.types) == [field.name for field in dataclasses.fields(Multitype)]:
        if seen:
            raise UsageError("Multitype has only final sizes, so it takes no observation of counts in time.")
        kind = kind or "households"
        # Only beta has no default, and the data may add types whose factors are free.
        start = {"beta": 1} if "beta" in names and "beta" not in partial_model.given else {}
        likelihood = Likelihood(partial_model.model(**start), **arguments | {kind: path})
        return Read(likelihood, kind, path, [as_spelled(likelihood.model, name) for name in names])

    known = [name for name, annotation in partial_model.types.items() if annotation is Real]
    for name in names:
        if table_of(name) not in known:
            checks.choice("A free parameter", name, [*known, *(seen.parameters if seen else ())])
    own = [name for name in names if partial_model.type_of(name)]
    if seen:
        return Read(
            Likelihood(_started(partial_model, own, {}), counts=path, **arguments), "counts", path, names
        )
    if event is not None:
        if not are_times_of_one_kind(events := {event: path}):
            raise UsageError(f"--event is written as 'I -> R' or 'new(I)', not as {event!r}.")
        return Read(
            Likelihood(_started(partial_model, own, {}), events=events, **arguments), "events", path, names
        )
    return Read(*_of_whole_states(partial_model, own, path, kind, arguments), path, names)


def _of_whole_states(
    partial_model: PartialModel, names: list[str], path: str, kind: str | None, arguments: dict[str, Any]
) -> tuple[Likelihood, str]:
    """For data that may tell their kind and their population."""
    naming = arguments["columns"]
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
    rows = trajectories.KnownStates(model, runs, None) if found and runs and kind == "counts" else None
    if rows and rows.is_event_log() and not rows.may_be_visits():
        kind = "events"
        tell(
            f"{path} is read as a log of every event. If its times were chosen beforehand, give --kind counts."
        )

    arguments = arguments | {kind: path if runs is None else runs}
    likelihood = Likelihood(model, **arguments)
    if lacks_people and runs is None and not likelihood._data.sets_people:
        raise UsageError(_NO_PEOPLE.format(path))
    return likelihood, kind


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
