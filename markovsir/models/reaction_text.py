"""From the text of reactions and triggers to those of a network."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

from markovsir import checks
from markovsir.chains.reactions import Need, Reaction, Trigger
from markovsir.errors import InvalidModel
from markovsir.expressions import parsing, trees
from markovsir.expressions.trees import Expression, Operation

ARROW = re.compile(r"-->|->|→")
_TERM = re.compile(r"(?:([0-9]{1,9})\s*\*?\s*)?(.+)", re.DOTALL)
_NOTHING = ("", "0", "∅")
#: The most of one species that a reaction may take or give.
MOST_MOVED = 10_000


def sides_of(key: Any, numbers: Mapping[str, int]) -> tuple[Counter[int], Counter[int]]:
    """How many of each species a reaction takes, and how many it gives, in the order in which they are written."""
    sides = [side.strip() for side in ARROW.split(key)] if isinstance(key, str) else []
    if len(sides) != 2 or "<" in key:
        raise InvalidModel(
            f"A transition is written as 'S -> I' or 'S + I -> 2 I', with one arrow, not as {checks.shown(key)}."
        )
    counts: tuple[Counter[int], Counter[int]] = Counter(), Counter()
    for side, own in zip(sides, counts, strict=True):
        for term in () if side in _NOTHING else side.split("+"):
            match = _TERM.fullmatch(term.strip())
            count, name = (int(match[1] or 1), match[2]) if match else (1, "")
            if name not in numbers:
                whole = " A reaction takes and gives whole numbers of each." * bool(
                    re.match(r"[./][0-9]", name)
                )
                kind, form = ("birth", f"-> {sides[1]}") if own is counts[0] else ("death", f"{sides[0]} ->")
                empty = f" For a {kind}, leave that side empty: {quoted(form)}." * (
                    name == side and all(sides)
                )
                raise InvalidModel(
                    f"The transition {quoted(key)} has the unknown compartment {checks.shown(name)}.{whole}"
                    f"{checks.hint(name, numbers)} Those in initial are {', '.join(numbers)}.{empty}"
                )
            own[numbers[name]] += count
    if +counts[0] == +counts[1]:
        raise InvalidModel(f"The transition {quoted(key)} moves nobody. Its two sides must differ.")
    if max((counts[0] + counts[1]).values()) > MOST_MOVED:
        raise InvalidModel(
            f"The transition {quoted(key)} moves more than {MOST_MOVED:,} at once, which is the limit."
        )
    return +counts[0], +counts[1]


def reactions_of(
    transitions: Iterable[tuple[str, str]], numbers: Mapping[str, int], meanings: Mapping[str, Expression]
) -> list[Reaction]:
    """Only net changes count. So reactions with the same net change become one, with the sum of their rates."""
    names, written = list(numbers), set()
    merged: dict[tuple[tuple[int, ...], ...], Reaction] = {}
    for key, text in transitions:
        taken, given = sides_of(key, numbers)
        shown = " -> ".join(
            " + ".join(f"{f'{n} ' * (n > 1)}{names[k]}" for k, n in side.items()) for side in (taken, given)
        ).strip()
        if (sides := (frozenset(taken.items()), frozenset(given.items()))) in written:
            raise InvalidModel(
                f"The transition {shown} is given twice. Give it once, with the sum of the rates."
            )
        written.add(sides)
        label = f"The rate of {shown}, {quoted(text)},"
        reaction = Reaction(
            tuple((taken - given).elements()),
            tuple((given - taken).elements()),
            tree_of(label, text, meanings),
            label,
        )
        reaction = _with_needs(reaction, taken)
        net = tuple(sorted(reaction.reactants)), tuple(sorted(reaction.products))
        if same := merged.get(net):
            reaction = same._replace(
                rate=trees.total(same.rate, reaction.rate),
                label=f"{same.label.removesuffix(',')}, plus that of {shown},",
                needs=same.needs + reaction.needs,
            )
        merged[net] = reaction
    return list(merged.values())


def trigger_of(
    condition: str,
    assignments: Iterable[tuple[str, str]],
    numbers: Mapping[str, int],
    meanings: Mapping[str, Expression],
) -> Trigger:
    label = f"The trigger {quoted(condition)}"
    values = tuple(
        (
            numbers[checks.choice(f"what the trigger {quoted(condition)} sets", name, numbers)],
            tree_of(f"{label} sets {name} to {quoted(text)}, which", text, meanings),
        )
        for name, text in assignments
    )
    return Trigger(tree_of(label, condition, meanings, is_condition=True), values, label)


def tree_of(
    label: str, text: str, meanings: Mapping[str, Expression], *, is_condition: bool = False
) -> Expression:
    try:
        names = [name for name in meanings if "[" not in name]
        return trees.bound(
            (parsing.parse_condition if is_condition else parsing.parse)(text, names), meanings
        )
    except (InvalidModel, trees.Undefined) as cause:
        raise InvalidModel(f"{label} {cause}{'.' * isinstance(cause, trees.Undefined)}") from None


def keeps_total(trigger: Trigger) -> bool:
    """Whether what a trigger adds to some species is, term by term, what it takes from others."""
    terms: Counter[str] = Counter()
    constant = Fraction(0)

    def add(part: Expression, sign: int) -> None:
        nonlocal constant
        if isinstance(part, Operation) and part.name in ("+", "-"):
            for k, operand in enumerate(part.operands):
                add(operand, -sign if k and part.name == "-" else sign)
        elif isinstance(part, Fraction):
            constant += sign * part
        else:
            terms[repr(part)] += sign

    for species, value in trigger.assignments:
        add(Operation("-", (value, species)), 1)
    return not constant and not any(terms.values())


def quoted(text: str) -> str:
    return repr(text if len(text) <= 80 else f"{text[:77]}...")


def _with_needs(reaction: Reaction, taken: Counter[int]) -> Reaction:
    """Every solver checks that a rate is 0 where its source is empty. Any further need makes the rate undefined."""
    needs = tuple(
        Need(species, count, reaction.rate, reaction.label)
        for species, count in taken.items()
        if (species, count) != (reaction.source, 1)
        and not all(_is_zero_at(reaction.rate, species, fewer) for fewer in range(count))
    )
    if not needs:
        return reaction
    are_met: list[Expression] = [Operation("<=", (Fraction(need.count), need.species)) for need in needs]
    is_allowed = Operation(
        "or",
        (
            Operation("and", tuple(are_met)) if len(needs) > 1 else are_met[0],
            Operation("==", (reaction.rate, Fraction(0))),
        ),
    )
    undefined = Operation("/", (Fraction(1), Operation("-", (needs[0].species,) * 2)))
    return reaction._replace(rate=Operation("if", (is_allowed, reaction.rate, undefined)), needs=needs)


def _is_zero_at(rate: Expression, species: int, count: int) -> bool:
    def is_zero(part: Expression) -> bool:
        if not isinstance(part, Operation):
            return isinstance(part, Fraction) and not part
        name, operands = part
        if name in ("+", "-", "if"):
            return all(map(is_zero, operands[name == "if" :]))
        return any(map(is_zero, operands[: {"*": None, "/": 1}.get(name, 0)]))

    try:
        return is_zero(trees.substituted(rate, {species: Fraction(count)}))
    except trees.Undefined:
        return False
