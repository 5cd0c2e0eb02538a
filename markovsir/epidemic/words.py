"""Quantities and conditions as users write them, turned into those of a chain.

`cases` and `new(…)` count moves. Where the state tells such a count, it is a linear quantity like any other. Otherwise
the chain gains a hidden coordinate: a counter, or with a random start the part of the count that its start explains.
"""

import bisect
import math
import operator
from collections.abc import Callable
from fractions import Fraction
from functools import partial, reduce
from typing import Any

import numpy as np

from markovsir import checks
from markovsir.arrays import Ints
from markovsir.chains.chain import Chain, Hidden
from markovsir.chains.quantities import ALWAYS, NEVER, Comparison, Condition, Quantity
from markovsir.chains.starts import Start
from markovsir.chains.structure import Move
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel
from markovsir.expressions import intervals, parsing, trees
from markovsir.expressions.trees import Expression, Operation
from markovsir.numbers.arithmetic import as_typed

CASES = "cases"
#: A counter is stopped at a cap only if that is at most this.
_LARGEST_CAP = 2**30


def quantity(epidemic: Epidemic[Chain], text: Any, *, symbols: bool = False) -> tuple[Chain, Quantity]:
    """The quantity, after a chain whose state tells it."""
    if isinstance(text, str) and text in epidemic.totals:
        return epidemic.chain, epidemic.totals[text]
    tree = parsed(epidemic, text, is_condition=False)
    if not symbols and trees.has_symbols(tree):
        raise checks.needs_numbers(f"The quantity {text!r}")
    chain, tree = _in_coordinates(epidemic, tree, {})
    return chain, Quantity.from_expression(tree, text, len(chain.start))


def condition(epidemic: Epidemic[Chain], text: Any) -> tuple[Chain, Condition]:
    """The condition, after a chain whose state tells it. A counter stops where the condition no longer needs it."""
    tree = parsed(epidemic, text, is_condition=True)
    if trees.has_symbols(tree):
        raise checks.needs_numbers(f"The condition {text!r}")
    chain, own = _in_coordinates(epidemic, tree, {})
    if not chain.is_finite:
        added = range(len(chain.start))[::-1][: len(chain.hidden) - len(epidemic.chain.hidden)]
        names = [each.name for each in chain.hidden[::-1]]
        caps = {name: _cap(own, k, chain.ceilings) for name, k in zip(names, added, strict=False)}
        chain, own = _in_coordinates(epidemic, tree, caps)
    return chain, _simplified(Condition.from_expression(own, text, len(chain.start)), chain)


def parsed(epidemic: Epidemic[Chain], text: Any, *, is_condition: bool) -> Expression:
    """With values for the parameters and N. Its names are those of totals, `cases`, and the keys of `counted_moves`."""
    kind, example = ("condition", "'I >= 10'") if is_condition else ("quantity", "'I' or 'E + I'")
    if not isinstance(text, str):
        raise InvalidModel(f"A {kind} is text such as {example}, not {checks.shown(text)}.")
    values: dict[str, Expression] = {"N": Fraction(epidemic.chain.population)}
    values |= {name: as_typed(value) for name, value in epidemic.parameters.items() if name.isidentifier()}
    names = [*dict.fromkeys([*epidemic.totals, CASES, *values])]
    try:
        tree = (parsing.parse_condition if is_condition else parsing.parse)(
            text, [*names, "t"], counters=True
        )
        if "t" in trees.names_in(tree) and "t" not in names:
            raise InvalidModel(
                "uses the time t, but it can depend only on the state. Ask for transient(times)."
            )
        return trees.bound(tree, {name: name for name in trees.names_in(tree)} | values)
    except (InvalidModel, trees.Undefined) as cause:
        message = f"{cause}{'.' * isinstance(cause, trees.Undefined)}".replace(", t.", ".", "t" not in names)
        raise InvalidModel(f"The {kind} {checks.shown(text)} {message}") from None


def counted_moves(epidemic: Epidemic[Chain], name: str) -> frozenset[Move]:
    """The moves that `cases`, `new(I)` or `new(E -> I)` counts."""
    roles = epidemic.roles
    if name == CASES:
        return frozenset(move for move, infects in zip(roles.moves, roles.infects, strict=True) if infects)
    ends = name.removeprefix("new(").removesuffix(")").split(" -> ")
    for end in ends:
        if end not in roles.totals:
            raise InvalidModel(
                f"{name} needs compartments, and {end} is none. They are {', '.join(roles.totals)}."
            )
    entered = roles.totals[ends[-1]]
    moves = frozenset(
        (source, target)
        for source, target in roles.moves
        if target in entered and source not in entered and (len(ends) == 1 or source in roles.totals[ends[0]])
    )
    if not moves and len(ends) == 2:
        raise InvalidModel(
            f"{name} counts nothing: this model has no transition from {ends[0]} to {ends[1]}."
        )
    return moves


def _in_coordinates(
    epidemic: Epidemic[Chain], tree: Expression, caps: dict[str, float]
) -> tuple[Chain, Expression]:
    chain, meanings = epidemic.chain, {}
    for name in trees.names_in(tree):
        if name in epidemic.totals:
            meanings[name] = epidemic.totals[name].tree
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
    moves = counted_moves(epidemic, name)
    so_far = (
        partial(_cases_so_far, epidemic.people_in(epidemic.roles.infected)) if name == CASES else _none_so_far
    )
    if (weights := epidemic.roles.weights_counting(moves)) is None:
        start = chain.start_distribution.with_cases() if name == CASES else chain.start_distribution
        chain = chain.started_from(start.extended(partial(_capped, so_far, cap)), Hidden(name, moves, cap))
        return chain, len(chain.start) - 1
    # The last species has the weight 0, so it does not matter whether the states leave it out.
    told = Quantity(weights[: epidemic.coordinates])
    offsets = partial(_offsets, so_far, told, 0)
    start = chain.random_start or Start.certain(chain.start)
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


def _none_so_far(start: Start) -> Ints:
    return np.zeros(start.states.shape[1], np.int64)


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
