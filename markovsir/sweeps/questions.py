"""The questions that can be swept, and the few numbers that a row keeps of an answer."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import numpy as np

from markovsir import checks
from markovsir.arrays import Number
from markovsir.budget import Budget, Options
from markovsir.errors import InvalidModel
from markovsir.kernels import thread_share
from markovsir.models.base import Model
from markovsir.models.compartmental import Compartmental
from markovsir.results.passage import PassageLaw
from markovsir.rounding import Overflows
from markovsir.solvers.answers import Accuracy

NAMES = ("final_size", "duration", "peak", "time_to", "transient", "quasi_stationary")
#: The questions that are about one compartment, "I" unless `of` says.
_OF_ONE = ("peak", "quasi_stationary")
#: The parts of a result that only one question has.
_ONLY_FOR = {"probability": "time_to", "decay_rate": "quasi_stationary"}


class Result(NamedTuple):
    """The part of a row that has to be solved for."""

    probability: Number = math.nan
    decay_rate: Number = math.nan
    mean: Number = math.nan
    mean_error: float = math.nan
    std: Number = math.nan
    error_bound: float = math.nan
    method: str | None = None
    certified: bool = False
    error: str | None = None

    @classmethod
    def failure(cls, error: BaseException) -> Self:
        return cls(error=" ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":"))

    @property
    def is_final(self) -> bool:
        """Any failure but a senseless question may go away with higher limits, or on another machine."""
        return self.error is None or self.error.startswith(InvalidModel.__name__)


@dataclass(frozen=True)
class Task:
    """One point of a grid, with all that another process needs to solve it."""

    model: Model[Any]
    changes: dict[str, Any]
    question: str
    arguments: dict[str, Any]

    def solve(self, threads: int) -> list[Result]:
        """One result for each of the point's rows."""
        share = thread_share.set(threads)
        try:
            return self._results(self.model.replace(**self.changes))
        except Exception as error:
            return self.failed(error)
        finally:
            thread_share.reset(share)

    def failed(self, error: BaseException) -> list[Result]:
        return [Result.failure(error)] * len(labels(self.question, self.arguments))

    def _results(self, model: Model[Any]) -> list[Result]:
        arguments: dict[str, Any] = self.arguments | {"progress": False}
        if self.question == "transient":
            compartments = arguments.pop("of")
            state = model.transient(**arguments)
            return [
                _summary(law) for laws in zip(*map(state.marginal, compartments), strict=True) for law in laws
            ]
        law = getattr(model, self.question)(**arguments)
        return [_summary_of_time(law) if isinstance(law, PassageLaw) else _summary(law)]


def labels(question: str, arguments: dict[str, Any]) -> list[dict[str, Any]]:
    """What tells the rows of one point apart."""
    if question != "transient":
        return [{}]
    return [{"time": time, "compartment": name} for time in arguments["times"] for name in arguments["of"]]


def _summary(law: Any) -> Result:
    return _moments(law, law.accuracy("cdf"))._replace(decay_rate=getattr(law, "decay_rate", math.nan))


def _summary_of_time(law: PassageLaw[Any]) -> Result:
    """Its cdf can cost a hundred times more than its moments, so the bound is that of the solve for those."""
    try:
        with suppress(Overflows):
            law.var()  # Most solvers find the lower moments on the way.
    except InvalidModel as error:  # The goal is never reached.
        return Result.failure(error)._replace(probability=law.probability)
    masses = law._passage.probability().accuracy.joined(law._passage.moment(0).accuracy)
    return _moments(law, masses)._replace(probability=law.probability)


def _moments(law: Any, of_masses: Accuracy) -> Result:
    of_mean = law.accuracy("mean")
    return Result(
        mean=law.mean(),
        mean_error=float(of_mean.error_bound),
        std=law.std(),
        error_bound=float(of_masses.error_bound),
        method=of_mean.method,
        certified=bool(of_mean.certified and of_masses.certified),
    )


@dataclass(frozen=True)
class Question:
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
        parameters = [*(field.name for field in self.model._fields()), *self.model._parameters, *initial]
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
        """Which methods there are can differ from point to point, so each checks that for itself."""
        names = self.given.keys() & Options.__annotations__.keys() - {"method"}
        return Budget.of(cast(Options, {name: self.given[name] for name in names}), self.model.population)

    def arguments(self, swept: list[str]) -> dict[str, Any]:
        """Those that all points share, with the question's own defaults filled in."""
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
        return list(self.model._chain.totals)

    def _times(self) -> list[Any]:
        if self.given.get("times") is None:
            raise InvalidModel("transient needs times, as in times=[1, 2, 3].")
        times = np.array(self.given["times"], object)
        checks.times(np.zeros(times.shape))  # For its shape.
        return [
            math.inf if time == math.inf else checks.non_negative("times", time, symbols=True)
            for time in times.flat
        ]

    def _compartments_asked(self) -> list[str]:
        of = self.given.get("of")
        if of is None:
            return list(self.model._chain.compartments)
        names = of if isinstance(of, list | tuple) and of else [of]
        return [checks.choice("of", name, self._compartments) for name in names]
