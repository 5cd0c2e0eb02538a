"""The options that every question takes, and the refusal of jobs that would cost too much."""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self, TypeAlias, TypedDict

from markovsir import checks
from markovsir.errors import InvalidModel, TooLarge
from markovsir.jobs.costs import Cost
from markovsir.numbers.arithmetic import BALLS, FLOAT, RATIONAL, Arithmetic, Digits
from markovsir.runtime import machine

_BYTES = {"B": 1, "kB": 1e3, "MB": 1e6, "GB": 1e9, "TB": 1e12, "PB": 1e15}
_BINARY_BYTES = {"KiB": 2**10, "MiB": 2**20, "GiB": 2**30, "TiB": 2**40}
_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "years": 31_557_600}
_MOST_DIGITS, _MINUTES = 100_000, 30
_SHORT_SECONDS = 0.05


class Limits(TypedDict, total=False):
    """The options that say how a job may run."""

    #: Show a progress bar. By default there is one on a terminal or in a notebook, after two seconds.
    progress: bool | None
    #: Bytes, or text such as "2GB". By default half of the memory that the process may use.
    max_memory: float | str | None
    #: By default 30.
    max_minutes: float | None


class Options(Limits, total=False):
    """The keyword arguments that a model's questions take, such as `final_size(exact=True)`.

    All are optional. This class is a `TypedDict` for annotations, so you need not make one. `simulate` takes
    only `progress`, `max_memory` and `max_minutes`, and `deterministic` takes none.

    Parameters
    ----------
    exact : bool, default False
        Answer in `fractions.Fraction`s instead of floats. A float parameter is read as the decimal that was
        typed, so 0.1 is 1/10. An irrational answer, such as the cdf of a continuous time, raises
        `InvalidModel`.
    digits : int, optional
        Answer in `mpmath.mpf`s that are proven to this many significant digits, from 17 to 100,000. A smaller
        number is raised to 17. Print them with `mpmath.nstr(x, digits)`. Give this or `exact`, not both.
    tol : float, optional
        The total probability that a solver may drop to save work, from 0 to below 1. By default at most 1e-12
        is dropped. What is dropped counts in the result's `error_bound`.
    method : str, optional
        The name of the solver to use. By default it is chosen from the structure of the chain. "reference" is
        the plain, slow solver that the others are tested against.
    progress : bool, optional
        Whether to show a progress bar. By default a terminal or a notebook gets one after two seconds.
    max_memory : float or str, optional
        A job that needs more memory raises `TooLarge`. Give bytes, or text such as "2GB". The default is half
        of the memory that the process may use.
    max_minutes : float, default 30
        A job that is estimated to take longer raises `TooLarge`.

    Examples
    --------
    >>> import markovsir as ms
    >>> model = ms.SIR(3, beta=2)
    >>> model.final_size(exact=True).mean()
    Fraction(339, 175)
    >>> options: ms.Options = {"method": "reference", "max_memory": "2GB"}
    >>> model.final_size(**options).method
    'reference'
    """

    #: Answer in fractions.
    exact: bool
    #: Answer in mpmath floats that are proven to this many digits.
    digits: int | None
    #: The most probability that may be dropped, in all.
    tol: float | None
    #: The one solver to use. "reference" is the plain one.
    method: str | None


@dataclass(frozen=True)
class Budget:
    """The options, checked and with their defaults filled in."""

    arithmetic: Arithmetic
    tol: float | None
    method: str | None
    progress: bool | None
    max_memory: float
    max_seconds: float

    @classmethod
    def of(cls, options: Options | Limits, methods: Collection[str] = (), kind: type = Options) -> Self:
        for name in options:
            if name in ("exact", "digits") and name not in kind.__annotations__:
                raise InvalidModel(f"This is computed in floats only, so it takes no {name}=.")
            checks.choice("an option", name, kind.__annotations__)
        given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
        return cls(
            arithmetic=_arithmetic(checks.flag("exact", given.get("exact", False)), given.get("digits")),
            tol=_tolerance(given["tol"]) if "tol" in given else None,
            method=checks.choice("method", given["method"], methods) if "method" in given else None,
            progress=checks.flag("progress", given["progress"]) if "progress" in given else None,
            max_memory=_bytes(given["max_memory"]) if "max_memory" in given else machine.memory() / 2,
            max_seconds=60 * _limit("max_minutes", given.get("max_minutes", _MINUTES)),
        )

    @staticmethod
    def by_default() -> "Budget":
        return _default_budget(machine.memory())

    def allows(self, cost: Cost) -> bool:
        return cost.seconds <= self.max_seconds and cost.memory <= self.max_memory

    def admit(self, what: str, cost: Cost, remedy: str = "", *, is_solve: bool = False) -> None:
        """Raise TooLarge if the cost of a step exceeds the limits.

        `is_solve` is true for a solve itself, and false for a step that only prepares one or checks ahead of
        one.
        """
        if self.allows(cost):
            self.announce(cost, is_solve=is_solve)
            return
        needs = {}
        if not cost.seconds <= self.max_seconds:
            needs["max_minutes"] = (
                f"{_in_units(cost.seconds, _SECONDS)} (max_minutes is {self.max_seconds / 60:.3g})"
            )
        if not cost.memory <= self.max_memory:
            needs["max_memory"] = (
                f"{in_bytes(cost.memory)} of memory (max_memory is {in_bytes(self.max_memory)})"
            )
        remedies = filter(None, [remedy, f"a higher {' and '.join(needs)}"])
        raise TooLarge(
            f"{what} would take about {' and '.join(needs.values())}. Try {', or '.join(remedies)}."
        )

    def announce(self, cost: Cost, *, is_solve: bool = False) -> None:
        """Tell the listener, if `listening` has set one, the cost of a step that is about to run."""
        if listener := _listener.get():
            listener(self, cost, is_solve)


@lru_cache(1)
def _default_budget(memory: float) -> Budget:
    return Budget(FLOAT, None, None, None, memory / 2, 60.0 * _MINUTES)


#: A listener gets each step's budget and cost, and whether the step is a solve. It may stop the call by raising.
Listener: TypeAlias = Callable[[Budget, Cost, bool], None]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    entry = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(entry)


@dataclass
class TimeLimit:
    """A listener that adds up estimated seconds, and raises `error()` when they exceed its own."""

    seconds: float
    error: Callable[[], Exception]

    def __call__(self, _: Budget, cost: Cost, is_solve: bool) -> None:
        # Two kinds of step are not counted: one without work, which only announces a later cost, and a short
        # search, whose estimate is mostly a safety margin.
        self.spend(cost.seconds if cost.work and (is_solve or cost.seconds > _SHORT_SECONDS) else 0)

    def spend(self, seconds: float) -> None:
        self.seconds -= seconds
        if self.seconds < 0:
            raise self.error()

    @staticmethod
    def current() -> "TimeLimit | None":
        return listener if isinstance(listener := _listener.get(), TimeLimit) else None


def in_total(seconds: float, error: Callable[[], Exception]) -> AbstractContextManager[None]:
    """Limit the total estimated seconds of the solves inside this block. `error()` is raised before one
    exceeds it, or as soon as one outgrows its estimate by more than is left.

    Estimates do not depend on the machine's load or on compiling, so neither does the outcome. Only a solve in
    symbols is also charged the processor time that it takes.
    """
    return listening(TimeLimit(seconds, error))


def in_bytes(amount: float) -> str:
    return _in_units(amount, _BYTES)


def _in_units(amount: float, units: dict[str, Any]) -> str:
    fitting = [name for name, size in units.items() if amount >= 2 * size]
    unit = fitting[-1] if fitting else next(iter(units))
    count = amount / units[unit]
    return f"{count:{'.0f' if 999 <= count < 1e4 else '.3g'}} {unit}"


def _arithmetic(exact: bool, digits: Any) -> Arithmetic:
    if digits is None:
        return RATIONAL if exact else FLOAT
    if exact:
        raise InvalidModel("Give exact=True for fractions or digits= for decimals, not both.")
    if (digits := checks.count("digits", digits, least=1)) > _MOST_DIGITS:
        raise TooLarge(f"{digits:,} digits cannot be proven. Try fewer digits: at most {_MOST_DIGITS:,}.")
    return Digits(max(digits, BALLS.digits))  # mpmath prints as many as a float has, so those must be right.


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
