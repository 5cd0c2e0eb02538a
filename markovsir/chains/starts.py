"""A random start: the distribution of a chain's state at time 0."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

import numpy as np

from markovsir.arrays import Floats, Ints, Mask, Numbers
from markovsir.errors import InvalidModel
from markovsir.numbers.arithmetic import FLOAT, Arithmetic, Digits
from markovsir.numbers.rounding import ROUNDOFF
from markovsir.runtime.thread_safety import cached_property

#: A start that is less likely than this is left out of a solve in floats.
_LEAST_FLOAT = 1e-300


@dataclass(frozen=True, eq=False)
class Start:
    #: Distinct states, one per column, with the count of every species. None has the probability 0.
    states: Ints
    #: Floats, or else Fractions and SymPy expressions.
    probabilities: Numbers
    #: The arithmetic in which they were worked out, or None if they are exact.
    arithmetic: Arithmetic | None = None
    #: The probability that is left out, the relative error of the rest, and whether these are proven.
    dropped: float = 0.0
    rounding: float = 0.0
    certified: bool = True
    #: Gives the same start with more of its tails.
    refine: "Callable[[], Start] | None" = None
    #: The number of cases so far in each column, or a function that gives the start with them. Columns that differ
    #: in their cases may have the same state.
    cases: "Ints | Callable[[], Start] | None" = None
    #: The time at which it holds, after the triggers of that time. By default it holds at 0, before them.
    time: Fraction | None = None

    @staticmethod
    def certain(state: tuple[int, ...]) -> "Start":
        return Start(np.array([state], np.int64).T, np.array([1], object))

    @property
    def is_certain(self) -> bool:
        """Whether one state says all of it."""
        is_exact = not (self.dropped or self.rounding) and self.cases is None and self.time is None
        return bool(is_exact and self.probabilities.size == 1 and self.probabilities[0] == 1)

    def numbers(self, arithmetic: Arithmetic) -> Numbers:
        """The probabilities as working numbers."""
        if arithmetic == FLOAT:
            return self._floats
        return arithmetic.array(map(arithmetic.weight, self._exact))

    def check_arithmetic(self, arithmetic: Arithmetic) -> None:
        """Refuse an arithmetic that is more precise than the probabilities are."""
        own = self.arithmetic
        if own is None or arithmetic == FLOAT:
            return
        if isinstance(own, Digits) and isinstance(arithmetic, Digits) and arithmetic.digits <= own.digits:
            return
        known = f"{own.digits} digits" if isinstance(own, Digits) else own.name
        raise InvalidModel(
            f"The probabilities of the start are known in {known} only, so there is no such answer in "
            f"{arithmetic.name}. Give them as fractions, as in {{1: '1/3', 2: '2/3'}}, or solve the transient that "
            "they come from with the same exact= or digits=. A forecast that sums over what was not seen has floats "
            "only."
        )

    def in_floats(self) -> "Start":
        """With floats for the probabilities. Those that floats cannot hold count as dropped."""
        is_held = self._floats >= _LEAST_FLOAT
        return replace(
            self.part(is_held),
            probabilities=self._floats[is_held],
            dropped=self.dropped + _LEAST_FLOAT * np.count_nonzero(~is_held),
            rounding=self.rounding + ROUNDOFF,
            refine=self.refine and partial(_changed, self.refine, Start.in_floats),
        )

    def taken_as_exact(self) -> "Start":
        return replace(self, dropped=0.0, rounding=0.0, certified=True, refine=None)

    def part(self, where: Mask) -> "Start":
        """Some of the states, with the probabilities that they have in the whole."""
        cases = self.cases[where] if isinstance(self.cases, np.ndarray) else None
        return replace(
            self, states=self.states[:, where], probabilities=self.probabilities[where], cases=cases
        )

    def with_cases(self) -> "Start":
        return self.cases() if callable(self.cases) else self

    def mapped(self, change: "Callable[[Start], Start]") -> "Start":
        """A changed start, whose finer forms get the same change."""
        changed = change(self)
        again = partial(Start.mapped, change=change)
        return replace(
            changed,
            refine=self.refine and partial(_changed, self.refine, again),
            cases=partial(_changed, self.cases, again) if callable(self.cases) else changed.cases,
        )

    def at(self, time: Fraction) -> "Start":
        """The same start at this time, after its triggers."""
        return self.mapped(partial(replace, time=time))

    def extended(self, values: "Callable[[Start], Ints]") -> "Start":
        """With one more coordinate, which has these values."""
        return self.mapped(partial(_with_row, values))

    @cached_property
    def _floats(self) -> Floats:
        return self.probabilities.astype(float, copy=False)

    @cached_property
    def _exact(self) -> list[Fraction]:
        return [Fraction(each) if isinstance(each, float) else each for each in self.probabilities.tolist()]


def zeros(start: Start) -> Ints:
    """For `Start.extended`: a coordinate that starts at 0."""
    return np.zeros(start.states.shape[1], np.int64)


def _changed(make: Callable[[], Start], change: Callable[[Start], Start]) -> Start:
    return change(make())


def _with_row(values: Callable[[Start], Ints], start: Start) -> Start:
    return replace(start, states=np.vstack([start.states, values(start)]))
