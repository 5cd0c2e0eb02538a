"""The fields of a model. Each carries its help text and its check, and the command makes an option of it."""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from dataclasses import MISSING
from fractions import Fraction
from functools import cache, partial
from typing import Any, TypeAlias, cast

from markovsir import checks
from markovsir.checks import Real
from markovsir.errors import InvalidModel
from markovsir.jobs.public_calls import Public
from markovsir.models import contacts
from markovsir.models.frozen import Frozen
from markovsir.numbers.arithmetic import RATIONAL, as_typed
from markovsir.results.display import readable

_SCALINGS = ("N", "N-1", "none")
#: A function that takes a field's name and value, and returns the value to store or raises InvalidModel.
Check: TypeAlias = Callable[[str, Any], Any]

CONSTANT_RATE: Check = partial(checks.non_negative, symbols=True)


class Fielded(Public):
    """A dataclass whose repr is the call that would construct it."""

    def __repr__(self) -> str:
        return self._text()

    def __str__(self) -> str:
        return readable(repr(self))

    def _text(self, without: Collection[str] = ()) -> str:
        values = ((field, getattr(self, field.name)) for field in self._fields() if field.name not in without)
        shown = (
            f"{field.name}={_shown(value)}" for field, value in values if field.repr or value != field.default
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    @classmethod
    @cache
    def _fields(cls) -> tuple[dataclasses.Field[Any], ...]:
        """The fields that are arguments of the constructor."""
        return tuple(field for field in dataclasses.fields(cast(Any, cls)) if field.init)


def _shown(value: Any) -> str:
    if hasattr(value, "dist"):  # A frozen SciPy distribution has no repr of its own.
        arguments = [*map(repr, value.args), *(f"{name}={each!r}" for name, each in value.kwds.items())]
        return f"{value.dist.name}({', '.join(arguments)})"
    if isinstance(value, tuple):  # A group's contacts may be a SciPy distribution.
        return f"({', '.join(map(_shown, value))}{',' * (len(value) == 1)})"
    return repr(RATIONAL.shown(value))


def parameter(
    help: str, default: Any = MISSING, check: Check | None = None, *, is_shown: bool = True, fills: str = ""
) -> Any:
    """A field of a model.

    If `is_shown` is false, the repr omits the field while it has its default. `fills` names the compartment
    whose initial count the field gives, if any.
    """
    return dataclasses.field(
        default=default, repr=is_shown, metadata={"help": help, "check": check, "fills": fills}
    )


def rate(help: str, default: Any = MISSING) -> Any:
    """In continuous time it may also be an expression or a table."""
    return parameter(help, default, CONSTANT_RATE)


def probability(help: str, default: Any = MISSING) -> Any:
    return parameter(help, default, partial(checks.probability, symbols=True))


def people(compartment: str, help: str, default: int = 0) -> Any:
    """The number in a compartment at the start. Everybody whom no field counts is susceptible."""
    return parameter(help, default, checks.count, fills=compartment)


def infected(help: str = "The number infected at the start.") -> Any:
    return parameter(help, 1, _checked_infected, fills="I")


def _checked_infected(name: str, value: Any) -> Any:
    """A number, or a distribution that is given as contacts are."""
    if type(value) is int:
        return checks.count(name, value)
    checked = contacts.checked(name, value)
    return Frozen(checked) if isinstance(checked, dict) else checked


def step_length(name: str, value: Any) -> Real:
    if checks.surely((length := checks.quantity(name, value)) <= 0):
        raise InvalidModel(f"{name} must be above 0, not {checks.shown(length)}.")
    return length


def scaling() -> Any:
    return parameter(
        "What beta*S*I is divided by: N, N-1 or none.", "N", partial(checks.choice, choices=_SCALINGS)
    )


def divisor(scaling: str, population: int) -> int:
    """The number by which beta*S*I is divided under this scaling."""
    # In a population of one nobody can be infected, so the divisor does not matter.
    return population if scaling == "N" else max(population - 1, 1) if scaling == "N-1" else 1


def per_pair(beta: Real, scaling: str, population: int) -> Fraction:
    """The rate at which one infective infects one susceptible."""
    return as_typed(beta) / divisor(scaling, population)


def apportioned(counts: Sequence[int], total: int) -> list[int]:
    """Scale the counts to whole numbers that add up to `total`. If the total allows, no positive count becomes 0."""
    shares = [max(count * total // sum(counts), min(count, 1)) for count in counts]
    while excess := sum(shares) - total:
        largest = max(range(len(shares)), key=lambda k: (shares[k], counts[k]))
        shares[largest] -= min(excess, 1)
    return shares
