"""What solvers hand back: probabilities, times and estimates, each with its error."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np

from markovsir.arrays import Floats, Ints, Number, Numbers
from markovsir.chains.starts import Start
from markovsir.chains.states import summed
from markovsir.errors import InvalidModel
from markovsir.jobs.budget import Budget
from markovsir.jobs.costs import Cost
from markovsir.numbers.arithmetic import FLOAT
from markovsir.numbers.rounding import SMALLEST, rounding_bound

Curve: TypeAlias = Literal["pdf", "cdf", "sf"]

#: e to this power is 0 in float64.
LOG_UNDERFLOW = -746.0


class Accuracy(NamedTuple):
    """How large the error of a result can be. A result's `accuracy()` returns this named tuple.

    Attributes
    ----------
    method : str
        The name of the solver. If several were used, their names are joined by " + ".
    error_bound : float
        A bound on the absolute error of a probability, or for `accuracy("mean")` of the mean. It covers both
        dropped probability and rounding.
    certified : bool
        True if the bound is proven, and False if it is an estimate.

    Examples
    --------
    >>> import markovsir as ms
    >>> accuracy = ms.SIR(20, beta=2).final_size().accuracy()
    >>> accuracy.error_bound < 1e-12, accuracy.certified
    (True, True)
    """

    #: The solver, or the solvers joined by " + ".
    method: str
    #: A bound on the absolute error, dropped mass and rounding together.
    error_bound: float
    #: True where the bound is proven, False where it is an estimate.
    certified: bool

    def _joined(self, *others: "Accuracy") -> "Accuracy":
        """The accuracy of results of which each has one of these."""
        methods, bounds, certified = zip(self, *others, strict=True)
        return Accuracy(joined_methods(*methods), max(bounds), all(certified))


CERTAIN = Accuracy("none needed", 0.0, True)


def joined_methods(*methods: str) -> str:
    """The names of the solvers, each once and in order. A part that needed no solver adds no name."""
    names = dict.fromkeys(name for each in methods for name in each.split(" + "))
    return " + ".join(name for name in names if name != CERTAIN.method) or CERTAIN.method


@dataclass(slots=True)
class Masses:
    """Probabilities, and what is known of their error."""

    probabilities: Numbers
    method: str
    #: The probability that was left out, in all.
    dropped: float = 0.0
    #: Apart from that, each entry is right to this relative error.
    rounding: float = 0.0
    #: The logarithms, from a solver whose numbers cannot underflow and which dropped nothing.
    logs: Floats | None = None
    #: Solves again, in a way that keeps more of the tails.
    refine: Callable[[], "Masses"] | None = None
    #: The rounding error of any event, where that is known to be below `rounding`, which is the worst entry's.
    event_rounding: float = math.inf
    #: Whether these errors are proven.
    certified: bool = True
    #: Whether the caller expects accurate tails. If so, any probability that dropping may have changed needs
    #: `refine`.
    is_provisional: bool = False
    #: Whether what was dropped has no larger value than the table has. If not, a bound on a mean is an estimate.
    is_bounded: bool = True
    #: Whether a probability that is asked for by itself needs `refine` if what was dropped is not small beside it.
    owes_rare_events: bool = False

    @staticmethod
    def certain(value: int, size: int, budget: Budget, method: str) -> "Masses":
        budget.admit("A distribution over the whole population", Cost.of_memory(24.0 * size))
        logs = np.where(np.arange(size) == value, 0, -np.inf)
        return Masses(np.exp(logs), method, logs=logs)

    @staticmethod
    def from_logs(logs: Floats, method: str, rounding: float = 0.0) -> "Masses":
        # A logarithm is rounded relative to itself, and those that matter go down to LOG_UNDERFLOW.
        rounding += rounding_bound(-2 * LOG_UNDERFLOW)
        return Masses(np.exp(logs), method, SMALLEST * logs.size, rounding, logs)

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(
            self.method,
            float(self.dropped * (1 + self.rounding) + min(self.rounding, self.event_rounding)),
            self.certified,
        )


class StateDistribution(NamedTuple):
    """The distribution of the state at one time."""

    #: The states, one per column. States that are not listed have probability 0, or had it dropped.
    states: Ints
    masses: Masses
    #: Solves again for this time, in a way that keeps more of the tails.
    refine: Callable[[], "StateDistribution"] | None = None
    #: Whether each state stands for all that have the same numbers susceptible and infected. Its last coordinates
    #: may then be left out.
    is_lumped: bool = False


def start_at(distribution: StateDistribution, in_full: Callable[[Ints], Ints]) -> Start:
    """A distribution in floats as a start. `in_full` gives its states the coordinates of one."""
    states, masses, refine, _ = distribution
    is_held = masses.probabilities > 0
    is_whole = masses.logs is not None and not (masses.logs[~is_held] > -np.inf).any()
    return Start(
        in_full(states[:, is_held]),
        masses.probabilities[is_held],
        FLOAT,
        0.0 if is_whole else masses.dropped,
        masses.rounding,
        masses.certified,
        refine and partial(_refined_start, refine, in_full) if masses.logs is None else None,
    )


def merged(start: Start) -> Start:
    """With each state once, as the solvers need. A start keeps apart the columns that differ only in their cases."""
    states, probabilities = summed(start.states, start.probabilities)
    return (
        start
        if states.shape == start.states.shape
        else replace(start, states=states, probabilities=probabilities, cases=None)
    )


def _refined_start(refine: Callable[[], StateDistribution], in_full: Callable[[Ints], Ints]) -> Start:
    return start_at(refine(), in_full)


def single(distributions: Callable[[], Iterator[StateDistribution]]) -> StateDistribution:
    """The solution of an evolution to one time."""
    (distribution,) = distributions()
    return distribution


class QuasiStationarySolution(NamedTuple):
    masses: Masses
    #: The value is in the number type that the user sees.
    decay_rate: Number
    log_decay_rate: Number


class Estimate(NamedTuple):
    value: Number
    accuracy: Accuracy


class LogValues(NamedTuple):
    logs: Floats
    #: The accuracy of the values, not of their logarithms. It excludes values that the tolerance allows to be 0.
    accuracy: Accuracy


class Tolerance(NamedTuple):
    """How well the values of a curve are needed."""

    #: Their largest relative error.
    precision: float
    #: A value below e to this power may be given as 0.
    log_floor: float = -math.inf


def never_reached() -> InvalidModel:
    return InvalidModel(
        "The goal is never reached. So `.probability` is 0, and the time has no distribution."
    )


class Moments(Protocol):
    """The time until a goal is reached, given that it is. Numbers are in the form that `Arithmetic.held` gives."""

    def probability(self) -> Estimate:
        """The probability that the goal is reached."""

    def log_probability(self) -> Number:
        """The value is in the number type that the user sees."""

    def moment(self, order: int) -> Estimate: ...

    def variance(self) -> Number: ...

    def laplace(self, s: Number) -> Number:
        """E[exp(-s T)]."""


class Passage(Moments, Protocol):
    """A first-passage time in continuous time."""

    def log_curve(self, curve: Curve, times: Floats, tolerance: Tolerance) -> LogValues:
        """The logarithms of a curve in floats. The times are finite, non-negative, sorted and distinct."""


class FormulaPassage(Passage, Protocol):
    """A `Passage` in fractions, digits or symbols."""

    def value_at(self, curve: Curve, time: Number) -> Number:
        """The value of a curve. The time is a Fraction or a SymPy expression."""


def later_atoms(passage: Moments) -> dict[float, float]:
    """The probability of each single time above 0 that has one. Only a schedule gives such times."""
    return getattr(passage, "atoms", {})


@runtime_checkable
class Foreseeing(Protocol):
    """A passage whose curves cost much more than the first solve on the way to them."""

    def announce_curves(self) -> None:
        """Tell a dry run what they will cost."""


class StepPassage(Moments, Protocol):
    """A first-passage time in discrete time, counted in steps."""

    def generating_function(self, z: Number) -> Number: ...

    def masses(self, horizon: int | None) -> Masses:
        """The pmf from step 0, which is correct up to the horizon. Later entries may lump all later steps together.

        With no horizon it goes on until what is left may be dropped.
        """
