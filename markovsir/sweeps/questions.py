"""The questions that can be swept, and their arguments."""

import math
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from markovsir import checks
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget, Options
from markovsir.models.base import Model
from markovsir.models.compartmental import Compartmental
from markovsir.models.interface import epidemic_of, fields_of, parameters_of
from markovsir.runtime.thread_safety import cached_property
from markovsir.sweeps.tasks import Result

NAMES = ("final_size", "duration", "peak", "time_to", "transient", "quasi_stationary")
#: The questions that are about one compartment, "I" unless `of` says.
_OF_ONE = ("peak", "quasi_stationary")
#: The parts of a result that only one question has.
_ONLY_FOR = {"probability": "time_to", "decay_rate": "quasi_stationary"}


@dataclass(frozen=True)
class SweptQuestion:
    """A question to a model. What would be wrong at every point is refused before any is solved."""

    model: Model[Any]
    name: str
    given: dict[str, Any]

    def __post_init__(self) -> None:
        getattr(self.model, checks.choice("question", self.name, NAMES))
        own = ["times", "of"] if self.name == "transient" else self._own
        for name in self.given:
            checks.choice(f"an argument of {self.name}", name, [*own, *Options.__annotations__])

    def arguments_among(self, swept: list[str]) -> list[str]:
        """The swept names that are the question's. The others are the model's."""
        initial = self.model.initial if isinstance(self.model, Compartmental) else ()
        parameters = [*(field.name for field in fields_of(self.model)), *parameters_of(self.model), *initial]
        for name in swept:
            checks.choice("a name in over", name, dict.fromkeys([*parameters, *self._own, "tol"]))
        # A declared compartment stands for its initial count, unless the goal is still to be given.
        goals = self._own if self.name == "time_to" and not self.given.keys() & self._own else []
        return [name for name in swept if name not in parameters or name in goals]

    @property
    def result_columns(self) -> list[str]:
        return [name for name in Result._fields if _ONLY_FOR.get(name, self.name) == self.name]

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
        if self.name in _OF_ONE and "of" not in swept:
            arguments["of"] = checks.choice("of", arguments.get("of", "I"), self._compartments)
        if self.name == "transient":
            arguments |= {"times": self._times(), "of": self._compartments_asked()}
        if self.name == "time_to":
            goals = [name for name in self._compartments if name in arguments or name in swept]
            if len(goals) != 1:
                raise InvalidModel(
                    "time_to needs one compartment and a count, as in I=50 or over={'I': [10, 50]}; "
                    f"it got {len(goals)}."
                )
            arguments |= {name: checks.count(name, arguments[name]) for name in goals if name in arguments}
        return arguments

    @property
    def _own(self) -> list[str]:
        return ["of"] if self.name in _OF_ONE else self._compartments if self.name == "time_to" else []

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
        return [checks.choice("of", name, self._compartments) for name in names]
