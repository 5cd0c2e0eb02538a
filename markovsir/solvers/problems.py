"""The few problems that every question about a chain comes down to."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

from markovsir.arrays import Floats, Ints, Numbers
from markovsir.chains.quantities import Condition, Quantity
from markovsir.solvers.solutions import Masses, Moments, QuasiStationarySolution, StateDistribution

S = TypeVar("S", covariant=True)


class Problem(Generic[S]):
    """Its solution is of the type S."""

    __slots__ = ()
    #: The method of a solver that solves it.
    handler: ClassVar[str]


@dataclass(slots=True, eq=False)
class Absorption(Problem[Masses]):
    """The distribution of the last value of a quantity that never falls."""

    handler = "absorption"
    quantity: Quantity
    #: The solution has one entry for each value from 0 to just below this.
    size: int
    #: For messages, such as "The final size".
    what: str


@dataclass(slots=True, eq=False)
class Maximum(Problem[Masses]):
    """The distribution of the largest value that a quantity ever has."""

    handler = "maximum"
    quantity: Quantity
    size: int


@dataclass(slots=True, eq=False)
class FirstPassage(Problem[Moments]):
    """The time until a condition first holds. The solution is a `Passage`, or in discrete time a `StepPassage`."""

    handler = "first_passage"
    target: Condition
    #: Whether every path is known to meet it.
    is_certain: bool


@dataclass(slots=True, eq=False)
class PassageTimes(Problem[Numbers]):
    """The mean time until a condition holds, from each of the chain's states. Every path must meet it."""

    handler = "passage_times"
    target: Condition


@dataclass(slots=True, eq=False)
class Evolution(Problem[Iterator[StateDistribution]]):
    """The distribution of the state at finite times, sorted and without repeats. In discrete time they are steps."""

    handler = "evolution"
    times: Numbers
    #: Whether each probability must be right relative to itself, also far below the smallest float.
    with_whole_tail: bool = False


@dataclass(slots=True, eq=False)
class LongRun(Problem[StateDistribution]):
    """The limit of the distribution of the state."""

    handler = "long_run"


@dataclass(slots=True, eq=False)
class QuasiStationary(Problem[QuasiStationarySolution]):
    """The limit of the distribution of a quantity, given that a condition has never held. Every path must meet it."""

    handler = "quasi_stationary"
    quantity: Quantity
    size: int
    until: Condition


@dataclass(slots=True, eq=False)
class TransitionProbabilities(Problem[Floats]):
    """The logarithm of the probability of going from each start to its end in its time. States are columns."""

    handler = "transition_probabilities"
    starts: Ints
    ends: Ints
    #: In discrete time they are counts of steps.
    times: Floats
    #: With this, any finite number may stand for a probability that is not 0.
    only_if_possible: bool = False
    #: Here a solver may keep what does not depend on the parameters, since a fit asks again with others.
    prepared: dict[Hashable, Any] = field(default_factory=dict)
