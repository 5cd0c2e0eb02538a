"""Expressions that are polynomials in the counts, with coefficients that may still name parameters."""

import math
import operator
from collections import Counter, defaultdict
from collections.abc import Iterable
from fractions import Fraction
from functools import reduce
from typing import TypeAlias

from markovsir.expressions import trees
from markovsir.expressions.trees import Expression, Operation, product, total

#: The counts that are multiplied, by their numbers and in rising order. A square has its number twice.
Monomial: TypeAlias = tuple[int, ...]
#: The coefficient of each monomial.
Polynomial: TypeAlias = dict[Monomial, Expression]

#: A product of sums is expanded only up to this many terms and this degree.
_MOST_TERMS, _HIGHEST_DEGREE = 2000, 6
_ONE = Fraction(1)


def expanded(expression: Expression) -> Polynomial | None:
    """The expression as a sum of monomials, or None if it is no polynomial or has too many terms."""
    if isinstance(expression, int):
        return {(expression,): _ONE}
    if not isinstance(expression, Operation) or not trees.counts_in(expression):
        return {(): expression}
    name, operands = expression
    last = operands[-1]
    if name == "**" and isinstance(last, Fraction) and last.denominator == 1 and 1 <= last <= _HIGHEST_DEGREE:
        name, operands = "*", (operands[0],) * int(last)
    elif name == "-":
        name, operands = "+", (operands[0], product(Fraction(-1), last))
    parts = [part for part in map(expanded, operands) if part is not None]
    if len(parts) < len(operands):
        return None
    if name == "+":
        return _collected(term for part in parts for term in part.items())
    if name == "/" and not trees.counts_in(last):
        return {monomial: Operation("/", (coefficient, last)) for monomial, coefficient in parts[0].items()}
    if name != "*" or math.prod(map(len, parts)) > _MOST_TERMS:
        return None
    result = reduce(_multiplied, parts)
    return result if max(map(len, result)) <= _HIGHEST_DEGREE else None


def factored(polynomial: Polynomial) -> Expression:
    """The polynomial as an expression, with the counts that all its terms share taken out."""
    shared = reduce(operator.and_, map(Counter, polynomial))
    terms = [
        product(coefficient, *(Counter(monomial) - shared).elements())
        for monomial, coefficient in polynomial.items()
    ]
    return product(total(*terms), *shared.elements())


def _multiplied(one: Polynomial, other: Polynomial) -> Polynomial:
    return _collected(
        (tuple(sorted(left + right)), b if a is _ONE else a if b is _ONE else product(a, b))
        for left, a in one.items()
        for right, b in other.items()
    )


def _collected(terms: Iterable[tuple[Monomial, Expression]]) -> Polynomial:
    coefficients = defaultdict(list)
    for monomial, coefficient in terms:
        coefficients[monomial].append(coefficient)
    return {monomial: total(*parts) for monomial, parts in coefficients.items()}
