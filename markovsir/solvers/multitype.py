"""The final size of an epidemic among several types of people, from the triangular equations of Ball (1986).

There are n susceptibles and m initial cases, both vectors by type. Each susceptible escapes infection from outside
with the probability q. Let φ_i(j) be the probability that a case of type i infects none of n - j given susceptibles,
which is the Laplace transform of the infectious period at Σ_l rate[i][l] (n_l - j_l). With powers and factorials
taken by type and multiplied, the probability of j further cases is H(j) n! / (n - j)!, where

    Σ_{k ≤ j} H(k) φ(j)^(j - k) / (j - k)! = q^|n - j| φ(j)^(m + j) / j!.

Solving for H(j) cancels about log2 |j|! bits. So floats are computed in ball arithmetic too, at a precision that
rises until every probability is proven relative to itself.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import product
from typing import Any, TypeAlias

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Number
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.jobs.running import Job
from markovsir.numbers import balls
from markovsir.numbers.arithmetic import (
    BALLS,
    FLOAT,
    RATIONAL,
    Arithmetic,
    Digits,
    bits_of,
    log_of,
    no_fraction,
)
from markovsir.numbers.rounding import SMALLEST, SMALLEST_PARAMETER, rounding_bound
from markovsir.solvers.solutions import Masses

METHOD = "triangular"
#: A number of people of each type.
Counts: TypeAlias = tuple[int, ...]
#: The probability of each number of further cases, in working numbers.
_Table: TypeAlias = dict[Counts, Number]


@dataclass(frozen=True)
class Household:
    """A closed group. A case of type i infects each susceptible of type j at rates[i][j] / divisor**exponent."""

    susceptible: Counts
    infected: Counts
    rates: Sequence[Sequence[Fraction]]
    divisor: int
    exponent: Fraction
    #: The shape of the gamma-distributed infectious period, whose mean is 1. It is None for a fixed period.
    shape: Fraction | None
    community: Fraction

    def outcomes(self, most: Counts | None = None) -> Iterator[Counts]:
        """Each number of further cases up to `most`, in lexicographic order."""
        return product(*(range(count + 1) for count in most or self.susceptible))

    def is_possible(self, cases: Counts) -> bool:
        """Whether these further cases have a probability above 0. A ball could never prove that a difference is 0."""
        if self.community != 0:
            return self.community != 1 or cases == self.susceptible
        sources = [i for i, count in enumerate(self.infected) if count]
        waiting = {j for j, count in enumerate(cases) if count}
        while sources and waiting:
            rates = self.rates[sources.pop()]
            reached = {j for j in waiting if rates[j] != 0}
            waiting -= reached
            sources += reached
        return not waiting

    def log_chance_of_introduction(self) -> float:
        """The log-probability that somebody is infected from outside, log(1 - q^|n|)."""
        people = sum(self.susceptible)
        if self.community < SMALLEST_PARAMETER:  # The first term of the series is then right to every digit.
            return log_of(people * self.community)
        return math.log(-math.expm1(people * log_of(1 - self.community))) if people else -math.inf

    def support(self, types: Sequence[int]) -> tuple[int, int]:
        """The least and the greatest final size in these types."""
        possible = filter(self.is_possible, self.outcomes())
        sizes = {sum(self.infected[i] + cases[i] for i in types) for cases in possible}
        return min(sizes), max(sizes)


def final_size(household: Household, types: Sequence[int], budget: Budget) -> Masses:
    """The distribution of the number ever infected in these types, from 0 to their number of people."""

    def totals(table: _Table) -> list[Number]:
        sums: list[Number] = [0] * (1 + sum(household.susceptible[i] + household.infected[i] for i in types))
        for cases, probability in table.items():
            sums[sum(household.infected[i] + cases[i] for i in types)] += probability
        return sums

    return _masses(household, totals, budget)


def joint_final_size(household: Household, budget: Budget) -> Masses:
    """The probability of each of `household.outcomes()`."""
    return _masses(household, lambda table: list(table.values()), budget)


def log_probabilities(household: Household, outcomes: Sequence[Counts], budget: Budget) -> Floats:
    """The log-probability of each of these further cases. Larger outbreaks are not solved."""
    most = tuple(map(max, zip(*outcomes, strict=True)))
    return _logs(_in_balls(household, most, lambda table: [table[each] for each in outcomes], budget))


def _masses(household: Household, read: Callable[[_Table], list[Number]], budget: Budget) -> Masses:
    arithmetic, most = budget.arithmetic, household.susceptible
    if arithmetic == FLOAT:
        found = _in_balls(household, most, read, budget)
        # One rounding is that to a float, and the other covers the radius of the ball.
        floats = np.array([float(ball) for ball in found])
        return Masses(floats, METHOD, SMALLEST * floats.size, rounding_bound(2), _logs(found))
    if isinstance(arithmetic, Digits):
        found = _in_balls(household, most, read, budget)
        held = arithmetic.array(balls.to_private(ball, arithmetic.bits) for ball in found)
        return Masses(held, METHOD, rounding=arithmetic.rounding(0))
    what, remedy = f"The final size in {arithmetic.name}", f"floats instead of {arithmetic.name}"
    with Job(budget, what, _exact_cost(household, arithmetic), remedy) as job:
        zero = arithmetic.number(0)
        table = _table(household, most, arithmetic, job)
        return Masses(arithmetic.solve(lambda: [zero + each for each in read(table)]), METHOD)


def _in_balls(
    household: Household, most: Counts, read: Callable[[_Table], list[Number]], budget: Budget
) -> list[balls.Ball]:
    import flint

    def attempt() -> list[balls.Ball]:
        bits = flint.ctx.prec
        cost = _cost(household, most, 2e-7 + 2e-11 * bits**1.4, 150 + bits / 8)
        with Job(budget, "The final size", cost) as job:
            return [flint.arb(each) for each in read(_table(household, most, BALLS, job))]

    wanted = budget.arithmetic.bits if isinstance(budget.arithmetic, Digits) else balls.FLOAT_BITS
    return balls.proven(attempt, wanted, lost_bits=_lost_bits(household, sum(most)))


def _logs(found: Sequence[balls.Ball]) -> Floats:
    with balls.precision(2 * balls.FLOAT_BITS):
        return np.array([-math.inf if ball == 0 else float(ball.mid().log()) for ball in found])


def _table(household: Household, most: Counts, arithmetic: Arithmetic, job: Job) -> _Table:
    """Solve the equations for all j up to `most`."""
    susceptible, infected = household.susceptible, household.infected
    zero, one = arithmetic.number(0), arithmetic.number(1)
    escape, outside = _escape(household, arithmetic), arithmetic.number(1 - household.community)
    # The innermost sum is over the type with the most cases.
    axes = sorted((i for i, count in enumerate(most) if count), key=most.__getitem__) or [0]
    solved = np.full([most[i] + 1 for i in axes], zero, object)
    table: _Table = {}
    for cases in household.outcomes(most):
        job.advance(math.prod(count + 1 for count in cases))
        if not household.is_possible(cases):
            table[cases] = zero
            continue
        spared = tuple(n - j for n, j in zip(susceptible, cases, strict=True))
        right, weights = outside ** sum(spared), []
        for i, count in enumerate(cases):
            # The entry k becomes φ^(j - k) / (j - k)!.
            powers = [one]
            if count or infected[i]:
                phi = escape(i, spared)
                for power in range(1, count + 1):
                    powers.append(powers[-1] * phi / power)
                right = right * powers[-1] * phi ** infected[i]
            weights.append(powers[::-1])
        # H(j) itself is still 0, so the sum has only the earlier terms.
        value = arithmetic.tidy(right - _weighted_sum(solved, [weights[i] for i in axes]))
        solved[tuple(cases[i] for i in axes)] = value
        table[cases] = value * math.prod(map(math.perm, susceptible, cases))
    return table


def _weighted_sum(values: Any, weights: Sequence[Sequence[Number]]) -> Number:
    """Σ_k values[k] Π_i weights[i][k_i]. Python's own loop lets Ctrl-C in between two long products."""
    first, *rest = weights
    if not rest:
        return sum(weight * value for weight, value in zip(first, values, strict=False))
    return sum(weight * _weighted_sum(part, rest) for weight, part in zip(first, values, strict=False))


def _escape(household: Household, arithmetic: Arithmetic) -> Callable[[int, Counts], Number]:
    """The probability that a case of some type infects none of some susceptibles."""
    shape = household.shape
    if isinstance(arithmetic, Digits):
        divisor = arithmetic.number(household.divisor) ** arithmetic.number(household.exponent)
        rates = [[arithmetic.number(rate) / divisor for rate in row] for row in household.rates]
        order = None if shape is None else arithmetic.number(shape)

        def in_balls(i: int, spared: Counts) -> Number:
            hazard: Number = sum(rate * count for rate, count in zip(rates[i], spared, strict=True))
            return (-hazard if order is None else -order * (hazard / order).log1p()).exp()

        return in_balls

    def exactly(i: int, spared: Counts) -> Number:
        pairs = [(rate, n) for rate, n in zip(household.rates[i], spared, strict=True) if n and rate != 0]
        if not (pairs and household.infected[i] + household.susceptible[i]):
            return arithmetic.number(1)
        divisor = _power(Fraction(household.divisor), household.exponent, arithmetic)
        if shape is None:  # Powers of a few exponentials keep a formula short.
            return math.prod(arithmetic.exp(-rate / divisor) ** count for rate, count in pairs)
        hazard = sum(rate * count for rate, count in pairs) / divisor
        return arithmetic.number(_power(1 + hazard / shape, -shape, arithmetic))

    return exactly


def _power(base: Fraction, exponent: Fraction, arithmetic: Arithmetic) -> Any:
    """A power as a Fraction or, in symbols, as a SymPy expression."""
    if arithmetic != RATIONAL:
        import sympy

        return sympy.Pow(sympy.sympify(base, strict=True), sympy.sympify(exponent, strict=True))
    import flint

    roots = []
    for whole in base.as_integer_ratio():
        is_too_short = exponent.denominator > whole.bit_length()
        roots.append(1 if is_too_short else int(flint.fmpz(whole).root(exponent.denominator)))
        if roots[-1] ** exponent.denominator != whole:
            raise no_fraction(f"({checks.shown(base)})**({checks.shown(exponent)})")
    return Fraction(*roots) ** exponent.numerator


def _lost_bits(household: Household, cases: int) -> int:
    """A guess at the bits that cancel. Each case costs more where a typical infection is unlikely."""
    rates = [rate for row in household.rates for rate in row if rate]
    scale = float(household.exponent) * math.log(household.divisor)
    log_rate = log_of(max(rates)) - scale if rates else 0.0
    chance = max(log_rate + math.log(cases + 1), log_of(household.community)) / math.log(2)
    return min(math.ceil(cases * (math.log2(cases + 1) + 1 + max(-chance, 0))), balls.MOST_BITS)


def _cost(household: Household, most: Counts, seconds: float, memory: float) -> Cost:
    """The cost when one multiply-add takes these seconds, and one number these bytes."""
    # The counts are bounded so that they fit in floats. A job of that size is refused anyway.
    outcomes = min(math.prod(count + 1 for count in most), 10**100)
    terms = min(math.prod(math.comb(count + 2, 2) for count in most), 10**200)
    # Each outcome also needs its weights, and a logarithm and an exponential for each type.
    steps = terms + outcomes * (sum(most) + 40 * len(most))
    return Cost(
        terms, steps * seconds, 3 * outcomes * (memory + 8 * len(most)) + 200 * sum(household.infected)
    )


def _exact_cost(household: Household, arithmetic: Arithmetic) -> Cost:
    """A denominator has a power of each earlier φ."""
    most, shape = household.susceptible, household.shape
    order = int(shape) if isinstance(shape, Fraction) and shape.denominator == 1 else 1
    outcomes = min(math.prod(count + 1 for count in most), 10**20)
    factors = outcomes * (sum(most) / 2 + sum(household.infected)) * min(order, 10**20) / (2 + len(most))
    rates = [rate for row in household.rates for rate in row]
    bits = bits_of(*rates, household.community) + math.log2(household.divisor * order)
    return _cost(household, most, *arithmetic.cost_of_step(factors, bits))
