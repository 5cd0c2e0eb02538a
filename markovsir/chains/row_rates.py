"""The rates of a reaction network along a row of states: first, first + direction, first + 2 direction, ....

Nothing is compiled for a model. A polynomial is multiplied out a tile of states at a time. Any other rate is run one
instruction at a time over the row, with a bound on its error. Where floats cannot be trusted, the rate is worked out
exactly in Python, once for each value of the counts that it reads.
"""

import copy
import math
from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple, Self, cast

import numpy as np

from markovsir.arrays import Floats, Indices, Ints
from markovsir.chains.gating import stopped
from markovsir.chains.hashing import empty_slots, fill_slots, number_of
from markovsir.chains.quantities import Condition
from markovsir.chains.rates import Rates, is_sure
from markovsir.errors import InvalidModel
from markovsir.expressions import programs, trees
from markovsir.expressions.programs import Program
from markovsir.numbers.arithmetic import FLOAT
from markovsir.runtime.kernels import inlined, kernel
from markovsir.runtime.vectors import LANE_NUMBERS, TILE, entry, filled, if_above, load, short_loops, store

#: The interpreter takes so many states at a time.
_BATCH = 128
#: This stands for a rate that is negative, undefined or beyond floats.
_NOT_ALLOWED = -1.0


class Polynomials(NamedTuple):
    """The rates that are polynomials of degree 1 or 2, and the condition at which all rates are 0."""

    #: With one more entry, 0, for a species that always holds 1. So does `first` have one, which is 1.
    direction: Floats
    #: For each term: its reaction, its two species, and whether an earlier term has the same reaction.
    terms: Ints
    coefficients: Floats
    #: The condition's `inequalities` and `clause_ends`.
    stop: Floats
    stop_ends: Ints


class Interpreter(NamedTuple):
    """The other rates."""

    program: Program
    precision: float
    #: For each: its number among the possible reactions, its number in the program, and its source.
    reactions: Ints
    stack: Floats
    #: For each, 1 for every count that it depends on.
    reads: Ints
    #: The rates that are worked out exactly. A key is the counts that are read, and then the number in the program.
    keys: Ints
    slots: Indices
    values: Floats
    key_count: Ints


class RowRates:
    """The reactions are the network's possible ones. Each thread needs its own `copy`."""

    def __init__(self, rates: Rates, direction: Ints, stop: Condition) -> None:
        self._unstopped, self.direction, self.stop = rates, direction, stop
        rates, linear = stopped(rates, stop)
        self.rates = rates
        terms, coefficients, others, one = [], [], [], direction.size
        for number, reaction in enumerate(rates.possible):
            polynomial = rates.safe_polynomial(reaction, FLOAT)
            if not polynomial or max(map(len, polynomial)) > 2:
                others.append((number, reaction, rates.reactions[reaction].source))
                polynomial = {(): Fraction(0)}
            for k, (monomial, coefficient) in enumerate(polynomial.items()):
                terms.append((number, *(*monomial, one, one)[:2], k > 0))
                coefficients.append(float(cast(Fraction, coefficient)))
        self.polynomials = Polynomials(
            np.append(direction, 0.0),
            np.array(terms, np.int64).reshape(-1, 4),
            np.array(coefficients),
            *for_marking(linear, one),
        )
        self.interpreter = self._new_interpreter(others) if others else None

    def copy(self) -> Self:
        other = copy.copy(self)
        other.interpreter = copy.deepcopy(self.interpreter)
        return other

    def stopped_at(self, stop: Condition) -> Self:
        """The same rates with another stopping condition."""
        if not (stop.is_linear and self.stop.is_linear):
            return type(self)(self._unstopped, self.direction, stop)
        other, (inequalities, ends) = self.copy(), for_marking(stop, self.direction.size)
        other.stop, other.polynomials = stop, self.polynomials._replace(stop=inequalities, stop_ends=ends)
        return other

    def settle(self) -> None:
        """Work out the rates for which `fill_row` has asked, and make room for more."""
        assert self.interpreter is not None
        keys, values, count = self.interpreter.keys, self.interpreter.values, self.interpreter.key_count[0]
        for number in np.flatnonzero(np.isnan(values[:count])).tolist():
            *state, reaction = keys[number].tolist()
            values[number], rates = _NOT_ALLOWED, np.zeros(len(self.rates.reactions))
            rates[reaction] = math.nan
            with suppress(InvalidModel):
                if not self.rates.settle(state, rates):
                    values[number] = rates[reaction]
        if 2 * count >= values.size:
            keys, slots = np.vstack([keys, keys]), empty_slots(2 * values.size)
            fill_slots(keys, slots, count, np.zeros(2))
            values = np.append(values, np.full(values.size, np.nan))
            self.interpreter = self.interpreter._replace(keys=keys, slots=slots, values=values)

    def check(self, states: Ints) -> None:
        """Refuse the model if a rate is not allowed in one of these states. Kernels take such a state as absorbing."""
        if self.interpreter:
            self.rates.table(states[:, ~self.stop.holds(states)], FLOAT)

    def _new_interpreter(self, reactions: list[tuple[int, int, int]]) -> Interpreter:
        program, species = self.rates.program, self.direction.size
        reads = np.zeros((len(reactions), species), np.int64)
        for row, (_, reaction, source) in zip(reads, reactions, strict=True):
            row[[source, *trees.counts_in(self.rates.reactions[reaction].rate)]] = 1
        return Interpreter(
            program,
            self.rates.float_rates.precision,
            np.array(reactions, np.int64),
            program.new_row_stack(_BATCH),
            reads,
            np.zeros((_BATCH, species + 1), np.int64),
            empty_slots(_BATCH),
            np.full(_BATCH, np.nan),
            np.zeros(1, np.int64),
        )


def for_marking(condition: Condition, size: int) -> tuple[Floats, Ints]:
    """A linear condition as `mark` takes it."""
    return condition.inequalities(size).astype(float), condition.clause_ends


@inlined
def fill_row(
    polynomials: Polynomials,
    interpreter: Interpreter | None,
    first: Floats,
    length: int,
    reactions: int,
    out: Floats,
    at: int,
    stride: int,
    marks: Floats,
) -> bool:
    """Put the rates of reaction r at out[at + r * stride :], in whole tiles. `marks` is room for one row.

    Returns False if `RowRates.settle` must be called first. The entries for states with a negative count, and those
    after the end of the row, are finite but mean nothing.
    """
    short_loops()
    direction, terms, coefficients, stop, stop_ends = polynomials
    for term in range(coefficients.size):
        row, a, b = (
            at + entry(terms, 4 * term) * stride,
            entry(terms, 4 * term + 1),
            entry(terms, 4 * term + 2),
        )
        step_a, step_b, coefficient = entry(direction, a), entry(direction, b), entry(coefficients, term)
        counts_a = load(LANE_NUMBERS, 0, TILE) * step_a + entry(first, a)
        counts_b = load(LANE_NUMBERS, 0, TILE) * step_b + entry(first, b)
        for cell in range(row, row + length, TILE):
            rate = counts_a * counts_b * coefficient
            store(out, cell, rate + load(out, cell, TILE) if entry(terms, 4 * term + 3) else rate)
            counts_a, counts_b = counts_a + TILE * step_a, counts_b + TILE * step_b
    if interpreter is not None and not _interpret(
        interpreter, first, direction, length, reactions, out, at, stride
    ):
        return False
    if mark(stop, stop_ends, first, direction, length, marks):
        for reaction in range(reactions):
            for tile in range(0, length, TILE):
                cell = at + reaction * stride + tile
                store(out, cell, if_above(load(marks, tile, TILE), 0.0, 0.0, load(out, cell, TILE)))
    return True


@inlined
def mark(
    inequalities: Floats, clause_ends: Ints, first: Floats, direction: Floats, length: int, marks: Floats
) -> bool:
    """Whether a condition holds anywhere in a row. If so, `marks` is set to 1 where it does and to 0 elsewhere.

    A row is a straight line, so each clause holds on one interval of it.
    """
    short_loops()
    is_met, comparison = False, 0
    for clause in range(clause_ends.size):
        before, after = -1.0, float(length)
        while comparison < entry(clause_ends, clause):
            value = slope = 0.0
            for k in range(first.size):
                weight = entry(inequalities, comparison * first.size + k)
                value, slope = value + weight * entry(first, k), slope + weight * entry(direction, k)
            at_end, comparison = value + slope * (length - 1), comparison + 1
            # The values are whole, so the point at which they pass -1/2 is never on a state.
            if value < 0 and at_end < 0:
                after = -1.0
            elif value < 0:
                before = max(before, (-0.5 - value) / slope)
            elif at_end < 0:
                after = min(after, (-0.5 - value) / slope)
        if before < after:
            for tile in range(0, length, TILE):
                lanes = load(LANE_NUMBERS, 0, TILE) + float(tile)
                so_far = load(marks, tile, TILE) if is_met else filled(0.0, TILE)
                store(marks, tile, if_above(lanes, before, if_above(after, lanes, 1.0, so_far), so_far))
            is_met = True
    return is_met


@kernel
def _interpret(
    interpreter: Interpreter,
    first: Floats,
    direction: Floats,
    length: int,
    reactions: int,
    out: Floats,
    at: int,
    stride: int,
) -> bool:
    low, high = 0, length
    for species in range(first.size):
        count, step = int(first[species]), int(direction[species])
        if step > 0:
            low = max(low, -(count // step))
        elif step < 0 or count < 0:
            high = min(high, count // max(-step, 1) + 1)
    is_complete, has_faults, stack = True, False, interpreter.stack
    for k in range(len(interpreter.reactions)):
        row, source = at + interpreter.reactions[k, 0] * stride, interpreter.reactions[k, 2]
        for start in range(low, high, _BATCH):
            size = min(high - start, _BATCH)
            programs.run_row(
                interpreter.program, interpreter.reactions[k, 1], first, direction, start, size, stack
            )
            for lane in range(size):
                rate, error, step = entry(stack, lane), entry(stack, _BATCH + lane), start + lane
                if not is_sure(rate, error, first[source] + step * direction[source], interpreter.precision):
                    rate = _exact_rate(interpreter, k, first, direction, step)
                    is_complete, has_faults = is_complete and rate == rate, has_faults or rate < 0
                out[np.uint64(row + step)] = rate
    for step in range(low, high if has_faults else low):
        least = 0.0
        for reaction in range(reactions):
            least = min(least, out[at + reaction * stride + step])
        for reaction in range(reactions if least < 0 else 0):
            out[at + reaction * stride + step] = 0
    if not is_complete:  # Other rows may read this memory, so it must not keep a NaN.
        for cell in range(at, at + reactions * stride):
            out[cell] = 0
    return is_complete


@kernel
def _exact_rate(interpreter: Interpreter, k: int, first: Floats, direction: Floats, step: int) -> float:
    """NaN if it has yet to be worked out."""
    keys, count = interpreter.keys, interpreter.key_count[0]
    if count == len(keys):
        return np.nan
    for species in range(first.size - 1):
        keys[count, species] = interpreter.reads[k, species] * (first[species] + step * direction[species])
    keys[count, first.size - 1] = interpreter.reactions[k, 1]
    number = number_of(keys, interpreter.slots, count)
    interpreter.key_count[0] += number == count
    return float(interpreter.values[number])
