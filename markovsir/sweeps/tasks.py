"""Solving one point, and the few numbers that a row keeps of the answer."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from markovsir.arrays import Number
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Options
from markovsir.models.base import Model
from markovsir.models.derived.derivation import Derivation, probability_of_condition
from markovsir.numbers.rounding import Overflows
from markovsir.results.passage import PassageLaw
from markovsir.runtime.kernels import thread_share
from markovsir.solvers.solutions import Accuracy
from markovsir.sweeps.risks import Risk
from markovsir.sweeps.rows import Result


@dataclass(frozen=True)
class Task:
    """One point of a grid, with all that another process needs to solve it."""

    model: Model[Any]
    changes: dict[str, Any]
    derivation: Derivation
    question: str
    arguments: dict[str, Any]
    risks: tuple[Risk, ...]
    #: The argument that the question takes by position, if there is one.
    positional: str | None

    def solve(self, threads: int) -> list[Result]:
        """One result for each of the point's rows."""
        share = thread_share.set(threads)
        try:
            model = self.derivation.with_changes(self.model, self.changes)
            results = self._results(model)
            options: Any = {
                name: self.arguments[name] for name in self.arguments.keys() & Options.__annotations__
            }
            chance = probability_of_condition(model, options | {"progress": False})
            return (
                results if chance is None else [each._replace(given_probability=chance) for each in results]
            )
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
                _summary(law, self.risks)
                for laws in zip(*map(state.marginal, compartments), strict=True)
                for law in laws
            ]
        first = [arguments.pop(self.positional)] if self.positional in arguments else []
        law = getattr(model, self.question)(*first, **arguments)
        return [(_summary_of_time if isinstance(law, PassageLaw) else _summary)(law, self.risks)]


def labels(question: str, arguments: dict[str, Any]) -> list[dict[str, Any]]:
    """What tells the rows of one point apart."""
    if question != "transient":
        return [{}]
    return [{"time": time, "compartment": name} for time in arguments["times"] for name in arguments["of"]]


def _summary(law: Any, risks: tuple[Risk, ...]) -> Result:
    result = _moments(law, law.accuracy("cdf"))
    return result._replace(decay_rate=getattr(law, "decay_rate", math.nan), risks=_risks(law, risks))


def _summary_of_time(law: PassageLaw[Any], risks: tuple[Risk, ...]) -> Result:
    """Summarise a time. Its cdf can cost a hundred times more than its moments, so it is solved only for risks."""
    try:
        with suppress(Overflows):
            law.var()  # Most solvers find the lower moments on the way.
    except InvalidModel as error:  # The goal is never reached.
        return Result.failure(error)._replace(probability=law.probability)
    masses = law._passage.probability().accuracy._joined(law._passage.moment(0).accuracy)
    result = _moments(law, masses)
    if risks:
        values = _risks(law, risks)
        of_cdf = law.accuracy("cdf")  # This covers the probabilities given so far, so it comes after them.
        method = law.accuracy("mean")._joined(of_cdf).method
        result = _moments(law, masses._joined(of_cdf))._replace(method=method, risks=values)
    return result._replace(probability=law.probability)


def _risks(law: Any, risks: tuple[Risk, ...]) -> tuple[tuple[str, Number], ...]:
    return tuple((risk.column, risk.of(law)) for risk in risks)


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
