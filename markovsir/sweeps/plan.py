"""What a sweep has to do: its points, its rows, and all that defines them."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from itertools import chain, islice, product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from markovsir import checks
from markovsir.errors import InvalidModel, TooLarge
from markovsir.jobs.budget import Limits
from markovsir.models.base import Model
from markovsir.models.derived.derivation import taken_apart
from markovsir.models.interface import check_model, epidemic_of, fields_of, numbers_of
from markovsir.models.start_tables import PROBABILITY
from markovsir.sweeps import derivations, risks
from markovsir.sweeps.canonical_text import spelled
from markovsir.sweeps.fixed_values import fixed_arguments, unswept
from markovsir.sweeps.questions import SweptQuestion
from markovsir.sweeps.tasks import Task, labels

#: The labels of a row, as canonical text.
Key: TypeAlias = tuple[str, ...]

_MOST_ROWS = 10**6
#: The columns that a file has beyond those of the table.
FILE_COLUMNS = ("sweep", "record")


class Axis(NamedTuple):
    """Names that change together, and their values at each step."""

    names: tuple[str, ...]
    steps: list[tuple[Any, ...]]


class Point(NamedTuple):
    task: Task
    keys: list[Key]


class SweepPlan:
    """The grid in the order of nested loops. A point that it holds twice is solved once."""

    def __init__(
        self, model: Model[Any], question: str, over: Any, given: dict[str, Any], further: dict[str, Any]
    ) -> None:
        """`given` has the question's arguments, and `further` has those that ask for further columns."""
        check_model(model)
        self._graph = derivations.of_graph(model)
        model, self._derivation = taken_apart(model)
        self._model = model = model.replace()  # A fresh copy has no cached chain to send to the workers.
        # A compartment that is called "above" keeps its meaning as a goal. A list still asks for columns.
        goals = {
            name: value
            for name, value in further.items()
            if question == "time_to" and name in epidemic_of(model).totals and np.isscalar(value)
        }
        self._risks = risks.checked({name: further[name] for name in further.keys() - goals.keys()})
        self._question = SweptQuestion(model, self._derivation, question, given | goals, self._risks)
        self.risks_in_arithmetic = self._question.risks_in_arithmetic
        self.budget = self._question.budget

        axes = _axes(over)
        self._swept = swept = [name for axis in axes for name in axis.names]
        asked = self._question.arguments_among(swept)
        self._arguments = self._question.arguments(asked)
        self._changed = [name for name in swept if name not in asked]
        own = set(self._derivation.steps_among(model)).intersection(self._changed)
        self._steps = {
            name: value for name, value in (self._derivation.steps or {}).items() if name not in own
        }

        parts = labels(question, self._arguments)
        #: The columns that say which row it is, and those that hold its result.
        self.label_columns = [*swept, *parts[0]]
        self.result_columns = self._question.result_columns
        _check_distinct(swept, [*parts[0], *self.result_columns, *FILE_COLUMNS])
        if (size := len(parts) * math.prod(len(axis.steps) for axis in axes)) > _MOST_ROWS:
            raise TooLarge(f"The sweep would have {size:,} rows. Try a grid of at most {_MOST_ROWS:,}.")

        self.rows: list[tuple[Key, tuple[Any, ...]]] = []
        points: dict[Key, Point] = {}
        positional = self._question.positional
        endings = [(tuple(map(spelled, part.values())), tuple(part.values())) for part in parts]
        for steps in product(*([(tuple(map(spelled, step)), step) for step in axis.steps] for axis in axes)):
            key, values = (tuple(chain(*halves)) for halves in zip(*steps, strict=True))
            rows = [(key + key_ending, values + ending) for key_ending, ending in endings]
            self.rows += rows
            varied = dict(zip(swept, values, strict=True))
            changes = {name: varied.pop(name) for name in self._changed}
            task = Task(
                model, changes, self._derivation, question, self._arguments | varied, self._risks, positional
            )
            points.setdefault(key, Point(task, [key for key, _ in rows]))
        self.points = list(points.values())
        if any(risk.is_quantile for risk in self._risks) and self.has_symbols():
            raise checks.needs_numbers("A quantile")

    def definition(self) -> dict[str, Any]:
        """Everything that the rows share and that can change a result. Each row has its own time and compartment."""
        left_out = {*Limits.__annotations__, *(("times", "of") if self._question.name == "transient" else ())}
        arguments = {name: value for name, value in self._arguments.items() if name not in left_out}
        return (
            {
                "model": type(self._model).__name__,
                "parameters": _all_spelled(fixed_arguments(self._model, self._changed)),
                "question": self._question.name,
                "arguments": {
                    name: text for name, text in _all_spelled(arguments).items() if text != "False"
                },
                "over": sorted(self._swept),
            }
            | self._graph
            | derivations.definition(self._derivation._replace(steps=self._steps))
            | ({"columns": risks.definition(self._risks)} if self._risks else {})
        )

    def defaults(self) -> dict[str, str]:
        """The defaults of the model's parameters. A file that is older than a parameter does not list it."""
        defaults = {f.name: f.default for f in fields_of(self._model) if f.default is not dataclasses.MISSING}
        return _all_spelled(
            {name: defaults[name] for name in fixed_arguments(self._model, self._changed) if name in defaults}
        )

    def has_symbols(self) -> bool:
        fixed = list(unswept(numbers_of(self._model), self._changed).values())
        fixed += self._derivation.graph.weights if self._derivation.graph else ()
        fixed += self._steps.values()
        if isinstance(start := self._derivation.start, Mapping):
            fixed += start[PROBABILITY]
        return checks.has_symbols([fixed, [values for _, values in self.rows]])


def _all_spelled(values: dict[str, Any]) -> dict[str, str]:
    return {name: spelled(value) for name, value in values.items()}


def _axes(over: Any) -> list[Axis]:
    if not isinstance(over, Mapping) or not over:
        raise InvalidModel(
            f"over must give the values of each parameter, as in {{'beta': [1, 2]}}, not {checks.shown(over)}."
        )
    axes = []
    for name, given in over.items():
        values = _listed(f"over[{checks.shown(name)}]", given)
        if not isinstance(name, tuple):
            axes.append(Axis((name,), [(value,) for value in values]))
            continue
        steps = [tuple(_listed(f"Each value of over[{checks.shown(name)}]", value)) for value in values]
        if wrong := [step for step in steps if len(step) != len(name)]:
            raise InvalidModel(
                f"Each value of over[{checks.shown(name)}] must have {len(name)} parts, not {checks.shown(wrong[0])}."
            )
        axes.append(Axis(name, steps))
    return axes


def _listed(what: str, values: Any) -> list[Any]:
    is_single = isinstance(values, str | bytes | Mapping) or not getattr(values, "ndim", True)
    if is_single or not isinstance(values, Iterable):
        raise InvalidModel(f"{what} must be a list of values, not {checks.shown(values)}.")
    if not (listed := list(islice(values, _MOST_ROWS + 1))):
        raise InvalidModel(f"{what} is empty; give at least one value.")
    return [_plain(value) for value in listed]


def _plain(value: Any) -> Any:
    """Turn a NumPy scalar into a Python one, and an iterator into a tuple that can be read twice."""
    if isinstance(value, np.generic):
        return value.item()
    return tuple(islice(value, _MOST_ROWS + 1)) if hasattr(value, "__next__") else value


def _check_distinct(swept: list[str], other_columns: list[str]) -> None:
    for name in swept:
        if swept.count(name) > 1:
            raise InvalidModel(f"over names {name} twice. Give it once.")
        if name in other_columns:
            raise InvalidModel(
                f"{name} is a column of every such sweep, so a swept parameter needs another name."
            )
