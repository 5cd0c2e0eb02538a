"""The options that every question takes, and the refusal of jobs that would cost too much."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypedDict

from markovsir import checks, machine
from markovsir.arithmetic import FLOAT, RATIONAL, WIDE, Arithmetic, Digits
from markovsir.errors import InvalidModel, TooLarge

_BYTES = {"B": 1, "kB": 1e3, "MB": 1e6, "GB": 1e9, "TB": 1e12, "PB": 1e15}
_BINARY_BYTES = {"KiB": 2**10, "MiB": 2**20, "GiB": 2**30, "TiB": 2**40}
_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "years": 31_557_600}
_MOST_DIGITS, _MINUTES = 100_000, 30


class Limits(TypedDict, total=False):
    """The options that say how a job may run."""

    #: Show a progress bar. By default there is one on a terminal or in a notebook, after two seconds.
    progress: bool | None
    #: Bytes, or text such as "2GB". By default half of the memory that the process may use.
    max_memory: float | str | None
    #: By default 30.
    max_minutes: float | None


class Options(Limits, total=False):
    """The options that every question takes."""

    #: Answer in fractions.
    exact: bool
    #: Answer in mpmath floats that are proven to so many digits.
    digits: int | None
    #: The most probability that may be dropped, in all.
    tol: float | None
    #: The one solver to use. "reference" is the plain one.
    method: str | None


class Cost(NamedTuple):
    """What a job is expected to take."""

    #: In the units that the job reports its progress in, usually states visited.
    work: float
    seconds: float
    memory: float
    #: Time and memory grow at least as these powers of the population.
    growth: tuple[float, float] = (1, 1)


@dataclass(frozen=True)
class Budget:
    """The options, checked and with their defaults filled in."""

    population: int
    arithmetic: Arithmetic
    tol: float | None
    method: str | None
    progress: bool | None
    max_memory: float
    max_seconds: float

    @classmethod
    def of(
        cls, options: Options | Limits, population: int, methods: Collection[str] = (), kind: type = Options
    ) -> Self:
        if not options:
            return cls(population, FLOAT, None, None, None, machine.memory() / 2, 60.0 * _MINUTES)
        for name in options:
            if name in ("exact", "digits") and name not in kind.__annotations__:
                raise InvalidModel(f"This is computed in floats only, so it takes no {name}=.")
            checks.choice("an option", name, kind.__annotations__)
        given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
        return cls(
            population=population,
            arithmetic=_arithmetic(checks.flag("exact", given.get("exact", False)), given.get("digits")),
            tol=_tolerance(given["tol"]) if "tol" in given else None,
            method=checks.choice("method", given["method"], methods) if "method" in given else None,
            progress=checks.flag("progress", given["progress"]) if "progress" in given else None,
            max_memory=_bytes(given["max_memory"]) if "max_memory" in given else machine.memory() / 2,
            max_seconds=60 * _limit("max_minutes", given.get("max_minutes", _MINUTES)),
        )

    def allows(self, cost: Cost) -> bool:
        return cost.seconds <= self.max_seconds and cost.memory <= self.max_memory

    def admit(self, what: str, cost: Cost, remedy: str = "") -> None:
        """Refuse a job that is too large, with its cost and what would fit."""
        if self.allows(cost):
            return
        needs, limits, shrink = [], [], 1.0
        if not cost.seconds <= self.max_seconds:
            needs.append(f"{_in_units(cost.seconds, _SECONDS)} (max_minutes is {self.max_seconds / 60:.3g})")
            limits.append("max_minutes")
            shrink = (self.max_seconds / cost.seconds) ** (1 / cost.growth[0]) if cost.growth[0] else 0
        if not cost.memory <= self.max_memory:
            needs.append(f"{in_bytes(cost.memory)} of memory (max_memory is {in_bytes(self.max_memory)})")
            limits.append("max_memory")
            power = cost.growth[1]
            shrink = min(shrink, (self.max_memory / cost.memory) ** (1 / power) if power else 0)
        remedies = [remedy] if remedy else []
        if (fits := _round_down(0.9 * shrink * self.population)) > 1:
            remedies.append(f"a population of {fits:,} or fewer")
        remedies.append(f"a higher {' and '.join(limits)}")
        raise TooLarge(f"{what} would take about {' and '.join(needs)}. Try {', or '.join(remedies)}.")


def in_bytes(amount: float) -> str:
    return _in_units(amount, _BYTES)


def _in_units(amount: float, units: dict[str, Any]) -> str:
    fitting = [name for name, size in units.items() if amount >= 2 * size]
    unit = fitting[-1] if fitting else next(iter(units))
    count = amount / units[unit]
    return f"{count:{'.0f' if 999 <= count < 1e4 else '.3g'}} {unit}"


def _round_down(number: float) -> int:
    """To two significant digits."""
    if not number >= 1:
        return 0
    place = 10 ** max(0, math.floor(math.log10(number)) - 1)
    return int(number // place * place)


def _arithmetic(exact: bool, digits: Any) -> Arithmetic:
    if digits is None:
        return RATIONAL if exact else FLOAT
    if exact:
        raise InvalidModel("Give exact=True for fractions or digits= for decimals, not both.")
    if (digits := checks.count("digits", digits, least=1)) > _MOST_DIGITS:
        raise TooLarge(f"{digits:,} digits cannot be proven. Try fewer digits: at most {_MOST_DIGITS:,}.")
    return Digits(max(digits, WIDE.digits))  # mpmath prints as many as a float has, so those must be right.


def _tolerance(value: Any) -> float:
    tol = float(checks.non_negative("tol", value))
    if tol >= 1:
        raise InvalidModel(f"tol is a probability that may be dropped, so it must be below 1, not {tol:g}.")
    return tol


def _limit(name: str, value: Any) -> float:
    if (limit := checks.limit(name, value)) <= 0:
        raise InvalidModel(f"{name} must be above 0, not {checks.shown(value)}.")
    return limit


def _bytes(value: Any) -> float:
    if not isinstance(value, str):
        return _limit("max_memory", value)
    units = {name.lower(): size for name, size in (_BYTES | _BINARY_BYTES | {"": 1}).items()}
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\d{1,2})?)\s*([a-z]*)\s*", value.lower())
    if not match or match[2] not in units:
        raise InvalidModel(f"max_memory must be bytes, or text such as '2GB', not {checks.shown(value)}.")
    return _limit("max_memory", float(match[1]) * units[match[2]])
