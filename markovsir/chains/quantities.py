"""Functions of the state, and conditions on them. They are how a question tells a solver what it is about."""

import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from markovsir.arrays import Floats, Ints, Mask, Numbers
from markovsir.errors import InvalidModel
from markovsir.expressions import evaluation, trees
from markovsir.expressions.polynomials import expanded
from markovsir.expressions.trees import Expression, Operation
from markovsir.expressions.units import common_unit
from markovsir.numbers.arithmetic import FLOAT, RATIONAL, Arithmetic, no_fraction
from markovsir.numbers.columns import distinct_columns

#: Kernels evaluate a linear form in floats, which is exact while its weights are at most this.
_LARGEST_WEIGHT = 2**20
#: A condition that would have more clauses than this is kept as one expression.
_MOST_CLAUSES = 32


@dataclass(slots=True, unsafe_hash=True)
class Quantity:
    """A function of the state. A *linear* one is weights · state + constant, with whole weights.

    Any other has an `expression` in the counts, and no weights.
    """

    weights: tuple[int, ...]
    constant: int = 0
    #: The name that messages use, such as "I".
    name: str = field(default="", compare=False)
    expression: Expression | None = field(default=None, compare=False)
    #: Trees are compared by their text, since the count 1 equals the number 1 in Python.
    _text: str = field(default="", init=False, repr=False)

    def __post_init__(self) -> None:
        self._text = "" if self.expression is None else repr(self.expression)

    @staticmethod
    def from_expression(expression: Expression, name: str, size: int) -> "Quantity":
        """From an expression that names no parameters, on states with `size` coordinates."""
        form = _linear_form(expression, size)
        if form and all(each.denominator == 1 and abs(each) <= _LARGEST_WEIGHT**2 for each in form):
            constant, *weights = map(int, form)
            if max(map(abs, weights), default=0) <= _LARGEST_WEIGHT:
                return Quantity(tuple(weights), constant, name)
        return Quantity((), 0, name, expression)

    @property
    def is_linear(self) -> bool:
        return self.expression is None

    @property
    def tree(self) -> Expression:
        """The quantity as an expression in the counts."""
        if self.expression is not None:
            return self.expression
        terms: list[Expression] = [
            k if weight == 1 else trees.product(Fraction(weight), k)
            for k, weight in enumerate(self.weights)
            if weight
        ]
        return trees.total(*terms, *[Fraction(self.constant)] * (bool(self.constant) or not terms))

    def at(self, state: Sequence[int]) -> int:
        if self.expression is not None:
            return int(self.of(np.array([state]).T)[0])
        return int(sum(map(operator.mul, self.weights, state), self.constant))

    def of(self, states: Ints) -> Ints:
        """Its value in each column, which must be whole. Coordinates that are left out at the end count as 0."""
        if self.expression is not None:
            values = self.floats(states)
            if (is_bad := (values != np.rint(values)) | (np.abs(values) > 2**53)).any():
                raise InvalidModel(
                    f"{self.name} can be {values[is_bad][0]:.6g}, but this question needs a whole number of a "
                    "size that can be counted. Round it with floor(…), or multiply it by its denominator."
                )
            return values.astype(np.int64)
        counts = np.full(states.shape[1:], self.constant, np.int64)
        for weight, row in zip(self.weights, states, strict=False):
            if weight:
                counts += row if weight == 1 else np.int64(weight) * row
        return counts

    def counts(self, states: Ints) -> Ints:
        """Like `of`, where a value is an entry of a distribution over 0, 1, 2, ...."""
        if (least := (values := self.of(states)).min(initial=0)) < 0:
            raise self.is_negative(least)
        return values

    def is_negative(self, value: float) -> InvalidModel:
        return InvalidModel(
            f"{self.name} can be {value:g}, but this question needs a quantity that is not negative. "
            f"Add a constant to it, or ask for max({self.name}, 0)."
        )

    def floats(self, states: Ints) -> Floats:
        """Its value in each column, whole or not."""
        if self.expression is None:
            return self.of(states).astype(float)
        columns = self._complete(states.reshape(len(states), -1))
        try:
            return evaluation.exact_values(self.expression, columns).reshape(states.shape[1:])
        except trees.Undefined as cause:
            raise self._is_undefined(cause) from None

    def values(self, states: Ints, arithmetic: Arithmetic, *, as_rates: bool = False) -> Numbers:
        """Its value in each column as a working number, which weighs a probability unless it is to be a rate."""
        if arithmetic == FLOAT:
            return self.floats(states)
        tree, states = self.tree, self._complete(states)
        firsts, order = distinct_columns(states[sorted(trees.counts_in(tree))])

        def value(state: list[int]) -> object:
            if not arithmetic.is_numeric:
                return (arithmetic.number if as_rates else arithmetic.weight)(
                    trees.symbolic_value(tree, state)
                )
            if arithmetic != RATIONAL:
                # No precision shows that a difference is exactly 0, but SymPy may prove it.
                ball = trees.ball_value(tree, state)
                is_unsure = not (ball == 0 or ball != 0)
                return (
                    arithmetic.number(0)
                    if is_unsure and trees.symbolic_value(tree, state).simplify() == 0
                    else ball
                )
            try:
                return arithmetic.number(trees.rational_value(tree, state))
            except trees.NotRational:
                raise no_fraction(self.name) from None

        try:
            return arithmetic.array(map(value, states[:, firsts].T.tolist()))[order]
        except trees.Undefined as cause:
            raise self._is_undefined(cause) from None

    def at_least(self, threshold: int) -> "Condition":
        if isinstance(tree := self.expression, Operation) and tree.name == "max":
            size = max(trees.counts_in(tree)) + 1
            parts = [Quantity.from_expression(each, self.name, size) for each in tree.operands]
            if all(each.is_linear for each in parts):  # Kernels can test each part.
                return Condition(tuple((Comparison(each, 1, threshold),) for each in parts))
        return Condition(((Comparison(self, 1, threshold),),))

    def at_most(self, threshold: int) -> "Condition":
        return Condition(((Comparison(self, -1, threshold),),))

    def _complete(self, states: Ints) -> Ints:
        lacking = max(trees.counts_in(self.tree), default=0) + 1 - len(states)
        return np.pad(np.asarray(states, np.int64), ((0, max(lacking, 0)), (0, 0)))

    def _is_undefined(self, cause: Exception) -> InvalidModel:
        return InvalidModel(f"{self.name} {cause} in a state that can be reached.")


class Comparison(NamedTuple):
    """sign * quantity >= sign * threshold"""

    quantity: Quantity
    sign: int
    threshold: int

    @property
    def tree(self) -> Expression:
        sides = Fraction(self.threshold), self.quantity.tree
        return Operation("<=", sides[:: self.sign])

    def holds(self, states: Ints) -> Mask:
        values = self.quantity.of(states)
        return values >= self.threshold if self.sign > 0 else values <= self.threshold

    def negated(self) -> "Comparison":
        return Comparison(self.quantity, -self.sign, self.threshold - self.sign)


#: Comparisons that must all hold.
Clause: TypeAlias = tuple[Comparison, ...]


@dataclass(frozen=True, slots=True)
class Condition:
    """A condition on the state in disjunctive normal form: it is true where at least one of its clauses is."""

    clauses: tuple[Clause, ...]

    @staticmethod
    def from_expression(expression: Expression, name: str, size: int) -> "Condition":
        """From a condition that names no parameters. A part that is not linear becomes a quantity that is 0 or 1."""
        if not isinstance(expression, Operation):
            return ALWAYS if expression else NEVER
        kind, operands = expression
        if kind in ("and", "or", "not"):
            parts = [Condition.from_expression(operand, name, size) for operand in operands]
            return (
                ~parts[0] if kind == "not" else reduce(operator.or_ if kind == "or" else operator.and_, parts)
            )
        form = _linear_form(Operation("-", operands), size) if kind in trees.COMPARISONS else None
        if form and (found := _compared(form, kind, name)):
            return found
        return Quantity((), 0, name, expression).at_least(1)

    @property
    def comparisons(self) -> list[Comparison]:
        return [comparison for clause in self.clauses for comparison in clause]

    @property
    def is_linear(self) -> bool:
        return all(each.quantity.expression is None for clause in self.clauses for each in clause)

    @property
    def threshold(self) -> Comparison | None:
        """The one linear comparison that this condition is, if it is one."""
        if len(self.clauses) == 1 and len(self.clauses[0]) == 1 and self.is_linear:
            return self.clauses[0][0]
        return None

    @property
    def tree(self) -> Expression:
        """The condition as an expression in the counts."""

        def joined(name: str, parts: list[Expression]) -> Expression:
            return Operation(name, tuple(parts)) if len(parts) > 1 else (*parts, Fraction(name == "and"))[0]

        return joined("or", [joined("and", [each.tree for each in clause]) for clause in self.clauses])

    def holds_at(self, state: Sequence[int]) -> bool:
        return any(
            all(sign * (quantity.at(state) - threshold) >= 0 for quantity, sign, threshold in clause)
            for clause in self.clauses
        )

    def holds(self, states: Ints) -> Mask:
        """Whether the condition is true of each state. States are columns.

        A comparison that is not linear is evaluated only where it decides, since it may be undefined elsewhere.
        """
        met = np.zeros(states.shape[1:], bool)
        for clause in self.clauses:
            is_open = ~met
            for comparison in clause:
                if comparison.quantity.is_linear:
                    is_open &= comparison.holds(states)
                else:
                    is_open[is_open] = comparison.holds(states[:, is_open])
            met |= is_open
        return met

    def inequalities(self, size: int) -> Ints:
        """For kernels, a row (w, c) for each comparison of a linear condition. It holds where w · state + c >= 0."""
        comparisons = self.comparisons
        rows = np.zeros((len(comparisons), size + 1), np.int64)
        for row, (quantity, sign, threshold) in zip(rows, comparisons, strict=True):
            assert quantity.is_linear
            row[: len(quantity.weights)] = quantity.weights
            row[-1] = max(min(quantity.constant - threshold, 2**62), -(2**62))
            row *= sign
        return rows

    @property
    def clause_ends(self) -> Ints:
        """For each clause, the number of `inequalities` up to its end."""
        return np.array(list(itertools.accumulate(map(len, self.clauses))), np.int64)

    def combined(self, truths: Mask) -> Mask:
        """Whether the condition holds, from whether each of its `inequalities` does. They are on the first axis."""
        ends = [0, *self.clause_ends.tolist()]
        met = np.zeros(truths.shape[1:], bool)
        for first, end in itertools.pairwise(ends):
            met |= truths[first:end].all(axis=0)
        return met

    def __or__(self, other: "Condition") -> "Condition":
        if not other.clauses:
            return self
        return (
            ALWAYS
            if ALWAYS in (self, other)
            else Condition(tuple(dict.fromkeys(self.clauses + other.clauses)))
        )

    def __and__(self, other: "Condition") -> "Condition":
        if len(self.clauses) * len(other.clauses) > _MOST_CLAUSES:
            return self._as_one(Operation("and", (self.tree, other.tree)))
        clauses = (tuple(dict.fromkeys(a + b)) for a in self.clauses for b in other.clauses)
        return Condition(tuple(dict.fromkeys(clauses)))

    def __invert__(self) -> "Condition":
        if math.prod(map(len, self.clauses)) > _MOST_CLAUSES or not (
            self.is_linear or len(self.comparisons) == 1
        ):
            return self._as_one(Operation("not", (self.tree,)))
        failures = (Condition(tuple((each.negated(),) for each in clause)) for clause in self.clauses)
        return reduce(operator.and_, failures, ALWAYS)

    def _as_one(self, expression: Expression) -> "Condition":
        return Quantity((), 0, self.comparisons[0].quantity.name, expression).at_least(1)


#: The condition that no state meets. As a stopping condition, it lets every path run to its end.
NEVER = Condition(())
ALWAYS = Condition(((),))


def _linear_form(expression: Expression, size: int) -> list[Fraction] | None:
    """The constant and then the weights, or None unless the expression is linear with rational coefficients."""
    if trees.names_in(expression) or (polynomial := expanded(expression)) is None:
        return None
    form = [Fraction(0)] * (size + 1)
    for monomial, coefficient in polynomial.items():
        try:
            value = trees.bound(coefficient, {})
        except trees.Undefined:
            return None
        if not isinstance(value, Fraction) or (len(monomial) > 1 and value):
            return None
        if len(monomial) < 2:
            form[monomial[0] + 1 if monomial else 0] = value
    return form


def _compared(form: list[Fraction], kind: str, name: str) -> Condition | None:
    """The condition that a linear form compares so with 0, or None if its weights are too large for kernels."""
    constant, *weights = form
    if not any(weights):
        return ALWAYS if trees.COMPARISONS[kind](constant, 0) else NEVER
    unit = common_unit(weights)
    # The first weight is made positive, so that "I >= 3" and "3 <= I" give the same comparison.
    if is_mirrored := next(filter(None, weights)) < 0:
        unit = -unit
    whole, limit = tuple(int(each / unit) for each in weights), -constant / unit
    if max(map(abs, whole)) > _LARGEST_WEIGHT:
        return None
    quantity = Quantity(whole, 0, name)
    below, above = quantity.at_most(math.ceil(limit) - 1), quantity.at_least(math.floor(limit) + 1)
    if is_mirrored:
        below, above = above, below
    if kind in ("<", "!="):
        return below if kind == "<" else below | above
    return ~above if kind == "<=" else ~above & ~below
