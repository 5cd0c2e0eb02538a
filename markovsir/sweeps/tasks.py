"""Solving one point, and the few numbers that a row keeps of the answer."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from markovsir.arrays import Number
from markovsir.errors import InvalidModel
from markovsir.models.base import Model
from markovsir.numbers.rounding import Overflows
from markovsir.results.passage import PassageLaw
from markovsir.runtime.kernels import thread_share
from markovsir.solvers.solutions import Accuracy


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
        """Whether the point needs no retry.

        Any failure but InvalidModel may go away with higher limits or another machine.
        """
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
    """Summarise a time. Its cdf can cost a hundred times more than its moments, so the bound comes from their solve."""
    try:
        with suppress(Overflows):
            law.var()  # Most solvers find the lower moments on the way.
    except InvalidModel as error:  # The goal is never reached.
        return Result.failure(error)._replace(probability=law.probability)
    masses = law._passage.probability().accuracy._joined(law._passage.moment(0).accuracy)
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
