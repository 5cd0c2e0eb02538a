"""The rates of a reaction network with values for its parameters, in any state and in any arithmetic."""

import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from functools import reduce
from typing import NamedTuple, cast

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints, Mask, Number, Numbers
from markovsir.chains.reactions import Reaction, ReactionNetwork, labelled
from markovsir.chains.structure import Move
from markovsir.errors import InvalidModel
from markovsir.expressions import programs, trees
from markovsir.expressions.pieces import TIME, with_time_as_counts
from markovsir.expressions.polynomials import Polynomial, factored
from markovsir.expressions.programs import Program
from markovsir.expressions.signs import Sign, sign_of
from markovsir.expressions.trees import Expression, Operation
from markovsir.numbers.arithmetic import FLOAT, RATIONAL, Arithmetic, no_fraction
from markovsir.numbers.rounding import ROUNDOFF
from markovsir.runtime.kernels import inlined, kernel
from markovsir.runtime.thread_safety import cached_property

#: Between these, no ratio of two rates leaves the range of float64.
SLOWEST, FASTEST = 1e-180, 1e125
#: Where cancellation is possible, a rate is computed exactly if its error bound exceeds this many roundings.
_LOSSY_ROUNDINGS = 128


class FloatRates(NamedTuple):
    """What a kernel needs to work out the rates."""

    program: Program
    sources: Ints
    #: The largest relative error that is accepted.
    precision: float


@dataclass(frozen=True, eq=False)
class Rates:
    """A network with values for its parameters. The values are substituted when a rate is first needed."""

    network: ReactionNetwork
    #: Each is a Fraction or a SymPy expression.
    values: Mapping[str, Fraction]

    @cached_property
    def polynomials(self) -> tuple[Polynomial | None, ...]:
        """Each rate that is a polynomial with no negative coefficient, so that evaluating it cannot cancel."""
        if self.network.is_timed:
            raise InvalidModel(
                "This needs a model whose rates and triggers do not depend on the time, and this model's do. Its "
                "questions, such as transient(times) and final_size(), take such a model."
            )
        return tuple(polynomial and self._bound(polynomial) for polynomial in self.network.polynomials)

    def coefficient(self, expression: Expression) -> Expression | None:
        """The value of an expression in the parameters, or None if that is negative or undefined."""
        try:
            value = trees.constant(expression, self.values)
            if type(value) is Fraction:
                return value if value.numerator >= 0 else None
            number: Number = trees.close_value(value, ()) if isinstance(value, Operation) else value
        except trees.Undefined:
            return None
        return None if checks.surely(number < 0) else Fraction(0) if number == 0 else value

    @cached_property
    def reactions(self) -> tuple[Reaction, ...]:
        """The reactions, with each parameter's name replaced by its value."""
        triples = zip(self.network.reactions, self.polynomials, self._bound_rates, strict=True)
        return tuple(
            reaction._replace(rate=factored(polynomial) if polynomial else rate)
            for reaction, polynomial, rate in triples
        )

    @cached_property
    def forms(self) -> list[Expression]:
        """The rates for rules about signs. A part that depends on the time is a count beyond those of the species."""
        if not self.network.is_timed:
            return [reaction.rate for reaction in self.reactions]
        return [with_time_as_counts(rate, len(self.network.species)) for rate in self._bound_rates]

    def with_values(self, expression: Expression) -> Expression:
        """The expression with each parameter's name replaced by its value."""
        return trees.bound(expression, self._meanings)

    @cached_property
    def _meanings(self) -> dict[str, Expression]:
        return {**self.values, TIME: TIME}

    @property
    def _bound_rates(self) -> Iterator[Expression]:
        return (labelled(each.label, self.with_values, each.rate) for each in self.network.reactions)

    @cached_property
    def possible(self) -> list[int]:
        """The numbers of the reactions, without those that a factor of 0 switches off."""
        return [k for k, rate in enumerate(self.forms) if sign_of(rate) != Sign.ZERO]

    @cached_property
    def possible_moves(self) -> tuple[Move, ...]:
        """The (source, target) species of the possible reactions, and of the delay if there is one."""
        network = self.network
        moves = tuple(move for k in self.possible for move in network.reactions[k].moves)
        return (*moves, network.moves[-1]) if network.delay else moves

    @cached_property
    def changes(self) -> Ints:
        """What each possible reaction adds to the counts, one reaction per row."""
        return self.network.changes[self.possible]

    @property
    def fixed_stay(self) -> Fraction:
        """The length of the network's delay."""
        assert self.network.delay is not None
        return 1 / cast(Fraction, self.coefficient(self.network.delay.rate))

    @cached_property
    def is_symbolic(self) -> bool:
        rates = [reaction.rate for reaction in self.reactions]
        return any(map(trees.has_symbols, [*rates, self.fixed_stay] if self.network.delay else rates))

    @cached_property
    def operations(self) -> set[str]:
        """The operations that occur in the rates. A negative constant counts as a subtraction."""
        parts = [part for reaction in self.reactions for part in trees.parts(reaction.rate)]
        negatives = {"-" for part in parts if isinstance(part, Fraction) and part < 0}
        return {part.name for part in parts if isinstance(part, Operation)} | negatives

    @property
    def is_rational(self) -> bool:
        """Whether rational parameters surely give rational rates."""
        return self.operations.isdisjoint({"exp", "log", "sqrt", "**", "sin", "cos", "pi"})

    @property
    def vanishes_only_when_empty(self) -> bool:
        """Whether the form of the rates shows that their zeros depend only on which species are empty."""
        return self.operations <= {"+", "*", "/", "**", "min", "max", "exp", "sqrt", "abs", "pi"}

    @cached_property
    def roundings(self) -> int:
        """The most float roundings in a rate."""
        if self.operations - {"+", "*", "/", "min", "max", "abs", "floor", "pi", "if", *trees.CONDITIONS}:
            return _LOSSY_ROUNDINGS
        # A polynomial may also be evaluated term by term.
        expanded = (len(each) + max(map(len, each)) for each in self.polynomials if each)
        return max(int(np.diff(self.program.starts).max()), *expanded, 0)

    @cached_property
    def program(self) -> Program:
        return Program.of([reaction.rate for reaction in self.reactions])

    @cached_property
    def float_rates(self) -> FloatRates:
        sources = np.array([reaction.source for reaction in self.reactions])
        return FloatRates(self.program, sources, (self.roundings - 0.5) * ROUNDOFF)

    def table(self, states: Ints, arithmetic: Arithmetic) -> Numbers:
        """The rate of each reaction in each state. States are columns, here and in the result."""
        polynomials = [self.safe_polynomial(k, arithmetic) for k in range(len(self.reactions))]
        if all(polynomials):
            return _evaluated(cast(list[Polynomial], polynomials), states, arithmetic)
        states = states.T
        if arithmetic != FLOAT:
            rates = (
                self._rate(each, state, arithmetic) for state in states.tolist() for each in self.reactions
            )
            return arithmetic.array(rates).reshape(len(states), len(self.reactions)).T
        states = np.ascontiguousarray(states, np.int64)
        table, are_sure = np.empty((len(states), len(self.reactions))), np.empty(len(states), bool)
        _tabulate(self.float_rates, states, self.program.new_stack(), table, are_sure)
        for row in np.flatnonzero(~are_sure):
            if refusal := self.settle(states[row].tolist(), table[row]):
                raise InvalidModel(refusal)
        return table.T

    def safe_polynomial(self, reaction: int, arithmetic: Arithmetic) -> Polynomial | None:
        """The rate as a polynomial, if its form shows that it is valid in every state. Otherwise None."""
        polynomial, source = self.polynomials[reaction], self.network.reactions[reaction].source
        for monomial, coefficient in (polynomial or {}).items():
            if (source >= 0 and source not in monomial) or isinstance(coefficient, Operation):
                return None
            # A count is below 1e19, so such a term stays between the slowest rate and the fastest.
            largest = FASTEST / 1e19 ** len(monomial)
            if arithmetic == FLOAT and not (
                isinstance(coefficient, Fraction) and (not coefficient or SLOWEST <= coefficient <= largest)
            ):
                return None
        return polynomial

    def settle(self, state: list[int], rates: Floats) -> str | None:
        """Work out exactly the rates that a kernel left as NaN.

        A rate outside the supported range is set to 1, which records only that the reaction is possible. The result
        is then the message of the refusal, and otherwise None.
        """
        refusal = None
        for k in np.flatnonzero(np.isnan(rates)):
            rate = self.checked_rate(self.reactions[k], state)
            if rate == 0 or (not self.is_symbolic and SLOWEST <= rate <= FASTEST):
                rates[k] = float(rate)
            else:
                rates[k], refusal = (
                    1,
                    f"{self.reactions[k].label} is {_shown(rate)} where {self.network.shown(state)}, which is beyond "
                    f"what floats can solve: it must be 0, or from {SLOWEST:g} to {FASTEST:g}. Use digits=.",
                )
        return refusal

    def checked_rate(self, reaction: Reaction, state: Sequence[int]) -> Number:
        """The rate in this state, as a Fraction, a ball or a SymPy expression. An invalid rate is refused."""
        value = trees.symbolic_value if self.is_symbolic else trees.close_value
        try:
            rate = value(reaction.rate, state)
        except trees.Undefined as cause:
            for species, count, own, label in reaction.needs:
                with suppress(trees.Undefined):
                    if state[species] < count and (rate := value(trees.bound(own, self.values), state)) != 0:
                        raise InvalidModel(
                            f"{label} is {_shown(rate)} where {self.network.shown(state)}, but the reaction needs "
                            f"{count} in {self.network.species[species]}. A rate is the whole propensity, so it must "
                            "be 0 wherever its reactants are lacking."
                        ) from None
            # A population that can change can also die out, and then N is 0.
            if not self.network.is_conservative and reaction.reactants and not state[reaction.source]:
                return Fraction(0)
            hint = " A divisor such as max(S + I, 1) is never 0." * ("zero" in str(cause))
            raise InvalidModel(f"{reaction.label} {cause} where {self.network.shown(state)}.{hint}") from None
        if checks.surely(rate < 0):
            raise InvalidModel(
                f"{reaction.label} is negative, {_shown(rate)}, where {self.network.shown(state)}."
            )
        if reaction.reactants and not state[reaction.source] and rate != 0:
            source = self.network.species[reaction.source]
            raise InvalidModel(
                f"{reaction.label} is {_shown(rate)} where {self.network.shown(state)}, but {source} is empty. A rate "
                f"is for the whole compartment, so it needs a factor such as {source} or min({source}, 1)."
            )
        return rate

    def _bound(self, polynomial: Polynomial) -> Polynomial | None:
        values = {monomial: self.coefficient(coefficient) for monomial, coefficient in polynomial.items()}
        return None if any(value is None for value in values.values()) else cast(Polynomial, values)

    def _rate(self, reaction: Reaction, state: list[int], arithmetic: Arithmetic) -> Number:
        rate = self.checked_rate(reaction, state)
        if isinstance(rate, Fraction) or self.is_symbolic:
            return arithmetic.number(rate)
        if not arithmetic.is_numeric:
            return arithmetic.number(trees.symbolic_value(reaction.rate, state))
        if arithmetic == RATIONAL:
            raise no_fraction(f"{reaction.label} where {self.network.shown(state)},")
        return trees.ball_value(reaction.rate, state)


class MomentaryRates(Rates):
    """Rates in time, at one time. One that has faded to below the range of floats counts as 0 there."""

    def settle(self, state: list[int], rates: Floats) -> str | None:
        for k in np.flatnonzero(np.isnan(rates)):
            if self.checked_rate(self.reactions[k], state) < SLOWEST:
                rates[k] = 0
        return super().settle(state, rates)


@dataclass(frozen=True, eq=False)
class RatePattern(Rates):
    """For a search of the states, which needs to know only whether a rate is 0 if floats cannot hold it."""

    #: Why the rates that were found so far cannot be used in floats.
    refusals: list[str] = field(default_factory=list)

    def settle(self, state: list[int], rates: Floats) -> str | None:
        if (refusal := super().settle(state, rates)) and not self.refusals:
            self.refusals.append(refusal)
        return None


def _evaluated(polynomials: Sequence[Polynomial], states: Ints, arithmetic: Arithmetic) -> Numbers:
    counts = arithmetic.counts(states)
    table: Numbers = np.empty((len(polynomials), states.shape[1]), arithmetic.dtype)
    for row, polynomial in zip(table, polynomials, strict=True):
        terms = (
            reduce(operator.mul, (counts[species] for species in monomial), 1)
            * arithmetic.number(cast(Fraction, value))
            for monomial, value in polynomial.items()
        )
        row[:] = reduce(operator.add, terms)
    return table


def _shown(rate: Number) -> str:
    if hasattr(rate, "rad"):
        return str(rate.str(6, radius=False))
    is_plain = isinstance(rate, Fraction) and 1e-300 < abs(rate) < 1e300
    return f"{float(rate):g}" if is_plain else checks.shown(rate)


@inlined
def is_sure(rate: float, error: float, in_source: float, precision: float) -> bool:
    """Whether a rate is valid and accurate enough. `in_source` is the count of the reaction's source species."""
    return (rate == 0 or (SLOWEST <= rate <= FASTEST and in_source > 0)) and error <= precision * rate


@inlined
def fill_rates(rates: FloatRates, state: Ints, stack: Floats, out: Floats) -> bool:
    """Write the rates into `out`, with NaN for any that may be invalid or inaccurate. True if none is NaN."""
    are_sure = True
    for k in range(out.size):
        rate, error = programs.run(rates.program, k, state, stack)
        if is_sure(rate, error, state[rates.sources[k]] if rates.sources[k] >= 0 else 1, rates.precision):
            out[k] = rate
        else:
            out[k], are_sure = math.nan, False
    return are_sure


@kernel
def _tabulate(rates: FloatRates, states: Ints, stack: Floats, table: Floats, are_sure: Mask) -> None:
    for row in range(are_sure.size):
        are_sure[row] = fill_rates(rates, states[row], stack, table[row])
