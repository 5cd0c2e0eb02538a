"""The questions that can be swept, and their arguments."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from markovsir import checks
from markovsir.epidemic import words
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget, Options
from markovsir.models.base import Model
from markovsir.models.compartmental import Compartmental
from markovsir.models.derived.derivation import Derivation, check_start_is_kept
from markovsir.models.interface import clock_of, epidemic_of, fields_of, parameters_of
from markovsir.models.parameters import table_of, time_of
from markovsir.numbers.arithmetic import RATIONAL, no_fraction
from markovsir.runtime.thread_safety import cached_property
from markovsir.sweeps.risks import ARGUMENTS, Risk


def _quantity(model: Model[Any], value: Any) -> Any:
    if not (isinstance(value, str) and value in epidemic_of(model).totals):
        words.parsed(epidemic_of(model), value, is_condition=False)
    return value


def _condition(model: Model[Any], value: Any) -> Any:
    words.parsed(epidemic_of(model), value, is_condition=True)
    return value


class QuestionArgument(NamedTuple):
    """The argument that says what a question is about. It may be given, or swept."""

    name: str = "of"
    #: A default is saved in a sweep's file. So one that is added to a released question must be None, which
    #: leaves it to the model.
    default: str | None = None
    is_required: bool = False
    is_positional: bool = False
    #: `check(model, value)` returns the value, or refuses one that would be wrong at every point.
    check: Callable[[Model[Any], Any], Any] = _quantity


class Kind(NamedTuple):
    """All that a sweep knows of a model's method."""

    argument: QuestionArgument | None = None
    is_time: bool = False
    #: Whether the method needs a goal: a compartment with a count, or else its argument.
    has_goal: bool = False
    #: The attribute of the distribution that is one more column.
    column: str | None = None


QUESTIONS = {
    "final_size": Kind(QuestionArgument()),
    "duration": Kind(is_time=True),
    "peak": Kind(QuestionArgument(default="I", is_positional=True)),
    "peak_time": Kind(QuestionArgument(default="I"), is_time=True),
    "total": Kind(QuestionArgument(is_required=True), is_time=True),
    "time_to": Kind(
        QuestionArgument("condition", is_positional=True, check=_condition),
        is_time=True,
        has_goal=True,
        column="probability",
    ),
    "transient": Kind(),
    "quasi_stationary": Kind(QuestionArgument(default="I"), column="decay_rate"),
}
_ACCURACY_COLUMNS = ["error_bound", "method", "certified", "error"]


@dataclass(frozen=True)
class SweptQuestion:
    """A question to a model. What would be wrong at every point is refused before any is solved."""

    #: The original model, and what is done to it at each point.
    model: Model[Any]
    derivation: Derivation
    name: str
    given: dict[str, Any]
    risks: tuple[Risk, ...]

    def __post_init__(self) -> None:
        getattr(self.model, checks.choice("question", self.name, QUESTIONS))
        own = ["times", "of"] if self.name == "transient" else self._own
        for name in self.given:
            checks.choice(f"an argument of {self.name}", name, [*own, *Options.__annotations__, *ARGUMENTS])
        if self.risks and self._is_continuous and self.budget.arithmetic == RATIONAL:
            raise no_fraction("A tail probability or a quantile of a continuous time")

    @property
    def positional(self) -> str | None:
        """The name of the argument that the model's method takes by position."""
        argument = self._argument
        return argument.name if argument and argument.is_positional else None

    @property
    def risks_in_arithmetic(self) -> dict[str, bool]:
        """Whether each further column has the number type that was asked for. A discrete quantile is a float."""
        return {risk.column: self._is_continuous or not risk.is_quantile for risk in self.risks}

    def arguments_among(self, swept: list[str]) -> list[str]:
        """The swept names that are the question's. The others are the model's."""
        initial = self.model.initial if isinstance(self.model, Compartmental) else ()
        parameters = [*(field.name for field in fields_of(self.model)), *parameters_of(self.model), *initial]
        parameters += self._entries_among(swept) + self.derivation.steps_among(self.model)
        for name in swept:
            checks.choice("a name in over", name, dict.fromkeys([*parameters, *self._own, "tol"]))
        # A declared compartment stands for its initial count, unless the goal is still to be given.
        stated = [name for name, value in self.given.items() if value is not None]
        stated += [name for name in swept if name not in parameters and name not in self._goals]
        goals = [] if set(stated) & set(self._own) else self._goals
        asked = [name for name in swept if name not in parameters or name in goals]
        if self.derivation.infected_nodes is not None and "infected" in swept:
            raise InvalidModel(
                "infected cannot be swept, since on_graph lists the infected nodes. Leave that list out, and the "
                "initial cases are placed at random."
            )
        if self.derivation.start is not None:
            check_start_is_kept(self.model, (name for name in swept if name not in asked))
        return asked

    def _entries_among(self, swept: list[str]) -> list[str]:
        """The swept names that are entries of tables, such as beta[10]."""
        tables = parameters_of(self.model)
        entries = {key: name for key in swept if (name := table_of(key)) and name in tables}
        if len({(name, time_of(key, tables[name])) for key, name in entries.items()}) < len(entries):
            raise InvalidModel(f"over names an entry twice, among {', '.join(entries)}. Give it once.")
        return list(entries)

    @property
    def result_columns(self) -> list[str]:
        own = [] if self.derivation.condition is None else ["given_probability"]
        own += [self._kind.column] if self._kind.column else []
        return [*own, "mean", "mean_error", "std", *(risk.column for risk in self.risks), *_ACCURACY_COLUMNS]

    @cached_property
    def budget(self) -> Budget:
        """The shared options, without `method`.

        The valid methods can differ between points, so each point checks that.
        """
        names = self.given.keys() & Options.__annotations__.keys() - {"method"}
        return Budget.of(cast(Options, {name: self.given[name] for name in names}))

    def arguments(self, swept: list[str]) -> dict[str, Any]:
        """The arguments that all points share, with the question's defaults filled in."""
        arguments = {name: value for name, value in self.given.items() if value is not None}
        if twice := [name for name in swept if name in arguments]:
            raise InvalidModel(f"{twice[0]} is given both in over and as an argument. Give it once.")
        if (own := self._argument) and own.name not in swept:
            if (value := arguments.get(own.name, own.default)) is not None:
                arguments[own.name] = own.check(self.model, value)
            elif own.is_required:
                raise InvalidModel(f"{self.name} needs {own.name}, as an argument or in over.")
        if self.name == "transient":
            arguments |= {"times": self._times(), "of": self._compartments_asked()}
        if self._kind.has_goal:
            goals = [name for name in self._own if name in arguments or name in swept]
            if len(goals) != 1:
                raise InvalidModel(
                    "time_to needs one compartment and a count, as in I=50 or over={'I': [10, 50]}, or one "
                    f"condition, as in condition='S <= 25'; it got {len(goals)}."
                )
            counts = arguments.keys() & self._compartments
            arguments |= {name: checks.count(name, arguments[name]) for name in counts}
        return arguments

    @property
    def _kind(self) -> Kind:
        return QUESTIONS[self.name]

    @property
    def _goals(self) -> list[str]:
        return self._compartments if self._kind.has_goal else []

    @property
    def _argument(self) -> QuestionArgument | None:
        """A compartment that has the argument's name keeps its meaning as a goal."""
        argument = self._kind.argument
        return argument if argument and argument.name not in self._goals else None

    @property
    def _own(self) -> list[str]:
        return [*self._goals, *([self._argument.name] if self._argument else [])]

    @property
    def _is_continuous(self) -> bool:
        return self._kind.is_time and clock_of(self.model) is None and self.derivation.steps is None

    @property
    def _compartments(self) -> list[str]:
        return list(epidemic_of(self.model).totals)

    def _times(self) -> list[Any]:
        if self.given.get("times") is None:
            raise InvalidModel("transient needs times, as in times=[1, 2, 3].")
        times = np.array(self.given["times"], object)
        checks.times(np.zeros(times.shape))  # This checks only the shape.
        return [
            math.inf if time == math.inf else checks.non_negative("times", time, symbols=True)
            for time in times.flat
        ]

    def _compartments_asked(self) -> list[str]:
        of = self.given.get("of")
        if of is None:
            return list(epidemic_of(self.model).compartments)
        names = of if isinstance(of, list | tuple) and of else [of]
        return [_quantity(self.model, name) for name in names]
