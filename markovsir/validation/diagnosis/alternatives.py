"""What the declaration of a fault is given, and what it gives: hypotheses that can be tested in their turn."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from markovsir.errors import InvalidModel
from markovsir.models.base import Model
from markovsir.models.interface import arguments_of, innermost, substituted
from markovsir.validation.hypothesis import Hypothesis
from markovsir.validation.simulator_output import SimulatorOutput


class Alternative(NamedTuple):
    #: What the simulator seems to do, and what to look for in its code.
    finding: str
    advice: str
    hypothesis: Hypothesis
    values: dict[str, Any]
    #: How many numbers were fitted to the data.
    fitted: int = 0
    #: That of its fault, which the list of faults fills in.
    name: str = ""


Alternatives = Iterator[Alternative]


class Fitter(Protocol):
    """Finds the likeliest of a family of hypotheses. The family may raise `InvalidModel` for some."""

    def factors(self, family: Callable[[list[float]], Hypothesis], count: int) -> list[float]:
        """The `count` positive factors that maximise the likelihood, by a search that starts from 1."""

    def whole(self, family: Callable[[int], Hypothesis], low: int, high: int) -> int: ...


@dataclass(frozen=True)
class Failure:
    """A hypothesis, and the data that have rejected it."""

    hypothesis: Hypothesis
    observations: SimulatorOutput
    fitter: Fitter

    @property
    def model(self) -> Model[Any]:
        return self.hypothesis.model

    @property
    def inner(self) -> Any:
        """The named or declared model, without a graph, steps, another start or a condition."""
        return innermost(self.model)

    def has(self, field: str) -> bool:
        return field in arguments_of(self.inner)

    def as_if(self, model: Model[Any]) -> Hypothesis:
        return self.hypothesis.but(model=model)

    def with_inner(self, inner: Model[Any]) -> Hypothesis:
        return self.as_if(substituted(self.model, self.inner, inner))

    def with_fields(self, **changes: Any) -> Hypothesis:
        return self.as_if(self.model.replace(**changes))

    def changed(self, finding: str, advice: str, changes: dict[str, Any]) -> Alternatives:
        """Yield the alternative with these fields of the model changed, or nothing if that model is not valid."""
        with suppress(InvalidModel):
            yield Alternative(finding, advice, self.with_fields(**changes), changes)
