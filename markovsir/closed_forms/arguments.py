"""What the formulas read from a model and from their other arguments."""

import math
import numbers
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias, cast

from markovsir import checks
from markovsir.arrays import Number
from markovsir.checks import is_symbolic, needs_numbers
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget, Options
from markovsir.models.base import Model
from markovsir.models.fields import per_pair
from markovsir.models.interface import check_arithmetic, contact_groups, epidemic_of
from markovsir.models.si import SI
from markovsir.models.sir import SIR
from markovsir.models.stepped import SteppedSIR
from markovsir.models.tuckwell_williams import TuckwellWilliams
from markovsir.numbers.arithmetic import as_typed

#: A Fraction, a SymPy expression, or the real and imaginary Fractions of a complex number.
Given: TypeAlias = Any


class Group(NamedTuple):
    """Susceptibles who have the same distribution of contacts."""

    susceptibles: int
    #: The probability of each number of contacts in a day.
    contacts: dict[int, Fraction]


def given(name: str, value: Any, check: Callable[[str, Any], checks.Real] = checks.non_negative) -> Given:
    """Check a value, and return it as the fraction that the user typed, or as a SymPy expression."""
    if not is_symbolic(value):
        return as_typed(check(name, value))
    if value.is_number and value.is_real:
        check(name, float(value))
    return as_typed(value)


def given_complex(name: str, value: Any) -> Given:
    if isinstance(value, numbers.Complex) and not isinstance(value, numbers.Real):
        return given(name, value.real, checks.real), given(name, value.imag, checks.real)
    return given(name, value, checks.real)


def check_kind(function: str, model: object, *kinds: type[object]) -> None:
    if not isinstance(model, kinds):
        listed = checks.in_words([kind.__name__ for kind in kinds], "or")
        found = type(model).__name__ if isinstance(model, Model) else checks.shown(model)
        raise InvalidModel(f"{function} needs a model of the kind {listed}, not {found}.")
    epidemic = epidemic_of(cast(Model[Any], model))
    epidemic.check_fixed_start(function)
    if epidemic.definitions:
        raise InvalidModel(
            f"{function} needs rates that are numbers, and {next(iter(epidemic.definitions))} is a table or an "
            "expression. Ask the model itself, as in model.final_size() or model.duration()."
        )


def check_no_recovery(function: str, model: TuckwellWilliams) -> None:
    check_kind(function, model, TuckwellWilliams)
    if model.infectious_period != math.inf:
        raise InvalidModel(
            f"{function} holds only where nobody recovers, so it needs infectious_period=math.inf, "
            f"not {model.infectious_period}."
        )


def check_numbers(function: str, *values: Given) -> None:
    if any(map(is_symbolic, values)):
        raise needs_numbers(function)


def check_exact_contacts(model: TuckwellWilliams, options: Mapping[str, Any]) -> None:
    if options.get("exact") or options.get("digits"):
        check_arithmetic(model, Budget.of(cast(Options, options)).arithmetic)


def susceptibles(model: Any) -> int:
    """The number susceptible at the start."""
    return int(model.population - model.infected - (model.recovered if isinstance(model, SIR) else 0))


def pair_rate(model: SI | SIR | SteppedSIR) -> Given:
    """b, the rate at which one infective infects one susceptible."""
    return given("beta", model.beta) * per_pair(1, model.scaling, model.population)


def stage_rates(model: SIR) -> list[Given]:
    """The `pair_rate` in each stage of the infectious period. A fixed period counts as one stage."""
    return [
        pair_rate(model) * given("infectivity", factor)
        for factor in model.infectivity or (1,) * (1 if model.stages == math.inf else int(model.stages))
    ]


def has_fixed_period(model: SIR) -> bool:
    return bool(model.stages == math.inf and model.gamma != 0)


def groups(model: TuckwellWilliams) -> list[Group]:
    """The model's contact groups that are not empty."""
    return [Group(size, dict(contacts)) for size, contacts in contact_groups(model) if size]


def contact_risk(model: TuckwellWilliams, infectives: int) -> Given:
    """py/(n-1), the probability that one contact infects. A person has n-1 others to meet, of whom y are infectives."""
    return given("p", model.p) * infectives / max(model.population - 1, 1)


def daily_escape(group: Group, contact_escape: Number, number: Callable[[Given], Number]) -> Number:
    """The probability of escaping infection for a day, given the probability of escaping it in one contact."""
    return sum(number(chance) * contact_escape**count for count, chance in group.contacts.items())


def daily_risk(group: Group, contact_escape: Number, number: Callable[[Given], Number]) -> Number:
    """1 - `daily_escape`, which is Tuckwell and Williams's equation 5. This form is exactly 0 if there is no risk."""
    return sum(number(chance) * (1 - contact_escape**count) for count, chance in group.contacts.items())


def escape_bits(group: Group, risk: Given) -> float:
    """The size in bits of `daily_escape` as a fraction."""
    return max(group.contacts) * total_bits(risk) + max(map(total_bits, group.contacts.values()))


def total_bits(*values: Given) -> float:
    """The total size in bits of these fractions. Symbols are not counted."""
    return sum(
        math.log2(max(abs(value.numerator), value.denominator))
        for value in values
        if isinstance(value, Fraction)
    )
