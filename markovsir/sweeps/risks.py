"""The further columns of a risk table: tail probabilities and quantiles."""

from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any, NamedTuple

from markovsir import checks
from markovsir.arrays import Number
from markovsir.checks import Real
from markovsir.errors import InvalidModel
from markovsir.sweeps.canonical_text import spelled

#: Each argument of `sweep`, with the start of its columns' names and the distribution's method that fills them.
ARGUMENTS = {"above": ("above", "sf"), "at_most": ("at_most", "cdf"), "quantiles": ("quantile", "ppf")}
_MOST_VALUES = 1000


class Risk(NamedTuple):
    """One column, such as the probability of more than 50."""

    argument: str
    value: Real

    @property
    def column(self) -> str:
        return f"{ARGUMENTS[self.argument][0]}_{spelled(self.value)}"

    @property
    def is_quantile(self) -> bool:
        return self.argument == "quantiles"

    def of(self, law: Any) -> Number:
        return getattr(law, ARGUMENTS[self.argument][1])(self.value)


def checked(given: Mapping[str, Any]) -> tuple[Risk, ...]:
    """The columns that some arguments ask for. Each argument is None, a number or a list of numbers."""
    risks = tuple(
        Risk(argument, _value(argument, value))
        for argument in ARGUMENTS
        for value in _listed(argument, given.get(argument))
    )
    seen = set()
    for risk in risks:
        if risk.column in seen:
            raise InvalidModel(f"{risk.argument} has {spelled(risk.value)} twice. Give each value once.")
        seen.add(risk.column)
    return risks


def definition(risks: Iterable[Risk]) -> dict[str, str]:
    """The values of each argument as canonical text, which does not depend on their order."""
    values: dict[str, list[Real]] = {}
    for argument, value in sorted(risks):
        values.setdefault(argument, []).append(value)
    return {argument: spelled(listed) for argument, listed in values.items()}


def _listed(argument: str, given: Any) -> list[Any]:
    if given is None:
        return []
    if (
        isinstance(given, str | bytes | Mapping)
        or not isinstance(given, Iterable)
        or not getattr(given, "ndim", 1)
    ):
        return [given]
    if len(listed := list(islice(given, _MOST_VALUES + 1))) > _MOST_VALUES:
        raise InvalidModel(f"{argument} gives a column for each value, so it takes at most {_MOST_VALUES:,}.")
    return listed


def _value(argument: str, given: Any) -> Real:
    value = checks.real(f"Each value of {argument}", given)
    if argument == "quantiles" and not 0 < value < 1:
        raise InvalidModel(
            f"Each value of quantiles must be above 0 and below 1, such as 0.95 for 95%, not {checks.shown(given)}."
        )
    return value
