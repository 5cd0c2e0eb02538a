"""Models that nobody means to simulate, but that a slip in the code turns a model into."""

import dataclasses
import math
import re
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, TypeVar, Unpack

from markovsir.arrays import Number
from markovsir.chains.chain import Chain
from markovsir.chains.reactions import Scheme
from markovsir.chains.states import StateSpace
from markovsir.expressions.trees import Expression, Operation, product, total
from markovsir.jobs.budget import Options
from markovsir.models.base import Model
from markovsir.models.binomial_chain import BinomialChain, Hazard
from markovsir.models.compartmental import Compartmental
from markovsir.models.given import arguments_of
from markovsir.models.parameters import per_pair
from markovsir.models.reed_frost import Greenwood, ReedFrost
from markovsir.models.seir import SEIR
from markovsir.models.sir import SIR
from markovsir.models.staged import StagedModel
from markovsir.models.stepped import SteppedSIR
from markovsir.models.tuckwell_williams import TuckwellWilliams
from markovsir.numbers.arithmetic import Arithmetic, as_typed, bits_of
from markovsir.results.counts import CountLaw
from markovsir.runtime.thread_safety import cached_property

M = TypeVar("M", bound=Model[Any])

_FIELDS = {"E": "exposed", "I": "infected", "R": "recovered"}


def rescaled(model: Model[Any]) -> Iterator[tuple[str, Model[Any]]]:
    """Of a declared model, with what the rates of infection are then divided by."""
    if isinstance(model, Compartmental):
        variants = {"N-1": _rewritten(model, r"\bN\b", "(N-1)"), "none": _rewritten(model, r"\bN\b", "1")}
        if not variants["none"]:
            variants = {"N": _rewritten(model, r"(?s).+", r"(\g<0>)/N")}
        yield from ((scaling, variant) for scaling, variant in variants.items() if variant)


def among_the_living(model: Model[Any]) -> Model[Any] | None:
    if isinstance(model, Compartmental):
        scheme = model._chain.scheme
        living = "+".join(scheme.places[place] for place in scheme.susceptible + scheme.infected)
        return _rewritten(model, r"\bN\b", f"max({living}, 1)")
    if isinstance(model, SIR | SEIR) and model.scaling != "none":
        return _as(LivingSIR if isinstance(model, SIR) else LivingSEIR, model)
    return None


def exposed_infectious(model: Model[Any]) -> Model[Any] | None:
    if isinstance(model, Compartmental) and "E" in model.initial:
        return _rewritten(model, r"\bI\b", "(E+I)")
    return _as(ExposedInfectious, model) if isinstance(model, SEIR) else None


def starting_with(model: Model[Any], start: Mapping[str, int], own: Chain) -> Model[Any] | None:
    """None if that is the model's own start."""
    changes = {name: count for name, count in start.items() if count != own.at_start(name)}
    if not changes or isinstance(model, Compartmental):
        return model.replace(**changes) if changes else None
    changes = {_FIELDS[name]: count for name, count in changes.items() if name in _FIELDS}
    if "S" in start and "I" in start:
        changes["population"] = sum(start.get(name, own.at_start(name)) for name in own.compartments)
    return model.replace(**changes)


def distinct_contacts(model: Model[Any]) -> Model[Any] | None:
    return _as(DistinctContacts, model) if isinstance(model, TuckwellWilliams) else None


def two_generations(model: ReedFrost) -> Model[Any]:
    return _as(TwoGenerations, model)


def other_chances(model: Model[Any]) -> Iterator[tuple[str, Model[Any]]]:
    """Of a model in generations, with what a susceptible's chance of infection then is."""
    if isinstance(model, Greenwood):
        yield "1 - (1 - p)^I", _as(ReedFrost, model)
    elif isinstance(model, ReedFrost):
        yield "p*I", _as(AddedChances, model)
        if not model.community:
            yield "p", Greenwood(model.population, p=model.p, infected=model.infected)


def _as(kind: type[M], model: Model[Any]) -> M:
    return kind(**arguments_of(model))


def _rewritten(model: Compartmental, pattern: str, text: str) -> Compartmental | None:
    """With a change to the rates of infection, or None if they do not have the pattern."""
    rates = {
        name: re.sub(pattern, text, rate) if infects else rate
        for (name, rate), infects in zip(model.transitions.items(), model._chain.scheme.infects, strict=True)
    }
    return model.replace(transitions=rates) if rates != model.transitions else None


class _OtherForce(StagedModel):
    """With another rate of infection, so that no shortcut for the final size holds."""

    @abstractmethod
    def _infection(self, scheme: Scheme) -> Expression: ...

    @property
    def _is_plain(self) -> bool:
        return False

    @cached_property
    def _scheme(self) -> Scheme:
        scheme = super()._scheme
        infection, *others = scheme.transitions
        return dataclasses.replace(
            scheme, transitions=(infection._replace(rate=self._infection(scheme)), *others)
        )

    def final_size(self, **options: Unpack[Options]) -> CountLaw:
        return Model.final_size(self, **options)


class _Living(_OtherForce):
    def _infection(self, scheme: Scheme) -> Expression:
        undivided = product(scheme.transitions[0].rate, 1 / per_pair(1, self.scaling, self.population))
        return Operation(
            "/", (undivided, Operation("max", (total(*scheme.susceptible, *scheme.infected), Fraction(1))))
        )


class CappedSteps(SteppedSIR):
    """`random() < rate*dt` takes a chance above 1 for 1."""

    def _check_chance(self, what: str, name: str, rate: Fraction) -> None:
        pass


class LivingSIR(_Living, SIR):
    pass


class LivingSEIR(_Living, SEIR):
    pass


class ExposedInfectious(_OtherForce, SEIR):
    def _infection(self, scheme: Scheme) -> Expression:
        by_exposed = product(self._infections[0], *scheme.susceptible, total(*scheme.compartments["E"]))
        return total(scheme.transitions[0].rate, by_exposed)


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


@dataclass(frozen=True, repr=False, eq=False)
class DistinctContacts(TuckwellWilliams):
    @cached_property
    def _chain(self) -> BinomialChain:
        risks = tuple(
            _DistinctMeetings(as_typed(self.p), self.population - 1, law) for _, law in self._groups
        )
        return dataclasses.replace(super()._chain, infection=risks)


@dataclass(frozen=True, repr=False)
class AddedChances(ReedFrost):
    @cached_property
    def _chain(self) -> BinomialChain:
        risk = Hazard(as_typed(self.p), self.population, "linear")
        return dataclasses.replace(super()._chain, infection=(risk,))


@dataclass(frozen=True, repr=False)
class TwoGenerations(ReedFrost):
    @cached_property
    def _chain(self) -> BinomialChain:
        chain = super()._chain
        states = StateSpace((*chain.states.names, "y1"), self.population)
        return dataclasses.replace(chain, states=states, start=(*chain.start, 0), period=2)
