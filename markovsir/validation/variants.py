"""Models that nobody means to simulate, but that a slip in the code turns a model into."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, TypeVar

from markovsir.arithmetic import Arithmetic, as_typed, bits_of
from markovsir.arrays import Number
from markovsir.errors import InvalidModel
from markovsir.models.base import Model
from markovsir.models.binomial_chain import BinomialChain
from markovsir.models.reed_frost import ReedFrost
from markovsir.models.tuckwell_williams import TuckwellWilliams
from markovsir.states import StateSpace

M = TypeVar("M", bound=Model[Any])


def rescaled(model: Model[Any]) -> Iterator[tuple[str, Model[Any]]]:
    yield from ()


def among_the_living(model: Model[Any]) -> Model[Any] | None:
    return None


def exposed_infectious(model: Model[Any]) -> Model[Any] | None:
    return None


def starting_with(model: Model[Any], start: Mapping[str, int]) -> Model[Any] | None:
    """None if that is its own start, or one that it cannot have."""
    if all(model._chain.at_start(name) == count for name, count in start.items()):
        return None
    fields = {"E": "exposed", "I": "infected", "R": "recovered"}
    changes = {
        fields[name]: count
        for name, count in start.items()
        if count != model._chain.at_start(name) and name != "S"
    }
    if len(start) == len(model._chain.compartments):
        changes["population"] = sum(start.values())
    try:
        return model.replace(**changes)
    except InvalidModel:
        return None


def most_cases(model: Model[Any]) -> int:
    """The final size if nobody escapes."""
    return model._chain.peak_bounds("I")[1]


def distinct_contacts(model: Model[Any]) -> Model[Any] | None:
    return _as(DistinctContacts, model) if isinstance(model, TuckwellWilliams) else None


def two_generations(model: ReedFrost) -> Model[Any]:
    return _as(TwoGenerations, model)


def _as(kind: type[M], model: Model[Any]) -> M:
    return kind(**{field.name: getattr(model, field.name) for field in dataclasses.fields(model)})


@dataclass(frozen=True, eq=False)
class _DistinctMeetings:
    """The number of infectives among a day's contacts is hypergeometric."""

    p: Fraction
    others: int
    law: dict[int, Fraction]

    def chances(self, infectives: int, arithmetic: Arithmetic) -> tuple[Number, Number]:
        ill, escape = min(infectives, self.others), Fraction(0)
        for count, chance in self.law.items():
            count = min(count, self.others)
            ways = (
                math.comb(ill, k) * math.comb(self.others - ill, count - k) * (1 - self.p) ** k
                for k in range(count + 1)
            )
            escape += chance * sum(ways, Fraction(0)) / math.comb(self.others, count)
        return arithmetic.number(1 - escape), arithmetic.number(escape)

    @property
    def is_possible(self) -> bool:
        return self.p != 0 and any(self.law) and self.others > 0

    @property
    def size(self) -> tuple[float, float]:
        return sum(self.law) + 1, max(self.law) * (bits_of(self.p) + math.log2(self.others + 1))


@dataclass(frozen=True, repr=False)
class DistinctContacts(TuckwellWilliams):
    @cached_property
    def _chain(self) -> BinomialChain:
        risks = tuple(
            _DistinctMeetings(as_typed(self.p), self.population - 1, law) for _, law in self._groups
        )
        return dataclasses.replace(super()._chain, infection=risks)


@dataclass(frozen=True, repr=False)
class TwoGenerations(ReedFrost):
    @cached_property
    def _chain(self) -> BinomialChain:
        chain = super()._chain
        states = StateSpace((*chain.states.names, "y1"), self.population)
        return dataclasses.replace(chain, states=states, start=(*chain.start, 0), period=2)
