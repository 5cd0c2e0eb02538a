"""Named and declared models with another formula for infection or recovery."""

import dataclasses
import math
import re
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, TypeVar

from markovsir.arrays import Number
from markovsir.chains.binomial_chain import BinomialChain, Hazard
from markovsir.epidemic.roles import Roles
from markovsir.expressions.trees import Expression, Operation, product, total
from markovsir.models import reaction_text
from markovsir.models.base import Model
from markovsir.models.compartmental import Compartmental
from markovsir.models.continuous import Shape
from markovsir.models.interface import arguments_of
from markovsir.models.reed_frost import Greenwood, ReedFrost
from markovsir.models.seir import SEIR
from markovsir.models.sir import SIR
from markovsir.models.staged import StagedModel
from markovsir.models.tuckwell_williams import ContactInfection, TuckwellWilliams
from markovsir.numbers.arithmetic import Arithmetic, as_typed, bits_of

M = TypeVar("M", bound=Model[Any])


def rescaled(model: Model[Any]) -> Iterator[tuple[str, Model[Any]]]:
    """Variants of a declared model whose infection rates have another divisor, each with the name of its scaling."""
    if isinstance(model, Compartmental):
        variants = {"N-1": _rewritten(model, r"\bN\b", "(N-1)"), "none": _rewritten(model, r"\bN\b", "1")}
        if not variants["none"]:
            variants = {"N": _rewritten(model, r"(?s).+", r"(\g<0>)/N")}
        yield from ((scaling, variant) for scaling, variant in variants.items() if variant)


def among_the_living(model: Model[Any]) -> Model[Any] | None:
    """The variant that divides the infection rate by the susceptible plus the infected, instead of by N."""
    if isinstance(model, Compartmental):
        roles = model._epidemic.roles
        living = "+".join(roles.species[k] for k in roles.susceptible + roles.infected)
        return _rewritten(model, r"\bN\b", f"max({living}, 1)")
    if isinstance(model, SIR | SEIR) and model.scaling != "none":
        return _as(LivingSIR if isinstance(model, SIR) else LivingSEIR, model)
    return None


def exposed_infectious(model: Model[Any]) -> Model[Any] | None:
    """The variant in which the exposed infect others too."""
    if isinstance(model, Compartmental) and "E" in model.initial:
        return _rewritten(model, r"\bI\b", "(E+I)")
    return _as(ExposedInfectious, model) if isinstance(model, SEIR) else None


def distinct_contacts(model: Model[Any]) -> Model[Any] | None:
    """The variant in which a day's contacts are drawn without replacement."""
    return _as(DistinctContacts, model) if isinstance(model, TuckwellWilliams) else None


def two_generations(model: ReedFrost) -> Model[Any]:
    """The variant in which a case stays infectious for two generations."""
    return _as(TwoGenerations, model)


def other_chances(model: Model[Any]) -> Iterator[tuple[str, Model[Any]]]:
    """Variants of Reed-Frost or Greenwood, each with the formula for its probability of infection."""
    if isinstance(model, Greenwood):
        yield "1 - (1 - p)^I", _as(ReedFrost, model)
    elif isinstance(model, ReedFrost):
        yield "p*I", _as(AddedChances, model)
        if not model.community:
            yield "p", Greenwood(model.population, p=model.p, infected=model.infected)


def _as(kind: type[M], model: Model[Any]) -> M:
    return kind(**arguments_of(model))


def _rewritten(model: Compartmental, pattern: str, text: str) -> Compartmental | None:
    """The model with `pattern` replaced by `text` in its infection rates, or None if that changes nothing."""
    roles, numbers = model._epidemic.roles, {name: k for k, name in enumerate(model.initial)}

    def infects(key: str) -> bool:
        taken, given = reaction_text.sides_of(key, numbers)
        return any(k in roles.susceptible for k in taken - given) and any(
            k in roles.infected for k in given - taken
        )

    rates = {
        key: re.sub(pattern, text, rate) if infects(key) else rate for key, rate in model.transitions.items()
    }
    return model.replace(transitions=rates) if rates != model.transitions else None


class _OtherForce(StagedModel):
    """SIR or SEIR with another expression for the rate of infection."""

    @abstractmethod
    def _infection(self, own: Expression, roles: Roles) -> Expression: ...

    @property
    def _shape(self) -> Shape:
        network, roles = super()._shape
        infection, *others = network.reactions
        infection = infection._replace(rate=self._infection(infection.rate, roles))
        return dataclasses.replace(network, reactions=(infection, *others)), roles


class _Living(_OtherForce):
    def _infection(self, own: Expression, roles: Roles) -> Expression:
        living = Operation("max", (total(*roles.susceptible, *roles.infected), Fraction(1)))
        return Operation("/", (product(own, "N"), living))


class LivingSIR(_Living, SIR):
    pass


class LivingSEIR(_Living, SEIR):
    pass


class ExposedInfectious(_OtherForce, SEIR):
    def _infection(self, own: Expression, roles: Roles) -> Expression:
        return total(
            own, Operation("/", (product("beta", *roles.susceptible, total(*roles.compartments["E"])), "N"))
        )


class _DistinctContactInfection(ContactInfection):
    """The number of infectives among a day's contacts is hypergeometric."""

    def chances(self, infectives: int, arithmetic: Arithmetic) -> tuple[Number, Number]:
        ill, escape = min(infectives, self.others), Fraction(0)
        for count, probability in self.pmf.items():
            count = min(count, self.others)
            ways = (
                math.comb(ill, k) * math.comb(self.others - ill, count - k) * (1 - self.p) ** k
                for k in range(count + 1)
            )
            escape += probability * sum(ways, Fraction(0)) / math.comb(self.others, count)
        return arithmetic.number(1 - escape), arithmetic.number(escape)

    @property
    def size(self) -> tuple[float, float]:
        return sum(self.pmf) + 1, max(self.pmf) * (bits_of(self.p) + math.log2(self.others + 1))


@dataclass(frozen=True, repr=False, eq=False)
class DistinctContacts(TuckwellWilliams):
    def _binomial_chain(self) -> BinomialChain:
        infection = tuple(
            _DistinctContactInfection(as_typed(self.p), self.population - 1, pmf) for _, pmf in self._groups
        )
        return dataclasses.replace(super()._binomial_chain(), infection=infection)


@dataclass(frozen=True, repr=False)
class AddedChances(ReedFrost):
    def _binomial_chain(self) -> BinomialChain:
        infection = Hazard(as_typed(self.p), self.population, "linear")
        return dataclasses.replace(super()._binomial_chain(), infection=(infection,))


@dataclass(frozen=True, repr=False)
class TwoGenerations(ReedFrost):
    def _binomial_chain(self) -> BinomialChain:
        chain = super()._binomial_chain()
        return dataclasses.replace(chain, names=(*chain.names, "y1"), start=(*chain.start, 0), period=2)
