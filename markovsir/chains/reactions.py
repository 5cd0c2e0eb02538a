"""A closed population in compartments, and the transitions that each move one person between two of them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from markovsir import checks
from markovsir.arrays import Floats, Ints, Mask, Number, Numbers
from markovsir.errors import InvalidModel
from markovsir.expressions import programs, trees
from markovsir.expressions.programs import Program
from markovsir.expressions.trees import Expression, Operation
from markovsir.numbers.arithmetic import FLOAT, RATIONAL, Arithmetic, no_fraction
from markovsir.numbers.rounding import ROUNDOFF
from markovsir.runtime.kernels import inlined, kernel
from markovsir.runtime.thread_safety import cached_property

#: Between these, no ratio of two rates leaves the range of float64.
_SLOWEST, _FASTEST = 1e-180, 1e125
#: A rate that can lose digits may lose so many roundings' worth before it is worked out exactly.
_LOSSY_ROUNDINGS = 128


class Transition(NamedTuple):
    #: The places that a person leaves and enters.
    source: int
    target: int
    #: For the whole population, in the counts of the places.
    rate: Expression
    #: How a message names it: "The rate of S -> I, 'beta*S*I',".
    label: str


class Delay(NamedTuple):
    """Everybody leaves a place for the next after a stay of fixed length. With one there is no Markov chain."""

    place: int
    stay: Fraction


class FloatRates(NamedTuple):
    """What a kernel needs to work out the rates."""

    program: Program
    sources: Ints
    #: The largest relative error that is accepted.
    precision: float


@dataclass(frozen=True, eq=False)
class Scheme:
    """People are in *places*. A compartment is one place, or several where it has stages."""

    places: tuple[str, ...]
    initial: tuple[int, ...]
    transitions: tuple[Transition, ...]
    compartments: Mapping[str, tuple[int, ...]]
    susceptible: tuple[int, ...]
    infected: tuple[int, ...]
    #: Whether a state has one more coordinate, after the places, which counts the new cases.
    has_counter: bool = False
    delay: Delay | None = None

    @property
    def start(self) -> tuple[int, ...]:
        return self.initial + (0,) * self.has_counter

    @cached_property
    def totals(self) -> dict[str, tuple[int, ...]]:
        """The places of all that can be asked for. "S" and "I" are totals where no compartment has the name."""
        return dict(self.compartments) | {"S": self.susceptible, "I": self.infected} | dict(self.compartments)

    @cached_property
    def infects(self) -> Mask:
        """Which transitions make a new case."""
        return np.array(
            [t.source in self.susceptible and t.target in self.infected for t in self.transitions]
        )

    @cached_property
    def changes(self) -> Ints:
        """What each transition adds to a state."""
        changes = np.zeros((len(self.transitions), len(self.start)), np.int64)
        for change, transition, infects in zip(changes, self.transitions, self.infects, strict=True):
            change[transition.source], change[transition.target] = -1, 1
            change[len(self.places) :] = infects
        return changes

    @cached_property
    def case_weights(self) -> Ints | None:
        """w such that w · state rises by 1 with each new case and is otherwise kept, or None if there is none."""
        if self.has_counter:
            return np.array([0] * len(self.places) + [1])
        weights: dict[int, int] = {}
        while len(weights) < len(self.places):
            # Along a transition from a place that has its weight, or else at a new connected part.
            steps = (
                (there, weights[here] + sign * int(infects))
                for (source, target, *_), infects in zip(self.transitions, self.infects, strict=True)
                for here, there, sign in ((source, target, 1), (target, source, -1))
                if here in weights and there not in weights
            )
            place, weight = next(steps, (min(set(range(len(self.places))) - set(weights)), 0))
            weights[place] = weight
        listed = np.array([weights[place] for place in range(len(self.places))])
        return listed if np.array_equal(self.changes @ listed, self.infects) else None

    @cached_property
    def is_possible(self) -> Mask:
        """False for a transition that is switched off by a factor of 0."""
        return np.array([not trees.is_zero(transition.rate) for transition in self.transitions])

    @cached_property
    def has_cycles(self) -> bool:
        """Whether people can come back to a place."""
        moves = [t for t, is_possible in zip(self.transitions, self.is_possible, strict=True) if is_possible]
        return any(
            t.source in self.downstream([t.target], self.is_possible) for t in moves if t.target < t.source
        )

    @cached_property
    def unfinished(self) -> tuple[int, ...]:
        """The epidemic is over when these places are empty: the infected, or if none recover the susceptible."""
        recovers = any(t.source in self.infected and t.target not in self.infected for t in self.transitions)
        return self.infected if recovers or self.delay else self.susceptible

    def downstream(self, places: Sequence[int], made: Mask) -> set[int]:
        """Where people can get to from these places, by the transitions that are `made`."""
        found = set(places)
        moves = [t for t, is_made in zip(self.transitions, made, strict=True) if is_made]
        while new := {t.target for t in moves if t.source in found} - found:
            found |= new
        return found

    @cached_property
    def is_symbolic(self) -> bool:
        stays = [self.delay.stay] if self.delay else []
        return any(map(trees.has_symbols, [*stays, *(transition.rate for transition in self.transitions)]))

    @cached_property
    def operations(self) -> set[str]:
        """Those in the rates. A negative constant counts as a subtraction."""
        parts = [part for transition in self.transitions for part in trees.parts(transition.rate)]
        negatives = {"-" for part in parts if isinstance(part, Fraction) and part < 0}
        return {part.name for part in parts if isinstance(part, Operation)} | negatives

    @cached_property
    def rate_roundings(self) -> int:
        """The most float roundings in a rate."""
        if self.operations - {"+", "*", "/", "min", "max"}:
            return _LOSSY_ROUNDINGS
        return int(np.diff(self.program.starts).max())

    @cached_property
    def program(self) -> Program:
        return Program.of([transition.rate for transition in self.transitions])

    @cached_property
    def float_rates(self) -> FloatRates:
        sources = np.array([transition.source for transition in self.transitions])
        return FloatRates(self.program, sources, (self.rate_roundings - 0.5) * ROUNDOFF)

    def rates(self, states: Ints, arithmetic: Arithmetic) -> Numbers:
        """Of each transition out of each state. States are rows, here and in the result."""
        if arithmetic != FLOAT:
            rates = (self._rate(t, state, arithmetic) for state in states.tolist() for t in self.transitions)
            return arithmetic.array(rates).reshape(len(states), len(self.transitions))
        states = np.ascontiguousarray(states, np.int64)
        table, is_sure = np.empty((len(states), len(self.transitions))), np.empty(len(states), bool)
        _tabulate(self.float_rates, states, self.program.new_stack(), table, is_sure)
        for row in np.flatnonzero(~is_sure):
            if refusal := self.settle(states[row].tolist(), table[row]):
                raise InvalidModel(refusal)
        return table

    def settle(self, state: list[int], rates: Floats) -> str | None:
        """Work out exactly the rates that a kernel left as NaN.

        A rate that no float can stand for is set to 1, which still tells that the move can be made. The
        reason is returned.
        """
        refusal = None
        for k in np.flatnonzero(np.isnan(rates)):
            rate = self.checked_rate(self.transitions[k], state)
            if rate == 0 or (not self.is_symbolic and _SLOWEST <= rate <= _FASTEST):
                rates[k] = float(rate)
            else:
                rates[k], refusal = (
                    1,
                    f"{self.transitions[k].label} is {_shown(rate)} where {self.shown(state)}, which is beyond "
                    f"what floats can solve: it must be 0, or from {_SLOWEST:g} to {_FASTEST:g}. Use digits=.",
                )
        return refusal

    def checked_rate(self, transition: Transition, state: Sequence[int]) -> Number:
        """A Fraction, a ball or a SymPy expression."""
        try:
            value = trees.symbolic_value if self.is_symbolic else trees.close_value
            rate = value(transition.rate, state)
        except trees.Undefined as cause:
            hint = " A divisor such as max(S + I, 1) is never 0." * ("zero" in str(cause))
            raise InvalidModel(f"{transition.label} {cause} where {self.shown(state)}.{hint}") from None
        if checks.surely(rate < 0):
            raise InvalidModel(f"{transition.label} is negative, {_shown(rate)}, where {self.shown(state)}.")
        if not state[transition.source] and rate != 0:
            source = self.places[transition.source]
            raise InvalidModel(
                f"{transition.label} is {_shown(rate)} where {self.shown(state)}, but {source} is empty. A rate "
                f"is for the whole compartment, so it needs a factor such as {source} or min({source}, 1)."
            )
        return rate

    def fault_in(self, state: list[int]) -> InvalidModel:
        """Of a state in which floats gave a rate that is not allowed. The exact rates name any fault of their own."""
        refusal = self.settle(state, np.full(len(self.transitions), np.nan))
        return InvalidModel(
            refusal or f"Where {self.shown(state)}, a part of a rate is beyond what floats can tell."
        )

    def shown(self, state: Iterable[float]) -> str:
        return ", ".join(f"{place}={count}" for place, count in zip(self.places, state, strict=False))

    def _rate(self, transition: Transition, state: list[int], arithmetic: Arithmetic) -> Number:
        rate = self.checked_rate(transition, state)
        if isinstance(rate, Fraction) or self.is_symbolic:
            return arithmetic.number(rate)
        if not arithmetic.is_numeric:
            return arithmetic.number(trees.symbolic_value(transition.rate, state))
        if arithmetic == RATIONAL:
            raise no_fraction(f"{transition.label} where {self.shown(state)},")
        return trees.ball_value(transition.rate, state)


def _shown(rate: Number) -> str:
    if hasattr(rate, "rad"):
        return str(rate.str(6, radius=False))
    is_plain = isinstance(rate, Fraction) and 1e-300 < abs(rate) < 1e300
    return f"{float(rate):g}" if is_plain else checks.shown(rate)


@inlined
def fill_rates(rates: FloatRates, state: Ints, stack: Floats, out: Floats) -> bool:
    """Returns whether all are sure to be right and allowed. Those that are not are left as NaN."""
    are_sure = True
    for k in range(out.size):
        rate, error = programs.run(rates.program, k, state, stack)
        is_allowed = rate == 0 or (_SLOWEST <= rate <= _FASTEST and state[rates.sources[k]] > 0)
        if is_allowed and error <= rates.precision * rate:
            out[k] = rate
        else:
            out[k], are_sure = math.nan, False
    return are_sure


@kernel
def _tabulate(rates: FloatRates, states: Ints, stack: Floats, table: Floats, is_sure: Mask) -> None:
    for row in range(is_sure.size):
        is_sure[row] = fill_rates(rates, states[row], stack, table[row])
