"""Parameters that are not numbers: expressions in the time, the other parameters and the compartments, and tables."""

import re
from collections.abc import Collection, Mapping
from fractions import Fraction
from functools import lru_cache
from typing import Any, TypeAlias

from markovsir import checks
from markovsir.checks import Real
from markovsir.errors import InvalidModel
from markovsir.expressions import parsing, trees
from markovsir.expressions.pieces import TIME
from markovsir.expressions.trees import Expression, Operation
from markovsir.models.frozen import Frozen
from markovsir.numbers.arithmetic import as_typed

#: For each such parameter: its name, and its text or the times of its table.
Forms: TypeAlias = tuple[tuple[str, str | tuple[Real, ...]], ...]

_MOST_ROWS = 100_000
#: Text that is meant as one number, though perhaps not a valid one. An e that follows no digit is a name.
_NUMERAL = re.compile(r"[-+]?(?:[0-9./,_ ]|(?<=[0-9.])e[-+]?[0-9])*|[-+]?(?:nan|inf|infinity)", re.IGNORECASE)
_ENTRY = re.compile(r"(\w+)\[(.*)\]")


def checked(name: str, value: Any, *, is_rate: bool = False) -> Any:
    """A number, a SymPy expression, the text of an expression, or a table of the values that hold from each time on."""
    number = _rate if is_rate else checks.quantity
    if isinstance(value, int | float):
        return number(name, value)
    if isinstance(value, str):
        return number(name, value) if _NUMERAL.fullmatch(value.strip()) else value
    is_pairs = isinstance(value, list | tuple) and all(
        isinstance(row, list | tuple) and len(row) == 2 for row in value
    )
    if not (hasattr(value, "items") or (is_pairs and value)):
        return number(name, value)
    rows = list(value.items() if hasattr(value, "items") else value)
    times = [checks.non_negative(f"a time in the table of {name}", time) for time, _ in rows]
    if len(set(map(as_typed, times))) < len(times) or not 0 < len(times) <= _MOST_ROWS:
        raise InvalidModel(
            f"The table of {name} needs from 1 to {_MOST_ROWS:,} rows, and each time only once."
        )
    if min(times) > 0:
        raise InvalidModel(
            f"The table of {name} starts at the time {checks.shown(min(times))}. Each value holds from its time on, so "
            "it needs one at the time 0."
        )
    values = (
        number(f"{name} from the time {time}", each) for time, (_, each) in zip(times, rows, strict=True)
    )
    return Frozen(sorted(zip(times, values, strict=True), key=lambda row: row[0]))


def _rate(name: str, value: Any) -> Real:
    return checks.non_negative(name, value, symbols=True)


def numbers_in(parameters: Mapping[str, Any]) -> dict[str, Real]:
    """The parameters that are numbers, and the entries of tables, under names such as beta[2]."""
    numbers: dict[str, Real] = {}
    for name, value in parameters.items():
        if isinstance(value, Frozen):
            numbers |= {entry(name, time): each for time, each in value.items()}
        elif not isinstance(value, str):
            numbers[name] = value
    return numbers


def entry(name: str, time: Real) -> str:
    """Equal times give one name, whether they were typed as 2.5 or as "5/2"."""
    exact = Fraction(as_typed(time))
    is_decimal = exact.denominator > 1 and exact < 2**53 and as_typed(float(exact)) == exact
    return f"{name}[{float(exact) if is_decimal else exact}]"


def with_entries(parameters: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Changes in which those to entries of tables, such as beta[2], have become changes to whole tables."""
    whole = dict(changes)
    for key in changes:
        if (name := table_of(key)) and name in parameters:
            table = checked(name, whole[name]) if name in whole else parameters[name]
            time = time_of(key, table)
            whole[name] = {**table, time: whole.pop(key)}
    return whole


def table_of(key: Any) -> str | None:
    """The beta of beta[2], or None if the key names no entry."""
    match = _ENTRY.fullmatch(key) if isinstance(key, str) else None
    return match[1] if match else None


def time_of(key: str, table: Any) -> Any:
    """The time in a table that an entry names, however that number is written."""
    name, _, text = key.removesuffix("]").partition("[")
    if not isinstance(table, Frozen):
        raise InvalidModel(f"{key} names an entry of a table, but {name} is {checks.shown(table)}.")
    wanted = as_typed(checks.non_negative(f"the time in {key}", text))
    for time in table:
        if as_typed(time) == wanted:
            return time
    raise InvalidModel(
        f"The table of {name} has no entry {key}. Its times are {checks.shown(list(table))}. To add a time, give "
        "the whole table."
    )


def forms_of(parameters: Mapping[str, Any]) -> Forms:
    return tuple(
        (name, value if isinstance(value, str) else tuple(map(as_typed, value)))
        for name, value in parameters.items()
        if isinstance(value, str | Frozen)
    )


@lru_cache(64)
def definitions(forms: Forms, names: tuple[str, ...]) -> dict[str, Expression]:
    """Each as a tree that names only the time, entries of tables, N, and those of `names` that have no form."""
    own, found = dict(forms), {}

    def defined(name: str, within: Collection[str]) -> Expression:
        if name not in own:
            return TIME if name == "t" and name not in names else name
        if name in within:
            hint = checks.symbol_hint(name) * (own[name] == name)
            raise InvalidModel(
                f"The parameter {name} is defined by itself, through {', '.join(within)}.{hint}"
            )
        if name not in found:
            form = own[name]
            tree = _table(name, form) if isinstance(form, tuple) else _parsed(name, form, names)
            meanings = {each: defined(each, [*within, name]) for each in trees.names_in(tree)}
            found[name] = _bound(name, tree, meanings)
        return found[name]

    return {name: defined(name, []) for name in own}


def _parsed(name: str, text: str, names: tuple[str, ...]) -> Expression:
    try:
        return parsing.parse(text, dict.fromkeys([*names, "N", "t"]))
    except InvalidModel as cause:
        raise InvalidModel(
            f"{name} must be a number or an expression, but {checks.shown(text)} {cause}{checks.symbol_hint(text)}"
        ) from None


def _bound(name: str, tree: Expression, meanings: Mapping[str, Expression]) -> Expression:
    try:
        tree = trees.bound(tree, meanings)
    except trees.Undefined as cause:
        raise InvalidModel(f"The parameter {name} {cause}.") from None
    if any(k > 8 * _MOST_ROWS for k, _ in enumerate(trees.parts(tree))):
        raise InvalidModel(f"The parameter {name} is too long once those that it names are written out.")
    return tree


def _table(name: str, times: tuple[Real, ...]) -> Expression:
    """A search tree, which is shallow however long the table is."""
    if len(times) == 1:
        return entry(name, times[0])
    middle = len(times) // 2
    is_early = Operation("<", (TIME, Fraction(as_typed(times[middle]))))
    return Operation("if", (is_early, _table(name, times[:middle]), _table(name, times[middle:])))
