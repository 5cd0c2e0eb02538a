"""Quantities and conditions as users write them, turned into those of a chain.

`cases` and `new(…)` count moves. Where the state tells such a count, it is a linear quantity like any other. Otherwise
the chain gains a hidden coordinate: a counter, or with a random start the part of the count that its start explains.
"""

import bisect
import math
import operator
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import partial, reduce
from typing import Any

import numpy as np

from markovsir import checks
from markovsir.arrays import Ints
from markovsir.chains.chain import Chain, Hidden
from markovsir.chains.quantities import ALWAYS, NEVER, Comparison, Condition, Quantity
from markovsir.chains.starts import Start, zeros
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.expressions import intervals, parsing, trees
from markovsir.expressions.pieces import TIME, has_time, with_time_as_counts
from markovsir.expressions.trees import Expression, Operation
from markovsir.numbers.arithmetic import as_typed

CASES = "cases"
#: A counter is stopped at a cap only if that is at most this.
_LARGEST_CAP = 2**30


def quantity(
    epidemic: Epidemic[Chain], text: Any, *, symbols: bool = False, time: Expression | None = None
) -> tuple[Chain, Quantity]:
    """The quantity, after a chain whose state tells it. It may use t only if that has a meaning: a number, or TIME."""
    if isinstance(text, str) and text in epidemic.totals:
        return epidemic.chain, epidemic.totals[text]
    tree = parsed(epidemic, text, is_condition=False, time=time)
    if not symbols and trees.has_symbols(tree):
        raise checks.needs_numbers(f"The quantity {text!r}")
    chain, tree = _in_coordinates(epidemic, tree, {})
    return chain, Quantity.from_expression(tree, text, len(chain.start))


def condition(
    epidemic: Epidemic[Chain], text: Any, *, time: Expression | None = None
) -> tuple[Chain, Condition]:
    """The condition, after a chain whose state tells it. A counter stops where the condition no longer needs it."""
    tree = parsed(epidemic, text, is_condition=True, time=time)
    if trees.has_symbols(tree):
        raise checks.needs_numbers(f"The condition {text!r}")
    chain, own = _in_coordinates(epidemic, tree, {})
    if not chain.is_finite:
        added = range(len(chain.start))[::-1][: len(chain.hidden) - len(epidemic.chain.hidden)]
        names, timeless = (
            [each.name for each in chain.hidden[::-1]],
            with_time_as_counts(own, len(chain.start)),
        )
        caps = {
            name: _cap(timeless, k, [*chain.ceilings, math.inf])
            for name, k in zip(names, added, strict=False)
        }
        chain, own = _in_coordinates(epidemic, tree, caps)
    chain, own = _with_indicators(chain, own, text)
    return chain, _simplified(Condition.from_expression(own, text, len(chain.start)), chain)


def has_t(epidemic: Epidemic[Chain], text: Any) -> bool:
    """Whether a quantity or a condition depends on the time. Text that is neither does not."""
    try:
        return has_time(parsed(epidemic, text, is_condition=False, time=TIME))
    except InvalidModel:
        return False


def parsed(
    epidemic: Epidemic[Chain], text: Any, *, is_condition: bool, time: Expression | None = None
) -> Expression:
    """With values for the parameters. Its names are those of totals, TIME, `cases`, and those of `counter_of`."""
    kind, example = ("condition", "'I >= 10'") if is_condition else ("quantity", "'I' or 'E + I'")
    if not isinstance(text, str):
        raise InvalidModel(f"A {kind} is text such as {example}, not {checks.shown(text)}.")
    chain, totals = epidemic.chain, epidemic.totals
    values: dict[str, Expression] = {
        "N": Fraction(chain.population) if epidemic.keeps_population else trees.total(*epidemic.compartments),
        "t": TIME,
    }
    values = {name: value for name, value in values.items() if name not in totals}
    values |= {name: as_typed(value) for name, value in epidemic.parameters.items()}
    names = [
        name for name in dict.fromkeys([*totals, CASES, *values, *epidemic.definitions]) if "[" not in name
    ]

    def bound(tree: Expression, meanings: Mapping[str, Expression]) -> Expression:
        return trees.bound(tree, {name: meanings.get(name, name) for name in trees.names_in(tree)})

    try:
        tree = (parsing.parse_condition if is_condition else parsing.parse)(text, names, counters=True)
        defined = {
            name: bound(each, values)
            for name, each in epidemic.definitions.items()
            if name in trees.names_in(tree)
        }
        tree = bound(tree, values | defined)
        if has_time(tree) and time is None:
            raise InvalidModel("depends on the time t, but here it can depend only on the state.")
        return tree if time is None else bound(tree, {TIME: time})
    except (InvalidModel, trees.Undefined) as cause:
        raise InvalidModel(
            f"The {kind} {checks.shown(text)} {cause}{'.' * isinstance(cause, trees.Undefined)}"
        ) from None


def _with_indicators(chain: Chain, tree: Expression, text: str) -> tuple[Chain, Expression]:
    """Each condition on the time alone becomes one on a hidden coordinate, which is 1 while it holds."""
    _, indicated = without_time(tree, text, 0)
    for each in indicated:
        chain = chain.started_from(chain.start_distribution.extended(zeros), Hidden(text, indicates=each))
    return chain, without_time(tree, text, len(chain.start) - len(indicated))[0]


def without_time(tree: Expression, text: str, first: int) -> tuple[Expression, list[Expression]]:
    """A condition in which the counts from `first` on indicate its conditions on the time alone, and those."""
    if not isinstance(tree, Operation) or not has_time(tree):
        if has_time(tree):
            raise InvalidModel(
                f"The condition {text!r} compares the time with a count. Compare each by itself, as in "
                "'t > 5 and I > 10'."
            )
        return tree, []
    if trees.is_condition(tree) and not trees.counts_in(tree):
        return Operation("<=", (Fraction(1), first)), [tree]
    operands, indicated = [], list[Expression]()
    for operand in tree.operands:
        own, more = without_time(operand, text, first + len(indicated))
        operands.append(own)
        indicated += more
    return Operation(tree.name, tuple(operands)), indicated


def counter_of(epidemic: Epidemic[Chain], name: str) -> Hidden:
    """What `cases`, `new(I)` or `new(E -> I)` counts."""
    roles = epidemic.roles
    if name == CASES:
        epidemic.check_cases()
        return Hidden(name, frozenset(filter(roles.is_case, roles.moves)), entered=roles.infected)
    ends = name.removeprefix("new(").removesuffix(")").split(" -> ")
    for end in ends:
        if end not in roles.totals:
            raise InvalidModel(
                f"{name} needs compartments, and {end} is none. They are {', '.join(roles.totals)}."
            )
    entered, left = roles.totals[ends[-1]], roles.totals[ends[0]] if len(ends) == 2 else ()
    moves = frozenset(
        (source, target)
        for source, target in roles.moves
        if target in entered and source not in entered and (len(ends) == 1 or source in left)
    )
    if not moves and len(ends) == 2 and not epidemic.has_triggers:
        raise InvalidModel(
            f"{name} counts nothing: this model has no transition from {ends[0]} to {ends[1]}."
        )
    return Hidden(name, moves, entered=entered, left=left)


def _in_coordinates(
    epidemic: Epidemic[Chain], tree: Expression, caps: dict[str, float]
) -> tuple[Chain, Expression]:
    chain = epidemic.chain
    meanings: dict[str, Expression] = {}
    for name in trees.names_in(tree):
        if name == TIME or name in epidemic.totals:
            meanings[name] = TIME if name == TIME else epidemic.totals[name].tree
        else:
            chain, meanings[name] = counter(epidemic, chain, name, caps.get(name, math.inf))
    try:
        return chain, trees.bound(tree, meanings)
    except trees.Undefined as cause:
        raise InvalidModel(f"This expression {cause}.") from None


def counter(
    epidemic: Epidemic[Chain], chain: Chain, name: str, cap: float = math.inf
) -> tuple[Chain, Expression]:
    """A count of moves, after a chain whose state tells it. `chain` is the epidemic's, or an extension of it."""
    hidden = counter_of(epidemic, name)._replace(cap=cap)
    so_far = partial(_cases_so_far, epidemic.people_in(epidemic.roles.infected)) if name == CASES else zeros
    weights = epidemic.roles.weights_counting(hidden.counted)
    if weights is None or epidemic.has_triggers:
        chain = chain.before_triggers
        start = chain.start_distribution.with_cases() if name == CASES else chain.start_distribution
        chain = chain.started_from(start.extended(partial(_capped, so_far, cap)), hidden)
        return chain, len(chain.start) - 1
    # The last species has the weight 0, so it does not matter whether the states leave it out.
    told = Quantity(weights[: epidemic.coordinates])
    offsets = partial(_offsets, so_far, told, 0)
    start = chain.start_distribution if chain.starts_at_random else Start.certain(chain.start)
    is_known = not callable(start.cases) if name == CASES else start.refine is None
    if is_known and not np.ptp(values := offsets(start)):
        return chain, Quantity(told.weights, int(values[0])).tree
    start = start.with_cases() if name == CASES else start
    # No coordinate may be negative.
    shift = max(*weights, 0) * chain.population
    chain = chain.started_from(
        start.extended(partial(_offsets, so_far, told, shift)), Hidden(f"{name} at the start")
    )
    return chain, trees.total(Quantity(told.weights, -shift).tree, len(chain.start) - 1)


def _cases_so_far(infected: Quantity, start: Start) -> Ints:
    return start.cases if isinstance(start.cases, np.ndarray) else infected.of(start.states)


def _capped(so_far: Callable[[Start], Ints], cap: float, start: Start) -> Ints:
    return np.minimum(so_far(start), int(min(cap, 2**62)))


def _offsets(so_far: Callable[[Start], Ints], told: Quantity, shift: int, start: Start) -> Ints:
    return so_far(start) - told.of(start.states) + shift


def _cap(tree: Expression, coordinate: int, ceilings: list[float]) -> float:
    """The least value from which on every comparison that reads a coordinate is decided, or inf if there is none."""

    def comparisons(part: Expression) -> list[Expression]:
        if isinstance(part, Operation) and part.name in ("and", "or", "not"):
            return [each for operand in part.operands for each in comparisons(operand)]
        return [part] * (coordinate in trees.counts_in(part))

    def is_enough(cap: int) -> bool:
        fewest = [cap * (k == coordinate) for k in range(len(ceilings))]
        return all(intervals.truth(each, fewest, ceilings) is not None for each in comparisons(tree))

    if ceilings[coordinate] < math.inf or not is_enough(_LARGEST_CAP):
        return math.inf
    return bisect.bisect_left(range(_LARGEST_CAP), True, key=is_enough)


def _simplified(found: Condition, chain: Chain) -> Condition:
    """Without the comparisons that the limits of their quantities decide, such as I >= 0."""

    def simple(comparison: Comparison) -> Condition:
        least, most = sorted(
            comparison.sign * (each - comparison.threshold) for each in chain.limits(comparison.quantity)
        )
        is_decided = comparison.quantity.is_linear and (least >= 0 or most < 0)
        return (ALWAYS if least >= 0 else NEVER) if is_decided else Condition(((comparison,),))

    return reduce(
        operator.or_, (reduce(operator.and_, map(simple, each), ALWAYS) for each in found.clauses), NEVER
    )
