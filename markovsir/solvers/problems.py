"""The few problems that every question about a chain comes down to."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

from markovsir.arrays import Floats, Ints, Numbers
from markovsir.chains.quantities import NEVER, Condition, Quantity
from markovsir.solvers.solutions import Masses, Moments, QuasiStationarySolution, StateDistribution

S = TypeVar("S", covariant=True)


class Problem(Generic[S]):
    """Its solution is of the type S."""

    __slots__ = ()
    #: The method of a solver that solves it.
    handler: ClassVar[str]

    @property
    def is_plain(self) -> bool:
        """Whether it is about one linear quantity at most. Tuned solvers take no other."""
        quantity: Quantity | None = getattr(self, "quantity", None)
        return quantity is None or quantity.expression is None


@dataclass(slots=True, eq=False)
class Absorption(Problem[Masses]):
    """The distribution of the last value of a quantity. It must come to rest on every path."""

    handler = "absorption"
    quantity: Quantity
    #: The solution has one entry for each value from 0 to just below this, and more if the quantity can be larger.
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
    #: Whether every path must meet it. The caller checks that for a finite reaction network without a schedule, and the
    #: solver for any other chain. In a conditioned chain, none may meet what is avoided only later.
    is_certain: bool
    #: With a clock there is no target. Time runs at this rate in each state, until a recurrent class is reached. In
    #: discrete time the rate is a whole number.
    clock: Quantity | None = None

    @property
    def is_plain(self) -> bool:
        target = self.target
        return self.clock is None and (target.threshold is not None or self.is_certain)


@dataclass(slots=True, eq=False)
class Integral(Problem[Moments]):
    """The integral over all time of a quantity that is not negative. In discrete time it is a sum of whole numbers."""

    handler = "integral"
    quantity: Quantity


@dataclass(slots=True, eq=False)
class PeakTime(Problem[Moments]):
    """The time at which a quantity first has the largest value that it ever has."""

    handler = "peak_time"
    quantity: Quantity


@dataclass(slots=True, eq=False)
class Avoidance(Problem[Floats]):
    """The probability of never meeting what the chain avoids, from each of its starts."""

    handler = "avoidance"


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
    #: Whether states must be kept apart that have the same numbers susceptible and infected.
    needs_states: bool = False


@dataclass(slots=True, eq=False)
class LongRun(Problem[StateDistribution]):
    """The limit of the distribution of the state."""

    handler = "long_run"
    #: Paths go no further once they meet this.
    stop: Condition = NEVER
    needs_states: bool = False

    @property
    def is_plain(self) -> bool:
        return not self.stop.clauses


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
