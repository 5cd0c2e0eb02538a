"""How the rates of a reaction network become the random draws of one step.

A person's hazard of a reaction is its rate over the count of its source. The people of one species who take its ways
out are multinomial, and are drawn way by way: each draw is binomial among those whom the earlier ones have left. A
reaction that takes nobody away is Poisson. Every draw reads the state and the time at the start of the step.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from decimal import ROUND_DOWN, Context
from fractions import Fraction
from typing import Any, NamedTuple, cast

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints, Number, Numbers
from markovsir.chains.rates import Rates
from markovsir.chains.reactions import Reaction
from markovsir.chains.structure import BIRTH, Move
from markovsir.errors import InvalidModel
from markovsir.expressions import programs, trees
from markovsir.expressions.pieces import TIME, has_time
from markovsir.expressions.programs import Program
from markovsir.expressions.trees import Expression, Operation
from markovsir.numbers.arithmetic import FLOAT, RATIONAL, Arithmetic, is_zero, no_fraction
from markovsir.numbers.columns import distinct_columns
from markovsir.numbers.rounding import ROUNDOFF
from markovsir.runtime.kernels import kernel
from markovsir.runtime.thread_safety import cached_property

LINEAR = "linear"
RULES = "exponential", LINEAR
#: Read as a decimal, the float 1/7 times 7 is not exactly 1. So a probability may exceed 1 by this much.
SLACK = Fraction(1, 10**14)
#: A hazard in floats is right to this many roundings. Where its error bound is larger, it is computed exactly.
HAZARD_ROUNDINGS = 16
#: A hazard that is not 0 must lie between these for floats to hold the probabilities that follow from it.
_LEAST_HAZARD, _LARGEST_HAZARD = 1e-200, 1e200
#: A probability below this is near the end of the floats, and far below that of any way out.
_LEAST_STAY = 1e-300
_ZERO, _ONE = Fraction(0), Fraction(1)


class Odds(NamedTuple):
    """For each way out (the row) in each state (the column). They are NaN where a hazard is not valid."""

    #: p / (1 - p), where p is the probability of this way given none of the earlier ones. For a birth it is the mean.
    odds: Floats
    #: log(1 - p). For a birth it is minus the mean.
    log_miss: Floats
    #: The most roundings in the odds of each state.
    roundings: Floats


@dataclass(frozen=True, eq=False)
class Exit:
    """The ways out of one species, or one reaction that takes nobody away."""

    stepping: "Stepping"
    source: int
    reactions: tuple[Reaction, ...]
    #: Each hazard times the length of a step.
    hazards: tuple[Expression, ...]
    #: What t stands for in them: a number, an expression in the counts, or TIME.
    time: Expression = TIME

    @cached_property
    def reads(self) -> list[int]:
        return sorted({k for hazard in self.hazards for k in trees.counts_in(hazard)})

    @cached_property
    def is_timed(self) -> bool:
        return any(map(has_time, self.hazards))

    @property
    def is_linear(self) -> bool:
        return self.stepping.rule == LINEAR and self.source != BIRTH

    def at(self, time: Expression) -> "Exit":
        if not self.is_timed:
            return self
        hazards = []
        for reaction, hazard in zip(self.reactions, self.hazards, strict=True):
            try:
                hazards.append(trees.bound(hazard, {TIME: time}))
            except trees.Undefined as cause:
                raise InvalidModel(f"{reaction.label} {cause} at t = {checks.shown(time)}.") from None
        return Exit(self.stepping, self.source, self.reactions, tuple(hazards), time)

    def odds(self, states: Ints) -> Odds:
        """Only the rows of `states` that the hazards read are used."""
        rows = np.ascontiguousarray(states.T, float)
        values = np.empty((len(self._expressions), len(rows)))
        _evaluate(self._program, rows, self._program.new_stack(), values)
        is_state = (states[self.reads] >= 0).all(axis=0)
        if (unsure := np.flatnonzero(np.isnan(values).any(axis=0) & is_state)).size:
            distinct, numbers = self._distinct(states[:, unsure])
            values[:, unsure] = np.array([self._exactly(each) for each in distinct]).T[:, numbers]
        values[:, ~is_state] = np.nan
        hazards, roundings = values[: len(self.hazards)], np.full(len(rows), HAZARD_ROUNDINGS + len(values))
        if self.source == BIRTH:
            return Odds(hazards, -hazards, roundings * 1.0)
        with np.errstate(all="ignore"):
            if self.is_linear:
                ways, stay = hazards, values[-1]
            else:
                total = hazards.sum(axis=0)
                ways, stay = hazards * np.where(total > 0, -np.expm1(-total) / total, 1), np.exp(-total)
                roundings = roundings * (1 + np.minimum(total, 750))
            later = np.cumsum(np.vstack([stay, ways[:0:-1]]), axis=0)[::-1]
            odds = np.where((ways == 0) & (later == later), 0, ways / later)
            log_miss = -np.log1p(odds)
            if not self.is_linear and len(ways) == 1:
                log_miss = -hazards
            elif not self.is_linear and (is_lost := (later < _LEAST_STAY) & (ways > 0)).any():
                # All who miss the last possible way stay, with a probability exp(-total) that floats cannot hold.
                log_miss = np.where(is_lost, -total - np.log(ways), log_miss)
        return Odds(odds, log_miss, 2.0 * roundings + 6)

    def chances(self, states: Ints, arithmetic: Arithmetic) -> tuple[Numbers, Numbers]:
        """The probability of each way given none of the earlier ones, and its complement. The source is not empty."""
        if arithmetic == FLOAT:
            odds = self.checked_odds(states).odds
            with np.errstate(divide="ignore", over="ignore"):
                return 1 / (1 + 1 / odds), 1 / (1 + odds)
        distinct, numbers = self._distinct(states)
        flat = arithmetic.array(each for state in distinct for each in self._chances(state, arithmetic))
        table = flat.reshape(len(distinct), len(self.hazards), 2)[numbers].T
        return table[0], table[1]

    def checked_odds(self, states: Ints) -> Odds:
        found = self.odds(states)
        if (is_bad := np.isnan(found.odds).any(axis=0)).any():
            raise self.fault_in(states[:, is_bad.argmax()].tolist())
        return found

    def fault_in(self, state: Sequence[int]) -> InvalidModel:
        """The error for a state whose odds are NaN."""
        try:
            self.checked(state)
        except InvalidModel as error:
            return error
        return InvalidModel(
            f"{self.reactions[0].label} times dt is beyond what floats can solve{self._where(state)}: it must be 0, or "
            f"from {_LEAST_HAZARD:g} to {_LARGEST_HAZARD:g} for each person. Use another unit, or digits=."
        )

    def checked(self, state: Sequence[int]) -> list[Number]:
        """The hazards times dt, as Fractions, balls or SymPy expressions. One that is not valid is refused."""
        values = []
        for reaction, hazard in zip(self.reactions, self.hazards, strict=True):
            try:
                values.append(
                    (trees.symbolic_value if self._has_symbols else trees.close_value)(hazard, state)
                )
            except trees.Undefined as cause:
                lacking = [each for each in reaction.needs if state[each.species] < each.count]
                reason = "is not 0 although its reactants are lacking" if lacking else cause
                raise InvalidModel(f"{reaction.label} {reason}{self._where(state)}.") from None
            if checks.surely(values[-1] < 0):
                raise InvalidModel(f"{reaction.label} is negative{self._where(state)}.")
        if self.is_linear and not self._has_symbols and (total := sum(map(float, values))) > 1 + float(SLACK):
            raise self._too_long(total, state)
        return values

    @cached_property
    def _expressions(self) -> list[Expression]:
        """The hazards and, by the linear rule, the probability of staying."""
        return [*self.hazards, *[Operation("-", (_ONE, trees.total(*self.hazards)))] * self.is_linear]

    @cached_property
    def _program(self) -> Program:
        return Program.of(self._expressions)

    @cached_property
    def _has_symbols(self) -> bool:
        return any(map(trees.has_symbols, self.hazards))

    def _distinct(self, states: Ints) -> tuple[list[list[int]], Ints]:
        firsts, numbers = distinct_columns(states[self.reads])
        return states[:, firsts].T.tolist(), numbers

    def _exactly(self, state: list[int]) -> list[float]:
        try:
            values = self.checked(state)
        except InvalidModel:
            return [math.nan] * len(self._expressions)
        if self._has_symbols or not all(is_zero(x) or _LEAST_HAZARD <= x <= _LARGEST_HAZARD for x in values):
            return [math.nan] * len(self._expressions)
        stay = [max(float(trees.close_value(each, state)), 0) for each in self._expressions[len(values) :]]
        return [*map(float, values), *stay]

    def _chances(self, state: list[int], arithmetic: Arithmetic) -> list[Number]:
        values, zero, one = self.checked(state), arithmetic.number(0), arithmetic.number(1)
        if not all(isinstance(each, Fraction) for each in values):
            if arithmetic == RATIONAL:
                raise no_fraction(f"{self.reactions[0].label}{self._where(state)}")
            value = trees.ball_value if arithmetic.is_numeric else trees.symbolic_value
            values = [value(hazard, state) for hazard in self.hazards]
        are_numbers = arithmetic.is_numeric and not isinstance(values[0], Fraction)
        hazards = values if are_numbers else list(map(arithmetic.number, values))
        total: Number = sum(hazards, zero)
        if is_zero(total):
            return [zero, one] * len(hazards)
        if self.is_linear:
            stay = zero if isinstance(exact := sum(values), Fraction) and exact >= 1 else one - total
        elif arithmetic == RATIONAL:
            raise InvalidModel(
                "By the exponential rule a step's probabilities are irrational, so no fraction can hold them. Ask "
                "with digits=50 in place of exact=True, or step with rule='linear'."
            )
        else:
            stay = (-total).exp() if are_numbers else arithmetic.exp(-sum(values, _ZERO))
            hazards = [(one - stay) * (each / total if len(hazards) > 1 else 1) for each in hazards]
        chances: list[Number] = []
        for way in reversed(hazards):
            whole = way + stay
            chances[:0] = (
                (zero, one) if is_zero(way) else (one, zero) if is_zero(stay) else (way / whole, stay / whole)
            )
            stay = whole
        return [arithmetic.tidy(each) for each in chances]

    def _too_long(self, total: float, state: Sequence[int]) -> InvalidModel:
        # Six digits of the longest step, rounded down so that the advice can be followed.
        longest = Context(6, ROUND_DOWN).create_decimal(float(self.stepping.step) / total * (1 + 1e-15))
        name = self.stepping.rates.network.species[self.source]
        return InvalidModel(
            f"The hazard of leaving {name}, times dt, is {total:.6g}{self._where(state)}. The linear rule uses that as "
            f"a probability, so it must be at most 1. Use dt <= {float(longest):g}, or rule='exponential'."
        )

    def _where(self, state: Sequence[int]) -> str:
        species = self.stepping.rates.network.species[: self.stepping.species]
        parts = [f"{species[k]}={state[k]}" for k in self.reads if k < len(species)]
        if not isinstance(self.time, str):
            parts.append(f"t={float(trees.close_value(self.time, state)):g}")
        return f" where {', '.join(parts)}" if parts else ""


@dataclass(frozen=True, eq=False)
class Stepping:
    """A network with the length and the rule of a step. All chains that are made from one model share it."""

    rates: Rates
    #: The number of species that count people.
    species: int
    step: Fraction
    rule: str
    #: The moves that make a new case.
    infecting: frozenset[Move]

    def __post_init__(self) -> None:
        network = self.rates.network
        if network.delay:
            raise InvalidModel(
                "With stages=inf the infectious period is fixed, so there is no hazard of recovery to draw from. Take "
                "many stages, such as stages=8, or use TuckwellWilliams, whose period is a fixed number of steps."
            )
        for reaction in network.reactions:
            if len(reaction.reactants) > 1:
                taken = " + ".join(network.species[k] for k in reaction.reactants)
                raise InvalidModel(
                    f"{reaction.label} cannot be stepped: its reaction takes away {taken} together, but in a step "
                    "each person is drawn alone. Write one transition for each person who moves, as in 'S -> I', "
                    "or keep the model in continuous time."
                )

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle leaves out what is kept."""
        return Stepping, (self.rates, self.species, self.step, self.rule, self.infecting)

    @cached_property
    def exits(self) -> tuple[Exit, ...]:
        """Of the reactions that can happen."""
        ways: dict[int, list[tuple[Reaction, Expression]]] = {}
        for k in self.rates.possible:
            reaction = self.rates.network.reactions[k]
            rate = self.rates.with_values(reaction.rate)
            if reaction.reactants:
                rate = per_person(rate, reaction.source) or Operation("/", (rate, reaction.source))
            hazard = self.rates.with_values(trees.product(self.step, rate))
            ways.setdefault(reaction.source if reaction.reactants else BIRTH - k, []).append(
                (reaction, hazard)
            )
        return tuple(
            Exit(self, max(source, BIRTH), *cast(Any, map(tuple, zip(*each, strict=True))))
            for source, each in ways.items()
        )

    @cached_property
    def has_births(self) -> bool:
        return any(each.source == BIRTH for each in self.exits)

    @cached_property
    def kept(self) -> dict[Hashable, Any]:
        """Here a solver may keep what does not depend on the start."""
        return {}


def per_person(rate: Expression, source: int) -> Expression | None:
    """The rate over the count of its source, if that cancels. The hazard then does not read the source."""
    if not isinstance(rate, Operation):
        return _ONE if type(rate) is int and rate == source else None
    name, operands = rate
    if name in ("*", "/"):
        for k, operand in enumerate(operands[:1] if name == "/" else operands):
            if (part := per_person(operand, source)) is not None:
                return Operation(name, (*operands[:k], part, *operands[k + 1 :]))
    if name in ("+", "-", "if"):
        first = int(name == "if")
        parts = [
            each if isinstance(each, Fraction) and each == _ZERO else per_person(each, source)
            for each in operands[first:]
        ]
        if not any(each is None for each in parts):
            return Operation(name, (*operands[:first], *cast(list[Expression], parts)))
    return None


@kernel
def _evaluate(program: Program, states: Floats, stack: Floats, values: Floats) -> None:
    """States are rows here. A value is NaN if it may be inaccurate or out of range."""
    for row in range(states.shape[0]):
        for k in range(values.shape[0]):
            value, error = programs.run(program, k, states[row], stack)
            is_valid = value == 0 or _LEAST_HAZARD <= value <= _LARGEST_HAZARD
            values[k, row] = (
                value + 0.0 if is_valid and error <= HAZARD_ROUNDINGS * ROUNDOFF * value else np.nan
            )
